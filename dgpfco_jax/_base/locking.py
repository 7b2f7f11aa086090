"""Let one process at a time work in a folder, where its file system allows that."""

import contextlib
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock


def _has_locks(folder: Path) -> bool:
    """Whether the folder's file system has locks.

    Some network file systems have none, and older versions of filelock would wait for ever there.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def locked(folder: Path, before_waiting: Callable[[], None]) -> Iterator[bool]:
    """Hold the folder's lock, and yield True; or yield False if it cannot be locked."""
    if not _has_locks(folder):
        yield False
        return
    lock = filelock.FileLock(folder / "lock")
    try:
        held = lock.acquire(timeout=0)
    except filelock.Timeout:
        before_waiting()
        held = lock.acquire()
    with held:
        yield True
