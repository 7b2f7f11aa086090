import numpy as np
import pytest
from scipy.signal import lfilter

from dgpfco_jax.sampling.diagnostics import diagnose


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("memory", "shift"), [(0.0, 0.0), (0.7, 0.0), (0.9, 0.5), (-0.3, 0.0)])
def test_matches_arviz(memory, shift):
    import arviz
    import xarray as xr

    draws = lfilter([1.0], [1.0, -memory], np.random.default_rng(0).standard_normal((4, 401)))
    draws[0] += shift
    dataset = xr.Dataset({"v": (("chain", "draw"), draws.round(2))})
    expected = float(arviz.rhat(dataset)["v"]), float(arviz.ess(dataset)["v"])
    assert diagnose(draws.round(2)) == pytest.approx(expected, rel=1e-6)


def test_many_entries_get_what_each_gets_alone():
    draws = np.random.default_rng(1).standard_normal((5, 4, 101)).cumsum(axis=-1)
    draws[1], draws[2], draws[3] = draws[1].round(), draws[1].round().max(), np.sin(99 * draws[3])
    np.testing.assert_allclose(np.transpose(diagnose(draws)), list(map(diagnose, draws)))


def test_a_stuck_chain_never_passes():
    assert diagnose(np.ones((4, 100))) == (np.inf, 0.0)
