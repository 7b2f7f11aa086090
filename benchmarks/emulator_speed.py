"""The time of a prediction, against pyccl's CosmicEmu; and of `load_emulator` from its cache."""

import subprocess
import sys

import common
import jax
import numpy as np
import pyccl

import dgpfco_jax as dgp

BATCH = 10_000
POINT = {"omega_m": 0.14, "omega_b": 0.022, "sigma_8": 0.8, "h": 0.7, "n_s": 0.96}
POINT |= {"w_0": -1.0, "w_a": 0.0, "omega_nu": 0.001}
LOADING = """
import time
from dgpfco_jax import load_emulator
start = time.perf_counter()
load_emulator("mira-titan")
print(time.perf_counter() - start)
"""


def cosmicemu_seconds(z: np.ndarray) -> float:
    cosmo = pyccl.Cosmology(Omega_c=0.24, Omega_b=0.045, h=0.7, n_s=0.96, sigma8=0.8, m_nu=0.1)
    rival = pyccl.CosmicemuMTIVPk("cb")
    return common.best_seconds(lambda: rival.get_pk_at_a(cosmo, 1 / (1 + z)), 100)


def main() -> None:
    common.data("mira-titan")
    first = common.seconds(lambda: dgp.load_emulator("mira-titan"))
    later = subprocess.run([sys.executable, "-c", LOADING], capture_output=True, check=True).stdout
    common.table("loading", [{"this process [s]": first, "a later one [s]": float(later)}])

    emulator = dgp.load_emulator("mira-titan")
    z = np.array(emulator.redshifts)
    times = {
        "pyccl's CosmicEmu": cosmicemu_seconds(z),
        "plain": common.best_seconds(lambda: emulator(POINT, z=z), 100),
        "plain, total": common.best_seconds(lambda: emulator(POINT, z=z, kind="total"), 100),
        "plain, a new length of k": np.median(
            [common.seconds(lambda n=n: emulator(POINT, emulator.k[n:], z)) for n in range(1, 20)]
        ),
    }
    rival = times["pyccl's CosmicEmu"]
    rows = [{"call": name, "µs": 1e6 * t, "over CosmicEmu": t / rival} for name, t in times.items()]
    common.table("emulator_speed", rows)

    params = emulator.layout.space.from_unit(np.random.default_rng(0).random((BATCH, 8)))
    with jax.enable_x64(True):
        compiled, one, many = jax.jit(emulator), jax.device_put(params[0]), jax.device_put(params)
        np.testing.assert_allclose(compiled(one), emulator(params[0]), rtol=1e-6)
        times = {
            "one": common.best_seconds(lambda: compiled(one), 200),
            "a batch of 10,000": common.best_seconds(lambda: compiled(many)) / BATCH,
        }
    rows = [{"compiled": name, "µs a spectrum": 1e6 * t} for name, t in times.items()]
    common.table("emulator_compiled", rows)


if __name__ == "__main__":
    main()
