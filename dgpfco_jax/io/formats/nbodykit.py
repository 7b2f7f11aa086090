"""A spectrum in the JSON of nbodykit's `FFTPower.save` or `BinnedStatistic.to_json`.

Its record array is written as {"__dtype__": fields, "__shape__": …, "__data__": rows}, and a
complex number as {"__complex__": [real, imaginary]}.
"""

import json
from pathlib import Path

import numpy as np

from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax.io.formats.arrays import table_of_columns
from dgpfco_jax.io.text.decoding import read_text
from dgpfco_jax.io.text.table import Table

SHOT_NOISE = "shotnoise"
_FIELDS = ("k", "power", "modes")


def _real_part(value: dict[str, list[float]]) -> object:
    """An auto-spectrum is real, though it is kept as complex."""
    return value["__complex__"][0] if "__complex__" in value else value


def _columns(text: str) -> dict[str, np.ndarray]:
    saved = json.loads(text, object_hook=_real_part)
    statistic = saved.get("power", saved)
    records = statistic.get("data", statistic)
    names = [field[0] for field in records["__dtype__"]]
    values = np.array(records["__data__"], float).reshape(-1, len(names))
    if len(values) != int(records["__shape__"][0]):
        raise InputError("its power is binned in k and mu; measure it with mode='1d'")
    columns = {name: values[:, names.index(name)] for name in _FIELDS}
    attrs = {**saved.get("attrs", {}), **statistic.get("attrs", {})}
    if SHOT_NOISE in attrs:
        columns[SHOT_NOISE] = np.full(len(values), float(attrs[SHOT_NOISE]))
    return columns


def read(path: Path) -> Table:
    """The columns k, power, modes and perhaps shotnoise, without empty bins or that of k = 0."""
    text = read_text(path)
    with about(path):
        try:
            columns = _columns(text)
        except InputError:
            raise
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"it is not valid JSON, and may be truncated: {error}") from None
        except (AttributeError, LookupError, TypeError, ValueError):
            raise InputError(
                "it is JSON, but not nbodykit's, which has a record array of k, power and modes. "
                "No other JSON is read; save it as CSV"
            ) from None
        empty = (columns["modes"] == 0) | (columns["k"] == 0)
        return table_of_columns(path, {name: a[~empty] for name, a in columns.items()})
