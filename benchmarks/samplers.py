"""Effective draws a second on one Mira-Titan cosmology: ours, NumPyro's NUTS, the paper's scheme.

All run four vectorised chains of the same model function with the O(n) likelihood. The time counts
warm-up and the surrogate's fit, and leaves out compiling.
"""

import time
from typing import Any

import common
import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_value
from whitening import whitened

import dgpfco_jax as dgp
from dgpfco_jax.fitting.curve import problems
from dgpfco_jax.models import KNOTS
from dgpfco_jax.sampling.diagnostics import diagnose


def measure(kernel: Any, warmup: int, draws: int, *arguments: Any) -> dict[str, float]:
    def run(key: jax.Array) -> dict[str, jax.Array]:
        mcmc = MCMC(
            kernel,
            num_warmup=warmup,
            num_samples=draws,
            num_chains=4,
            chain_method="vectorized",
            progress_bar=False,
        )
        mcmc.run(key, *arguments)
        return mcmc.get_samples(group_by_chain=True)

    key = jax.random.key(0)
    compiled = jax.jit(run).lower(key).compile()
    start = time.perf_counter()
    samples = jax.device_get(compiled(key))
    seconds = time.perf_counter() - start
    chains = [samples["theta_s"], samples["theta_w"], *np.moveaxis(samples["latent"], -1, 0)]
    rhat, ess = np.array([diagnose(chain) for chain in chains]).T
    return {"seconds": seconds, "R-hat": rhat.max(), "ESS": ess.min(), "rate": ess.min() / seconds}


def main() -> None:
    suite = dgp.load_suite(common.data("mira-titan")).select("M001")
    problem = problems(dgp.fit(suite, noise="paper").fits["M001"].data)[0]
    start = init_to_value(values={"theta_s": 0.1, "theta_w": 0.1, "latent": KNOTS})
    kernels = {
        "guided ellipse": (dgp.EllipticalSlice(dgp.dgp_fco), 100, 2000),
        "the paper's scheme": (dgp.EllipticalSlice(dgp.dgp_fco, scheme="paper"), 1000, 4000),
        "NUTS": (NUTS(dgp.dgp_fco, init_strategy=start, max_tree_depth=8), 100, 100),
        "NUTS, whitened latent layer": (NUTS(whitened(dgp.dgp_fco), max_tree_depth=8), 150, 150),
    }
    data = problem.x, problem.noise, problem.y
    with jax.enable_x64(True):
        rows = [{"sampler": name, **measure(*k, *data)} for name, k in kernels.items()]
    common.table(
        "samplers", [{**row, "ours over it": rows[0]["rate"] / row["rate"]} for row in rows]
    )


if __name__ == "__main__":
    main()
