"""`calibrate`: from its arguments to a posterior, with warnings of what is wrong with it."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dgpfco_jax._base import checks
from dgpfco_jax._base.devices import in_float64, on_host
from dgpfco_jax._base.errors import FitWarning, listing
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.calibration import experiments, model
from dgpfco_jax.calibration.model import InverseProblem, Modes, ParameterPriors
from dgpfco_jax.calibration.posterior import Calibration, Setup
from dgpfco_jax.calibration.sampler import Chains, run_chains
from dgpfco_jax.calibration.simulator import Wanted
from dgpfco_jax.calibration.target import EmulatorTarget, target_of
from dgpfco_jax.curves.labels import Given

# Up to this many points, a dense noise is quicker than many modes.
_MOST_DENSE_POINTS = 500
# No parameters fit if the least χ² has a chance below this.
_LEAST_CHANCE = 1e-4
# A posterior piles up at an edge if this share of it lies within so many sds of that edge, or past
# it. The share is 14% of a uniform density, 24% of a half-normal, and 39% of an exponential.
_PRESSING_SHARE, _PRESSING_SDS = 0.27, 0.5


def _precomputed(problem: InverseProblem, points: list[dict[str, Numeric]]) -> InverseProblem:
    """The same problem, with what does not depend on the parameters precomputed.

    That is found by trying some points.
    """
    simulator, noise = problem.simulator, problem.noise
    # In the data's units, the modes of a logarithm scale with the curve. Those of several
    # experiments hold their sds.
    if simulator.target.is_logarithmic or simulator.experiments or problem.unknown:
        return problem
    random = np.random.default_rng(0)
    trials = [
        simulator.predicted(values | {n: random.uniform() for n in simulator.sites}, np)
        for values in points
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


@on_host
@in_float64
def calibrate(
    emulator: object,
    observed: Given,
    *,
    sd: Given = None,
    cov: Given = None,
    x: Given = None,
    priors: Mapping[str, model.GivenPrior] | None = None,
    fixed: Mapping[str, float] | Sequence[Mapping[str, float]] | pd.DataFrame | None = None,
    discrepancy: Wanted = False,
    max_draws: int = 10_000,
    seed: int = 0,
    progress: bool = True,
) -> Calibration:
    """Find the posterior of a simulator's parameters, given what was measured.

    The likelihood holds the emulator's whole covariance. Four chains run until they converge.

    Args:
        emulator: an `Emulator`; or for spectra, `PowerEmulator.on_grid(k, z)` at one redshift.
        observed: the (n,) curve, with NaN for gaps. Or the `Result` of `fit` for one curve, whose
            combined runs are used, with the covariance that the fit learnt for them. Or any of the
            emulator's named outputs, by name. Or a list of any of those, for several experiments.
        sd: the data's independent errors, in their own units: a number or (n,); or a NumPyro
            distribution, which is the prior of one unknown sd. Either may be given by output. Like
            `cov` and `x`, it may be a list with an entry for each experiment.
        cov: or their (n, n) covariance. Named outputs are flattened, and joined as in `observed`.
        x: the data's (n,) inputs, if they are not the emulator's. Those of a Series or a DataArray
            are read from its index, and so are dates if the emulator's x were dates. Labelled
            errors are paired with the values by their labels.
        priors: by name, a NumPyro distribution or (low, high). The default is uniform over the
            design's range, and a distribution that is not bounded at both ends is cut to it.
        fixed: parameters held at known values, by name; or a list of those, or a data frame, with
            each experiment's own.
        discrepancy: allow for a smooth bias of the simulator. A number is its likely size, in the
            data's units, or as a fraction for an emulator of logarithms. With True, that size is
            the sd of the simulator's curves over the design. Each named output has its own, and
            a mapping gives some of them one. Those that are named in a tuple share theirs.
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
    priors, (measured, settings) = (
        checks.by_name(priors, "priors"),
        experiments.split(observed, fixed, emulator),
    )
    max_draws, seed = checks.whole(max_draws, "max_draws", 1), checks.whole(seed, "seed", 0)
    target = target_of(emulator, [*priors, *settings[0]])
    checked = ParameterPriors.checked(target, priors, settings[0])
    others = (model.checked_fixed(target, own, own) for own in settings[1:])
    values = [{n: float(v) for n, v in (checked.fixed | own).items()} for own in ({}, *others)]
    data, sd_priors = experiments.checked_data(target, measured, x, sd, cov)
    setup = Setup(data, values, {name: ends.tolist() for name, ends in checked.ranges.items()})
    setup = setup.with_biases(target, discrepancy)
    unknown = {site: model.UnknownSd.of(prior) for site, prior in sd_priors.items()}

    def sampled(setup: Setup) -> Chains:
        # The order in which the outputs were given must not change even the rounding.
        in_order = setup._replace(data=data.in_order_of(target.layout))
        problem = in_order.problem(target)._replace(priors=checked, sd_priors=unknown)
        trials = setup.trials(target)
        return run_chains(_precomputed(problem, trials), trials, max_draws, seed, progress)

    chains = sampled(setup)
    draws = pd.DataFrame({site: own.ravel() for site, own in chains.sites.items()})
    if narrowed := setup.narrowed(target, draws):
        setup, chains = narrowed, sampled(narrowed)
    posterior = Calibration(emulator, setup, chains)
    for fault in _faults(posterior, target):
        warnings.warn(fault, FitWarning, stacklevel=3)
    return posterior
