"""The emulator of any curves over any design."""

from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.display import Described, quantities
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.emulator import inputs, training
from dgpfco_jax.emulator import training_set as data
from dgpfco_jax.emulator.double import Exact, in_double
from dgpfco_jax.emulator.training import Tables
from dgpfco_jax.emulator.weights import error_modes, pointwise_sd, weight_means, weight_sds

KERNELS = {None: "matern", "paper": "paper"}
# What a fit says of its curves holds for the predictions too.
_KEPT_ATTRS = ("transform", "spectrum", "redshift", "x_label", "y_label")


class Emulator(Described, eqx.Module):
    """Predicts a curve, with its uncertainty, from parameters. Make one with `Emulator.fit`.

    Parameters are (..., p) arrays, or mappings and data frames with the names it was trained on.
    Calls work under jit, vmap and grad, and compute in float64 whatever the caller's precision.
    NumPy in gives NumPy out. Outside the design it extrapolates, and its sd grows.

    Attributes:
        names: the parameters' names; "0", "1", ... if they had none.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _kernel: str = eqx.field(static=True)
    _attrs: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _packed: Tables
    _x: Exact

    __hash__, __repr__ = object.__hash__, Described.__repr__

    def __init__(
        self, names: Any, kernel: str, tables: Tables, x: np.ndarray, attrs: dict[str, Any]
    ) -> None:
        self._attrs = tuple((key, str(attrs[key])) for key in _KEPT_ATTRS if key in attrs)
        self.names, self._kernel = tuple(names), kernel
        self._packed, self._x = Tables(*map(Exact, tables)), Exact(x)

    @classmethod
    def fit(
        cls,
        params: Any,
        curves: Any = None,
        *,
        x: ArrayLike | None = None,
        sd: ArrayLike | None = None,
        preset: str | None = None,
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
        """
        examples = data.examples(params, curves, x, sd, skip_failed)
        return cls._trained(examples, preset, components, seed, progress)

    @classmethod
    def _trained(
        cls,
        examples: data.TrainingSet,
        preset: str | None,
        components: int | None,
        seed: int,
        progress: bool,
    ) -> Self:
        checks.one_of(preset, "preset", KERNELS)
        components = None if components is None else checks.whole(components, "components", 1)
        design, curves, sd, x, attrs = examples
        data.enough(len(design))
        kernel, seed = KERNELS[preset], checks.whole(seed, "seed", 0)
        tables = training.build(design.to_numpy(), curves, sd, kernel, components, seed, progress)
        return cls(design.columns, kernel, tables, x, attrs)

    @property
    def _tables(self) -> Tables:
        return Tables(*(table.value for table in self._packed))

    @property
    def x(self) -> np.ndarray:
        """The curves' grid; 0, 1, ... if none was given."""
        return self._x.value.copy()

    @property
    def attrs(self) -> dict[str, str]:
        """What the curves are, if it was trained on a fit: `x_label`, `y_label` and the like."""
        return dict(self._attrs)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Each parameter's range in the design."""
        t = self._tables
        return {
            name: (float(a), float(b)) for name, a, b in zip(self.names, t.low, t.high, strict=True)
        }

    def _checked(self, params: Any) -> Any:
        params = inputs.parameters(params, self.names)
        for name, values in inputs.known(params, self.names).items():
            if not np.isfinite(values).all():
                index, where = inputs.first_of(~np.isfinite(values))
                raise InputError(f"parameter {name} is {values[index]}{where}")
        return params

    def __call__(self, params: Any) -> Any:
        """The predicted curves: (..., p) -> (..., n)."""
        return in_double(_mean, self, self._checked(params))[0]

    def predict(self, params: Any) -> tuple[Any, Any]:
        """The predicted curves and their sd, which includes the training curves' own errors."""
        return in_double(_mean_and_sd, self, self._checked(params))

    def draws(self, params: Any, count: int = 100, *, seed: int = 0) -> Any:
        """(count, ..., n) draws: joint along each curve, and independent between curves."""
        params = self._checked(params)
        return in_double(_draws, self, params, inputs.normals(params, self._modes, count, seed))[0]

    @property
    def _modes(self) -> int:
        """How many standard normals make one draw."""
        return len(self._packed.basis.bits) + len(self._packed.rest.bits)

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        components, runs, _ = self._packed.dual.bits.shape
        return "Emulator (the paper's)" if self._kernel == "paper" else "Emulator", {
            **quantities(self.attrs),
            "parameters": listing(self.names),
            "training curves": str(runs),
            "points": str(len(self._x.bits)),
            "components": str(components),
        }


@jax.jit
def _mean(emulator: Emulator, params: Any) -> tuple[Any]:
    t, kernel = emulator._tables, emulator._kernel
    weights = inputs.in_chunks(lambda p: weight_means(t, p, kernel), inputs.stacked(params))
    return (t.centre + weights @ t.basis,)


@jax.jit
def _mean_and_sd(emulator: Emulator, params: Any) -> tuple[Any, Any]:
    t, kernel = emulator._tables, emulator._kernel
    sds = inputs.in_chunks(lambda p: weight_sds(t, p, kernel), inputs.stacked(params))
    return *_mean(emulator, params), pointwise_sd(sds, error_modes(t))


@jax.jit
def _draws(emulator: Emulator, params: Any, normal: Any) -> tuple[Any]:
    t = emulator._tables
    sds = weight_sds(t, inputs.stacked(params), emulator._kernel)
    return (_mean(emulator, params)[0] + (normal * sds) @ error_modes(t),)
