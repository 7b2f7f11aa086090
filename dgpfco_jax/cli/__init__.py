"""The `dgpfco` command: its parser, what each command does, and the report of a run."""

from dgpfco_jax.cli.parser import main

__all__ = ["main"]
