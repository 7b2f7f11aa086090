"""What an emulator has learnt, and the arithmetic of a prediction from it.

A curve is centre + Σᵢ wᵢ · basisᵢ. With κᵢ the covariances of weight i at the new inputs with
the training runs (see `process`), and Cᵢ those among the runs,

    E[wᵢ] = κᵢ · dualᵢ,    Var[wᵢ] = prior − κᵢᵀ Cᵢ⁻¹ κᵢ + scatterᵢ.

The error of a curve is a sum of independent modes: the components, and the `rest`.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.emulator import process
from dgpfco_jax.emulator.process import Kernel

# Keeps the derivative of a root finite where the variance is zero.
_LEAST_VARIANCE = 1e-300


def scaled(
    inputs: Float[Numeric, "*batch input"],
    low: Float[Numeric, " input"],
    high: Float[Numeric, " input"],
) -> Float[Numeric, "*batch input"]:
    """Inputs scaled to [−½, ½]. A constant column becomes zero."""
    constant = high <= low
    return (inputs - 0.5 * (low + high)) * ~constant / (high - low + constant)


class Tables(eqx.Module):
    """A Gaussian process for the weight of each principal component.

    Attributes:
        low, high: the design's range.
        design: the training inputs, `scaled`.
        centre, basis: the mean curve, and the components times their weights' sd.
        rest: further modes of error, each times its sd: the truncated components, and what the
            training curves have in common.
        rates, amplitude, trend: the kernels' hyperparameters.
        scatter: the variance of a weight that the inputs do not explain.
        dual: the inverse covariance times the training weights.
        whiten: the inverse Cholesky factors.
        calibration: multiplies the predictive sd.
    """

    low: Float[Numeric, " input"]
    high: Float[Numeric, " input"]
    design: Float[Numeric, "run input"]
    centre: Float[Numeric, " point"]
    basis: Float[Numeric, "component point"]
    rest: Float[Numeric, "further point"]
    rates: Float[Numeric, "component input"]
    amplitude: Float[Numeric, " component"]
    trend: Float[Numeric, " component"]
    scatter: Float[Numeric, " component"]
    dual: Float[Numeric, "component run"]
    whiten: Float[Numeric, "component run run"]
    calibration: Float[Numeric, " point"]
    kernel: Kernel = eqx.field(static=True)

    @property
    def mode_count(self) -> int:
        """How many standard normals make one draw."""
        return len(self.basis) + len(self.rest)

    def facts(self) -> dict[str, str]:
        """Its size, for a repr."""
        return {"training curves": str(len(self.design)), "components": str(len(self.basis))}

    def _correlations(
        self, unit: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch run component"]:
        apart = process.separation(unit[..., None, :], self.design, self.kernel)
        return process.correlation(apart @ self.rates.T, self.kernel, xp)

    def weights(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch component"]:
        """The expected weights."""
        unit = scaled(inputs, self.low, self.high)
        smooth = self.amplitude * xp.sum(self._correlations(unit, xp) * self.dual.T, axis=-2)
        linear = self.trend * (unit @ self.design.T @ self.dual.T)
        return smooth + linear + process.OFFSET * xp.sum(self.dual, axis=-1)

    def mean(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch point"]:
        """The expected curve."""
        return self.centre + self.weights(inputs, xp) @ self.basis

    def mode_sds(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch mode"]:
        """The sd of the multiple of each of the `error_modes`."""
        unit = scaled(inputs, self.low, self.high)
        linear = self.trend * (unit @ self.design.T)[..., None]
        cross = self.amplitude * self._correlations(unit, xp) + linear + process.OFFSET
        # One matrix product for each component, over the whole batch.
        cross = cross.reshape(-1, *cross.shape[-2:]).transpose(2, 1, 0)
        explained = xp.sum((self.whiten @ cross) ** 2, axis=1).T.reshape(*unit.shape[:-1], -1)
        squares = xp.sum(unit * unit, axis=-1, keepdims=True)
        prior = self.amplitude + self.trend * squares + process.OFFSET
        sds = xp.sqrt(xp.maximum(prior - explained, 0.0) + self.scatter)
        return xp.concatenate([sds, xp.ones((*sds.shape[:-1], len(self.rest)))], axis=-1)

    def error_modes(self, xp: ArrayModule) -> Float[Numeric, "mode point"]:
        """The curves whose independent multiples make up the emulator's error."""
        return xp.concatenate([self.basis, self.rest]) * self.calibration

    def arrays(self) -> dict[str, np.ndarray]:
        """Its arrays by name, as they are saved."""
        return {name: np.asarray(getattr(self, name)) for name in ARRAY_NAMES}


ARRAY_NAMES = tuple(name for name in Tables.__annotations__ if name != "kernel")


def pointwise_sd(
    sds: Float[Numeric, "*batch mode"], modes: Float[Numeric, "mode point"], xp: ArrayModule
) -> Float[Numeric, "*batch point"]:
    """The sd of a sum of independent modes, safe from overflow in any units."""
    size = xp.max(xp.abs(modes))
    return size * xp.sqrt(sds**2 @ (modes / size) ** 2 + _LEAST_VARIANCE)
