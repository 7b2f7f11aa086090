"""A prediction against the same arithmetic in NumPy, and training against fitting."""

import common
import jax
import numpy as np

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import PowerEmulator, synthetic_suite

BATCH = 10_000


def main() -> None:
    suite, made = synthetic_suite()[0], {}
    steps = {
        "fit": lambda: made.update(fit=dgp.fit(suite, progress=False)),
        "train": lambda: made.update(emulator=PowerEmulator.fit(made["fit"], progress=False)),
    }
    rows = [
        {"step": name, "cold [s]": common.seconds(step), "compiled [s]": common.seconds(step)}
        for name, step in steps.items()
    ]
    common.table("training_speed", rows)

    emulator = made["emulator"]
    params = emulator.layout.space.from_unit(np.random.default_rng(0).random((BATCH, 8)))

    with jax.enable_x64(True):
        compiled = jax.jit(emulator)
        one = jax.device_put(params[0])
        many = jax.device_put(params)
        np.testing.assert_allclose(compiled(one), emulator(params[0]), rtol=1e-6)
        times = {
            "compiled, one": common.best_seconds(lambda: compiled(one), 200),
            "compiled, a batch of 10,000": common.best_seconds(lambda: compiled(many)) / BATCH,
        }
    times["NumPy, one"] = common.best_seconds(lambda: emulator(params[0]), 200)
    rows = [
        {"prediction": name, "µs a spectrum": 1e6 * t, "over NumPy": t / times["NumPy, one"]}
        for name, t in times.items()
    ]
    common.table("emulator_speed", rows)


if __name__ == "__main__":
    main()
