"""A Cobaya likelihood for a measured matter power spectrum, with independent errors."""

from pathlib import Path

import numpy as np
from cobaya.likelihood import Likelihood

REDSHIFT = 0.5


class MeasuredSpectrum(Likelihood):
    """Compares the total matter spectrum with the table beside this file."""

    def initialize(self) -> None:
        """Read k in 1/Mpc, and the power and its sd in Mpc³."""
        self.k, self.power, self.sd = np.loadtxt(Path(__file__).with_suffix(".txt"), unpack=True)

    def get_requirements(self) -> dict[str, object]:
        """Ask the theory for the nonlinear spectrum."""
        return {"Pk_interpolator": {"z": [REDSHIFT], "k_max": self.k.max()}}

    def logp(self, **_: object) -> float:
        """The log-likelihood, up to a constant."""
        predicted = self.provider.get_Pk_interpolator().P(REDSHIFT, self.k)
        return -0.5 * np.sum(((predicted - self.power) / self.sd) ** 2)
