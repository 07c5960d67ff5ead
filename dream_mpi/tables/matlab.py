"""Reads the arrays of MATLAB's .mat files, with their rows and columns as MATLAB shows them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.tables.base import MAX_BYTES, TableError
from dream_mpi.tables.binary import ArrayTable, StoredArray

SIGNATURE = b"MATLAB "
_NUMBERS = {"double", "single", "logical"}
_NUMBERS |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}

Variables = Iterator[tuple[str, Any]]  # each array by its path; None where it cannot be read


def open_matlab(path: Path, chosen: str | None, transpose: bool, stack: ExitStack) -> ArrayTable:
    """Opens a file of any version from 5 to 7.3. It stays open until `stack` is closed."""
    with path.open("rb") as file:
        is_hdf5 = file.read(10) == SIGNATURE + b"7.3"
    try:
        found = dict(_open_hdf5(path, stack) if is_hdf5 else _load(path))
    except TableError:
        raise
    except Exception as error:  # a damaged file can make either library raise nearly anything
        raise TableError(f"cannot read it as a MATLAB file ({error}). Save it again.") from None
    arrays = {name: StoredArray(data, {}) for name, data in found.items() if data is not None}
    remark = ""
    if len(arrays) < len(found):
        remark = (
            " Tables, datetimes, strings and sparse matrices cannot be read outside MATLAB. "
            "Use writetable, or convert them with table2array, datenum, cellstr or full."
        )
    table = ArrayTable(arrays, chosen, transpose, remark)
    if not table.headers and table.width > (rows := len(table.texts(0))) and not transpose:
        table.warnings.append(
            f"its matrix has {rows:,} rows and {table.width:,} columns, as MATLAB shows it. "
            "If each of its rows is a series, set data.transpose = true."
        )
    return table


def _load(path: Path) -> Variables:
    """Yields the arrays of a file of version 5 to 7."""
    from scipy.io import loadmat, whosmat

    if path.stat().st_size > MAX_BYTES or any(
        8 * math.prod(shape) > MAX_BYTES for _, shape, _ in whosmat(path, appendmat=False)
    ):
        raise TableError("it is over the limit of 1 GiB. Save the variables that you need.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        content = loadmat(path, appendmat=False, simplify_cells=True)
    for name, value in content.items():
        if not name.startswith("__"):
            yield from _unpack(name, value)


def _unpack(name: str, value: Any) -> Variables:
    if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
        value = {field: [entry[field] for entry in value] for field in value[0]}  # a struct array
    if isinstance(value, dict):
        for field, entry in value.items():
            yield from _unpack(f"{name}/{field}", entry)
        return
    try:
        array = np.array(value.tolist() if getattr(value, "dtype", 0) == "O" else value, ndmin=1)
    except ValueError:  # cells of different sizes
        array = np.array(None)
    if array.dtype.kind == "U":
        array = np.strings.strip(array)
    yield name, array if array.dtype.kind in "fiubcU" else None


class Transposed:
    """Shows an array of a version 7.3 file, which is stored column by column, as MATLAB does."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.dtype = dataset, dataset.dtype
        self.shape = tuple(length for length in dataset.shape[::-1] if length != 1) or (1,)

    def __getitem__(self, part: Any) -> NDArray[Any]:
        values: NDArray[Any] = self._dataset[()].T.reshape(self.shape)[part]
        return values


def _open_hdf5(path: Path, stack: ExitStack) -> Variables:
    """Yields the arrays of a file of version 7.3."""
    import h5py

    from dream_mpi.hdf5 import without_lock

    file = stack.enter_context(h5py.File(path, "r", **without_lock()))
    items: dict[str, Any] = {}
    file.visititems(items.__setitem__)
    for name, item in items.items():
        kind = _class_of(item)
        if name.startswith("#") or "MATLAB_sparse" in item.parent.attrs or kind == "struct":
            continue
        if not isinstance(item, h5py.Dataset) or "MATLAB_empty" in item.attrs:
            yield name, None
        elif kind in _NUMBERS or (not kind and item.dtype.kind in "fiu"):
            yield name, Transposed(item)
        elif 8 * item.size > MAX_BYTES:
            yield name, None
        elif kind == "char":
            yield name, np.array(_lines(item))
        elif kind in ("cell", "") and item.dtype.kind == "O":
            yield from _unpack(name, [_cell(file[link]) for link in item[()].ravel()])
        else:
            yield name, None


def _class_of(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _lines(item: Any) -> list[str]:
    """Returns the rows of a matrix of characters."""
    rows = np.atleast_2d(item[()].T).astype("<u2")
    return [row.tobytes().decode("utf-16-le", errors="replace").strip() for row in rows]


def _cell(item: Any) -> object:
    """Returns the text or the single number in one cell, or None if it holds anything else."""
    if "MATLAB_empty" in item.attrs or getattr(item, "size", 0) > 10_000:
        return None
    if _class_of(item) == "char":
        return "".join(_lines(item))
    return item[()].item() if _class_of(item) in _NUMBERS and item.size == 1 else None
