"""`calibrate`: from its arguments to a posterior, with warnings of what is wrong with it."""

import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.devices import in_float64
from dgpfco_jax._base.errors import FitWarning, InputError, listing
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.calibration import model
from dgpfco_jax.calibration.model import DataNoise, InverseProblem, Modes, ParameterPriors
from dgpfco_jax.calibration.observations import Observations, checked_observations
from dgpfco_jax.calibration.posterior import Calibration
from dgpfco_jax.calibration.sampler import run_chains
from dgpfco_jax.calibration.target import EmulatorTarget, Reading, target_of
from dgpfco_jax.fitting.result import Result

# The emulator is tried at this many points, to find the usual size of its curves and its errors.
_TRIALS = 32
# Its modes do not span every error. This share of its usual sd is added, as independent noise.
_INDEPENDENT_SHARE = 0.2
# Up to this many points, a dense noise is quicker than many modes.
_MOST_DENSE_POINTS = 500
# No parameters fit if the least χ² has a chance below this.
_LEAST_CHANCE = 1e-4
# A posterior piles up at an edge if this share of it lies within so many sds of that edge, or past
# it. The share is 14% of a uniform density, 24% of a half-normal, and 39% of an exponential.
_PRESSING_SHARE, _PRESSING_SDS = 0.27, 0.5


def _trial_values(target: EmulatorTarget, priors: ParameterPriors) -> list[dict[str, Numeric]]:
    """Random points of the design's box."""
    random, found = np.random.default_rng(0), []
    for _ in range(_TRIALS):
        values = dict(priors.fixed)
        for name in (name for name in target.names if name in priors.ranges):
            least, most = target.valid(name, values, np)
            low, high = target.bounds[name]
            values[name] = np.array(random.uniform(max(low, float(least)), min(high, float(most))))
        found.append(values)
    return found


def _discrepancy_scale(discrepancy: bool | float | None, curves: Numeric) -> float | None:
    """The scale of the prior on the discrepancy's sd; `None` without a discrepancy."""
    if discrepancy is None or isinstance(discrepancy, bool | np.bool_):
        return float(np.sqrt(np.mean(np.var(curves, axis=0)))) if discrepancy else None
    scale = checks.finite(discrepancy, "discrepancy")
    if scale.ndim or scale < 0:
        raise InputError("discrepancy must be True, or one positive number: its likely size")
    return float(scale) or None


def _problem(
    target: EmulatorTarget,
    priors: ParameterPriors,
    data: Observations,
    discrepancy: bool | float | None,
) -> InverseProblem:
    """The model's argument."""
    trials = [target.predicted(values, np) for values in _trial_values(target, priors)]
    reading = Reading.at(data.x, target.grid) if data.rows is None else Reading.of_rows(data.rows)
    scale = _discrepancy_scale(discrepancy, reading(np.array([one.curve for one in trials])))
    if scale is not None and (taken := {model.SD, model.LENGTH} & set(target.names)):
        raise InputError(f"the discrepancy has a parameter {min(taken)}, so rename the emulator's")
    simulator = model.Simulator.at(data.x, reading, target, scale)

    usual = np.median([one.sds**2 @ one.modes**2 for one in trials], axis=0)
    independent = np.abs(reading(target.independent_variance + _INDEPENDENT_SHARE**2 * usual))
    independent = independent * (data.values**2 if target.is_logarithmic else 1.0)
    is_matrix = data.covariance.ndim == 2
    covariance = data.covariance + (np.diag(independent) if is_matrix else independent)
    return InverseProblem(simulator, priors, data.values, DataNoise.of(covariance))


def _precomputed(problem: InverseProblem) -> InverseProblem:
    """The same problem, with everything that does not depend on the parameters precomputed."""
    simulator, noise = problem.simulator, problem.noise
    if simulator.target.is_logarithmic:  # In the data's units, its modes scale with the curve.
        return problem
    random = np.random.default_rng(0)
    trials = [
        simulator.predicted(values | {n: random.uniform() for n in (model.SD, model.LENGTH)}, np)
        for values in _trial_values(simulator.target, problem.priors)
    ]
    _, sds, modes = trials[0]
    varies = np.ptp([one.sds for one in trials], axis=0) > 0
    varies[0] = True  # The likelihood needs a mode.
    is_long = noise.whiten.ndim == 1 and problem.observed.size > _MOST_DENSE_POINTS
    if is_long or varies.all():
        return problem._replace(modes=Modes.of(modes, noise))
    noise = noise.plus(sds[~varies, None] * modes[~varies])
    varying = Modes.of(modes[varies], noise)
    return problem._replace(noise=noise, modes=varying, varying=np.flatnonzero(varies))


def _pressed_edges(posterior: Calibration, target: EmulatorTarget) -> list[str]:
    found = []
    for name in posterior.free:
        draws, (low, high) = posterior.draws[name], target.bounds[name]
        near = _PRESSING_SDS * draws.std()
        if np.mean(draws < low + near) > _PRESSING_SHARE:
            found.append(f"{name} at {low:g}")
        if np.mean(draws > high - near) > _PRESSING_SHARE:
            found.append(f"{name} at {high:g}")
    return found


def _faults(posterior: Calibration, target: EmulatorTarget) -> list[str]:
    faults = []
    if not posterior.converged:
        faults.append(
            "the calibration did not converge, so its intervals may be wrong. Raise max_draws, or "
            "fix parameters that the data cannot tell apart"
        )
    if posterior.p_value < _LEAST_CHANCE:
        faults.append(
            f"no parameters fit the data: the smallest χ² is {posterior.chi_square:.0f}, for "
            f"{posterior.x.size} values, so the intervals cannot be trusted. Check the data's "
            "units, x and error"
            + ("" if posterior.has_discrepancy else ", or allow for a bias with discrepancy=True")
        )
    if edges := _pressed_edges(posterior, target):
        faults.append(
            f"the posterior piles up at the design's edge: {listing(edges)}. The truth may lie "
            "beyond it. Add runs over a wider range to find out"
        )
    return faults


@in_float64
def calibrate(
    emulator: object,
    observed: ArrayLike | Result,
    *,
    sd: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    x: ArrayLike | None = None,
    priors: Mapping[str, model.GivenPrior] | None = None,
    fixed: Mapping[str, float] | None = None,
    discrepancy: bool | float | None = False,
    max_draws: int = 10_000,
    seed: int = 0,
    progress: bool = True,
) -> Calibration:
    """Find the posterior of a simulator's parameters, given one measured curve.

    The likelihood holds the emulator's whole covariance. Four chains run until they converge.

    Args:
        emulator: an `Emulator`; or for spectra, `PowerEmulator.on_grid(k, z)` at one redshift.
        observed: the (n,) curve, with NaN for gaps. Or the `Result` of `fit` for one curve, whose
            combined runs are used, with the covariance that the fit learnt for them.
        sd: the data's independent errors, in their own units: a number or (n,).
        cov: or their (n, n) covariance.
        x: the data's (n,) inputs, if they are not the emulator's. Those of a Series or a DataArray
            are read from its index, and so are dates if the emulator's x were dates. Labelled
            errors are paired with the values by their labels.
        priors: by name, a NumPyro distribution or (low, high). The default is uniform over the
            design's range, and a distribution that is not bounded at both ends is cut to it.
        fixed: parameters held at known values, by name.
        discrepancy: allow for a smooth bias of the simulator. A number is its likely size, in the
            data's units, or as a fraction for an emulator of logarithms. With True, that size is
            the sd of the simulator's curves over the design.
        max_draws: the most draws of each chain, rounded up to hundreds.
        seed: fixes the draws.
        progress: show a bar when the work is long.

    Returns:
        The posterior.

    Raises:
        InputError: if the data do not match the emulator's grid, their error is missing or is no
            covariance, or a parameter is unknown.

    Warns:
        FitWarning: no parameters fit the data, a prior has no mass in the design, the posterior
            piles up at its edge, or the chains did not converge.

    Example:
        >>> import numpy as np
        >>> import dgpfco_jax as dgp
        >>> rate, x = np.linspace(1.0, 2.0, 12), np.linspace(0.0, 3.0, 40)
        >>> emulator = dgp.Emulator.fit({"rate": rate}, np.sin(rate[:, None] * x), x=x)
        >>> posterior = dgp.calibrate(emulator, np.sin(1.5 * x), sd=0.1)
        >>> float(posterior.draws["rate"].mean().round(1))
        1.5
    """
    priors, fixed = checks.by_name(priors, "priors"), checks.by_name(fixed, "fixed")
    max_draws, seed = checks.whole(max_draws, "max_draws", 1), checks.whole(seed, "seed", 0)
    target = target_of(emulator, [*priors, *fixed])
    checked = ParameterPriors.checked(target, priors, fixed)
    data = checked_observations(observed, x, sd, cov, target.grid, dict(target.attrs))
    target.check_data(data)
    problem = _problem(target, checked, data, discrepancy)
    chains = run_chains(_precomputed(problem), max_draws, seed, progress)
    posterior = Calibration(problem, data, chains)
    for fault in _faults(posterior, target):
        warnings.warn(fault, FitWarning, stacklevel=3)
    return posterior
