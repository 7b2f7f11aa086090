"""Models of one's own in `fit`: their time, and their scores on the paper's simulation study."""

import argparse
import time
import warnings

import common
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from numpyro import distributions as dist
from simulation import SETTINGS, X, scored, simulate

import dgpfco_jax as dgp
from dgpfco_jax.gp import Noise

KNOTS = np.linspace(0.0, 1.0, 50)


def few_scalars(x: Array, noise: Noise, y: Array, *, priors: dgp.Priors, mean: Array) -> None:
    level, slope = (numpyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("level", "slope"))
    factor = numpyro.sample("factor", dist.LogNormal(0.0, 0.5))
    dgp.dgp_fco(x, factor * noise, y, priors=priors, mean=mean + level + slope * (x - 0.5))


def unknown_noise(x: Array, noise: Noise, y: Array, *, priors: dgp.Priors, mean: Array) -> None:
    sd = numpyro.sample("scale", dist.LogNormal(0.0, 0.3)) * jnp.sqrt(noise.variances)
    r = jnp.abs(x[:, None] - x) * 5**0.5 / numpyro.sample("length", dist.LogNormal(-3.5, 1.0))
    cov = jnp.outer(sd, sd) * (1 + r + r**2 / 3) * jnp.exp(-r)
    dgp.dgp_fco(x, cov, y, priors=priors, mean=mean)


def two_layers(x: Array, noise: Noise, y: Array, *, priors: dgp.Priors, mean: Array) -> None:
    theta = numpyro.sample("theta_first", dist.Gamma(1.2, 2.0))
    first = numpyro.sample("first", dgp.MaternProcess(KNOTS, theta, 0.0))
    warped = (dgp.monotone_warp(first, x) - first.min()) / jnp.ptp(first)
    dgp.dgp_fco(warped, noise, y, priors=priors, mean=mean)


def speed(_: int) -> None:
    """Once compiled, beside the built-in model."""
    _, runs = simulate("f1", "A", 5, 16, seed=0)
    cases = {
        "one curve of 41 points": (X, runs[0]),
        "16 such curves": (X, runs),
        "Mira-Titan's 117": (dgp.load_suite(common.data("mira-titan")),),
    }
    rows = []
    for label, data in cases.items():
        seconds = {"dgp": np.inf, few_scalars: np.inf}
        for model in 3 * list(seconds):  # In turn, so that a slow spell of the machine hits both.
            start = time.perf_counter()
            result = dgp.fit(*data, model=model, progress=False)
            seconds[model] = min(seconds[model], time.perf_counter() - start)
        ours, own = seconds.values()
        row = {
            "data": label,
            "built-in [s]": ours,
            "three more sites [s]": own,
            "ratio": own / ours,
        }
        rows.append(row | {"converged": result.diagnostics.converged.mean()})
    common.table("own_models_speed", rows)


def study(repetitions: int) -> None:
    """All models see the same data, so the error of a difference is that of paired scores."""
    data = [simulate(*setting, repetitions, seed=2026) for setting in SETTINGS]
    rows, plain = [], None
    for model in ("dgp", unknown_noise, two_layers):
        start, parts = time.perf_counter(), []
        for truth, runs in data:
            fit = dgp.fit(X, runs, model=model, progress=False)
            scores = scored(truth, fit.mean, fit.sd, fit.lower, fit.upper)
            parts.append(scores.assign(converged=fit.diagnostics.converged.to_numpy()))
        scores = pd.concat(parts, ignore_index=True)
        plain = scores if plain is None else plain
        change = scores.log_score - plain.log_score
        row = {"model": getattr(model, "__name__", model), **scores.mean(), "change": change.mean()}
        rows.append(row | {"its error": change.sem(), "seconds": time.perf_counter() - start})
    common.table("own_models_study", rows)


PARTS = {f.__name__: f for f in (speed, study)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--repetitions", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dgp.FitWarning)
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.repetitions)
