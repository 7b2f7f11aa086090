"""The NumPyro model of a calibration, `calibration_model`, after the parts that it joins.

- The data are a `LowRankNormal`: their error is the measurement's, plus a sum of independent modes.
- Each parameter's prior is a range, over which it is uniform, times any density.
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
from dgpfco_jax.calibration.simulator import LENGTHS, Simulator
from dgpfco_jax.calibration.target import EmulatorTarget, Values
from dgpfco_jax.emulator._jax import array_module
from dgpfco_jax.models import true_range, with_bounds

# A NumPyro distribution, or the ends of a uniform one.
GivenPrior: TypeAlias = dist.Distribution | Sequence[float]

# A range has none of a prior's mass if it holds none of so many draws, nor as high a density.
_PRIOR_DRAWS = 2000
# The middle of the prior of an sd may span so many factors of e.
_MOST_E_FOLDS = 60.0

# No parameter is likely to have such a name.
OBSERVED, CHI_SQUARE = "(observed)", "(χ²)"

# Each diagonal entry is raised by this many roundings, so that dependent modes can be factorised.
_ROUNDINGS = 100.0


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


def pointwise(
    residual: Float[Numeric, " point"], errors: Float[Numeric, "mode point"], noise: DataNoise
) -> Float[np.ndarray, " point"]:
    """The log density of each value given the others (Bürkner, Gabry and Vehtari 2021).

    With Q the precision, that value's error is (Q·r)ᵢ / Qᵢᵢ, and its variance 1 / Qᵢᵢ.
    """
    whiten = np.asarray(noise.whiten)
    _, singular, right = np.linalg.svd(noise.whitened(errors), full_matrices=False)
    is_diagonal = whiten.ndim == 1
    along = right * whiten if is_diagonal else right @ whiten
    own = whiten**2 if is_diagonal else np.sum(whiten**2, axis=0)
    # The precision is the noise's outside the modes' span, and less within it.
    across = np.maximum(own - np.sum(along**2, axis=0), 0.0) * (len(right) < own.size)
    precision = across + (1.0 / (1.0 + singular**2)) @ along**2
    white = noise.whitened(residual)
    scores = right @ white
    left = (white - scores @ right) * (len(right) < own.size) + scores / (1.0 + singular**2) @ right
    dual = left * whiten if is_diagonal else left @ whiten
    return 0.5 * (np.log(precision / (2.0 * np.pi)) - dual**2 / precision)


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


def checked_fixed(
    target: EmulatorTarget, fixed: Mapping[str, float], new: Iterable[str]
) -> dict[str, np.ndarray]:
    """The values of fixed parameters, with a warning of any `new` one beyond the design."""
    values = {name: checks.finite(value, f"fixed {name}") for name, value in fixed.items()}
    if several := [name for name, value in values.items() if value.ndim]:
        raise InputError(
            f"fixed {listing(several)} must be one number. For several experiments, give a list "
            "with a mapping for each"
        )
    target.check({name: float(value) for name, value in values.items()})
    for name in new:
        if not checks.within(values[name], *(ends := target.bounds[name])):
            form = checks.digits(*ends)
            warnings.warn(
                f"{name} is fixed outside the design's range, {ends[0]:{form}} to "
                f"{ends[1]:{form}}, so the emulator extrapolates",
                stacklevel=5,
            )
    return values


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
        values = checked_fixed(target, fixed, fixed)
        ranges: dict[str, Numeric] = {}
        for name, (low, high) in target.bounds.items():
            if low == high and name in priors:
                raise InputError(
                    f"{name} was {low:g} in every training run, so it can have no prior"
                )
            if low == high or name in values:
                values.setdefault(name, np.array(low))
            else:
                ranges[name] = _range(name, priors.get(name, (low, high)), target, values)
        if not ranges:
            raise InputError("every parameter is fixed, so there is nothing to calibrate")
        check_priors(target, priors)
        densities = {n: p for n, p in priors.items() if isinstance(p, dist.Distribution)}
        return cls({**values}, ranges, densities)


class UnknownSd(NamedTuple):
    """The prior of an sd, and a coordinate t in which that is about standard normal.

    The sd is low + 1 / (exp(−centre − spread·t) + 1 / (high − low)).
    """

    prior: dist.Distribution
    low: float
    high: float
    centre: float
    spread: float

    @classmethod
    def of(cls, prior: dist.Distribution) -> "UnknownSd":
        """Check a prior, and find its coordinate from some of its draws."""
        low, high = _support("sd", prior)
        if low < 0:
            raise InputError("the prior of sd must be of a positive number, as a HalfNormal is")
        try:
            draws = np.asarray(prior.sample(jax.random.key(0), (_PRIOR_DRAWS,)))
        except NotImplementedError:
            raise InputError("the prior of sd must be proper, as a LogUniform is") from None
        with np.errstate(all="ignore"):
            ends = -np.log(1.0 / (np.quantile(draws, [0.16, 0.84]) - low) - 1.0 / (high - low))
        if not ends[1] - ends[0] < _MOST_E_FOLDS:
            raise InputError(
                "the prior of sd is too vague to sample. Give its range, in a LogUniform"
            )
        return cls(prior, low, high, float(ends.mean()), float(np.ptp(ends) / 2))

    @property
    def middle(self) -> Numeric:
        """The sd at which the coordinate is zero."""
        return self.low + 1.0 / (jnp.exp(-self.centre) + 1.0 / (self.high - self.low))

    def sample(self, site: str) -> Numeric:
        """Sample the coordinate, and record the sd."""
        free = numpyro.sample(f"({site})", dist.Normal().mask(False))
        exponent = -self.centre - self.spread * free
        above = 1.0 / (jnp.exp(exponent) + 1.0 / (self.high - self.low))
        density = with_bounds(self.prior).log_prob(self.low + above)
        numpyro.factor(f"(prior of {site})", density + exponent + 2.0 * jnp.log(above))
        return numpyro.deterministic(site, self.low + above)


class InverseProblem(NamedTuple):
    """The model's argument.

    Where the modes do not depend on the parameters, `modes` has those at the rows `varying`. Any
    others have fixed sds too, and are part of the `noise`.

    Attributes:
        unknown: by its site, which values have each unknown sd. If there is one, `covariance` is
            the rest of the noise.
    """

    simulator: Simulator
    priors: ParameterPriors
    observed: Float[Numeric, " point"]
    noise: DataNoise
    unknown: dict[str, Numeric]
    sd_priors: dict[str, UnknownSd]
    covariance: Float[Numeric, "..."] | None = None
    modes: Modes | None = None
    varying: Int[Numeric, " mode"] | None = None

    @property
    def free(self) -> list[str]:
        """The parameters that are not fixed."""
        return [name for name in self.simulator.target.names if name in self.priors.ranges]

    @property
    def sites(self) -> list[str]:
        """The names of the sampled sites, in the order of a position's entries."""
        sds = (f"({site})" for site in sorted(self.unknown))
        return [*self.free, *self.simulator.sites, *sds]

    def noise_at(self, values: Values, xp: ArrayModule) -> DataNoise:
        """The noise, given any unknown sds."""
        if self.covariance is None:
            return self.noise
        more = sum(values[site] ** 2 * has for site, has in self.unknown.items())
        return DataNoise.of(
            self.covariance + (xp.diag(more) if self.covariance.ndim == 2 else more)
        )


def calibration_model(problem: InverseProblem, beta: Numeric | float = 1.0) -> None:
    """observed ~ Normal(curve, covariance of the measurement + emulator + discrepancy).

    A `beta` below one anneals it: the noise's variance is divided by that, and an unknown sd is
    drawn towards its prior's middle. The density is then known only up to a constant.
    """
    simulator, priors, observed = problem.simulator, problem.priors, problem.observed
    values = sample_parameters(simulator.target, priors.fixed, priors.ranges, priors.densities)
    if (bias := simulator.discrepancy) is not None:
        values |= {site: numpyro.sample(site, dist.HalfNormal()) for site in bias.sds}
        values |= {site: numpyro.sample(site, dist.LogUniform(*LENGTHS)) for site in bias.lengths}
    for site, prior in problem.sd_priors.items():
        values[site] = jnp.sqrt(beta * prior.sample(site) ** 2 + (1.0 - beta) * prior.middle**2)
    (curve, sds, modes), noise = simulator.predicted(values, jnp), problem.noise_at(values, jnp)
    sds = sds if problem.varying is None else sds[problem.varying]
    curve, sds = observed + beta**0.5 * (curve - observed), beta**0.5 * sds
    data = LowRankNormal(curve, sds, problem.modes or Modes.of(modes, noise), noise)
    numpyro.sample(OBSERVED, data, obs=observed)
    numpyro.deterministic(CHI_SQUARE, data.chi_square(observed)[0])
