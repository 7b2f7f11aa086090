"""Whether values lie in a range, allowing for rounding."""

import numpy as np

from dgpfco_jax._base.types import Numeric

# Ends count as inside to within float32's rounding.
TOLERANCE = 1e-6


def within(value: Numeric, low: np.ndarray | float, high: np.ndarray | float) -> Numeric:
    """Whether a value lies in a range; false for NaN."""
    slack = TOLERANCE * np.maximum(np.abs(low), np.abs(high))
    return (value >= low - slack) & (value <= high + slack)
