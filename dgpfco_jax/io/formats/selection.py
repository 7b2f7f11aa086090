"""Which table to read, from a file that may hold several."""

from typing import Literal, NamedTuple, TypeAlias

Axis: TypeAlias = Literal["curve", "redshift", "replicate", "x"]


class Position(NamedTuple):
    """Which entry of an axis to take, and how many the axis must have."""

    entry: int
    length: int


class Selection(NamedTuple):
    """The default is the file's only table, as it stands.

    Attributes:
        dataset: a workbook's sheet; or a group or an array of a .npz or HDF5 file.
        curves: the table holds curves, so that its rows must run along x.
        x: the column of x, if it was named or numbered.
        columns: the other columns that are wanted, as names or patterns. Empty means all.
        by_number: some columns will be taken by their place, as a code's format does.
        axes: what each axis of the arrays of values stands for.
        curve: where to cut the axis of curves.
        redshift: where to cut the axis of redshifts.
        oriented: the user has said which way the runs lie, so a matrix is not to be turned.
    """

    dataset: str | None = None
    curves: bool = False
    x: str | int | None = None
    columns: tuple[str, ...] = ()
    by_number: bool = False
    axes: tuple[Axis, ...] = ()
    curve: Position = Position(0, 1)
    redshift: Position = Position(0, 1)
    oriented: bool = False
