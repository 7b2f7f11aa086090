"""The tables of one measured curve, and of its covariance."""

from pathlib import Path

import numpy as np

from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.names import key
from dgpfco_jax.io.formats.file_types import read_table

# What each of the arguments of `calibrate` may be called in a header.
_HEADINGS = {
    "x": ("x",),
    "observed": ("y", "observed", "value", "mean"),
    "sd": ("sd", "sigma", "error", "err"),
}
# Without a header, the number of columns says what they are.
_BY_WIDTH = {1: ("observed",), 2: ("x", "observed"), 3: ("x", "observed", "sd")}
_IGNORED = ("", "name", "row", "id", "curve", "lower", "upper")


def read_measurement(path: Path) -> dict[str, np.ndarray]:
    """Read the columns x, y and sd, as arguments of `calibrate`. An empty cell is a gap."""
    table = read_table(path)
    if table.header and table.width > 1:
        found = {n: j for n, names in _HEADINGS.items() if (j := table.find(*names)) is not None}
        others = [name for j, name in enumerate(table.header) if j not in found.values()]
        # A column that is ignored may be the x or the sd, under another name.
        unread = [name for name in others if key(name) not in _IGNORED]
        if "observed" not in found or (unread and len(found) < len(_HEADINGS)):
            raise InputError(
                f"{path}: its columns must be named x, y and sd, of which only y is needed, but "
                f"they are {listing(table.header)}"
            )
    elif table.width in _BY_WIDTH:
        found = {name: j for j, name in enumerate(_BY_WIDTH[table.width])}
    else:
        raise InputError(f"{path}: without a header, it must have y; x and y; or x, y and sd")
    return {name: table.numbers(j, gaps=name != "x") for name, j in found.items()}


def read_covariance(path: Path, size: int) -> np.ndarray:
    """Read a square covariance matrix. A first column of labels is ignored."""
    table = read_table(path)
    labels = table.width - size
    if len(table.rows) != size or labels not in (0, 1):
        header = f", under the header {listing(table.header, 3)}" if table.header else ""
        raise InputError(
            f"{path}: it has {len(table.rows)} rows and {table.width} columns{header}, but must be "
            f"the covariance of {size} values"
        )
    return np.array([table.numbers(j, gaps=True) for j in range(labels, table.width)]).T
