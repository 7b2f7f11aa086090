"""The module that a CosmoSIS ini file names. `dgpfco cosmosis-module` prints this file's path."""

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.adapters.cosmosis import Block, CosmosisTheory, option
from dgpfco_jax.io.load import power_emulator


def setup(options: Block) -> CosmosisTheory:
    """Load the emulator that the option `emulator` names."""
    if (name := option(options, "emulator", None)) is None:
        raise InputError(
            "set the option emulator to consensus, goku, hmcode, mira-titan, or a file"
        )
    return CosmosisTheory(power_emulator(name), options)


def execute(block: Block, theory: CosmosisTheory) -> int:
    """Write one cosmology's spectra and distances."""
    return theory.execute(block)
