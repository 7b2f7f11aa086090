"""An emulator inside pyccl, Cobaya or CosmoSIS: a `provider`, and each host's names for it."""
