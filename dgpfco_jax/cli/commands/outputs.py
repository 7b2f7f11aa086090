"""Where a command may write."""

from pathlib import Path

from dgpfco_jax._base.atomic import writable_file
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.io import netcdf


def output_file(out: str, kind: str, *inputs: str | None) -> Path:
    """Check the path of a "fit", an "emulator" or a "table".

    It may not be one of the inputs, nor hold a saved object of another kind.
    """
    file = writable_file(out)
    if not file.exists():
        return file
    if any(given and Path(given).exists() and file.samefile(given) for given in inputs):
        raise InputError(f"{out} is also an input, and would be overwritten")
    if (saved := netcdf.kind_at(file)) not in (None, kind):
        raise InputError(f"{out} holds a saved {saved}, which the {kind} would overwrite")
    return file


def checkpoint_of(file: Path) -> Path:
    """The folder that keeps an output's finished curves until the output is written."""
    return file.with_name(f"{file.name}.checkpoint")
