"""What the adapters share: they tabulate one cosmology for a library that splines it again."""

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cosmology.emulator.kinds import Kind
from dgpfco_jax.cosmology.emulator.layout import Request
from dgpfco_jax.cosmology.emulator.naming import own_parameters
from dgpfco_jax.cosmology.emulator.power import PowerEmulator
from dgpfco_jax.emulator import inputs
from dgpfco_jax.emulator.labels import Params


def require_theory(emulator: PowerEmulator, kind: Kind) -> None:
    """Refuse an emulator that cannot give this kind of spectrum at every k and z."""
    checks.instance(emulator, "emulator", PowerEmulator)
    emulator.layout.resolved(Request(kind, extend=True))


def finer_k(emulator: PowerEmulator) -> Float[np.ndarray, " point"]:
    """Its theory's k in 1/Mpc, and those half way between."""
    assert emulator.core.theory is not None
    x = np.asarray(emulator.core.theory.grid.x)
    return 10.0 ** np.interp(np.arange(2 * x.size - 1) / 2, np.arange(x.size), x)


def one_cosmology(emulator: PowerEmulator, params: Params) -> Float[np.ndarray, " parameter"]:
    """The emulator's own parameters, which must not be a batch."""
    values = np.asarray(inputs.stacked(own_parameters(emulator.packed, params).params, np), float)
    if values.size != len(emulator.names):
        raise InputError("a table holds one cosmology, but the parameters are a batch")
    return values.ravel()
