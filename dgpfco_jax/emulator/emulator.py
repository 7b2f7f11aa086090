"""The emulator of any curves over any design."""

from collections.abc import Iterable
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base.display import Described, quantities
from dgpfco_jax._base.errors import listing, row_error
from dgpfco_jax._base.types import ArrayModule, Attrs, Numeric
from dgpfco_jax.emulator import inputs, training
from dgpfco_jax.emulator.inputs import Checked, Params
from dgpfco_jax.emulator.packed import Packed, in_chunks
from dgpfco_jax.emulator.tables import Tables, pointwise_sd
from dgpfco_jax.emulator.training import Options, Preset
from dgpfco_jax.emulator.training_set import Curves, Design, TrainingSet, training_set

# What a fit says of its curves holds for the predictions too.
_KEPT_ATTRS = ("transform", "spectrum", "redshift", "x_label", "y_label")


class CurveModel(eqx.Module):
    """The arrays behind an `Emulator`, and its arithmetic."""

    tables: Tables
    x: Float[Numeric, " point"]

    def mean(self, xp: ArrayModule, params: Checked) -> tuple[Numeric]:
        """The predicted curves."""
        return (in_chunks(lambda rows: self.tables.mean(rows, xp), xp, inputs.stacked(params, xp)),)

    def mean_and_sd(self, xp: ArrayModule, params: Checked) -> tuple[Numeric, Numeric]:
        """The predicted curves, and their sd."""
        sds = in_chunks(lambda rows: self.tables.mode_sds(rows, xp), xp, inputs.stacked(params, xp))
        return *self.mean(xp, params), pointwise_sd(sds, self.tables.error_modes(xp), xp)

    def draws(
        self, xp: ArrayModule, params: Checked, normal: Float[Numeric, "draw *batch mode"]
    ) -> tuple[Float[Numeric, "draw *batch point"]]:
        """The curves for these standard normals."""
        sds = self.tables.mode_sds(inputs.stacked(params, xp), xp)
        return (self.mean(xp, params)[0] + (normal * sds) @ self.tables.error_modes(xp),)


class Emulator(Described, eqx.Module):
    """Predicts a curve, with its uncertainty, from parameters. Make one with `Emulator.fit`.

    Calls work under jit, vmap and grad, and compute in float64 whatever the caller's precision.
    NumPy in gives NumPy out. Outside the design it extrapolates, and its sd grows.

    Attributes:
        names: the parameters' names; "0", "1", ... if they had none.

    Example:
        >>> import numpy as np
        >>> import dgpfco_jax as dgp
        >>> rate, x = np.linspace(1.0, 2.0, 12), np.linspace(0.0, 3.0, 40)
        >>> emulator = dgp.Emulator.fit({"rate": rate}, np.sin(rate[:, None] * x), x=x)
        >>> mean, sd = emulator.predict({"rate": 1.5})
        >>> np.allclose(mean, np.sin(1.5 * x), atol=0.01)
        True
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _attrs: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _packed: Packed[CurveModel]

    __hash__, __repr__ = object.__hash__, Described.__repr__

    def __init__(self, names: Iterable[str], core: CurveModel, attrs: Attrs) -> None:
        self.names = tuple(names)
        self._attrs = tuple((key, str(attrs[key])) for key in _KEPT_ATTRS if key in attrs)
        self._packed = Packed.of(core)

    @classmethod
    def fit(
        cls,
        params: Design,
        curves: Curves | None = None,
        *,
        x: ArrayLike | None = None,
        sd: ArrayLike | None = None,
        preset: Preset = None,
        components: int | None = None,
        skip_failed: bool = False,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """Train on a design and its curves. Inputs need no scaling, and nothing needs tuning.

        Args:
            params: (m, p) array, data frame or mapping. Alone, a `Result` that has a design. Named
                rows are matched to named curves, and all others by position.
            curves: (m, n) array, data frame, DataArray or mapping. Of a `Result`, the sd is used
                too, and the held-out curves are not.
            x: the (n,) grid of the curves; for a `Result`, where to emulate it.
            sd: the curves' own uncertainty, (m, n), which is treated as noise.
            preset: "paper" for the paper's: ten components, power-exponential kernels, no noise.
            components: how many principal components get a Gaussian process.
            skip_failed: leave out curves whose fit failed, in place of refusing them.
            seed: for the optimiser's starts.
            progress: show a bar when the work is long.

        Returns:
            The trained emulator.

        Raises:
            InputError: if the design and the curves do not match, a value is not finite, or there
                are fewer than three curves.
        """
        runs = training_set(params, curves, x, sd, skip_failed)
        options = Options.checked(preset, components, seed, progress)
        return cls(runs.design.columns, train(runs, options), runs.attrs)

    @property
    def core(self) -> CurveModel:
        """Its arrays, for saving and plotting. This is no part of the API."""
        return self._packed.model

    @property
    def x(self) -> Float[np.ndarray, " point"]:
        """The curves' grid; 0, 1, ... if none was given."""
        return np.array(self.core.x)

    @property
    def attrs(self) -> dict[str, str]:
        """What the curves are, if it was trained on a fit: `x_label`, `y_label` and the like."""
        return dict(self._attrs)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Each parameter's range in the design."""
        ends = zip(self.core.tables.low.tolist(), self.core.tables.high.tolist(), strict=True)
        return dict(zip(self.names, ends, strict=True))

    def _checked(self, params: Params) -> Checked:
        checked = inputs.parameters(params, self.names)
        for name, values in inputs.known(checked, self.names).items():
            if (bad := ~np.isfinite(values)).any():
                raise row_error(bad, f"parameter {name} is {values[bad][0]}")
        return checked

    def __call__(self, params: Params) -> Numeric:
        """Predict curves.

        Args:
            params: a (..., p) array in the order of `names`, or anything that names its values,
                such as a mapping or a data frame.

        Returns:
            The (..., n) curves.

        Raises:
            InputError: if a parameter is unknown, missing or not finite.
        """
        return self._packed.run(CurveModel.mean, self._checked(params))[0]

    def predict(self, params: Params) -> tuple[Numeric, Numeric]:
        """Predict curves, with their uncertainty.

        Args:
            params: as in a call, whose errors it also raises.

        Returns:
            The (..., n) curves and their (..., n) sd, which includes the training curves' errors.
        """
        mean, sd = self._packed.run(CurveModel.mean_and_sd, self._checked(params))
        return mean, sd

    def draws(self, params: Params, count: int = 100, *, seed: int = 0) -> Numeric:
        """Draw curves: jointly along each curve, and independently between curves.

        Args:
            params: as in a call, whose errors it also raises.
            count: how many draws.
            seed: fixes the draws.

        Returns:
            The (count, ..., n) draws.
        """
        checked = self._checked(params)
        normal = inputs.normals(checked, self._packed.shapes.tables.mode_count, count, seed)
        return self._packed.run(CurveModel.draws, checked, normal)[0]

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        tables = self.core.tables
        title = "Emulator (the paper's)" if tables.kernel == "paper" else "Emulator"
        facts = {"parameters": listing(self.names), "points": str(self.x.size)}
        return title, quantities(self.attrs) | facts | tables.facts()


def train(runs: TrainingSet, options: Options) -> CurveModel:
    """The arrays of an emulator of these runs."""
    return CurveModel(training.build(runs.design.to_numpy(), runs.curves, runs.sd, options), runs.x)
