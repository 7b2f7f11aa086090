"""Build the theory layer of a user's parameter space, with the package's own emulator.

Reaching k = 100/Mpc costs CAMB six times as much as reaching 12/Mpc, and what lies between is
smooth and follows from the rest of the curve. So only some runs are *deep*, and the others are
completed by a regression on them. The price is some per cent of HMcode's boost at z ≥ 5 and
k > 1/Mpc, whose small haloes feel the missing k.

`benchmarks/theory.py` checks the constants against fresh runs of CAMB.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.errors import InputError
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
NEUTRINOS = Options("matern", components=16, shared=True)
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


def emulated(inputs: np.ndarray, curves: np.ndarray, options: Options) -> PcaGp:
    """A Gaussian process of curves that have no noise."""
    return build(inputs, curves, np.zeros(curves.shape), options)


def _cosmologies(variants: Sequence[Cosmology]) -> Cosmology:
    """Stack cosmologies into one, whose fields have the shape (variant, 1)."""
    *fields, by_sigma_8 = np.array(variants, float).T[..., None]
    return Cosmology._make([*fields, bool(by_sigma_8.all())])


class Tables(NamedTuple):
    """The curves to emulate, from runs of CAMB. A curve is NaN beyond the k that its run reached.

    Attributes:
        cosmologies, inputs, log_transfer, neutrinos: of each run.
        variants: those of every run in turn, by A_s, with fields of the shape (variant, 1).
        log_boost: of P_cb, for each of those.
    """

    cosmologies: Cosmology
    inputs: Float[np.ndarray, "run input"]
    log_transfer: Float[np.ndarray, "run redshift point"]
    neutrinos: Float[np.ndarray, "run redshift point"]
    variants: Cosmology
    log_boost: Float[np.ndarray, "variant redshift point"]

    @classmethod
    def of(cls, jobs: Sequence[Job], runs: CambRun) -> "Tables":
        """The tables of some finished runs of CAMB."""
        first = _cosmologies([job.variants[0] for job in jobs])
        every = _cosmologies([variant for job in jobs for variant in job.variants])
        every = every._replace(amplitude=runs.A_s.reshape(-1, 1), by_sigma_8=False)
        # Massless neutrinos have no transfer function. Far inside their free streaming it is nil.
        ratio = np.nan_to_num(runs.neutrinos) * (np.asarray(first.omega_nu)[..., None] > 0)
        f_nu, ratios = every.f_nu[..., None], np.repeat(ratio, runs.A_s.shape[1], axis=0)
        total = runs.log_boost.reshape(ratios.shape) + 2.0 * np.log10(1.0 + f_nu * (ratios - 1.0))
        boost = np.asarray(cold_boost(f_nu, ratios, total, np))
        inputs = np.asarray(transfer_inputs(first, np))
        return cls(first, inputs, runs.log_transfer, ratio, every, boost)


@in_float64
def build_theory(space: Space, fixed: Mapping[str, float], progress: bool) -> Theory:
    """Run CAMB over a space, where the cache does not hold the runs, and emulate it."""
    import_camb()
    count = max(_MIN_RUNS, _RUNS_A_PARAMETER * costly_dimensions(space))
    design = enumerate(camb_design(space, fixed, count, seed=0))
    jobs = [Job(variants, K_RANGE[1] if i < _DEEP_RUNS else SHALLOW_K) for i, variants in design]
    tables = Tables.of(jobs, run_all(jobs, progress))
    if np.isnan(tables.log_boost[..., 0]).any():
        raise InputError("HMcode fails within these bounds, as it may where w_0 + w_a nears zero")
    linear = LinearTheory(
        Grid.of(X, REDSHIFTS),
        emulated(tables.inputs, _completed(tables.log_transfer), _TRANSFER).mean_only(),
        emulated(tables.inputs, tables.neutrinos, NEUTRINOS).mean_only(),
    )
    inputs = np.asarray(linear.solve(tables.variants, np).inputs)
    boost = emulated(inputs, _completed(tables.log_boost), _BOOST).mean_only()
    return Theory(linear, boost, space, tuple(fixed.items()))
