"""The Cobaya `Theory` that a YAML file names. Importing this needs Cobaya."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from cobaya.log import LoggedError

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cosmology.adapters.cobaya import EmulatorTheory
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.io.trained import power_emulator


class CobayaTheory(EmulatorTheory):
    """Serves Cobaya's `Pk_grid` and `Pk_interpolator`, linear or not, of total matter or of cb.

    Unless another code does, it also serves `Hubble`, `comoving_radial_distance` and
    `angular_diameter_distance`. The parameter `HMCode_logT_AGN` adds baryonic feedback.

    A point out of range is rejected, and the chain goes on. Any cosmological parameter may be
    asked for as a derived one. Beside Cobaya's `camb` or `classy`, it takes that code's
    cosmology. In a YAML file:

        theory:
          dgpfco_jax.CobayaTheory:
            emulator: mira-titan

    Attributes:
        emulator: what `load_emulator` takes; or "hmcode", for `cosmology.camb_emulator()`.
        extend: take points beyond the suite's box, as far as theory reaches; or reject them.
    """

    emulator: str = "mira-titan"

    @classmethod
    def get_class_options(
        cls, input_options: Mapping[str, Any] = MappingProxyType({})
    ) -> dict[str, Any]:
        """The options' defaults.

        `emulator` has none, or Cobaya's `post` would override the chain's.
        """
        options = super().get_class_options(input_options)
        if cls is CobayaTheory and "emulator" not in (input_options or {}):
            del options["emulator"]
        return options

    def find_emulator(self) -> PowerEmulator:
        """The emulator that the options name."""
        if "emulator" not in vars(self):
            self.log.warning(
                "THE OPTION `emulator` IS NOT SET, so %r is taken. Unless it is in the cache, it "
                "will now be downloaded and trained, which takes minutes. If this run continues a "
                "chain, as `post` does, stop it and set `emulator` to the chain's own",
                self.emulator,
            )
        try:
            return power_emulator(self.emulator)
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None
