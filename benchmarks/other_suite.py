"""A simulated suite whose faults are none of those that the noise model was built on.

The cheap runs' bias is a wave, a bump or a tilt, and differs in size between curves. The noise is
Student's t, averaged over neighbours; it peaks in the middle; and each run has its own gain.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

import dgpfco_jax as dgp

X = np.linspace(0.0, 1.0, 60)
BIASES = {
    "wave": 0.1 * np.sin(11.0 * X),
    "bump": 0.2 * np.exp(-(((X - 0.35) / 0.08) ** 2)),
    "tilt": 0.3 * (1.0 - X) ** 3,
}


def simulate(bias: str, both: int, cheap_only: int, seed: int) -> tuple[dgp.Suite, np.ndarray]:
    """Curves with eight cheap runs, the first `both` with one costly run too; and their truth."""
    random = np.random.default_rng([seed, list(BIASES).index(bias)])
    height, place, slope = random.uniform([0.5, 0.5, 0.5], [1, 0.7, 2], (both + cheap_only, 3)).T
    truth = 1.0 + slope[:, None] * X + height[:, None] / (1 + ((X - place[:, None]) / 0.08) ** 2)

    def runs(curve: np.ndarray, count: int, size: float) -> np.ndarray:
        noise = uniform_filter1d(random.standard_t(5, (count, X.size)), 3, mode="wrap")
        gain = 1.0 + 0.1 * size * random.standard_normal((count, 1))
        return curve * gain + size * (0.5 + np.sin(np.pi * X) ** 2) * noise

    curves = {}
    for i, curve in enumerate(truth):
        biased = curve + random.normal(1.0, 0.15) * BIASES[bias]
        curves[i] = [dgp.Source(X, runs(biased, 8, 0.06), name="cheap", biased=True)]
        if i < both:
            curves[i].append(dgp.Source(X, runs(curve, 1, 0.03), name="costly"))
    return dgp.Suite(curves), truth
