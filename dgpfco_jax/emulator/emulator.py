"""`Emulator`: predict any curves, such as a simulator's output, from their parameters."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.checks import MAX_VALUES, within
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.display import Described, quantities
from dgpfco_jax._base.errors import FitWarning, InputError, about, listing, row_error
from dgpfco_jax._base.types import Attrs, Numeric
from dgpfco_jax.emulator import parameters
from dgpfco_jax.emulator._jax import Arithmetic, Float64Module, run, with_rounding
from dgpfco_jax.emulator.baseline import BaselineFunction
from dgpfco_jax.emulator.data import Curves, Design, TrainingSet, training_set
from dgpfco_jax.emulator.levels import Cheaper, Levels, Runs
from dgpfco_jax.emulator.model import CurveModel
from dgpfco_jax.emulator.parameters import Checked, Params, Seed
from dgpfco_jax.emulator.screening import without_failed, without_wild
from dgpfco_jax.emulator.training import Options, Preset

# Of a fit's attrs, an emulator keeps these, and those that say which quantity the curves are.
AXIS_LABELS = "x_label", "y_label"
# An emulator is poor if its leave-one-out error is more than this share of the curves' spread.
_POOR = 0.5
# With fewer runs, most left-out runs need extrapolation, so that error would mislead.
_RUNS_TO_JUDGE = 10
# A range that starts this many of its widths from zero is far from it.
_FAR_FROM_ZERO = 100.0


class Emulator(Described, Float64Module[CurveModel]):
    """Predicts a curve, with its uncertainty, from parameters. Make one with `Emulator.fit`.

    Calls work under jit, vmap and grad, and compute in float64 whatever the caller's precision.
    NumPy in gives NumPy out. Outside the design it extrapolates, and its sd grows. It is an Equinox
    module, whose leaves are named float arrays.

    Attributes:
        names: the parameters' names; "0", "1", ... if they had none.

    Example:
        >>> import numpy as np
        >>> import dgpfco_jax as dgp
        >>> rate, x = np.linspace(1.0, 2.0, 12), np.linspace(0.0, 3.0, 40)
        >>> emulator = dgp.Emulator.fit({"rate": rate}, np.sin(rate[:, None] * x), x=x)
        >>> mean, sd = emulator.predict({"rate": 1.5})
        >>> np.allclose(mean, np.sin(1.5 * x), atol=0.01)
        True
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _attrs: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _units: tuple[tuple[str, str], ...] = eqx.field(static=True)

    __repr__ = Described.__repr__
    __hash__ = Float64Module.__hash__

    def __init__(
        self, names: Iterable[str], core: CurveModel, attrs: Attrs, units: Mapping[str, object]
    ) -> None:
        self.names = tuple(names)
        stated = quantities({key: attrs[key] for key in attrs if key not in AXIS_LABELS})
        kept = "transform", *stated, *AXIS_LABELS
        self._attrs = tuple((key, str(attrs[key])) for key in kept if key in attrs)
        self._units = tuple((name, str(unit)) for name, unit in units.items())
        self.model, self.rounding = with_rounding(core)

    @classmethod
    def fit(
        cls,
        params: Design,
        curves: Curves | None = None,
        *,
        x: ArrayLike | None = None,
        sd: ArrayLike | None = None,
        cheaper: Cheaper = (),
        baseline: BaselineFunction | None = None,
        preset: Preset = None,
        components: int | None = None,
        skip_failed: bool = False,
        robust: bool = True,
        log: bool = False,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """Train on a design and its curves. Inputs need no scaling, and nothing needs tuning.

        Args:
            params: (m, p) array, data frame or mapping. Alone, a `Result` that has a design. Named
                rows are matched to named curves, and all others by position.
            curves: (m, n) array, data frame, DataArray or mapping. Of a `Result`, the sd is used
                too, and the held-out curves are not. Of a stochastic simulator's (m, replicate, n)
                array, the mean curve is emulated, and the sd is that mean's.
            x: the (n,) grid of the curves; for a `Result`, where to emulate it.
            sd: the curves' own uncertainty, (m, n), which is treated as noise.
            cheaper: sets of cheaper runs, each a `Runs` or a fit that has a design. Each set's
                scale factor is learnt at each x, and three costly runs are then enough.
            baseline: a cheap approximation, whose scale factor is learnt too: another `Emulator`,
                or a function from (m, p) parameters to (m, n) curves, or from one row or one
                mapping by name to one curve. A saved file holds an emulator of that function.
            preset: "paper" for the paper's: ten components, power-exponential kernels, no noise.
            components: how many principal components get a Gaussian process.
            skip_failed: leave out runs that are all NaN or whose fit failed, and use what there is
                of runs with gaps, in place of refusing them.
            robust: leave out runs that are wild beyond doubt. "paper" never does.
            log: emulate the logarithm of positive curves. Predictions are still in the curves' own
                units, and are the median of a log-normal.
            seed: for the optimiser's starts.
            progress: show a bar when the work is long.

        Returns:
            The trained emulator.

        Raises:
            InputError: if the design and the curves do not match, a value is not finite, or there
                are fewer than three curves.

        Warns:
            FitWarning: runs failed, have gaps, or are far from what the others predict; or the
                emulator explains little of how the curves vary.
        """
        options = Options.checked(preset, components, seed, progress)
        levels, train = prepare_training(
            params, curves, x, sd, cheaper, baseline, skip_failed, robust, log, options
        )
        core = train(levels)
        _warn_if_poor(core, levels.high)
        return cls(levels.high.design.columns, core, levels.high.attrs, levels.high.units)

    @property
    def x(self) -> Float[np.ndarray, " point"]:
        """The curves' grid; 0, 1, ... if none was given."""
        return np.array(self.core.x)

    @property
    def attrs(self) -> dict[str, str]:
        """The labels of the fit that it was trained on, if any: `x_label`, `y_label` and so on."""
        return dict(self._attrs)

    @property
    def units(self) -> dict[str, str]:
        """The units of the parameters that it was trained on as astropy quantities."""
        return dict(self._units)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Each parameter's range, over the designs of all its runs."""
        ends = zip(self.core.low.tolist(), self.core.high.tolist(), strict=True)
        return dict(zip(self.names, ends, strict=True))

    def _checked(self, params: Params) -> Checked:
        checked = parameters.parameters(params, self.names, self.units)
        bounds = {} if is_traced(self) else self.bounds
        for name, values in parameters.known(checked, self.names).items():
            if (bad := ~np.isfinite(values)).any():
                raise row_error(bad, f"parameter {name} is {values[bad][0]}")
            low, high = bounds.get(name, (-np.inf, np.inf))
            if low == high and (other := ~within(values, low, high)).any():
                complaint = f", but it was {low:g} in every training run, so its effect is unknown"
                raise row_error(other, f"parameter {name} is {values[other][0]:g}", complaint)
        return checked

    def _run(self, arithmetic: Arithmetic, checked: Checked, axes: int = 1) -> tuple[Numeric, ...]:
        """The result of some arithmetic, with so many axes along x for each row."""
        each = max(self.model.x.size**axes, len(self.names))
        checks.at_most(math.prod(parameters.batch_shape(checked)) * each, MAX_VALUES, "values")
        return run(self, arithmetic, checked)

    def __call__(self, params: Params) -> Numeric:
        """Predict curves. Outside `bounds` it extrapolates, with no warning, and may be far off.

        Args:
            params: a (..., p) array in the order of `names`, or anything that names its values,
                such as a mapping, a data frame, a named tuple or an astropy table.

        Returns:
            The (..., n) curves.

        Raises:
            InputError: if a parameter is unknown, missing or not finite, or has another value
                than the one that it had in every training run. A traced value then gives NaN.
        """
        return self._run(CurveModel.mean, self._checked(params))[0]

    def predict(self, params: Params) -> tuple[Numeric, Numeric]:
        """Predict curves, with their uncertainty.

        Outside `bounds` it extrapolates, with no warning. The sd grows there, but may be too small.

        Args:
            params: as in a call, whose errors it also raises.

        Returns:
            The (..., n) curves and their (..., n) sd, which includes the training curves' errors.
        """
        mean, sd = self._run(CurveModel.mean_and_sd, self._checked(params))
        return mean, sd

    def covariance(self, params: Params) -> Numeric:
        """The covariance of a prediction's errors along the curve, which are far from independent.

        Args:
            params: as in a call, whose errors it also raises.

        Returns:
            The (..., n, n) covariance of `draws`. Its diagonal is the square of `predict`'s sd.
        """
        return self._run(CurveModel.covariance, self._checked(params), axes=2)[0]

    def draws(
        self, params: Params, count: int = 100, *, seed: Seed = 0, key: Array | None = None
    ) -> Numeric:
        """Draw curves: jointly along each curve, and independently between curves.

        Args:
            params: as in a call, whose errors it also raises.
            count: how many draws.
            seed: with the emulator and the parameters, it fixes the draws. Calls that differ in
                any of the three are independent.
            key: a JAX random key, in place of the seed. It alone fixes the random numbers, so the
                draws vary smoothly with the parameters. It may be traced, and gives a JAX array.

        Returns:
            The (count, ..., n) draws.
        """
        checked = self._checked(params)
        model, values = self.model, parameters.by_name(checked, self.names).values()
        # Single precision tells parameters such as dates apart only from their range's start.
        far = _FAR_FROM_ZERO * (model.high - model.low)
        origins = model.low * ((model.low > far) | (model.low < -far))
        moved = [value - origin for value, origin in zip(values, origins, strict=True)]
        modes = [model.gp.mode_count]
        normal = parameters.normals(moved, model, modes, count, seed, key, model.x.size)
        return run(self, CurveModel.draws, checked, normal)[0]

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        gp = self.model.gp
        title = "Emulator (the paper's)" if "paper" in gp.kernels else "Emulator"
        facts = {"parameters": listing(self.names), "points": str(self.x.size)}
        facts |= {"scale": "logarithmic"} if self.model.log else {}
        return title, quantities(self.attrs) | facts | gp.facts()


def _warn_if_poor(core: CurveModel, runs: TrainingSet) -> None:
    if len(runs.design) < _RUNS_TO_JUDGE or (share := core.unexplained(runs)) <= _POOR:
        return
    advice = ["more runs, or narrower ranges of the parameters"]
    if not core.log and np.nanmin(runs.curves) > 0:
        advice.append("log=True, if the curves span decades")
    advice += [
        "if a peak or a front moves along x, aligning the curves on it and emulating its position",
        "if the runs are noisy, giving their sd or replicates",
    ]
    warnings.warn(
        f"the emulator explains little: its leave-one-out error is {share:.0%} of the curves' "
        f"spread, and its intervals may not cover where they change most. Try {'; '.join(advice)}",
        FitWarning,
        stacklevel=3,
    )


def prepare_training(
    params: Design,
    curves: Curves | None,
    x: ArrayLike | None,
    sd: ArrayLike | None,
    cheaper: Cheaper,
    baseline: BaselineFunction | None,
    skip_failed: bool,
    robust: bool,
    log: bool,
    options: Options,
) -> tuple[Levels, Callable[[Levels], CurveModel]]:
    """Check the arguments of `Emulator.fit`. Return the runs, and what trains on any of them."""
    robust, log = checks.switch(robust, "robust"), checks.switch(log, "log")
    skip_failed = checks.switch(skip_failed, "skip_failed")
    high = without_failed(training_set(params, curves, x, sd, skip_failed), skip_failed)
    high = high.logarithm() if log else high
    high = without_wild(high, options.seed) if robust and options.kernel != "paper" else high

    def read(runs: Runs) -> TrainingSet:
        found = training_set(runs.params, runs.curves, runs.x, runs.sd, skip_failed, high.x)
        return (found.logarithm() if log else found)._replace(replicate_errors=None)

    levels = Levels.of(high, cheaper, read).without_held_out(params, curves)
    train = functools.partial(CurveModel.trained, baseline=baseline, options=options, log=log)
    if not isinstance(baseline, Emulator):
        return levels, train
    with about("baseline"):
        core = baseline.core
        if core.log != log:
            raise InputError(f"it was trained with log={core.log}, so this one must be too")
        known = core.as_baseline_of(high, baseline.names, baseline.attrs)
        return levels, functools.partial(train, baseline=known)
