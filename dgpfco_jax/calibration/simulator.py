"""The emulator and any discrepancy at the measured points, of one experiment or several.

Experiments differ in their *settings*, which are parameters that each fixes at a value of its own.
Where those are close, the experiments share the emulator's error. So each mode of that error
becomes a few, which are the principal components of its correlation between the experiments. That
correlation is an average over the design, while each experiment's sd follows the parameters.

The discrepancy δ is that between the simulator and the truth (Kennedy and O'Hagan 2001).
Each quantity has its own, unless the user has said that some share one. That of a number is normal.
That of a curve or a field is a Gaussian process over its axes, with a squared-exponential kernel,
written as a sum of sine waves (Solin and Särkkä 2020). Its sd has a half-normal prior, and its
length a log-uniform one. Between experiments it is smooth in their settings.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.calibration.target import EmulatorTarget, Reading, UncertainCurve, Values
from dgpfco_jax.emulator._jax import Part
from dgpfco_jax.emulator.outputs import OutputLayout, Quantity

# A principal component between experiments is dropped below this share of the largest's variance.
_NEGLIGIBLE = 1e-4
# Their correlation is an average over this many points of the design.
_TRIALS = 8
_MOST_VALUES = 2 * 10**8

# True, or a likely size; for all outputs, or by the name of one or the names of some that share it.
_Size: TypeAlias = bool | float | None
Wanted: TypeAlias = _Size | Mapping[str | tuple[str, ...], _Size]
# For each bias, the scale of its prior in each of the quantities that share it.
Biases: TypeAlias = Sequence[Mapping[str, float]]

SD, LENGTH = "discrepancy_sd", "discrepancy_length"
# The range of a length, as shares of the range of each axis.
LENGTHS = 0.1, 1.0
# The waves span this many times that range. A curve has enough for the shortest length, and a field
# keeps the longest.
_SPAN, _WAVES, _FIELD_WAVES, _MOST_AXES = 4.0, 40, 160, 4
# The kernel's length in the experiments' settings, as a share of their range in the design.
SETTINGS_LENGTH = 0.5
# More numbers than this share the site of their sd, which keeps the posterior's dimension down.
_MOST_SITES = 32


def _size(given: object, spread: float) -> float:
    if given is None or isinstance(given, bool | np.bool_):
        return spread if given else 0.0
    size = checks.finite(given, "discrepancy")
    if size.ndim or size < 0:
        raise InputError("discrepancy must be True, or one positive number: its likely size")
    return float(size)


def biases_of(wanted: Wanted, layout: OutputLayout, spreads: Mapping[str, float]) -> Biases:
    """Check the argument `discrepancy`. `spreads` are those of the measured quantities."""
    biases: list[dict[str, float]] = []
    by_name = wanted if isinstance(wanted, Mapping) else dict.fromkeys(spreads, wanted)
    for key, given in by_name.items():
        with about("discrepancy"):
            names = key if isinstance(key, tuple) else (key,)
            chosen = [one for name in names for one in layout.chosen(str(name))]
        sizes = {
            one.label: _size(given, spreads[one.label]) for one in chosen if one.label in spreads
        }
        if not sizes and given:
            raise InputError(f"discrepancy names {listing(names)}, which was not measured")
        if not isinstance(key, tuple):
            biases += [{label: size} for label, size in sizes.items() if size]
        elif len({len(_axes(one)) for one in chosen}) > 1:
            raise InputError(f"{listing(key)} cannot share a discrepancy, since their axes differ")
        elif any(sizes.values()):
            biases.append(dict.fromkeys(sorted(sizes), max(sizes.values())))
    every = [label for bias in biases for label in bias]
    if twice := sorted({label for label in every if every.count(label) > 1}):
        raise InputError(f"discrepancy names {listing(twice)} twice")
    return sorted(biases, key=min)


def _axes(quantity: Quantity) -> list[np.ndarray]:
    """The place of each of its cells along each axis, from −½ to ½."""
    found, places = [], quantity.places
    for dim in (dim for dim in places.dims if places.sizes[dim] > 1):
        along = places[dim].broadcast_like(places).transpose(*places.dims).to_numpy()
        along = (along - along.min()) / np.ptp(along) if np.ptp(along) else 0.5 + 0 * along
        found.append(along[quantity.rows >= 0] - 0.5)
    return found


@functools.cache
def _frequencies(axes: int) -> Float[np.ndarray, "wave axis"]:
    checks.at_most(axes, _MOST_AXES, "axes of an output with a discrepancy")
    counts = np.array(list(np.ndindex((_WAVES if axes < 3 else 8,) * axes))) + 1.0
    lowest = np.argsort(np.sum(counts**2, axis=1), kind="stable")[:_FIELD_WAVES]
    return np.pi * counts[lowest] / _SPAN


def waves(unit: Float[np.ndarray, "axis point"]) -> Float[np.ndarray, "wave point"]:
    """The modes of a discrepancy, at some places."""
    phases = _frequencies(len(unit))[..., None] * (unit + _SPAN / 2)
    return np.prod(np.sqrt(2.0 / _SPAN) * np.sin(phases), axis=1)


def wave_sds(length: Numeric | float, axes: int, xp: ArrayModule) -> Float[Numeric, " wave"]:
    """The root of the kernel's spectral density, for a discrepancy of unit sd."""
    squares = np.sum(_frequencies(axes) ** 2, axis=1)
    return (np.sqrt(2.0 * np.pi) * length) ** (axes / 2) * xp.exp(-(length**2) * squares / 4)


class Discrepancy(Part):
    """Its modes at some points, times the scales of their priors.

    Attributes:
        terms: for each bias, what follows the name of its sites, its axes, and how many independent
            sets of waves the experiments need.
    """

    modes: Float[Numeric, "wave point"]
    terms: tuple[tuple[str, int, int], ...] = eqx.field(static=True)

    @classmethod
    def at(
        cls,
        biases: Biases,
        layout: OutputLayout,
        reading: Reading,
        root: Float[np.ndarray, "set point"],
    ) -> "Discrepancy":
        """At the points of a reading. `root` is that of the correlation of their experiments."""
        quantities, modes, terms = {one.label: one for one in layout.quantities}, [], []
        numbers = sum(not _axes(quantities[min(bias)]) for bias in biases)
        for bias in biases:
            axes = len(_axes(quantities[min(bias)]))
            scale, unit = np.zeros(layout.cells.size), np.zeros((axes, layout.cells.size))
            for label, size in bias.items():
                cells = quantities[label].present
                scale[cells] = size
                unit[:, cells] = np.reshape(_axes(quantities[label]), (axes, cells.size))
            own = waves(np.asarray(reading(unit))) * scale[reading.nodes[:, 0]]
            modes.append((root[:, None] * own).reshape(-1, own.shape[1]))
            name = listing(bias, 3) if axes or numbers <= _MOST_SITES else "numbers"
            terms.append((f"[{name}]" if name else "", axes, len(root)))
        return cls(np.vstack(modes), tuple(terms))

    @property
    def sds(self) -> list[str]:
        """The names of the sites of its sds, which are in units of their priors' scales."""
        return list(dict.fromkeys(SD + name for name, _, _ in self.terms))

    @property
    def lengths(self) -> list[str]:
        """The names of the sites of its lengths."""
        return [LENGTH + name for name, axes, _ in self.terms if axes]

    def mode_sds(self, values: Values, xp: ArrayModule) -> Float[Numeric, " wave"]:
        """The sd of each mode's multiple, given the values of its sites."""
        each = (
            xp.tile(values[SD + name] * wave_sds(values.get(LENGTH + name, 1.0), axes, xp), sets)
            for name, axes, sets in self.terms
        )
        return xp.concatenate(list(each))


def _roots(
    covariances: Float[np.ndarray, "mode row row"],
) -> tuple[Int[np.ndarray, " root"], Float[np.ndarray, "root row"]]:
    """The principal components of some covariances, times their sds; and whose each is."""
    variances, vectors = np.linalg.eigh(covariances)
    whose, which = np.nonzero(variances >= _NEGLIGIBLE * variances[:, -1:])
    return whose, vectors[whose, :, which] * np.sqrt(np.abs(variances[whose, which, None]))


def _at(values: Values, settings: Mapping[str, Numeric], row: int) -> Values:
    return {**values, **{name: own[row] for name, own in settings.items()}}


class Experiments(NamedTuple):
    """Their `settings`; which of them each point is of; and how they share the emulator's error.

    Each of their modes is the emulator's `source`, times its `mixing` for each point.
    """

    settings: dict[str, Float[Numeric, " experiment"]]
    of_point: Int[Numeric, " point"]
    source: Int[Numeric, " mode"]
    mixing: Float[Numeric, "mode point"]

    @classmethod
    def of(
        cls,
        target: EmulatorTarget,
        settings: Mapping[str, np.ndarray],
        of_point: Int[np.ndarray, " point"],
        trials: Sequence[Values],
    ) -> "Experiments":
        """Find how the error is shared, from some trial values of the other parameters."""
        rows = range(len(next(iter(settings.values()))))
        points = ([_at(values, settings, row) for row in rows] for values in trials[:_TRIALS])
        shape = target.predicted(trials[0], np).sds.size, len(rows), len(rows)
        mean = np.mean([target.correlations(own) for own in points], axis=0)
        source, roots = _roots(np.broadcast_to(mean, shape))
        checks.at_most(source.size * of_point.size, _MOST_VALUES, "modes of error × values")
        return cls(dict(settings), of_point, source, roots[:, of_point])

    def predicted(
        self, target: EmulatorTarget, reading: Reading, values: Values, xp: ArrayModule
    ) -> UncertainCurve:
        """The emulator at the points of a reading, each at its experiment's settings."""
        if xp is np:
            rows = range(len(next(iter(self.settings.values()))))
            each = [target.predicted(_at(values, self.settings, row), np) for row in rows]
            found = UncertainCurve(*map(np.array, zip(*each, strict=True)))
        else:
            at_each = jax.vmap(lambda own: target.predicted({**values, **own}, xp))
            found = at_each(self.settings)
        curves, sds, modes = found
        joined = reading._replace(nodes=reading.nodes + curves.shape[1] * self.of_point[:, None])
        errors = joined(xp.moveaxis(sds[..., None] * modes, 0, 1).reshape(sds.shape[1], -1))
        modes = errors[self.source] * self.mixing
        return UncertainCurve(joined(curves.ravel()), xp.ones(len(modes)), modes)


class Simulator(NamedTuple):
    """The emulator and any discrepancy, at some points. `experiments` differ in their settings."""

    target: EmulatorTarget
    reading: Reading
    experiments: Experiments | None
    discrepancy: Discrepancy | None

    @classmethod
    def at(
        cls,
        target: EmulatorTarget,
        reading: Reading,
        experiment: Int[np.ndarray, " point"],
        settings: Mapping[str, np.ndarray],
        biases: Biases,
        trials: Sequence[Values],
    ) -> "Simulator":
        """The simulator at the points of a reading, given each experiment's settings, if any."""
        experiments, root = None, np.ones((1, experiment.size))
        if settings:
            experiments = Experiments.of(target, settings, experiment, trials)
            unit = np.transpose([own / np.ptp(target.bounds[n]) for n, own in settings.items()])
            squares = np.sum((unit[:, None] - unit) ** 2, axis=-1) / SETTINGS_LENGTH**2
            root = _roots(np.exp(-0.5 * squares)[None])[1][:, experiment]
        bias = Discrepancy.at(biases, target.layout, reading, root) if biases else None
        return cls(target, reading, experiments, bias)

    @property
    def sites(self) -> list[str]:
        """The names of the discrepancy's sites."""
        bias = self.discrepancy
        return [] if bias is None else [*bias.sds, *bias.lengths]

    def emulated(self, values: Values, xp: ArrayModule) -> UncertainCurve:
        """The emulator's part, on its own scale."""
        if self.experiments is not None:
            return self.experiments.predicted(self.target, self.reading, values, xp)
        curve, sds, modes = self.target.predicted(values, xp)
        return UncertainCurve(self.reading(curve), sds, self.reading(modes))

    def predicted(self, values: Values, xp: ArrayModule) -> UncertainCurve:
        """The curve and its modes of error, in the data's units. The discrepancy's come last.

        The errors of a logarithm are converted to first order.
        """
        curve, sds, modes = self.emulated(values, xp)
        if self.discrepancy is not None:
            sds = xp.concatenate([sds, self.discrepancy.mode_sds(values, xp)])
            modes = xp.concatenate([modes, self.discrepancy.modes])
        if self.target.is_logarithmic:
            curve = xp.exp(curve)
            modes = modes * curve
        return UncertainCurve(curve, sds, modes)
