"""The emulator and any discrepancy at the measured points, of one experiment or several.

Experiments differ in their *settings*, which are parameters that each fixes at a value of its own.
Where those are close, the experiments share the emulator's error. So each mode of that error
becomes a few, which are the principal components of its covariance between the experiments. That
covariance is an average over the design; only its overall size follows the parameters.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dgpfco_jax._base import checks
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.calibration.discrepancy import SETTINGS_LENGTH, Biases, Discrepancy
from dgpfco_jax.calibration.target import EmulatorTarget, Reading, UncertainCurve, Values

# A principal component between experiments is dropped below this share of the largest's variance.
_NEGLIGIBLE = 1e-4
# Their covariance is an average over this many points of the design.
_TRIALS = 8
_MOST_VALUES = 2 * 10**8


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
        rows, covariances = range(len(next(iter(settings.values())))), []
        for values in trials[:_TRIALS]:
            points = [_at(values, settings, row) for row in rows]
            sds = np.transpose([target.predicted(point, np).sds for point in points])
            covariances.append(sds[:, None] * target.correlations(points) * sds[..., None])
        cov = np.mean(covariances, axis=0)
        usual = np.einsum("mii->m", cov)[:, None, None] / len(rows)
        source, roots = _roots(cov / np.maximum(usual, np.finfo(float).tiny))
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
        modes = joined(xp.moveaxis(modes, 0, 1).reshape(sds.shape[1], -1))
        usual = xp.sqrt(xp.mean(sds**2, axis=0) + np.finfo(float).tiny)
        return UncertainCurve(
            joined(curves.ravel()), usual[self.source], modes[self.source] * self.mixing
        )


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
