"""Ten times the points, or ten times the curves: time a likelihood call, and memory."""

import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor

import common
import numpy as np

import dgpfco_jax as dgp


def measure(curves: int, points: int) -> dict[str, float]:
    """A whole compiled fit of a fixed length, noise model and summaries included."""
    warnings.simplefilter("ignore", dgp.FitWarning)
    random = np.random.default_rng(0)
    x = np.linspace(0.0, 1.0, points)
    truth = np.sin(random.uniform(10.0, 20.0, (curves, 1, 1)) * x**2)
    runs = truth + 0.05 * random.standard_normal((curves, 2, points))
    options = {"noise_sd": 0.05, "max_iterations": 700, "progress": False}
    dgp.fit(x, runs[:32], **options)
    fits = []
    seconds = common.seconds(lambda: fits.append(dgp.fit(x, runs, **options)))
    return {
        "curves": curves,
        "points": points,
        "seconds": seconds,
        "ms an iteration": 1e3 * seconds / fits[0].diagnostics.iterations.mean(),
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def main() -> None:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = list(pool.map(measure, (117, 117, 1170), (351, 3510, 351)))
    first = rows[0]["ms an iteration"]
    common.table("scaling", [{**row, "ratio": row["ms an iteration"] / first} for row in rows])


if __name__ == "__main__":
    main()
