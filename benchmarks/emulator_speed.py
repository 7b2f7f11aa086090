"""The time of a prediction, against pyccl's CosmicEmu; of a calibration; and of `load_emulator`.

Every call gives total matter at Mira-Titan's 8 redshifts and 351 values of k, but for GokuNEmu's,
which has its own k. The quick calls take turns, so that a slow spell of the machine hits them all.
"""

import functools
import itertools
import subprocess
import sys
from collections.abc import Callable

import common
import jax
import jax.numpy as jnp
import numpy as np
import pyccl
from camb_reference import camb_spectra
from side_by_side import euclid_boost

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import PowerEmulator, camb_emulator

BATCH, ROUNDS, CALLS = 10_000, 10, 100
POINT = np.array([0.14, 0.022, 0.8, 0.7, 0.96, -1.0, 0.0, 0.001])
NAMED = {"Omega_m": 0.3, "Omega_b": 0.047, "H0": 68.0, "A_s": 2.1e-9, "n_s": 0.96}
NAMED |= {"m_nu": 0.06, "w_0": -1.0, "w_a": 0.0}
# The matter density and the amplitude, by the names that HMcode and Goku have for them.
FREE = ("omega_m", "sigma_8", "Omega_m", "A_s")
LOADING = """
import time
from dgpfco_jax import load_emulator
start = time.perf_counter()
load_emulator("mira-titan")
print(time.perf_counter() - start)
"""


def rivals(z: np.ndarray) -> dict[str, Callable[[], object]]:
    cosmo = pyccl.Cosmology(Omega_c=0.24, Omega_b=0.045, h=0.7, n_s=0.96, sigma8=0.8, m_nu=0.1)
    cosmicemu = pyccl.CosmicemuMTIVPk("tot")
    calls = {"pyccl's CosmicEmu": lambda: cosmicemu.get_pk_at_a(cosmo, 1 / (1 + z))}
    try:
        import gokunemu
    except ImportError:
        print("skipped GokuNEmu: gokunemu is not installed")
        return calls
    goku = gokunemu.MatterPowerEmulator()
    return calls | {"GokuNEmu": lambda: goku.get_matter_power(redshifts=z)}


def ours(emulator: PowerEmulator, z: np.ndarray) -> dict[str, Callable[[], object]]:
    k, point = emulator.k, jnp.asarray(POINT)
    spectrum = emulator.on_grid(k, z, kind="total")
    compiled, grids = jax.jit(spectrum), itertools.cycle([k[::-1], k])
    with_gradient = jax.jit(jax.value_and_grad(lambda params: jnp.log(spectrum(params)).sum()))
    np.testing.assert_allclose(compiled(point), emulator(POINT, k, z, kind="total"), rtol=1e-6)
    return {
        "on_grid, NumPy": lambda: spectrum(POINT),
        "on_grid, NumPy, named with A_s": lambda: spectrum(NAMED),
        "on_grid, jit": lambda: compiled(point),
        "on_grid, jit, with its gradient": lambda: with_gradient(point),
        "plain, named with A_s": lambda: emulator(NAMED, k, z, kind="total"),
        "plain, named, at new k": lambda: emulator(NAMED, next(grids), z, kind="total"),
    }


def shipped(k: np.ndarray, z: np.ndarray) -> dict[str, Callable[[], object]]:
    """The two emulators that come with the package, at the same k and z."""
    calls, point = {}, jax.tree.map(jnp.asarray, NAMED)
    for name, emulator in (("Goku", dgp.load_emulator("goku")), ("HMcode", camb_emulator())):
        spectrum = emulator.on_grid(k, z, kind="total", extend=True)
        calls[f"{name}, on_grid, NumPy"] = functools.partial(spectrum, NAMED)
        calls[f"{name}, on_grid, jit"] = functools.partial(jax.jit(spectrum), point)
    return calls


def slow_rivals(emulator: PowerEmulator, z: np.ndarray) -> dict[str, Callable[[], object]]:
    point, k = dict(zip(emulator.names, POINT, strict=True)) | {"A_s": 2.1e-9}, emulator.k
    del point["sigma_8"]
    calls = {"CAMB with HMcode": lambda: camb_spectra(point, k, list(z))}
    if euclid_boost(point, k) is not None:
        calls["EuclidEmulator2, its boost alone"] = lambda: euclid_boost(point, k)
    return calls


def calibration_rows() -> list[dict[str, object]]:
    """Two parameters from 20 values of the spectrum, with 2% errors. Compiling is timed too."""
    rows = []
    for name, emulator in (("HMcode", camb_emulator()), ("Goku", dgp.load_emulator("goku"))):
        spectrum = emulator.on_grid(np.geomspace(0.05, 2.0, 20), 0.3, kind="total")
        truth = {parameter: np.mean(ends) for parameter, ends in emulator.bounds.items()}
        measured = spectrum(truth)
        fixed = {parameter: truth[parameter] for parameter in truth if parameter not in FREE}
        call = functools.partial(
            dgp.calibrate, spectrum, measured, sd=0.02 * measured, fixed=fixed, progress=False
        )
        rows.append({"emulator": name, "seconds": common.seconds(call)})
    return rows


def main() -> None:
    common.table("emulator_calibration", calibration_rows())
    common.data("mira-titan")
    first = common.seconds(lambda: dgp.load_emulator("mira-titan"))
    later = subprocess.run([sys.executable, "-c", LOADING], capture_output=True, check=True).stdout
    common.table("loading", [{"this process [s]": first, "a later one [s]": float(later)}])

    emulator = dgp.load_emulator("mira-titan")
    z = np.array(emulator.redshifts)
    calls = rivals(z) | ours(emulator, z) | shipped(emulator.k, z)
    rounds = [
        [common.best_seconds(call, CALLS, rounds=1) for call in calls.values()]
        for _ in range(ROUNDS)
    ]
    slow = slow_rivals(emulator, z)
    best = np.append(
        np.min(rounds, axis=0), [common.best_seconds(f, rounds=3) for f in slow.values()]
    )
    table = {"call": [*calls, *slow], "µs": 1e6 * best, "over CosmicEmu": best / best[0]}
    common.table("emulator_speed", table)

    many = jnp.asarray(emulator.domain.space.from_unit(np.random.default_rng(0).random((BATCH, 8))))
    rows = [
        {"batch": name, "µs a spectrum": 1e6 * common.best_seconds(lambda f=f: f(many)) / BATCH}
        for name, f in (("jit", jax.jit(emulator)), ("jit, vmap", jax.jit(jax.vmap(emulator))))
    ]
    common.table("emulator_compiled", rows)


if __name__ == "__main__":
    main()
