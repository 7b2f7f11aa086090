"""Spectra that need no fit: one run for each cosmology, in h-units."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dgpfco_jax.cosmology.suite import power_suite
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.emulator.multifidelity.levels import Runs


class Finished(NamedTuple):
    """Total matter spectra, with k in h/Mpc and P in (Mpc/h)³."""

    design: pd.DataFrame
    k: Float[np.ndarray, " point"]
    power: Float[np.ndarray, "run redshift point"]
    redshifts: tuple[float, ...]
    held_out: tuple[str, ...] = ()

    def suite(self) -> Suite:
        """The spectra at the first redshift, as a suite of exact curves."""
        curves = zip(self.design.index, self.power[:, 0], strict=True)
        return power_suite(
            {name: Source(self.k, power, exact=True) for name, power in curves},
            self.redshifts[0],
            design=self.design,
            held_out=self.held_out,
            h_units=True,
            spectrum="total",
        )

    def runs(self, name: str) -> Runs:
        """The spectra as a cheaper set for `PowerEmulator.fit`, in 1/Mpc and Mpc³."""
        h = self.design["h"].to_numpy()[:, None]
        return Runs(self.design, self.power / h[..., None] ** 3, x=self.k * h, name=name)
