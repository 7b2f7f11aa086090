"""Share the curves of a fit among the processes of `jax.distributed`."""

import io
import zipfile

import jax
import numpy as np
from jax.experimental import multihost_utils

from dgpfco_jax.fitting.arrays import from_bytes, to_bytes
from dgpfco_jax.posterior.curve import CurveFit


def share(names: list[str]) -> list[str]:
    """The curves that this process fits."""
    return names[jax.process_index() :: jax.process_count()]


def gather(fits: dict[str, CurveFit]) -> dict[str, CurveFit]:
    """Every process's fits, on every process."""
    if jax.process_count() == 1:
        return fits
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, fit in fits.items():
            # In hexadecimal after one letter, any name is a valid entry, even an empty one.
            archive.writestr("n" + name.encode().hex(), to_bytes(fit))
    mine = np.frombuffer(buffer.getvalue(), np.uint8)
    sizes = np.ravel(multihost_utils.process_allgather(np.array(mine.size)))
    everyone = multihost_utils.process_allgather(np.pad(mine, (0, sizes.max() - mine.size)))
    gathered: dict[str, CurveFit] = {}
    for size, data in zip(sizes, np.asarray(everyone), strict=True):
        with zipfile.ZipFile(io.BytesIO(data[:size].tobytes())) as archive:
            gathered |= {
                bytes.fromhex(key.removeprefix("n")).decode(): from_bytes(archive.read(key))
                for key in archive.namelist()
            }
    return gathered
