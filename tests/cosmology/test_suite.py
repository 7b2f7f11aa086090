import numpy as np
import pandas as pd
import pytest

import dgpfco_jax as dgp
from dgpfco_jax import cosmology

K = np.geomspace(0.01, 1.0, 12)
P = 300.0 / K
DESIGN = pd.DataFrame({"H": [0.5]}, ["a"])


def test_h_units_valid_ranges_and_errors_are_converted():
    relative = 1e-4 * (np.eye(12) + 0.5)
    sources = [
        dgp.Source(K, [0.99 * P, 1.01 * P], name="sd", sd=0.02 * P, valid=(K[3], None)),
        dgp.Source(K, P, name="cov", cov=relative * np.outer(P, P), biased=True),
    ]
    suite = cosmology.power_suite({"a": sources}, 0.5, design=DESIGN, h_units=True, spectrum="P_m")
    first, second = suite["a"]
    np.testing.assert_allclose(second.x, np.log10(K / 2))
    np.testing.assert_allclose(10 ** second.values[0], (K / 2) ** 1.5 * 8 * P / (2 * np.pi**2))
    assert first.inside.tolist() == [False] * 3 + [True] * 9
    np.testing.assert_allclose(first.sd[:, 3:], 0.02 / np.log(10))
    np.testing.assert_allclose(second.cov, relative / np.log(10) ** 2)
    assert (second.biased, suite.attrs["redshift"], suite.attrs["spectrum"]) == (True, 0.5, "P_m")


@pytest.mark.slow
def test_arrays_of_spectra_reach_a_power_emulator():
    random, sizes = np.random.default_rng(0), np.linspace(1.0, 2.0, 8)
    runs = sizes[:, None, None] * P * random.normal(1.0, 0.01, (8, 4, 12))
    curves = {i: dgp.Source(K, values) for i, values in enumerate(runs)}
    suite = cosmology.power_suite(curves, 0.0, design=pd.DataFrame({"size": sizes}))
    emulator = cosmology.PowerEmulator.fit(dgp.fit(suite, model="gp"))
    np.testing.assert_allclose(emulator({"size": 1.5}, [0.05, 0.3]), [9000, 1500], rtol=0.01)


def test_logarithms_and_missing_h_are_refused():
    with pytest.raises(dgp.InputError, match="not their logarithms"):
        cosmology.power_suite({"a": dgp.Source(*cosmology.from_power(K, P))}, 0.0)
    with pytest.raises(dgp.InputError, match="holding H0 / 100"):
        cosmology.power_suite({"a": dgp.Source(K, P)}, 0.0, design=140 * DESIGN, h_units=True)
