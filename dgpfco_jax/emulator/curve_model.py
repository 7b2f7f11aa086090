"""The arrays behind an `Emulator`, and their arithmetic."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.emulator import inputs
from dgpfco_jax.emulator.baseline import Baseline, BaselineFunction
from dgpfco_jax.emulator.inputs import Checked
from dgpfco_jax.emulator.invalid import nan_unless
from dgpfco_jax.emulator.ladder import Ladder
from dgpfco_jax.emulator.packed import in_chunks
from dgpfco_jax.emulator.part import Part
from dgpfco_jax.emulator.ranges import TOLERANCE
from dgpfco_jax.emulator.tables import pointwise_sd


class CurveModel(Part):
    """A ladder over a grid, and the range of all its designs.

    If the ladder trusts a known guess, that is the `baseline`; or, where there is none, its
    stand-in has become the first term.
    """

    ladder: Ladder
    x: Float[Numeric, " point"]
    low: Float[Numeric, " parameter"]
    high: Float[Numeric, " parameter"]
    baseline: Baseline | None = eqx.field(static=True, default=None)

    def standing_in(self) -> "CurveModel":
        """The same, with a stand-in for any function."""
        if self.baseline is None:
            return self
        stand_in = self.baseline.stand_in.times(self.ladder.trust[0])
        ladder = Ladder((stand_in, *self.ladder.terms), self.ladder.trust)
        return dataclasses.replace(self, ladder=ladder, baseline=None)

    def with_function(self, function: BaselineFunction, names: Sequence[str]) -> "CurveModel":
        """The inverse of `standing_in`."""
        if not len(self.ladder.trust):
            raise InputError("it was not trained with a function as its baseline")
        stand_in, *terms = self.ladder.terms
        rows = np.asarray(stand_in.low + (stand_in.design + 0.5) * (stand_in.high - stand_in.low))
        baseline = Baseline.of(function, names, np.vstack([rows, self.low, self.high]), self.x.size)
        curves = np.asarray(self.ladder.trust[0] * baseline.on_rows(rows, np))
        # The stand-in's centre is the mean of the function over its design.
        if np.abs(curves.mean(axis=0) - stand_in.centre).max() > TOLERANCE * np.abs(curves).max():
            raise InputError("this baseline is not the function that it was trained with")
        return dataclasses.replace(
            self, ladder=Ladder(tuple(terms), self.ladder.trust), baseline=baseline
        )

    def _guessed(self, rows: Numeric, xp: ArrayModule) -> Numeric:
        if self.baseline is None:
            return xp.zeros(())
        try:
            curves = self.baseline.on_rows(rows.reshape(-1, rows.shape[-1]), xp)
        except jax.errors.JAXTypeError:
            if not self.baseline.stands_in_well:
                raise InputError(
                    "the baseline cannot be traced, and is too rough to be emulated in its place: "
                    "write it with jax.numpy"
                ) from None
            curves = self.baseline.stand_in.mean(rows, xp)
        return self.ladder.trust[0] * curves.reshape(*rows.shape[:-1], -1)

    def _spoilt(self, rows: Numeric, values: Numeric, xp: ArrayModule) -> Numeric:
        """NaN where a parameter that never varied has another value, as only a traced one can."""
        known = (self.high > self.low) | (xp.abs(rows - self.low) <= TOLERANCE * xp.abs(self.low))
        valid, given = xp.all(known, axis=-1, keepdims=True), xp.sum(rows, axis=-1, keepdims=True)
        return nan_unless(valid, values, given, xp)

    def unchecked(self, rows: Numeric, xp: ArrayModule) -> tuple[Numeric, Numeric]:
        """The mean and the sd at any (..., p) parameters."""
        sds = in_chunks(lambda rows: self.ladder.mode_sds(rows, xp), xp, rows)
        return self._mean(rows, xp), pointwise_sd(sds, self.ladder.error_modes(xp), xp)

    def _mean(self, rows: Numeric, xp: ArrayModule) -> Numeric:
        return in_chunks(lambda rows: self.ladder.mean(rows, xp), xp, rows) + self._guessed(
            rows, xp
        )

    def mean(self, xp: ArrayModule, params: Checked) -> list[Numeric]:
        """The predicted curves."""
        rows = inputs.stacked(params, xp)
        return [self._spoilt(rows, self._mean(rows, xp), xp)]

    def mean_and_sd(self, xp: ArrayModule, params: Checked) -> list[Numeric]:
        """The predicted curves, and their sd."""
        rows = inputs.stacked(params, xp)
        return [self._spoilt(rows, values, xp) for values in self.unchecked(rows, xp)]

    def draws(
        self, xp: ArrayModule, params: Checked, normal: Float[Numeric, "draw *batch mode"]
    ) -> list[Float[Numeric, "draw *batch point"]]:
        """The curves for these standard normals."""
        sds = self.ladder.mode_sds(inputs.stacked(params, xp), xp)
        return [self.mean(xp, params)[0] + (normal * sds) @ self.ladder.error_modes(xp)]
