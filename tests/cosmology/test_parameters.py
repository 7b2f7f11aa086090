import pandas as pd
import pytest
from helpers import M000

import dgpfco_jax as dgp
from dgpfco_jax.cosmology.ranges import NAMES, check_omegas, standard_names

DESIGN = pd.DataFrame([M000])


@pytest.mark.parametrize("spelling", [str.upper, str.title, lambda name: name.replace("_", "")])
def test_one_spelling_throughout_is_understood(spelling):
    assert tuple(standard_names(DESIGN.rename(columns=spelling))) == NAMES


def test_a_capital_omega_is_not_taken_for_a_small_one():
    with pytest.raises(dgp.InputError, match="'Omega_nu' is not the parameter omega_nu"):
        standard_names(DESIGN.rename(columns={"omega_nu": "Omega_nu"}))
    fractions = DESIGN.assign(omega_m=0.3).rename(columns=str.title)
    assert "Omega_M" in standard_names(fractions)


@pytest.mark.parametrize("others", [{}, {"omega_b": "omega_b"}])
def test_a_small_omega_is_not_taken_for_a_capital_one(others):
    with pytest.raises(dgp.InputError, match="'omega_cdm' is not the parameter Omega_cdm"):
        check_omegas({"omega_cdm": "Omega_cdm", **others})
