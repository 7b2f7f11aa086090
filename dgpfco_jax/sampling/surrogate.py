"""Fit a Gaussian surrogate to the likelihood, and tabulate it as a `Transport`.

Write a point as (η, z), with η = log θ_W (see `target`). The log posterior is

    log p(η) + log N(g; μ_W, K(η)) + f(z),

where g is the start of z, and f is the log-likelihood plus the "side terms": the log prior of θ_S
and of any sites that a user adds. The surrogate replaces f, and nothing else, by a quadratic:

    f(z) ≈ bᵀ·z − ½·zᵀ·C·z.

**Expansion.** About z₀, C is the Fisher information plus the side terms' curvature, and
b = ∇f(z₀) + C·z₀.

**Given η**, prior times surrogate is Gaussian. With K⁻¹ and μ_W padded by zeros to the size of z,

    precision  P = C + K⁻¹
    mean       m = P⁻¹·(b + K⁻¹·μ_W)
    evidence   log e(η) = log p(η) − ½·log |K| − ½·log |P| + ½·(mᵀ·P·m − μ_Wᵀ·K⁻¹·μ_W),

and e(η) is proportional to the surrogate's marginal density of η.

**Search.** Each step blends a new expansion into (C, b), moves z towards m, and takes a Newton
step on log e(η). The first steps expand about the current point, and so ascend to the mode. The
later ones expand about draws from N(z, P⁻¹), and so average over the posterior's width.

**Tables.** The nodes of η are quantiles of e(η). Each gets its m, and its sds along a basis that
nearly diagonalises every node's P.

The surrogate sets only how fast the sampler mixes: the slice is always taken on the exact density.
benchmarks/samplers.py measures that speed for the constants below, all together, and
tests/fitting/test_fit.py requires fits to converge with them, on strong data and on pure noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from dgpfco_jax._base.types import Numeric
from dgpfco_jax.gp.fisher import score_and_information
from dgpfco_jax.sampling.target import Target
from dgpfco_jax.sampling.transport import Transport

# The expansion.
# The step of the likelihood's forward differences. The parallel solver rounds more, and needs a
# longer one: on Mira-Titan, that is where the errors from rounding and from curvature are equal.
# tests/test_mira_titan.py checks that its fits then take under twice the likelihood calls.
_STEP, _PARALLEL_STEP = 2e-5, 5e-4
_SIDE_STEP = 0.1  # The step of the side terms' central differences.
_SIDE_STEP_SQUARED = 0.01  # Written out: 0.1**2 rounds otherwise, and would change seeded fits.
_MIN_SIDE_CURVATURE = 0.1  # Keeps the surrogate proper where a side term is flat or convex.
# The prior of theta_s reaches a point through the log of the latent layer's range, which is far
# from linear. So the surrogate sees it with a floor on that range, and blurred by this variance.
# Both matter only with weak data, and were chosen on draws from the prior.
_RANGE_FLOOR = 1.0
_RANGE_VARIANCE = 0.7

# The search.
_ASCENT_STEPS = 12
_ASCENT_WEIGHT = 0.7  # The share of each new expansion in the blend, in the ascent.
_AVERAGE_STEPS = 16  # Even, since the draws come in opposite pairs.
# Averaging step i gives its expansion the share 1 / (_AVERAGE_START + _AVERAGE_GROWTH·i). A growth
# of 1 would make a plain mean; less favours the later steps.
_AVERAGE_START = 3.0
_AVERAGE_GROWTH = 0.7
_MAX_MOVE = 0.7  # No coordinate moves further in one step.
_ETA_STEP = 0.3  # The step of the central differences of log e(η).
_MIN_ETA_CURVATURE = 0.5  # Keeps Newton's step uphill, and the sd of η at most √2.

# The tables.
_SCAN_SDS = np.linspace(-6.0, 6.0, 13)  # Where e(η) is evaluated, in sds from the search's end.
_FINE_POINTS = 200  # Its log is interpolated onto this many points, to be integrated.
_WIDEN = 1.1  # It is tempered so that, were it Gaussian, its sd would grow by this factor.
_NODE_SCORES = np.linspace(-4.0, 4.0, 9)  # The nodes' normal scores, one sd apart.
# The least gap between nodes, in sds of η. It keeps the map strictly increasing, and its tails
# no lighter than a normal's.
_MIN_NODE_GAP = 0.5
_TIE_RAMP = 0.01  # The top of a ramp that parts equal eigenvalues.
_LOG_OF_ZERO = -1e300  # For log e(η) where it is NaN. Unlike −∞, it can be interpolated.


class _Quadratic(NamedTuple):
    """The surrogate's C and b."""

    curvature: Float[Array, "rest rest"]
    linear: Float[Array, " rest"]


class _Gaussians(NamedTuple):
    """Prior times surrogate at some η: m, the lower Cholesky factor of P, and log e."""

    mean: Float[Array, "eta rest"]
    precision_root: Float[Array, "eta rest rest"]
    log_evidence: Float[Array, " eta"]


class _Search(NamedTuple):
    """Where the search stands, the Gaussian's width there, and the surrogate so far."""

    point: Float[Array, " 1+rest"]
    precision_root: Float[Array, "rest rest"]
    eta_sd: Float[Array, ""]
    quadratic: _Quadratic


def _expand_side_terms(
    target: Target, nearby: Float[Array, "size size"], step: float
) -> tuple[Float[Array, " size-1"], Float[Array, "size-1 size-1"]]:
    """Slope and curvature in z of the side terms, at the first of the points of `_expand`.

    The terms are expanded along each side site's own unconstrained axis, and carried to z by the
    chain rule. Blurring a Gaussian of curvature c by a variance V divides both its slope and its
    curvature by 1 + V·c.
    """
    unconstrained = jax.vmap(lambda point: target.to_unconstrained(point, _RANGE_FLOOR))(nearby)
    values = jax.vmap(target.side_terms)(unconstrained)
    side_axes = np.eye(target.size)[1 + target.knots :]
    offsets = np.array([-_SIDE_STEP, 0.0, _SIDE_STEP])[:, None, None] * side_axes
    below, here, above = jax.vmap(jax.vmap(target.side_terms))(unconstrained[0] + offsets)
    own_curvature = (2.0 * here - below - above) / _SIDE_STEP_SQUARED
    own_curvature = jnp.maximum(own_curvature, _MIN_SIDE_CURVATURE)
    is_theta_s = side_axes @ target.sheared
    blur = 1.0 / (1.0 + _RANGE_VARIANCE * is_theta_s * own_curvature)
    jacobian = (unconstrained[1:] - unconstrained[0]) @ side_axes.T / step
    curvature = (jacobian * blur * own_curvature) @ jacobian.T
    sharp_slope = (values[1:] - values[0]) / step
    change_by_blur = (blur - 1.0) * (above - below) / (2.0 * _SIDE_STEP)
    return sharp_slope + jacobian @ change_by_blur, curvature


def _expand(target: Target, point: Float[Array, " size"]) -> _Quadratic:
    """The expansion about a point, from one batch of nearby likelihoods.

    Differences cost fewer operations here than autodiff, and compile far sooner.
    """
    # The point itself, then a small step along each entry of z.
    step = _PARALLEL_STEP if target.parallel else _STEP
    steps = step * np.eye(target.size)
    steps[0] = 0.0
    nearby = point + steps
    errors, variances = jax.vmap(target.innovations)(jax.vmap(target.to_unconstrained)(nearby))
    score, information = score_and_information(errors, variances, step)
    side_slope, side_curvature = _expand_side_terms(target, nearby, step)
    slope, curvature = score + side_slope, information + side_curvature
    return _Quadratic(curvature, slope + curvature @ point[1:])


def _gaussians(
    target: Target,
    quadratic: _Quadratic,
    point: Float[Array, " size"],
    etas: Float[Array, " eta"],
) -> _Gaussians:
    """Prior times surrogate, at each η."""
    padding = (0, target.size - 1 - target.knots)

    def at(eta: Float[Array, ""]) -> tuple[Array, Array, Array]:
        prior_mean, prior_cov, log_prior = target.latent_prior(point.at[0].set(eta))
        prior_root = jnp.linalg.cholesky(prior_cov)
        whiten = solve_triangular(prior_root, jnp.eye(target.knots), lower=True)
        white_prior_mean = whiten @ prior_mean
        root = jnp.linalg.cholesky(quadratic.curvature + jnp.pad(whiten.T @ whiten, padding))
        linear = quadratic.linear + jnp.pad(white_prior_mean @ whiten, padding)
        white_mean = solve_triangular(root, linear, lower=True)
        half_log_dets = _half_log_det(prior_root) + _half_log_det(root)
        squares = white_mean @ white_mean - white_prior_mean @ white_prior_mean
        log_evidence = log_prior - half_log_dets + 0.5 * squares
        return solve_triangular(root, white_mean, lower=True, trans=1), root, log_evidence

    return _Gaussians(*jax.lax.map(at, etas))


def _half_log_det(root: Float[Array, "n n"]) -> Float[Array, ""]:
    """½·log |A|, from the Cholesky factor of A."""
    return jnp.sum(jnp.log(jnp.diagonal(root)))


def _refine(
    target: Target, search: _Search, weight: Float[Numeric, ""], normal: Float[Array, " rest"]
) -> _Search:
    """Blend in the expansion at a draw from the current Gaussian, and move towards the new mean.

    A step that gives no finite point is dropped.
    """
    point = search.point
    offset = solve_triangular(search.precision_root, normal, lower=True, trans=1)
    fresh = _expand(target, point.at[1:].add(offset))
    quadratic = jax.tree.map(lambda old, new: old + weight * (new - old), search.quadratic, fresh)

    near = _gaussians(target, quadratic, point, point[0] + np.array([-_ETA_STEP, 0.0, _ETA_STEP]))
    below, here, above = near.log_evidence
    eta_curvature = jnp.maximum((2.0 * here - below - above) / _ETA_STEP**2, _MIN_ETA_CURVATURE)
    eta_slope = (above - below) / (2.0 * _ETA_STEP)
    eta_move = jnp.clip(eta_slope / eta_curvature, -_MAX_MOVE, _MAX_MOVE)
    _, mean_here, _ = near.mean
    _, root_here, _ = near.precision_root
    move = mean_here - point[1:]
    move *= jnp.minimum(1.0, _MAX_MOVE / jnp.max(jnp.abs(move)))
    moved = _Search(point + jnp.append(eta_move, move), root_here, eta_curvature**-0.5, quadratic)
    finite = jnp.all(jnp.isfinite(moved.point))
    return jax.tree.map(lambda new, old: jnp.where(finite, new, old), moved, search)


def _eta_nodes(target: Target, search: _Search) -> Float[Array, " node"]:
    """The quantiles of η that match `_NODE_SCORES`, spread from the median to their least gap."""
    etas = search.point[0] + search.eta_sd * _SCAN_SDS
    scan = _gaussians(target, search.quadratic, search.point, etas)
    fine = jnp.linspace(etas[0], etas[-1], _FINE_POINTS)
    log_evidence = jnp.interp(fine, etas, jnp.nan_to_num(scan.log_evidence, nan=_LOG_OF_ZERO))
    mass = jax.nn.softmax(log_evidence / _WIDEN**2)
    quantiles = jnp.interp(ndtr(_NODE_SCORES), jnp.cumsum(mass) - 0.5 * mass, fine)
    gaps = jnp.maximum(jnp.diff(quantiles), _MIN_NODE_GAP * search.eta_sd)
    rise = jnp.append(0.0, jnp.cumsum(gaps))
    median = _NODE_SCORES.size // 2
    return quantiles[median] + rise - rise[median]


def _common_basis(
    first_root: Float[Array, "rest rest"], second_root: Float[Array, "rest rest"]
) -> Float[Array, "rest rest"]:
    """B such that Bᵀ·P₁·B = I and Bᵀ·P₂·B is nearly diagonal, from their Cholesky factors."""
    ratio = solve_triangular(first_root, second_root, lower=True)
    # A slight ramp and a sign rule settle ties, so that rounding cannot change the basis.
    ramp = np.diag(np.linspace(0.0, _TIE_RAMP, ratio.shape[0]))
    _, axes = jnp.linalg.eigh(ratio @ ratio.T + ramp)
    signs = jnp.where(jnp.sum(axes**3, axis=0) < 0, -1.0, 1.0)
    return solve_triangular(first_root, axes * signs, lower=True, trans=1)


def _tabulate(target: Target, search: _Search) -> Transport:
    etas = _eta_nodes(target, search)
    nodes = _gaussians(target, search.quadratic, search.point, etas)
    # The basis that diagonalises the precision at ±1 sd does so nearly everywhere between.
    median = _NODE_SCORES.size // 2
    sd_below, sd_above = median - 1, median + 1
    basis = _common_basis(nodes.precision_root[sd_below], nodes.precision_root[sd_above])
    # The diagonal of Bᵀ·P·B at each node, and the share of it that comes from C.
    precision = jnp.sum((jnp.swapaxes(nodes.precision_root, 1, 2) @ basis) ** 2, axis=1)
    informed = jnp.sum(basis * (search.quadratic.curvature @ basis), axis=0) / precision[sd_below]
    return Transport(
        normal_score=jnp.asarray(_NODE_SCORES),
        log_theta_w=etas,
        centre=nodes.mean,
        log_scale=-0.5 * jnp.log(precision),
        basis=basis,
        tail_weight=jnp.append(1.0, jnp.clip(informed, 0.0, 1.0)),
    )


def fit_transport(key: PRNGKeyArray, target: Target, start: Float[Array, " size"]) -> Transport:
    """Ascend from the unconstrained sites `start` to the mode, then average about it.

    Averaging over the posterior's width centres the surrogate on the mean, which a skewed
    likelihood sets well apart from the mode.
    """
    rest = target.size - 1
    pairs = jax.random.normal(key, (_AVERAGE_STEPS // 2, 1, rest)) * np.array([[1.0], [-1.0]])
    normals = jnp.concatenate([jnp.zeros((_ASCENT_STEPS, rest)), pairs.reshape(-1, rest)])
    averaging = 1.0 / (_AVERAGE_START + _AVERAGE_GROWTH * np.arange(_AVERAGE_STEPS))
    weights = np.append(np.full(_ASCENT_STEPS, _ASCENT_WEIGHT), averaging)
    weights[0] = 1.0  # The first expansion has nothing to be blended with.

    def step(search: _Search, inputs: tuple[Numeric, Array]) -> tuple[_Search, None]:
        weight, normal = inputs
        return _refine(target, search, weight, normal), None

    flat = _Quadratic(jnp.zeros((rest, rest)), jnp.zeros(rest))
    search = _Search(target.to_point(start), jnp.eye(rest), jnp.ones(()), flat)
    search, _ = jax.lax.scan(step, search, (weights, normals))
    return _tabulate(target, search)
