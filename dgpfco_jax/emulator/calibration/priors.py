"""Each parameter's prior: a range, over which it is uniform, times any density."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import numpyro
from numpyro import distributions as dist

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.emulator.calibration.target import Target, Values

# A NumPyro distribution, or the ends of a uniform one.
Prior: TypeAlias = dist.Distribution | Sequence[float]


def refuse_unknown(given: Iterable[str], names: Sequence[str]) -> None:
    """Refuse names that are not among the emulator's parameters."""
    if unknown := [name for name in given if name not in names]:
        raise InputError(
            f"unknown parameters: {listing(unknown)}. The parameters are {listing(names, 100)}"
        )


def sample_parameters(
    names: Iterable[str],
    interval: Callable[[str, Values], tuple[Numeric | float, ...]],
    fixed: Values,
    densities: Mapping[str, dist.Distribution],
) -> dict[str, Numeric | float]:
    """Sample each free parameter over its `interval`, which may depend on earlier parameters."""
    values = dict(fixed)
    for name in names:
        if name not in values:
            values[name] = numpyro.sample(name, dist.Uniform(*interval(name, values)))
        if name in densities:
            numpyro.factor(f"{name}_prior", densities[name].log_prob(values[name]))
    return values


def _support(name: str, prior: Prior) -> tuple[float, float]:
    if isinstance(prior, dist.Distribution):
        if prior.batch_shape or prior.event_shape or prior.support.is_discrete:
            raise InputError(f"the prior of {name} must be that of one real number")
        low = getattr(prior.support, "lower_bound", -np.inf)
        return float(low), float(getattr(prior.support, "upper_bound", np.inf))
    if np.shape(prior) != (2,):
        raise InputError(f"the prior of {name} must be a NumPyro distribution, or (low, high)")
    low, high = checks.finite(prior, f"the prior of {name}")
    if low >= high:
        raise InputError(f"the prior of {name} is (low, high), but {low:g} is not below {high:g}")
    return low, high


def _range(name: str, prior: Prior, target: Target, fixed: Values) -> np.ndarray:
    """A prior's range: its own if it is bounded, and otherwise its overlap with the design's."""
    low, high = _support(name, prior)
    is_bounded = np.isfinite([low, high]).all()
    least, most = target.valid(name, fixed, np) if is_bounded else target.bounds[name]
    ends = np.array([max(low, float(least)), min(high, float(most))])
    if ends[0] >= ends[1]:
        raise InputError(f"the prior of {name} lies outside its range, {least:g} to {most:g}")
    return ends


class Priors(NamedTuple):
    """The fixed parameters' values; each free one's range; and the densities that some have."""

    fixed: dict[str, Numeric]
    ranges: dict[str, Numeric]
    densities: dict[str, dist.Distribution]

    @classmethod
    def checked(
        cls, target: Target, priors: Mapping[str, Prior], fixed: Mapping[str, float]
    ) -> "Priors":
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
                    warnings.warn(
                        f"{name} is fixed outside the design's range, {low:g} to {high:g}, so the "
                        "emulator extrapolates",
                        stacklevel=3,
                    )
            else:
                ranges[name] = _range(name, priors.get(name, (low, high)), target, values)
        if not ranges:
            raise InputError("every parameter is fixed, so there is nothing to calibrate")
        densities = {n: p for n, p in priors.items() if isinstance(p, dist.Distribution)}
        return cls({**values}, ranges, densities)
