import functools

import numpy as np
import pytest

from dgpfco_jax.sampling.diagnostics import Diagnostics
from dgpfco_jax.sampling.schedule import CALLS, POSITION, Block, Budget, schedule
from dgpfco_jax.sampling.schemes import WEIGHTED_DRAWS, Guide
from dgpfco_jax.sampling.transport import Transport

NODES = np.linspace(-4, 4, 9)[None]
TRANSPORT = Transport(NODES, NODES, *np.zeros((2, 1, 9, 1)), np.eye(1), np.zeros(2) + 1e-9)


def guide(transport=TRANSPORT, effective_draws=0.0):
    return Guide(transport, np.zeros((4, 2)), effective_draws)


def drive(prepare, make, budget, steps=100, runs=None, **options):
    """Feed a schedule with blocks of draws from `make`, until it ends. Each costs two calls."""
    plan = schedule(prepare({}), prepare, budget, np.random.default_rng(1), **options)
    runs = {} if runs is None else runs
    run = next(plan)
    try:
        while True:
            first = runs.get(run.number, 0)
            runs[run.number] = first + steps
            numbers = range(first, first + steps)
            normals = [np.random.default_rng([run.number, i]).normal(size=(4, 4)) for i in numbers]
            normals = np.swapaxes(normals, 0, 1)
            values = {
                "theta_s": normals[..., 0],
                "loglik": normals[..., 1],
                POSITION: normals[..., 2:],
            }
            calls = {CALLS: np.tile(2 * np.array(numbers) + 2, (4, 1))}
            run = plan.send(Block(np.ones((4, steps), bool), make(values) | calls))
    except StopIteration as end:
        return end.value


def apart(values):
    return {**values, "theta_s": values["theta_s"] + np.arange(4)[:, None]}


def test_good_chains_stop_as_soon_as_they_have_their_draws():
    kept = drive(lambda _: guide(None), lambda values: values, Budget(4, 400, 10_000))
    assert (kept.diagnostics.iterations, kept.values["theta_s"].shape) == (445, (4, 400))


def test_chains_that_disagree_go_on_to_the_cap():
    kept = drive(lambda _: guide(), apart, Budget(4, 400, 10_000))
    assert kept.diagnostics.iterations == 10_000
    assert kept.diagnostics.rhat > 1.3


def test_the_search_begins_again_where_a_chain_found_a_better_mode():
    starts = []

    def escaped(values):
        for value in values.values():
            value[2] += 10.0 * (len(starts) == 1)
        return values

    drive(lambda points: starts.append(points) or guide(), escaped, Budget(4, 400, 10_000))
    assert len(starts) == 2
    np.testing.assert_allclose(np.median(starts[1], axis=0), 10.0, atol=0.4)


def test_too_few_draws_to_converge_do_not_run_to_the_cap():
    kept = drive(lambda _: guide(None), lambda values: values, Budget(4, 50, 10_000))
    assert (kept.diagnostics.iterations, kept.values["theta_s"].shape) == (80, (4, 50))


@pytest.mark.parametrize("cap", [1, 2, 10, 59, 61, 444, 445, 574, 575, 650, 777])
@pytest.mark.parametrize("effective_draws", [0.0, 100.0])
def test_no_chain_passes_the_cap(cap, effective_draws):
    budget = Budget(4, 400, cap).affordable()
    kept = drive(lambda _: guide(TRANSPORT, effective_draws), apart, budget)
    assert cap - 100 < kept.diagnostics.iterations <= cap
    assert kept.values["theta_s"].shape == (4, budget.draws)
    assert budget.draws >= min(400, cap / 2)


def test_the_burn_in_is_not_kept():
    blocks = []

    def far_at_first(values):
        values["theta_s"][:, :30] += 0.0 if blocks else 100.0
        blocks.append(values)
        return values

    kept = drive(lambda _: guide(None), far_at_first, Budget(4, 400, 10_000))
    assert kept.values["theta_s"].max() < 10


@pytest.mark.parametrize(
    ("rhat", "ess", "passes"), [(1.01, 400, True), (1.011, 4000, False), (1.0, 399, False)]
)
def test_convergence_needs_both_rhat_and_the_sample_size(rhat, ess, passes):
    assert Diagnostics(rhat, ess, 500, 1000).converged == passes


@pytest.mark.parametrize(("effective_draws", "runs", "iterations"), [(100, 1, 401), (10, 2, 575)])
def test_only_even_weights_spare_the_pilot_and_the_burn_in(effective_draws, runs, iterations):
    def marked(values):
        values[POSITION][:, 0] += 100.0 * (len(seen) == runs and seen[runs - 1] == 100)
        return values

    seen, first = {}, guide(TRANSPORT, effective_draws)
    kept = drive(lambda _: first, marked, Budget(4, 400, 10_000), runs=seen)
    assert (len(seen), kept.diagnostics.iterations) == (runs, iterations)
    assert kept.diagnostics.likelihood_calls == WEIGHTED_DRAWS + 4 * 2 * iterations
    assert kept.values[POSITION].max() < 10, "a chain's start is never kept"


def test_the_draws_do_not_depend_on_how_the_steps_fall_into_blocks():
    budget = Budget(4, 100, 3000)
    one, other = (drive(lambda _: guide(), apart, budget, steps) for steps in (37, 250))
    assert one.diagnostics == other.diagnostics
    np.testing.assert_array_equal(one.values[POSITION], other.values[POSITION])


@pytest.mark.parametrize("entry", [0, 4])
def test_in_a_users_model_every_entry_must_converge_but_a_constant_need_not(entry):
    def with_a_vector(values, offset):
        vector = np.repeat(values["theta_s"][..., None], 5, axis=-1)
        vector[..., entry] += offset * np.arange(4)[:, None]
        return values | {"vector": vector, "fixed": np.ones_like(vector)}

    for offset, converges in ((0.0, True), (1.0, False)):
        make = functools.partial(with_a_vector, offset=offset)
        kept = drive(lambda _: guide(None), make, Budget(4, 400, 1000), watched=None)
        assert kept.diagnostics.converged == converges
