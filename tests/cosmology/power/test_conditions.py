import inspect
import itertools
import pydoc

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import python
from hypothesis import given
from hypothesis import strategies as st

import dgpfco_jax as dgp
from dgpfco_jax.adapters.provider import Provider
from dgpfco_jax.cosmology.theory.model import LinearTheory

GOKU, K = dgp.load_emulator("goku"), np.array([0.1, 1.0])
USUAL = dict(omega_m=0.14, omega_b=0.022, h=0.68, sigma_8=0.8, n_s=0.96, m_nu=0.1, w_0=-1, w_a=0)
RANGES = dict(omega_m=(0.03, 0.4), sigma_8=(-1.0, 1.6), w_a=(-3.5, 1.5), log_T_AGN=(6.8, 8.8))
CALL_OF_GOKU = """
import sys
import dgpfco_jax as dgp
emulator, files = dgp.load_emulator("goku"), set()
sys.setprofile(lambda frame, *_: files.add(frame.f_globals.get("__name__", "")))
emulator.predict({USUAL}, [0.1, 1.0], 0.5, kind="total")
sys.setprofile(None)
print(sum(name.startswith("dgpfco_jax") for name in files))
print({{"numpyro", "optax"}} & set(sys.modules))
"""


@pytest.fixture(scope="module", params=[False, True])
def spectrum(request):
    spectrum = GOKU.on_grid(K, 0.5, extend=request.param)
    return spectrum, jax.jit(spectrum.is_valid)


@pytest.mark.slow
@given(st.fixed_dictionaries({name: st.floats(*ends) for name, ends in RANGES.items()}), st.data())
def test_a_call_raises_just_where_the_mask_is_false(spectrum, change, data):
    name, (spectrum, compiled) = data.draw(st.sampled_from(sorted(change))), spectrum
    params = USUAL | {"log_T_AGN": 7.8, name: change[name]}
    with jax.enable_x64(True):
        assert compiled(params) == spectrum.is_valid(params)
    if spectrum.is_valid(params):
        assert np.isfinite(spectrum(params)).all()
    else:
        with pytest.raises(dgp.InputError, match=r"= .*(outside|not positive)"):
            spectrum(params)


@pytest.mark.parametrize("options", [{}, {"extend": True}, {"extrapolate": True}])
@pytest.mark.parametrize("stated", [{}, {"Omega_k": 0.0}])
def test_a_negative_sigma_8_is_not_taken_for_its_size(options, stated):
    with pytest.raises(dgp.InputError, match=r"sigma_8 = -0\.8"):
        GOKU(USUAL | stated | {"sigma_8": -0.8}, K, **options)


def test_a_known_cosmology_is_checked_while_the_feedback_is_traced():
    with pytest.raises(dgp.InputError, match="n_s = 2 is outside"):
        jax.eval_shape(lambda heat: GOKU(USUAL | {"n_s": 2.0, "log_T_AGN": heat}, K), 7.8)


@pytest.mark.slow
@pytest.mark.parametrize("stated", [{}, {"N_eff": 3.044, "log_T_AGN": 7.8}])
def test_no_invalid_point_spoils_the_gradient_of_a_masked_sum(stated, x64):
    usual = dict(
        Omega_m=0.3, Omega_b=0.047, h=0.68, A_s=2e-9, n_s=0.96, m_nu=0.1, w_0=-1.0, w_a=0.0
    )
    spoilt = [{}, {"A_s": 0.0}, {"h": np.nan}, {"h": 0.0}, {"Omega_m": np.inf}, {"m_nu": -1.0}]
    batch = {name: np.array([(usual | one)[name] for one in spoilt]) for name in usual}
    theory = dgp.cosmology.camb_emulator()

    def total(batch, z):
        power = theory(batch | stated, K, z)
        return jax.numpy.where(jax.numpy.isfinite(power), power, 0.0).sum()

    slopes, in_z = jax.jit(jax.grad(total, (0, 1)))(batch, 0.4)
    assert in_z < 0 < slopes["A_s"][0]
    np.testing.assert_array_equal(np.array(list(slopes.values()))[:, 1:], 0.0)


def test_a_lone_number_in_a_batch_is_given_no_row():
    batch = USUAL | {"m_nu": np.array([0.0, 0.1, 0.9])}
    with pytest.raises(dgp.InputError, match=r"m_nu = 0\.9 \(row 2\) is outside"):
        GOKU(batch, K)
    with pytest.raises(dgp.InputError, match="n_s = 2 is outside"):
        GOKU(batch | {"m_nu": batch["m_nu"][:2], "n_s": 2.0}, K)


def test_a_call_does_not_depend_on_the_one_before():
    places = (K, 0.5), (K[::-1], 0.5), (K, [0.5]), (K, 0.7)
    for place, options in itertools.product(places, ({}, {"kind": "cb"}, {"h_units": True})):
        spectrum = GOKU.on_grid(*place, **options)
        for params in (USUAL, USUAL | {"log_T_AGN": 8.0}, USUAL | {"h": 0.7}):
            power, sd = spectrum.predict(params)
            np.testing.assert_allclose(GOKU(params, *place, **options), power, strict=True)
            np.testing.assert_allclose(GOKU.predict(params, *place, **options)[1], sd)
            np.testing.assert_allclose(GOKU(params, *place, **options), power, strict=True)


def test_a_host_gets_any_derived_parameters_from_one_solution(monkeypatch):
    solved, solve = [], LinearTheory.solve
    monkeypatch.setattr(LinearTheory, "solve", lambda *args: solved.append(1) or solve(*args))
    cosmology = Provider(GOKU, "total", True, print, "").admit(USUAL | {"log_T_AGN": 7.8})
    found = [cosmology.derived(name) for name in ("sigma_8", "S8", "A_s", "Omega_m")]
    matter = 0.14 / 0.68**2
    assert found == pytest.approx(
        [0.8, 0.8 * (matter / 0.3) ** 0.5, cosmology.params["A_s"], matter]
    )
    assert len(solved) == 1


@pytest.mark.slow
def test_goku_is_loaded_and_called_with_few_files_and_no_sampler():
    count, libraries = python(CALL_OF_GOKU.format(USUAL=USUAL)).split(maxsplit=1)
    assert 10 < int(count) <= 20
    assert libraries.strip() == "set()"


def test_a_method_shows_its_signature_and_is_still_a_pytree():
    assert list(inspect.signature(GOKU.predict).parameters)[:3] == ["params", "k", "z"]
    shown = pydoc.plain(pydoc.render_doc(GOKU.predict))
    assert "h_units: bool = False" in shown
    assert "with their uncertainty" in shown
    assert GOKU.predict.__qualname__ == "PowerEmulator.predict"
    method = GOKU.on_grid(K).is_valid
    assert eqx.filter_jit(lambda test, params: test(params))(method, USUAL)
    assert len(jax.tree.leaves(method)) > len(jax.tree.leaves(GOKU.model))
