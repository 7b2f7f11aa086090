import re

import jax
import numpy as np
import pytest
from accelerator import launches
from helpers import X, random_chain

import dgpfco_jax as dgp
from dgpfco_jax.fitting import conditional
from dgpfco_jax.fitting.curve import blank_sites
from dgpfco_jax.gp import DenseNoise, MarkovNoise
from dgpfco_jax.sampling import programs, runner, schemes
from dgpfco_jax.sampling.programs import NoiseBand, Sampler, Shape, stacked
from dgpfco_jax.sampling.runner import Pace
from dgpfco_jax.sampling.schedule import CALLS, Budget, Run
from dgpfco_jax.sampling.transport import Transport

SAMPLER = Sampler("dgp", "guided", dgp.Priors(), Budget(4, 400, 1000), 0)


def lowered_for_cuda(solver):
    """The text of each stage of a fit of two short curves."""
    x = X[:6] / 2
    chain, cov = random_chain(np.random.default_rng(0), x.size)
    noise = DenseNoise(cov) if solver == "dense" else chain.curve(0, x.size)
    shape = Shape.holding([noise], "parallel" if solver == "dense" else solver)
    problem = shape.pad(programs.Problem(x, noise, np.sin(x), 0 * x))
    job = runner.Job(SAMPLER, Pace(1, 2), ["a"], lambda _: problem)
    slots = job.slots(
        [("a", problem, Run(0, schemes.Guide(Transport.blank(52), np.eye(4, 52), 0.0)))]
    )
    normals = np.zeros((2, *schemes.normals_to_prepare(52)))
    summarised = stacked([(blank_sites("dgp"), stacked([problem]))] * 2)
    calls = {
        programs.prepare_many: (
            ("dgp", job.layout, "guided", 4, dgp.Priors()),
            (slots.problems, normals, np.zeros(52)),
        ),
        programs.advance: (job.settings, (slots, slots.lead, job.blank_chains())),
        conditional._moments_of_many: (["dgp"], summarised),
    }
    for program, (settings, arguments) in calls.items():

        def leaves(*arguments, program=program, settings=settings):
            return jax.tree.leaves(program.function(*settings, *arguments))

        exported = jax.export.export(jax.jit(leaves), platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",)
        yield exported.mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    ["parallel", *(pytest.param(s, marks=pytest.mark.slow) for s in ("sequential", "dense"))],
)
def test_every_stage_lowers_for_cuda_without_host_callbacks(x64, solver):
    for text in lowered_for_cuda(solver):
        assert not re.search(r"custom_call @\w*callback|outfeed|\.send", text)
        if solver != "dense":
            has_cpu_devices = bool(re.search("optimization_barrier|xla_cpu", text))
            assert has_cpu_devices == (solver == "sequential")


@pytest.mark.parametrize("curves", [1, 27, 117, 100_000])
@pytest.mark.parametrize("size", [40, 351, 100_000])
def test_an_accelerators_batches_fit_in_memory_and_waste_little(curves, size):
    width = Shape(size, NoiseBand(0, size, 3), "parallel").curves_at_once(52, curves)
    assert width == 1 or width * 52 * size <= 500_000
    assert -curves % width < np.ceil(curves / width)


def test_the_benchmark_counts_a_loops_kernels_for_each_trip():
    def repeated(matrix):
        return jax.lax.scan(lambda m, _: (m @ m, None), matrix, length=50)[0]

    text = jax.jit(repeated).lower(np.eye(64, dtype="f4")).compile().as_text()
    assert 50 <= launches(text) <= 5 * 50


@pytest.mark.slow
def test_chains_are_the_same_however_many_angles_are_tried_at_once(x64):
    x, noise = X[::4] / 2, MarkovNoise.diagonal(np.full(10, 1e-3))
    problem = programs.Problem(x, noise, 1.0 * (x > 0.4), 0 * x)

    def draws(names, tries):
        """The first curve's. Its guide is spoilt, so that iterations take several tries."""
        job = runner.Job(SAMPLER._replace(model="gp"), Pace(1, 3, tries), "a", lambda _: problem)
        guide = job.take()[0].run.guide
        guide = guide._replace(transport=guide.transport._replace(basis=20 * guide.transport.basis))
        slots = job.slots([(name, problem, Run(0, guide)) for name in names])
        _, steps = programs.advance(*job.settings, slots, np.full(3, -1), job.blank_chains())
        done, values = job.chain.unpack(np.asarray(steps)[:, 0, 0]).as_block()
        return np.array([values[name][done] for name in ("theta_s", CALLS)])

    plain = draws("abc", 1)
    assert plain.shape[1] > 10
    for names, tries, gain in [("ab", 1, 1.5), ("a", 1, 2.0), ("abc", 5, 2.5), ("a", 5, 3.0)]:
        found = draws(names, tries)
        assert found.shape[1] > gain * plain.shape[1]
        np.testing.assert_allclose(found[:, : plain.shape[1]], plain, rtol=1e-9)


@pytest.mark.slow
def test_the_search_gives_the_same_guide_in_numpy_and_compiled(x64):
    x, noise = X[::2] / 2, MarkovNoise.diagonal(np.full(20, 1e-3))
    problem = programs.Problem(x, noise, np.sin(7 * x**2), 0 * x)
    on_host, on_device = (
        runner.Job(SAMPLER, Pace(1, 1, is_batched=choice), "a", lambda _: problem)
        .take()[0]
        .run.guide
        for choice in (False, True)
    )
    assert on_host.effective_draws > 30
    assert on_device.effective_draws == pytest.approx(on_host.effective_draws, rel=0.01)
    np.testing.assert_array_equal(on_device.starts, on_host.starts)
    np.testing.assert_allclose(on_device.transport.centre, on_host.transport.centre, atol=0.01)
