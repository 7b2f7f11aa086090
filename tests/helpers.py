"""Toy data, and the model in plain dense NumPy, written from the paper's equations."""

import contextlib
import dataclasses
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

from dgpfco_jax.cosmology.power.emulator import theory_emulator
from dgpfco_jax.cosmology.ranges import MIRA_TITAN
from dgpfco_jax.cosmology.theory.shipped import shipped_theory
from dgpfco_jax.noise.markov import BatchNoise

ROOT = Path(__file__).parents[1]
X = np.linspace(0.0, 2.0, 40)
TRUTH = np.sin(3.0 * X**2) + X
M000 = {
    "omega_m": 0.1335,
    "omega_b": 0.02258,
    "sigma_8": 0.8,
    "h": 0.71,
    "n_s": 0.963,
    "w_0": -1.0,
    "w_a": 0.0,
    "omega_nu": 0.0,
}


def in_mira_titans_box():
    """The package's theory, with the valid ranges of an emulator of Mira-Titan."""
    return theory_emulator(dataclasses.replace(shipped_theory(), space=MIRA_TITAN))


def kernel(a, theta, b=None):
    r = np.sqrt(5.0 / theta) * np.abs(a[:, None] - (a if b is None else b))
    return (1.0 + r + r**2 / 3.0) * np.exp(-r)


def warp(latent, x):
    rising = np.cumsum(np.exp(latent))
    rising = latent.min() + np.ptp(latent) * (rising - rising[0]) / np.ptp(rising)
    return np.interp(x, np.linspace(0.0, 1.0, latent.size), rising)


def condition(w, theta, noise, y):
    """The curve's mean and covariance given y."""
    prior = kernel(w, theta) + 1e-8 * np.eye(w.size)
    gain = np.linalg.solve(prior + noise, prior).T
    return gain @ y, prior - gain @ prior


def replicates(curves, runs=6, seed=0):
    """(curves, runs, n) values about `TRUTH`, with correlated noise of sd 0.1."""
    root = 0.1 * np.linalg.cholesky(kernel(X, 0.005))
    return TRUTH + np.random.default_rng(seed).standard_normal((curves, runs, X.size)) @ root.T


def random_chain(random, n, seen=None):
    """One curve's Matérn plus white noise in Markov form, and the same as a matrix."""
    t, sd = np.sort(random.uniform(0, n / 2, n)), np.exp(random.uniform(-4, -1, n))
    white = (sd * random.uniform(0.05, 1.0)) ** 2
    noise = BatchNoise.matern(t[:, None], sd[:, None]).plus(BatchNoise.white(white[:, None]))
    cov = kernel(t, 5.0) * sd * sd[:, None] + np.diag(white)
    return noise if seen is None else noise.only(seen[:, None]), cov


def xla_flags(optimised):
    """Options that make XLA compile quickly. The package's own programs set their own."""
    level = f"--xla_backend_optimization_level={int(optimised)}"
    whole = "--xla_cpu_parallel_codegen_split_count=1"  # Each worker has only one core.
    return f"{level} {whole} --xla_llvm_disable_expensive_passes=true"


def command(*arguments):
    return [sys.executable, "-m", "dgpfco_jax", *map(str, arguments)]


def python(code, *arguments, **environment):
    """Run code in a new process, and return what it prints."""
    line = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(
        line, env={**os.environ, **environment}, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def write_curves(path, curves):
    """A long CSV of (curve, replicate, n) values on `X`."""
    rows = (f"c{c},{r},{X[i]},{value}\n" for (c, r, i), value in np.ndenumerate(np.asarray(curves)))
    path.write_text("curve,replicate,x,y\n" + "".join(rows))
    return path


class Block(dict):
    """What our module uses of CosmoSIS's block."""

    def has_value(self, section, name):
        return (section, name) in self

    def put_grid(self, section, *names_and_values):
        pairs = zip(names_and_values[::2], names_and_values[1::2], strict=True)
        self.update({(section, name): values for name, values in pairs})


def block_of(**sections):
    return Block({(s, name): v for s, values in sections.items() for name, v in values.items()})


class StoppedError(Exception):
    """The long work would have begun."""


@contextlib.contextmanager
def stopped_at(owner, name):
    """End a block where it calls this function, and give that call's arguments in a list."""
    seen = []

    def stop(*arguments, **options):
        seen.extend([*arguments, *options.values()])
        raise StoppedError

    with mock.patch.object(owner, name, stop), pytest.raises(StoppedError):
        yield seen


def leaves_of(tree):
    return [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
