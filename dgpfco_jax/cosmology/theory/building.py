"""Build the theory layer of a parameter space, with the package's own emulator.

Reaching k = 100/Mpc costs CAMB six times as much as reaching 12/Mpc, and what lies between is
smooth and follows from the rest of the curve. So only some runs are *deep*, and the others are
completed by a regression on them. The price is some per cent of HMcode's boost at z ≥ 5 and
k > 1/Mpc, whose small haloes feel the missing k.

`benchmarks/theory.py` checks the constants against fresh runs of CAMB.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.precision import in_float64
from dgpfco_jax.cosmology.conventions import Cosmology
from dgpfco_jax.cosmology.interpolation import Grid
from dgpfco_jax.cosmology.parameters import Space
from dgpfco_jax.cosmology.theory.camb_run import CambRun, import_camb
from dgpfco_jax.cosmology.theory.design import Job, camb_design, costly_dimensions
from dgpfco_jax.cosmology.theory.grid import K_RANGE, REDSHIFTS, SHALLOW_K, X
from dgpfco_jax.cosmology.theory.inputs import transfer_inputs
from dgpfco_jax.cosmology.theory.model import LinearTheory, Theory, cold_boost
from dgpfco_jax.cosmology.theory.run_cache import run_all
from dgpfco_jax.emulator.pca_gp import PcaGp
from dgpfco_jax.emulator.training import Options, build

# Runs for each parameter that needs a run of its own, and how many of all reach the grid's end.
_RUNS_A_PARAMETER, _MIN_RUNS, _DEEP_RUNS = 45, 32, 16
_TRANSFER = Options("smooth", components=32, shared=True)
_NEUTRINOS = Options("matern", components=16, shared=True)
_BOOST = Options("matern", components=32, shared=True)
# The tail of a curve is regressed on its last few points, with this ridge on unit variances.
_TAIL_POINTS, _TAIL_RIDGE = 8, 1e-3


def _completed(curves: Float[np.ndarray, "run redshift point"]) -> np.ndarray:
    """Fill in the shallow runs: at each z, regress the tail's rise on the curve before it."""
    curves = curves.copy()
    deep = np.isfinite(curves).all(axis=(1, 2))
    reach = np.isfinite(curves).all(axis=(0, 1)).sum()
    for at_z in curves.swapaxes(0, 1):
        last = at_z[:, reach - 1 : reach]
        head = np.column_stack([last, at_z[:, reach - _TAIL_POINTS : reach - 1] - last])
        head = (head - head[deep].mean(axis=0)) / (head.std(axis=0) + np.finfo(float).eps)
        rise = at_z[deep, reach:] - last[deep]
        normal = head[deep].T @ head[deep] + _TAIL_RIDGE * deep.sum() * np.eye(_TAIL_POINTS)
        slopes = np.linalg.solve(normal, head[deep].T @ rise)
        at_z[~deep, reach:] = (last + rise.mean(axis=0) + head @ slopes)[~deep]
    return curves


def _emulated(inputs: np.ndarray, curves: np.ndarray, options: Options) -> PcaGp:
    return build(inputs, curves, np.zeros(curves.shape), options).mean_only()


def _cosmology(numbers: Float[np.ndarray, "run field"]) -> Cosmology:
    """Cosmologies whose fields have the shape (run, 1), from rows of their numbers."""
    *fields, by_sigma_8 = numbers.T[..., None]
    return Cosmology._make([*fields, bool(by_sigma_8.all())])


def from_runs(
    design: Float[np.ndarray, "run variant field"], runs: CambRun
) -> tuple[LinearTheory, PcaGp]:
    """Emulate linear theory, and then the boost in terms of it."""
    variants = design.shape[1]
    first, every = _cosmology(design[:, 0]), _cosmology(design.reshape(-1, design.shape[-1]))
    inputs = np.asarray(transfer_inputs(first, np))
    # Massless neutrinos have no transfer function. Far inside their free streaming it is nil.
    ratio = np.nan_to_num(runs.neutrinos) * (np.asarray(first.omega_nu)[..., None] > 0)
    linear = LinearTheory(
        Grid.of(X, REDSHIFTS),
        _emulated(inputs, _completed(runs.log_transfer), _TRANSFER),
        _emulated(inputs, ratio, _NEUTRINOS),
    )

    every = every._replace(amplitude=runs.A_s.reshape(-1, 1), by_sigma_8=False)
    f_nu, ratio = every.f_nu[..., None], np.repeat(ratio, variants, axis=0)
    total = _completed(runs.log_boost.reshape(ratio.shape))
    total += 2.0 * np.log10(1.0 + f_nu * (ratio - 1.0))
    boost = np.asarray(cold_boost(f_nu, ratio, total, np))
    return linear, _emulated(np.asarray(linear.solve(every, np).inputs), boost, _BOOST)


@in_float64
def build_theory(
    space: Space,
    fixed: Mapping[str, float],
    progress: bool,
    runs: int | None = None,
    deep: int | None = None,
) -> Theory:
    """Run CAMB over a space, where the cache does not hold the runs, and emulate it."""
    import_camb()
    count = runs or max(_MIN_RUNS, _RUNS_A_PARAMETER * costly_dimensions(space))
    design = camb_design(space, fixed, count, seed=0)
    depths = np.where(np.arange(count) < (deep or _DEEP_RUNS), K_RANGE[1], SHALLOW_K)
    results = run_all([Job(*job) for job in zip(design, depths, strict=True)], progress)
    linear, boost = from_runs(np.array(design, float), results)
    return Theory(linear, boost, space, tuple(fixed.items()))
