"""The model functions, their priors, their warp, and the names of their sites.

With the curve S integrated out, and K(·; θ) a Matérn 5/2 covariance of squared lengthscale θ:

    θ_W, θ_S ~ their priors
    g ~ N(μ_W, K(knots; θ_W))
    W = monotone_warp(g, x), or W = x in GP.FCO
    ȳ ~ N(μ_S, K(W; θ_S) + Σ_ε)

The latent layer g has its values on evenly spaced knots j = 0, 1, ... The monotone warp has

    W_0 = min g
    W_j − W_j−1 = (max g − min g) · exp(g_j) / Σ_i≥1 exp(g_i)

at those knots, and is linear between them.
"""

import ast
import contextlib
import contextvars
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float
from numpyro import handlers
from numpyro.distributions import (
    Distribution,
    Gamma,
    LogNormal,
    MixtureGeneral,
    TransformedDistribution,
    constraints,
)
from numpyro.distributions.transforms import AffineTransform

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.devices import on_accelerator
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import ArrayModule, Arrays, Numeric
from dgpfco_jax.gp import MarkovNoise, Noise, device_solver
from dgpfco_jax.gp.distribution import MaternProcess

ModelName: TypeAlias = Literal["dgp", "gp"]
# A NumPyro model function, and the record that NumPyro keeps of one of its random variables.
Model: TypeAlias = Callable[..., object]
Site: TypeAlias = dict[str, Any]

KNOTS = np.linspace(0.0, 1.0, 50)
# The scalar sites: θ_S, which both models have, and θ_W.
THETA_S = "theta_s"
THETAS = THETA_S, "theta_w"
# While the sampler reads a model, this list gathers each warp that is made, and its latent layer.
WARPS_MADE: contextvars.ContextVar[list[tuple[Array, ArrayLike]] | None] = contextvars.ContextVar(
    "warps_made", default=None
)

# The paper's priors are Gamma distributions of one shape, and these rates.
_GAMMA_SHAPE = 1.2
_THETA_W_RATE = 2.0
_THETA_S_RATE: dict[ModelName, float] = {"dgp": 1.0, "gp": 4.0}
# The mean and sd of log θ_S under `BroadPriors`. benchmarks/simulation.py scores fits with them.
_BROAD_LOG_MEAN, _BROAD_LOG_SD = -4.0, 2.0
# How far x may lie outside [0, 1], from rounding.
_X_TOLERANCE = 1e-9

# The priors that their name and their arguments fix.
_PLAIN_PRIORS = {
    name: getattr(numpyro.distributions, name)
    for name in (
        "Beta",
        "Chi2",
        "Exponential",
        "Gamma",
        "HalfCauchy",
        "HalfNormal",
        "InverseGamma",
        "LogNormal",
        "LogUniform",
        "Uniform",
        "Weibull",
    )
}

_HANDLERS = threading.RLock()


def monotone_warp(latent: ArrayLike, x: ArrayLike) -> Float[Array, "..."]:
    """Warp inputs x, scaled to [0, 1], by the running sum of exp(latent).

    The sum is mapped onto [min latent, max latent] and interpolated linearly between the knots.
    Beyond [0, 1] the end slopes continue.

    Args:
        latent: (knots,) values of the latent layer (the paper's g), evenly spaced over [0, 1].
            The models use 50 knots. Leading axes make a batch of warps, as under a `plate`.
        x: inputs of any shape; for a batch, (n,) or one such row for each warp.

    Returns:
        The warped inputs (the paper's W), in the shape of x, after the axes of any batch. They
        never fall as x rises.
    """
    knots, inputs = (
        jnp.asarray(a if isinstance(a, jax.Array) or is_traced(a) else checks.numbers(a, name))
        for name, a in (("latent", latent), ("x", x))
    )
    if knots.ndim == 0 or knots.shape[-1] < 2:
        raise InputError(f"latent needs two knots or more on its last axis, not {knots.shape}")
    warp = jnp.vectorize(_warp, signature="(k),(n)->(n)") if knots.ndim > 1 else _warp
    warped = warp(knots, inputs)
    if (made := WARPS_MADE.get()) is not None:
        made.append((warped, latent))
    return warped


def _start_and_rises(latent: Float[Numeric, " knot *draw"], xp: ArrayModule) -> tuple[Any, Any]:
    """W_0, and each W_j − W_j−1, as arrays of `xp`."""
    low, high = xp.min(latent, axis=0), xp.max(latent, axis=0)
    rise = xp.exp(latent[1:] - high)
    return low, rise * ((high - low) / xp.sum(rise, axis=0))


def _warp(latent: Float[Array, " knot"], x: Array) -> Array:
    low, rise = _start_and_rises(latent, jnp)
    # A product with a triangle of ones is much faster than `cumsum` on a CPU.
    base = low + rise @ np.triu(np.ones((rise.size, rise.size)), 1)
    position = x * rise.size
    cell = jnp.clip(jnp.floor(position), 0, rise.size - 1)
    index = cell.astype(jnp.int32)
    start, slope = (table.at[index].get(mode="promise_in_bounds") for table in (base, rise))
    return start + slope * (position - cell)


def log_slope_offset(
    latent: Float[Numeric, "*row knot"], floor: float = 0.0, xp: ArrayModule = jnp
) -> Float[Numeric, "*row 1"]:
    """The constant that turns latent[1:] into the log of the warp's rise between knots.

    A `floor` on the latent layer's range rounds off the pole where that layer is flat.
    """
    low, high = latent.min(axis=-1, keepdims=True), latent.max(axis=-1, keepdims=True)
    total = xp.exp(latent[..., 1:] - high).sum(axis=-1, keepdims=True)
    return 0.5 * xp.log((high - low) ** 2 + floor**2) - xp.log(total) - high


def true_range(prior: Distribution) -> np.ndarray:
    """The range that holds all of a distribution. Its `support` may be far wider."""
    if type(prior) is TransformedDistribution:
        with contextlib.suppress(NotImplementedError):  # A transform with no sign is not monotone.
            ends = true_range(prior.base_dist)
            for transform in prior.transforms:
                ends = np.asarray(transform(ends))[:: int(np.min(transform.sign)) or 1]
            if not np.isnan(ends).any():
                return ends
    if isinstance(prior, MixtureGeneral):
        ends = np.array([true_range(part) for part in prior.component_distributions])
        return np.array([ends.min(), ends.max()])
    low, high = (getattr(prior.support, end, None) for end in ("lower_bound", "upper_bound"))
    return np.array(
        [-np.inf if low is None else np.min(low), np.inf if high is None else np.max(high)]
    )


def _with_true_support(prior: Any) -> Any:
    """A transformed prior or a mixture, with its true range as the `support` for a sampler."""
    if (
        type(prior) not in (TransformedDistribution, MixtureGeneral)
        or prior.shape()
        or is_traced(prior)
    ):
        return prior
    with jax.ensure_compile_time_eval():
        low, high = true_range(prior).tolist()
    if low < 0 or (low, high) == (0.0, np.inf):
        return prior
    domain = constraints.interval(low, high) if high < np.inf else constraints.greater_than(low)
    return TransformedDistribution(prior, AffineTransform(0.0, 1.0, domain))


def with_bounds(prior: Distribution) -> Distribution:
    """A copy of a distribution whose log density is −∞ wherever it has no mass.

    NumPyro's is so only while it validates, which it does not for an argument of `jit`. The true
    bounds of a transformed distribution or a mixture are those of its parts, so they validate too.
    """

    def is_part(part: object) -> bool:
        return isinstance(part, Distribution) and part is not prior

    def bounded(part: Any) -> Any:
        return with_bounds(part) if is_part(part) else part

    copy = jax.tree.map(bounded, prior, is_leaf=is_part)
    copy._validate_args = True  # noqa: SLF001  NumPyro offers no way to switch it on again.
    return copy


class Priors(eqx.Module):
    """Priors of the squared lengthscales, and the latent layer's mean. `None` means the default.

    They are for x scaled to [0, 1]. Each argument is also an attribute.

    Args:
        theta_s: the prior of the curve's θ_S, a scalar NumPyro distribution. The default is
            the paper's Gamma(1.2, 1) for DGP.FCO and Gamma(1.2, 4) for GP.FCO (shape, rate),
            except in `fit` with the joint noise model, where it is LogNormal(−4, 2).
        theta_w: the prior of the latent layer's θ_W. The default is Gamma(1.2, 2).
        latent_mean: the paper's μ_W, a number or one value for each of the 50 knots.

    Raises:
        InputError: if a prior is not a scalar distribution on positive numbers, or `latent_mean`
            has another shape.
    """

    theta_s: Distribution | None = eqx.field(default=None, converter=_with_true_support)
    theta_w: Distribution | None = eqx.field(default=None, converter=_with_true_support)
    latent_mean: ArrayLike = 0.0

    def __check_init__(self) -> None:
        for name in THETAS:
            prior = getattr(self, name)
            if prior is None:
                continue
            if not isinstance(prior, Distribution) or prior.shape() != ():
                raise InputError(f"the prior of {name} must be a scalar NumPyro distribution")
            lowest = getattr(prior.support, "lower_bound", -np.inf)
            if not is_traced(lowest) and lowest < 0:
                raise InputError(
                    f"the prior of {name} must be on positive numbers, such as a Gamma"
                )
        mean = self.latent_mean
        if np.shape(mean if is_traced(mean) else checks.finite(mean, "latent_mean")) not in (
            (),
            KNOTS.shape,
        ):
            raise InputError(
                f"latent_mean must be a number, or {KNOTS.size} values: one for each knot"
            )


class BroadPriors(Priors):
    """Priors whose default for theta_s is log-normal.

    The paper's prior on theta_s oversmooths noisy curves. This one was chosen by simulation.
    """


def _theta_s_prior(priors: Priors, model: ModelName) -> Distribution:
    """The prior of θ_S: the one given, or else the default."""
    if priors.theta_s is not None:
        return with_bounds(priors.theta_s)
    if isinstance(priors, BroadPriors):
        return LogNormal(_BROAD_LOG_MEAN, _BROAD_LOG_SD)
    return Gamma(_GAMMA_SHAPE, _THETA_S_RATE[model])


def _theta_w_prior(priors: Priors) -> Distribution:
    """The prior of θ_W: the one given, or else the default."""
    if priors.theta_w is not None:
        return with_bounds(priors.theta_w)
    return Gamma(_GAMMA_SHAPE, _THETA_W_RATE)


def theta_priors(priors: Priors, model: ModelName) -> dict[str, Distribution]:
    """The priors of a model's squared lengthscales, by the names of their sites."""
    found = {"theta_s": _theta_s_prior(priors, model)}
    return found | {"theta_w": _theta_w_prior(priors)} if model == "dgp" else found


def describe_priors(priors: Priors) -> dict[str, object]:
    """The priors as plain text and numbers, for the record."""

    def text(prior: Distribution | None) -> str:
        if prior is None:
            return "default"
        values = {key: np.asarray(getattr(prior, key)).tolist() for key in prior.arg_constraints}
        return f"{type(prior).__name__} {values}"

    return {
        "latent_mean": np.asarray(priors.latent_mean).tolist(),
        "theta_s": text(priors.theta_s),
        "theta_w": text(priors.theta_w),
    }


def restore_priors(described: Mapping[str, Any], is_broad: bool) -> Priors | None:
    """The priors that `describe_priors` recorded, unless that was too little to make them again."""

    def prior(text: str) -> Distribution | None:
        if text == "default":
            return None
        kind, _, values = text.partition(" ")
        return _PLAIN_PRIORS[kind](**ast.literal_eval(values))

    try:
        given: dict[str, Any] = {name: prior(described[name]) for name in THETAS}
    except (KeyError, TypeError, ValueError, SyntaxError):
        return None
    given["latent_mean"] = np.asarray(described["latent_mean"])
    return BroadPriors(**given) if is_broad else Priors(**given)


def fingerprint_priors(priors: Priors) -> list[object]:
    """Values that tell priors apart: their log densities over a wide range of θ.

    The distributions' own leaves would not do, as NumPyro orders them differently in each process.
    """
    thetas = np.geomspace(1e-6, 1e3, 200)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support")
        densities = [
            None if prior is None else prior.log_prob(thetas)
            for prior in (priors.theta_s, priors.theta_w)
        ]
    return [type(priors).__name__, *densities, priors.latent_mean]


def _is_ascending_in_unit_range(x: np.ndarray) -> bool:
    if not x.ndim or x.shape[-1] == 1 < x.size or not np.all(np.diff(x) >= 0):
        return False
    return x.min() >= -_X_TOLERANCE and x.max() <= 1 + _X_TOLERANCE


def _check_data(x: ArrayLike, noise: Noise | ArrayLike, y: ArrayLike | None) -> None:
    """Refuse what would give a wrong density or NaN, as far as it is not traced."""
    if not is_traced(x) and not _is_ascending_in_unit_range(np.asarray(x)):
        raise InputError("the model needs x as an ascending vector scaled to [0, 1]")
    if y is None or is_traced(y) or np.isfinite(np.asarray(y)).all():
        return
    may_mark_gaps = is_traced(noise) or isinstance(noise, Noise) or np.inf in np.asarray(noise)
    if not may_mark_gaps:
        raise InputError("y must be finite; leave a gap out, or give it an infinite noise variance")


def _observe(process: MaternProcess, y: ArrayLike | None) -> None:
    if y is not None and np.shape(y) != process.shape():
        raise InputError(
            f"y has shape {np.shape(y)}, but must be one curve like x, or one for each member of a "
            f"plate: {process.shape()}"
        )
    numpyro.sample("y", process, obs=y)


def _no_noise_at_knots(noise: Noise | ArrayLike) -> Noise | ArrayLike:
    """Zero, for the data's solver. For the parallel one, a small matrix takes fewer steps."""
    solver = noise.solver if isinstance(noise, MarkovNoise) else device_solver()
    if solver == "parallel" or (solver == "sequential" and on_accelerator()):
        return np.zeros((KNOTS.size, KNOTS.size))
    return MarkovNoise.diagonal(np.zeros(KNOTS.size), solver)


def dgp_fco(
    x: ArrayLike,
    noise: Noise | ArrayLike,
    y: ArrayLike | None = None,
    *,
    priors: Priors | None = None,
    mean: ArrayLike = 0.0,
) -> None:
    """The deep Gaussian process with correlated noise (DGP.FCO), as a NumPyro model.

    It returns nothing. Its sites are `theta_w` and `theta_s`, which are scalars, `latent`, of
    shape (50,), and `y`, of shape (n,). Under a `plate` of m curves each gains a first axis of m.
    Then y is (m, n), and x, the noise and the mean may have that axis too.

    Args:
        x: (n,) ascending inputs in [0, 1].
        noise: the covariance Σ_ε of y about the curve: one variance, (n,) variances or an (n, n)
            matrix. An infinite variance marks a gap.
        y: (n,) standardised observations (the paper's ȳ). Leave it out to simulate them.
        priors: priors to use in place of the paper's.
        mean: the curve's prior mean μ_S, a number or (n,).

    Raises:
        InputError: if float64 is off, x does not ascend in [0, 1], the noise or y has the wrong
            shape, a variance is negative, or y is not finite and the noise marks no gap. Traced
            values are not checked.
    """
    _check_data(x, noise, y)
    priors = priors or Priors()
    theta_w: Any = numpyro.sample("theta_w", _theta_w_prior(priors))
    latent_prior = MaternProcess(KNOTS, theta_w, _no_noise_at_knots(noise), priors.latent_mean)
    latent: Any = numpyro.sample("latent", latent_prior)
    theta_s: Any = numpyro.sample("theta_s", _theta_s_prior(priors, "dgp"))
    _observe(MaternProcess(monotone_warp(latent, x), theta_s, noise, mean), y)


def gp_fco(
    x: ArrayLike,
    noise: Noise | ArrayLike,
    y: ArrayLike | None = None,
    *,
    priors: Priors | None = None,
    mean: ArrayLike = 0.0,
) -> None:
    """The one-layer model with no warp (GP.FCO), as a NumPyro model.

    It returns nothing. Its sites are `theta_s`, a scalar, and `y`, of shape (n,). It takes a
    `plate` as `dgp_fco` does.

    Args:
        x: (n,) ascending inputs in [0, 1].
        noise: the covariance Σ_ε of y about the curve: one variance, (n,) variances or an (n, n)
            matrix. An infinite variance marks a gap.
        y: (n,) standardised observations (the paper's ȳ). Leave it out to simulate them.
        priors: priors to use in place of the paper's.
        mean: the curve's prior mean μ_S, a number or (n,).

    Raises:
        InputError: if float64 is off, x does not ascend in [0, 1], the noise or y has the wrong
            shape, a variance is negative, or y is not finite and the noise marks no gap. Traced
            values are not checked.
    """
    _check_data(x, noise, y)
    priors = priors or Priors()
    theta_s: Any = numpyro.sample("theta_s", _theta_s_prior(priors, "gp"))
    _observe(MaternProcess(x, theta_s, noise, mean), y)


def run(model: Model, *args: object, **kwargs: object) -> dict[str, Site]:
    """A model's trace. NumPyro has one stack of handlers for all threads, so they take turns."""
    with _HANDLERS:
        return handlers.trace(model).get_trace(*args, **kwargs)


MODELS: dict[ModelName, Model] = {"dgp": dgp_fco, "gp": gp_fco}
SITE_SHAPES: dict[ModelName, dict[str, tuple[int, ...]]] = {
    "dgp": {"theta_s": (), "theta_w": (), "latent": KNOTS.shape},
    "gp": {"theta_s": ()},
}


def model_of(sites: Arrays) -> ModelName:
    """The model that has these sites."""
    return "dgp" if "latent" in sites else "gp"


def is_on_knots(site: str, shape: Sequence[int]) -> bool:
    """Whether a site of this name and shape is the latent layer."""
    return site == "latent" and tuple(shape) == KNOTS.shape


def warp_corners(sites: Arrays) -> tuple[Float[np.ndarray, " x"], Float[np.ndarray, "draw x"]]:
    """The x between which W is linear, and W there for some draws of a model's sites, in NumPy."""
    if model_of(sites) == "gp":
        ends = KNOTS[[0, -1]]
        return ends, np.tile(ends, (len(sites["theta_s"]), 1))
    return KNOTS, np.vstack(_start_and_rises(sites["latent"].T, np)).cumsum(axis=0).T
