"""The model behind an `Emulator`: its training, and the arithmetic of its predictions.

Several quantities are emulated together, or apart where that is clearly better.
Together they share principal components, so the emulator knows how their errors are correlated. But
a rough quantity then spoils a smooth one. So each is also emulated alone, and that emulator is kept
if its leave-one-out error is clearly the smaller. Its error is then independent of the others'.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from dgpfco_jax._base.checks import TOLERANCE, slack
from dgpfco_jax._base.compiling import CHUNK_NUMBERS
from dgpfco_jax._base.errors import InputError, each_warning_once, listing
from dgpfco_jax._base.types import ArrayModule, Attrs, Numeric
from dgpfco_jax.curves.labels import has_own_x, in_terms_of
from dgpfco_jax.emulator import parameters, paths
from dgpfco_jax.emulator._jax import Part, in_chunks, nan_unless
from dgpfco_jax.emulator.baseline import Baseline, BaselineFunction
from dgpfco_jax.emulator.data import TrainingSet
from dgpfco_jax.emulator.levels import Levels, reaches, regridded
from dgpfco_jax.emulator.multifidelity import Level, MultiFidelity
from dgpfco_jax.emulator.outliers import without_gaps
from dgpfco_jax.emulator.outputs import OutputLayout
from dgpfco_jax.emulator.parameters import Checked
from dgpfco_jax.emulator.pca_gp import curve_covariance, pointwise_sd
from dgpfco_jax.emulator.training import Options

# At least this share of the runs' variance is taken to be more than their noise.
_LEAST_SIGNAL = 0.05

# Alone, a quantity's RMS error must be below this share of what it is together.
_GAIN = 0.8
# Of more quantities than this, only so many are tried alone: those with the most cells.
_MOST_APART = 32
# One number alone sets all of its kernel's hyperparameters, so its leave-one-out errors flatter it.
# Its sd is widened by this: the median of what six sets of benchmarks/named_outputs.py need.
NUMBER_WIDENING = 1.4

Cells = Int[np.ndarray, " cell"]


def left_out_squares(gp: MultiFidelity, cells: Cells | slice, unit: float = 1.0) -> float:
    """The mean squared leave-one-out error in some cells of one quantity, in some unit."""
    terms = (term for term in reversed(gp.terms) if np.any(term.basis[:, cells]))
    last = next(terms, gp.terms[-1]).mapped(lambda values: values[..., cells])
    rest = np.sum((np.asarray(last.rest) / unit) ** 2, axis=0)
    return float(np.mean((last.left_out_errors() / unit) ** 2) + np.mean(rest))


def _among(gp: MultiFidelity, cells: Cells, size: int) -> MultiFidelity:
    """An emulator of some cells, as one of all, which is zero in the others."""

    def placed(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((*values.shape[:-1], size))
        whole[..., cells] = values
        return whole

    terms = tuple(term.mapped(placed) for term in gp.terms)
    return MultiFidelity(terms, placed(np.asarray(gp.scale_factors)))


def _widened(gp: MultiFidelity) -> MultiFidelity:
    *cheaper, last = gp.terms
    factor = NUMBER_WIDENING if last.centre.size == 1 else 1.0
    last = dataclasses.replace(last, calibration=factor * last.calibration)
    return MultiFidelity((*cheaper, last), gp.scale_factors)


def together_or_apart(
    train: Callable[[Cells, bool], MultiFidelity], layout: OutputLayout, options: Options
) -> MultiFidelity:
    """The emulator of a layout. `train` takes some cells, and whether they are one quantity."""
    size, quantities = layout.cells.size, layout.quantities
    with each_warning_once():
        together, apart = train(np.arange(size), len(quantities) == 1), []
        if len(quantities) == 1 or options.kernel == "paper":
            return _widened(together)
        is_left = np.ones(size)
        for quantity in sorted(quantities, key=lambda q: (-q.present.size, q.label))[:_MOST_APART]:
            cells = quantity.present
            if squares := left_out_squares(together, cells):
                alone = train(cells, True)
                if left_out_squares(alone, slice(None)) < _GAIN**2 * squares:
                    apart.append(_among(_widened(alone), cells, size))
                    is_left[cells] = 0.0
    if is_left.any():
        terms = tuple(term.times(is_left) for term in together.terms)
        apart.append(MultiFidelity(terms, together.scale_factors * is_left))
    factors = np.sum([one.scale_factors for one in apart], axis=0)
    return MultiFidelity(tuple(term for one in apart for term in one.terms), factors)


class CurveModel(Part):
    """A multi-fidelity model over a grid, and the range of all its designs.

    If `gp` has a scale factor, it is that of `baseline`; or, where there is none, of a function
    whose stand-in has become the first term. With `log`, all that is a model of the curves' natural
    logarithm, so that a curve is log-normal. Means and draws are clipped to any `limits`.
    """

    gp: MultiFidelity
    x: Float[Numeric, " point"]
    low: Float[Numeric, " parameter"]
    high: Float[Numeric, " parameter"]
    baseline: Baseline | None = eqx.field(static=True, default=None)
    log: bool = eqx.field(static=True, default=False)
    limits: Float[Numeric, "2 point"] | None = None

    @classmethod
    def trained(
        cls,
        levels: Levels,
        baseline: BaselineFunction | MultiFidelity | None,
        options: Options,
        log: bool,
        limits: Float[np.ndarray, "2 point"] | None = None,
    ) -> "CurveModel":
        """Train on checked runs. A baseline is a function, or an emulator's `as_baseline_of`."""
        high, design = levels.high, levels.design.to_numpy()
        x, layout = high.x, high.layout
        # Each quantity gets the same variance.
        unit = layout.scales(np.nanstd(high.curves, axis=0)) if layout else np.ones(x.size)
        if not np.isfinite(high.curves).all():
            high = without_gaps(
                high._replace(curves=high.curves / unit, sd=high.sd / unit), options.seed
            )
            levels = levels._replace(
                high=high._replace(curves=high.curves * unit, sd=high.sd * unit)
            )
        function = None
        if baseline is not None and not isinstance(baseline, MultiFidelity):
            function = Baseline.of(baseline, list(high.design), design, x.size, log, layout)

        def to_level(runs: TrainingSet, cells: np.ndarray, parts: tuple[int, int]) -> Level:
            rows, inside = runs.design.to_numpy(), reaches(runs.x, x)
            curves, sd = (regridded(values, runs.x, x) for values in (runs.curves, runs.sd))
            known = [baseline.mean(rows, np)] if isinstance(baseline, MultiFidelity) else []
            known += [function.finite(rows)] if function else []
            baselines = np.reshape(known, (len(known), len(rows), x.size)) * inside
            held = ((a / unit)[..., cells] for a in (curves, sd, baselines))
            shaped = (a.reshape(*a.shape[:-1], *parts) for a in held)
            errors = None if runs.replicate_errors is None else runs.replicate_errors[:, cells]
            return Level(list(runs.design.index), rows, *shaped)._replace(
                replicate_errors=errors, names=list(runs.design)
            )

        def train(cells: np.ndarray, is_one_quantity: bool) -> MultiFidelity:
            # Only within a quantity may a cell borrow from the next.
            parts = (1, cells.size) if is_one_quantity else (cells.size, 1)
            own = options._replace(adaptive=options.kernel != "paper")
            return levels.train(functools.partial(to_level, cells=cells, parts=parts), own)

        gp = together_or_apart(train, layout, options) if layout else train(np.arange(x.size), True)
        gp = MultiFidelity(tuple(term.times(unit) for term in gp.terms), gp.scale_factors)
        if isinstance(baseline, MultiFidelity):
            folded = (term.times(gp.scale_factors[0]) for term in baseline.terms)
            gp = MultiFidelity((*folded, *gp.terms), baseline.scale_factors)
        return cls(gp, x, design.min(axis=0), design.max(axis=0), function, log, limits)

    def unexplained(self, runs: TrainingSet, points: np.ndarray | slice = slice(None)) -> float:
        """The leave-one-out RMS error over the spread of the runs that it was trained on.

        It is over some of the `points`. Neither counts the noise that the runs were said to have.
        """
        curves = runs.curves[:, points]
        if not (np.nanmax(curves, axis=0) > np.nanmin(curves, axis=0)).any():
            return 0.0
        centred = curves - np.nanmean(curves, axis=0)
        size = np.nanmax(np.abs(centred))
        error = left_out_squares(self.gp, points, size)
        spread, noise = np.nanmean((centred / size) ** 2), np.mean((runs.sd[:, points] / size) ** 2)
        return float(np.sqrt(max(error - noise, 0.0) / max(spread - noise, _LEAST_SIGNAL * spread)))

    def as_baseline_of(
        self, runs: TrainingSet, names: Sequence[str], attrs: Attrs
    ) -> MultiFidelity:
        """This model as a baseline for other runs: in their order of parameters, on their grid."""
        theirs = list(runs.design)
        if all(map(str.isdigit, names)) and len(names) == len(theirs):
            names = theirs
        if unknown := [name for name in names if name not in theirs]:
            raise InputError(f"the costly runs lack its parameters {listing(unknown)}")
        grid, columns = np.asarray(self.x), np.array([theirs.index(name) for name in names])
        is_counted = grid.size == runs.x.size and not has_own_x(grid, attrs)
        grid = runs.x if is_counted else in_terms_of(runs.attrs, grid, attrs)
        terms = (
            term.widened(columns, len(theirs)).mapped(lambda v: regridded(v, grid, runs.x))
            for term in self.standing_in().gp.terms
        )
        return MultiFidelity(tuple(terms), np.zeros((0, runs.x.size)))

    def standing_in(self) -> "CurveModel":
        """This model, with its baseline function replaced by an emulator of that function."""
        if self.baseline is None:
            return self
        stand_in = self.baseline.stand_in.times(self.gp.scale_factors[0])
        gp = MultiFidelity((stand_in, *self.gp.terms), self.gp.scale_factors)
        return dataclasses.replace(self, gp=gp, baseline=None)

    def with_function(
        self, function: BaselineFunction, names: Sequence[str], layout: OutputLayout | None
    ) -> "CurveModel":
        """The inverse of `standing_in`."""
        if not len(self.gp.scale_factors):
            raise InputError("it was not trained with a function as its baseline")
        stand_in, *terms = self.gp.terms
        rows = np.asarray(stand_in.low + (stand_in.design + 0.5) * (stand_in.high - stand_in.low))
        design = np.vstack([rows, self.low, self.high])
        baseline = Baseline.of(function, names, design, self.x.size, self.log, layout)
        curves = np.asarray(self.gp.scale_factors[0] * baseline.on_rows(rows, np))
        # The stand-in's centre is the mean of the function over its design.
        if np.abs(curves.mean(axis=0) - stand_in.centre).max() > TOLERANCE * np.abs(curves).max():
            raise InputError("this baseline is not the function that it was trained with")
        gp = MultiFidelity(tuple(terms), self.gp.scale_factors)
        return dataclasses.replace(self, gp=gp, baseline=baseline)

    def _scaled_baseline(self, rows: Numeric, xp: ArrayModule) -> Numeric:
        if self.baseline is None:
            return xp.zeros(())
        try:
            curves = self.baseline.on_rows(rows.reshape(-1, rows.shape[-1]), xp)
        except jax.errors.JAXTypeError:
            if not self.baseline.stands_in_well:
                raise InputError(
                    "the baseline cannot be traced, and is too rough to be emulated in its place: "
                    "write it with jax.numpy"
                ) from None
            curves = self.baseline.stand_in.mean(rows, xp)
        return self.gp.scale_factors[0] * curves.reshape(*rows.shape[:-1], self.x.size)

    def _nan_if_unknown(self, rows: Numeric, values: Numeric, xp: ArrayModule) -> Numeric:
        """Give NaN where a parameter that was constant in training has another value.

        Only a traced value gets here, since any other has already raised.
        """
        known = (self.high > self.low) | (xp.abs(rows - self.low) <= slack(self.low, self.high, xp))
        valid, given = xp.all(known, axis=-1, keepdims=True), xp.sum(rows, axis=-1, keepdims=True)
        return nan_unless(valid, values, given, xp)

    def _mode_sds(self, rows: Numeric, xp: ArrayModule) -> Numeric:
        return in_chunks(lambda rows: self.gp.mode_sds(rows, xp), xp, rows)

    def _limited(self, curves: Numeric, xp: ArrayModule) -> Numeric:
        return curves if self.limits is None else xp.clip(curves, self.limits[0], self.limits[1])

    def unchecked(self, rows: Numeric, xp: ArrayModule) -> tuple[Numeric, Numeric]:
        """The curves and their sd at any (..., p) parameters."""
        sds = self._mode_sds(rows, xp)
        mean, sd = self.on_its_scale(rows, xp), pointwise_sd(sds, self.gp.error_modes(xp), xp)
        if not self.log:
            return self._limited(mean, xp), sd
        return self._limited(xp.exp(mean), xp), xp.exp(mean + sd**2 / 2) * xp.sqrt(xp.expm1(sd**2))

    def on_its_scale(self, rows: Numeric, xp: ArrayModule) -> Numeric:
        """The expected curves; with `log`, their expected logarithm."""
        emulated = in_chunks(lambda rows: self.gp.mean(rows, xp), xp, rows)
        return emulated + self._scaled_baseline(rows, xp)

    def _curves(self, rows: Numeric, errors: Numeric | float, xp: ArrayModule) -> Numeric:
        values = self.on_its_scale(rows, xp) + errors
        return self._nan_if_unknown(
            rows, self._limited(xp.exp(values) if self.log else values, xp), xp
        )

    def mean(self, xp: ArrayModule, params: Checked) -> list[Numeric]:
        """The predicted curves."""
        return [self._curves(parameters.stacked(params, xp), 0.0, xp)]

    def mean_and_sd(self, xp: ArrayModule, params: Checked) -> list[Numeric]:
        """The predicted curves, and their sd."""
        rows = parameters.stacked(params, xp)
        return [self._nan_if_unknown(rows, values, xp) for values in self.unchecked(rows, xp)]

    def covariance(self, xp: ArrayModule, params: Checked) -> list[Numeric]:
        """The covariance of each predicted curve."""
        modes = self.gp.error_modes(xp)

        def of_rows(rows: Numeric) -> Numeric:
            cov = curve_covariance(self.gp.mode_sds(rows, xp), modes, xp)
            if self.log:
                means = xp.exp(self.on_its_scale(rows, xp) + xp.diagonal(cov, 0, -2, -1) / 2)
                cov = means[..., None] * xp.expm1(cov) * means[..., None, :]
            return self._nan_if_unknown(rows[..., None, :], cov, xp)

        width = self.x.size * max(modes.shape)
        return [in_chunks(of_rows, xp, parameters.stacked(params, xp), width=width)]

    def draws(
        self, xp: ArrayModule, params: Checked, normal: Float[Numeric, "draw *batch mode"]
    ) -> list[Float[Numeric, "draw *batch point"]]:
        """The curves for these standard normals."""
        rows = parameters.stacked(params, xp)
        modes = self.gp.error_modes(xp)
        errors = in_chunks(
            lambda normal, sds: (normal * sds) @ modes,
            xp,
            normal,
            self._mode_sds(rows, xp),
            width=max(modes.shape),
            most_rows=CHUNK_NUMBERS,
        )
        return [self._curves(rows, errors, xp)]

    def joint_draws(
        self, xp: ArrayModule, params: Checked, normal: Float[Numeric, "draw feature"]
    ) -> list[Float[Numeric, "draw *batch point"]]:
        """The curves of the functions that these standard normals define."""
        rows = parameters.stacked(params, xp)
        return self.draws(xp, rows, paths.normals_at(self.gp.terms, rows, normal, xp))
