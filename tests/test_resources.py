"""Full disks, commands that share an output, Windows's ways, memory, and the stated limits."""

import errno
import gc
import glob
import os
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import filelock
import jax
import numpy as np
import pandas as pd
import pytest
from helpers import X, python, replicates, write_curves
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax import cli
from dgpfco_jax._base import files
from dgpfco_jax.cli import commands, run
from dgpfco_jax.cosmology import background
from dgpfco_jax.emulator import parameters
from dgpfco_jax.fitting import checkpoint, conditional
from dgpfco_jax.io.tables.table import write_csv

PARAMS = dict(Omega_m=0.3, Omega_b=0.048, sigma_8=0.8, n_s=0.96, m_nu=0.06, w_0=-1.0, w_a=0.0)
K = np.geomspace(0.05, 2.0, 20)


def cosmologies(*shape):
    return PARAMS | {"h": np.linspace(0.62, 0.74, np.prod(shape, dtype=int)).reshape(shape)}


def endless(*shape, value=0.7):
    """A huge array that takes no memory."""
    return np.broadcast_to(value, shape)


@pytest.fixture(scope="module")
def goku():
    return dgp.load_emulator("goku")


@pytest.fixture(scope="module")
def emulator():
    rate = np.linspace(1.0, 2.0, 12)
    return dgp.Emulator.fit({"rate": rate}, np.sin(rate[:, None] * X), x=X)


@pytest.mark.slow
def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path):
    code = """
import resource, sys
import pandas as pd
import dgpfco_jax as dgp
from dgpfco_jax.io.tables.table import write_csv
emulator, table = dgp.load_emulator("hmcode"), pd.DataFrame({"x": range(200_000)})
for limit in (3_000, 1_000_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for write, item in ((dgp.save, emulator), (write_csv, table)):
        try:
            write(item, sys.argv[1])
        except OSError as error:
            print(error.errno, error.filename)
"""
    (file := tmp_path / "kept").write_text("old")
    assert python(code, file).splitlines() == [f"{errno.EFBIG} {file}"] * 4
    assert (list(tmp_path.iterdir()), file.read_text()) == ([file], "old")


@pytest.mark.parametrize("call", ["open", "fsync", "replace"])
def test_a_disk_may_be_full_at_any_step(tmp_path, monkeypatch, call):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setenv("DGPFCO_CACHE", str(tmp_path))
    monkeypatch.setattr(os, call, full)
    with pytest.raises(OSError, match=r"No space left on device: .*out\.csv"):
        write_csv(pd.DataFrame({"x": [1]}), tmp_path / "out.csv")
    assert files.cache_folder() == (None if call == "open" else tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "line", ["run d", "demo", "calibrate e o", "cross-validate f", "fit curves.csv"]
)
def test_commands_take_turns_at_an_output(tmp_path, monkeypatch, capsys, batch, line):
    name, out, started, waiting = line.split()[0], tmp_path / "out", [], threading.Event()
    acquire = filelock.FileLock.acquire

    def noting(lock, timeout=None):
        if timeout is None:
            waiting.set()
        return acquire(lock, timeout)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(filelock.FileLock, "acquire", noting)
    monkeypatch.setattr(run, "_fit_suite", lambda *_: started.append(name) or batch)
    write_curves(tmp_path / "curves.csv", replicates(1))
    if name != "fit":
        out.mkdir()
        module = run if name in ("run", "demo") else commands
        monkeypatch.setattr(module, name.replace("-", "_"), lambda **_: started.append(name))
    with ThreadPoolExecutor(1) as pool:
        with files.in_turn(out):
            second = pool.submit(cli.main, [*line.split(), "--out", "out"])
            second.add_done_callback(lambda _: waiting.set())
            waiting.wait()
            assert started == []
        assert (second.result(), started) == (0, [name])
    assert "waiting for another command, which is writing out" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["curves.csv", "out"]


def test_a_killed_command_leaves_no_lock_in_the_way(tmp_path):
    code = """
import os, pathlib, sys
from dgpfco_jax._base.files import in_turn
with in_turn(pathlib.Path(sys.argv[1])):
    os._exit(9)
"""
    assert subprocess.run([sys.executable, "-c", code, tmp_path]).returncode == 9
    assert len(list(tmp_path.iterdir())) == 1
    with files.locked(tmp_path, lambda: pytest.fail("it waits")) as is_held:
        assert is_held
    assert list(tmp_path.iterdir()) == []


def test_fits_may_share_a_checkpoint(tmp_path, monkeypatch, batch):
    def in_use(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    fit, folder = batch.fits["a"], tmp_path / "shared"
    one, other = (checkpoint.Checkpoint.at(folder, "settings") for _ in range(2))
    for _ in range(2):
        checkpoint.discard(folder)
    one.save("a", fit)
    monkeypatch.setattr(os, "replace", in_use)  # As on Windows, while the file is being read.
    other.save("a", fit)
    np.testing.assert_array_equal(other.load("a", fit.data).summary, fit.summary)
    assert len(list(folder.iterdir())) == 1


def test_a_folder_that_refuses_files_is_asked_once(tmp_path, monkeypatch):
    tries = []

    def denied(path, *_, **__):
        tries.append(path)
        assert len(tries) == 1
        raise PermissionError(errno.EACCES, "Permission denied")

    windows = type(os)("os")
    vars(windows).update(vars(os), name="nt", open=denied, O_TEMPORARY=0)
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied)
        patch.setattr("tempfile._os", windows)
        with pytest.raises(dgp.InputError, match=r"cannot write in the folder .*denied"):
            files.writable_folder(tmp_path)


@pytest.mark.parametrize("spelt", [str, str.upper])
@pytest.mark.parametrize("pattern", ["{name}/pk_z{z}*.dat", r"{name}\pk_z{z}*.dat"])
def test_windows_paths_do_not_mix_redshifts(tmp_path, monkeypatch, pattern, spelt):
    text = "redshifts = [0.0, 0.5]\n[design]\nfile = 'design.csv'\n[[source]]\nname = 'runs'\n"
    (tmp_path / "suite.toml").write_text(f"{text}files = '{pattern}'\n")
    (tmp_path / "design.csv").write_text("name,p\na,1.0\n")
    found = [spelt(rf"a\pk_z{z}.dat") for z in ("0", "0.5")]
    monkeypatch.setattr(glob, "glob", lambda *_, **__: found)
    with pytest.raises(dgp.InputError, match=r"seems to be of z = 0\.5"):
        dgp.load_suite(tmp_path, 0.0)


def megabytes(call):
    """What a call gives, and its peak of memory."""
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("batch", "z"), [((300, 1), (100,)), ((3000,), ()), ((), (30_000,))])
def test_a_large_background_is_made_in_chunks(batch, z):
    params, z = cosmologies(*batch), np.linspace(3.0, 0.5, np.prod(z, dtype=int)).reshape(z)
    found, peak = megabytes(lambda: np.array(background(params, z)))
    assert peak < 40
    for i, h in enumerate(np.broadcast_to(params["h"], found.shape[1:]).flat[::997]):
        alone = background(PARAMS | {"h": h}, np.broadcast_to(z, found.shape[1:]).flat[997 * i])
        np.testing.assert_allclose(found.reshape(4, -1)[:, 997 * i], alone, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("batch", "z"), [((200,), ()), ((50, 1), (3,)), ((50,), (3, 1)), ((150,), (150,)), ((), (150,))]
)
def test_a_large_covariance_of_spectra_is_made_in_chunks(goku, batch, z):
    params, z = cosmologies(*batch), np.linspace(2.0, 0.5, np.prod(z, dtype=int)).reshape(z)
    found, peak = megabytes(lambda: goku.covariance(params, K, z))
    assert peak < 60
    h, z = np.broadcast_arrays(params["h"], z)
    for index in list(np.ndindex(h.shape))[::37]:
        alone = goku.covariance(PARAMS | {"h": h[index]}, K, z[index])
        np.testing.assert_allclose(found[index], alone, atol=1e-7 * alone.max())


@pytest.mark.parametrize(("batch", "z"), [((210, 1), (2,)), ((210,), (2, 1)), ((210,), (210,))])
def test_chunks_do_not_change_draws_of_spectra(goku, monkeypatch, batch, z):
    params, z = cosmologies(*batch), np.linspace(2.0, 0.5, np.prod(z)).reshape(z)
    found = goku.draws(params, 3, K, z)
    monkeypatch.setattr("dgpfco_jax.cosmology.power.call._MANY_COSMOLOGIES", 1000)
    np.testing.assert_allclose(found, goku.draws(params, 3, K, z), rtol=1e-9)


def test_a_chunk_leaves_nothing_for_the_garbage_collector(goku):
    spectrum = goku.on_grid(np.geomspace(0.05, 2.0, 1000))
    gc.disable()
    try:
        _, peak = megabytes(lambda: spectrum(cosmologies(1000)))
    finally:
        gc.enable()
    assert peak < 50


def test_many_draws_take_little_more_than_their_random_numbers(goku):
    found, peak = megabytes(lambda: goku.draws(cosmologies(), 10_000, K))
    assert peak < 90
    sd = goku.covariance(cosmologies(), K).diagonal() ** 0.5
    np.testing.assert_allclose(np.log10(found).std(axis=0).mean(), sd.mean(), rtol=0.3)


@pytest.mark.slow
def test_chunks_do_not_change_random_numbers(emulator, batch, monkeypatch):
    def drawn():
        return emulator.draws({"rate": [1.2, 1.7]}, 33), batch["a"].draws(70)

    whole = drawn()
    monkeypatch.setattr(parameters, "CHUNK_NUMBERS", 7)
    monkeypatch.setattr(conditional, "_DRAWS_AT_ONCE", 32)
    for found, expected in zip(drawn(), whole, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_large_covariance_of_curves_is_made_in_chunks(emulator):
    rate = np.linspace(1.0, 2.0, 2000)
    found, peak = megabytes(lambda: emulator.covariance({"rate": rate}))
    assert peak < 1.4 * found.nbytes / 1e6
    sd = emulator.predict({"rate": rate})[1]
    np.testing.assert_allclose(np.einsum("...ii->...i", found) ** 0.5, sd, atol=1e-3 * sd.max())


@pytest.mark.slow
def test_jax_works_in_the_same_chunks(goku, x64):
    z = np.array([[0.3], [1.1]])

    def each(h):
        params = PARAMS | {"h": h}
        growth = background(params, np.linspace(0.0, 2.0, 20)[:, None]).growth
        return goku.draws(params, 2, K[:4], z), growth

    h = cosmologies(210)["h"]
    for found, expected in zip(jax.jit(each)(h), each(h), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_sensitivity_holds_few_curves_and_agrees_with_scipy():
    def curves(rows, x):
        return 1e6 + rows[:, 1:] * np.sin(3.0 * rows[:, :1] * x) + x * rows[:, :1] ** 2

    x, bounds = np.linspace(0.0, 1.0, 2500), dict.fromkeys("ab", (0.0, 1.0))
    found, peak = megabytes(lambda: dgp.sensitivity(lambda r: curves(r, x), bounds, samples=2048))
    assert peak < 100
    expected = stats.sobol_indices(
        func=lambda columns: curves(columns.T, x[::500]).T,
        n=2048,
        dists=[stats.uniform()] * 2,
        rng=np.random.default_rng(0),
    )
    np.testing.assert_allclose(found["first"].T[::500], expected.first_order, atol=1e-8)
    np.testing.assert_allclose(found["total"].T[::500], expected.total_order, atol=1e-8)


def test_a_long_table_is_predicted_in_parts(tmp_path, monkeypatch, capsys, goku):
    table, out = pd.DataFrame(cosmologies(7)), tmp_path / "out.csv"
    table.to_csv(file := tmp_path / "chain.csv", index=False)
    monkeypatch.setattr(commands, "CHUNK_NUMBERS", 3 * goku.model.x.size)
    assert cli.main(line := ["predict", "goku", str(file), "--out", str(out)]) == 0
    found = pd.read_csv(out).pivot(index="row", columns="k", values="power")
    np.testing.assert_allclose(found, goku(table), rtol=1e-9)
    table.loc[4, "h"], before = 0.3, out.read_bytes()
    table.to_csv(file, index=False)
    assert cli.main(line) == 2
    assert "line 6: h = 0.3" in capsys.readouterr().err
    assert (sorted(tmp_path.iterdir()), out.read_bytes()) == ([file, out], before)


WIDE = PARAMS | {"h": endless(10**5, 1), "n_s": endless(10**5, value=0.96)}
MANY_K = np.geomspace(0.05, 2.0, 10**5)
TOO_LARGE = {
    "background of a batch": lambda **_: background(WIDE, 0.0),
    "background at many z": lambda **_: background(cosmologies(10**5, 1), endless(10**5)),
    "spectra": lambda goku, **_: goku(cosmologies(10**5), MANY_K),
    "spectra at many z": lambda goku, **_: goku.predict(cosmologies(), MANY_K, endless(10**5)),
    "is_valid": lambda goku, **_: goku.is_valid(WIDE),
    "on_grid": lambda goku, **_: goku.on_grid(MANY_K, endless(10**5)),
    "covariance of spectra": lambda goku, **_: goku.on_grid(K).covariance(WIDE),
    "covariance at many k": lambda goku, **_: goku.covariance(cosmologies(), MANY_K),
    "draws of spectra": lambda goku, **_: goku.draws(cosmologies(), 10**12),
    "draws at one k": lambda goku, **_: goku.draws(cosmologies(), 10**8, 0.1),
    "draws at many k": lambda goku, **_: goku.draws(cosmologies(), 10**5, MANY_K),
    "draws by a key": lambda goku, **_: goku.draws(cosmologies(), 10**12, key=jax.random.key(0)),
    "samples": lambda goku, **_: dgp.cosmology.sensitivity(goku, samples=10**12),
    "parameters": lambda **_: dgp.sensitivity(np.sin, dict.fromkeys(range(20_000), (0, 1))),
    "covariance of curves": lambda emulator, **_: emulator.covariance(endless(10**6, 1, value=1.5)),
    "draws of curves": lambda emulator, **_: emulator.draws([1.5], 10**12),
    "draws of a fit": lambda batch, **_: batch.draws(10**12),
    "draws at many x": lambda batch, **_: batch.draws(10**4, MANY_K),
    "an array": lambda **_: dgp.fit(X, endless(10**10, X.size)),
    "chains": lambda **_: dgp.fit(X, replicates(1), chains=10**9),
    "kept draws": lambda **_: dgp.fit(X, replicates(1), draws=10**12, max_iterations=10**13),
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_what_is_too_large_is_refused_at_once(goku, emulator, batch, case):
    def call():
        with pytest.raises(dgp.InputError, match="exceed the limit"):
            TOO_LARGE[case](goku=goku, emulator=emulator, batch=batch)

    assert megabytes(call)[1] < 50


def test_a_file_of_too_many_lines_is_refused_unparsed(tmp_path):
    (file := tmp_path / "long.csv").write_bytes(b"1\n" * (2**24 + 1))
    with pytest.raises(dgp.InputError, match=r"long\.csv: 16,777,217 lines exceed"):
        dgp.load_suite(file)
