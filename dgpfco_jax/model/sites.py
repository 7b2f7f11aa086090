"""The sites of a running model that the sampler can take, and why it refuses others."""

import math
from typing import Any

from numpyro import distributions as dist
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import Transform

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.model.models import Site

# The search for a guide factorises matrices of this size.
MAX_UNKNOWNS = 2000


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


def bijection_and_shape(site: Site, earlier: int) -> tuple[Transform, tuple[int, ...]]:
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
