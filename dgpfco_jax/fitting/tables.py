"""What a fit keeps of a user's model, so that it predicts without the function.

Whatever the model, a draw of its sites gives y a `MaternProcess`: inputs W(x), a θ, a mean and a
noise. That is GP.FCO on the inputs W. So the fit tabulates those four for each draw, and the
curve's posterior then comes from `conditional`, as for the built-in models.

W and the mean are wanted at any x. The model is run on a fine grid, n points at a time, since it
may hold arrays of that length. Each run keeps the data's first and last x. The values count only if
those two stay the same, and if the data's own x keep their values when they are reversed, and when
every other one is moved. Otherwise they are no function of x alone, and are known only at the data.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dgpfco_jax._base.compiling import program
from dgpfco_jax._base.errors import FitWarning, InputError
from dgpfco_jax._base.types import Arrays, Numeric
from dgpfco_jax.fitting.conditional import Processes
from dgpfco_jax.gp import DenseNoise, MarkovNoise, Noise
from dgpfco_jax.models import KNOTS
from dgpfco_jax.sampling.own_model import OwnModel
from dgpfco_jax.sampling.programs import Problem

# The fine grid, for x scaled to [0, 1]. It holds the knots, so a warp is exact on it. Between its
# points, a straight line misses a sine of ten periods by 0.05% of its amplitude. It reaches as far
# again as the data on each side, more coarsely.
_WITHIN = np.linspace(0.0, 1.0, 20 * (KNOTS.size - 1) + 1)
_BEYOND = np.linspace(0.0, 1.0, 246)[1:]
# Values that differ by this share of their size are the same but for rounding.
_ROUNDING = 1e-11
# A table is stored by its principal components, if there are fewer than one of these.
_RANKS = (12, 64)
# The most numbers in the noises of all draws. With more, only some draws are tabulated.
_MOST_NOISE = 40_000_000
_NOISE_FIELDS = {DenseNoise: ("cov",), MarkovNoise: ("variance", "transition", "readout", "cross")}
_AT_THE_DATA = {"inputs", "mean", "theta"}


def noise_fields(noise: Noise | None) -> Arrays:
    """The arrays that make a noise, by name."""
    names = () if noise is None else _NOISE_FIELDS[type(noise)]
    return {name: getattr(noise, name) for name in names}


def noise_from(fields: dict[str, Any], start: int) -> Noise:
    """The inverse of `noise_fields`. `start` is that of a Markov noise's band."""
    return DenseNoise(**fields) if "cov" in fields else MarkovNoise(**fields, start=start)


class ModelTable(NamedTuple):
    """An array for each draw: `first` + `weights`·`basis`, or `first` + `weights` with no basis.

    Attributes:
        x: where its entries lie, if it is a function of x.
    """

    first: Float[np.ndarray, "*entry"]
    weights: Float[np.ndarray, "draw rank"]
    basis: Float[np.ndarray, "rank flat"]
    x: Float[np.ndarray, " point"] = np.zeros(0)

    @classmethod
    def of(cls, values: Float[np.ndarray, " draw *entry"]) -> "ModelTable":
        """Their table. An entry that is not finite in some draw becomes infinite in all."""
        flat = values.reshape(len(values), -1)
        low, high = flat.min(axis=0), flat.max(axis=0)
        finite = np.isfinite(low) & np.isfinite(high)
        first, varies = np.where(finite, flat[0], np.inf), finite & (low < high)
        sizes = np.maximum(-low, high)[varies]
        scaled, random = (flat[:, varies] - first[varies]) / sizes, np.random.default_rng(0)
        for rank in (rank for rank in _RANKS if rank < min(flat.shape) / 1.5):
            span, _ = np.linalg.qr(scaled @ random.standard_normal((sizes.size, rank)))
            turn, lengths, rows = np.linalg.svd(span.T @ scaled, full_matrices=False)
            used = lengths > 0.1 * _ROUNDING
            weights = span @ (turn * lengths)[:, used]
            if np.abs(weights @ rows[used] - scaled).max(initial=0.0) <= _ROUNDING:
                basis = np.zeros((used.sum(), first.size))
                basis[:, varies] = rows[used] * sizes
                return cls(first.reshape(values.shape[1:]), weights, basis)
        changes = np.zeros(flat.shape)
        changes[:, varies] = flat[:, varies] - first[varies]
        return cls(first.reshape(values.shape[1:]), changes, np.zeros((0, 0)))

    @classmethod
    def along(
        cls, x: Float[np.ndarray, " point"], values: Float[np.ndarray, "draw point"]
    ) -> "ModelTable":
        """The table of lines through these points, less those at which no line bends."""
        x, distinct = np.unique(x, return_index=True)
        values = values[:, distinct]
        bends, sizes = np.abs(np.diff(np.diff(values) / np.diff(x))), np.abs(values)
        # A line may be vast at one end, so a bend is judged by its own place and the usual size.
        rounding = _ROUNDING * (sizes[:, 1:-1] + np.median(sizes[:, (x >= 0.0) & (x <= 1.0)][0]))
        kept = np.r_[True, (bends > rounding).any(axis=0), True]
        return cls.of(values[:, kept])._replace(x=x[kept])

    def at(self, draws: Int[np.ndarray, " draw"]) -> Float[np.ndarray, " draw *entry"]:
        """The values of some draws."""
        changes = self.weights[draws] @ self.basis if self.basis.shape[1] else self.weights[draws]
        return self.first + changes.reshape(len(draws), *self.first.shape)

    def between(
        self, draws: Int[np.ndarray, " draw"], x: Float[np.ndarray, " point"]
    ) -> Float[np.ndarray, "draw point"]:
        """The values of some draws at any x within the table's."""
        after = np.clip(np.searchsorted(self.x, x), 1, self.x.size - 1)
        share = (x - self.x[after - 1]) / np.diff(self.x)[after - 1]
        values = self.at(draws)
        return values[:, after - 1] * (1.0 - share) + values[:, after] * share

    def rounded(
        self, x: Float[np.ndarray, " point"]
    ) -> tuple[Float[np.ndarray, "draw point"], Float[np.ndarray, "draw point"]]:
        """The values and slopes of rising lines, with their corners in [0, 1] rounded off.

        That is the monotone cubic through them at the knots and at the table's own points.
        """
        from scipy.interpolate import PchipInterpolator  # Slow to import, and no fit needs it.

        draws, within = np.arange(len(self.weights)), (x >= 0.0) & (x <= 1.0)
        nodes = np.unique(np.round(np.append(KNOTS, self.x.clip(0.0, 1.0)), 12))
        cubic = PchipInterpolator(nodes, self.between(draws, nodes), axis=1)
        values, slopes = self.between(draws, x), slope_of(functools.partial(self.between, draws), x)
        values[:, within], slopes[:, within] = cubic(x[within]), cubic(x[within], 1)
        return values, slopes


def slope_of(
    line: Callable[[np.ndarray], np.ndarray], x: Float[np.ndarray, " point"]
) -> Float[np.ndarray, "*draw point"]:
    """A function's slope by differences, which reach neither past x nor past [0, 1]."""
    step = _WITHIN[1] * np.maximum(np.abs(x), 1.0)
    low = np.maximum(x - step, np.minimum(x, 0.0))
    high = np.minimum(x + step, np.maximum(x, 1.0))
    return (line(high) - line(low)) / (high - low)


class Tabulated(NamedTuple):
    """The process of y for each draw.

    Attributes:
        lines: for the draws that the curve's posterior averages over, "inputs" and "mean" at any x.
            "gain" is the mean's change with the prior mean, where that is not constant.
        cycled: for those draws, the fields of the noise, if the model changes it. Each is made from
            the draw's own variant.
        best: for all draws, or else for those, "inputs", "mean" and "theta" at the data, and any
            fields of the noise. All are made from the best estimate of the noise.
        start: where the band of a Markov noise starts.
        is_pointwise: whether the lines are known between the data.
    """

    lines: dict[str, ModelTable]
    cycled: dict[str, ModelTable]
    best: dict[str, ModelTable]
    start: int
    is_pointwise: bool

    @property
    def scored(self) -> int:
        """The draws in `best`."""
        return len(self.best["theta"].weights)

    def noise(self, draws: Int[np.ndarray, " draw"], best: bool) -> Noise | None:
        """Some draws' noises, stacked, or `None` if the model leaves the noise as it was given."""
        tables = self.best if best else self.cycled
        fields = {name: tables[name].at(draws) for name in tables.keys() - _AT_THE_DATA}
        return noise_from(fields, self.start) if fields else None

    def mean(
        self,
        draws: Int[np.ndarray, " draw"],
        x: Float[np.ndarray, " point"],
        prior_mean: Float[Numeric, " point"],
    ) -> Float[np.ndarray, "draw point"]:
        """Some draws' means at any scaled x, given the prior mean there."""
        gain = self.lines["gain"].between(draws, x) if "gain" in self.lines else 0.0
        return self.lines["mean"].between(draws, x) + gain * np.asarray(prior_mean)

    def require_reach(self, x: Float[np.ndarray, " point"], data: Float[np.ndarray, " n"]) -> None:
        """Refuse x beyond the tables, and warn if they are guessed at it. It is in users' units."""
        low = max(table.x[0] for table in self.lines.values())
        high = min(table.x[-1] for table in self.lines.values())
        low, high, slack = np.ptp(data) * np.array([low, high, _ROUNDING]) + [data[0], data[0], 0]
        why = (
            "the model's warp or mean is known only at the data, since it depends on more than "
            "each point's own x, as x.mean() or an array of the points does"
        )
        if x.min() < low - slack or x.max() > high + slack:
            if self.is_pointwise:
                why = (
                    "a fit keeps your model where it is finite, and within one range of the data; "
                    "or within the data, unless it is linear in `mean`"
                )
            beyond = x.min() if x.min() < low - slack else x.max()
            raise InputError(f"x = {beyond:g} is outside {low:.6g} to {high:.6g}: {why}")
        if not self.is_pointwise and not np.isin(x, data).all():
            warnings.warn(
                f"{why}. It is interpolated linearly between them", FitWarning, stacklevel=2
            )


@program(static=1)
def _at_the_data(
    model: OwnModel, sites: Arrays, problems: Problem
) -> tuple[dict[str, Array], Noise | None]:
    def one(sites: Arrays, problem: Problem) -> tuple[dict[str, Array], Noise | None]:
        process = problem.process(model, sites)
        given = {"inputs": process.given_inputs, "mean": process.loc, "theta": process.given_theta}
        noise = None if process.noise is problem.noise else process.noise
        return {name: jnp.atleast_1d(jnp.asarray(v, float)) for name, v in given.items()}, noise

    return jax.vmap(one)(sites, problems)


@program(static=1)
def _elsewhere(
    model: OwnModel,
    sites: Arrays,
    problem: Problem,
    x: Float[Numeric, "run point"],
    mean: Float[Numeric, "run point"],
) -> tuple[Float[Array, "draw run point"], Float[Array, "draw run point"]]:
    def one(sites: Arrays, x: Numeric, mean: Numeric) -> tuple[Array, Array]:
        process = problem._replace(x=x, prior_mean=mean).process(model, sites)
        return jnp.asarray(process.given_inputs, float), process.loc

    return jax.vmap(jax.vmap(one, (None, 0, 0)), (0, None, None))(sites, x, mean)


@functools.lru_cache(maxsize=4)
def _fine_runs(size: int) -> Float[np.ndarray, "run point"]:
    """The fine grid in runs of this size, each from 0 to 1. No run mixes within and beyond."""
    parts = [
        np.resize(part, (-(-part.size // (size - 2)), size - 2))
        for part in (_WITHIN, -_BEYOND, 1.0 + _BEYOND)
    ]
    return np.pad(np.sort(np.vstack(parts)), ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))


def _checking_runs(x: Float[np.ndarray, " point"]) -> Float[np.ndarray, "4 point"]:
    """The data's x; those within, reversed; the odd ones moved; and the even ones moved."""
    runs = np.tile(x, (4, 1))
    runs[1, 1:-1] = x[-2:0:-1]
    moved = x[1:-1] - 0.4 * np.diff(x)[:-1]
    runs[2, 1:-1:2], runs[3, 2:-1:2] = moved[::2], moved[1::2]
    return runs


def _line(
    runs: Float[np.ndarray, "run point"],
    values: Float[np.ndarray, "draw run point"],
    rises: bool,
    goes_beyond: bool,
) -> tuple[ModelTable, bool]:
    """A function of x, and whether its runs counted. Those of `_checking_runs` come first."""
    data, size = values[:, 0], np.abs(values[:, 0]).max()

    def same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (np.abs(first - second) <= _ROUNDING * size).all(axis=(0, -1))

    counts = same(values[..., [0, -1]], data[:, None, [0, -1]])
    counts &= same(values[:, 1, -2:0:-1], data[:, 1:-1])
    counts &= same(values[:, 2, ::2], data[:, ::2]) & same(values[:, 3, 1::2], data[:, 1::2])
    within = (runs.min(axis=1) >= 0.0) & (runs.max(axis=1) <= 1.0)
    is_pointwise = bool(counts[within].all())
    counts &= is_pointwise & (within | goes_beyond)
    counts[0] = True
    x, distinct = np.unique(runs[counts], return_index=True)
    values = values[:, counts].reshape(len(values), -1)[:, distinct]
    # It reaches out from the data for as long as it is finite, and rises if it must.
    bad = ~np.isfinite(values).all(axis=0)
    if rises:
        falls = (np.diff(values) < -_ROUNDING * size).any(axis=0)
        bad |= np.where(x < 0.0, np.append(falls, False), np.append(False, falls))
    low, high = x[bad & (x < 0.0)].max(initial=-np.inf), x[bad & (x > 1.0)].min(initial=np.inf)
    kept = (x > low) & (x < high) & np.isfinite(values).all(axis=0)
    return ModelTable.along(x[kept], values[:, kept]), is_pointwise


def _lines(model: OwnModel, sites: Arrays, problem: Problem) -> tuple[dict[str, ModelTable], bool]:
    x = np.asarray(problem.x)
    runs = np.vstack([_checking_runs(x), _fine_runs(x.size)])
    given = np.interp(runs, x, problem.prior_mean)
    inputs, mean = jax.device_get(_elsewhere(model, sites, problem, runs, given))
    found, is_linear = {"inputs": inputs, "mean": mean}, True
    if np.ptp(given) > 0:
        raised, lowered = (
            jax.device_get(_elsewhere(model, sites, problem, runs, given + change))
            for change in (1.0, -2.0)
        )
        gain = raised[1] - mean
        # Only then does the gain hold beyond the data, where the prior mean has other values.
        is_linear = np.allclose(lowered[1][:, 0], (mean - 2.0 * gain)[:, 0])
        is_linear &= np.allclose(raised[0][:, 0], inputs[:, 0])
        if is_linear:
            found |= {"gain": gain, "mean": mean - gain * given}
    lines = {name: _line(runs, v, name == "inputs", is_linear) for name, v in found.items()}
    return {name: line[0] for name, line in lines.items()}, all(line[1] for line in lines.values())


def _tables(values: Arrays) -> dict[str, ModelTable]:
    return {name: ModelTable.of(each) for name, each in values.items()}


def tabulate(
    model: OwnModel, sites: Arrays, all_sites: Arrays | None, variants: list[Problem]
) -> Tabulated:
    """The tables for the draws that the posterior averages over, and for all, if those are given.

    Raises:
        FloatingPointError: if the process is not finite, its inputs fall, or it sees no data.
    """
    given, noise = Processes(model, sites, variants).solve(_at_the_data)
    inputs = given["inputs"]
    if not all(np.isfinite(values).all() for values in given.values()):
        raise FloatingPointError("the inputs, mean or theta of its process are not finite")
    if (np.diff(inputs) < -_ROUNDING * np.abs(inputs).max()).any():
        raise FloatingPointError(
            "the inputs of its MaternProcess must ascend, but the model's fall"
        )
    if noise is not None and not noise.observed.any(axis=-1).all():
        raise FloatingPointError(
            "the model's noise is not finite at any point. The given noise is infinite at a gap, "
            "so take `noise.variances` only where `noise.observed`"
        )
    each = sum(leaf[0].size for leaf in jax.tree.leaves(noise))
    if all_sites is None or each * len(next(iter(all_sites.values()))) > _MOST_NOISE:
        all_sites = sites
    given, best = Processes(model, all_sites, variants[:1]).solve(_at_the_data)
    with np.errstate(invalid="ignore"):
        lines, is_pointwise = _lines(model, sites, variants[0])
    start = noise.start if isinstance(noise, MarkovNoise) else 0
    cycled, at_best = _tables(noise_fields(noise)), _tables(given | noise_fields(best))
    return Tabulated(lines, cycled, at_best, start, is_pointwise)
