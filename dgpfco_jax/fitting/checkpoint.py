"""A curve's fit as plain float arrays, and a folder of finished curves in that form.

The arrays' names are part of the saved format. Text is stored as its code points. In the folder,
each curve lies under a hash of its data, the settings and the code, so several fits may share it.
"""

import contextlib
import dataclasses
import hashlib
import io
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.files import PathLike, replacing, writable_folder
from dgpfco_jax._base.types import Arrays, Tree
from dgpfco_jax._base.version import source_digest
from dgpfco_jax.fitting.conditional import Band
from dgpfco_jax.fitting.curve import CurveFit
from dgpfco_jax.fitting.prior import PriorDraws, PriorFunction
from dgpfco_jax.fitting.tables import ModelTable, Tabulated, noise_fields, noise_from
from dgpfco_jax.noise.departures import Departures, LevelError
from dgpfco_jax.noise.outliers import OddRun, Outlier
from dgpfco_jax.noise.standardised import SourceNoise, StandardisedCurve
from dgpfco_jax.sampling.diagnostics import Diagnostics
from dgpfco_jax.sampling.own_model import FitModel, OwnModel
from dgpfco_jax.sampling.programs import Shape, stacked

_PLAIN_NAMES, _HEX = ("theta_s", "theta_w", "latent", "loglik"), "0x"
# Fields that are stored alike. First, those of a curve that are arrays, under their own names.
_DATA = ("grid", "y", "prior_mean")
# Those of a fit, and of its prior's draws, that hold an array for each site, and their prefixes.
_FIT_SITES = {"trace": "trace_", "sites": "site_", "all_sites": "every_"}
_PRIOR_SITES = {"log_density": "drawn_density_", "sites": "drawn_site_"}
# Those of a fit that list runs, with the array of the runs' sources and the type of an entry.
_RUNS = {"outliers": ("outlier_sources", Outlier), "odd_runs": ("odd_sources", OddRun)}
_TABLES = ("lines", "cycled", "best")

# A finished curve, or what an interrupted write left behind.
_OUR_FILES = re.compile(r"[0-9a-f]{64}\.npz|\.[0-9a-f]{32}\.partial")


def _codes(names: Iterable[str]) -> list[int]:
    """The code points of some names, with zeros between the names."""
    return [ord(letter) for letter in "\0".join(names)]


def _text(codes: np.ndarray) -> str:
    return "".join(chr(int(code)) for code in codes)


def _prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: values for name, values in arrays.items()}


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}


def _sites_to_arrays(record: CurveFit | PriorDraws, prefixes: Mapping[str, str]) -> Arrays:
    """A user's name goes in hexadecimal, so that it cannot clash with any other in a file."""
    return {
        prefix + (name if name in _PLAIN_NAMES else _HEX + name.encode().hex()): values
        for field, prefix in prefixes.items()
        for name, values in (getattr(record, field) or {}).items()
    }


def _sites_from_arrays(arrays: Arrays, prefixes: Mapping[str, str]) -> dict[str, Any]:
    def name(key: str) -> str:
        return bytes.fromhex(key.removeprefix(_HEX)).decode() if key.startswith(_HEX) else key

    return {
        field: {name(key): values for key, values in _under(prefix, arrays).items()}
        for field, prefix in prefixes.items()
    }


def _curve_to_arrays(curve: StandardisedCurve) -> dict[str, ArrayLike]:
    """`level_error` came with format version 3, and `departures` with version 4."""
    shape = Shape.holding(curve.noises)
    noises = [noise.placed(np.arange(shape.size), shape.size, shape.band) for noise in curve.noises]
    arrays: dict[str, ArrayLike] = {
        **{field: getattr(curve, field) for field in _DATA},
        "units": [curve.centre, curve.scale],
        "source_names": _codes(curve.sources),
        "sources": np.reshape(list(curve.sources.values()), (-1, 2, curve.y.shape[1])),
        **_prefixed("noise_", stacked([noise_fields(noise) for noise in noises])),
        "noise_start": [shape.band.start if shape.band else 0],
    }
    if (error := curve.level_error) is not None:
        arrays["level_error"] = [error.centre, error.freedom, *error.scale.ravel()]
    if (runs := curve.departures) is not None:
        fields = runs._asdict()
        arrays["departures"] = [fields.pop("share"), fields.pop("freedom")]
        arrays |= _prefixed("departures_", fields)
    return arrays


def _curve_from_arrays(arrays: Arrays) -> StandardisedCurve:
    grid, y, prior_mean = (arrays[field] for field in _DATA)
    centre, scale = arrays["units"]
    fields = _under("noise_", arrays)
    start = int(fields.pop("start")[0])
    noises = tuple(noise_from({n: v[i] for n, v in fields.items()}, start) for i in range(len(y)))
    # A curve whose noise model failed has no sources.
    names = _text(arrays["source_names"]).split("\0") if len(arrays["sources"]) else []
    sources = dict(zip(names, map(SourceNoise._make, arrays["sources"]), strict=True))
    curve = StandardisedCurve(grid, centre, scale, y, noises, prior_mean, sources)
    if "level_error" in arrays:
        centre, freedom, *matrix = arrays["level_error"]
        curve = curve._replace(level_error=LevelError(centre, np.reshape(matrix, (2, 2)), freedom))
    if "departures" in arrays:
        share, freedom = arrays["departures"]
        runs = Departures(share, freedom, **_under("departures_", arrays))
        curve = curve._replace(departures=runs)
    return curve


def to_arrays(fit: CurveFit) -> Arrays:
    """Everything, by name.

    Files of format version 1 have no optional field. `odd_runs` came with version 3, and what is
    kept of a user's model with version 4.
    """
    arrays = _curve_to_arrays(fit.data) | _sites_to_arrays(fit, _FIT_SITES)
    arrays |= {"summary": fit.summary, "stats": fit.diagnostics, "failure": _codes([fit.failure])}
    if fit.prior_function is not None:
        arrays["prior_table"] = fit.prior_function.table
    for field, (sources, _) in _RUNS.items():
        if runs := getattr(fit, field):
            arrays[sources] = _codes(one.source for one in runs)
            arrays[field] = [one[1:] for one in runs]
    if fit.own is not None and fit.prior is not None:
        arrays["own_settings"] = [fit.own.start, fit.own.is_pointwise]
        arrays["other_mode"] = _codes([fit.other_mode])
        for part in _TABLES:
            for name, table in getattr(fit.own, part).items():
                arrays |= _prefixed(f"own_{part}_{name}_", table._asdict())
        arrays |= _sites_to_arrays(fit.prior, _PRIOR_SITES) | {"drawn_y": fit.prior.y}
    return {name: np.asarray(value, float) for name, value in arrays.items()}


def from_arrays(arrays: Arrays) -> CurveFit:
    """The inverse of `to_arrays`."""

    def tables(part: str) -> dict[str, ModelTable]:
        own = _under(f"own_{part}_", arrays)
        names = dict.fromkeys(key.partition("_")[0] for key in own)
        return {name: ModelTable(**_under(f"{name}_", own)) for name in names}

    rhat, ess, iterations, calls = arrays["stats"]
    fields = _sites_from_arrays(arrays, _FIT_SITES)
    fields["all_sites"] = fields["all_sites"] or None
    fields["diagnostics"] = Diagnostics(rhat, ess, int(iterations), int(calls))
    fields |= {"summary": Band(*arrays["summary"]), "failure": _text(arrays["failure"])}
    if "prior_table" in arrays:
        fields["prior_function"] = PriorFunction(arrays["prior_table"])
    for field, (sources, kind) in _RUNS.items():
        if field in arrays:
            rows = zip(_text(arrays[sources]).split("\0"), arrays[field], strict=True)
            fields[field] = tuple(kind(source, int(run), *rest) for source, (run, *rest) in rows)
    if "own_settings" in arrays:
        start, is_pointwise = arrays["own_settings"]
        parts = {part: tables(part) for part in _TABLES}
        fields["own"] = Tabulated(**parts, start=int(start), is_pointwise=bool(is_pointwise))
        fields["other_mode"] = _text(arrays["other_mode"])
        drawn = _sites_from_arrays(arrays, _PRIOR_SITES)
        fields["prior"] = PriorDraws(**drawn, y=arrays["drawn_y"])
    return CurveFit(_curve_from_arrays(arrays), **fields)


def to_bytes(fit: CurveFit) -> bytes:
    """The arrays as an archive, with checksums."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **to_arrays(fit))
    return buffer.getvalue()


def from_bytes(data: bytes) -> CurveFit:
    """The inverse of `to_bytes`."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return from_arrays(dict(archive))


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A folder of finished curves, for a fit's settings. With no folder it keeps nothing."""

    folder: Path | None = None
    settings: Tree = None

    @classmethod
    def at(cls, folder: PathLike | None, settings: Tree) -> "Checkpoint":
        """One in a folder that is made if need be."""
        if folder is None:
            return cls()
        # Another version of this package or of JAX may give other draws.
        return cls(writable_folder(folder), (source_digest(), jax.__version__, settings))

    def of(self, model: FitModel) -> "Checkpoint":
        """This checkpoint, for a built-in model or for what a user's model computes."""
        if isinstance(model, OwnModel) and model.digest.calls_back and self.folder is not None:
            raise InputError(
                f"the model {model.name!r} calls Python as it runs, so a checkpoint could not tell "
                "whether it has changed. Leave out `checkpoint`"
            )
        known_by = model if isinstance(model, str) else model.digest.text
        return Checkpoint(self.folder, (self.settings, known_by))

    def _file(self, folder: Path, name: str, curve: StandardisedCurve) -> Path:
        leaves, structure = jax.tree.flatten((self.settings, name, curve))
        digest = hashlib.sha256(str(structure).encode(errors="replace"))
        for leaf in leaves:
            # As text, since a seed may be too large for any integer type of NumPy.
            array = np.asarray(repr(leaf) if isinstance(leaf, int) else leaf)
            digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        return folder / f"{digest.hexdigest()}.npz"

    def load(self, name: str, curve: StandardisedCurve) -> CurveFit | None:
        """The curve's fit, if these data and settings have been fitted and the file is whole."""
        if self.folder is None:
            return None
        try:
            return from_bytes(self._file(self.folder, name, curve).read_bytes())
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None

    def save(self, name: str, fit: CurveFit) -> None:
        """Keep a finished curve."""
        if self.folder is None:
            return
        file = self._file(self.folder, name, fit.data)
        # Windows does not replace a file that is open, and then another fit has kept this curve.
        with contextlib.suppress(PermissionError), replacing(file) as scratch:
            scratch.write_bytes(to_bytes(fit))


def discard(folder: Path) -> None:
    """Remove a checkpoint's own files, and the folder if nothing else is in it.

    The results are saved by now, so it is no fault if it has gone already, or is in use.
    """
    with contextlib.suppress(OSError):
        for file in folder.iterdir():
            if _OUR_FILES.fullmatch(file.name):
                file.unlink(missing_ok=True)
        folder.rmdir()
