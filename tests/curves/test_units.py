import numpy as np
import pandas as pd
import pytest

import dgpfco_jax as dgp
from dgpfco_jax.curves.inputs import as_suite

u = pytest.importorskip("astropy.units", reason="needs astropy")
littleh = pytest.importorskip("astropy.cosmology.units").littleh

X = np.linspace(1.0, 2.0, 6)
Y = 3.0 + X**2


def test_sources_meet_in_the_units_of_the_first():
    metres = dgp.Source(X * u.s, Y * u.m, name="a", sd=20 * u.cm, valid=(None, 1500 * u.ms))
    others = dgp.Source(1e3 * X * u.ms, 1e2 * Y * u.cm, name="b", precision=4 / u.m**2)
    first, second = next(iter(as_suite([metres, others], None)[0].values()))
    np.testing.assert_allclose([second.x, *second.values], [X, Y])
    assert (first.valid[1], first.sd[0, 0], second.sd[0, 0]) == pytest.approx((1.5, 0.2, 0.5))
    with pytest.raises(dgp.InputError, match=r"source 'c'.* y is in kg"):
        as_suite([metres, dgp.Source(X * u.s, Y * u.kg, name="c", exact=True)], None)
    with pytest.warns(UserWarning, match="only some sources"):
        as_suite([metres, dgp.Source(X, Y, name="c", exact=True)], None)


@pytest.mark.parametrize("h_units", [False, True])
def test_spectra_follow_their_own_units(h_units):
    design, h = pd.DataFrame({"h": [0.7]}, ["a"]), 0.7
    sources = [
        dgp.Source(X / h * littleh / u.Mpc, Y * h**3 * (u.Mpc / littleh) ** 3, name="with h"),
        dgp.Source(1e-3 * X / u.kpc, 1e-9 * Y * u.Gpc**3, name="without"),
    ]
    suite = dgp.cosmology.power_suite({"a": sources}, 0.0, design=design, h_units=h_units)
    for source in suite["a"]:
        np.testing.assert_allclose(dgp.cosmology.to_power(source.x, source.values[0]), [X, Y])
    with pytest.raises(dgp.InputError, match="need a column h"):
        dgp.cosmology.power_suite({"a": sources}, 0.0)
    with pytest.raises(dgp.InputError, match="littleh"):
        dgp.cosmology.from_power(X * littleh / u.Mpc, Y)
