"""Where files can be written, how to write one whole or not at all, and how to take turns."""

import contextlib
import errno
import os
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock
import platformdirs

from dgpfco_jax._base.errors import InputError

PathLike = str | os.PathLike[str]

_NO_ROOM = errno.ENOSPC, errno.EDQUOT


def as_path(path: PathLike) -> Path:
    """A user's path, with any ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a path is needed, and not a {type(path).__name__}")
    return Path(path).expanduser()


def _scratch_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.partial"


def writable_folder(path: PathLike) -> Path:
    """Make the folder if it is missing, and check that a file can be written in it."""
    folder = as_path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # On Windows, `tempfile` takes a refusal for a clash of names, and tries billions more.
        (probe := _scratch_in(folder)).touch(exist_ok=False)
        probe.unlink(missing_ok=True)
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise OSError(error.errno, error.strerror, str(folder)) from None
        why = (
            "a file is in the way"
            if isinstance(error, FileExistsError | NotADirectoryError)
            else error.strerror
        )
        raise InputError(f"cannot write in the folder {folder}: {why}") from None
    return folder


def writable_file(path: PathLike) -> Path:
    """Check, before the work starts, that the result can be written to this path."""
    file = as_path(path)
    writable_folder(file.parent)
    if len(os.fsencode(file.name)) > 240:
        raise InputError(f"cannot write {file}: its name is too long")
    if os.fspath(path).endswith((os.sep, "/")) or (file.exists() and not file.is_file()):
        raise InputError(
            f"cannot write {path}: it is a folder or a device, and a file name is needed"
        )
    return file


@contextlib.contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Have the system's errors name this path. Those of a full disk would name none."""
    try:
        yield
    except OSError as error:
        if error.errno is None:  # It is a library's own, such as a failed download's.
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once it is safely on disk."""
    with _naming(path):
        file = writable_file(path).resolve()
        scratch = _scratch_in(file.parent)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(file)
        finally:
            scratch.unlink(missing_ok=True)


def cache_folder(name: str = "", read_only: bool = False) -> Path | None:
    """A folder in DGPFCO_CACHE, or in the user's cache.

    It is `None` if the cache is off or unusable.
    """
    root = os.environ.get("DGPFCO_CACHE", platformdirs.user_cache_dir("dgpfco_jax"))
    if not root:
        return None
    try:
        folder = Path(root).expanduser() / name
        return folder if read_only else writable_folder(folder)
    except (InputError, OSError):
        return None


def is_private(status: os.stat_result) -> bool:
    """Whether a file or a folder is this user's, and no one else may write to it."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def private_cache_folder(name: str) -> Path | None:
    """A folder in the cache that only this user can enter; `None` if there can be none."""
    if (root := cache_folder()) is None:
        return None
    folder = root / (f"{name}-{os.getuid()}" if hasattr(os, "getuid") else name)
    try:
        folder.mkdir(stat.S_IRWXU, exist_ok=True)
        return folder if is_private(folder.stat()) else None
    except OSError:
        return None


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
def locked(path: Path, before_waiting: Callable[[], None]) -> Iterator[bool]:
    """Hold the lock of a folder or a file, and yield True; or yield False if it cannot be locked.

    The system frees a killed process's lock, and the next holder removes the file that it left.
    """
    file = path / ".dgpfco.lock" if path.is_dir() else path.with_name(f".{path.name}.lock")
    if not _has_locks(file.parent):
        yield False
        return
    lock = filelock.FileLock(file)
    try:
        held = lock.acquire(timeout=0)
    except filelock.Timeout:
        before_waiting()
        held = lock.acquire()
    with held:
        try:
            yield True
        finally:
            with contextlib.suppress(OSError):  # On Windows it is filelock that removes it.
                file.unlink()


def in_turn(output: Path) -> contextlib.AbstractContextManager[bool]:
    """Hold a command's output, once any other command has finished with it."""
    message = f"dgpfco: waiting for another command, which is writing {output}"
    return locked(output.resolve(), lambda: print(message, file=sys.stderr, flush=True))
