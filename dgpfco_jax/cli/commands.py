"""The commands that start from saved fits or emulators, and those that build the shipped files.

What only `calibrate` or a build needs is imported there, so that `predict` does not wait for it.
"""

import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dgpfco_jax._base.checks import digits, within
from dgpfco_jax._base.compiling import CHUNK_NUMBERS
from dgpfco_jax._base.display import quantities
from dgpfco_jax._base.errors import InputError, RowError, listing, row_error
from dgpfco_jax._base.files import replacing, writable_file, writable_folder
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology.parameters import (
    DEFAULTS,
    QUANTITY_OF,
    SPECIES,
    factor_of,
    is_amplitude,
    is_feedback,
    is_mode,
    is_sigma_8,
    standard,
)
from dgpfco_jax.cosmology.power.domain import Request
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.spectrum import X_LABEL_IN_H_UNITS, are_spectra
from dgpfco_jax.cosmology.theory import shipped
from dgpfco_jax.emulator.data import is_fit
from dgpfco_jax.emulator.emulator import Emulator
from dgpfco_jax.emulator.outputs import OutputLayout, Shaped
from dgpfco_jax.emulator.validation import Validation
from dgpfco_jax.io import emulators, netcdf
from dgpfco_jax.io.load import cross_validated, is_shipped, load_emulator, public_folder, trained
from dgpfco_jax.io.suites.measured import read_outputs
from dgpfco_jax.io.suites.points import PointTable, fixed_in_chain, read_points
from dgpfco_jax.io.suites.tables import read_covariance, read_measurement, warn_unused
from dgpfco_jax.io.tables.table import Table, write_csv

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result

Points = Mapping[str, np.ndarray]

_CALIBRATED = "draws.csv", "summary.csv", "curve.csv", "corner.png", "curve.png"
_SAVED = "calibration.nc"
_DOTS_PER_INCH = 130
# Two columns of one quantity agree if their spectra do, to this share, at about this many k.
_AGREEMENT, _COMPARED_POINTS = 0.01, 12


def output_file(out: str, kind: str, *inputs: str | None) -> Path:
    """Check the path of a "fit", an "emulator" or a "table".

    It may not be one of the inputs, nor hold a saved object of another kind.
    """
    file = writable_file(out)
    if not file.exists():
        return file
    if any(given and Path(given).exists() and file.samefile(given) for given in inputs):
        raise InputError(f"{out} is also an input, and would be overwritten")
    if (saved := netcdf.kind_at(file)) not in (None, kind):
        raise InputError(f"{out} holds a saved {saved}, which the {kind} would overwrite")
    return file


def _load_fits(paths: Sequence[str]) -> list["Result"]:
    results = [netcdf.load(path) for path in paths]
    for path, result in zip(paths, results, strict=True):
        if not is_fit(result):
            raise InputError(f"{path}: it is an emulator or a calibration, and a fit is needed")
    if len(results) > 1 and not all(are_spectra(result.attrs) for result in results):
        raise InputError(
            "several fit files are for spectra at several redshifts; other curves take one"
        )
    return results


def write_validation(found: Validation, folder: Path, stem: str) -> None:
    """Tables of error by k (or x) and by curve."""
    by_x = found.by_x().reset_index()
    axis = "k" if are_spectra(found.attrs) else "x"
    if axis == "k":
        column = "k [h/Mpc]" if found.attrs["x_label"] == X_LABEL_IN_H_UNITS else "k"
        by_x = by_x.assign(x=10.0**by_x.x).rename(columns={"x": column})
    write_csv(by_x, folder / f"{stem}_by_{axis}.csv")
    write_csv(found.by_curve().reset_index(), folder / f"{stem}_by_curve.csv")


def train(fits: list[str], out: str, **options: Any) -> None:
    """Train on the training curves of some fit files."""
    file = output_file(out, "emulator", *fits)
    emulator = trained(_load_fits(fits), **options)
    netcdf.save(emulator, file)
    print(f"{emulator}\nwrote {file}")


def cross_validate(fits: list[str], out: str, **options: Any) -> None:
    """Cross-validate on the training curves of some fit files."""
    folder = writable_folder(out)
    found = cross_validated(_load_fits(fits), **options)
    write_validation(found, folder, "cross_validation")
    print(f"{found}\nwrote its tables in {folder}")


def _wavenumbers(emulator: PowerEmulator, extend: bool) -> np.ndarray:
    """The k to predict at: the emulator's grid, and with `extend` theory's grid beyond its ends."""
    k, theory = emulator.k, emulator.core.theory
    if not extend or theory is None:
        return k
    wide = 10.0 ** np.asarray(theory.grid.x)
    below, above = wide < k[0], wide > k[-1]
    return np.concatenate([wide[below], k, wide[above]])


def _spectra(emulator: PowerEmulator, points: Points, request: Request) -> dict[str, Numeric]:
    params = {name: values for name, values in points.items() if name != "z"}
    z = points.get("z", np.zeros(len(next(iter(points.values())))))
    k = _wavenumbers(emulator, request.extend)
    power, sd = emulator.predict(
        params, k, z, kind=request.kind, extend=request.extend, extrapolate=request.extrapolate
    )
    h = np.asarray(emulator.domain.hubble(params) if request.h_units else 1.0).reshape(-1, 1)
    volume = h**3 if emulator.domain.has_unit(request) else 1.0
    return {"z": z[:, None], "k": k / h, "power": power * volume, "sd_dex": sd}


def _long_table(
    layout: OutputLayout, along: str, count: int | None, mean: Shaped, sd: Shaped
) -> pd.DataFrame:
    """A row for each cell, with its labels. The column `along` numbers any `count` of runs."""
    cells, batch = layout.labels, () if count is None else (count,)
    if layout.form == "table":
        cells = cells.assign(x=layout.x)[["x", "output"]]
    if taken := {along, "mean", "sd", "weight"} & set(cells):
        cells = cells.rename(columns={name: f"{name} (axis)" for name in taken})
    runs, places = np.indices((count or 1, layout.size)).reshape(2, -1)
    table = cells.iloc[places].reset_index(drop=True)
    if count is not None:
        table.insert(0, along, runs)
    values = (layout.whole(layout.cells_of(one, batch)).ravel() for one in (mean, sd))
    table = table.assign(**dict(zip(("mean", "sd"), values, strict=True)))
    if layout.form == "table":  # The other columns are then those of one curve.
        table["output"] = table.pop("output")
    return table


def predictions(
    emulator: Emulator | PowerEmulator, points: Points, request: Request
) -> pd.DataFrame:
    """A long table of predictions, for columns of parameters and, for spectra, z."""
    if isinstance(emulator, Emulator):
        layout = emulator.layout or OutputLayout.of_curve(emulator.x)
        with warnings.catch_warnings():  # `_warn_outside` names the lines.
            warnings.filterwarnings("ignore", ".* is beyond the design's range")
            mean, sd = emulator.predict(points)
        return _long_table(layout, "row", len(next(iter(points.values()))), mean, sd)
    columns = _spectra(emulator, points, request)
    whole = np.broadcast_arrays(*columns.values())
    rows = np.indices(whole[0].shape)[0]
    return pd.DataFrame(
        {"row": rows.ravel()} | {name: a.ravel() for name, a in zip(columns, whole, strict=True)}
    )


def _in_parts(
    emulator: Emulator | PowerEmulator, read: PointTable, points: Points, request: Request
) -> Iterator[pd.DataFrame]:
    """The `predictions` for a table's rows, a few at a time, with any weights."""
    rows = max(
        1,
        CHUNK_NUMBERS // (emulator.x if isinstance(emulator, Emulator) else emulator.model.x).size,
    )
    for first in range(0, len(read.table.rows), rows):
        some = {name: values[first : first + rows] for name, values in points.items()}
        try:
            part = predictions(emulator, some, request)
        except RowError as error:
            raise error.reworded(where=(first + sum(error.index[:1]),)) from None
        part["row"] += first
        yield part if read.weight is None else part.assign(weight=read.weight[part["row"]])


def _quantity(name: str) -> str:
    """What a parameter sets, whichever of its names this is."""
    return factor_of(name) or QUANTITY_OF.get(standard(name) or "", name)


def _stated_once(emulator: PowerEmulator, read: PointTable, points: Points) -> Points:
    """Keep the first column of each quantity. Any other must give the same spectrum."""
    if read.is_chain and not emulator.modes:
        modes = [name for name in points if is_mode(name) and name not in emulator.names]
        warn_unused(read.table, modes, ". They are of the consensus")
        points = {name: values for name, values in points.items() if name not in modes}
    if set(points) <= {*emulator.names, "z"}:
        return points
    # Only theory can convert between sigma_8 and A_s.
    has_theory = emulator.domain.theory is not None
    own = [is_sigma_8(name) for name in emulator.names if is_amplitude(name)]
    foreign = [n for n in points if not has_theory and is_amplitude(n) and is_sigma_8(n) not in own]
    names = sorted(points, key=foreign.__contains__)
    first = {_quantity(name): name for name in reversed(names)}
    kept = {name: points[name] for name in names if name in first.values()}
    spare = [name for name in names if name not in kept]
    shown = {name: read.headings.get(name, name) for name in names}

    def spectrum(columns: Points, is_linear: bool) -> np.ndarray:
        params = {name: values for name, values in columns.items() if name != "z"}
        k = emulator.k[:: max(1, emulator.k.size // _COMPARED_POINTS)]
        kind: Kind | None = "linear" if is_linear else None
        return np.asarray(emulator(params, k, emulator.redshifts[0], kind=kind, extrapolate=True))

    for name in (name for name in spare if name not in foreign):
        used, is_linear = first[_quantity(name)], has_theory and not is_feedback(name)
        swapped = {n: values for n, values in kept.items() if n != used} | {name: points[name]}
        ratio = spectrum(swapped, is_linear) / spectrum(kept, is_linear)
        gap = np.abs(ratio - 1.0).max(axis=-1)
        if (apart := np.flatnonzero(~(gap <= _AGREEMENT))).size:
            row = int(apart[0])
            stated = " and ".join(f"{shown[n]} = {points[n][row]:g}" for n in (used, name))
            cause = f"{stated} disagree: their spectra differ by {gap[row]:.1%}. Remove one"
            raise row_error((row,), cause)
    warn_unused(read.table, [shown[name] for name in spare], ". Others state the same")
    return kept


def _completed(emulator: Emulator | PowerEmulator, read: PointTable, fix: list[str]) -> Points:
    """A table's columns; then what --fix sets; then, for a chain, what it held fixed."""
    spectra, path = isinstance(emulator, PowerEmulator), read.table.path
    quantity = _quantity if spectra else str
    values = {name: value for name, (value,) in _by_name(fix, "NAME=VALUE").items()}
    stated = set(map(quantity, read.columns))
    if twice := [name for name in values if quantity(name) in stated]:
        raise InputError(f"{path}: its columns already set {listing(twice)}, so omit that --fix")
    if read.is_chain:
        stated |= set(map(quantity, values))
        needed = set(map(quantity, emulator.names))
        takes_all = isinstance(emulator, PowerEmulator) and emulator.domain.fixed is not None
        settings = fixed_in_chain(read.table, emulator.names, spectra)
        held = {
            name: value
            for name, value in settings.items()
            if quantity(name) in needed or (takes_all and (standard(name) or factor_of(name)))
        }
        # CAMB and CLASS agree on these defaults, and not on that of the neutrinos' mass.
        usual: dict[str, float] = {
            n: DEFAULTS[n] for n in ("w_0", "w_a") if spectra and n in needed
        }
        if isinstance(emulator, PowerEmulator) and SPECIES in emulator.domain.factors:
            usual[SPECIES] = 3
        taken = []
        for name, value in (*held.items(), *usual.items()):
            if quantity(name) not in stated:
                stated.add(quantity(name))
                values[name] = value
                taken.append(f"{name} = {value:g} ({'as fixed' if name in held else 'assumed'})")
        if taken:
            message = f"it has no column for {listing(taken)}. Set other values with --fix"
            warnings.warn(f"{path}: {message}", stacklevel=1)
    rows = len(read.table.rows)
    return read.columns | {name: np.full(rows, value) for name, value in values.items()}


def _warn_outside(emulator: Emulator, table: Table, points: Points) -> None:
    """Warn of rows outside the design's range, where an `Emulator` extrapolates."""
    for name, (low, high) in emulator.bounds.items():
        outside = ~within(points[name], low, high)
        if outside.any():
            lines, form = listing(np.array(table.lines)[outside]), digits(low, high)
            warnings.warn(
                f"{table.path}, line {lines}: {name} is outside the design's range "
                f"[{low:{form}}, {high:{form}}], so the prediction is extrapolated",
                stacklevel=1,
            )


def _meaning(emulator: Emulator | PowerEmulator, request: Request) -> list[str]:
    """Sentences that say what the table's columns hold, and in which units."""
    if isinstance(emulator, Emulator):
        return [f"{name} is {label}" for name, label in quantities(emulator.attrs).items()]
    k_unit, power_unit = ("h/Mpc", "(Mpc/h)^3") if request.h_units else ("1/Mpc", "Mpc^3")
    what = emulator.domain.meaning(request.kind) or emulator.spectrum
    unit = f", in {power_unit}" if emulator.domain.has_unit(request) else ""
    return [f"power is {what}{unit}", f"k is in {k_unit}"]


def predict(
    emulator: str,
    params: str,
    out: str,
    kind: Kind | None,
    h_units: bool,
    extend: bool,
    extrapolate: bool,
    fix: list[str],
) -> None:
    """Predict at each row of a table."""
    file = output_file(out, "table", emulator, params)
    is_name = is_shipped(emulator) and not Path(emulator).is_file()
    loaded = load_emulator(emulator) if is_name else netcdf.load(emulator)
    request = Request(kind, h_units, extrapolate, extend)
    if is_fit(loaded):
        raise InputError(f"{emulator}: it is a fit; make an emulator of it with `dgpfco train`")
    if not isinstance(loaded, Emulator | PowerEmulator):
        raise InputError(f"{emulator}: it is a calibration, and an emulator is needed")
    spectra = isinstance(loaded, PowerEmulator)
    if h_units and not (spectra and loaded.domain.knows_h):
        raise InputError("--h-units needs an emulator of spectra with a parameter named h")
    if (kind or extend) and not spectra:
        raise InputError("--kind and --extend need an emulator of spectra")
    read = read_points(Path(params), loaded.bounds, spectra)
    table, points = read.table, _completed(loaded, read, fix)
    try:
        if isinstance(loaded, PowerEmulator):
            points = _stated_once(loaded, read, points)
        write_csv(_in_parts(loaded, read, points, request), file)
    except RowError as error:
        raise table.fault(error.index[0] if error.index else 0, error.cause) from None
    except InputError as error:
        raise InputError(f"{params}: {error}") from None
    if isinstance(loaded, Emulator) and not extrapolate:
        _warn_outside(loaded, table, points)
    print(f"wrote {file}", *_meaning(loaded, request), sep="; ")


def _by_name(settings: list[str], form: str) -> dict[str, list[float]]:
    """Parse options of the form NAME=LOW,HIGH or NAME=VALUE into a mapping."""
    found = {}
    for setting in settings:
        name, _, text = setting.rpartition("=")
        try:
            numbers = list(map(float, text.split(",")))
        except ValueError:
            numbers = []
        if not name or len(numbers) != len(form.split(",")):
            raise InputError(f"{setting!r} is not of the form {form}")
        if name in found:
            raise InputError(f"{name} is set twice")
        found[name] = numbers
    return found


def _observations(
    observed: str, sd: float | None, cov: str | None, emulator: Emulator
) -> dict[str, Any]:
    """The arguments of `calibrate` that are the data. A flag takes the place of a column."""
    saved = netcdf.kind_at(Path(observed))
    if saved not in (None, "fit"):
        what = "an emulator" if saved == "emulator" else "a calibration"
        raise InputError(f"{observed}: it is {what}, but the measured curve belongs here")
    if saved:
        if sd is not None or cov is not None:
            raise InputError(
                f"{observed} is a fit, which already has its error: omit --sd and --cov"
            )
        return {"observed": netcdf.load(observed)}
    layout = emulator.layout
    if (
        layout
        and layout.form != "curve"
        and (data := read_outputs(Path(observed), layout, emulator.names))
    ):
        is_numbers = all(not np.ndim(value) for value in data["observed"][0].values())
        if cov is not None and (len(data["observed"]) > 1 or not is_numbers):
            raise InputError(
                "with named outputs, --cov is only for one experiment's numbers. Give a column sd, "
                "or call calibrate(..., cov=) in Python"
            )
        size = len(data["observed"][0])
    else:
        data = read_measurement(Path(observed), emulator.attrs)
        size = data["observed"].size
    if cov is not None:
        return data | {"sd": None, "cov": read_covariance(Path(cov), size)}
    if sd is None and "sd" not in data:
        raise InputError(f"{observed} has no column sd, so give --sd or --cov")
    return data if sd is None else data | {"sd": sd}


def calibrate(
    emulator: str,
    observed: str,
    out: str,
    sd: float | None,
    cov: str | None,
    fix: list[str],
    prior: list[str],
    **options: Any,
) -> None:
    """Calibrate a saved emulator to a table or a fit, and write the draws and two figures."""
    from matplotlib.figure import Figure

    from dgpfco_jax import plots
    from dgpfco_jax.calibration import calibrate as calibration
    from dgpfco_jax.plots.calibrations import corner_axes

    fixed = {name: value for name, (value,) in _by_name(fix, "NAME=VALUE").items()}
    priors = _by_name(prior, "NAME=LOW,HIGH")
    loaded = netcdf.load(emulator)
    if not isinstance(loaded, Emulator):
        raise InputError(
            f"{emulator}: this command needs a saved Emulator, and not a fit or a PowerEmulator. "
            "For spectra, call calibrate(emulator.on_grid(k, z), ...) in Python"
        )
    data, folder = _observations(observed, sd, cov, loaded), writable_folder(out)
    files = {n: output_file(str(folder / n), "table", emulator, observed, cov) for n in _CALIBRATED}
    saved = output_file(str(folder / _SAVED), "calibration", emulator, observed, cov)
    settings = data.pop("fixed", [{}])
    if twice := [name for name in fixed if name in settings[0]]:
        raise InputError(
            f"{observed}: its columns already set {listing(twice)}, so omit that --fix"
        )
    each = [fixed | own for own in settings]
    posterior = calibration.calibrate(loaded, **data, priors=priors, fixed=each, **options)

    count = len(each) if len(each) > 1 else None
    curve_table = _long_table(posterior.layout, "experiment", count, *posterior.predict())
    netcdf.save(posterior, saved)
    write_csv(posterior.draws, files["draws.csv"])
    write_csv(posterior.summary().reset_index(), files["summary.csv"])
    write_csv(curve_table, files["curve.csv"])
    corner, curve = Figure(layout="constrained"), Figure(layout="constrained")
    plots.corner(posterior, ax=corner_axes(corner, len(posterior.free)))
    plots.calibration(posterior, ax=curve.subplots())
    for figure, name in ((corner, "corner.png"), (curve, "curve.png")):
        with replacing(files[name]) as scratch:
            figure.savefig(scratch, format="png", dpi=_DOTS_PER_INCH)
    print(f"{posterior}\nwrote {', '.join((*_CALIBRATED, _SAVED))} in {folder}")


def build_theory(out: str, progress: bool) -> None:
    """Make the file of the theory that comes with the package."""
    from dgpfco_jax._build.theory import build_wide_theory, wide_design

    file = writable_file(out)
    shipped.write(build_wide_theory(wide_design(), progress), file)
    print(f"wrote {file}")


def build_species(out: str, progress: bool) -> None:
    """Make the package's file for fewer than three massive neutrinos."""
    from dgpfco_jax._build.theory import build_species_networks, species_design

    file = writable_file(out)
    build_species_networks(species_design(), progress).write(file)
    print(f"wrote {file}")


def build_goku(out: str, base_url: str | None, progress: bool) -> None:
    """Make the file of the package's Goku emulator, from data that are fetched if need be."""
    from dgpfco_jax._build import goku

    file = writable_file(out)
    with tempfile.TemporaryDirectory() as scratch:
        wide, narrow = (
            public_folder(name, Path(scratch) / name, base_url, progress)
            for name in ("goku-wide", "goku-narrow")
        )
        emulators.write_goku(goku.build_goku(wide, narrow, progress), file)
    print(f"wrote {file}")


def build_consensus(out: str, base_url: str | None, progress: bool) -> None:
    """Make the file of the package's consensus of suites."""
    from dgpfco_jax._build import consensus

    file = writable_file(out)
    with tempfile.TemporaryDirectory() as scratch:
        folder = public_folder("aemulus-nu", Path(scratch), base_url, progress)
        emulators.write_consensus(consensus.build_consensus(emulators.shipped_goku(), folder), file)
    print(f"wrote {file}")
