"""Finished curves on disk, each under a hash of its data, the settings and the code."""

import copy
import hashlib
import io
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np
from numpy.typing import ArrayLike

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.files import PathLike, replacing, writable_folder
from dgpfco_jax._base.types import Arrays, Tree
from dgpfco_jax._base.version import source_digest
from dgpfco_jax.fitting.curve import Band, CurveFit
from dgpfco_jax.fitting.prior import PriorDraws, PriorFunction
from dgpfco_jax.fitting.tables import Table, Tabulated
from dgpfco_jax.gp import DenseNoise, MarkovNoise
from dgpfco_jax.noise.departures import Departures, LevelError
from dgpfco_jax.noise.outliers import OddRun, Outlier
from dgpfco_jax.noise.standardised import SourceNoise, StandardisedCurve
from dgpfco_jax.sampling.diagnostics import Diagnostics
from dgpfco_jax.sampling.own_model import FitModel
from dgpfco_jax.sampling.programs import Shape

# One curve's fit as plain float arrays. Their names are part of the saved format.

_PLAIN_NAMES, _HEX = ("theta_s", "theta_w", "latent", "loglik"), "0x"
_TABLES = ("lines", "cycled", "best")


def _codes(names: Iterable[str]) -> list[int]:
    """The code points of some names, with zeros between the names."""
    return [ord(letter) for letter in "\0".join(names)]


def _by_site(prefix: str, sites: Arrays) -> Arrays:
    """A user's name goes in hexadecimal, so that it cannot clash with any other in a file."""
    return {
        prefix + (name if name in _PLAIN_NAMES else _HEX + name.encode().hex()): values
        for name, values in sites.items()
    }


def to_arrays(fit: CurveFit) -> Arrays:
    """Everything, by name. Text is stored as its code points."""
    curve = fit.data
    shape = Shape.holding(curve.noises)
    noises = [noise.placed(np.arange(shape.size), shape.size, shape.band) for noise in curve.noises]
    fields = ["cov"] if shape.band is None else ["variance", "transition", "readout", "cross"]
    arrays: dict[str, ArrayLike] = {
        **_by_site("trace_", fit.trace),
        **_by_site("site_", fit.sites),
        "summary": fit.summary,
        "stats": fit.diagnostics,
        "failure": [ord(letter) for letter in fit.failure],
        "grid": curve.grid,
        "units": [curve.centre, curve.scale],
        "y": curve.y,
        "prior_mean": curve.prior_mean,
        "source_names": _codes(curve.sources),
        "sources": np.reshape(list(curve.sources.values()), (-1, 2, curve.y.shape[1])),
        **{f"noise_{field}": [getattr(noise, field) for noise in noises] for field in fields},
        "noise_start": [shape.band.start if shape.band else 0],
    }
    # What follows is optional: files of format version 1 have none of it.
    if fit.prior_function is not None:
        arrays["prior_table"] = fit.prior_function.table
    arrays |= _by_site("every_", fit.all_sites or {})
    if fit.outliers:
        arrays["outlier_sources"] = _codes(one.source for one in fit.outliers)
        arrays["outliers"] = [one[1:] for one in fit.outliers]
    # These came with format version 3.
    if (error := curve.level_error) is not None:
        arrays["level_error"] = [error.centre, error.freedom, *error.scale.ravel()]
    if fit.odd_runs:
        arrays["odd_sources"] = _codes(one.source for one in fit.odd_runs)
        arrays["odd_runs"] = [one[1:] for one in fit.odd_runs]
    # And these with format version 4.
    if (runs := curve.departures) is not None:
        arrays["departures"] = [runs.share, runs.freedom]
        arrays |= {f"departures_{key}": getattr(runs, key) for key in Departures._fields[2:]}
    if fit.own is not None and fit.prior is not None:
        arrays["own_settings"] = [fit.own.start, fit.own.is_pointwise]
        arrays["other_mode"] = _codes([fit.other_mode])
        for part in _TABLES:
            for name, table in getattr(fit.own, part).items():
                arrays |= {f"own_{part}_{name}_{key}": v for key, v in table._asdict().items()}
        arrays |= _by_site("drawn_density_", fit.prior.log_density)
        arrays |= _by_site("drawn_site_", fit.prior.sites) | {"drawn_y": fit.prior.y}
    return {name: np.asarray(value, float) for name, value in arrays.items()}


def from_arrays(arrays: Arrays) -> CurveFit:
    """The inverse of `to_arrays`."""

    def group(prefix: str) -> Arrays:
        return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}

    def by_site(prefix: str) -> Arrays:
        return {
            bytes.fromhex(key.removeprefix(_HEX)).decode() if key.startswith(_HEX) else key: values
            for key, values in group(prefix).items()
        }

    def tables(part: str) -> dict[str, Table]:
        fields = group(f"own_{part}_")
        names = dict.fromkeys(key.partition("_")[0] for key in fields)
        return {name: Table(*(fields[f"{name}_{key}"] for key in Table._fields)) for name in names}

    def text(name: str) -> str:
        return "".join(chr(int(code)) for code in arrays[name])

    fields = group("noise_")
    start = int(fields.pop("start")[0])
    variants = [{name: field[i] for name, field in fields.items()} for i in range(len(arrays["y"]))]
    noises = tuple(
        DenseNoise(**one) if "cov" in one else MarkovNoise(**one, start=start) for one in variants
    )
    # A curve whose noise model failed has no sources.
    names = text("source_names").split("\0") if len(arrays["sources"]) else []
    sources = dict(zip(names, map(SourceNoise._make, arrays["sources"]), strict=True))
    centre, scale = arrays["units"]
    curve = StandardisedCurve(
        arrays["grid"], centre, scale, arrays["y"], noises, arrays["prior_mean"], sources
    )
    if "level_error" in arrays:
        centre, freedom, *matrix = arrays["level_error"]
        curve = curve._replace(level_error=LevelError(centre, np.reshape(matrix, (2, 2)), freedom))
    if "departures" in arrays:
        share, freedom = arrays["departures"]
        curve = curve._replace(departures=Departures(share, freedom, **group("departures_")))
    mean, sd, lower, upper = arrays["summary"]
    rhat, ess, iterations, calls = arrays["stats"]
    outliers: tuple[Outlier, ...] = ()
    if "outliers" in arrays:
        rows = zip(text("outlier_sources").split("\0"), arrays["outliers"], strict=True)
        outliers = tuple(Outlier(source, int(run), *rest) for source, (run, *rest) in rows)
    odd_runs: tuple[OddRun, ...] = ()
    if "odd_runs" in arrays:
        rows = zip(text("odd_sources").split("\0"), arrays["odd_runs"], strict=True)
        odd_runs = tuple(OddRun(source, int(run), distance) for source, (run, distance) in rows)
    own = prior = None
    if "own_settings" in arrays:
        start, is_pointwise = arrays["own_settings"]
        own = Tabulated(
            tables("lines"), tables("cycled"), tables("best"), int(start), bool(is_pointwise)
        )
        prior = PriorDraws(by_site("drawn_density_"), by_site("drawn_site_"), arrays["drawn_y"])
    return CurveFit(
        data=curve,
        trace=by_site("trace_"),
        sites=by_site("site_"),
        summary=Band(mean, sd, lower, upper),
        diagnostics=Diagnostics(rhat, ess, int(iterations), int(calls)),
        failure=text("failure"),
        prior_function=PriorFunction(arrays["prior_table"]) if "prior_table" in arrays else None,
        outliers=outliers,
        all_sites=by_site("every_") or None,
        odd_runs=odd_runs,
        own=own,
        prior=prior,
        other_mode=text("other_mode") if own else "",
    )


def to_bytes(fit: CurveFit) -> bytes:
    """The arrays as an archive, with checksums."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **to_arrays(fit))
    return buffer.getvalue()


def from_bytes(data: bytes) -> CurveFit:
    """The inverse of `to_bytes`."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return from_arrays(dict(archive))


# A finished curve, or what an interrupted write left behind.
_OUR_FILES = re.compile(r"[0-9a-f]{64}\.npz|\.[0-9a-f]{32}\.partial")


class Checkpoint:
    """A folder of finished curves. With no folder it keeps nothing."""

    def __init__(self, folder: PathLike | None, settings: Tree) -> None:
        self._folder = None if folder is None else writable_folder(folder)
        self._settings = settings
        # Another version of this package or of JAX may give other draws.
        self._code = None if folder is None else f"{source_digest()} {jax.__version__}"

    def of(self, model: FitModel) -> "Checkpoint":
        """This checkpoint, for what a user's model computes."""
        if isinstance(model, str) or self._folder is None:
            return self
        if model.digest.calls_back:
            raise InputError(
                f"the model {model.name!r} calls Python as it runs, so a checkpoint could not tell "
                "whether it has changed. Leave out `checkpoint`"
            )
        own = copy.copy(self)
        own._settings = self._settings, model.digest.text  # noqa: SLF001
        return own

    def _file(self, folder: Path, name: str, curve: StandardisedCurve) -> Path:
        leaves, structure = jax.tree.flatten((self._settings, name, curve))
        known = f"{self._code} {structure}"
        digest = hashlib.sha256(known.encode(errors="replace"))
        for leaf in leaves:
            # As text, since a seed may be too large for any integer type of NumPy.
            array = np.asarray(repr(leaf) if isinstance(leaf, int) else leaf)
            digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        return folder / f"{digest.hexdigest()}.npz"

    def load(self, name: str, curve: StandardisedCurve) -> CurveFit | None:
        """The curve's fit, if these data and settings have been fitted and the file is whole."""
        if self._folder is None:
            return None
        try:
            return from_bytes(self._file(self._folder, name, curve).read_bytes())
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None

    def save(self, name: str, fit: CurveFit) -> None:
        """Keep a finished curve."""
        if self._folder is not None:
            with replacing(self._file(self._folder, name, fit.data)) as scratch:
                scratch.write_bytes(to_bytes(fit))


def discard(folder: Path) -> None:
    """Remove a checkpoint's own files, and the folder if nothing else is in it."""
    for file in folder.iterdir():
        if _OUR_FILES.fullmatch(file.name):
            file.unlink()
    if not any(folder.iterdir()):
        folder.rmdir()
