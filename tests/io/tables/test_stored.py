import re
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import xarray as xr
from helpers import X, replicates

import dgpfco_jax as dgp

RUNS = replicates(1, 3)[0]


def values(path, **options):
    return next(iter(dgp.load_suite(path, **options).values()))[0].values


@pytest.mark.parametrize(
    "encoding",
    [
        dict(dtype="int16", scale_factor=1e-3, add_offset=0.5, _FillValue=-32767),
        dict(_FillValue=-9999.0),
        dict(dtype="float32", _FillValue=None, missing_value=1e20),
    ],
)
def test_netcdf_is_read_as_xarray_reads_it(tmp_path, encoding):
    runs, path = RUNS.copy(), tmp_path / "runs.nc"
    runs[0, 30:] = np.nan
    data = xr.Dataset({"signal": (("replicate", "time"), runs)}, {"time": X})
    packed_x = dict(dtype="int32", scale_factor=1e-6, _FillValue=-1)
    data.to_netcdf(path, engine="h5netcdf", encoding={"signal": encoding, "time": packed_x})
    (source,) = dgp.load_suite(path, x="time")["runs"]
    np.testing.assert_allclose(source.values, runs, atol=1e-3)
    np.testing.assert_allclose(source.values, xr.load_dataset(path).signal, rtol=1e-12)
    np.testing.assert_allclose(source.x, X, atol=1e-6)


def test_a_dimension_without_a_coordinate_is_no_x(tmp_path):
    xr.Dataset({"a": ("x", RUNS[0]), "b": ("x", RUNS[1])}).to_netcdf(
        tmp_path / "runs.nc", engine="h5netcdf"
    )
    with pytest.raises(dgp.InputError, match="which of a, b is x"):
        values(tmp_path / "runs.nc")


def test_links_are_followed_and_a_second_name_is_no_second_run(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["y"] = RUNS[2]
    with h5py.File(tmp_path / "runs.h5", "w", userblock_size=512) as file:
        file["x"], file["a"], file["b"] = X, RUNS[0], RUNS[1]
        file["c"], file["latest"] = h5py.ExternalLink("other.h5", "/y"), h5py.SoftLink("/b")
        file["circle"] = h5py.SoftLink("/")
    np.testing.assert_array_equal(values(tmp_path / "runs.h5"), RUNS)
    (tmp_path / "other.h5").unlink()
    with pytest.raises(dgp.InputError, match=r"'c' is a link to /y in other\.h5"):
        values(tmp_path / "runs.h5")


def test_a_virtual_dataset_needs_its_files(tmp_path):
    layout = h5py.VirtualLayout(X.shape, float)
    layout[:] = h5py.VirtualSource("gone.h5", "y", X.shape)
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        file["x"], file["a"] = X, RUNS[0]
        file.create_virtual_dataset("b", layout)
    with pytest.raises(dgp.InputError, match=r"made from the file gone\.h5"):
        values(tmp_path / "runs.h5")


def test_the_total_size_is_limited_before_anything_is_read(tmp_path):
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        for name in ("x", *map(str, range(800))):
            file.create_dataset(name, (90_000,), float)
    with zipfile.ZipFile(tmp_path / "runs.npz", "w") as archive:
        for name in ("x", *map(str, range(800))):
            with archive.open(f"{name}.npy", "w") as entry:
                header = {"descr": "<f8", "fortran_order": False, "shape": (90_000,)}
                np.lib.format.write_array_header_1_0(entry, header)
    for name in ("runs.h5", "runs.npz"):
        with pytest.raises(dgp.InputError, match="all of its arrays together"):
            values(tmp_path / name)


def workbook(path, stored, computed):
    """Rows 2 to 4 of the last run are formulas, whose cells end in `stored`."""
    book = openpyxl.Workbook()
    for i, row in enumerate([["x", "a", "b", "c"], *zip(X, *RUNS, strict=True)], 1):
        book.active.append([*row[:3], f'=IF(B{i}="","",B{i})' if 1 < i < 5 else row[3]])
    book.calculation.fullCalcOnLoad = not computed
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    kind, value = stored
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = re.sub(
        r"(<c r=\"D\d+\")>(<f>[^<]*</f>)<v ?/?>(?:</v>)?",
        rf"\1{kind}>\2<v>{value}</v>",
        parts[sheet],
    )
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


@pytest.mark.parametrize("value", ["", "0"])
def test_formulas_that_were_never_computed_are_refused(tmp_path, value):
    with pytest.raises(dgp.InputError, match=r"row 2: the formula .* never computed"):
        values(workbook(tmp_path / "runs.xlsx", ("", value), computed=False))


@pytest.mark.parametrize(("stored", "meant"), [((' t="str"', ""), np.nan), (("", "0"), 0.0)])
def test_a_computed_formula_may_give_nothing_or_zero(tmp_path, stored, meant):
    found = values(workbook(tmp_path / "runs.xlsx", stored, computed=True))
    np.testing.assert_allclose(found[2], [meant] * 3 + list(RUNS[2, 3:]))
