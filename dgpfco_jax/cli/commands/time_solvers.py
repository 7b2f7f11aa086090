"""`dgpfco time-solvers`: which solver suits this device."""

import dataclasses
import time
import timeit

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import program
from dgpfco_jax._base.devices import devices, on_accelerator
from dgpfco_jax._base.precision import in_float64
from dgpfco_jax._base.threads import progress_bar
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.gp import DenseNoise, Noise, device_solver, fused
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.noise.markov.batch_noise import BatchNoise

_CHAINS = 4
_ROUNDS = 3
# The made-up noise has three states, as the default model's has: a Matérn part of this sd and this
# many kernel units a point, and a white part.
_NOISE_SD, _NOISE_STEP, _WHITE_SD = 0.01, 0.5, 0.003
_THETAS = (0.01, 0.1)
# The dense solver is left out where its matrices would hold more numbers than this, 0.8 GB of them.
_MOST_ENTRIES = 100_000_000


@program(static=0)
def _likelihoods(
    thetas: Float[Numeric, " chain"], x: Float[Numeric, " point"], noise: Noise
) -> Float[Array, " chain"]:
    return jax.vmap(lambda theta: MaternProcess(x, theta, noise).log_prob(x * x))(thetas)


def made_up_noises(points: int, chains: int = 1) -> dict[str, Noise]:
    """One made-up noise covariance, in the form that each solver takes."""
    smooth = BatchNoise.matern(_NOISE_STEP * np.arange(points)[:, None], np.full(1, _NOISE_SD))
    noise = smooth.plus(BatchNoise.white(np.full((1, 1), _WHITE_SD**2))).curve(0, points)
    forms: dict[str, Noise] = {"sequential": noise}
    forms["parallel"] = dataclasses.replace(noise, solver="parallel")
    if on_accelerator() and not fused.fault(noise.states, devices()[0]):
        forms["fused"] = dataclasses.replace(noise, solver="fused")
    if chains * points**2 <= _MOST_ENTRIES:
        forms["dense"] = DenseNoise(noise.to_dense())
    return forms


def _measure(noise: Noise, chains: int) -> dict[str, float]:
    thetas, x = np.geomspace(*_THETAS, chains), np.linspace(0.0, 1.0, noise.observed.size)
    arguments = jax.device_put((thetas, x, noise))

    def step() -> Array:
        return jax.block_until_ready(_likelihoods(*arguments))

    start = time.perf_counter()
    loglik = np.asarray(step())
    return {
        "first call [s]": time.perf_counter() - start,
        "a step [ms]": 1e3 * min(timeit.repeat(step, number=1, repeat=_ROUNDS)),
        "mean log-likelihood": loglik.mean(),
    }


@in_float64
def time_solvers(curves: int, points: int, progress: bool) -> None:
    """Time one step of the sampler, which is a likelihood for every chain, with each solver."""
    chains = _CHAINS * checks.whole(curves, "--curves", 1)
    noises, rows = made_up_noises(checks.whole(points, "--points", 2), chains), {}
    with progress_bar(len(noises), "timing", "solver", progress) as bar:
        for name, noise in noises.items():
            rows[name] = _measure(noise, chains)
            bar.update()
    table = pd.DataFrame(rows).T
    print(f"{chains} likelihoods of {points} points, on {devices()[0].device_kind}")
    print(table.to_string(float_format="{:.3f}".format))
    if "dense" not in noises:
        print("dense is left out: its matrices would take too much memory")
    print(f"fastest: --solver {table['a step [ms]'].idxmin()}; auto takes {device_solver()}")
