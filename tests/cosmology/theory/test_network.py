import numpy as np
import pytest

from dgpfco_jax._build import networks


@pytest.mark.slow
def test_it_learns_curves_that_have_gaps_and_ignores_the_inputs_that_it_is_told_to():
    random, x = np.random.default_rng(0), np.linspace(0.0, 1.0, 12)
    inputs, fresh = random.uniform(1.0, 3.0, (2, 600, 3))

    def curves(inputs):
        return np.sin(inputs[:, :1] + x * inputs[:, 1:2])

    gappy = np.where((x > 0.7) & (random.random((600, 1)) < 0.8), np.nan, curves(inputs))
    examples = networks.Examples(inputs, gappy, np.ones(600), np.ones(12))
    used, shape = np.array([True, True, False]), networks.Layers((16, 16), 8000)
    network = networks.train_network(examples, used, shape, networks.rms_error, 0 * x, False)
    found = network.mean(fresh * [1, 1, 100], np)
    assert np.sqrt(np.mean((found - curves(fresh)) ** 2)) < 2e-3
    assert network.excess(np.array([4.0, 2.0, 50.0]), np) == pytest.approx(0.5, abs=0.01)
