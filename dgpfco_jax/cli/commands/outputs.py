"""Where a command may write."""

from pathlib import Path

from dgpfco_jax._base.atomic import writable_file
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.io import netcdf


def output_file(out: str, kind: str, *inputs: str | None) -> Path:
    """A path for a "fit", an "emulator" or a "table". It replaces no input, nor another kind."""
    file = writable_file(out)
    if not file.exists():
        return file
    if any(given and Path(given).exists() and file.samefile(given) for given in inputs):
        raise InputError(f"{out} is also an input, and would be overwritten")
    if (saved := netcdf.kind_at(file)) not in (None, kind):
        raise InputError(f"{out} holds a saved {saved}, which the {kind} would overwrite")
    return file


def checkpoint_of(file: Path) -> Path:
    """Where the curves of an unfinished output wait."""
    return file.with_name(f"{file.name}.checkpoint")
