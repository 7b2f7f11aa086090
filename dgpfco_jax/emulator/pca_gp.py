"""Principal components with a Gaussian process for each weight (Higdon et al. 2008).

A curve is centre + Σᵢ wᵢ · basisᵢ. With κᵢ the covariances of weight i at the new inputs with
the training runs (see `process`), and Cᵢ those among the runs,

    E[wᵢ] = κᵢ · dualᵢ,    Var[wᵢ] = prior − κᵢᵀ Cᵢ⁻¹ κᵢ + scatterᵢ.

The error of a curve is a sum of independent modes: the components, and the `rest`.
"""

import dataclasses
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float, Int
from scipy.special import exprel

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.emulator import process
from dgpfco_jax.emulator._jax import Part, once_in_numpy
from dgpfco_jax.emulator.process import Kernel

# Keeps the derivative of a root finite where the variance is zero.
_LEAST_VARIANCE = 1e-300
# Keeps a difference of squares from being rounded to below zero.
_OVER_ROUNDING = 1e-14
# The usual distance between neighbours is taken from about this many runs.
_SPACING_RUNS = 32
# The variance of a run's own scatter, in `plain_covariance`.
_PLAIN_NUGGET = 1e-3


def scaling(
    low: Float[Numeric, " input"], high: Float[Numeric, " input"]
) -> tuple[Float[Numeric, " input"], Float[Numeric, " input"]]:
    """The middle and the factor that scale inputs to [−½, ½]. A constant column becomes zero."""
    constant = high <= low
    return 0.5 * (low + high), ~constant / (high - low + constant)


def span_of(*designs: Float[np.ndarray, "_ input"] | None) -> Float[np.ndarray, "2 input"]:
    """The least and the greatest of each input, over those designs or spans that are given."""
    rows = np.vstack([design for design in designs if design is not None])
    return np.array([rows.min(axis=0), rows.max(axis=0)])


def in_unit_box(
    inputs: Float[np.ndarray, "run input"], span: Float[np.ndarray, "2 input"] | None = None
) -> Float[np.ndarray, "run input"]:
    """Inputs after the `scaling` of their own range, joined with any span."""
    middle, factor = scaling(*span_of(inputs, span))
    return np.asarray((inputs - middle) * factor)


def whitening(cov: Float[np.ndarray, "run run"]) -> Float[np.ndarray, "run run"]:
    """The inverse of its Cholesky factor."""
    return scipy.linalg.solve_triangular(np.linalg.cholesky(cov), np.eye(len(cov)), lower=True)


def plain_covariance(inputs: Float[np.ndarray, "run input"]) -> Float[np.ndarray, "run run"]:
    """A covariance of some runs that is fitted to nothing, and suits most curves roughly."""
    unit = in_unit_box(inputs)
    products = unit @ unit.T
    squares = np.maximum(products.diagonal()[:, None] + products.diagonal() - 2.0 * products, 0.0)
    near = process.correlation(squares / unit.shape[1], "matern", np)
    return np.asarray(near + products + process.OFFSET + _PLAIN_NUGGET * np.eye(len(unit)))


def with_step(
    unit: Float[Numeric, "*batch input"],
    inputs: Float[Numeric, "*batch input"],
    jump: Numeric | None,
    xp: ArrayModule,
) -> Float[Numeric, "*batch feature"]:
    """Scaled inputs, and after them the side of any `PcaGp.jump` that they lie on, as ±½."""
    if jump is None:
        return unit
    side = 0.5 * xp.tanh(inputs @ jump[:-1] + jump[-1])
    return xp.concatenate([unit, side[..., None]], axis=-1)


def _unwarped(
    features: Float[np.ndarray, "run feature"], curvature: Float[np.ndarray, " feature"]
) -> Float[np.ndarray, "run feature"]:
    """The inverse of `process.warped`, within [−½, ½]."""
    along = features + 0.5
    return np.asarray(along * exprel(curvature * along) / exprel(curvature) - 0.5)


def linear_part(
    design: Float[np.ndarray, "run input"],
    dual: Float[np.ndarray, "component run"],
    amplitude: Float[np.ndarray, " process"],
    trend: Float[np.ndarray, " process"],
) -> dict[str, np.ndarray]:
    """The `slope` and `level` of a `PcaGp`: what κ · dual would be if every correlation were one.

    These are sums of large terms that cancel. Summed once, they add no noise to a prediction.
    """
    level = (amplitude + process.OFFSET) * dual.sum(axis=1)
    return {"slope": trend * (dual @ design).T, "level": level}


class PcaGp(Part):
    """A Gaussian process for the weight of each principal component, or one that they all share.

    Attributes:
        low, high: the design's range.
        design: the training inputs, after their `scaling` and any warp.
        centre, basis: the mean curve, and the components times their weights' sd.
        rest: further modes of error, each times its sd: the truncated components, and what the
            training curves have in common.
        rates, amplitude, trend: the kernels' hyperparameters.
        scatter: the variance of a weight that the inputs do not explain.
        spread: takes the sd of a process to that of a weight; one, unless the process is shared.
        dual: the inverse covariance times the training weights.
        slope, level: the part of κ · dual that is linear in the inputs (see `linear_part`).
        whiten: the inverse Cholesky factors.
        calibration: multiplies the predictive sd.
        jump: the slopes and the constant of a linear function of the inputs, at whose zero the
            curves jump. The kernel's *features* are the scaled inputs, and the side of any jump.
        curvature: that of each feature's warp, if they are `process.warped`.
    """

    low: Float[Numeric, " input"]
    high: Float[Numeric, " input"]
    design: Float[Numeric, "run feature"]
    centre: Float[Numeric, " point"]
    basis: Float[Numeric, "component point"]
    rest: Float[Numeric, "further point"]
    rates: Float[Numeric, "process feature"]
    amplitude: Float[Numeric, " process"]
    trend: Float[Numeric, " process"]
    scatter: Float[Numeric, " process"]
    spread: Float[Numeric, " component"]
    dual: Float[Numeric, "component run"]
    slope: Float[Numeric, "feature component"]
    level: Float[Numeric, " component"]
    whiten: Float[Numeric, "process _ run"]
    calibration: Float[Numeric, " point"]
    kernel: Kernel = eqx.field(static=True)
    jump: Float[Numeric, " terms"] | None = None
    curvature: Float[Numeric, " feature"] | None = None

    @property
    def _is_shared(self) -> bool:
        return len(self.rates) == 1

    @once_in_numpy
    def _scaling(self, xp: ArrayModule) -> tuple[Numeric, Numeric]:
        return scaling(self.low, self.high)

    def scaled(self, inputs: Numeric, xp: ArrayModule) -> Float[Numeric, "*batch feature"]:
        """The kernel's features, which are what `design` holds."""
        middle, factor = self._scaling(xp)
        unit = with_step((inputs - middle) * factor, inputs, self.jump, xp)
        return process.warped(unit, self.curvature, xp)

    def run_inputs(self) -> Float[np.ndarray, "run input"]:
        """The training inputs in their own units, to within rounding."""
        low, high = np.asarray(self.low), np.asarray(self.high)
        unit = np.asarray(self.design)
        if self.curvature is not None:
            unit = _unwarped(unit, np.asarray(self.curvature))
        return np.asarray(low + (unit[:, : low.size] + 0.5) * (high - low))

    @once_in_numpy
    def _design_terms(self, xp: ArrayModule) -> tuple[Numeric, Numeric]:
        """Expand Σ rate·(u − design)² into the coefficient of u, and the term without u."""
        return -2.0 * (self.rates * self.design).T, self.design**2 @ self.rates[0]

    def _shared_distances(
        self, unit: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch run"]:
        if self.kernel != "matern":
            return process.separation(unit[..., None, :], self.design, self.kernel) @ self.rates[0]
        # Multiplied out, the squares are one matrix product, which is quicker over many runs.
        # It loses some digits, which matters to the squared exponential but not to the Matérn.
        crossed, squares = self._design_terms(xp)
        return (1.0 + _OVER_ROUNDING) * (unit**2 @ self.rates.T + squares) + unit @ crossed

    def _distances(
        self, unit: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch run process"]:
        if self._is_shared:
            return self._shared_distances(unit, xp)[..., None]
        return process.separation(unit[..., None, :], self.design, self.kernel) @ self.rates.T

    def weights(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch component"]:
        """The expected weights."""
        unit = self.scaled(inputs, xp)
        if self._is_shared:
            near = process.correlation_less_one(self._shared_distances(unit, xp), self.kernel, xp)
            smooth = near @ self.dual.T
        else:
            near = process.correlation_less_one(self._distances(unit, xp), self.kernel, xp)
            terms = near * self.dual.T
            # Fused with the sum, the kernel would be compiled to slower code.
            smooth = (terms if xp is np else jax.lax.optimization_barrier(terms)).sum(axis=-2)
        return self.amplitude * smooth + unit @ self.slope + self.level

    def mean(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch point"]:
        """The expected curve."""
        return self.centre + self.weights(inputs, xp) @ self.basis

    def covariances(
        self, unit: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch run process"]:
        """The κ of some scaled inputs."""
        linear = self.trend * (unit @ self.design.T)[..., None]
        near = process.correlation(self._distances(unit, xp), self.kernel, xp)
        return self.amplitude * near + linear + process.OFFSET

    def whiten_of_exact_runs(self) -> Float[np.ndarray, "process run run"]:
        """Compute `whiten` again. This is possible only if the runs were given no sd."""
        covariances = np.moveaxis(np.asarray(self.covariances(self.design, np)), -1, 0)
        own = np.asarray(self.scatter + process.jitter(self.amplitude))[:, None, None]
        return np.array(list(map(whitening, covariances + own * np.eye(len(self.design)))))

    def mode_sds(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch mode"]:
        """The sd of the multiple of each of the `error_modes`."""
        unit = self.scaled(inputs, xp)
        cross = self.covariances(unit, xp)
        # One matrix product for each component, over the whole batch.
        cross = cross.reshape(-1, *cross.shape[-2:]).transpose(2, 1, 0)
        explained = xp.sum((self.whiten @ cross) ** 2, axis=1).T
        explained = explained.reshape(*unit.shape[:-1], len(self.rates))
        squares = xp.sum(unit * unit, axis=-1, keepdims=True)
        prior = self.amplitude + self.trend * squares + process.OFFSET
        sds = self.spread * xp.sqrt(xp.maximum(prior - explained, 0.0) + self.scatter)
        return xp.concatenate([sds, xp.ones((*sds.shape[:-1], len(self.rest)))], axis=-1)

    def remoteness(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch 1"]:
        """The kernel's distance to the nearest run, over the usual distance between neighbours."""
        nearest = xp.min(self._distances(self.scaled(inputs, xp), xp)[..., :1], axis=-2)
        stride = max(1, len(self.design) // _SPACING_RUNS)
        between = self._distances(self.design[::stride], xp)[..., 0]
        is_itself = np.eye(len(self.design), dtype=bool)[::stride]
        spacing = xp.mean(xp.sqrt(xp.min(xp.where(is_itself, np.inf, between), axis=-1)))
        return xp.sqrt(xp.maximum(nearest, _LEAST_VARIANCE)) / spacing

    def error_modes(self, xp: ArrayModule) -> Float[Numeric, "mode point"]:
        """The curves whose independent multiples make up the emulator's error."""
        return xp.concatenate([self.basis, self.rest]) * self.calibration

    def mapped(self, move: Callable[[np.ndarray], np.ndarray]) -> "PcaGp":
        """This emulator on another grid. `move` is a linear function of values on the last axis."""
        along_curve = "centre", "basis", "rest", "calibration"
        moved = {name: move(getattr(self, name)) for name in along_curve}
        return PcaGp.restored(self.arrays() | moved, self.kernel)

    def times(self, factor: Float[Numeric, " point"]) -> "PcaGp":
        """This emulator, with its curves and their errors multiplied by a factor at each point."""
        return dataclasses.replace(
            self, centre=self.centre * factor, basis=self.basis * factor, rest=self.rest * factor
        )

    def widened(self, columns: Int[np.ndarray, " input"], width: int) -> "PcaGp":
        """This emulator as a function of `width` inputs, of which it uses only these columns."""
        spread_out = np.eye(width)[columns]
        wide = {name: getattr(self, name) @ spread_out for name in ("low", "high")}
        if self.jump is not None:
            spread_out = np.eye(width + 1)[np.append(columns, width)]
            wide["jump"] = self.jump @ spread_out
        wide |= {name: getattr(self, name) @ spread_out for name in ("design", "rates")}
        if self.curvature is not None:
            wide["curvature"] = self.curvature @ spread_out
        wide["slope"] = spread_out.T @ self.slope
        return PcaGp.restored(self.arrays() | wide, self.kernel)

    def left_out_errors(self) -> Float[np.ndarray, "run point"]:
        """Each training curve's error in the components, when it is predicted from the others."""
        return np.asarray((self.dual / np.sum(self.whiten**2, axis=1)).T @ self.basis)

    def mean_only(self) -> "PcaGp":
        """A far smaller copy that gives only means.

        Its `rest` is one row: the leave-one-out RMS error.
        """
        squares = np.mean(self.left_out_errors() ** 2, axis=0) + np.sum(self.rest**2, axis=0)
        return dataclasses.replace(self, whiten=self.whiten[:, :0], rest=np.sqrt(squares)[None])

    def arrays(self, prefix: str = "") -> dict[str, np.ndarray]:
        """Its arrays by name, as they are saved."""
        held = {name: getattr(self, name) for name in (*_ARRAY_NAMES, *_OPTIONAL)}
        return {prefix + name: np.asarray(a) for name, a in held.items() if a is not None}

    @classmethod
    def restored(
        cls, arrays: Mapping[str, np.ndarray], kernel: Kernel, prefix: str = ""
    ) -> "PcaGp":
        """The inverse of `arrays`."""
        found = {name: arrays[prefix + name] for name in _ARRAY_NAMES}
        found |= {name: arrays[prefix + name] for name in _OPTIONAL if prefix + name in arrays}
        return cls(**found, kernel=kernel)


_OPTIONAL = ("jump", "curvature")
_ARRAY_NAMES = tuple(
    field.name for field in dataclasses.fields(PcaGp) if field.name not in ("kernel", *_OPTIONAL)
)


def curve_covariance(
    sds: Float[Numeric, "*batch mode"], modes: Float[Numeric, "mode point"], xp: ArrayModule
) -> Float[Numeric, "*batch point point"]:
    """The covariance of a sum of independent modes."""
    errors = sds[..., None] * modes
    return xp.swapaxes(errors, -1, -2) @ errors


def pointwise_sd(
    sds: Float[Numeric, "*batch mode"], modes: Float[Numeric, "mode point"], xp: ArrayModule
) -> Float[Numeric, "*batch point"]:
    """The sd of a sum of independent modes, safe from overflow in any units."""
    size = xp.max(xp.abs(modes)) + np.finfo(float).tiny
    return size * xp.sqrt(sds**2 @ (modes / size) ** 2 + _LEAST_VARIANCE)
