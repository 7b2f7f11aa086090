"""A design: the parameters behind each curve, with or without a header and a column of names."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax._base.names import key
from dgpfco_jax.io.formats.file_types import read_table
from dgpfco_jax.io.formats.selection import Selection
from dgpfco_jax.io.suites.toml_keys import DesignKeys
from dgpfco_jax.io.text import decoding
from dgpfco_jax.io.text.table import Table


def _name_columns(table: Table, columns: list[str] | None) -> None:
    """Give the table the header that the description does."""
    if columns is None:
        if not table.header:
            raise InputError(
                f"{table.path}: a design needs a header that names its parameters, or the key "
                "columns under [design] in a TOML file"
            )
        return
    if len(columns) != table.width:
        raise InputError(
            f"{table.path}: it has {table.width} columns, but the key columns names {len(columns)}"
        )
    given, own = list(map(key, columns)), list(map(key, table.header))
    if any(name in own and own[j] != name for j, name in enumerate(given)):
        raise InputError(
            f"{table.path}: its header is {listing(table.header)}, but the key columns has another "
            "order; leave that key out"
        )
    table.header = list(columns)


def _column_of_names(table: Table, keys: DesignKeys, is_curve: Callable[[str], bool]) -> int | None:
    """The column that holds the curves' names, if any.

    It is the declared one, or one with such a heading, or else the first unless that holds a
    parameter.
    """
    if keys.name is not None:
        return None if keys.name is False else table.column(keys.name)
    if (headed := table.find("name", "curve")) is not None:
        return headed
    cells = [row[0] for row in table.rows]
    if not table.holds_numbers(0) or all(map(str.isdigit, cells)) or any(map(is_curve, cells)):
        return 0
    return None


def read_design(path: Path, keys: DesignKeys, is_curve: Callable[[str], bool]) -> pd.DataFrame:
    """The parameters by name. Without a column of names, rows are numbered, and the index unnamed.

    Args:
        path: the table.
        keys: what a description says of it.
        is_curve: whether there are data under a name, since names may look like 0.25.
    """
    table = read_table(path, Selection(keys.dataset))
    _name_columns(table, keys.columns)
    at = _column_of_names(table, keys, is_curve)
    if at is None:
        index = [str(row) for row in range(keys.count_from, keys.count_from + len(table.rows))]
    else:
        index = table.names(at)
        hint = "; if it holds a parameter, set name = false" if table.holds_numbers(at) else ""
        table.refuse(pd.Index(index).duplicated(), at, f"a name that is used twice{hint}")
    others = [name for j, name in enumerate(table.header) if j != at and key(name)]
    chosen = {name: table.column(name) for name in keys.parameters or others}
    if not chosen:
        raise InputError(f"{path}: it has no column of parameters")
    with about(path):
        labels = list(map(decoding.legible, chosen))
    design = pd.DataFrame(
        np.column_stack([table.numbers(j) for j in chosen.values()]), index, labels
    )
    return design.rename_axis(None if at is None else table.label(at))


def naming(design: pd.DataFrame) -> str:
    """How a design that was read got its names, for a message that says they do not match."""
    if design.index.name is None:
        return f"It has no column of names, so its rows are called {listing(design.index, 3)}"
    return f"Its names are taken from {design.index.name}"
