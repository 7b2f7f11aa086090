"""A user's function as a baseline, however it takes its parameters.

A file holds no code, and a function written in NumPy cannot be traced. For those uses it has a
*stand-in*: an emulator of the function itself, over the design's range.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.devices import in_float64, in_threads
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.emulator.outputs import OutputLayout
from dgpfco_jax.emulator.parameters import Params
from dgpfco_jax.emulator.pca_gp import PcaGp, span_of
from dgpfco_jax.emulator.training import Options, build

BaselineFunction = Callable[[Params], ArrayLike]
Style = Literal["rows", "row", "named rows", "named row"]

_STYLES: tuple[Style, ...] = ("rows", "row", "named rows", "named row")
_STAND_IN_RUNS_LOG2, _STAND_IN_COMPONENTS = 9, 64
# A stand-in is as good as the function if its RMS error is below this share of the curves' spread.
_NEGLIGIBLE = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Baseline:
    """The function, how it is called, the range of the design, and whether its log is taken.

    With a `layout`, it gives those outputs.
    """

    function: BaselineFunction
    style: Style
    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    log: bool
    layout: OutputLayout | None = None

    @classmethod
    def of(
        cls,
        function: BaselineFunction,
        names: Sequence[str],
        design: Float[np.ndarray, "run parameter"],
        points: int,
        log: bool,
        layout: OutputLayout | None = None,
    ) -> "Baseline":
        """Find how the function takes its parameters, by trying each way on the design."""
        if not callable(function):
            raise InputError(
                "baseline must be a function of the parameters, or an Emulator, not a "
                f"{type(function).__name__}"
            )
        faults, (low, high) = [], span_of(design)
        for style in _STYLES:
            found = cls(function, style, tuple(names), low, high, log, layout)
            try:
                some, one = found.on_rows(design[:3], np), found.on_rows(design[1:2], np)
            except Exception as error:  # The user's code, called in a way that it may not expect.
                faults.append(f"{type(error).__name__}: {error}")
                continue
            if (some.shape, one.shape) == ((len(design[:3]), points), (1, points)):
                return found
            faults.append(f"it gave the shape {some.shape}")
        raise InputError(
            f"baseline must take an (m, {len(names)}) array to (m, {points}) curves, or one row of "
            f"it, or a mapping by name, to one curve. Given the array, {faults[0]}; given a row, "
            f"{faults[1]}"
        )

    @in_float64
    def on_rows(self, rows: Float[Numeric, "run parameter"], xp: ArrayModule) -> Numeric:
        """The function's curves at each row of parameters."""

        def call(values: Numeric) -> Numeric:
            named = {name: values[..., i] for i, name in enumerate(self.names)}
            given = self.function(named if "named" in self.style else values)
            layout, batch = self.layout, values.shape[:-1]
            curves = layout.cells_of(given, batch, xp) if layout else xp.asarray(given, float)
            with np.errstate(all="ignore"):  # Callers check what comes out.
                return xp.log(curves) if self.log else curves

        if self.style.endswith("rows"):
            return call(rows)
        return np.array([call(row) for row in rows]) if xp is np else jax.vmap(call)(rows)

    def finite(self, rows: Float[np.ndarray, "run parameter"]) -> Float[np.ndarray, "run point"]:
        """The function's curves at the training runs, which must be finite."""
        what = "the log of the baseline" if self.log else "the baseline"
        return checks.finite(self.on_rows(rows, np), f"{what}, on axes (run, x),")

    @functools.cached_property
    def stand_in(self) -> PcaGp:
        """An emulator of the function."""
        from scipy.stats import qmc  # Slow to import, and needed only in training.

        def train(_: None) -> PcaGp:
            unit = qmc.Sobol(len(self.names), rng=0).random_base2(_STAND_IN_RUNS_LOG2)
            rows = self.low + unit * (self.high - self.low)
            curves = np.asarray(self.on_rows(rows, np))
            # The function may have no value in the corners that its design leaves out.
            defined = np.isfinite(curves).all(axis=1)
            options = Options(components=_STAND_IN_COMPONENTS, shared=True)
            rows, curves = rows[defined], curves[defined]
            unit = self.layout.scales(curves.std(axis=0)) if self.layout else np.ones(1)
            return build(rows, curves / unit, np.zeros(curves.shape), options).times(unit)

        # It may first be needed within a caller's trace, which a new thread is outside of.
        return in_threads(train, [None])[0]

    @property
    def stand_in_error(self) -> float:
        """The stand-in's RMS error."""
        return float(np.sqrt(np.mean(self.stand_in.mean_only().rest ** 2)))

    @property
    def stands_in_well(self) -> bool:
        """Whether the stand-in's error is too small to matter."""
        spread = np.sqrt(np.mean(np.sum(self.stand_in.basis**2, axis=0)))
        return bool(self.stand_in_error <= _NEGLIGIBLE * spread)
