import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from dgpfco_jax.sampling import elliptical


def iterate(log_ratio, chains, iterations):
    def chain(key):
        def one(state, seed):
            ellipse = elliptical.random_ellipse(seed, 2)
            return elliptical.until_done(state, lambda s: elliptical.step(ellipse, s, log_ratio))

        seeds, start = jax.random.bits(key, (iterations,), "uint64"), jnp.array([0.5, 0.5])
        return jax.lax.scan(one, elliptical.init(start, *log_ratio(start)), seeds)

    return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains))


def test_conjugate_normal(x64):
    state, _ = iterate(lambda z: (-2.0 * jnp.sum((z - 1.0) ** 2), ()), 20_000, 30)
    np.testing.assert_allclose(state.position.mean(axis=0), 0.8, atol=0.012)
    np.testing.assert_allclose(state.position.var(axis=0), 0.2, rtol=0.04)


def test_nan_is_a_rejection(x64):
    state, _ = iterate(lambda z: (0.0 * jnp.log(z[0]), ()), 20_000, 15)
    assert state.position[:, 0].min() > 0
    assert state.position[:, 0].mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.015)


def test_shrinking_is_capped_and_leaves_the_chain_in_place(x64):
    state, info = iterate(lambda z: (jnp.where(jnp.all(z == 0.5), 0.0, jnp.nan), ()), 50, 2)
    assert info.capped.mean() > 0.9
    assert info.calls.max() == elliptical.MAX_SHRINKS + 1
    assert (state.position == 0.5).all()


def test_the_generator_is_splitmix64(x64):
    """The first outputs of the reference code for this seed."""
    found = elliptical.splitmix(jnp.uint64(1234567), np.arange(3))
    assert found.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_an_ellipses_numbers_are_independent_and_its_angles_shrink_the_bracket(x64):
    seeds = elliptical.splitmix(jnp.uint64(0), np.arange(20_000))
    direction, log_uniform, angles = jax.device_get(
        jax.vmap(lambda seed: elliptical.random_ellipse(seed, 3))(seeds)
    )
    shares = [*stats.norm.cdf(direction.T), np.exp(log_uniform), angles[:, 0] / (2 * np.pi)]
    low, high = angles[:, 0] - 2 * np.pi, angles[:, 0]
    for angle in angles.T[1:]:
        shares.append((angle - low) / (high - low))
        low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
    assert min(stats.kstest(share, "uniform").pvalue for share in shares) > 1e-4
    assert np.abs(np.corrcoef(shares) - np.eye(len(shares))).max() < 0.03
