"""The consensus of suites: a correction that moves Goku towards other simulations.

Each suite is taken for a noisy, biased curve about the true spectrum, as a source is in a fit. In
log10 of the boost of cold matter and baryons, on Goku's grid of k and z,

    consensus = Goku + shift + s³·heavy + widening · Σ aᵢ·modeᵢ + s·a_last·mode_last.

The `shift` is the same for all cosmologies, and so is each amplitude aᵢ, since a code's bias is
shared. An amplitude is a standard normal, unless it is given as a parameter. The `widening` is one
where other suites reach the cosmology. s is the neutrinos' share of the matter, over `HEAVY`.

`_build/consensus.py` works the tables out, and `benchmarks/consensus.py` scores them.
"""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Arrays, Numeric
from dgpfco_jax.cosmology.interpolation import Grid, Surface, read_at
from dgpfco_jax.cosmology.power.conditions import Point
from dgpfco_jax.cosmology.power.corrections import Correction, Query, Term
from dgpfco_jax.cosmology.power.simulations import X_STOP, Z_STOP, levelled
from dgpfco_jax.cosmology.theory.model import Solved
from dgpfco_jax.cosmology.theory.values import TheoryValues

# The largest f_ν at which N-body codes were compared. Beyond it, s stops this much higher.
HEAVY, _HEAVY_STOP = 0.045, 0.2
# Where only Goku reaches, the modes are this much larger. No suite can check that.
ALONE = 1.5
# The parameters in which the others reach less far than Goku.
LIMITED = ("omega_b", "sigma_8", "n_s", "w_0", "w_a", "m_nu", "N_eff", "alpha_s")
_TABLES = ("shift", "heavy", "modes", "reached")


class _Shared(NamedTuple):
    """The modes whose amplitudes were not given, each at one sd. The others are zero."""

    curves: Float[Numeric, "mode ... point"]

    def sds(self, xp: ArrayModule) -> list[Numeric]:
        """See `ErrorModes`."""
        return list(self.curves)

    def each(self, zero: Numeric, xp: ArrayModule) -> list[Numeric]:
        """See `ErrorModes`."""
        return [zero + self.curves]

    def drawn(self, normal: Float[Numeric, "draw ... mode"], xp: ArrayModule) -> Numeric:
        """See `ErrorModes`."""
        return sum((normal[..., i, None] * one for i, one in enumerate(self.curves)), xp.zeros(()))


class _ConsensusAt(NamedTuple):
    """The tables at some z. x is log10 k in h/Mpc. It has `modes` only if they are needed."""

    x: Numeric
    mean: Surface
    modes: Surface | None


class Consensus(Correction):
    """The tables of the formula above. A cell is a redshift and a k of the suite's `grid`.

    Attributes:
        reached: for each of the `LIMITED`, how low and how high another suite reaches; and the
            distance beyond that at which the modes have grown most of the way.
    """

    grid: Grid
    shift: Float[Numeric, " cell"]
    heavy: Float[Numeric, " cell"]
    modes: Float[Numeric, "mode cell"]
    reached: Float[Numeric, "3 parameter"]

    is_of_boost: ClassVar[bool] = True
    is_shared: ClassVar[bool] = True

    @property
    def mode_count(self) -> int:
        """See `Correction`."""
        return len(self.modes)

    def applies(self, query: Query) -> bool:
        """See `Correction`."""
        return not query.request.is_linear

    def _read_at(self, query: Query, at: _ConsensusAt, x: Numeric) -> _ConsensusAt:
        x = levelled(x, self.grid.x, X_STOP, query.xp) if query.request.extend else x
        return read_at(at, x, query.xp)

    def tables(self, query: Query, log_z: Numeric) -> _ConsensusAt:
        """See `Correction`. Beyond the grid they level off, as the suite does."""
        grid, xp, modes = self.grid, query.xp, None
        log_z = levelled(log_z, grid.log_z, Z_STOP, xp) if query.request.extend else log_z
        along_z = grid.along_z(log_z, xp)
        if query.wants_errors or not set(query.factors).isdisjoint(query.domain.modes):
            modes = Surface.of(0.0 * self.shift, self.modes, along_z, xp)
        at = _ConsensusAt(grid.x, Surface.of(self.shift, self.heavy[None], along_z, xp), modes)
        return self._read_at(query, at, query.log_k) if query.request.k_in_h_units else at

    def _sizes(
        self, solved: Solved, heaviness: Numeric, xp: ArrayModule
    ) -> Float[Numeric, "... mode"]:
        """The factor on each mode."""
        params = xp.concatenate([solved.value(name, xp) for name in LIMITED], axis=-1)
        beyond = (params - xp.clip(params, self.reached[0], self.reached[1])) / self.reached[2]
        widening = 1.0 + (ALONE - 1.0) * xp.tanh(xp.sum(beyond**2, axis=-1, keepdims=True))
        return xp.where(np.arange(self.mode_count) < self.mode_count - 1, widening, heaviness)

    def term(
        self, query: Query, at: _ConsensusAt, point: Point, theory: TheoryValues | None
    ) -> Term:
        """See `Correction`."""
        xp, names = query.xp, query.domain.modes
        if theory is None:
            return Term(xp.zeros(()))
        if not query.request.k_in_h_units:
            at = self._read_at(query, at, query.x(point.log_h, in_h_units=True))
        heaviness = levelled(theory.solved.cosmology.f_nu / HEAVY, (0.0, 1.0), _HEAVY_STOP, xp)
        departure = at.mean(heaviness**3, xp)
        if at.modes is None or not (point.amplitudes or query.wants_errors):
            return Term(departure)
        sizes = self._sizes(theory.solved, heaviness, xp)
        if point.amplitudes:
            given = [point.amplitudes.get(name, 0.0 * heaviness) for name in names]
            departure = departure + at.modes(sizes * xp.concatenate(given, axis=-1), xp)
        if not query.wants_errors:
            return Term(departure)
        is_free = np.array([name not in point.amplitudes for name in names])
        return Term(departure, modes=_Shared(at.modes.terms(is_free * sizes, departure.ndim, xp)))

    def beside(self, term: Term, suite: Term) -> Term:
        """See `Correction`. It fades where the suite's departure does, whose own sd then grows."""
        modes = (
            _Shared(suite.weight * term.modes.curves) if isinstance(term.modes, _Shared) else None
        )
        return term._replace(weight=suite.weight, modes=modes)

    def arrays(self, prefix: str) -> Arrays:
        """Its tables by name, as they are saved."""
        return {prefix + name: np.asarray(getattr(self, name)) for name in _TABLES}

    @classmethod
    def restored(cls, grid: Grid, arrays: Mapping[str, np.ndarray], prefix: str) -> "Consensus":
        """The inverse of `arrays`."""
        return cls(grid, *(arrays[prefix + name] for name in _TABLES))
