"""Share the curves of a fit among the processes of `jax.distributed`.

A collective gives up on a process that is late: after 30 s for the first, which must connect them
all. So processes first meet at the coordinator, which waits for as long as each is alive.
"""

import contextlib
import contextvars
import io
import zipfile
from collections.abc import Iterator

import jax
import numpy as np

from dgpfco_jax._base.devices import experimental
from dgpfco_jax._base.errors import listing
from dgpfco_jax.fitting.checkpoint import from_bytes, to_bytes
from dgpfco_jax.fitting.curve import CurveFit

_ALONE = contextvars.ContextVar("alone", default=False)


class LostProcessError(ConnectionError):
    """Another process of the fit has ended."""


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Within this block, the process fits every curve itself and waits for no other."""
    token = _ALONE.set(True)
    try:
        yield
    finally:
        _ALONE.reset(token)


def _is_shared() -> bool:
    """Whether the processes share the curves.

    If JAX cannot gather the fits, each makes them all.
    """
    if _ALONE.get() or jax.process_count() == 1:
        return False
    return experimental("multihost_utils", "process_allgather") is not None


def _lost(which: str) -> LostProcessError:
    return LostProcessError(
        f"{which} ended before the fit did, and its own output may say why. Curves in a "
        "checkpoint are kept, so run the same command again to resume"
    )


def meet() -> None:
    """Wait for every process, however late it is. Raise if one has ended."""
    if (live_devices := experimental("multihost_utils", "live_devices")) is None:
        return
    everyone = jax.devices()
    # JAX 0.10.0 raises a plain ValueError, which does not say which devices failed.
    failure = experimental("multihost_utils", "ProcessFailureError") or ValueError
    try:
        with live_devices(everyone) as alive:
            gone = set(everyone) - set(alive)
    except failure as error:
        if not (gone := set(getattr(error, "failed_devices", ()))):
            raise _lost("another process") from error
    if gone:
        raise _lost(f"process {listing(sorted({device.process_index for device in gone}))}")


def leave() -> None:
    """Let process 0 end last: it is the coordinator, without which JAX aborts the others."""
    if jax.process_count() > 1 and jax.process_index() == 0:
        # The others never reach this barrier, so it returns once they have all exited.
        with contextlib.suppress(LostProcessError):
            meet()


def share(names: list[str]) -> list[str]:
    """The curves that this process fits."""
    return names[jax.process_index() :: jax.process_count()] if _is_shared() else names


def gather(fits: dict[str, CurveFit]) -> dict[str, CurveFit]:
    """Every process's fits, on every process."""
    if not _is_shared():
        return fits
    allgather = experimental("multihost_utils", "process_allgather")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, fit in fits.items():
            # In hexadecimal after one letter, any name is a valid entry, even an empty one.
            archive.writestr("n" + name.encode().hex(), to_bytes(fit))
    mine = np.frombuffer(buffer.getvalue(), np.uint8)
    meet()
    try:
        sizes = np.ravel(allgather(np.array(mine.size)))
        everyone = allgather(np.pad(mine, (0, sizes.max() - mine.size)))
    except (jax.errors.JaxRuntimeError, ValueError):
        meet()  # It names the process, if the cause is that one has ended.
        raise
    gathered: dict[str, CurveFit] = {}
    for size, data in zip(sizes, np.asarray(everyone), strict=True):
        with zipfile.ZipFile(io.BytesIO(data[:size].tobytes())) as archive:
            gathered |= {
                bytes.fromhex(key.removeprefix("n")).decode(): from_bytes(archive.read(key))
                for key in archive.namelist()
            }
    return gathered
