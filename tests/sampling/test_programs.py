import re

import jax
import numpy as np
import pytest
from helpers import X, random_chain
from kernels import kernels_and_flops

import dgpfco_jax as dgp
from dgpfco_jax.gp import DenseNoise
from dgpfco_jax.posterior import conditional
from dgpfco_jax.posterior.curve import blank_sites
from dgpfco_jax.sampling import programs, runner
from dgpfco_jax.sampling.pace import Pace
from dgpfco_jax.sampling.programs import NoiseBand, Shape, stacked
from dgpfco_jax.sampling.sampler import Sampler
from dgpfco_jax.sampling.schedule import Budget


def lowered_for_cuda(solver):
    """The text of each stage of a fit of two short curves."""
    x = X[:6] / 2
    chain, cov = random_chain(np.random.default_rng(0), x.size)
    noise = DenseNoise(cov) if solver == "dense" else chain.curve(0, x.size)
    shape = Shape.holding([noise], parallel=solver != "sequential")
    problem = shape.pad(programs.Problem(x, noise, np.sin(x), 0 * x))
    sampler = Sampler("dgp", "guided", dgp.Priors(), Budget(4, 400, 1000), 0)
    job = runner.Job(sampler, Pace(1, 2, 2, 1), ["a"], lambda _: problem)
    shared, states = job.blank()
    streams, problems = stacked([(sampler.stream("a", 0), problem)] * 2)
    summarised = stacked([(blank_sites("dgp"), stacked([problem]))] * 2)
    calls = {
        programs.prepare_many: (job.settings, (streams, problems, {})),
        programs.advance: (job.settings, (streams, problems, shared, np.ones(2, bool), states)),
        conditional._moments_of_many: (["dgp"], summarised),
    }
    for program, (settings, arguments) in calls.items():

        def leaves(*arguments, program=program, settings=settings):
            return jax.tree.leaves(program.function(*settings, *arguments))

        exported = jax.export.export(jax.jit(leaves), platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",)
        yield exported.mlir_module()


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
    width = Shape(size, NoiseBand(0, size, 3), True).curves_at_once(52, curves)
    assert width == 1 or width * 52 * size <= 500_000
    assert -curves % width < np.ceil(curves / width)


def test_the_benchmark_counts_a_loops_kernels_for_each_trip():
    def repeated(matrix):
        return jax.lax.scan(lambda m, _: (m @ m, None), matrix, length=50)[0]

    text = jax.jit(repeated).lower(np.eye(64, dtype="f4")).compile().as_text()
    kernels, flops = kernels_and_flops(text)
    assert 50 <= kernels <= 5 * 50
    assert flops == pytest.approx(50 * 2 * 64**3, rel=0.01)
