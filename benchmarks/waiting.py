"""How long a notebook waits for one small curve, with the cache empty and then full."""

import json
import subprocess
import sys
import tempfile
import time

import common

# It prints the time of day after its first fit, and the seconds of each later step.
SESSION = """
import json, time
import numpy as np
import dgpfco_jax as dgp

def fit(points, seed=0):
    x = np.linspace(0.0, 2.0, points)
    runs = np.sin(3 * x**2) + np.random.default_rng(seed).normal(0, 0.1, (6, points))
    return dgp.fit(x, runs, progress=False)

result = fit(40)
times = {"first fit, imports included": time.time()}
steps = {
    "a repeated fit": lambda: fit(40, 1),
    "then 41 points": lambda: fit(41),
    "then 57 points": lambda: fit(57),
    "first predict": lambda: result.predict([0.5, 1.5]),
    "first draws": lambda: result.draws(100),
    "first check": result.check,
}
for name, step in steps.items():
    start = time.time()
    step()
    times[name] = time.time() - start
print(json.dumps(times))
"""


def session(cache: str) -> dict[str, float]:
    environment = common.with_cache(cache)
    start = time.time()
    times = json.loads(subprocess.check_output([sys.executable, "-c", SESSION], env=environment))
    times["first fit, imports included"] -= start
    return times


def main() -> None:
    importing = [sys.executable, "-c", "import jax, numpyro"]
    imports = common.best_seconds(lambda: subprocess.check_call(importing), rounds=2)
    with tempfile.TemporaryDirectory() as cache:
        empty, full = session(cache), session(cache)
    rows = [{"step": "import jax, numpyro", "empty cache [s]": imports, "full [s]": imports}]
    rows += [{"step": s, "empty cache [s]": empty[s], "full [s]": full[s]} for s in empty]
    common.table("waiting", rows)


if __name__ == "__main__":
    main()
