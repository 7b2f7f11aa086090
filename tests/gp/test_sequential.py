import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dgpfco_jax.gp import sequential


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_through_tables_gives_the_plain_scans_values_and_gradient(monkeypatch, reverse):
    monkeypatch.setattr(jax, "__version_info__", (0, 12, 2))
    monkeypatch.setattr(sequential, "_SMALL_SCAN_VALUES", 0)
    random = np.random.default_rng(0)
    inputs = [random.random((7, *shape)) for shape in [(4,), (1,), (2, 3, 4), (0, 1)]]

    def step(state, point):
        own, shared, matrix, empty = point
        state = shared * state + own * matrix
        return state, {"all": state, "first": state[0, 0], "none": empty}

    def solved(scan):
        def run(inputs):
            return scan(step, jnp.zeros((2, 3, 4)), inputs, reverse=reverse)

        return run(inputs), jax.grad(lambda inputs: run(inputs)[1]["first"].sum())(inputs)

    with jax.enable_x64(True):
        jax.tree.map(np.testing.assert_allclose, solved(sequential.scan), solved(jax.lax.scan))


@pytest.mark.parametrize(
    "mapped", list(itertools.product([(0, 0), (0, None), (None, 0)], repeat=3))
)
def test_nested_maps_give_each_lane_its_own_inputs_however_they_are_shared(mapped):
    @sequential.over_lanes
    def running_sum(a, b):
        def step(total, point):
            total = total + point[0] * point[1]
            return total, total

        return sequential.scan(step, jnp.zeros(max(a.shape[-1], b.shape[-1])), (a, b), False)[1]

    random, sizes, function = np.random.default_rng(0), (2, 3, 4), running_sum
    for axes in reversed(mapped):
        function = jax.vmap(function, axes)
    shapes = [
        [n if axes[i] == 0 else 1 for n, axes in zip(sizes, mapped, strict=True)] for i in (0, 1)
    ]
    a, b = (random.random((*shape, 5)) for shape in shapes)
    with jax.enable_x64(True):
        np.testing.assert_allclose(function(a.squeeze(), b.squeeze()), np.cumsum(a * b, axis=-1))
