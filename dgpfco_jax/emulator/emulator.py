"""`Emulator`: predict a simulator's outputs from its parameters.

It warns where it cannot be trusted: if it is poor, or is asked beyond its design.
"""

import contextlib
import dataclasses
import functools
import math
import warnings
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Self

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.checks import MAX_VALUES, digits, within
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.display import Described, quantities
from dgpfco_jax._base.errors import FitWarning, InputError, about, counted, listing, row_error
from dgpfco_jax._base.types import Attrs, Numeric
from dgpfco_jax.emulator import parameters, paths
from dgpfco_jax.emulator._jax import Arithmetic, Float64Module, run, with_rounding
from dgpfco_jax.emulator.baseline import BaselineFunction
from dgpfco_jax.emulator.data import Curves, Design, TrainingSet, training_set
from dgpfco_jax.emulator.levels import Cheaper, Levels, Runs
from dgpfco_jax.emulator.model import CurveModel
from dgpfco_jax.emulator.outliers import Limits, checked_limits, without_failed, without_wild
from dgpfco_jax.emulator.outputs import OutputLayout, Shaped
from dgpfco_jax.emulator.parameters import Checked, Params, Seed
from dgpfco_jax.emulator.training import Options, Preset

# Of a fit's attrs, an emulator keeps these, and those that say which quantity the curves are.
AXIS_LABELS = "x_label", "y_label"
# A range that starts this many of its widths from zero is far from it.
_FAR_FROM_ZERO = 100.0
# The emulators that have warned of a call beyond their design.
_WARNED: "weakref.WeakValueDictionary[int, Emulator]" = weakref.WeakValueDictionary()

# An emulator is poor if its leave-one-out error is more than this share of the curves' spread.
_POOR = 0.5
# With fewer runs, most left-out runs need extrapolation, so that error would mislead.
_RUNS_TO_JUDGE = 10
# Some points seem to be in another unit if they vary so many times less than any other, and are
# this share of all. They are emulated badly if their error is this share of their spread.
_APART, _LEAST_PART, _BADLY = 30.0, 0.05, 0.1
# A point is constant if it varies by less than this share of the largest value.
_ROUNDING = 1e-14
# A parameter is beyond the design if it is further out than the share of its range that so many
# runs fill, but between these two shares.
_MARGIN_RUNS, _LEAST_MARGIN, _MOST_MARGIN = 2.0, 0.05, 0.2


class Emulator(Described, Float64Module[CurveModel]):
    """Predicts a simulator's outputs, with their uncertainty. Make one with `Emulator.fit`.

    Results have the form of the runs: an array for curves; and a DataArray, a mapping or a Dataset
    for those. For a data frame of named columns it is an array that can also be indexed by name.

    Calls work under jit, vmap and grad, and compute in float64 whatever the caller's precision.
    NumPy in gives NumPy out. JAX's arrays have no labels, but are by name for a mapping or a
    Dataset. It is an Equinox module, whose leaves are named float arrays.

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
    layout: OutputLayout | None = eqx.field(static=True)

    __repr__ = Described.__repr__
    __hash__ = Float64Module.__hash__

    def __init__(
        self,
        names: Iterable[str],
        core: CurveModel,
        attrs: Attrs,
        units: Mapping[str, object],
        layout: OutputLayout | None = None,
    ) -> None:
        self.names, self.layout = tuple(names), layout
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
        limits: Limits = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """Train on a design and its outputs. Nothing needs scaling or tuning.

        Args:
            params: (m, p) array, data frame or mapping. Alone, a `Result` that has a design. Named
                rows are matched to named curves, and all others by position.
            curves: (m, n) curves in one unit. Or outputs in any units, by name: a mapping or a
                Dataset of (m, ...) numbers, curves and fields, a data frame, or a mapping for each
                run. A cell that is NaN in every run stays so. Of a `Result`, the sd is used too,
                and the held-out curves are not. Of a stochastic simulator's (m, replicate, n)
                array, or an axis named "replicate", the mean is emulated, and the sd is that
                mean's. A DataArray's other named axes are those of a field.
            x: the (n,) grid of the curves; for a `Result`, where to emulate it.
            sd: the curves' own uncertainty, (m, n) or by name, which is treated as noise.
            cheaper: sets of cheaper runs, each a `Runs` or a fit that has a design. Each set's
                scale factor is learnt at each x, and three costly runs are then enough.
            baseline: a cheap approximation, whose scale factor is learnt too: another `Emulator`,
                or a function from (m, p) parameters to (m, n) curves, or from one row or one
                mapping by name to one curve. A saved file holds an emulator of that function.
            preset: "paper" for the paper's: ten components, power-exponential kernels, no noise.
            components: how many principal components get a Gaussian process.
            skip_failed: leave out runs that are `None`, all NaN or a failed fit, and use what
                there is of runs with gaps, in place of refusing them.
            robust: leave out runs that are wild beyond doubt. "paper" never does.
            log: emulate the logarithm of positive curves. Predictions are still in the curves' own
                units, and are the median of a log-normal.
            limits: the (low, high) that no value can pass, such as (0, 1) for a fraction; or such
                pairs by output. Either end may be `None`. Means and draws are clipped to them.
            seed: for the optimiser's starts.
            progress: show a bar when the work is long.

        Returns:
            The trained emulator.

        Raises:
            InputError: if the design and the curves do not match, a value is not finite, or there
                are fewer than three curves.

        Warns:
            FitWarning: runs failed, have gaps, or are far from what the others predict; the
                emulator explains little of how the curves vary; or a parameter has too few values
                to show the error between them.
        """
        options = Options.checked(preset, components, seed, progress)
        levels, train = prepare_training(
            params, curves, x, sd, cheaper, baseline, skip_failed, robust, log, limits, options
        )
        core = train(levels)
        _warn_if_poor(core, runs := levels.high)
        return cls(runs.design.columns, core, runs.attrs, runs.units, runs.layout)

    @property
    def x(self) -> Float[np.ndarray, " point"]:
        """The curves' grid; 0, 1, ... if none was given, or for other outputs than one curve."""
        return np.array(self.layout.x if self.layout else self.core.x)

    @property
    def outputs(self) -> dict[str, tuple[int, ...]]:
        """The shape of each output, by name. It is empty if they have no names."""
        outputs = self.layout.outputs if self.layout and self.layout.is_named else {}
        return {name: output.cells.shape for name, output in outputs.items()}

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
                complaint = (
                    f", but it was {low:.12g} in every training run, so its effect is unknown"
                )
                raise row_error(other, f"parameter {name} is {values[other][0]:.12g}", complaint)
            if id(self) not in _WARNED and not ((values >= low) & (values <= high)).all():
                runs = max(len(term.design) for term in self.model.gp.terms)
                if message := _extrapolation(name, values, low, high, runs):
                    _WARNED[id(self)] = self
                    warnings.warn(message, FitWarning, stacklevel=4)
        return checked

    def _shaped(self, values: Numeric, params: Params, *leading: str) -> Shaped:
        """Values for the model's cells, in the form of the runs."""
        if self.layout is None:
            return values
        batch = values.ndim - 1 - len(leading)
        axes: dict[str, pd.Index | None] = dict.fromkeys(leading)
        if batch == 1:
            axes[self.layout.run] = parameters.row_labels(params, values.shape[-2])
        else:
            axes |= dict.fromkeys(f"batch_{i}" for i in range(batch))
        return self.layout.shaped(values, axes)

    @property
    def _size(self) -> int:
        return self.layout.size if self.layout else self.model.x.size

    def _run(self, arithmetic: Arithmetic, checked: Checked, axes: int = 1) -> tuple[Numeric, ...]:
        """The result of some arithmetic, with so many axes along x for each row."""
        each = max(self._size**axes, len(self.names))
        checks.at_most(math.prod(parameters.batch_shape(checked)) * each, MAX_VALUES, "values")
        return run(self, arithmetic, checked)

    def __call__(self, params: Params) -> Shaped:
        """Predict curves, or other outputs. Outside `bounds` it extrapolates, and may be far off.

        Args:
            params: a (..., p) array in the order of `names`, or anything that names its values,
                such as a mapping, a data frame, a named tuple or an astropy table.

        Returns:
            The (..., n) curves; or the outputs, each with the axes of the batch before its own.

        Raises:
            InputError: if a parameter is unknown, missing or not finite, or has another value
                than the one that it had in every training run. A traced value then gives NaN.

        Warns:
            FitWarning: the first time that a parameter is clearly beyond the design's range.
        """
        return self._shaped(self._run(CurveModel.mean, self._checked(params))[0], params)

    def predict(self, params: Params) -> tuple[Shaped, Shaped]:
        """Predict curves, or other outputs, with their uncertainty.

        Outside `bounds` it extrapolates. The sd grows there, but may be too small.

        Args:
            params: as in a call, whose errors it also raises.

        Returns:
            What a call gives, and its sd in the same form, which includes the runs' own errors.
        """
        mean, sd = self._run(CurveModel.mean_and_sd, self._checked(params))
        return self._shaped(mean, params), self._shaped(sd, params)

    def covariance(self, params: Params) -> Numeric:
        """The covariance of a prediction's errors along the curve, which are far from independent.

        Args:
            params: as in a call, whose errors it also raises.

        Returns:
            The (..., n, n) covariance of `draws`, before any `limits`. Its diagonal is the square
            of `predict`'s sd. Named outputs are flattened, and joined in the order of `outputs`.
        """
        (cov,) = self._run(CurveModel.covariance, self._checked(params), axes=2)
        return self.layout.whole(self.layout.whole(cov).mT) if self.layout else cov

    def draws(
        self,
        params: Params,
        count: int = 100,
        *,
        seed: Seed = 0,
        key: Array | None = None,
        joint: bool = False,
    ) -> Shaped:
        """Draw curves, or other outputs: jointly within a run, and by default not between runs.

        Args:
            params: as in a call, whose errors it also raises.
            count: how many draws.
            seed: with the emulator and the parameters, it fixes the draws. Calls that differ in
                any of the three are independent.
            key: a JAX random key, in place of the seed. It alone fixes the random numbers, so the
                draws vary smoothly with the parameters. It may be traced, and gives a JAX array.
            joint: make each draw one function of the parameters, as is needed to propagate an
                uncertain input. Calls with one seed or key, and count, give the same functions.

        Returns:
            What a call gives, with an axis of `count` draws in front.
        """
        checked = self._checked(params)
        model, values = self.model, parameters.by_name(checked, self.names).values()
        if checks.switch(joint, "joint"):
            each = math.prod(parameters.batch_shape(checked)) * max(self._size, model.gp.mode_count)
            features = [paths.feature_count(model.gp.terms)]
            normal = parameters.normals([np.zeros(())], model, features, count, seed, key, each)
            return self._shaped(
                run(self, CurveModel.joint_draws, checked, normal)[0], params, "draw"
            )
        # Single precision tells parameters such as dates apart only from their range's start.
        far = _FAR_FROM_ZERO * (model.high - model.low)
        origins = model.low * ((model.low > far) | (model.low < -far))
        moved = [value - origin for value, origin in zip(values, origins, strict=True)]
        modes = [model.gp.mode_count]
        normal = parameters.normals(moved, model, modes, count, seed, key, self._size)
        return self._shaped(run(self, CurveModel.draws, checked, normal)[0], params, "draw")

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        gp = self.model.gp
        title = "Emulator (the paper's)" if "paper" in gp.kernels else "Emulator"
        facts = {"parameters": listing(self.names)}
        facts |= self.layout.facts() if self.layout else {"points": str(self.x.size)}
        facts |= {"scale": "logarithmic"} if self.model.log else {}
        sizes = gp.facts()
        if self.layout and len(self.layout.quantities) > 1:  # Its terms are not only fidelities.
            sizes = {"training runs": sizes["training curves"]}
        return title, quantities(self.attrs) | facts | sizes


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
    limits: Limits,
    options: Options,
) -> tuple[Levels, Callable[[Levels], CurveModel]]:
    """Check the arguments of `Emulator.fit`. Return the runs, and what trains on any of them."""
    robust, log = checks.switch(robust, "robust"), checks.switch(log, "log")
    skip_failed = checks.switch(skip_failed, "skip_failed")

    def on_grid(x: ArrayLike | None) -> tuple[Levels, Callable[[Levels], CurveModel]]:
        high = without_failed(training_set(params, curves, x, sd, skip_failed), skip_failed)
        ends, layout = checked_limits(limits, high), high.layout or OutputLayout.of_curve(high.x)
        high = high.logarithm() if log else high
        high = without_wild(high, options.seed) if robust and options.kernel != "paper" else high

        def read(runs: Runs) -> TrainingSet:
            found = training_set(runs.params, runs.curves, runs.x, runs.sd, skip_failed, layout)
            return (found.logarithm() if log else found)._replace(replicate_errors=None)

        levels = Levels.of(high, cheaper, read).without_held_out(params, curves)
        train = functools.partial(
            CurveModel.trained, baseline=baseline, options=options, log=log, limits=ends
        )
        if not isinstance(baseline, Emulator):
            return levels, train
        with about("baseline"):
            core = baseline.core
            if core.log != log:
                raise InputError(f"it was trained with log={core.log}, so this one must be too")
            own = baseline.layout or OutputLayout.of_curve(baseline.x)
            if (own.form, layout.form, own.size) == ("table", "curve", layout.size):
                core = dataclasses.replace(core, x=layout.x[own.cells])
            elif not layout.has_cells_of(own):
                raise InputError("it must have the costly runs' outputs, grids and missing cells")
            known = core.as_baseline_of(high, baseline.names, baseline.attrs)
            return levels, functools.partial(train, baseline=known)

    try:
        return on_grid(x)
    except InputError as error:
        has_cheaper = not isinstance(cheaper, list | tuple) or len(cheaper) > 0
        has_others = sd is not None or baseline is not None or has_cheaper
        if not (has_others and x is None and isinstance(curves, pd.DataFrame)):
            raise
        with contextlib.suppress(InputError):
            count = np.arange(float(len(curves.columns.difference(["name", "curve"]))))
            found = on_grid(count)
            message = f"the frame's columns are taken for one curve, since as outputs, {error}"
            warnings.warn(f"{message}. If that is right, give x", FitWarning, stacklevel=3)
            return found
        raise


def _poverty(core: CurveModel, runs: TrainingSet) -> str | None:
    """What the emulator explains little of, if anything."""
    quantities = runs.layout.quantities if runs.layout else []
    shares = {one.label: core.unexplained(runs, one.present) for one in quantities if one.label}
    if poor := [f"{label} ({share:.0%})" for label, share in shares.items() if share > _POOR]:
        fault = f" of {listing(poor, 6)}: its leave-one-out error is that share of their spread"
    elif not shares and (share := core.unexplained(runs)) > _POOR:
        fault = f": its leave-one-out error is {share:.0%} of the curves' spread"
    else:
        return None if shares else _small_units(core, runs)
    advice = ["more runs, or narrower ranges of the parameters"]
    if not core.log and np.nanmin(runs.curves) > 0:
        advice.append("log=True, if the curves span decades")
    advice += [
        "if a peak or a front moves along x, aligning the curves on it and emulating its position",
        "if the runs are noisy, giving their sd or replicates",
    ]
    return (
        f"the emulator explains little{fault}, and its intervals may not cover where they change "
        f"most. Try {'; '.join(advice)}"
    )


def _small_units(core: CurveModel, runs: TrainingSet) -> str | None:
    """A part of the curves that is far smaller than the rest, and is emulated badly, if any is."""
    sizes = np.nanstd(runs.curves, axis=0)
    order = np.argsort(sizes)
    order = order[sizes[order] > _ROUNDING * np.nanmax(np.abs(runs.curves))]
    if order.size < 2:
        return None
    gaps = np.diff(np.log(sizes[order]))
    small = order[: gaps.argmax() + 1]
    is_apart = gaps.max() > max(np.log(_APART), np.ptp(np.log(sizes[small])))
    if not is_apart or small.size < _LEAST_PART * order.size:
        return None
    message = (
        f"the curves vary far less at {counted(small.size, 'point')}, from "
        f"{runs.place(small.min())} on, than at the rest, and are emulated badly there. If those "
        'are in another unit, name the quantities, as in {"pressure": ..., "humidity": ...}'
    )
    return message if core.unexplained(runs, small) > _BADLY else None


def _warn_if_poor(core: CurveModel, runs: TrainingSet) -> None:
    """Warn if an emulator's leave-one-out errors are large, for the runs that it was trained on."""
    if len(runs.design) >= _RUNS_TO_JUDGE and (message := _poverty(core, runs)):
        warnings.warn(message, FitWarning, stacklevel=3)


def _extrapolation(name: str, values: np.ndarray, low: float, high: float, runs: int) -> str | None:
    """A warning, if a parameter is clearly beyond the range of so many runs.

    Random runs stop short of the box that they were drawn from, so a margin is allowed.
    """
    margin = (high - low) * min(max(_MARGIN_RUNS / runs, _LEAST_MARGIN), _MOST_MARGIN)
    if low == high or not (is_beyond := (values < low - margin) | (values > high + margin)).any():
        return None
    form = digits(low, high)
    return (
        f"parameter {name} = {values[is_beyond][0]:{form}} is beyond the design's range, "
        f"{low:{form}} to {high:{form}}, so the emulator extrapolates, and its sd may be too "
        "small. This emulator will not say so again"
    )
