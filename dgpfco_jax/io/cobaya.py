"""The Cobaya `Theory` that a YAML file names. Importing this needs Cobaya."""

from cobaya.log import LoggedError

from dgpfco_jax.cosmology.adapters.cobaya import EmulatorTheory
from dgpfco_jax.cosmology.emulator.power import PowerEmulator
from dgpfco_jax.cosmology.emulator.theory_alone import camb_emulator
from dgpfco_jax.io.trained import load_emulator


class CobayaTheory(EmulatorTheory):
    """Serves Cobaya's `Pk_grid` and `Pk_interpolator`, linear or not, of total matter or of cb.

    A point out of range is rejected, and the chain goes on. Any cosmological parameter may be
    asked for as a derived one. In a YAML file:

        theory:
          dgpfco_jax.CobayaTheory:
            emulator: mira-titan

    Attributes:
        emulator: what `load_emulator` takes; or "hmcode", for `cosmology.camb_emulator()`.
    """

    emulator: str = "mira-titan"

    def find_emulator(self) -> PowerEmulator:
        """The emulator that the options name."""
        found = camb_emulator() if self.emulator == "hmcode" else load_emulator(self.emulator)
        if not isinstance(found, PowerEmulator):
            raise LoggedError(self.log, "%s is not an emulator of power spectra", self.emulator)
        return found
