import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dgpfco_jax.sampling import elliptical


def iterate(log_ratio, chains, iterations):
    def chain(key):
        def one(state, key):
            return elliptical.until_done(key, state, lambda k, s: elliptical.step(k, s, log_ratio))

        keys, start = jax.random.split(key, iterations + 1), jnp.array([0.5, 0.5])
        state = elliptical.init(keys[0], start, *log_ratio(start))
        return jax.lax.scan(one, state, keys[1:])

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
