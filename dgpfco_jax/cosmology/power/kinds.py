"""The kinds of spectrum, and which of them a suite holds. f_ν = omega_nu / omega_m, f_cb = 1 − f_ν.

total        all matter
cb           cold matter and baryons, as CAMB (`delta_nonu`) and CLASS define it
scaled_cb    f_cb² × cb: Mira-Titan's and CosmicEmu's own, which they call P_cb
linear, linear_cb, linear_nu    linear theory, for all matter, the cold part, and neutrinos
boost        total over linear
"""

import warnings
from typing import Literal, TypeAlias, get_args

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.checks import key
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology.mira_titan import SPECTRUM as SCALED_CB
from dgpfco_jax.cosmology.theory.values import Convention, TheoryValues

Kind: TypeAlias = Literal["total", "cb", "linear", "linear_cb", "linear_nu", "boost"]

KINDS: tuple[Kind, ...] = get_args(Kind)
LINEAR_KINDS = ("linear", "linear_cb", "linear_nu")
MEANINGS = {
    "total": "the total matter spectrum",
    "cb": "P_cb, of cold matter and baryons",
    "scaled_cb": f"{SCALED_CB}, where f_cb = 1 - omega_nu / omega_m",
    "linear": "the linear total matter spectrum",
    "linear_cb": "the linear P_cb, of cold matter and baryons",
    "linear_nu": "the linear spectrum of the neutrinos",
    "boost": "the total matter spectrum over the linear one",
}

# The kinds that a suite's `spectrum` may name. The first is assumed, unless the spectra clearly
# follow another.
_ANY: tuple[Convention, ...] = ("total", "cb", "scaled_cb")
_MEANT: dict[str, tuple[Convention, ...]] = {
    **dict.fromkeys(("total", "ptot", "ptotal", "pm", "pmm"), ("total",)),
    "cb": ("cb",),
    "pcb": ("cb", "scaled_cb"),
    key(SCALED_CB): ("scaled_cb",),
}
# They do so if, up to this log10 k in 1/Mpc, their variance about HMcode is smaller by this factor.
_COMPARED_UP_TO, _CLEARLY = -1.0, 0.5


def declared(spectrum: str) -> tuple[Convention, ...]:
    """The conventions that a name allows. It may follow another word, as in "synthetic P_cb"."""
    last_word = spectrum.split()[-1] if spectrum.split() else ""
    return _MEANT.get(key(spectrum)) or _MEANT.get(key(last_word), _ANY)


def exact_name(spectrum: str, convention: Convention | None) -> str:
    """A suite's name for its spectra; or "f_cb^2 P_cb", if they are that and the name hides it."""
    return SCALED_CB if convention == "scaled_cb" else spectrum


def is_linear(spectrum: str) -> bool:
    """Whether a name says that a suite's spectra are linear."""
    return key(spectrum).startswith(("lin", "plin"))


def is_matter(spectrum: str) -> bool:
    """Whether a name is one of those that matter spectra go by."""
    return key(spectrum) in ("p", "pk", "matter", *_MEANT) or is_linear(spectrum)


def convention_of(
    spectrum: str, x: Numeric, at: TheoryValues, log_power: Float[Numeric, "run ... point"]
) -> Convention:
    """Which kind some spectra are: by their name, and by how they follow HMcode as f_ν varies."""
    compared = x.reshape(-1, log_power.shape[-1]).mean(axis=0) <= _COMPARED_UP_TO
    misfit = {}
    for kind in _ANY:
        departure = at.boost_of_cb(kind, log_power - at.log_cb) - at.log_boost
        misfit[kind] = np.var(departure[..., compared], axis=0).sum()

    def best_of(kinds: tuple[Convention, ...]) -> Convention:
        best = min(kinds, key=misfit.__getitem__)
        return best if misfit[best] < _CLEARLY * misfit[kinds[0]] else kinds[0]

    taken = best_of(declared(spectrum))
    if (likelier := best_of((taken, *_ANY))) != taken:
        warnings.warn(
            f"the spectra are named {spectrum!r}, and so are taken for {MEANINGS[taken]}; but they "
            f"vary with the neutrinos' mass like {MEANINGS[likelier]}",
            stacklevel=2,
        )
    return taken
