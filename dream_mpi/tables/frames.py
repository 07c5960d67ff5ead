"""Presents what a Python model returns as a table, if it has labels.

That covers dictionaries, record arrays, and the objects of pandas, xarray and similar libraries.
None of those libraries is imported here.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats
from dream_mpi.tables.base import DATE_TITLES, TIME_TITLES, Column, TableError, find_column, fold

Named = list[tuple[str, NDArray[Any]]]


class FrameTable:
    """Presents arrays in memory as a `ColumnSource`."""

    warnings: Sequence[str] = ()

    def __init__(self, index: Named, columns: Named) -> None:
        """Takes an index and the other columns. An index counts as labels even if it is numeric."""
        named = [*index, *columns]
        self.headers, self.width = [[name for name, _ in named]], len(named)
        self._columns = [_plain(column) for _, column in named]
        if len({column.shape for column in self._columns}) != 1 or self._columns[0].ndim != 1:
            shapes = ", ".join(f"{name!r} {column.shape}" for name, column in named[:10])
            raise TableError(
                f"its entries are not columns of one length: {shapes}. Return vectors of the "
                "same length."
            )
        if not len(self._columns[0]):
            raise TableError("it has no rows. Return one for each observation.")
        kinds = enumerate(column.dtype.kind for column in self._columns)
        self.label_columns = [j for j, kind in kinds if j < len(index) or kind not in "fiu"]

    def find(self, column: Column) -> int:
        return find_column(column, self.headers, self.width)

    def prepare(self, numbers: Sequence[int], texts: Sequence[int]) -> None:
        pass

    def numbers(self, index: int) -> Floats:
        if self._columns[index].dtype.kind not in "fiu":
            raise TableError(f"{self.headers[0][index]!r} holds no real numbers. Return floats.")
        return self._columns[index].astype(np.float64)

    def texts(self, index: int) -> NDArray[Any]:
        return self._columns[index]

    def place(self, row: int) -> str:
        return f"row {row + 1}"


def as_table(output: Any) -> FrameTable | None:
    """Returns a model's output as a table, or None if it has no labels."""
    if hasattr(output, "dims") and hasattr(output, "indexes"):
        if (output := _from_xarray(output)) is None:
            return None
    elif isinstance(output, Mapping):
        return _from_mapping(output)
    elif isinstance(output, np.ndarray):
        fields = output.dtype.names
        return FrameTable([], [(name, output[name]) for name in fields]) if fields else None
    if hasattr(output, "iloc"):
        is_series = output.ndim == 1
        items = [(output.name, output)] if is_series else output.items()
        columns = [(_title(name), column.to_numpy()) for name, column in items]
        return FrameTable(_index_of(output.index), columns)
    if hasattr(output, "columns"):  # as in Polars and Arrow
        names = getattr(output, "column_names", None) or output.columns
        return FrameTable([], [(name, np.asarray(output[name])) for name in names])
    return None


def split_batch(output: Any, count: int) -> list[Any] | None:
    """Returns each point's part of a vectorised model's output, or None if it has no labels."""
    if hasattr(output, "dims") and hasattr(output, "indexes"):
        arrays = list(output.data_vars.values()) if hasattr(output, "data_vars") else [output]
        first = max(arrays, key=np.ndim).dims[0]
        if output.sizes[first] == count:
            return [output.isel({first: row}, drop=True) for row in range(count)]
    elif isinstance(output, Mapping) and output:
        arrays = [np.asarray(entry) for entry in output.values()]
        rank = max(array.ndim for array in arrays)  # those with fewer axes hold for all points
        if rank and all(len(array) == count for array in arrays if array.ndim == rank):
            named = list(zip(output, arrays, strict=True))
            return [{n: a[row] if a.ndim == rank else a for n, a in named} for row in range(count)]
    elif hasattr(output, "iloc") and output.ndim == 2 and len(output) == count:
        return [output.iloc[row].rename(None) for row in range(count)]
    elif isinstance(output, list | tuple) and len(output) == count:
        if isinstance(output[0], Mapping) or hasattr(output[0], "iloc"):
            return list(output)
    return None


def _from_mapping(output: Mapping[Any, Any]) -> FrameTable | None:
    if not output:
        return None
    if any(hasattr(entry, "iloc") or hasattr(entry, "indexes") for entry in output.values()):
        own = {k: v.to_pandas() if hasattr(v, "indexes") else v for k, v in output.items()}
        return as_table(sys.modules["pandas"].DataFrame(own))  # which unites their indexes
    if all(np.ndim(entry) == 0 for entry in output.values()):
        keys = list(output)
        levels = zip(*keys, strict=True) if isinstance(keys[0], tuple) else [keys]
        index = [("", np.array(level)) for level in levels]
        return FrameTable(index, [("", np.array(list(output.values())))])
    return FrameTable([], [(_title(name), np.asanyarray(entry)) for name, entry in output.items()])


def _from_xarray(output: Any) -> Any:
    """Returns the pandas form of an array or a dataset, or None for an array without labels."""
    is_array = not hasattr(output, "data_vars")
    if is_array and not any(coordinate.ndim for coordinate in output.coords.values()):
        return None
    if is_array and output.ndim == 2:
        last = output.dims[1]
        is_clock = fold(str(last)) in DATE_TITLES | TIME_TITLES or output[last].dtype.kind == "M"
        return (output.T if is_clock else output).to_pandas()
    frame = output.to_dataframe(output.name or "") if is_array else output.to_dataframe()
    further = [name for name in output.coords if name in frame.columns]
    return frame.set_index(further, append=True) if further else frame


def _index_of(index: Any) -> Named:
    """Returns the levels of a pandas index, except a level that only counts the rows from 0."""
    found = []
    for level in map(index.get_level_values, range(index.nlevels)):
        values = (level.to_timestamp() if hasattr(level, "to_timestamp") else level).to_numpy()
        counts = values.dtype.kind in "iu" and (np.sort(values) == np.arange(len(values))).all()
        if level.name is not None or not counts:
            found.append((_title(level.name), values))
    return found


def _title(name: object) -> str:
    return "" if name is None else str(name)


def _plain(column: NDArray[Any]) -> NDArray[Any]:
    """Returns a column without a mask, and as floats if its objects are all numbers."""
    if isinstance(column, np.ma.MaskedArray) and column.dtype.kind in "fiu":
        return np.ma.filled(column.astype(np.float64), np.nan)
    if column.dtype.kind == "O" and all(isinstance(cell, int | float) for cell in column.flat):
        return column.astype(np.float64)
    return column
