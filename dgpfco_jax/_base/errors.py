"""The error and the warning that the package raises on its own account."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dgpfco_jax._base.types import Numeric


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause."""


class RowError(InputError):
    """An `InputError` about one row of a batch, which a caller may know by another name.

    Attributes:
        index: where the row is in the batch.
        cause: the message, without that place.
    """

    index: tuple[int, ...]
    cause: str


class FitWarning(UserWarning):
    """Some fits did not converge, failed, or do not belong together. The message says which."""


def row_error(bad: "Numeric", subject: str, complaint: str = "") -> RowError:
    """An error that reads "SUBJECT (row 3)COMPLAINT", for the first entry that is `bad`."""
    index = tuple(int(axis[0]) for axis in bad.nonzero()) if bad.ndim else ()
    place = f" (row {index[0] if len(index) == 1 else index})" if index else ""
    error = RowError(subject + place + complaint)
    error.index, error.cause = index, subject + complaint
    return error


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
