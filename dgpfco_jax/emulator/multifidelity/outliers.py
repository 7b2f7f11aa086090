"""Find the wild values in low-fidelity runs, and put in what the other runs predict there.

For runs of covariance C, leaving run i out gives the error (C⁻¹·y)ᵢ / (C⁻¹)ᵢᵢ, of variance
1 / (C⁻¹)ᵢᵢ. A wild run also spoils its neighbours' errors, so the worst is mended first.
"""

import numpy as np
from jaxtyping import Bool, Float

from dgpfco_jax.emulator.multifidelity.scale_factors import smoothed

# A run is wild if one of its errors is this many robust sds. An emulator's errors have heavy tails,
# hence the large number. Its errors beyond the second number are then mended.
_WILD, _MENDED = 12.0, 4.0
# At most this share of the runs is mended, or else one. More would be no accident.
_MOST_WILD = 0.05
_SD_PER_MEDIAN = 1.4826
# A robust sd is no less than its average over this share of a curve.
_WINDOW = 0.02
# An error below this share of the curves' spread is harmless, however exact the other runs are.
_HARMLESS = 0.02


def mend(
    curves: Float[np.ndarray, "run point"], whiten: Float[np.ndarray, "run run"], curve_length: int
) -> tuple[Float[np.ndarray, "run point"], Bool[np.ndarray, " run"]]:
    """The curves without their wild values, and which runs had any. `whiten` is a root of C⁻¹."""
    curves, wild = curves.copy(), np.zeros(len(curves), bool)
    precision = whiten.T @ whiten
    own = precision.diagonal()[:, None]
    for _ in range(max(1, int(_MOST_WILD * len(curves)))):
        centred = curves - np.median(curves, axis=0)
        errors = precision @ centred / own
        scores = np.abs(errors) * np.sqrt(own)
        typical = _SD_PER_MEDIAN * np.median(scores, axis=0)
        typical = np.maximum(typical, smoothed(typical, curve_length, _WINDOW))
        matters = np.abs(errors) > _HARMLESS * np.median(np.abs(centred), axis=0)
        scores = matters * scores / (typical + np.finfo(float).tiny)
        run = scores.max(axis=1).argmax()
        if scores[run].max() < _WILD:
            break
        curves[run] -= errors[run] * (scores[run] > _MENDED)
        wild[run] = True
    return curves, wild
