"""Theory as an emulator of its own, which needs no simulations."""

from collections.abc import Mapping

import numpy as np

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cosmology.parameters import Space
from dgpfco_jax.cosmology.power.domain import Domain, Reach
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.model import PowerModel
from dgpfco_jax.cosmology.power.physics import theory_over
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.cosmology.theory.shipped import shipped_theory

_SPECTRUM = "HMcode-2020 total matter"


def camb_emulator(
    bounds: Mapping[str, tuple[float, float]] | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    progress: bool = True,
) -> PowerEmulator:
    """CAMB's linear spectra and HMcode-2020, emulated: differentiable, and with no data needed.

    It covers 10⁻⁴ ≤ k ≤ 100 /Mpc and 0 ≤ z ≤ 10. Its sd is its error against CAMB, and says nothing
    of HMcode's own error of some per cent.

    Args:
        bounds: each parameter's (low, high). The default region holds the priors of lensing
            surveys, and its emulator comes with the package. Any other runs CAMB for some minutes,
            once.
        fixed: with `bounds`, the values of parameters that do not vary. The defaults are flat ΛCDM
            with massless neutrinos.
        progress: show a bar while CAMB runs.

    Returns:
        An emulator whose default kind is "total", and which `theory=` accepts.

    Raises:
        InputError: if a quantity is missing or given twice, or its range is implausible.
        ImportError: if `bounds` are given, and CAMB is not installed.
    """
    if bounds is None:
        if fixed:
            raise InputError("fixed= needs bounds= too: the package's own theory cannot be changed")
        theory = shipped_theory()
    else:
        checks.instance(bounds, "bounds", Mapping)
        ends = checks.finite(list(bounds.values()), "bounds")
        if ends.shape[1:] != (2,) or np.any(ends[:, 0] > ends[:, 1]):
            raise InputError(f"bounds must give (low, high) for each parameter, not {bounds}")
        low, high = ends.T.tolist()
        theory = theory_over(Space(tuple(bounds), tuple(low), tuple(high)), fixed or {}, progress)
    return theory_emulator(theory)


def theory_emulator(theory: Theory) -> PowerEmulator:
    """The emulator that is this theory, and nothing else."""
    reach = Reach.of(theory)
    redshifts = tuple(np.expm1(np.asarray(theory.grid.log_z)).round(9).tolist())
    domain = Domain(theory.space, redshifts, reach, "theory", "total", reach, theory.fixed)
    return PowerEmulator(_SPECTRUM, PowerModel(domain, theory, None))
