"""Simulation-based calibration (Talts et al. 2018).

For data simulated from the prior, the true value's rank among posterior draws is uniform.
"""

import types

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax.sampling.schemes import SCHEMES, normals_to_prepare
from dgpfco_jax.sampling.target import Target

pytestmark = pytest.mark.slow

X, NOISE = np.linspace(0, 1, 12), np.full(12, 0.05)
SETS, STEPS, DRAWS = 384, 4000, 4
GUIDED = SCHEMES["guided"]


def watched(sites, loglik):
    latent = sites["latent"]
    return jax.numpy.stack([sites["theta_s"], sites["theta_w"], latent[30] - latent[10], loglik])


def simulate(key):
    truth = handlers.trace(handlers.seed(dgp.dgp_fco, key)).get_trace(X, NOISE)
    sites = {name: site["value"] for name, site in truth.items()}
    target = Target(lambda: dgp.dgp_fco(X, NOISE, sites["y"]))
    normals = jax.random.normal(jax.random.fold_in(key, 99), normals_to_prepare(52))
    guide = GUIDED.prepare(target.probe(), target.layout.start(), normals, 1)
    return watched(sites, truth["y"]["fn"].log_prob(sites["y"])), sites["y"], guide


def chain(key, y, guide, faults):
    target = Target(lambda: dgp.dgp_fco(X, NOISE, y))

    def push(normal):
        point, log_jacobian = guide.transport.push(normal)
        log_theta_s = target.layout.to_unconstrained(point)[-1]
        return point, (1.0 - faults[0]) * log_jacobian - faults[1] * log_theta_s

    def step(carry, _):
        state, iteration = carry
        ellipse = jax.tree.map(lambda table: table[iteration], ellipses)
        state, info = GUIDED.step(ellipse, target, types.SimpleNamespace(push=push), state)
        return (state, iteration + info.done), (info.done, watched(*state.draw))

    seeds = jax.random.bits(key, (STEPS,), "uint64")
    ellipses = jax.vmap(lambda seed: GUIDED.randoms(seed, 52))(seeds)
    return jax.lax.scan(step, (GUIDED.init(target, guide.starts[0]), 0), length=STEPS)[1]


chains = jax.jit(jax.vmap(chain, (0, 0, 0, None)))


@pytest.fixture(scope="module")
def simulated():
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(7), SETS)
        return jax.device_get(jax.jit(lambda: jax.lax.map(simulate, keys))())


def rank_counts(simulated, faults):
    truths, *data = simulated
    keys, ranks = jax.random.split(jax.random.key(8), SETS), []
    for part in np.arange(SETS).reshape(-1, 32):
        inputs = jax.tree.map(lambda a, part=part: a[part], (keys, *data))
        for truth, done, values in zip(
            truths[part], *jax.device_get(chains(*inputs, faults)), strict=True
        ):
            draws = values[done]
            index = np.linspace(len(draws) // 5, len(draws) - 1, DRAWS).astype(int)
            ranks.append((draws[index] < truth).sum(axis=0))
    return np.array([np.bincount(r, minlength=DRAWS + 1) for r in np.transpose(ranks)])


def test_ranks_are_uniform(x64, simulated):
    assert stats.chisquare(rank_counts(simulated, (0.0, 0.0)), axis=1).pvalue.min() > 0.002


@pytest.mark.parametrize("faults", [(1.0, 0.0), (0.0, 1.0)], ids=["transport", "log theta_s"])
def test_a_wrong_jacobian_is_caught(x64, simulated, faults):
    assert stats.chisquare(rank_counts(simulated, faults), axis=1).pvalue.min() < 1e-6
