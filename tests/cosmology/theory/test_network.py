import numpy as np
import pytest

from dgpfco_jax._build import networks
from dgpfco_jax.cosmology.theory import building
from dgpfco_jax.emulator.training import Options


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


def test_a_polished_process_is_likelier_and_a_thinned_one_as_good_with_half_its_kernels(x64):
    def curves(inputs):
        return np.sin(inputs @ [[3.0], [1.0], [0.2]] + np.linspace(0.0, 2.0, 12) * inputs[:, :1])

    inputs, fresh = np.random.default_rng(0).random((2, 240, 3))
    fitted = building.emulated(
        inputs, curves(inputs), Options("smooth", 8, shared=True, quick=True)
    )
    polished = networks.polished(fitted, curves(inputs))
    thinned = networks.thinned(polished, curves(inputs), 120)
    assert thinned.dual.shape == (8, 120)
    rough, *errors = (
        np.std(gp.mean(fresh, np) - curves(fresh)) for gp in (fitted, polished, thinned)
    )
    assert max(errors) < min(1.5 * rough, 2e-4)
