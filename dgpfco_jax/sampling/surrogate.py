"""Fit a Gaussian surrogate to the likelihood, and tabulate it as a `Transport`.

Write a point as (η, z), with η = log θ_W (see `target`). The log posterior is

    log p(η) + log N(g; μ_W, K(η)) + f(z),

where g is the start of z, and f is the log-likelihood plus the "side terms": the log prior of θ_S
and of any sites that a user adds. The surrogate replaces f, and nothing else, by a quadratic:

    f(z) ≈ bᵀ·z − ½·zᵀ·C·z.

**Expansion.** About z₀, C is the Fisher information plus the side terms' curvature, and
b = ∇f(z₀) + C·z₀. Both come from the filter's one-step errors ε_i and their variances f_i. With
e_i = ε_i / √f_i, p_i = ∇ε_i / √f_i and q_i = ½·∇f_i / f_i, the log-likelihood has

    gradient = Σ q_i·(e_i² − 1) − p_i·e_i,      information = Σ p_i·p_iᵀ + (1 + e_i²)·q_i·q_iᵀ.

Fisher's information has 2, the mean of 1 + e_i², in the last term. Here large errors raise the
weight of their variance, as in the Hessian, which keeps the steps from overshooting.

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
import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack
from scipy.special import ndtr

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.sampling.target import Probe
from dgpfco_jax.sampling.transport import NODE_SCORES, Transport

# The expansion.
# The step of the likelihood's forward differences. The parallel solver rounds more, and needs a
# longer one: on Mira-Titan, that is where the errors from rounding and from curvature are equal.
# tests/test_mira_titan.py checks that its fits then take under twice the likelihood calls.
_STEP, _PARALLEL_STEP = 2e-5, 5e-4
_SIDE_STEP = 0.1  # The step of the side terms' central differences.
_MIN_SIDE_CURVATURE = 0.1  # Keeps the surrogate proper where a side term is flat or convex.
# The prior of theta_s reaches a point through the log of the latent layer's range, which is far
# from linear. So the surrogate sees it with a floor on that range, and blurred by this variance.
# Both matter only with weak data, and were chosen on draws from the prior.
_RANGE_FLOOR = 1.0
_RANGE_VARIANCE = 0.7

# The search.
_ASCENT_STEPS = 10
_ASCENT_WEIGHT = 0.7  # The share of each new expansion in the blend, in the ascent.
SEARCH_NORMALS = 4  # Each gives two averaging steps, about opposite draws.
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
# The least gap between nodes, in sds of η. It keeps the map strictly increasing, and its tails
# no lighter than a normal's.
_MIN_NODE_GAP = 0.5
_TIE_RAMP = 0.01  # The top of a ramp that parts equal eigenvalues.
_LOG_OF_ZERO = -1e300  # For log e(η) where it is NaN. Unlike −∞, it can be interpolated.


class _Quadratic(NamedTuple):
    """The surrogate's C and b."""

    curvature: Float[Numeric, "rest rest"]
    linear: Float[Numeric, " rest"]


class _Gaussians(NamedTuple):
    """Prior times surrogate at some η: m, the lower Cholesky factor of P, and log e."""

    mean: Float[Numeric, "eta rest"]
    precision_root: Float[Numeric, "eta rest rest"]
    log_evidence: Float[Numeric, " eta"]


class _Search(NamedTuple):
    """Where the search stands, the Gaussian's width there, and the surrogate so far."""

    point: Float[Numeric, " 1+rest"]
    precision_root: Float[Numeric, "rest rest"]
    eta_sd: Numeric | float
    quadratic: _Quadratic


def _cholesky(matrix: Numeric, xp: ArrayModule) -> Numeric:
    """The lower factor, or NaN if there is none."""
    if xp is not np:
        return xp.linalg.cholesky(matrix)
    root, failed = lapack.dpotrf(matrix, lower=True)
    return root * np.nan if failed else root


def _solve(root: Numeric, right: Numeric, xp: ArrayModule, transposed: bool = False) -> Numeric:
    """root⁻¹·right, or root⁻ᵀ·right, for a lower triangle."""
    if xp is not np:
        return jax.scipy.linalg.solve_triangular(root, right, lower=True, trans=int(transposed))
    return lapack.dtrtrs(root, right, lower=True, trans=int(transposed))[0] if root.size else right


def _expand_side_terms(
    probe: Probe, nearby: Float[Numeric, "size size"], step: float
) -> tuple[Float[Numeric, " size-1"], Float[Numeric, "size-1 size-1"]]:
    """Slope and curvature in z of the side terms, at the first of the points of `_expand`.

    The terms are expanded along each side site's own unconstrained axis, and carried to z by the
    chain rule. Blurring a Gaussian of curvature c by a variance V divides both its slope and its
    curvature by 1 + V·c.
    """
    layout, xp = probe.layout, probe.xp
    unconstrained = layout.to_unconstrained(nearby, _RANGE_FLOOR, xp)
    side_axes = np.eye(layout.size)[1 + layout.knots :]
    aside = unconstrained[0] + _SIDE_STEP * np.vstack([-side_axes, side_axes])
    values = probe.at_rows("side_terms", xp.concatenate([unconstrained, aside]))
    below, above = xp.split(values[layout.size :], 2)
    own_curvature = (2.0 * values[0] - below - above) / _SIDE_STEP**2
    own_curvature = xp.maximum(own_curvature, _MIN_SIDE_CURVATURE)
    is_theta_s = side_axes @ layout.sheared
    blur = 1.0 / (1.0 + _RANGE_VARIANCE * is_theta_s * own_curvature)
    jacobian = (unconstrained[1:] - unconstrained[0]) @ side_axes.T / step
    curvature = (jacobian * blur * own_curvature) @ jacobian.T
    sharp_slope = (values[1 : layout.size] - values[0]) / step
    change_by_blur = (blur - 1.0) * (above - below) / (2.0 * _SIDE_STEP)
    return sharp_slope + jacobian @ change_by_blur, curvature


def _expand(probe: Probe, point: Float[Numeric, " size"]) -> _Quadratic:
    """The expansion about a point, from one batch of nearby likelihoods.

    Differences cost fewer operations here than autodiff, and compile far sooner.
    """
    xp, step = probe.xp, _PARALLEL_STEP if probe.parallel else _STEP
    # The point itself, then a small step along each entry of z.
    steps = step * np.eye(point.size)
    steps[0] = 0.0
    nearby = point + steps
    error, variance, _ = probe.at_rows("innovations", probe.layout.to_unconstrained(nearby, xp=xp))
    seen = variance[0] < np.inf
    variance = xp.where(seen, variance, 1.0)
    error = xp.where(seen, error, 0.0) / xp.sqrt(variance[0])
    shift = (error[1:] - error[0]) / step  # p
    spread = (variance[1:] - variance[0]) / (2.0 * step * variance[0])  # q
    side_slope, side_curvature = _expand_side_terms(probe, nearby, step)
    slope = spread @ (error[0] ** 2 - 1.0) - shift @ error[0] + side_slope
    spread = spread * xp.sqrt(1.0 + error[0] ** 2)
    curvature = shift @ shift.T + spread @ spread.T + side_curvature
    return _Quadratic(curvature, slope + curvature @ point[1:])


def _gaussians(
    probe: Probe,
    quadratic: _Quadratic,
    point: Float[Numeric, " size"],
    etas: Float[Numeric, " eta"],
) -> _Gaussians:
    """Prior times surrogate, at each η."""
    xp, knots = probe.xp, probe.layout.knots

    def at(_: None, prior: tuple[Numeric, ...]) -> tuple[None, tuple[Numeric, ...]]:
        prior_mean, prior_cov, log_prior = prior
        prior_root = _cholesky(prior_cov, xp)
        whiten = _solve(prior_root, np.eye(knots, point.size - 1), xp)  # Padded with zeros.
        white_prior_mean = whiten[:, :knots] @ prior_mean
        root = _cholesky(quadratic.curvature + whiten.T @ whiten, xp)
        white_mean = _solve(root, quadratic.linear + white_prior_mean @ whiten, xp)
        half_log_dets = xp.log(prior_root.diagonal()).sum() + xp.log(root.diagonal()).sum()
        squares = white_mean @ white_mean - white_prior_mean @ white_prior_mean
        log_evidence = log_prior - half_log_dets + 0.5 * squares
        return None, (_solve(root, white_mean, xp, transposed=True), root, log_evidence)

    rows = xp.where(np.arange(point.size) == 0, etas[:, None], point)
    return _Gaussians(*probe.scan(at, None, probe.at_rows("latent_prior", rows))[1])


def _refine(
    probe: Probe, search: _Search, weight: Numeric | float, normal: Float[Numeric, " rest"]
) -> _Search:
    """Blend in the expansion at a draw from the current Gaussian, and move towards the new mean.

    A step that gives no finite point is dropped.
    """
    xp, point = probe.xp, search.point
    offset = _solve(search.precision_root, normal, xp, transposed=True)
    fresh = _expand(probe, point + xp.append(0.0, offset))
    quadratic = jax.tree.map(lambda old, new: old + weight * (new - old), search.quadratic, fresh)

    near = _gaussians(probe, quadratic, point, point[0] + np.array([-_ETA_STEP, 0.0, _ETA_STEP]))
    below, here, above = near.log_evidence
    eta_curvature = xp.maximum((2.0 * here - below - above) / _ETA_STEP**2, _MIN_ETA_CURVATURE)
    eta_slope = (above - below) / (2.0 * _ETA_STEP)
    eta_move = xp.clip(eta_slope / eta_curvature, -_MAX_MOVE, _MAX_MOVE)
    _, mean_here, _ = near.mean
    _, root_here, _ = near.precision_root
    move = mean_here - point[1:]
    move *= xp.minimum(1.0, _MAX_MOVE / xp.abs(move).max())
    moved = _Search(point + xp.append(eta_move, move), root_here, eta_curvature**-0.5, quadratic)
    finite = xp.isfinite(moved.point).all()
    return jax.tree.map(lambda new, old: xp.where(finite, new, old), moved, search)


def _eta_nodes(probe: Probe, search: _Search) -> Float[Numeric, " node"]:
    """The quantiles of η that match `NODE_SCORES`, spread from the median to their least gap."""
    xp, etas = probe.xp, search.point[0] + search.eta_sd * _SCAN_SDS
    scan = _gaussians(probe, search.quadratic, search.point, etas)
    fine = xp.linspace(etas[0], etas[-1], _FINE_POINTS)
    log_evidence = xp.interp(fine, etas, xp.nan_to_num(scan.log_evidence, nan=_LOG_OF_ZERO))
    mass = xp.exp((log_evidence - log_evidence.max()) / _WIDEN**2)
    quantiles = xp.interp(ndtr(NODE_SCORES), (xp.cumsum(mass) - 0.5 * mass) / mass.sum(), fine)
    gaps = xp.maximum(xp.diff(quantiles), _MIN_NODE_GAP * search.eta_sd)
    rise = xp.append(0.0, xp.cumsum(gaps))
    median = NODE_SCORES.size // 2
    return quantiles[median] + rise - rise[median]


def _common_basis(
    first_root: Float[Numeric, "rest rest"],
    second_root: Float[Numeric, "rest rest"],
    xp: ArrayModule,
) -> Float[Numeric, "rest rest"]:
    """B such that Bᵀ·P₁·B = I and Bᵀ·P₂·B is nearly diagonal, from their Cholesky factors."""
    ratio = _solve(first_root, second_root, xp)
    # A slight ramp and a sign rule settle ties, so that rounding cannot change the basis.
    ramp = np.diag(np.linspace(0.0, _TIE_RAMP, ratio.shape[0]))
    square = ratio @ ratio.T
    _, axes = xp.linalg.eigh(xp.where(xp.isfinite(square).all(), square, 0.0) + ramp)
    signs = xp.where(xp.sum(axes**3, axis=0) < 0, -1.0, 1.0)
    return _solve(first_root, axes * signs, xp, transposed=True)


def _tabulate(probe: Probe, search: _Search) -> Transport:
    xp, etas = probe.xp, _eta_nodes(probe, search)
    nodes = _gaussians(probe, search.quadratic, search.point, etas)
    # The basis that diagonalises the precision at ±1 sd does so nearly everywhere between.
    median = NODE_SCORES.size // 2
    sd_below, sd_above = median - 1, median + 1
    basis = _common_basis(nodes.precision_root[sd_below], nodes.precision_root[sd_above], xp)
    # The diagonal of Bᵀ·P·B at each node, and the share of it that comes from C.
    precision = xp.sum((nodes.precision_root.mT @ basis) ** 2, axis=1)
    informed = xp.sum(basis * (search.quadratic.curvature @ basis), axis=0) / precision[sd_below]
    return Transport(
        normal_score=xp.asarray(NODE_SCORES),
        log_theta_w=etas,
        centre=nodes.mean,
        log_scale=-0.5 * xp.log(precision),
        basis=basis,
        tail_weight=xp.append(1.0, xp.clip(informed, 0.0, 1.0)),
    )


def fit_transport(
    probe: Probe, start: Float[Numeric, " size"], normals: Float[Numeric, "pair size-1"]
) -> Transport:
    """Ascend from the unconstrained sites `start` to the mode, then average about it.

    Averaging over the posterior's width centres the surrogate on the mean, which a skewed
    likelihood sets well apart from the mode.
    """
    xp, rest = probe.xp, start.size - 1
    pairs = (normals[:, None] * np.array([[1.0], [-1.0]])).reshape(-1, rest)
    averaging = 1.0 / (_AVERAGE_START + _AVERAGE_GROWTH * np.arange(len(pairs)))
    weights = np.append(np.full(_ASCENT_STEPS, _ASCENT_WEIGHT), averaging)
    weights[0] = 1.0  # The first expansion has nothing to be blended with.
    inputs = weights, xp.concatenate([np.zeros((_ASCENT_STEPS, rest)), pairs])

    flat = _Quadratic(xp.zeros((rest, rest)), xp.zeros(rest))
    search = _Search(probe.layout.to_point(start, xp), xp.eye(rest), xp.ones(()), flat)
    search, _ = probe.scan(lambda now, given: (_refine(probe, now, *given), None), search, inputs)
    return _tabulate(probe, search)
