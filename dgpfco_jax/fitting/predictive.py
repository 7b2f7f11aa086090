"""Posterior predictive checks, new runs, and the densities and copies of ȳ that ArviZ needs.

Given a draw of the sites, ȳ ~ N(μ_S, K(W; θ_S) + Σ_ε). Its points are correlated, so its
likelihood is no product over them. What leave-one-out needs in its place is each point's density
given all the others (Bürkner, Gabry and Vehtari, 2021). With P that covariance's inverse and
a = P·(ȳ − μ_S),

    ȳ_i | the rest ~ N(ȳ_i − a_i / P_ii, 1 / P_ii).

A copy of ȳ is a draw of the curve S given the data, plus new noise from N(0, Σ_ε), plus the mean
level of new runs. Densities and new noise use the best estimate of Σ_ε, as the sampler does, and
take O(n) where the noise is in Markov form.

`predictive` and `log_likelihood` give the same for a model that NumPyro's `MCMC` has sampled. The
curve is integrated out of a model, so it is no site. NumPyro's `Predictive` therefore makes other
curves that share only the sites with ours, and its `log_likelihood` has one term for all of y.
"""

import functools
from collections.abc import Iterator, Mapping
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float, Int
from numpyro import distributions as dist
from numpyro import handlers
from scipy.special import chdtrc, ndtr

from dgpfco_jax import models
from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import Arrays, Tree
from dgpfco_jax.fitting.curve import LEVEL, WARP_DRAWS, CurveFit
from dgpfco_jax.gp import DenseNoise, MarkovNoise, Noise, kalman
from dgpfco_jax.gp.distribution import MaternProcess, noise_draw
from dgpfco_jax.models import Model, Site
from dgpfco_jax.noise.batch import chunked
from dgpfco_jax.noise.departures import inflations
from dgpfco_jax.noise.markov import BatchNoise, colour, inverse_parts
from dgpfco_jax.sampling.own_model import is_unknown, unbatched
from dgpfco_jax.sampling.programs import stacked

# The filter takes draws in groups of about this many points in all, to bound the memory.
_GROUP_POINTS = 50_000
# The draws that are evaluated at once hold about this many numbers.
_GROUP_NUMBERS = 10_000_000


def check(whitened: Float[np.ndarray, "draw point"]) -> dict[str, float]:
    """Size and lag-1 correlation of whitened residuals, with their p-values.

    In data that the model makes, these residuals are independent unit normals whatever the
    draw. So each draw's tail probability has a closed form, and no data need simulating: the
    sum of n squares is χ² with n degrees of freedom, and the correlation is nearly normal, with
    variance (n − 1) / (n·(n + 2)).
    """
    errors = whitened[:, ~np.isnan(whitened[0])]
    n = errors.shape[1]
    if not n:
        return dict.fromkeys(["size", "p_size", "correlation", "p_correlation"], np.nan)
    squares = np.sum(errors**2, axis=1)
    correlation = np.sum(errors[:, 1:] * errors[:, :-1], axis=1) / squares
    return {
        "size": np.sqrt(squares.mean() / n),
        "p_size": chdtrc(n, squares).mean(),
        "correlation": correlation.mean(),
        "p_correlation": ndtr(-correlation * np.sqrt(n * (n + 2) / (n - 1))).mean(),
    }


def new_runs(
    fit: CurveFit, source: str | None, count: int, x: Float[np.ndarray, " point"] | None
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Mean and sd of the average of `count` new runs of a source, at x or on the curve's grid."""
    curve, band = fit.data, fit.summary if x is None else fit.summarise(x, LEVEL)
    if fit.failure:
        return band.mean, band.sd
    if fit.own is not None and fit.own.cycled:
        raise InputError(
            "the fit's model changes the noise of the runs' mean, which does not say how single "
            "runs scatter. `to_arviz` has new copies of that mean"
        )
    if source is None and len(curve.sources) == 1:
        (source,) = curve.sources
    if source is None or source not in curve.sources:
        raise InputError(f"source must be one of {listing(curve.sources)}, not {source!r}")
    noise = curve.sources[source]
    if x is None:
        offset, sd = map(curve.reported, noise)
    else:
        seen = np.isfinite(noise.sd)
        offset, sd = (np.interp(x, curve.x[seen], part[seen], np.nan, np.nan) for part in noise)
    return band.mean + offset, np.hypot(band.sd, sd / count**0.5)


class Pointwise(NamedTuple):
    """At a curve's observed x, ascending, and in the user's units."""

    x: Float[np.ndarray, " seen"]
    observed: Float[np.ndarray, " seen"]
    log_density: Float[np.ndarray, "draw seen"]
    copies: Float[np.ndarray, "draw seen"]


def _groups(noise: MarkovNoise, count: int) -> Iterator[tuple[np.ndarray, BatchNoise]]:
    """Some draws at a time and their noises with the nugget, from one for each draw or for all."""
    each, size = noise.observed.shape
    for draws in chunked(np.arange(count), _GROUP_POINTS // size):
        own = jax.tree.map(itemgetter(draws if each > 1 else slice(None)), noise)
        whole = own.placed(np.arange(size), size, (0, size, noise.readout.shape[-1]))
        fields = whole.variance + kalman.NUGGET, whole.transition, whole.readout, whole.cross
        yield draws, BatchNoise(*(field.swapaxes(0, 1) for field in fields))


def _matrices(noise: DenseNoise, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each draw's observed points, and their covariance."""
    for cov in np.broadcast_to(noise.cov, (count, *noise.cov.shape[1:])):
        seen = cov.diagonal() < np.inf
        yield seen, cov[np.ix_(seen, seen)]


def leave_one_out(
    t: Float[np.ndarray, "draw point"], noise: Noise, y: Float[np.ndarray, "draw point"]
) -> Float[np.ndarray, "draw point"]:
    """Each point's log density given the others, or NaN at a gap.

    t = √(5 / θ_S)·W, y is less its prior mean, and the noise has a first axis of draws, or of one.
    """
    parts = np.full((2, *t.shape), np.nan)  # The vector a, and the diagonal of P.
    y = np.where(noise.observed, y, 0.0)
    if isinstance(noise, DenseNoise):
        for draw, (seen, cov) in enumerate(_matrices(noise, len(t))):
            inverse = np.linalg.inv(kalman.covariance(t[draw, seen], np) + cov)
            parts[:, draw, seen] = inverse @ y[draw, seen], inverse.diagonal()
    else:
        for draws, own in _groups(noise, len(t)):
            total = BatchNoise.matern(t[draws].T, np.ones(1)).plus(own)
            parts[:, draws] = inverse_parts(y[draws].T, total).mT
    weighted, diagonal = np.where(noise.observed, parts, np.nan)
    return 0.5 * (np.log(diagonal / (2.0 * np.pi)) - weighted**2 / diagonal)


def _new_noise(
    noise: Noise, count: int, random: np.random.Generator
) -> Float[np.ndarray, "draw point"]:
    """Draws of a noise that has a first axis of draws, or of one. Those at gaps mean nothing."""
    values = random.standard_normal((noise.observed.shape[1], count))
    if isinstance(noise, DenseNoise):
        shared = len(noise.cov) == 1
        for draw, (seen, cov) in enumerate(_matrices(noise, len(noise.cov))):
            own = np.ix_(seen, np.arange(count) if shared else [draw])
            values[own] = np.linalg.cholesky(cov + kalman.NUGGET * np.eye(len(cov))) @ values[own]
    else:
        for draws, some in _groups(noise, count):
            values[:, draws] = colour(values[:, draws], some)
    return values.T


def pointwise(
    fit: CurveFit, index: Int[np.ndarray, " draw"], every: bool, random: np.random.Generator
) -> Pointwise:
    """The densities and copies of one curve, for some `chosen` draws of its sites."""
    curve, noise = fit.data, stacked([fit.data.noises[0]])
    if fit.own is None:
        sites = fit.chosen(index, every)
        warp, theta, mean = fit.warps(curve.x, sites), sites["theta_s"][:, None], curve.prior_mean
    else:
        rows = fit.scored_rows(index, every)
        warp, theta, mean = (fit.own.best[name].at(rows) for name in ("inputs", "theta", "mean"))
        noise = fit.own.noise(rows, best=True) or noise
    seen = noise.observed.all(axis=0)
    residuals = np.broadcast_to(curve.y[0] - mean, warp.shape)
    log_density = leave_one_out(np.sqrt(5.0 / theta) * warp, noise, residuals)
    copies = fit.draws_at(index, curve.x[seen], random, every)
    copies += curve.scale * _new_noise(noise, index.size, random)[:, seen]
    observed = curve.centre + curve.scale * curve.y[0, seen]
    if curve.level_error is not None:
        # The true curve's level is unsure, and a new mean of runs has a level of its own.
        inflation = inflations(curve.level_error.freedom, WARP_DRAWS)
        variance = 1.0 + np.resize(random.permutation(inflation), (index.size, 1))
        weights = np.sqrt(variance) * random.standard_normal((index.size, 2))
        copies += weights @ curve.level_error.modes(observed)
    return Pointwise(curve.x[seen], observed, log_density[:, seen] - np.log(curve.scale), copies)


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
    step = _GROUP_NUMBERS // sum(leaf.size for leaf in jax.tree.leaves(one))
    compiled, parts = jax.jit(jax.vmap(terms)), []
    for draws in chunked(np.arange(count), step):
        found = jax.device_get(compiled({name: values[draws] for name, values in flat.items()}))
        parts.append({name: densities(own) for name, own in found.items()})
    return {
        name: np.concatenate([part[name] for part in parts]).reshape(*batch, *shape)
        for name, shape in shapes.items()
    }
