"""The error and the warning that the package raises on its own account."""

import contextlib
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """Some fits did not converge, failed, or do not belong together. The message says which."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short if there are many."""
    names = [str(name) for name in names]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def counted(count: int, noun: str) -> str:
    """Such as "1 curve" or "2 curves"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


@contextlib.contextmanager
def about(subject: object) -> Iterator[None]:
    """Put `subject`, if there is one, in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        if subject is None:
            raise
        raise InputError(f"{subject}: {error}") from None
