"""The cost of one likelihood with diagonal noise, against tinygp's quasiseparable solver."""

import common
import jax
import numpy as np
import tinygp

import dgpfco_jax as dgp
from dgpfco_jax.gp.kalman import NUGGET

POINTS = 351


def ours(x: jax.Array, y: jax.Array, variance: jax.Array) -> jax.Array:
    return dgp.MaternProcess(x, 0.1, variance).log_prob(y)


def theirs(x: jax.Array, y: jax.Array, variance: jax.Array) -> jax.Array:
    kernel = tinygp.kernels.quasisep.Matern52(np.sqrt(0.1))
    process = tinygp.GaussianProcess(kernel, x, diag=variance + NUGGET, assume_sorted=True)
    return process.log_probability(y)


def main() -> None:
    random, rows = np.random.default_rng(0), []
    for batch in (1, 16, 112):
        x = np.sort(random.random((batch, POINTS)))
        variance = random.uniform(1e-4, 1e-3, x.shape)
        data = jax.device_put((x, np.sin(9 * x) + random.normal(0, np.sqrt(variance)), variance))
        functions = [jax.jit(jax.vmap(function)) for function in (ours, theirs)]
        np.testing.assert_allclose(*(function(*data) for function in functions), rtol=1e-7)
        us, them = (
            1e6 * common.best_seconds(lambda f=f, data=data: f(*data), 20) / batch
            for f in functions
        )
        rows.append({"batch": batch, "ours [µs]": us, "tinygp [µs]": them, "ratio": them / us})
    common.table("likelihood", rows)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
