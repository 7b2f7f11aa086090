"""Write tables for other programs to read."""

import pandas as pd

from dgpfco_jax._base.atomic import PathLike, replacing


def _inert(cell: object) -> object:
    formula = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if formula else cell


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write atomically. Text that a spreadsheet would run as a formula gets a leading quote."""
    safe = frame.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_inert))
    with replacing(path) as scratch:
        safe.rename(columns=_inert).to_csv(scratch, index=False, lineterminator="\n")
