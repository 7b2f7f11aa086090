"""What an emulator of spectra is: where it is valid, and what it can be asked."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, row_error
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology.conventions import standard
from dgpfco_jax.cosmology.emulator.kinds import KINDS, LINEAR_KINDS, MEANINGS, Convention, Kind
from dgpfco_jax.cosmology.parameters import Space
from dgpfco_jax.cosmology.spectrum import Ratio
from dgpfco_jax.emulator.ranges import TOLERANCE, within

_NEEDS_THEORY = (
    "needs theory, and this emulator has none: its parameters are not Mira-Titan's, or reach "
    "beyond that region. Train it with theory=True"
)


class Request(NamedTuple):
    """The switches of a call, which `PowerEmulator` describes. k may come with its own unit."""

    kind: Kind | None = None
    h_units: bool = False
    extrapolate: bool = False
    extend: bool = False
    k_in_h_units: bool = False


class Reach(NamedTuple):
    """Ranges of x = log10 k and of z. With `in_h_units`, that k is in h/Mpc."""

    x: tuple[float, float]
    z: tuple[float, float]
    in_h_units: bool = False

    def holds_x(self, x: Numeric, log_h: Numeric | float) -> Numeric:
        """Whether log10 k in 1/Mpc is in range."""
        x = x - log_h if self.in_h_units else x
        return (x >= self.x[0] - TOLERANCE) & (x <= self.x[1] + TOLERANCE)


class Layout(NamedTuple):
    """What is fixed about an emulator of spectra, apart from its tables.

    Attributes:
        redshifts: those that it was trained at.
        trained: their range, and that of k.
        baseline: what was taken from the spectra before they were emulated.
        convention: which kind they were, if that is known.
        theory: the ranges of its theory, if it has one.
        fixed: the values of the cosmological quantities that are not parameters, if all are known.
        ratio: if it was trained on ratios of spectra, which have no unit: "boost" or "other".
    """

    space: Space
    redshifts: tuple[float, ...]
    trained: Reach
    baseline: Literal["none", "analytic", "theory"]
    convention: Convention | None = None
    theory: Reach | None = None
    fixed: tuple[tuple[str, float], ...] | None = None
    ratio: Ratio | None = None

    @property
    def default_kind(self) -> Kind | None:
        """The kind that a request with none gives, unless that is the suite's own spectrum."""
        return "boost" if self.ratio == "boost" and self.theory else None

    def has_unit(self, request: Request) -> bool:
        """Whether a request gives a power, and not a ratio."""
        return request.kind != "boost" if request.kind else self.ratio is None

    def meaning(self, kind: Kind | None) -> str | None:
        """What a kind of spectrum is, if that is known."""
        return MEANINGS.get(kind or self.ratio or self.convention or "")

    def hubble(self, values: Mapping[str, Numeric]) -> Numeric | None:
        """h, if it is among these parameters or is fixed."""
        spelt = {standard(name): v for name, v in (*(self.fixed or ()), *values.items())}
        h = spelt["H0"] / 100.0 if "H0" in spelt else spelt.get("h")
        return np.array(h) if isinstance(h, float) else h

    @property
    def knows_h(self) -> bool:
        """Whether h is a parameter, or is fixed."""
        return self.hubble(dict.fromkeys(self.space.names, np.ones(()))) is not None

    def resolved(self, request: Request) -> Request:
        """A request that this emulator can meet, in the one form that means it."""
        checks.one_of(request.kind, "kind", (None, *KINDS))
        kind = request.kind
        if self.theory is None:
            if kind not in (None, self.convention, self.ratio):
                raise InputError(f"kind={kind!r} {_NEEDS_THEORY}")
            if request.extend:
                raise InputError(f"extend=True {_NEEDS_THEORY}")
            return request._replace(kind=None)
        if self.convention is None and (request.extend or kind not in (None, *LINEAR_KINDS)):
            raise InputError("it was trained on linear spectra, so it has only the linear kinds")
        on_theory = request.extrapolate and self.baseline == "theory" and self.convention
        return request._replace(extend=request.extend or bool(on_theory))

    def reach(self, request: Request) -> Reach:
        """The k and z at which a request is valid."""
        on_theory = request.extend or request.kind in LINEAR_KINDS
        return self.theory if self.theory and on_theory else self.trained

    def holds_z(self, z: Numeric, request: Request) -> Numeric:
        """Whether z is in range. One redshift gives nothing to extrapolate from."""
        low, high = self.reach(request).z
        if request.extrapolate and low < high:
            return (z > -1) & (z < np.inf)
        return within(z, low, high)

    def check(
        self, values: dict[str, np.ndarray], k: Numeric | None, z: Numeric, request: Request
    ) -> None:
        """Raise for the first input that is out of range, among those that are not traced."""
        self.space.check(values, request.extrapolate)
        reach = self.reach(request)
        advice = ""
        if self.theory and self.convention and reach != self.theory:
            advice = ". To carry it further on theory, pass extend=True (--extend)"
        if not is_traced(z) and (bad := ~self.holds_z(np.asarray(z, float), request)).any():
            complaint = f" is outside the valid range [{reach.z[0]:g}, {reach.z[1]:g}]"
            raise row_error(bad, f"z = {np.asarray(z)[bad][0]:g}", complaint + advice)
        if k is None or is_traced(k):
            return
        # What takes the caller's k to the unit of the range.
        factor = np.ones(())
        if request.k_in_h_units != reach.in_h_units:
            if (h := self.hubble(values)) is None:
                return
            factor = np.asarray(h)[..., None] ** (1.0 if request.k_in_h_units else -1.0)
        k, factor = np.broadcast_arrays(np.asarray(k, float), factor)
        bad = ~((k * factor > 0) & (k < np.inf))
        if not request.extrapolate:
            bad |= ~reach.holds_x(np.log10(np.where(bad, 1.0, k * factor)), 0.0)
        if bad.any():
            low, high = 10.0 ** np.array(reach.x) / factor[bad][0]
            unit = "h/Mpc" if request.k_in_h_units else "1/Mpc"
            raise InputError(
                f"k = {k[bad][0]:g} is outside the valid range [{low:.6g}, {high:.6g}] {unit}"
                + advice
            )
