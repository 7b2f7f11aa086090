"""Fit a Gaussian surrogate to the likelihood, and tabulate it as a `Transport`.

Write a point as (η, z), with η = log θ_W (see `layout`). The log posterior is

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

In a user's model g is every site with a Gaussian prior, and η may have several axes. f may then
depend on η too, so the quadratic spans the whole point. Each axis is searched and tabulated with
the others held at their centres.

**Search.** Each step blends a new expansion into (C, b), moves z towards m, and takes a Newton
step on log e(η). The first steps expand about the current point, and so ascend to the mode. The
later ones expand about draws from N(z, P⁻¹), and so average over the posterior's width.

**Tables.** The nodes of η are quantiles of e(η). Each gets its m, and its sds along a basis that
nearly diagonalises every node's P.

The surrogate sets only how fast the sampler mixes: the slice is always taken on the exact density.
benchmarks/samplers.py measures that speed for the constants below, all together, and
tests/fitting/test_fit.py requires fits to converge with them, on strong data and on pure noise.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack
from scipy.special import ndtr

from dgpfco_jax._base.types import ArrayModule, Numeric, Tree
from dgpfco_jax.sampling.layout import Layout
from dgpfco_jax.sampling.target import Probe
from dgpfco_jax.sampling.transport import NODE_SCORES, Transport

# The expansion.
# The step of the likelihood's forward differences. The parallel solver rounds more, and needs a
# longer one: on Mira-Titan, that is where the errors from rounding and from curvature are equal.
# tests/test_mira_titan.py checks that its fits then take under twice the likelihood calls.
_STEP, _PARALLEL_STEP = 2e-5, 5e-4
_SIDE_STEP = 0.1  # The step of the side terms' central differences.
# The least curvature of a side term, which keeps the surrogate proper where that is flat or convex.
# The second is for a site on the real line whose prior gives no scale.
_MIN_SIDE_CURVATURE, _MIN_UNSCALED_CURVATURE = 0.1, 1e-6
_MOST_COUPLED = 64  # Cross terms cost two rows a pair. With more entries they are left out.
# The prior of theta_s reaches a point through the log of the latent layer's range, which is far
# from linear. So the surrogate sees it with a floor on that range, and blurred by this variance.
# Both matter only with weak data, and were chosen on draws from the prior.
_RANGE_FLOOR = 1.0
_RANGE_VARIANCE = 0.7

# The search.
_ASCENT_STEPS = 10
# With sites of the user's own there are up to so many more, while the last one moved this far.
_SPARE_STEPS, _SETTLED_SDS = 14, 1.5
_ASCENT_WEIGHT = 0.7  # The share of each new expansion in the blend, in the ascent.
SEARCH_NORMALS = 4  # Each gives two averaging steps, about opposite draws.
# Averaging step i gives its expansion the share 1 / (_AVERAGE_START + _AVERAGE_GROWTH·i). A growth
# of 1 would make a plain mean; less favours the later steps.
_AVERAGE_START = 3.0
_AVERAGE_GROWTH = 0.7
_MAX_MOVE = 0.7  # No coordinate moves further in one step, in units of its prior sd or of 1.
_ETA_STEP = 0.3  # The step of the central differences of log e(η).
_MIN_ETA_CURVATURE = 0.5  # Keeps Newton's step uphill, and the sd of η at most √2.

# The tables.
_MEDIAN = NODE_SCORES.size // 2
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

    curvature: Float[Numeric, "size size"]
    linear: Float[Numeric, " size"]


class _Gaussians(NamedTuple):
    """Prior times surrogate at some η: m, P's lower Cholesky factor, log e, and K's diagonal."""

    mean: Float[Numeric, "eta rest"]
    precision_root: Float[Numeric, "eta rest rest"]
    log_evidence: Float[Numeric, " eta"]
    prior_variance: Float[Numeric, "eta knot"]


class _Search(NamedTuple):
    """Where the search stands, the Gaussian's width there, and the surrogate so far.

    `moved` is how far the last step aimed to go, in units of that width.
    """

    point: Float[Numeric, " size"]
    precision_root: Float[Numeric, "rest rest"]
    eta_sd: Float[Numeric, " axis"]
    quadratic: _Quadratic
    moved: Numeric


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


class _Stencil(NamedTuple):
    """Where the side terms are evaluated for their curvature, and how that is kept in bounds.

    Attributes:
        entries: a unit vector for each entry of the vector that they depend on.
        first, second: the same, among those entries, for each pair that has a cross term.
        floor, variance: each entry's least curvature, and the variance by which it is blurred.
        is_unscaled: which entries of the whole vector have a prior that gives no scale.
    """

    entries: Float[np.ndarray, "entry size"]
    first: Float[np.ndarray, "pair entry"]
    second: Float[np.ndarray, "pair entry"]
    floor: Float[np.ndarray, " entry"]
    variance: Float[np.ndarray, " entry"]
    is_unscaled: np.ndarray


@functools.lru_cache(maxsize=16)
def _stencil(layout: Layout) -> _Stencil:
    sides = layout.having("side")
    coupled = layout.entries(layout.sites[name] for name in layout.coupled)
    probed = coupled | layout.entries(layout.side_sites)
    unscaled = layout.entries(s for s in sides if s.kind == "unbounded" and s.frame != "scaled")
    floor = np.where(unscaled, _MIN_UNSCALED_CURVATURE, _MIN_SIDE_CURVATURE * layout.entries(sides))
    blur = _RANGE_VARIANCE * layout.entries(layout.sites[theta] for _, theta in layout.warps)
    paired = np.eye(probed.sum())[coupled[probed] & (coupled.sum() <= _MOST_COUPLED)]
    first, second = (paired[index] for index in np.triu_indices(len(paired), 1))
    entries = np.eye(layout.size)[probed]
    return _Stencil(entries, first, second, floor[probed], blur[probed], unscaled)


def _expand_side_terms(
    probe: Probe, nearby: Float[Numeric, "row size"], step: float
) -> tuple[Float[Numeric, " size"], Float[Numeric, "size size"]]:
    """Slope and curvature of the side terms, at the first of the points of `_expand`.

    The terms are expanded along the unconstrained entries that they depend on, and carried to the
    point by the chain rule. Blurring a Gaussian of curvature c by a variance V divides both its
    slope and its curvature by 1 + V·c.
    """
    layout, xp, stencil = probe.layout, probe.xp, _stencil(probe.layout)
    unconstrained = layout.to_unconstrained(nearby, _RANGE_FLOOR, xp)
    count, pairs = len(stencil.entries), stencil.first + stencil.second
    moves = _SIDE_STEP * np.vstack([stencil.entries, pairs @ stencil.entries])
    rows = xp.concatenate([unconstrained, unconstrained[0] + np.vstack([-moves, moves])])
    values = probe.at_rows("side_terms", rows)
    below, above = xp.split(values[len(nearby) :], 2)
    along_moves = (2.0 * values[0] - below - above) / _SIDE_STEP**2
    own = xp.diag(xp.maximum(along_moves[:count], 0.0))
    if pairs.size:
        cross = (
            stencil.first.T * (along_moves[count:] - pairs @ along_moves[:count])
        ) @ stencil.second
        own = xp.diag(along_moves[:count]) + 0.5 * (cross + cross.T)
        sizes, directions = xp.linalg.eigh(xp.where(xp.isfinite(own), own, 0.0))
        own = (directions * xp.maximum(sizes, 0.0)) @ directions.T
    own = own + xp.diag(xp.maximum(stencil.floor - own.diagonal(), 0.0))
    blur = 1.0 / (1.0 + stencil.variance * own.diagonal())
    jacobian = (unconstrained[1:] - unconstrained[0]) @ stencil.entries.T / step
    blurred = jacobian * xp.sqrt(blur)
    sharp_slope = (values[1 : len(nearby)] - values[0]) / step
    change_by_blur = (blur - 1.0) * (above - below)[:count] / (2.0 * _SIDE_STEP)
    return sharp_slope + jacobian @ change_by_blur, blurred @ own @ blurred.T


def _expand(probe: Probe, point: Float[Numeric, " size"]) -> _Quadratic:
    """The expansion about a point, from one batch of nearby likelihoods.

    Differences cost fewer operations here than autodiff, and compile far sooner.
    """
    xp, step = probe.xp, _PARALLEL_STEP if probe.layout.parallel else _STEP
    # The point itself, then a small step along each entry.
    nearby = point + step * np.eye(point.size + 1, point.size, -1)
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
    return _Quadratic(curvature, slope + curvature @ point)


def _gaussians(
    probe: Probe,
    quadratic: _Quadratic,
    point: Float[Numeric, " size"],
    etas: Float[Numeric, "eta axis"],
) -> _Gaussians:
    """Prior times surrogate, at each η."""
    xp, axes, knots = probe.xp, probe.layout.axes, probe.layout.knots
    curvature, rest = quadratic.curvature[axes:, axes:], point.size - axes

    def at(prior_mean: Numeric, prior_cov: Numeric, log_prior: Numeric, linear: Numeric) -> Tree:
        prior_root = _cholesky(prior_cov, xp)
        whiten = _solve(prior_root, np.eye(knots, rest), xp)  # Padded with zeros.
        white_prior_mean = whiten[:, :knots] @ prior_mean
        root = _cholesky(curvature + whiten.T @ whiten, xp)
        white_mean = _solve(root, linear + white_prior_mean @ whiten, xp)
        half_log_dets = xp.log(prior_root.diagonal()).sum() + xp.log(root.diagonal()).sum()
        squares = white_mean @ white_mean - white_prior_mean @ white_prior_mean
        log_evidence = log_prior - half_log_dets + 0.5 * squares
        return _solve(root, white_mean, xp, transposed=True), root, log_evidence

    rows = xp.concatenate([etas, xp.broadcast_to(point[axes:], (len(etas), rest))], axis=1)
    mean, cov, log_prior = probe.at_rows("latent_prior", rows)
    # Given η, the quadratic has another linear term in z, and a constant.
    linear = quadratic.linear - etas @ quadratic.curvature[:axes]
    constant = 0.5 * xp.sum(etas * (quadratic.linear + linear)[:, :axes], axis=1)
    centre, root, log_evidence = probe.map(at, mean, cov, log_prior + constant, linear[:, axes:])
    return _Gaussians(centre, root, log_evidence, cov.diagonal(0, 1, 2))


def _refine(
    probe: Probe,
    search: _Search,
    weight: Numeric | float,
    normal: Float[Numeric, " rest"],
    is_spare: Numeric,
) -> _Search:
    """Blend in the expansion at a draw from the current Gaussian, and move towards the new mean.

    A step that gives no finite point is dropped, and so is a spare one once the search has settled.
    """
    xp, point, layout = probe.xp, search.point, probe.layout
    axes, is_wanted = layout.axes, ~is_spare | (search.moved > _SETTLED_SDS)
    if xp is np and not is_wanted:
        return search
    offset = _solve(search.precision_root, normal, xp, transposed=True)
    fresh = _expand(probe, point + xp.append(np.zeros(axes), offset))
    quadratic = jax.tree.map(lambda old, new: old + weight * (new - old), search.quadratic, fresh)

    steps = _ETA_STEP * np.vstack([np.zeros(axes), -np.eye(axes), np.eye(axes)])
    near = _gaussians(probe, quadratic, point, point[:axes] + steps)
    here, below, above = xp.split(near.log_evidence, [1, 1 + axes])
    eta_curvature = xp.maximum((2.0 * here - below - above) / _ETA_STEP**2, _MIN_ETA_CURVATURE)
    eta_slope = (above - below) / (2.0 * _ETA_STEP)
    eta_move = xp.clip(eta_slope / eta_curvature, -_MAX_MOVE, _MAX_MOVE)
    move = near.mean[0] - point[axes:]
    # An entry of unknown scale is measured by its own size, so that it can go far in a few steps.
    side_units = (1.0 + xp.abs(point) * _stencil(layout).is_unscaled)[axes + layout.knots :]
    units = xp.append(xp.sqrt(xp.maximum(near.prior_variance[0], 1.0)), side_units)
    root = near.precision_root[0]
    moved = xp.sqrt(xp.sum((move @ root) ** 2) + xp.sum(eta_slope**2 / eta_curvature))
    move *= xp.minimum(1.0, _MAX_MOVE / xp.abs(move / units).max(initial=0.0))
    after = _Search(point + xp.append(eta_move, move), root, eta_curvature**-0.5, quadratic, moved)
    is_taken = is_wanted & xp.isfinite(after.point).all()
    return jax.tree.map(lambda new, old: xp.where(is_taken, new, old), after, search)


def _along_each_axis(
    probe: Probe,
    search: _Search,
    centre: Float[Numeric, " axis"],
    etas: Float[Numeric, "axis eta"],
    keep: Callable[[_Gaussians, Numeric], Tree],
) -> Tree:
    """What `keep` makes of the Gaussians at each axis's η, with the others at their centre."""

    def one(is_axis: Numeric, own: Numeric) -> Tree:
        rows = probe.xp.where(is_axis, own[:, None], centre)
        return keep(_gaussians(probe, search.quadratic, search.point, rows), own)

    return probe.map(one, np.eye(centre.size, dtype=bool), etas)


def _eta_nodes(probe: Probe, search: _Search) -> Float[Numeric, "axis node"]:
    """The quantiles of η that match `NODE_SCORES`, spread from the median to their least gap."""
    xp, centre, sd = probe.xp, search.point[: probe.layout.axes], search.eta_sd[:, None]

    def quantiles_of(scan: _Gaussians, etas: Numeric) -> Numeric:
        fine = xp.linspace(etas[0], etas[-1], _FINE_POINTS)
        log_evidence = xp.interp(fine, etas, xp.nan_to_num(scan.log_evidence, nan=_LOG_OF_ZERO))
        mass = xp.exp((log_evidence - log_evidence.max()) / _WIDEN**2)
        return xp.interp(ndtr(NODE_SCORES), (xp.cumsum(mass) - 0.5 * mass) / mass.sum(), fine)

    scanned = centre[:, None] + sd * _SCAN_SDS
    quantiles = _along_each_axis(probe, search, centre, scanned, quantiles_of)
    gaps = xp.maximum(xp.diff(quantiles), _MIN_NODE_GAP * sd)
    rise = xp.concatenate([0.0 * sd, xp.cumsum(gaps, axis=1)], axis=1)
    return quantiles[:, _MEDIAN, None] + rise - rise[:, _MEDIAN, None]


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
    xp, axes, etas = probe.xp, probe.layout.axes, _eta_nodes(probe, search)
    # The basis that diagonalises the precision at ±1 sd does so nearly everywhere between. Each
    # axis goes a different share of the way, which keeps the directions that they sway apart.
    below, above = etas[:, _MEDIAN - 1], etas[:, _MEDIAN + 1]
    ends = xp.stack([below, below + np.linspace(1.0, 0.5, axes) * (above - below)])
    first, second = _gaussians(probe, search.quadratic, search.point, ends).precision_root
    basis = _common_basis(first, second, xp)

    def mean_and_log_sd(nodes: _Gaussians, _: Numeric) -> Numeric:
        # The diagonal of Bᵀ·P·B.
        precision = xp.sum((nodes.precision_root.mT @ basis) ** 2, axis=1)
        return xp.stack([nodes.mean, -0.5 * xp.log(precision)])

    tables = _along_each_axis(probe, search, etas[:, _MEDIAN], etas, mean_and_log_sd)
    # The axes' tables are added, so each keeps an equal share of their common middle.
    tables = tables - (1.0 - 1.0 / axes) * tables[:, :, _MEDIAN, None]
    # At −1 sd Bᵀ·P·B is the identity, so this is the share of it that comes from C.
    informed = xp.sum(basis * (search.quadratic.curvature[axes:, axes:] @ basis), axis=0)
    return Transport(
        normal_score=xp.tile(NODE_SCORES, (axes, 1)),
        eta=etas,
        centre=tables[:, 0],
        log_scale=tables[:, 1],
        basis=basis,
        tail_weight=xp.append(np.ones(axes), xp.clip(informed, 0.0, 1.0)),
    )


def fit_transport(
    probe: Probe, start: Float[Numeric, " size"], normals: Float[Numeric, "pair rest"]
) -> Transport:
    """Ascend from the unconstrained sites `start` to the mode, then average about it.

    Averaging over the posterior's width centres the surrogate on the mean, which a skewed
    likelihood sets well apart from the mode.
    """
    xp, layout = probe.xp, probe.layout
    size, rest = layout.size, layout.size - layout.axes
    ascent = _ASCENT_STEPS + (_SPARE_STEPS if layout.own_sites else 0)
    pairs = (normals[:, None] * np.array([[1.0], [-1.0]])).reshape(-1, rest)
    averaging = 1.0 / (_AVERAGE_START + _AVERAGE_GROWTH * np.arange(len(pairs)))
    weights = np.append(np.full(ascent, _ASCENT_WEIGHT), averaging)
    weights[0] = 1.0  # The first expansion has nothing to be blended with.
    is_spare = np.isin(np.arange(weights.size), np.arange(_ASCENT_STEPS, ascent))
    inputs = weights, xp.concatenate([np.zeros((ascent, rest)), pairs]), is_spare

    flat = _Quadratic(xp.zeros((size, size)), xp.zeros(size))
    point = layout.to_point(start, xp)
    search = _Search(point, xp.eye(rest), xp.ones(layout.axes), flat, xp.zeros(()))
    search, _ = probe.scan(lambda now, given: (_refine(probe, now, *given), None), search, inputs)
    return _tabulate(probe, search)
