"""A calibration as JSON and plain arrays. The names here are part of the saved format.

The file holds the emulator, the data and the draws. It needs no prior, but for its range.
"""

import numpy as np

from dgpfco_jax._base.types import Arrays, Attrs
from dgpfco_jax.calibration.experiments import Data
from dgpfco_jax.calibration.posterior import Calibration
from dgpfco_jax.calibration.sampler import Chains
from dgpfco_jax.calibration.setup import Setup
from dgpfco_jax.calibration.target import Reading
from dgpfco_jax.cosmology import likelihood  # noqa: F401 (It lets spectra be calibrated.)
from dgpfco_jax.cosmology.power.call import OnGrid
from dgpfco_jax.cosmology.power.domain import Request
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.io import emulators

_EMULATOR = "emulator_"
_STATS = {"lp": float, "energy": float, "diverging": bool, "n_steps": int}


def _pack_emulator(emulator: object) -> tuple[Attrs, Arrays]:
    if not isinstance(emulator, OnGrid):
        return emulators.pack_generic(emulator)  # type: ignore[arg-type]
    model, k, z, _ = emulator.core
    name = "linear" if model.domain.is_linear else "P"
    meta, arrays = emulators.pack_power(PowerEmulator(name, model))
    grid = {"k": k if k is None else k.tolist(), "z": float(z)}
    return {**meta, **grid, "request": emulator.request._asdict()}, arrays


def _unpack_emulator(meta: Attrs, arrays: Arrays) -> object:
    if "request" not in meta:
        return emulators.unpack_generic(meta, arrays)
    k = None if meta["k"] is None else np.array(meta["k"])
    request = Request(**meta["request"] | {"past_box": None})
    whole = emulators.unpack_power(meta, arrays)
    return OnGrid(whole, whole.domain.resolved(request), k, np.array(meta["z"]))


def pack(posterior: Calibration) -> tuple[Attrs, Arrays]:
    """A `Calibration` as JSON and arrays."""
    emulator, (data, fixed, ranges, biases), chains = posterior.parts
    of_emulator, held = _pack_emulator(emulator)
    meta = {
        "emulator": of_emulator,
        "fixed": fixed,
        "ranges": ranges,
        "biases": biases,
        "unknown": list(data.unknown),
        "sites": list(chains.sites),
        "mixing": [float(chains.rhat), float(chains.ess), chains.converged],
    }
    arrays = {
        "observed": data.values,
        "covariance": data.covariance,
        "x": data.x,
        "nodes": data.reading.nodes,
        "weights": data.reading.weights,
        "experiment": data.experiment,
        "unknown": np.reshape(list(data.unknown.values()), (-1, data.x.size)),
        "sites": np.array(list(chains.sites.values())),
        **{name: chains.stats[name] for name in _STATS},
        **{_EMULATOR + name: array for name, array in held.items()},
    }
    return meta, {name: np.asarray(array, float) for name, array in arrays.items()}


def unpack(meta: Attrs, arrays: Arrays) -> Calibration:
    """The inverse of `pack`."""
    held = {n.removeprefix(_EMULATOR): a for n, a in arrays.items() if n.startswith(_EMULATOR)}
    data = Data(
        arrays["observed"],
        arrays["covariance"],
        arrays["x"],
        Reading(arrays["nodes"].astype(int), arrays["weights"]),
        arrays["experiment"].astype(int),
        dict(zip(meta["unknown"], arrays["unknown"] > 0, strict=True)),
    )
    sites = dict(zip(meta["sites"], arrays["sites"], strict=True))
    stats: Arrays = {name: arrays[name].astype(kind) for name, kind in _STATS.items()}
    setup = Setup(data, meta["fixed"], meta["ranges"], meta["biases"])
    chains = Chains(sites, stats, *meta["mixing"])
    return Calibration(_unpack_emulator(meta["emulator"], held), setup, chains)
