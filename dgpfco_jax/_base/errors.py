"""The package's own errors and warning, and helpers that word their messages."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dgpfco_jax._base.types import Numeric


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause."""


class RowError(InputError):
    """An `InputError` about one row of a batch, which a caller may know by another name.

    Attributes:
        index: where the row is in the batch.
        name: of the input that is at fault, if it has one.
        subject, complaint: the parts of the message before and after "(row 3)".
        advice: what to do about it, if anything is known.
        is_guess: whether the advice guesses what the value was meant as.
    """

    index: tuple[int, ...]
    name: str
    subject: str
    complaint: str
    advice: str
    is_guess: bool

    @property
    def fact(self) -> str:
        """The message, without the row and without the advice."""
        return self.subject + self.complaint

    @property
    def cause(self) -> str:
        """The message, without the row."""
        return f"{self.fact}. {self.advice}" if self.advice else self.fact

    def reworded(self, **parts: Any) -> "RowError":
        """This error, with some of the arguments of `row_error` replaced."""
        kept = vars(self).copy()
        return row_error(**{"where": kept.pop("index"), **kept, **parts})


class FitWarning(UserWarning):
    """A result was computed, but may be poor. The message says why, and what to do.

    It is given for fits that did not converge or failed, for data that were set aside or look odd,
    for emulators that explain little, and for doubtful calibrations.
    """


def row_error(
    where: "Numeric | tuple[int, ...]",
    subject: str,
    complaint: str = "",
    *,
    name: str = "",
    advice: str = "",
    is_guess: bool = False,
) -> RowError:
    """An error that reads "SUBJECT (row 3)COMPLAINT. ADVICE".

    The row is given by an index, or is the first true entry of a mask.
    """
    if not isinstance(where, tuple):
        where = tuple(int(axis[0]) for axis in where.nonzero()) if where.ndim else ()
    place = f" (row {where[0] if len(where) == 1 else where})" if where else ""
    error = RowError(subject + place + complaint + (f". {advice}" if advice else ""))
    error.index, error.name, error.subject, error.complaint = where, name, subject, complaint
    error.advice, error.is_guess = advice, is_guess
    return error


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short if there are many."""
    names = [str(name) for name in names]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 curve" or "2 curves"."""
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


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """Give each warning inside the block once.

    Two are the same if they begin alike, numbers aside.
    """
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    finally:
        first: dict[str, warnings.WarningMessage] = {}
        for one in caught:
            subject, _, rest = str(one.message).partition(": ")
            first.setdefault(subject + re.sub(r"\d+", "", rest.partition(": ")[0]), one)
        for one in first.values():
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
