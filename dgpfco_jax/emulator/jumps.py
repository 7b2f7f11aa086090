"""Find a jump in a simulator's curves, as where it switches method at some value of an input.

A smooth kernel must otherwise be short in that input everywhere, and still rings beside the jump.
Goku's spectra jump by about 1% where the neutrinos become too light for three masses.
"""

import numpy as np
from jaxtyping import Float

# A jump must have this many runs on each side, and explain this share of the sum of squares that
# the Gaussian process leaves.
_LEAST_SIDE, _LEAST_SHARE = 10, 0.1
# By chance, the best place for a jump explains less of the sum of squares than this many runs have.
_CHANCE_RUNS = 25.0
# The step is a tanh, whose argument is this at the runs on either side of it.
_STEEPNESS = 3.0


def find_jump(
    inputs: Float[np.ndarray, "run input"],
    curves: Float[np.ndarray, "run point"],
    whiten: Float[np.ndarray, "run run"],
) -> Float[np.ndarray, " terms"] | None:
    """The `PcaGp.jump` that some curves show, if any. `whiten` is a root of their C⁻¹."""
    runs = len(inputs)
    if runs <= 2 * _LEAST_SIDE:
        return None
    white = whiten @ (curves - curves.mean(axis=0))
    white /= np.linalg.norm(white, axis=0) + np.finfo(float).tiny
    best, jump = max(_LEAST_SHARE, _CHANCE_RUNS / runs) * np.sum(white**2), None
    for column, values in enumerate(inputs.T):
        order = np.argsort(values)
        # Column i is the whitened step that is one at the first i + 1 runs, in that order.
        steps = np.cumsum(whiten[:, order], axis=1)[:, :-1]
        explained = np.sum((white.T @ steps) ** 2, axis=0) / np.sum(steps**2, axis=0)
        explained[np.diff(values[order]) == 0] = 0.0
        last = _LEAST_SIDE - 1 + explained[_LEAST_SIDE - 1 : runs - _LEAST_SIDE].argmax()
        if explained[last] > best:
            below, above = values[order[last : last + 2]]
            best, jump = explained[last], np.zeros(inputs.shape[1] + 1)
            jump[[column, -1]] = _STEEPNESS * np.array([2.0, -below - above]) / (above - below)
    return jump
