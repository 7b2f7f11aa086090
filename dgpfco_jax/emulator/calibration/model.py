"""The NumPyro model of a calibration.

The discrepancy δ is a Gaussian process over x, with a squared-exponential kernel. It is written as
a sum of sine waves (Solin and Särkkä 2020), which are further modes of error. Its sd has a
half-normal prior, and its length a log-uniform one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Float, Int
from numpyro import distributions as dist

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.emulator.calibration.likelihood import LowRankNormal, Modes, Noise
from dgpfco_jax.emulator.calibration.priors import Priors, sample_parameters
from dgpfco_jax.emulator.calibration.target import Prediction, Reading, Target, Values

SD, LENGTH = "discrepancy_sd", "discrepancy_length"
OBSERVED, CHI_SQUARE = "observed", "chi_square"
# The range of the discrepancy's length, as shares of the range of x.
_LENGTHS = 0.1, 1.0
# The waves span this many times the range of x, and there are enough for the shortest length.
_SPAN, _WAVES = 4.0, 40
_FREQUENCIES = np.pi * np.arange(1, _WAVES + 1) / _SPAN


def waves(x: Float[np.ndarray, " point"], grid: np.ndarray) -> Float[np.ndarray, "wave point"]:
    """The discrepancy's modes, at some x within a grid."""
    unit = (x - (grid.min() + grid.max()) / 2) / (np.ptp(grid) or 1.0)
    return np.sqrt(2.0 / _SPAN) * np.sin(_FREQUENCIES[:, None] * (unit + _SPAN / 2))


def wave_sds(length: Numeric | float, xp: ArrayModule) -> Float[Numeric, " wave"]:
    """The root of the kernel's spectral density, for a discrepancy of unit sd."""
    return xp.sqrt(np.sqrt(2.0 * np.pi) * length) * xp.exp(-((length * _FREQUENCIES) ** 2) / 4)


class Simulator(NamedTuple):
    """The emulator and any discrepancy, at the data's x. `waves` include the prior's scale."""

    target: Target
    reading: Reading
    waves: Float[Numeric, "wave point"] | None

    def predicted(self, values: Values, xp: ArrayModule) -> Prediction:
        """The curve and its modes of error, in the data's units.

        The errors of a logarithm are converted to first order.
        """
        curve, sds, modes = self.target.predicted(values, xp)
        curve, modes = self.reading(curve), self.reading(modes)
        if self.waves is not None:
            sds = xp.concatenate([sds, values[SD] * wave_sds(values[LENGTH], xp)])
            modes = xp.concatenate([modes, self.waves])
        if self.target.is_logarithmic:
            curve = xp.exp(curve)
            modes = modes * curve
        return Prediction(curve, sds, modes)


class Problem(NamedTuple):
    """The model's argument.

    Where the modes do not depend on the parameters, `modes` has those at the rows `varying`. Any
    others have fixed sds too, and are part of the `noise`.
    """

    simulator: Simulator
    priors: Priors
    observed: Float[Numeric, " point"]
    noise: Noise
    modes: Modes | None = None
    varying: Int[Numeric, " mode"] | None = None

    @property
    def free(self) -> list[str]:
        """The parameters that are not fixed."""
        return [name for name in self.simulator.target.names if name in self.priors.ranges]

    @property
    def sites(self) -> list[str]:
        """The names of the sampled sites, in the order of a position's entries."""
        return self.free if self.simulator.waves is None else [*self.free, SD, LENGTH]


def calibration_model(problem: Problem) -> None:
    """observed ~ Normal(curve, covariance of the measurement + emulator + discrepancy)."""
    simulator, priors = problem.simulator, problem.priors

    def interval(name: str, others: Values) -> tuple[Numeric, Numeric]:
        least, most = simulator.target.valid(name, others, jnp)
        return jnp.maximum(priors.ranges[name][0], least), jnp.minimum(priors.ranges[name][1], most)

    values = sample_parameters(simulator.target.names, interval, priors.fixed, priors.densities)
    if simulator.waves is not None:
        values[SD] = numpyro.sample(SD, dist.HalfNormal())
        values[LENGTH] = numpyro.sample(LENGTH, dist.LogUniform(*_LENGTHS))
    curve, sds, modes = simulator.predicted(values, jnp)
    sds = sds if problem.varying is None else sds[problem.varying]
    data = LowRankNormal(curve, sds, problem.modes or Modes.of(modes, problem.noise), problem.noise)
    numpyro.sample(OBSERVED, data, obs=problem.observed)
    numpyro.deterministic(CHI_SQUARE, data.chi_square(problem.observed)[0])
