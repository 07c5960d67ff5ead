"""Reads .npy, HDF5 and netCDF files as tables. A vector is one column, and a matrix is several."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dream_mpi.arrays import Floats
from dream_mpi.errors import suggest
from dream_mpi.tables.base import MAX_BYTES, Column, TableError, find_column
from dream_mpi.tables.dates import decode_times

MAX_COLUMNS = 10**6
# What netCDF leaves where nothing was written.
_DEFAULT_FILLS = {"f": 9.969209968386869e36, "i2": -32767, "i4": -2147483647}


class StoredArray(NamedTuple):
    """Refers to an array in a file, or to one field or column of that array."""

    data: Any  # an array, which may still be on disk
    attributes: Mapping[str, ArrayLike]
    part: str | tuple[int | slice, ...] | EllipsisType = ...  # a field's name, or a column


class ArrayTable:
    """Presents the arrays of a binary file as a `ColumnSource`."""

    def __init__(
        self,
        variables: Mapping[str, StoredArray],
        chosen: str | None,
        transpose: bool = False,
        remark: str = "",
    ) -> None:
        """Takes the columns of the `chosen` or only variable, or else one column per variable.

        With `transpose`, the rows of a matrix are taken as columns. `remark` is added to the error
        for a variable that is not found.
        """
        self._remark = remark
        if chosen is not None:
            chosen = _path(chosen, variables)
            group = {n: v for n, v in variables.items() if n.startswith(f"{chosen}/")}
            if group:  # the members of a group, or the fields of a struct, are then the columns
                variables = {name.removeprefix(f"{chosen}/"): v for name, v in group.items()}
                chosen = None
        if chosen is not None:
            if chosen not in variables:
                offer = suggest(chosen, variables)
                raise TableError(f"it has no variable {chosen!r}. {offer}{remark}")
            variables = {chosen: variables[chosen]}
        if not variables:
            raise TableError(f"it holds no arrays. Check the file.{remark}")
        self._names, self._columns = list(variables), list(variables.values())
        self._is_ordered = len(variables) == 1
        if self._is_ordered:
            data, attributes, _ = self._columns[0]
            if data.dtype.names:
                self._names = list(data.dtype.names)
                self._columns = [StoredArray(data, {}, name) for name in self._names]
            elif len(data.shape) == 2 and (count := data.shape[not transpose]) > 1:
                if count > MAX_COLUMNS:
                    raise TableError(
                        f"its matrix has {count:,} columns. If those are its rows, change "
                        "data.transpose."
                    )
                self._names = []
                parts = ((j, slice(None)) if transpose else (slice(None), j) for j in range(count))
                self._columns = [StoredArray(data, attributes, part) for part in parts]
        self.width, self.headers = len(self._columns), [self._names] if self._names else []
        self.warnings: list[str] = []
        self.label_columns = [j for j, array in enumerate(self._columns) if _holds_labels(array)]

    def find(self, column: Column) -> int:
        if isinstance(column, int) and not self._is_ordered:
            raise TableError(
                f"its variables have no order. Name one, or set data.variable. "
                f"{suggest('', self._names)}"
            )
        name = _path(column, self._names) if isinstance(column, str) else column
        try:
            return find_column(name, self.headers, self.width)
        except TableError as error:
            raise TableError(f"{error}{self._remark}") from None

    def prepare(self, numbers: Sequence[int], texts: Sequence[int]) -> None:
        pass

    def numbers(self, index: int) -> Floats:
        """Returns a column, with netCDF's fill values as NaN and its scale and offset applied."""
        raw, attributes = self._read(index), self._columns[index].attributes
        if raw.dtype.kind not in "fiub":
            raise TableError(f"{self._label(index)} holds no real numbers. Choose another column.")
        fills = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
        default = _DEFAULT_FILLS.get(raw.dtype.kind) or _DEFAULT_FILLS.get(raw.dtype.str[1:])
        absent = np.zeros(len(raw), dtype=bool)
        for fill in fills or ([default] if default and raw.dtype.itemsize > 1 else []):
            with np.errstate(all="ignore"):
                absent |= np.isin(raw, np.asarray(fill).astype(raw.dtype)) & np.isfinite(raw)
        if _text(attributes.get("_Unsigned", "")).lower() == "true" and raw.dtype.kind == "i":
            raw = raw.view(raw.dtype.str.replace("i", "u"))
        values = np.where(absent, np.nan, raw.astype(np.float64))
        for row in np.flatnonzero(np.isinf(values)):
            raise TableError(f"{self._label(index)} is infinite in row {row + 1}. Correct it.")
        scale = np.ravel(attributes.get("scale_factor", 1))[0]
        offset = np.ravel(attributes.get("add_offset", 0))[0]
        return values * float(scale) + float(offset)

    def texts(self, index: int) -> NDArray[Any]:
        attributes = self._columns[index].attributes
        if " since " in (units := _text(attributes.get("units", ""))):
            calendar = _text(attributes.get("calendar", "standard"))
            return decode_times(self.numbers(index), units, calendar)
        raw = self._read(index)
        return raw if raw.dtype.kind == "M" else np.array([_text(cell) for cell in raw])

    def place(self, row: int) -> str:
        return f"row {row + 1}" if row >= 0 else "the last row"

    def _label(self, index: int) -> str:
        return repr(self._names[index]) if self._names else f"column {index + 1}"

    def _read(self, index: int) -> NDArray[Any]:
        data, _, part = self._columns[index]
        if math.prod(data.shape) * 8 > MAX_BYTES:
            raise TableError(f"{self._label(index)} is over the limit of 1 GiB. Save a part of it.")
        try:
            values = np.array(data[part])
        except OSError as error:
            raise TableError(
                f"cannot read {self._label(index)} ({error}). Save it again."
            ) from None
        if not values.size or values.size != max(values.shape, default=1):
            raise TableError(
                f"{self._label(index)} has the shape {values.shape}, so it is not a column. For a "
                "matrix, name it in data.variable and give its columns by position."
            )
        return values.ravel()


def open_arrays(path: Path, kind: str, stack: ExitStack) -> dict[str, StoredArray]:
    """Returns the arrays of a binary file. The file stays open until `stack` is closed."""
    try:
        if kind == "npy":
            found = {"array": StoredArray(np.load(path, mmap_mode="r", allow_pickle=False), {})}
        elif kind == "netcdf3":
            from scipy.io import netcdf_file

            if path.stat().st_size > MAX_BYTES:
                raise ValueError("it is over the limit of 1 GiB")
            file = stack.enter_context(netcdf_file(path, mmap=False))
            found = {name: StoredArray(v.data, v._attributes) for name, v in file.variables.items()}
        else:
            import h5py

            from dream_mpi.hdf5 import without_lock

            items: dict[str, h5py.Dataset | h5py.Group] = {}
            stack.enter_context(h5py.File(path, "r", **without_lock())).visititems(
                items.__setitem__
            )
            found = {
                name: StoredArray(item, item.attrs)
                for name, item in items.items()
                if isinstance(item, h5py.Dataset) and not _is_bare_dimension(item)
            }
    except (OSError, ValueError, TypeError, EOFError, IndexError, KeyError) as error:
        raise TableError(f"cannot read it as {kind} ({error}). Save it again.") from None
    return found


def _path(name: str, known: Collection[str]) -> str:
    """Returns the path that a name stands for. A field of a struct may follow a dot."""
    name = name.lstrip("/")
    return name.replace(".", "/") if name not in known and name.replace(".", "/") in known else name


def _holds_labels(array: StoredArray) -> bool:
    """Returns whether an array holds text or dates."""
    kind = array.data.dtype[array.part] if isinstance(array.part, str) else array.data.dtype
    return kind.kind in "MOSU" or " since " in _text(array.attributes.get("units", ""))


def _is_bare_dimension(item: Any) -> bool:
    """Returns whether an HDF5 dataset only stands for a netCDF dimension, and has no values."""
    return _text(item.attrs.get("NAME", "")).startswith("This is a netCDF dimension but not")


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
