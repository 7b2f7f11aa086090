"""What the adapters share: they tabulate one cosmology for a library that splines it again."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cosmology.power.domain import Request
from dgpfco_jax.cosmology.power.emulator import OnGrid, PowerEmulator
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.emulator.labels import Params

SCALE_FACTORS = 48
# CCL fails before a table's first scale factor unless it has computed the growth. So the table
# reaches past the CMB, at this many more redshifts. There, the spectrum goes on growing as it did.
_EARLIEST, _EARLY_REDSHIFTS = 2000.0, 24


def require_theory(emulator: PowerEmulator, kind: Kind) -> None:
    """Refuse an emulator that cannot give this kind of spectrum at every k and z."""
    checks.instance(emulator, "emulator", PowerEmulator)
    emulator.domain.resolved(Request(kind, extend=True))


def finer_k(emulator: PowerEmulator) -> Float[np.ndarray, " point"]:
    """Its theory's k in 1/Mpc, and those half way between."""
    assert emulator.core.theory is not None
    x = np.asarray(emulator.core.theory.grid.x)
    return 10.0 ** np.interp(np.arange(2 * x.size - 1) / 2, np.arange(x.size), x)


def one_cosmology(emulator: PowerEmulator, params: Params) -> Float[np.ndarray, " parameter"]:
    """The emulator's own parameters, which must be in range, and no batch."""
    own = emulator.domain.own_parameters(emulator.domain.named(params), emulator.core.theory)
    if any(values.size != 1 for values in own.values()):
        raise InputError("a table holds one cosmology, but the parameters are a batch")
    return np.array([own[name].item() for name in emulator.names])


class WholeTable(NamedTuple):
    """Spectra over all of theory's k, from today to before the CMB."""

    k: Float[np.ndarray, " point"]
    z: Float[np.ndarray, " redshift"]
    late: OnGrid
    early: OnGrid

    @classmethod
    def of(cls, emulator: PowerEmulator, kind: Kind | None) -> "WholeTable":
        """For an emulator that has theory."""
        assert emulator.domain.theory is not None
        k, last = finer_k(emulator), 1.0 + emulator.domain.theory.z[1]
        late = np.geomspace(1.0, last, SCALE_FACTORS) - 1.0
        early = np.geomspace(last, 1.0 + _EARLIEST, _EARLY_REDSHIFTS + 1)[1:] - 1.0
        # The first part holds the parameters to their ranges, which the second would not.
        return cls(
            k,
            np.append(late, early),
            emulator.on_grid(k, late, kind=kind, extend=True),
            emulator.on_grid(k, early, kind=kind, extend=True, extrapolate=True),
        )

    def for_pk2d(self, params: Params) -> dict[str, Any]:
        """The arguments of a `pyccl.Pk2D` for one cosmology."""
        power = np.vstack([self.late(params), self.early(params)]).astype(float)
        a, log_power = 1.0 / (1.0 + self.z[::-1]), np.log(power[::-1])
        return {"a_arr": a, "lk_arr": np.log(self.k), "pk_arr": log_power, "is_logp": True}
