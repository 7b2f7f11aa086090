"""How often a wild run is found, and how often a clean ensemble loses one. About two minutes.

Ensembles of 20, 35 and 50 runs are drawn from the real sets and from the textbook simulators.
"""

import numpy as np
from common import data, table
from ensemble_sets import REAL, SIMULATORS

from dgpfco_jax.emulator.outliers import judged

SIZES, CLEAN_DRAWS, DIRTY_DRAWS = (20, 35, 50), 15, 2


def spoil(curve: np.ndarray, fault: str) -> None:
    if fault == "last quarter zero":
        curve[3 * curve.size // 4 :] = 0.0
    elif fault == "ten times too large":
        curve *= 10.0
    elif fault == "one spike":
        curve[curve.size // 2] = -999.0 * np.abs(curve).mean()


if __name__ == "__main__":
    pools = [simulator.runs(400, 1) for simulator in SIMULATORS.values()]
    pools += [read(data("ensembles") / name) for name, read in REAL.items()]
    random, rows = np.random.default_rng(1), []
    for fault in ("none", "last quarter zero", "ten times too large", "one spike"):
        found = []
        for design, curves in pools:
            for size in SIZES * (CLEAN_DRAWS if fault == "none" else DIRTY_DRAWS):
                chosen = random.permutation(len(curves))[:size]
                runs = curves[chosen]
                spoil(runs[0], fault)
                odd, wild = judged(np.asarray(design)[chosen], runs, np.zeros(runs.shape), 0)
                sound = slice(fault != "none", None)
                found.append([odd[0], wild[0], odd[sound].any(), wild[sound].any()])
        labels = "first named", "first left out", "a sound run named", "a sound run left out"
        shares = dict(zip(labels, np.mean(found, axis=0), strict=True))
        rows.append({"fault of the first run": fault, "ensembles": len(found)} | shares)
    table("dirty_ensembles", rows)
