"""A suite of simulations as a correction to theory, within its k, z and parameters and beyond them.

Let C be log10 of the emulated spectrum over HMcode's. With theory as its baseline, the suite's
boost is ρ(k, z) · HMcode's + the emulated simulations. A suite may have a *plain* baseline instead,
the analytic spectrum or none. It then gives its own spectrum directly, and needs no theory.

With `extend`, C is evaluated near the suite's edge. Just past the edge, that is at the k and z that
were asked for. Further out they approach a limit, a fixed distance past the edge. So C is
continuous in value and slope, and then constant. Below the lowest k and beyond the redshifts it
fades, since theory is exact in the linear limit. Past the suite's box of parameters, C is evaluated
at a nearer cosmology in the same way.

`benchmarks/extension.py` and `past_box.py` check the constants, by training on part of a suite and
scoring the rest.
"""

from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import analytic, interpolation, spectrum
from dgpfco_jax.cosmology.interpolation import Grid, Interpolator, Surface, read_at
from dgpfco_jax.cosmology.parameters import standard
from dgpfco_jax.cosmology.power.conditions import Point, cosmology_of, log_hubble
from dgpfco_jax.cosmology.power.corrections import Correction, Query, Term
from dgpfco_jax.cosmology.power.domain import Domain
from dgpfco_jax.cosmology.ranges import Space, all_hold, mira_titan_cosmology
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.cosmology.theory.model import Solved
from dgpfco_jax.cosmology.theory.shipped import USUAL_RANGES
from dgpfco_jax.cosmology.theory.values import TheoryAt, TheoryValues, smooth_ramp
from dgpfco_jax.emulator.multifidelity import MultiFidelity

# Rising values, of which only the first and the last count.
Nodes: TypeAlias = Numeric | tuple[np.ndarray | float, np.ndarray | float]

# The k and z at which C is evaluated stop this far past an edge, in log10 k and in ln(1 + z).
X_STOP, Z_STOP = 0.02, 0.07
# C dies away over this distance below the lowest k, and over this one beyond the redshifts.
_LOW_K_FADE, _Z_FADE = 0.3, 1.5
# HMcode's error in dex, far past the edge; and the distance over which the sd rises to it.
_K_ERROR, _K_GROWTH = 0.025, 0.7
_Z_ERROR, _Z_GROWTH = 0.02, 0.6
# The cosmology at which C is evaluated stops this many of the box's widths past its edge, and C
# dies away over this distance from that cosmology, in units of theory's ranges.
_BOX_STOP, _BOX_FADE = 1.0, 0.7
# HMcode's error in dex, far past the box; and the distance over which the sd rises to it.
_BOX_ERROR, _BOX_GROWTH = 0.016, 0.3
# No w_0 + w_a is as low as this.
_FAR_BELOW = -100.0
# Keeps the derivative of a distance finite inside the box.
_LEAST_SQUARE = 1e-30
# HMcode's error counts in full where the boost is above about this many dex. Elsewhere it counts at
# least by this share.
_NONLINEAR, _LINEAR_SHARE = 0.3, 0.1
# Without theory a straight line goes on from the last k. Its error, over a distance d in log10 k,
# is about the first of these times d, plus the second times d².
_SLOPE_ERROR, _BEND_ERROR = 0.2, 0.2
# Between these k in 1/Mpc, the kinds of spectrum pass from CAMB's to the suite's. Below them linear
# theory is exact, and a suite departs from it only by its own approximations and its few modes.
_ANCHOR_X = np.log10([0.003, 0.015])
# Keeps the derivative of the spline's sd finite at a node, where that sd is zero.
_LEAST_VARIANCE = 1e-24
# The residual from HMcode is small, but is more curved in z, for its slope, than a whole spectrum.
# Chosen by leaving out redshifts of Mira-Titan's training cosmologies; benchmarks/mira_titan.py
# checks it.
_BENDS_MORE = 4.0


def slope_in_z(
    gp: MultiFidelity, grid: Grid, log_boost: Float[np.ndarray, "redshift point"] | None = None
) -> Float[np.ndarray, " point"]:
    """The RMS slope in ln(1 + z) of the emulated curves, given any mean boost of HMcode.

    Where the scale factor of that changes with z, the emulator's centre changes to make up for it.
    """
    shape = grid.log_z.size, grid.x.size
    rises = np.diff(np.vstack([gp.centre, gp.basis(np)]).reshape(-1, *shape), axis=1)
    if log_boost is not None:
        between = 0.5 * (log_boost[1:] + log_boost[:-1])
        rises[0] += np.diff(gp.scale_factors[0].reshape(shape), axis=0) * between
    squares = np.sum(rises**2 / np.diff(grid.log_z)[:, None], axis=(0, 1))
    slope = np.sqrt(squares / (np.ptp(grid.log_z) or 1.0))
    return slope if log_boost is None else _BENDS_MORE * slope


def suite_inputs(domain: Domain, point: Point, xp: ArrayModule) -> Float[Numeric, "... input"]:
    """The inputs of the simulations' Gaussian processes."""
    if domain.baseline == "analytic":
        return analytic.coordinates(mira_titan_cosmology(point.params, xp), xp)
    if domain.baseline == "none" or point.solved is None:
        return point.params
    # Theory's inputs, and any parameters that it knows nothing of, such as those of feedback.
    others = [i for i, name in enumerate(domain.space.names) if not standard(name)]
    if not others:
        return point.solved.inputs
    return xp.concatenate([point.solved.inputs, point.params[..., np.array(others)]], axis=-1)


def plain_baseline(
    domain: Domain, point: Point, x: Numeric, log_z: Numeric, xp: ArrayModule
) -> Numeric:
    """The baseline that is subtracted from y = log10(k^1.5·P / 2π²), where theory is not used."""
    if domain.baseline == "analytic":
        cosmology = mira_titan_cosmology(point.params, xp)
        today = analytic.log_linear(cosmology, xp.exp(LN10 * x), xp)
        growth = analytic.log_growth(cosmology, xp.expm1(log_z)[..., None], xp)
        return (today + 2.0 * growth) / LN10 - 1.5 * x
    if domain.ratio:
        return spectrum.transform(x, xp.zeros(()))
    # On a grid in h/Mpc, what is left is y in h-units.
    return -1.5 * point.log_h if domain.trained.in_h_units else xp.zeros(())


def _past(value: Numeric, nodes: Nodes, xp: ArrayModule) -> Numeric:
    """How far a value lies past the ends of some nodes: negative below them, and zero within."""
    return xp.where(
        value < nodes[0], value - nodes[0], xp.where(value > nodes[-1], value - nodes[-1], 0.0)
    )


def levelled(value: Numeric, nodes: Nodes, stop: np.ndarray | float, xp: ArrayModule) -> Numeric:
    """The value itself within the nodes. Beyond them it levels off, at the distance `stop`."""
    beyond = _past(value, nodes, xp)
    return value - beyond + stop * xp.tanh(beyond / np.where(stop, stop, 1.0))


def _near_box(box: Space, params: Float[Numeric, "... parameter"], xp: ArrayModule) -> Numeric:
    """The parameters at which C is evaluated."""
    low, high = np.array(box.low), np.array(box.high)
    near = levelled(params, (low, high), _BOX_STOP * (high - low), xp)
    if not box.joint:
        return near
    # Through w_a, the sum w_0 + w_a stops half way from its bound to zero.
    w_0, w_a = (box.names.index(name) for name in box.dark_energy)
    total, most = near[..., w_0, None] + near[..., w_a, None], box.sum_range[1]
    held = levelled(total, (_FAR_BELOW, most), -0.5 * most, xp)
    return near + (held - total) * (np.arange(low.size) == w_a)


def _evaluated_at(
    query: Query, point: Point, theory: TheoryValues
) -> tuple[Point, Solved, Numeric | None]:
    """The cosmologies at which C is evaluated, and their solution.

    Last is any squared distance from those asked for, in units of theory's ranges.
    """
    domain, region, xp, box = query.domain, query.request.past_box, query.xp, query.domain.space
    if region is None or (xp is np and box.contains(point.params, False).all()):
        return point, theory.solved, None
    params = _near_box(box, xp.where(all_hold(point.conditions), point.params, box.middle), xp)
    solved = theory.theory.solve(cosmology_of(domain, box, params, xp), xp)
    ranges = USUAL_RANGES if theory.theory.networks else region.space.bounds
    widths = {standard(n) or n: ranges[n][1] - ranges[n][0] for n in region.space.names}
    steps = [(theory.solved.value(n, xp) - solved.value(n, xp)) / w for n, w in widths.items() if w]
    distance = xp.sum(xp.concatenate(steps, axis=-1) ** 2, axis=-1, keepdims=True)
    return Point(params, log_hubble(domain, params, xp), solved), solved, distance


class _Curves(NamedTuple):
    """The emulated curves at some z, and the scale factor of HMcode's boost, if they have one.

    x is log10 k in the suite's own unit.
    """

    x: Numeric
    emulated: Surface
    scale_factor: Surface | None


class _Errors(NamedTuple):
    """The emulator's errors at some z. Beyond the grid they keep their last values.

    Attributes:
        held: reads any table there.
        modes: the curves whose independent multiples make up the emulator's error.
        squares: of those, on the grid.
        spline_sd: the error of the spline in z, for a unit slope.
        z_slope: the slope that it is multiplied by.
    """

    x: Numeric
    held: Interpolator
    modes: Surface
    squares: Float[Numeric, "mode cell"]
    spline_sd: Numeric
    z_slope: Surface


class _Modes(NamedTuple):
    """The emulator's modes of error at some cosmologies, and last the error between redshifts.

    Attributes:
        weight: takes an error of the simulations to one of the spectrum.
    """

    tables: _Errors
    mode_sds: Numeric
    weight: Numeric | float

    def _between_redshifts(self, xp: ArrayModule) -> Numeric:
        return self.tables.spline_sd * self.tables.z_slope(None, xp)

    def sds(self, xp: ArrayModule) -> list[Numeric]:
        """See `ErrorModes`. Nearby errors are nearly equal, so their sd is interpolated."""
        log_variance = xp.log(self.mode_sds**2 @ self.tables.squares + np.finfo(float).tiny)
        emulated = xp.exp(0.5 * self.tables.held(log_variance, xp))
        return [self.weight * emulated, self.weight * self._between_redshifts(xp)]

    def each(self, zero: Numeric, xp: ArrayModule) -> list[Numeric]:
        """See `ErrorModes`."""
        emulated = self.tables.modes.terms(self.mode_sds, zero.ndim, xp)
        between = zero + self.weight * self._between_redshifts(xp)
        return [zero + self.weight * emulated, between[None]]

    def drawn(self, normal: Float[Numeric, "draw ... mode"], xp: ArrayModule) -> Numeric:
        """See `ErrorModes`."""
        emulated = self.tables.modes(normal[..., :-1] * self.mode_sds, xp)
        return self.weight * (emulated + normal[..., -1:] * self._between_redshifts(xp))


class _SuiteAt(NamedTuple):
    """A suite's tables where C is evaluated.

    Attributes:
        log_z: ln(1 + z) there; and `past_z`, how far that which was asked for lies past the grid.
        errors: if they are wanted.
        theory: its tables there, with `extend`.
        kept: the share of C that the spectrum keeps, unless that waits for h.
    """

    log_z: Numeric
    past_z: Numeric
    curves: _Curves
    errors: _Errors | None
    theory: TheoryAt | None
    kept: Numeric | None = None


class Simulations(Correction):
    """A multi-fidelity model whose curves run over a grid of (redshift, k).

    Attributes:
        z_slope: the RMS slope of its curves in ln(1 + z), which sets the error of the spline in z.
    """

    gp: MultiFidelity
    grid: Grid
    z_slope: Float[Numeric, " point"]

    is_of_boost: ClassVar[bool] = True

    @property
    def mode_count(self) -> int:
        """See `Correction`."""
        return self.gp.mode_count + 1

    def applies(self, query: Query) -> bool:
        """See `Correction`."""
        return not query.request.is_linear

    def _errors(self, log_z: Numeric, xp: ArrayModule) -> _Errors:
        grid, modes = self.grid, self.gp.error_modes(xp)
        held = grid.along_z(xp.clip(log_z, grid.log_z[0], grid.log_z[-1]), xp)
        variance = interpolation.spline_variance(grid.log_z, grid.along_z(log_z, xp), log_z, xp)
        return _Errors(
            grid.x,
            Interpolator(held),
            Surface.of(xp.zeros(modes.shape[1]), modes, held, xp),
            modes**2,
            xp.sqrt(variance + _LEAST_VARIANCE)[..., None],
            Surface(self.z_slope, None),
        )

    def _read_at(self, query: Query, at: _SuiteAt, x: Numeric) -> _SuiteAt:
        """The suite's own tables, read for these log10 k in its own unit."""
        xp, nodes = query.xp, self.grid.x
        x = levelled(x, nodes, X_STOP, xp) if query.request.extend else x
        errors = at.errors if query.wants_errors else None
        errors = errors and read_at(errors, xp.clip(x, nodes[0], nodes[-1]), xp)
        return at._replace(curves=read_at(at.curves, x, xp), errors=errors)

    def tables(self, query: Query, log_z: Numeric) -> _SuiteAt:
        """See `Correction`. Where k and a table's grid are in different units, k waits for h."""
        gp, grid, request, xp = self.gp, self.grid, query.request, query.xp
        past_z = _past(log_z, grid.log_z, xp)[..., None]
        log_z = levelled(log_z, grid.log_z, Z_STOP, xp) if request.extend else log_z
        along_z = grid.along_z(log_z, xp)
        rho = Surface.of(gp.scale_factors[0], None, along_z, xp) if len(gp.scale_factors) else None
        at = _SuiteAt(
            log_z,
            past_z,
            _Curves(grid.x, Surface.of(gp.centre, gp.basis(xp), along_z, xp), rho),
            self._errors(log_z, xp) if query.wants_errors else None,
            TheoryAt.of(query.theory, log_z, xp) if query.theory and request.extend else None,
        )
        if request.k_in_h_units != query.domain.trained.in_h_units:
            return at
        at = self._read_at(query, at, query.log_k)
        if request.k_in_h_units:
            return at
        theory = at.theory and read_at(at.theory, at.curves.x, xp)
        return at._replace(theory=theory, kept=self._kept(query, at, xp.zeros(())))

    def _past_k(self, query: Query, log_h: Numeric) -> Numeric:
        return _past(query.x(log_h, query.domain.trained.in_h_units), self.grid.x, query.xp)

    def _kept(self, query: Query, at: _SuiteAt, log_h: Numeric) -> Numeric:
        """The share of C that a spectrum keeps at its k and z."""
        xp, kept = query.xp, query.xp.ones(())
        if query.request.extend:
            below = xp.minimum(self._past_k(query, log_h), 0.0) / _LOW_K_FADE
            kept = xp.exp(-(below**2) - (at.past_z / _Z_FADE) ** 2)
        if query.request.kind is None:
            return kept
        return kept * smooth_ramp(query.x(log_h), _ANCHOR_X, xp)

    def term(self, query: Query, at: _SuiteAt, point: Point, theory: TheoryValues | None) -> Term:
        """See `Correction`. Without theory, the departure is the suite's whole spectrum."""
        domain, request, xp = query.domain, query.request, query.xp
        in_h_units = domain.trained.in_h_units
        if request.k_in_h_units != in_h_units:
            at = self._read_at(query, at, query.x(point.log_h, in_h_units))
        near, solved, distance = (
            _evaluated_at(query, point, theory) if theory else (point, None, None)
        )
        inputs = suite_inputs(domain, near, xp)
        departure = at.curves.emulated(self.gp.weights(inputs, xp), xp)
        x = at.curves.x + near.log_h if in_h_units else at.curves.x
        if at.curves.scale_factor is None:
            baseline = plain_baseline(domain, near, x, at.log_z, xp)
            departure = spectrum.log_power(x, departure + baseline)
        term = Term(departure)
        if theory and solved:
            there = at.theory
            if there and (in_h_units or request.k_in_h_units):
                there = read_at(there, x, xp)
            departure = _from_hmcode(domain, at.curves, departure, theory, there, solved)
            kept = self._kept(query, at, point.log_h) if at.kept is None else at.kept
            weight = kept if distance is None else kept * xp.exp(-distance / _BOX_FADE**2)
            term = Term(departure, weight, covers=kept)
        if at.errors is None or not query.wants_errors:
            return term
        past_k = self._past_k(query, point.log_h)
        errors = _errors_beyond(query, theory, term, past_k, at.past_z, distance)
        modes = _Modes(at.errors, self.gp.mode_sds(inputs, xp), term.weight)
        return term._replace(errors=errors, modes=modes)


def _from_hmcode(
    domain: Domain,
    curves: _Curves,
    emulated: Numeric,
    theory: TheoryValues,
    there: TheoryAt | None,
    solved: Solved,
) -> Numeric:
    """C: the suite's boost of P_cb less HMcode's. `there` is theory where it is evaluated."""
    xp = theory.xp
    if curves.scale_factor is not None:
        hmcode = there.log_boost(theory.theory, solved, xp) if there else theory.log_boost
        return (curves.scale_factor(None, xp) - 1.0) * hmcode + emulated
    values = there.values(theory.theory, solved, xp) if there else theory
    boost = values.boost_of_cb(domain.convention or "total", emulated - values.log_cb)
    return boost - values.log_boost


def _errors_beyond(
    query: Query,
    theory: TheoryValues | None,
    term: Term,
    past_k: Numeric,
    past_z: Numeric,
    distance: Numeric | None,
) -> dict[str, Numeric]:
    """The sds of the errors that come of going beyond the suite."""
    xp, sds = query.xp, {}
    if query.request.extrapolate and not query.request.extend:
        sds["straight_on"] = xp.abs(past_k) * _SLOPE_ERROR + past_k**2 * _BEND_ERROR
    if theory is None:
        return sds
    if query.request.extend:
        nonlinear = xp.tanh(xp.abs(theory.log_boost) / _NONLINEAR)
        share = _LINEAR_SHARE + (1.0 - _LINEAR_SHARE) * nonlinear
        sds["past_k"] = share * _K_ERROR * xp.tanh(xp.maximum(past_k, 0.0) / _K_GROWTH)
        sds["past_z"] = share * _Z_ERROR * xp.tanh(xp.abs(past_z) / _Z_GROWTH)
        if distance is not None:
            whole = xp.hypot(xp.hypot(theory.linear_sd(), theory.boost_sd()), _BOX_ERROR * share)
            sds["past_box"] = xp.tanh(xp.sqrt(distance + _LEAST_SQUARE) / _BOX_GROWTH) * whole
    return sds | {"faded_departure": (1.0 - term.weight) * term.departure}
