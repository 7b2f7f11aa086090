"""The error and the warning that the package raises on its own account."""

import contextlib
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """Some curves did not converge, or failed. The message names them."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short if there are many."""
    names = [str(name) for name in names]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


@contextlib.contextmanager
def about(subject: object) -> Iterator[None]:
    """Put `subject`, such as a file or a curve, in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
