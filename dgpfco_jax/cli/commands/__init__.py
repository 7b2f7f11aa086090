"""What the commands of `dgpfco` do. `dgpfco_jax.cli` only parses, and calls these."""
