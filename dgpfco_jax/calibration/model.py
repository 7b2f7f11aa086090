"""The NumPyro model of a calibration, `calibration_model`, after the three parts that it joins.

- Each parameter's prior is a range, over which it is uniform, times any density.
- The data are a `LowRankNormal`: their error is the measurement's, plus a sum of independent modes.
- The discrepancy δ is a Gaussian process over x, with a squared-exponential kernel. It is written
  as a sum of sine waves (Solin and Särkkä 2020), which are further modes of error. Its sd has a
  half-normal prior, and its length a log-uniform one.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int
from numpyro import distributions as dist

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import FitWarning, InputError, listing
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.calibration.target import EmulatorTarget, Reading, UncertainCurve, Values
from dgpfco_jax.emulator._jax import array_module
from dgpfco_jax.models import true_range, with_bounds

# A NumPyro distribution, or the ends of a uniform one.
GivenPrior: TypeAlias = dist.Distribution | Sequence[float]

# Each diagonal entry is raised by this many roundings, so that dependent modes can be factorised.
_ROUNDINGS = 100.0
# A range has none of a prior's mass if it holds none of so many draws, nor as high a density.
_PRIOR_DRAWS = 2000

SD, LENGTH = "discrepancy_sd", "discrepancy_length"
# No parameter is likely to have such a name.
OBSERVED, CHI_SQUARE = "(observed)", "(χ²)"
# The range of the discrepancy's length, as shares of the range of x.
_LENGTHS = 0.1, 1.0
# The waves span this many times the range of x, and there are enough for the shortest length.
_SPAN, _WAVES = 4.0, 40
_FREQUENCIES = np.pi * np.arange(1, _WAVES + 1) / _SPAN


def refuse_unknown(given: Iterable[str], names: Sequence[str]) -> None:
    """Refuse names that are not among the emulator's parameters."""
    if unknown := [name for name in given if name not in names]:
        raise InputError(
            f"unknown parameters: {listing(unknown)}. The parameters are {listing(names, 100)}"
        )


def sample_parameters(
    target: EmulatorTarget,
    fixed: Values,
    ranges: Mapping[str, Numeric],
    densities: Mapping[str, dist.Distribution],
) -> dict[str, Numeric | float]:
    """Sample each free parameter where it is valid, given the earlier ones, and in any range."""
    values = dict(fixed)
    for name in target.names:
        if name not in values:
            low, high = target.valid(name, values, jnp)
            if name in ranges:
                low, high = jnp.maximum(ranges[name][0], low), jnp.minimum(ranges[name][1], high)
            values[name] = numpyro.sample(name, dist.Uniform(low, high))
        if name in densities:
            site = f"{name}_prior" if f"{name}_prior" not in target.names else f"(prior of {name})"
            numpyro.factor(site, with_bounds(densities[name]).log_prob(values[name]))
    return values


def _has_mass(prior: dist.Distribution, low: float, high: float) -> bool:
    """Whether a range meets the region of highest density that holds nearly all of a prior."""
    try:
        draws = np.asarray(prior.sample(jax.random.key(0), (_PRIOR_DRAWS,)))
    except NotImplementedError:  # An improper prior has mass wherever it has density.
        return True
    if ((draws >= low) & (draws <= high)).any():
        return True
    with warnings.catch_warnings(action="ignore"):  # NumPyro warns of values beyond its support.
        density = with_bounds(prior).log_prob(
            np.append(draws, np.linspace(low, high, _PRIOR_DRAWS))
        )
    return bool(np.nanmax(density[_PRIOR_DRAWS:]) >= np.nanmin(density[:_PRIOR_DRAWS]))


def check_priors(target: EmulatorTarget, priors: Mapping[str, GivenPrior]) -> None:
    """Refuse what is no prior of one number, and warn of one with no mass in the design."""
    for name, prior in priors.items():
        if is_traced(prior):
            continue
        with jax.ensure_compile_time_eval():
            (least, most), (low, high) = _support(name, prior), target.bounds[name]
            is_met = least < high and most > low
            if is_met and isinstance(prior, dist.Distribution):
                is_met = _has_mass(prior, low, high)
        if not is_met:
            warnings.warn(
                f"the prior of {name} has no mass in the emulator's range, {low:g} to {high:g}, so "
                "the posterior cannot be trusted. Check its unit, or add runs where it lies",
                FitWarning,
                stacklevel=5,
            )


def _support(name: str, prior: GivenPrior) -> tuple[float, float]:
    if isinstance(prior, dist.Distribution):
        if prior.batch_shape or prior.event_shape or prior.support.is_discrete:
            raise InputError(f"the prior of {name} must be that of one real number")
        low, high = true_range(prior)
        return float(low), float(high)
    if np.asarray(prior, object).shape != (2,):
        raise InputError(f"the prior of {name} must be a NumPyro distribution, or (low, high)")
    low, high = checks.finite(prior, f"the prior of {name}")
    if low >= high:
        raise InputError(f"the prior of {name} is (low, high), but {low:g} is not below {high:g}")
    return low, high


def _range(name: str, prior: GivenPrior, target: EmulatorTarget, fixed: Values) -> np.ndarray:
    """A prior's range: its own if it is bounded, and otherwise its overlap with the design's."""
    low, high = _support(name, prior)
    is_bounded = np.isfinite([low, high]).all()
    least, most = target.valid(name, fixed, np) if is_bounded else target.bounds[name]
    ends = np.array([max(low, float(least)), min(high, float(most))])
    if ends[0] >= ends[1]:
        raise InputError(f"the prior of {name} lies outside its range, {least:g} to {most:g}")
    return ends


class ParameterPriors(NamedTuple):
    """The fixed parameters' values; each free one's range; and the densities that some have."""

    fixed: dict[str, Numeric]
    ranges: dict[str, Numeric]
    densities: dict[str, dist.Distribution]

    @classmethod
    def checked(
        cls, target: EmulatorTarget, priors: Mapping[str, GivenPrior], fixed: Mapping[str, float]
    ) -> "ParameterPriors":
        """Check the arguments `priors` and `fixed` of `calibrate`."""
        refuse_unknown([*fixed, *priors], target.names)
        if both := [name for name in fixed if name in priors]:
            raise InputError(f"{listing(both)} cannot both be fixed and have a prior")
        values = {name: checks.finite(value, f"fixed {name}") for name, value in fixed.items()}
        if several := [name for name, value in values.items() if value.ndim]:
            raise InputError(f"fixed {listing(several)} must be one number")
        target.check({name: float(value) for name, value in values.items()})
        ranges: dict[str, Numeric] = {}
        for name, (low, high) in target.bounds.items():
            if low == high and name in priors:
                raise InputError(
                    f"{name} was {low:g} in every training run, so it can have no prior"
                )
            if low == high or name in values:
                if not checks.within(values.setdefault(name, np.array(low)), low, high):
                    form = checks.digits(low, high)
                    warnings.warn(
                        f"{name} is fixed outside the design's range, {low:{form}} to "
                        f"{high:{form}}, so the emulator extrapolates",
                        stacklevel=3,
                    )
            else:
                ranges[name] = _range(name, priors.get(name, (low, high)), target, values)
        if not ranges:
            raise InputError("every parameter is fixed, so there is nothing to calibrate")
        check_priors(target, priors)
        densities = {n: p for n, p in priors.items() if isinstance(p, dist.Distribution)}
        return cls({**values}, ranges, densities)


def _times(left: Numeric, right: Numeric) -> Numeric:
    """`left @ right`. In float32 a GPU would otherwise round both to three digits (TF32)."""
    if array_module((left, right)) is np:
        return left @ right
    return jnp.matmul(left, right, precision="highest")


class DataNoise(NamedTuple):
    """A measurement's error. `whiten` is one over its sds, or its inverse Cholesky factor."""

    whiten: Float[Numeric, " point"] | Float[Numeric, "point point"]

    @classmethod
    def of(cls, covariance: Float[Numeric, "..."]) -> "DataNoise":
        """The noise with this covariance: a vector of variances, or a matrix."""
        xp = array_module(covariance)
        if covariance.ndim == 1:
            return cls(covariance**-0.5)
        return cls(xp.linalg.inv(xp.linalg.cholesky(covariance)))

    def plus(self, errors: Float[Numeric, "mode point"]) -> "DataNoise":
        """This noise, plus independent standard normal multiples of the curves `errors`."""
        white = np.asarray(self.whitened(errors))
        # The QR factorisation gives a root of I + AᵀA, without squaring its condition number.
        root = np.linalg.qr(np.vstack([np.eye(white.shape[1]), white]), mode="r")
        root = root.T * np.sign(root.diagonal())
        return DataNoise(np.linalg.solve(root, self.whitened(np.eye(len(root))).T))

    def whitened(self, values: Float[Numeric, "*batch point"]) -> Float[Numeric, "*batch point"]:
        """Values in units in which the noise is independent, and of unit variance."""
        return values * self.whiten if self.whiten.ndim == 1 else _times(values, self.whiten.T)

    def draws(self, normal: Float[Array, "*batch point"]) -> Float[Array, "*batch point"]:
        """The inverse of `whitened`."""
        if self.whiten.ndim == 1:
            return normal / self.whiten
        return jnp.asarray(_times(normal, jnp.linalg.inv(self.whiten).T))

    @property
    def log_determinant(self) -> Float[Array, ""]:
        """The log determinant of the noise's covariance."""
        diagonal = self.whiten if self.whiten.ndim == 1 else self.whiten.diagonal()
        return -2.0 * jnp.sum(jnp.log(diagonal))


class Modes(NamedTuple):
    """Whitened modes of error, and their inner products. Neither depends on the modes' sds."""

    white: Float[Numeric, "mode point"]
    products: Float[Numeric, "mode mode"] | None

    @classmethod
    def of(cls, modes: Float[Numeric, "mode point"], noise: DataNoise) -> "Modes":
        """Whiten modes that are in the data's units."""
        white = noise.whitened(modes)
        return cls(white, _times(white, white.T) if len(white) < white.shape[1] else None)


def _root_of_identity_plus(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    diagonal = 1.0 + _ROUNDINGS * jnp.finfo(matrix.dtype).eps * matrix.diagonal()
    return jnp.linalg.cholesky(matrix + jnp.diag(diagonal), symmetrize_input=False)


class LowRankNormal(dist.Distribution):
    """Normal about `loc`, with the covariance of the noise plus that of modes with these sds.

    With the noise whitened, and A the modes times their sds, the covariance is I + AᵀA. For a
    residual r, the modes' expected multiples are c = (I + AAᵀ)⁻¹·A·r, and

        −2·log p = |r − Aᵀc|² + |c|² + log|I + AAᵀ| + constant.

    That factorises a matrix as large as there are modes. Where there are fewer points than modes,
    the covariance itself is factorised.
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("loc", "sds", "modes", "noise")

    def __init__(
        self,
        loc: Float[Numeric, " point"],
        sds: Float[Numeric, " mode"],
        modes: Modes,
        noise: DataNoise,
    ) -> None:
        self.loc, self.sds, self.modes, self.noise = loc, sds, modes, noise
        super().__init__(event_shape=loc.shape, validate_args=False)

    @property
    def mean(self) -> Float[Numeric, " point"]:
        """The mean, which is `loc`."""
        return self.loc

    @property
    def covariance_matrix(self) -> Float[Array, "point point"]:
        """The covariance of the noise plus that of the modes, as a matrix."""
        roots = jnp.concatenate([jnp.eye(self.loc.size), self.sds[:, None] * self.modes.white])
        roots = self.noise.draws(roots)
        return jnp.asarray(_times(roots.T, roots))

    @property
    def variance(self) -> Float[Array, " point"]:
        """The diagonal of the covariance."""
        return self.covariance_matrix.diagonal()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Numeric, "... point"]:
        """Draw data."""
        normal = jax.random.normal(key, (*sample_shape, self.loc.size + self.sds.size))
        own, multiples = jnp.split(normal, [self.loc.size], axis=-1)
        return self.loc + self.noise.draws(own + _times(multiples * self.sds, self.modes.white))

    def chi_square(self, value: Float[Numeric, " point"]) -> tuple[Array, Array]:
        """The χ² of some data, and the log determinant of the whitened covariance."""
        residual, (white, products) = self.noise.whitened(value - self.loc), self.modes
        if products is None:
            errors = self.sds[:, None] * white
            root = _root_of_identity_plus(jnp.asarray(_times(errors.T, errors)))
            squares = jnp.sum(solve_triangular(root, residual, lower=True) ** 2)
        else:
            root = _root_of_identity_plus(jnp.asarray(self.sds[:, None] * products * self.sds))
            multiples = cho_solve((root, True), self.sds * _times(white, residual))
            left = residual - _times(multiples * self.sds, white)
            squares = jnp.sum(left**2) + jnp.sum(multiples**2)
        return squares, 2.0 * jnp.sum(jnp.log(root.diagonal()))

    def log_prob(self, value: Float[Numeric, "*batch point"]) -> Float[Array, "*batch"]:
        """The log density of some data."""
        squares, log_determinant = jnp.vectorize(self.chi_square, signature="(n)->(),()")(value)
        constant = self.noise.log_determinant + self.loc.size * np.log(2.0 * np.pi)
        return -0.5 * (squares + log_determinant + constant)


def waves(x: Float[np.ndarray, " point"], grid: np.ndarray) -> Float[np.ndarray, "wave point"]:
    """The discrepancy's modes, at some x within a grid."""
    unit = (x - (grid.min() + grid.max()) / 2) / (np.ptp(grid) or 1.0)
    return np.sqrt(2.0 / _SPAN) * np.sin(_FREQUENCIES[:, None] * (unit + _SPAN / 2))


def wave_sds(length: Numeric | float, xp: ArrayModule) -> Float[Numeric, " wave"]:
    """The root of the kernel's spectral density, for a discrepancy of unit sd."""
    return xp.sqrt(np.sqrt(2.0 * np.pi) * length) * xp.exp(-((length * _FREQUENCIES) ** 2) / 4)


class Simulator(NamedTuple):
    """The emulator and any discrepancy, at some x. `waves` include the `scale` of its prior."""

    target: EmulatorTarget
    reading: Reading
    waves: Float[Numeric, "wave point"] | None
    scale: float | None

    @classmethod
    def at(
        cls, x: np.ndarray, reading: Reading, target: EmulatorTarget, scale: float | None
    ) -> "Simulator":
        """The simulator at the x of a reading. Without a scale, it has no discrepancy."""
        return cls(target, reading, None if scale is None else scale * waves(x, target.grid), scale)

    def predicted(self, values: Values, xp: ArrayModule) -> UncertainCurve:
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
        return UncertainCurve(curve, sds, modes)


class InverseProblem(NamedTuple):
    """The model's argument.

    Where the modes do not depend on the parameters, `modes` has those at the rows `varying`. Any
    others have fixed sds too, and are part of the `noise`.
    """

    simulator: Simulator
    priors: ParameterPriors
    observed: Float[Numeric, " point"]
    noise: DataNoise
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


def calibration_model(problem: InverseProblem) -> None:
    """observed ~ Normal(curve, covariance of the measurement + emulator + discrepancy)."""
    simulator, priors = problem.simulator, problem.priors
    values = sample_parameters(simulator.target, priors.fixed, priors.ranges, priors.densities)
    if simulator.waves is not None:
        values[SD] = numpyro.sample(SD, dist.HalfNormal())
        values[LENGTH] = numpyro.sample(LENGTH, dist.LogUniform(*_LENGTHS))
    curve, sds, modes = simulator.predicted(values, jnp)
    sds = sds if problem.varying is None else sds[problem.varying]
    data = LowRankNormal(curve, sds, problem.modes or Modes.of(modes, problem.noise), problem.noise)
    numpyro.sample(OBSERVED, data, obs=problem.observed)
    numpyro.deterministic(CHI_SQUARE, data.chi_square(problem.observed)[0])
