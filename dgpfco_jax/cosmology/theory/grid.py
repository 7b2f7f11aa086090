"""The k and z on which theory is tabulated."""

import numpy as np

K_RANGE = (1e-4, 100.0)
# Where a run of CAMB stops, if it is not one of the few that reach the end of the grid.
SHALLOW_K = 12.0
MAX_REDSHIFT = 10.0
_REDSHIFT_COUNT = 16
# Nodes are even in log k, and more are added across the baryon wiggles: up to one in this step of
# k, about fourteen to a wiggle, thinning out beyond this k as the wiggles die away.
_NODES_A_DECADE, _WIGGLE_STEP, _WIGGLE_REACH = 14, 0.003, 0.4


def _log_wavenumbers() -> np.ndarray:
    fine = np.linspace(np.log10(K_RANGE[0]), np.log10(K_RANGE[1]), 20_000)
    across_wiggles = _WIGGLE_REACH / _WIGGLE_STEP * np.tanh(10.0**fine / _WIGGLE_REACH)
    count = _NODES_A_DECADE * fine + across_wiggles
    return np.interp(np.linspace(count[0], count[-1], round(np.ptp(count))), count, fine)


# log10 k in 1/Mpc, and the redshifts, which are even in ln(1 + z).
X = _log_wavenumbers()
REDSHIFTS = np.geomspace(1.0, 1.0 + MAX_REDSHIFT, _REDSHIFT_COUNT) - 1.0
