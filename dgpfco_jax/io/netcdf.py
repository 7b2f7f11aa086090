"""Save and load fits, emulators and calibrations as netCDF: arrays and JSON, with a checksum.

Fits and calibrations bring NumPyro, which an emulator does not need, and so are imported late.
"""

import hashlib
import io
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.files import PathLike, replacing
from dgpfco_jax._base.types import Arrays, Attrs
from dgpfco_jax._base.version import __version__
from dgpfco_jax.cosmology.power.call import OnGrid
from dgpfco_jax.cosmology.power.domain import Request
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.emulator.baseline import BaselineFunction
from dgpfco_jax.emulator.data import is_fit
from dgpfco_jax.emulator.emulator import Emulator
from dgpfco_jax.io import emulators
from dgpfco_jax.io.tables.decoding import existing_file

if TYPE_CHECKING:
    from dgpfco_jax.calibration.posterior import Calibration
    from dgpfco_jax.fitting.result import Result

FORMAT_VERSION = 4
_FORMAT = "dgpfco_jax"
_EMULATOR = "emulator_"
_STATS = {"lp": float, "energy": float, "diverging": bool, "n_steps": int}

# What a file says of its contents, as JSON.
Metadata = dict[str, Any]
Saved: TypeAlias = "Result | Emulator | PowerEmulator | Calibration"


def _pack_fit(result: "Result") -> tuple[Metadata, Arrays]:
    """Each of the curves' arrays is flattened and joined end to end, beside a table of shapes."""
    from dgpfco_jax.fitting.checkpoint import to_arrays

    curves = [to_arrays(fit) for fit in result.fits.values()]
    arrays: dict[str, np.ndarray] = {}
    for key in dict.fromkeys(key for curve in curves for key in curve):
        rank = next(curve[key].ndim for curve in curves if key in curve)
        arrays[key] = np.concatenate([curve[key].ravel() for curve in curves if key in curve])
        arrays[f"{key}_shape"] = np.array(
            [curve[key].shape if key in curve else (-1,) * rank for curve in curves], float
        )
    design = result.design
    if design is not None:
        arrays["design"] = design.to_numpy()
    return {
        "names": result.names,
        "batched": result.batched,
        "settings": result.settings,
        "parameters": None if design is None else list(design.columns),
        "held_out": result.held_out,
        "attrs": result.attrs,
    }, arrays


def _unpack_fit(meta: Metadata, arrays: Arrays) -> "Result":
    from dgpfco_jax.fitting.checkpoint import from_arrays
    from dgpfco_jax.fitting.result import Result

    curves: list[Arrays] = [{} for _ in meta["names"]]
    for key in (key for key in arrays if f"{key}_shape" in arrays):
        start = 0
        for curve, shape in zip(curves, arrays[f"{key}_shape"].astype(int), strict=True):
            if shape[0] >= 0:
                curve[key] = arrays[key][start : start + shape.prod()].reshape(shape)
                start += shape.prod()
    fits = dict(zip(meta["names"], map(from_arrays, curves), strict=True))
    design = (
        pd.DataFrame(arrays["design"], meta["names"], meta["parameters"])
        if "design" in arrays
        else None
    )
    return Result(fits, meta["batched"], meta["settings"], design, meta["held_out"], meta["attrs"])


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


def _pack_calibration(posterior: "Calibration") -> tuple[Attrs, Arrays]:
    """Its emulator, its data and its draws. It needs no prior, but for its range."""
    emulator, (data, fixed, ranges, biases, near), chains = posterior.parts
    of_emulator, held = _pack_emulator(emulator)
    meta = {
        "emulator": of_emulator,
        "fixed": fixed,
        "ranges": ranges,
        "biases": biases,
        "near": near,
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


def _unpack_calibration(meta: Attrs, arrays: Arrays) -> "Calibration":
    from dgpfco_jax.calibration.experiments import Data
    from dgpfco_jax.calibration.posterior import Calibration, Setup
    from dgpfco_jax.calibration.sampler import Chains
    from dgpfco_jax.calibration.target import Reading
    from dgpfco_jax.cosmology import likelihood  # noqa: F401 (It lets spectra be calibrated.)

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
    setup = Setup(data, meta["fixed"], meta["ranges"], meta["biases"], meta["near"])
    chains = Chains(sites, stats, *meta["mixing"])
    return Calibration(_unpack_emulator(meta["emulator"], held), setup, chains)


_KINDS: dict[str, tuple[Any, Any]] = {
    "fit": (_pack_fit, _unpack_fit),
    "emulator": (emulators.pack_generic, emulators.unpack_generic),
    "power emulator": (emulators.pack_power, emulators.unpack_power),
    "calibration": (_pack_calibration, _unpack_calibration),
}


def _kind_of(item: object) -> str:
    if isinstance(item, Emulator):
        return "emulator"
    if isinstance(item, PowerEmulator):
        return "power emulator"
    from dgpfco_jax.fitting.result import Result

    if isinstance(item, Result):
        return "fit"
    from dgpfco_jax.calibration.posterior import Calibration

    if isinstance(item, Calibration):
        return "calibration"
    raise InputError(
        "save takes a fit, an emulator or a calibration, and then a path, not a "
        + type(item).__name__
    )


def _checksum(meta: str, arrays: Arrays) -> str:
    digest = hashlib.sha256(meta.encode())
    for key in sorted(arrays):
        digest.update(f"{key}{arrays[key].shape}".encode())
        digest.update(np.ascontiguousarray(arrays[key], "<f8").ravel().data)
    return digest.hexdigest()


def save(item: Saved, path: PathLike) -> None:
    """Write a fit, an emulator or a calibration to a netCDF file, whole or not at all.

    Args:
        item: a `Result`, an `Emulator`, a `PowerEmulator` or a `Calibration`.
        path: the file, which is replaced if it exists.

    Raises:
        InputError: if the item is none of those, or no file can be made at that path.
        OSError: if writing fails, as on a full disk. Any earlier file is then left as it was.
    """
    kind = _kind_of(item)
    pack, _ = _KINDS[kind]
    described, arrays = pack(item)
    meta = json.dumps(
        described,
        default=lambda value: value.item() if isinstance(value, np.generic) else str(value),
    )
    attrs = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "package_version": __version__,
        "metadata": meta,
        "checksum": _checksum(meta, arrays),
    }
    state = xr.Dataset(
        {key: ([f"{key}_{i}" for i in range(a.ndim)], a) for key, a in arrays.items()}
    )
    tree = {"/": xr.Dataset(attrs=attrs), "state": state}
    if is_fit(item):
        from dgpfco_jax.fitting import groups

        tree |= groups.datasets(item.fits, item.attrs)
        tree["/"].attrs["settings"] = json.dumps(item.settings)
        tree["/"].attrs["comment"] = "The curves are in group 'summary': use xarray.open_datatree"
    with replacing(path) as scratch, io.BytesIO() as content:
        # HDF5 writes to memory, since it crashes the process if a write to disk fails.
        xr.DataTree.from_dict(tree).to_netcdf(content, engine="h5netcdf")
        scratch.write_bytes(content.getvalue())


def _root_attrs(file: Path) -> Metadata:
    with xr.open_dataset(file, engine="h5netcdf", decode_cf=False, phony_dims="sort") as root:
        return dict(root.attrs)


def kind_at(file: Path) -> str | None:
    """Whether a "fit", an "emulator" or a "calibration" is saved there, if any is."""
    try:
        attrs = _root_attrs(file)
    except Exception:  # Whatever cannot be read holds neither.
        return None
    if attrs.get("format") != _FORMAT:
        return None
    return attrs["kind"] if attrs.get("kind") in ("fit", "calibration") else "emulator"


def load(path: PathLike, *, baseline: BaselineFunction | None = None) -> Any:
    """Read what `save` or the command line wrote. Nothing in the file is run as code.

    Args:
        path: the file.
        baseline: the function that an `Emulator`, or a calibration's, was trained with. Without it,
            that uses the emulator of that function which the file holds.

    Returns:
        A `Result`, an `Emulator`, a `PowerEmulator` or a `Calibration`.

    Raises:
        InputError: if the file is missing, damaged, or of a newer format.
    """
    item = _read(path)
    if baseline is None:
        return item
    emulator, *others = getattr(item, "parts", [item])  # A calibration holds its emulator.
    if not isinstance(emulator, Emulator):
        raise InputError(f"{path}: only an Emulator takes a baseline, and this is not one")
    core = emulator.core.with_function(baseline, emulator.names, emulator.layout)
    whole = Emulator(emulator.names, core, emulator.attrs, emulator.units, emulator.layout)
    return type(item)(whole, *others) if others else whole  # type: ignore[arg-type]


def _read(path: PathLike) -> Saved:
    file = existing_file(path, checks.MAX_SAVED_BYTES)
    with file.open("rb") as opened:
        if opened.read(4) != b"\x89HDF":
            raise InputError(f"{file}: it is damaged, or not a netCDF file of a fit or an emulator")
    try:
        attrs = _root_attrs(file)
        if attrs.get("format") != _FORMAT:
            raise InputError(f"{file}: it is not a fit or an emulator saved by {_FORMAT}")
        if attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{file}: its format version {attrs['format_version']} is newer than this "
                f"release reads ({FORMAT_VERSION}); upgrade {_FORMAT}"
            )
        with xr.open_dataset(file, engine="h5netcdf", group="state", decode_cf=False) as state:
            checks.at_most(state.nbytes, checks.MAX_SAVED_BYTES, f"bytes in {file}")
            arrays = {str(key): variable.to_numpy() for key, variable in state.items()}
        if _checksum(attrs["metadata"], arrays) != attrs["checksum"]:
            raise ValueError("its checksum does not match")
        _, unpack = _KINDS[attrs["kind"]]
        return unpack(json.loads(attrs["metadata"]), arrays)
    except (InputError, ImportError):
        raise
    except Exception as error:  # HDF5 reports damage with errors of every type.
        raise InputError(f"{file}: it is damaged or truncated ({error})") from None
