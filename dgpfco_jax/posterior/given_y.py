"""For a model that NumPyro's `MCMC` has sampled: the curve, new data and densities, all given y.

The curve is integrated out of a model, so it is no site, and y is one draw of n correlated values.
NumPyro's `Predictive` therefore makes other curves that share only the sites with ours, and its
`log_likelihood` has one term for all of y.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike
from numpyro import distributions as dist
from numpyro import handlers

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import Arrays, Tree
from dgpfco_jax.gp import DenseNoise, Noise
from dgpfco_jax.gp.distribution import MaternProcess, noise_draw
from dgpfco_jax.model import models
from dgpfco_jax.model.models import Model, Site
from dgpfco_jax.model.sites import is_unknown, unbatched
from dgpfco_jax.posterior.pointwise import leave_one_out

# The draws that are evaluated at once hold about this many numbers.
_GROUP_NUMBERS = 10_000_000


def _is_data(site: Site) -> bool:
    is_observed = site["type"] == "sample" and site["is_observed"]
    return is_observed and not isinstance(unbatched(site["fn"]), dist.Unit)


def _data(trace: Mapping[str, Site]) -> dict[str, Site]:
    data = {name: site for name, site in trace.items() if _is_data(site)}
    for name, site in data.items():
        fn = site["fn"]
        is_masked = isinstance(fn, dist.MaskedDistribution)
        if isinstance(unbatched(fn.base_dist if is_masked else fn), MaternProcess) and (
            is_masked or site["scale"] is not None
        ):
            raise InputError(
                f"site {name!r} is masked or scaled; mark a gap by an infinite variance"
            )
    if not any(isinstance(unbatched(site["fn"]), MaternProcess) for site in data.values()):
        raise InputError("the model has no observed MaternProcess site: pass y, as to `MCMC.run`")
    return data


def predictive(model: Model) -> Model:
    """A model for NumPyro's `Predictive` that draws the curve, and new data, given the observed y.

    Call it with the draws and the arguments of `MCMC.run`, y included:
    `Predictive(predictive(model), mcmc.get_samples())(key, x, noise, y)`.

    Args:
        model: a NumPyro model function with an observed `MaternProcess`.

    Returns:
        A model function. For each observed process, say "y", it has two sites of y's shape:
        "y_curve" is the curve without noise, and "y" is that curve plus new noise, with NaN at a
        gap. Any other observed site is drawn anew from its distribution.

    Raises:
        InputError: when it is run, if no process is observed, or one is masked or scaled.
    """

    def given_y(*args: Any, **kwargs: Any) -> None:
        with handlers.block(hide_fn=_is_data), handlers.trace() as trace:
            model(*args, **kwargs)
        for name, site in _data(trace).items():
            first, second = jax.random.split(numpyro.prng_key())  # type: ignore[arg-type]
            fn, value = site["fn"], site["value"]
            if isinstance(process := unbatched(fn), MaternProcess):
                curve = numpyro.deterministic(
                    f"{name}_curve", process.sample_conditional(first, value)
                )
                copy = curve + noise_draw(process, second, jnp.shape(curve))
                numpyro.deterministic(name, jnp.where(process.noise.observed, copy, jnp.nan))
            else:
                own = np.broadcast_shapes(fn.shape(), jnp.shape(value))
                numpyro.deterministic(name, fn.expand(own[: len(own) - fn.event_dim]).sample(first))

    return given_y


def _rows(process: MaternProcess, y: ArrayLike) -> tuple[Array, Noise, Array]:
    """The arguments of `leave_one_out`, with one row for each curve."""
    curves = np.broadcast_shapes(process.shape(), jnp.shape(y))[:-1]

    def each(field: Array, axes: int) -> Array:
        own = field.shape[field.ndim - axes :]
        return jnp.broadcast_to(field, (*curves, *own)).reshape(int(np.prod(curves)), *own)

    noise, dense = process.noise, isinstance(process.noise, DenseNoise)
    axes = jax.tree.unflatten(jax.tree.structure(noise), [2] if dense else [1, 3, 2, 2])
    return (
        each(process.positions, 1),
        jax.tree.map(each, noise, axes),
        each(jnp.asarray(y) - process.loc, 1),
    )


def log_likelihood(
    model: Model, samples: Mapping[str, ArrayLike], *args: Any, batch_ndims: int = 1, **kwargs: Any
) -> Arrays:
    """As NumPyro's `log_likelihood`, but with a term for each point of an observed process.

    Its points are correlated, so a term is the log density of one point given all the others. That
    is what ArviZ's `loo` and `compare` need. The terms do not add up to the density of y.

    Args:
        model: a NumPyro model function with an observed `MaternProcess`.
        samples: draws of all its sites, from `MCMC.get_samples`.
        args, kwargs: the model's arguments, y included.
        batch_ndims: the leading axes of the draws: 1, or 2 if they are grouped by chain.

    Returns:
        For each observed site, an array with those leading axes and then the data's. A gap has NaN.

    Raises:
        InputError: if a site has no draws, the draws' leading axes differ, or no process is
            observed, or one is masked or scaled.
    """
    leading = {np.shape(v)[: checks.whole(batch_ndims, "batch_ndims", 1)] for v in samples.values()}
    if len(leading) != 1 or len(batch := leading.pop()) != batch_ndims:
        raise InputError(f"the samples must all start with the same {batch_ndims} axes of draws")
    flat = {name: np.reshape(v, (-1, *np.shape(v)[batch_ndims:])) for name, v in samples.items()}
    shapes: dict[str, tuple[int, ...]] = {}

    def value_of(draw: Mapping[str, Array], site: Site) -> Array | None:
        if not is_unknown(site):
            return None
        name, shape = site["name"], site["fn"].shape(site["kwargs"]["sample_shape"])
        if name not in draw:
            raise InputError(f"the samples have no draws of {name!r}, only of {listing(draw)}")
        if draw[name].shape != shape:
            raise InputError(
                f"a draw of {name!r} has shape {draw[name].shape}, and not {shape}. Draws that are "
                "grouped by chain need batch_ndims=2"
            )
        return draw[name]

    def terms(draw: Mapping[str, Array]) -> dict[str, Tree]:
        given = handlers.substitute(model, substitute_fn=functools.partial(value_of, draw))
        found: dict[str, Tree] = {}
        for name, site in _data(models.run(given, *args, **kwargs)).items():
            process, value = unbatched(site["fn"]), site["value"]
            if isinstance(process, MaternProcess):
                found[name] = _rows(process, value)
                shapes[name] = np.broadcast_shapes(process.shape(), jnp.shape(value))
            else:
                found[name] = site["fn"].log_prob(value)
                shapes[name] = found[name].shape
        return found

    def densities(found: Tree) -> np.ndarray:
        if not isinstance(found, tuple):
            return found
        return leave_one_out(*jax.tree.map(np.concatenate, found))

    count = int(np.prod(batch))
    one = jax.eval_shape(terms, {name: values[0] for name, values in flat.items()})
    step = max(1, min(count, _GROUP_NUMBERS // sum(leaf.size for leaf in jax.tree.leaves(one))))
    compiled, parts = jax.jit(jax.vmap(terms)), []
    for first in range(0, count, step):
        found = jax.device_get(compiled({n: v[first : first + step] for n, v in flat.items()}))
        parts.append({name: densities(own) for name, own in found.items()})
    return {
        name: np.concatenate([part[name] for part in parts]).reshape(*batch, *shape)
        for name, shape in shapes.items()
    }
