"""Seeded results and messages, to show that a change of the code changes none of them.

    python benchmarks/pins.py record FOLDER [GROUP ...]     before the change
    python benchmarks/pins.py compare FOLDER [GROUP ...]    after it, on the same machine

It calls public names alone, so it runs on any commit. A chain follows its rounding errors, which
differ between processors and releases of JAX, so the records are not kept with the source.
"""

import contextlib
import io
import itertools
import logging
import pickle
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

import dgpfco_jax as dgp
from dgpfco_jax import cli, cosmology
from dgpfco_jax.io import cosmosis_module

RTOL = 1e-8
RELEASED = Path(__file__).parents[1] / "tests/io/released"
QUIET = {"progress": False}
X = np.linspace(0.0, 2.0, 40)
PLANCK = {"Omega_m": 0.31, "Omega_b": 0.047, "H0": 68.0, "A_s": 2.1e-9, "n_s": 0.96}
PLANCK |= {"m_nu": 0.06, "w_0": -1.0, "w_a": 0.0}
# Changes to that cosmology: within a suite's box, past it, past theory, and mistaken.
CHANGES: list[dict[str, Any]] = [
    *({}, {"log_T_AGN": 7.9}, {"Omega_m": 0.45}, {"Omega_m": 0.45, "log_T_AGN": 8.2}),
    *({"A_s": None, "sigma_8": 0.8}, {"A_s": None, "S8": 1.05}, {"A_s": None, "sigma_8": 2.5}),
    *({"A_s": None, "sigma_8": -1.0}, {"A_s": -1e-9}, {"A_s": 2.1}, {"A_s": 4e-9}),
    *({"N_eff": 3.044}, {"N_eff": 4.0}, {"N_eff": 6.0}, {"Omega_k": 0.1}, {"H0": 0.68}),
    *({"H0": None, "h": 68.0}, {"Omega_m": None, "omega_m": 0.31}, {"Omega_m": 0.95}),
    *({"w_0": -0.75, "w_a": 0.745}, {"w_a": -2.5}, {"w_0": -0.8, "w_a": 1.2}, {"n_s": np.nan}),
    *({"log_T_AGN": 9.0}, {"log_T_AGN": 7.8, "A_s": 3e-9, "n_s": 1.1, "Omega_m": 0.4, "H0": 76}),
    *({"n_s": None}, {"tau": 0.05}, {"h": 0.68}, {"n_s": np.array([0.95, 1.5, 0.97])}),
    *({"Omega_b": 0.022}, {"Omega_m": 0.06}, {"m_nu": 2.0}, {"Omega_m": 0.95, "n_s": 2.0}),
]
Cases = Iterator[tuple[object, Callable[[], object]]]


def runs(*shape: int, seed: int = 0) -> np.ndarray:
    noise = np.random.default_rng(seed).standard_normal((*shape, X.size))
    return np.sin(3 * X**2) + X + 0.05 * noise + 0.03 * noise.cumsum(axis=-1)


def changed(change: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in (PLANCK | change).items() if value is not None}


def sloped(x: Any, noise: Any, y: Any = None, *, priors: Any = None, mean: Any = 0.0) -> None:
    slope = numpyro.sample("slope", dist.Normal(0, 3))
    dgp.dgp_fco(x, noise, y, priors=priors, mean=mean + slope * (x - 0.5))


def answers(result: dgp.Result, source: str | None) -> list[object]:
    """What can be asked of a fit, once it has been saved and loaded."""
    dgp.save(result, "fit.nc")
    one, at = dgp.load("fit.nc")[0], np.linspace(result[0].x[0], result[0].x[-1], 7)
    tree = one.to_arviz()
    groups = {name: xr.Dataset(tree[name].data_vars) for name in ("posterior", "log_likelihood")}
    bands = one.predict(at), one.predict(at, derivative=1, simultaneous=True)
    tables = result.diagnostics, result.outliers, result.check(), result.to_frame()
    new_runs = one.predict_runs(source)
    return [*bands, *tables, groups, one.draws(3, at), new_runs, repr(result)]


def fits() -> Cases:
    wild, tied = runs(8), np.round(runs(5))
    wild[2, 5], wild[3] = 40.0, np.nan
    sources = [
        dgp.Source(X, runs(6), name="many"),
        dgp.Source(X, runs(seed=1), name="one", valid=(0.0, 1.5)),
        dgp.Source(X[:10], np.sin(3 * X[:10] ** 2) + X[:10], name="exact", exact=True),
    ]
    suite = cosmology.synthetic_suite(train=10, test=2)[0]
    for name, (arguments, options) in {
        "batch": ((X, runs(3, 6)), {}),
        "paper": ((X, runs(6)), {"noise": "paper", "scheme": "paper", "max_iterations": 600}),
        "one layer": ((X, runs(3)), {"model": "gp", "prior_mean": np.sin}),
        "wild": ((X, wild), {}),
        "tied": ((X, tied), {}),
        "scatter": ((X, runs()), {}),
        "given sd": ((X, runs(2)), {"noise_sd": 0.1}),
        "sources": ((sources,), {}),
        "own model": ((X, runs(6)), {"model": sloped}),
        "spectra": ((suite,), {"model": "gp"}),
        "constant": ((X, np.ones((3, X.size))), {}),
        "short": ((X[:3], runs(3)[:, :3]), {}),
        "mismatched": ((X[1:], runs(3)), {}),
        "unknown noise": ((X, runs(3)), {"noise": "pink"}),
    }.items():
        source = {"sources": "many", "spectra": "low"}.get(name)
        yield name, lambda a=arguments, o=options, s=source: answers(dgp.fit(*a, **o, **QUIET), s)
    for path in sorted(RELEASED.glob("*fit.nc")):
        yield path.name, lambda path=path: dgp.load(path)[0].draws(3)


def simulated(count: int, seed: int = 0) -> tuple[pd.DataFrame, np.ndarray]:
    a, b = np.random.default_rng(seed).random((2, count, 1))
    return pd.DataFrame({"a": a[:, 0], "b": b[:, 0]}), 2 + np.sin((2 + a) * X) * np.exp(-b * X)


def emulators() -> Cases:
    (design, curves), (many, cheap), at = simulated(24), simulated(60, 1), {"a": 0.4, "b": 0.6}
    dirty = curves[:, None] + 0.01 * np.random.default_rng(0).standard_normal((24, 3, X.size))
    dirty[3], dirty[5, :, 30:], dirty[7] = np.nan, np.nan, dirty[7] + 5.0

    def trained(*arguments: Any, **options: Any) -> list[object]:
        emulator = dgp.Emulator.fit(*arguments, x=X, **options, **QUIET)
        dgp.save(emulator, "emulator.nc")
        loaded = dgp.load("emulator.nc", baseline=options.get("baseline"))
        slope = jax.grad(lambda p: loaded(p).sum())(jnp.array([0.4, 0.6]))
        found = loaded.predict(at), loaded.covariance(at), loaded.draws(at, 3), repr(loaded)
        return [*found, slope, dgp.sensitivity(loaded, samples=64)]

    yield "plain", partial(trained, design, curves)
    yield "paper", partial(trained, design, curves, preset="paper")
    yield "logarithm", partial(trained, design, curves, log=True)
    yield "dirty", partial(trained, design, dirty, skip_failed=True)
    yield "cheaper", partial(trained, design[:6], curves[:6], cheaper=dgp.Runs(many, 0.9 * cheap))
    yield "baseline", partial(trained, design, curves, baseline=lambda p: jnp.sin(2.5 * X))
    yield "too few", partial(trained, design[:1], curves[:1])
    yield "mismatched", partial(trained, design[1:], curves)
    yield "folds", lambda: dgp.cross_validate(design, curves, folds=3, **QUIET).by_curve()
    for path in sorted(RELEASED.glob("*emulator.nc")):
        saved = dgp.load(path)
        yield path.name, partial(saved.draws, [np.mean(ends) for ends in saved.bounds.values()], 2)


def calibrations() -> Cases:
    design, curves = simulated(24)
    emulator, theory = dgp.Emulator.fit(design, curves, x=X, **QUIET), dgp.load_emulator("hmcode")
    spectrum = theory.on_grid(np.geomspace(0.05, 2.0, 10), 0.3)
    truth = {name: 0.6 * low + 0.4 * high for name, (low, high) in theory.bounds.items()}
    power, fixed = spectrum(truth), {n: truth[n] for n in truth if n not in ("omega_m", "sigma_8")}

    def posterior(*arguments: Any, **options: Any) -> list[object]:
        found = dgp.calibrate(*arguments, **options, **QUIET)
        return [found.summary(), found.predict(), found.chi_square, repr(found)]

    yield "curve", partial(posterior, emulator, curves[0], sd=0.02, discrepancy=True)
    yield "spectrum", partial(posterior, spectrum, power, sd=0.02 * power, fixed=fixed)
    yield "no error", partial(posterior, emulator, curves[0])
    yield "unknown", partial(posterior, emulator, curves[0], sd=0.1, fixed={"c": 1.0})


def power_emulators() -> Iterator[tuple[str, cosmology.PowerEmulator]]:
    """One of each sort: shipped, saved by a release, and trained on each sort of baseline."""
    theory = dgp.load_emulator("hmcode")
    yield from (("goku", dgp.load_emulator("goku")), ("hmcode", theory))
    yield from ((path.name, dgp.load(path)) for path in sorted(RELEASED.glob("*power.nc")))
    low, high = np.array([[0.28, 0.044, 0.64, 1.8e-9], [0.34, 0.05, 0.72, 2.4e-9]])
    unit = np.random.default_rng(0).random((20, 4))
    design = pd.DataFrame(low + unit * (high - low), columns=["Omega_m", "Omega_b", "h", "A_s"])
    stated = {"n_s": 0.96, "m_nu": 0.06}
    params = {name: design[name].to_numpy()[:, None] for name in design} | stated
    k, z = np.geomspace(0.02, 4.0, 24), np.array([0.0, 0.5, 1.0])
    for name, kind, options in (
        ("in h units", "cb", {"h_units": True, "theory": stated}),
        ("boost", "boost", {"theory": stated}),
        ("linear", "linear", {"theory": stated}),
        ("no theory", "total", {"h_units": True, "theory": False}),
    ):
        h_units = options.get("h_units", False)
        power = theory(params | {"w_0": -1, "w_a": 0}, k, z, kind=kind, h_units=h_units)
        power = power * (1.0 + 0.01 * k * unit[:, :1, None])
        train = cosmology.PowerEmulator.from_spectra
        yield name, train(design, k, power, z=z, spectrum=kind, **options, **QUIET)


def spectra() -> Cases:
    k, z, far_k = np.geomspace(0.05, 2.0, 5), np.array([0.0, 0.3]), np.geomspace(1e-3, 60.0, 5)
    switches = [{}, {"extend": True}, {"extrapolate": True}]
    kinds = None, "total", "cb", "linear", "linear_cb", "linear_nu", "boost"
    for name, emulator in power_emulators():
        bounds = emulator.bounds
        middle = {one: 0.6 * low + 0.4 * high for one, (low, high) in bounds.items()}
        many = {**middle, "h": np.linspace(*bounds["h"], 250)}
        yield (name, "repr"), partial(lambda e: [repr(e), e.k, e.bounds], emulator)
        for change, options in itertools.product(CHANGES, switches):
            yield (name, change, options), partial(emulator.predict, changed(change), k, **options)
            if "extrapolate" not in options:
                test = partial(emulator.is_valid, changed(change), k, **options)
                yield (name, change, options, "valid"), test
        points = middle, middle | {"h": 0.88}, changed({"log_T_AGN": 8.0})
        for kind, switch, h_units in itertools.product(kinds, switches, (False, True)):
            options = {"kind": kind, "h_units": h_units, **switch}
            for (i, params), where in itertools.product(enumerate(points), ((k, z), (far_k, 5.0))):

                def calls(e: Any = emulator, p: Any = params, w: Any = where, o: Any = options):  # noqa: ANN202
                    grid = e.on_grid(*w, **o)
                    found = e.predict(p, *w, **o), e.covariance(p, *w, **o), grid.predict(p)
                    return [*found, e.draws(p, 2, *w, **o), grid.draws(p, 2), grid.is_valid(p)]

                yield (name, options, i, where[1]), calls
        for where in ((), (0.1,), (-1.0,), (1e3,), (k, -0.5), (k, 20.0), (k, np.zeros(3))):
            yield (name, where), partial(emulator.predict, middle, *where)
        for own_z in (0.2, z[:, None], np.linspace(0, 0.4, 250)):
            yield (
                (name, "batch", own_z),
                lambda e=emulator, p=many, z=own_z: e(p, k, z)[..., ::50, :],
            )
        if name in ("goku", "v3_power.nc", "in h units"):
            traced = jax.tree.map(jnp.asarray, middle)
            call = partial(emulator.predict, k=k, z=z, extend=True, h_units=True)
            yield (name, "jit"), partial(jax.jit(jax.jacfwd(call)), traced)
            yield (name, "NaN"), partial(jax.jit(emulator.on_grid(k)), traced | {"h": 9.0})
    for change in CHANGES:
        yield ("background", change), partial(cosmology.background, changed(change), z)
    bins = np.linspace(0.01, 2.0, 40)
    shear = partial(cosmology.shear_spectra, dgp.load_emulator("goku"), PLANCK, [50.0, 900.0], bins)
    yield "shear", partial(shear, np.exp(-((bins - [[0.5], [1.0]]) ** 2) / 0.1))


class Block(dict):
    """What our module uses of CosmoSIS's block."""

    def has_value(self, *key: str) -> bool:
        """Whether it holds a value."""
        return key in self

    def put_grid(self, section: str, *parts: Any) -> None:
        """Store named arrays."""
        self.update({(section, n): v for n, v in zip(parts[::2], parts[1::2], strict=True)})


def adapters() -> Cases:
    import cobaya
    import pyccl

    def in_ccl(extend: bool = True, **change: Any) -> object:
        spectrum = cosmology.to_ccl(dgp.load_emulator("goku"), extend=extend)
        given = {"Omega_c": 0.26, "Omega_b": 0.047, "h": 0.68, "n_s": 0.96, "sigma8": 0.8} | change
        return spectrum.get_pk2d(pyccl.Cosmology(**given))([0.1, 1.0], [0.01, 0.5])

    def in_cosmosis(haloes: dict[str, float], **change: float) -> object:
        options = {("module_options", n): v for n, v in {"emulator": "goku", "nz": 3}.items()}
        given = {"h0": 0.7, "omega_m": 0.3, "omega_b": 0.05, "n_s": 0.9, "sigma_8": 0.7} | change
        block = Block({("cosmological_parameters", n): v for n, v in given.items()})
        block.update({("halo_model_parameters", n): v for n, v in haloes.items()})
        status = cosmosis_module.execute(block, cosmosis_module.setup(Block(options)))
        return status, {str(key): value for key, value in block.items()}

    def in_cobaya(**change: float) -> object:
        given = {"H0": 68.0, "omegam": 0.31, "ombh2": 0.022, "ns": 0.96, "As": 2.1e-9, "mnu": 0.06}
        theory = {"dgpfco_jax.CobayaTheory": {"emulator": "goku"}}
        info = {
            "theory": theory,
            "params": given | change | {"S8": None},
            "likelihood": {"one": {}},
        }
        model = cobaya.get_model(info)
        model.add_requirements({"Pk_grid": {"z": [0.5], "k_max": 5.0}, "Hubble": {"z": [1.0]}})
        found = model.logposterior({}, as_dict=True)
        if np.isfinite(found["logpost"]):
            return found, model.provider.get_Pk_grid(), model.provider.get_Hubble(1.0)
        return found

    feedback = {"halofit_version": "mead2020_feedback"}, {"HMCode_A_baryon": 3.0}
    changes: list[dict[str, Any]] = [{}, {"Omega_c": 0.4}, {"Omega_c": 0.4, "extend": False}]
    changes += [{"T_CMB": 2.0}, {"Omega_k": 0.1}, {"m_nu": 0.2, "mass_split": "single"}]
    for change in (*changes, *({"extra_parameters": {"camb": one}} for one in feedback)):
        yield ("ccl", change), partial(in_ccl, **change)
    table = partial(cosmology.to_pk2d_cb, dgp.load_emulator("goku"), PLANCK)
    yield "pk2d", lambda: table()([0.1, 1.0], 0.5)
    for change in ({}, {"omega_m": 0.45}, {"sigma_8": 3.0}, {"a_s": 2e-9}, {"tcmb": 2.0}):
        for haloes in ({}, {"logt_agn": 8.0}, {"a": 3.0}):
            yield ("cosmosis", change, haloes), partial(in_cosmosis, haloes, **change)
    for change in ({}, {"omegam": 0.45}, {"ns": 2.0}, {"HMCode_logT_AGN": 8.0}, {"thetastar": 1}):
        yield ("cobaya", change), partial(in_cobaya, **change)


def files() -> Cases:
    wide = pd.DataFrame({"x": X, **{f"é{i}": run for i, run in enumerate(runs(3))}})
    long = wide.melt("x", var_name="replicate", value_name="y").assign(curve="c")

    def read(name: str, write: Callable[[str], object]) -> object:
        write(name)
        suite = dgp.load_suite(name)
        return {curve: [(s.x, s.values, s.run_names) for s in suite[curve]] for curve in suite}

    for (form, table), (name, options) in itertools.product(
        {"wide": wide, "long": long, "turned": wide.set_index("x").T.reset_index()}.items(),
        {
            "a.csv": {},
            "b.csv": {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"},
            "c.txt": {"sep": "\t", "encoding": "utf-16"},
            "d.dat": {"sep": " ", "header": False},
        }.items(),
    ):
        yield (form, name), partial(read, name, partial(table.to_csv, index=False, **options))
    yield "workbook", partial(read, "e.xlsx", partial(wide.to_excel, index=False))
    yield "arrays", partial(read, "f.npz", partial(np.savez, x=X, y=runs(3)))
    for text in ("", "x,y\n1,a\n2,3\n", "x,y\n1,2\n2\n", "x,y\n1,2\n1,3\n", "\0\1\2"):
        yield text, partial(read, "g.csv", lambda name, text=text: Path(name).write_text(text))

    def command(*arguments: str) -> object:
        return cli.main(list(arguments)), Path(arguments[-1]).read_text("utf-8")

    for change in CHANGES[:12]:
        pd.DataFrame([changed(change)]).to_csv("params.csv", index=False)
        yield change, partial(command, "predict", "goku", "params.csv", "--out", "out.csv")


GROUPS = {one.__name__: one for one in (fits, emulators, calibrations, spectra, adapters, files)}


def flat(value: object) -> list[Any]:
    """Arrays and texts."""
    if isinstance(value, pd.DataFrame | xr.Dataset):
        value = {str(name): value[name].to_numpy() for name in value}
    if isinstance(value, dict):
        value = sorted(value.items())
    if isinstance(value, list | tuple):
        return [part for one in value for part in flat(one)]
    array = np.asarray(value)
    return [array if array.dtype.kind in "fiub" else str(array.tolist())]


def outcome(case: Callable[[], object]) -> list[Any]:
    """What a call gives or raises, with all that it says."""
    said = io.StringIO()
    with (
        warnings.catch_warnings(record=True) as caught,
        contextlib.redirect_stderr(said),
        contextlib.redirect_stdout(said),
        mock.patch.object(logging.root, "handlers", [logging.StreamHandler(said)]),
    ):
        warnings.simplefilter("always")
        try:
            found = flat(case())
        except Exception as error:
            found = [f"{isinstance(error, dgp.InputError)}: {error}"]
    ours = [str(one.message) for one in caught if issubclass(one.category, UserWarning)]
    return [*found, *ours, re.sub(r"[\d.]+ s\b", "", said.getvalue())]


def differs(old: Any, new: Any) -> bool:
    if isinstance(old, str) or isinstance(new, str) or old.shape != new.shape:
        return str(old) != str(new)
    rtol = 1e-5 if old.dtype == np.float32 else RTOL
    scale = np.abs(old[np.isfinite(old)].astype(float)).max(initial=0.0)
    return not np.allclose(old, new, rtol, 1e-3 * rtol * scale, equal_nan=True)


def main(action: str, folder: str, *groups: str) -> int:
    home, changes = Path(folder).resolve(), 0
    for group in groups or GROUPS:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            found = {str(name): outcome(case) for name, case in GROUPS[group]()}
        if action == "record":
            home.mkdir(exist_ok=True)
            (home / group).write_bytes(pickle.dumps(found))
        for name, old in pickle.loads((home / group).read_bytes()).items():
            pairs = itertools.zip_longest(old, found[name], fillvalue="nothing")
            if pair := next((pair for pair in pairs if differs(*pair)), None):
                changes += 1
                print(f"{group} {name}:\n  was {pair[0]}\n  now {pair[1]}")
        print(f"{group}: {len(found)} cases")
    print(f"{changes} changed")
    return bool(changes)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
