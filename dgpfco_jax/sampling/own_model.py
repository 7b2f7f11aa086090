"""A user's model function: which sites the sampler can take, and how `fit` checks and runs it.

A function's name or identity would not tell two models apart, since it may read variables that
change between fits. So each fit traces it afresh. The digest of that trace, constants included, is
what compiled programs and checkpoints are kept under.
"""

import copy
import dataclasses
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, ArrayLike
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.distributions import Gamma, biject_to
from numpyro.distributions.transforms import Transform
from numpyro.primitives import Messenger

from dgpfco_jax._base.compiling import Digest, digest
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import Numeric, Tree
from dgpfco_jax.gp import DenseNoise, MarkovNoise, Noise
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.models import Model, ModelName, Priors, Site, run

# The search for a guide factorises matrices of this size.
MAX_UNKNOWNS = 2000
SIGNATURE = "(x, noise, y=None, *, priors=None, mean=0.0)"
# A result's own dimensions and statistics.
_RESERVED = ("chain", "draw", "curve", "knot", "loglik")
# A fit holds each of its draws' deterministic values, and noise matrices, in memory at once.
MAX_DETERMINISTIC, MAX_OWN_MATRIX = 20_000, 500

# x, the noise, y and the mean.
Arguments: TypeAlias = tuple[Numeric, Noise, Numeric, Numeric]
# The shapes of an unknown's coordinates, and of its value.
Shapes: TypeAlias = tuple[tuple[int, ...], tuple[int, ...]]


def unbatched(prior: Any) -> Any:
    """The distribution that a plate, `expand` or `to_event` has wrapped."""
    while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        prior = prior.base_dist
    return prior


def is_unknown(site: Site) -> bool:
    """Whether a site has yet to be given a value."""
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise InputError(
            f"plate {site['name']!r} takes a subsample; the sampler needs all the data"
        )
    return site["type"] == "sample" and not site["is_observed"] and site["value"] is None


def _bijection_and_shape(site: Site, earlier: int) -> tuple[Transform, tuple[int, ...]]:
    """NumPyro's map from the real line to an unknown, and the shape that it takes.

    `earlier` counts the entries of the unknowns before it.
    """
    name, prior = site["name"], site["fn"]
    if prior.support.is_discrete:
        raise InputError(
            f"site {name!r} is discrete, and the sampler takes only continuous sites. Sum it out, "
            "as a mixture, or give it to `DiscreteGibbs` in NumPyro's `Gibbs`"
        )
    try:
        bijection = biject_to(prior.support)
    except NotImplementedError:
        message = f"site {name!r} has a support that NumPyro cannot map to the real line"
        raise InputError(message) from None
    shape = tuple(bijection.inverse_shape(prior.shape(site["kwargs"]["sample_shape"])))
    if (count := earlier + math.prod(shape)) > MAX_UNKNOWNS:
        raise InputError(
            f"with site {name!r} the model has {count:,} unknowns, and the sampler takes "
            f"{MAX_UNKNOWNS:,}"
        )
    return bijection, shape


def run_unconstrained(
    model: Callable[[], object], numbers: Callable[[int, int], Array]
) -> tuple[dict[str, Site], dict[str, Shapes]]:
    """A model's trace and its unknowns' shapes, with each at NumPyro's map of some real numbers.

    `numbers` gives those, from the count of entries before the unknown and that of its own.
    """
    shapes: dict[str, Shapes] = {}

    def value_of(site: Site) -> ArrayLike | None:
        if not is_unknown(site):
            return None
        earlier = sum(math.prod(shape) for shape, _ in shapes.values())
        bijection, shape = _bijection_and_shape(site, earlier)
        shapes[site["name"]] = shape, tuple(bijection.forward_shape(shape))
        return bijection(numbers(earlier, math.prod(shape)).reshape(shape))

    return run(handlers.substitute(model, substitute_fn=value_of)), shapes


def stored_name(site: str) -> str:
    """A site's name in a result. netCDF and xarray allow no slash, which `handlers.scope` makes."""
    return site.replace("/", ".")


class _OfTheCurve(Messenger):
    """Finds the process that observes y, and keeps y's gaps in it whatever noise it was given."""

    def __init__(self, noise: Noise, y: Numeric) -> None:
        super().__init__()
        self._noise, self._y = noise, y
        self.found: list[MaternProcess] = []

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample" or msg["value"] is not self._y:
            return
        process = msg["fn"]
        if type(process) is not MaternProcess or msg["scale"] is not None:
            raise InputError(
                f"site {msg['name']!r} observes y, so it must be a plain MaternProcess, with no "
                "plate, mask or scale"
            )
        if process.shape() != np.shape(self._y):
            raise InputError(
                f"site {msg['name']!r} has shape {process.shape()}, but `fit` gives the model one "
                f"curve, of shape {np.shape(self._y)}. For curves that share a site, use "
                "`EllipticalSlice` in NumPyro's `MCMC`"
            )
        if process.noise is not self._noise:
            process = msg["fn"] = copy.copy(process)
            process.noise = process.noise.with_gaps(self._noise.observed)
        self.found.append(process)


@dataclasses.dataclass(frozen=True)
class OwnModel:
    """A function with `dgp_fco`'s signature, and its priors. Two are equal if their digests are."""

    function: Model = dataclasses.field(compare=False)
    priors: Priors = dataclasses.field(compare=False)
    digest: Digest = dataclasses.field(default_factory=Digest)

    def __post_init__(self) -> None:
        try:
            given = inspect.signature(self.function).bind("x", "noise", "y", priors=None, mean=0.0)
            if any(given.arguments.get(name, name) != name for name in ("x", "noise", "y")):
                raise TypeError("its arguments are in another order")
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the model {self.name!r} must have the signature of dgp_fco, {SIGNATURE}: {error}"
            ) from None

    @property
    def name(self) -> str:
        """The function's name, for the record."""
        return str(getattr(self.function, "__name__", type(self.function).__name__))

    def __call__(
        self, x: Numeric, noise: Noise, y: Numeric, *, priors: object = None, mean: ArrayLike = 0.0
    ) -> None:
        """Run the model with its own priors, which the digest has seen."""
        curve = _OfTheCurve(noise, y)
        with curve:
            self.function(x, noise, y, priors=self.priors, mean=mean)
        if len(curve.found) != 1:
            raise InputError(
                f"the model {self.name!r} must observe y itself in one MaternProcess, but does so "
                f"in {len(curve.found)}. Pass y on to dgp_fco, gp_fco or the `obs` of a site, and "
                "put any trend in the mean"
            )

    def _terms(self, vector: Array, arguments: Arguments) -> dict[str, Tree]:
        """All that the model computes from a vector of unknowns, short of our own filter."""
        x, noise, y, mean = arguments
        trace, _ = run_unconstrained(
            lambda: self(x, noise, y, mean=mean), lambda first, count: vector[first : first + count]
        )
        _check_sites(trace, noise)
        terms = {}
        for name, site in trace.items():
            if site["type"] == "deterministic":
                terms[name] = site["value"]
            elif site["type"] == "sample":
                fn, value = site["fn"], site["value"]
                if type(fn) is MaternProcess:
                    density = fn.given_inputs, fn.positions, fn.loc, fn.noise
                else:
                    density = fn.log_prob(value)
                role = "observed" if site["is_observed"] else "unknown"
                terms[name] = {role: (value, density, site["scale"])}
        return terms

    def traced(self, examples: Sequence[Arguments], scale: float = 1.0) -> "OwnModel":
        """This model with its digest, for arguments of these shapes, and the mean so scaled.

        Raises:
            InputError: if `fit` cannot use the model. The message says what it needs.
        """

        def terms(vector: Array, examples: Sequence[Arguments]) -> Tree:
            each = [(*rest, mean if scale == 1.0 else scale * mean) for *rest, mean in examples]
            return [self._terms(vector, arguments) for arguments in each]  # type: ignore[arg-type]

        try:
            return dataclasses.replace(self, digest=digest(terms, np.zeros(MAX_UNKNOWNS), examples))
        except (jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
            raise InputError(
                f"the model {self.name!r} is compiled, so it must use jax.numpy, and not NumPy, "
                "`if` or a mask as an index, on its arguments and sites"
            ) from error
        except TypeError as error:
            if not any(kind.__name__ in str(error) for kind in (DenseNoise, MarkovNoise)):
                raise
            raise InputError(
                f"the model {self.name!r} uses `noise` as an array. It can be multiplied, divided "
                "and added to, and `noise.variances` is its diagonal"
            ) from error

    def require_use(self, example: Arguments, *, priors: bool, mean: bool) -> None:
        """Refuse priors or a prior mean that were given to `fit`, if the model drops them."""
        if not (priors or mean):
            return
        others = dataclasses.replace(self, priors=Priors(Gamma(7.3, 3.1), Gamma(6.1, 2.3), 0.37))
        plain = self.traced([example])
        if priors and others.traced([example]) == plain:
            raise InputError(f"priors were given, but the model {self.name!r} does not use them")
        if mean and self.traced([example], scale=3.0) == plain:
            raise InputError(
                f"prior_mean was given, but the model {self.name!r} does not use its `mean`"
            )


def _check_sites(trace: dict[str, Site], noise: Noise) -> None:
    """Refuse what a result could not hold."""
    values = {n: s for n, s in trace.items() if s["type"] == "deterministic"}
    unknowns = [n for n, s in trace.items() if s["type"] == "sample" and not s["is_observed"]]
    names = [stored_name(name) for name in (*unknowns, *values)]
    kept = {*_RESERVED, *(f"{name}_dim_{axis}" for name in names for axis in range(8))}
    if taken := sorted({name for name in names if name in kept or names.count(name) > 1}):
        raise InputError(
            f"rename the site {listing(taken)}: a result keeps {listing(_RESERVED)} and each "
            "site's dimensions for itself, and writes '/' as '.'"
        )
    if params := [name for name, site in trace.items() if site["type"] == "param"]:
        raise InputError(
            f"the model has a `param`, {listing(params)}; give it a prior, and sample it"
        )
    if (count := sum(np.size(site["value"]) for site in values.values())) > MAX_DETERMINISTIC:
        raise InputError(
            f"the model has {count:,} deterministic values, and `fit` keeps {MAX_DETERMINISTIC:,}"
        )
    for site in trace.values():
        process = unbatched(site.get("fn"))
        own = process.noise if isinstance(process, MaternProcess) and site["is_observed"] else noise
        if own is not noise and isinstance(own, DenseNoise) and len(own.cov) > MAX_OWN_MATRIX:
            raise InputError(
                f"the model makes a noise matrix of {len(own.cov):,} points, and `fit` takes "
                f"{MAX_OWN_MATRIX}. Scale the given noise, or add variances to it"
            )


# What a fit's programs are told of the model.
FitModel: TypeAlias = ModelName | OwnModel
