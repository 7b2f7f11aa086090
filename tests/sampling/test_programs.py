import re

import jax
import numpy as np
import pytest
from helpers import X, random_chain

import dgpfco_jax as dgp
from dgpfco_jax.gp import DenseNoise
from dgpfco_jax.sampling import programs, runner
from dgpfco_jax.sampling.schedule import Budget


@pytest.mark.parametrize("dense", [False, True])
def test_sampler_lowers_for_cuda_without_host_callbacks(x64, dense):
    chain, cov = random_chain(np.random.default_rng(0), X.size)
    noise = DenseNoise(cov) if dense else chain.curve(0, X.size)
    problem = programs.Problem(X / 2, noise, np.sin(X), 0 * X)
    sampler = runner.Sampler("dgp", "guided", dgp.Priors(), Budget(4, 400, 1000), 0)
    shared, states = runner._Job(sampler, ["a"], lambda _: problem, print).blank(2)
    streams, problems = programs.stacked([(sampler.stream("a", 0), problem)] * 2)
    calls = {
        programs.prepare: (streams[0], problem, {}),
        programs.advance: (streams, problems, shared, np.ones(2, bool), states),
    }
    for program, arguments in calls.items():

        def leaves(*arguments, program=program):
            return jax.tree.leaves(program.function("dgp", "guided", dgp.Priors(), *arguments))

        exported = jax.export.export(jax.jit(leaves), platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",)
        assert not re.search(r"custom_call @\w*callback|outfeed|\.send", exported.mlir_module())
