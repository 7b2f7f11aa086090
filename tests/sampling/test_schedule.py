import numpy as np
import pytest

from dgpfco_jax.sampling.diagnostics import Diagnostics
from dgpfco_jax.sampling.schedule import Block, Budget, schedule
from dgpfco_jax.sampling.transport import Transport

NODES = np.linspace(-4, 4, 9)
TRANSPORT = Transport(NODES, NODES, np.zeros((9, 1)), np.zeros((9, 1)), np.eye(1), np.ones(2))


def drive(prepare, make, budget):
    """Feed a schedule with blocks of 100 draws from `make`, until it ends."""
    plan, random = schedule(prepare({}), prepare, budget), np.random.default_rng(0)
    next(plan)
    try:
        while True:
            values = {name: random.standard_normal((4, 100)) for name in ("theta_s", "loglik")}
            values["position"] = random.standard_normal((4, 100, 2))
            plan.send(Block(np.ones((4, 100), bool), np.ones((4, 100)), make(values)))
    except StopIteration as end:
        return end.value


def test_good_chains_stop_as_soon_as_they_have_their_draws():
    kept = drive(lambda _: None, lambda values: values, Budget(4, 400, 10_000))
    assert (kept.diagnostics.iterations, kept.values["theta_s"].shape) == (500, (4, 400))


def test_chains_that_disagree_go_on_to_the_cap():
    def apart(values):
        return {**values, "theta_s": values["theta_s"] + np.arange(4)[:, None]}

    kept = drive(lambda _: TRANSPORT, apart, Budget(4, 400, 10_000))
    assert kept.diagnostics.iterations == 10_000
    assert kept.diagnostics.rhat > 1.3


def test_the_search_begins_again_where_a_chain_found_a_better_mode():
    starts = []

    def escaped(values):
        for value in values.values():
            value[2] += 10.0 * (len(starts) == 1)
        return values

    drive(lambda sites: starts.append(sites) or TRANSPORT, escaped, Budget(4, 400, 10_000))
    assert starts == [{}, {"theta_s": pytest.approx(10.0, abs=0.4)}]


def test_too_few_draws_to_converge_do_not_run_to_the_cap():
    kept = drive(lambda _: None, lambda values: values, Budget(4, 50, 10_000))
    assert (kept.diagnostics.iterations, kept.values["theta_s"].shape) == (100, (4, 50))


@pytest.mark.parametrize("cap", [1, 2, 10, 59, 61, 444, 445, 574, 575, 650, 777])
def test_no_chain_passes_the_cap(cap):
    def apart(values):
        return {**values, "theta_s": values["theta_s"] + np.arange(4)[:, None]}

    budget = Budget(4, 400, cap).affordable()
    kept = drive(lambda _: TRANSPORT, apart, budget)
    assert cap - 100 < kept.diagnostics.iterations <= cap
    assert kept.values["theta_s"].shape == (4, budget.draws)
    assert budget.draws >= min(400, cap / 2)


def test_the_burn_in_is_not_kept():
    blocks = []

    def far_at_first(values):
        values["theta_s"][:, :30] += 0.0 if blocks else 100.0
        blocks.append(values)
        return values

    assert drive(lambda _: None, far_at_first, Budget(4, 400, 10_000)).values["theta_s"].max() < 10


@pytest.mark.parametrize(
    ("rhat", "ess", "passes"), [(1.01, 400, True), (1.011, 4000, False), (1.0, 399, False)]
)
def test_convergence_needs_both_rhat_and_the_sample_size(rhat, ess, passes):
    assert Diagnostics(rhat, ess, 500, 1000).converged == passes
