"""Names the array types of the package, and the ways in which arrays are grouped by name."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Arrays = dict[str, NDArray[Any]]
# The variables of a group of result.nc, each as its dimensions and its values. One that is named
# like its dimension is the coordinate. A string in place of values is an attribute of the group.
Variables = dict[str, tuple[tuple[str, ...], Any]]
Groups = dict[str, Variables]


class Blocks(NamedTuple):
    """Stands for a variable that is too large for memory, and gives its rows in pieces."""

    shape: tuple[int, ...]
    pieces: Iterator[Floats]

    @property
    def nbytes(self) -> int:
        return 8 * math.prod(self.shape)


class Streams:
    """Collects new rows under the names of their append-only streams until they are drained."""

    def __init__(self) -> None:
        self._parts: dict[str, list[NDArray[Any]]] = {}

    def add(self, name: str, rows: NDArray[Any]) -> None:
        self._parts.setdefault(name, []).append(rows)

    def drain(self) -> Arrays:
        """Returns the rows that were added since the last call, as one array per stream."""
        parts, self._parts = self._parts, {}
        return {name: np.concatenate(rows) for name, rows in parts.items()}


def group(name: str, arrays: Arrays) -> Arrays:
    """Puts `name` and a slash before each key, so that several states fit in one dictionary."""
    return {f"{name}/{key}": array for key, array in arrays.items()}


def ungroup(name: str, arrays: Arrays) -> Arrays:
    """Returns the arrays that `group` put under `name`, with their own keys."""
    prefix = f"{name}/"
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}


def text_coordinate(name: str, labels: Sequence[str]) -> Variables:
    """Makes a coordinate whose values are labels, such as the names of the parameters."""
    return {name: ((name,), np.array(labels, dtype=object))}


def along(dimension: str, columns: Arrays) -> Variables:
    """Makes variables that all have this one dimension."""
    return {name: ((dimension,), values) for name, values in columns.items()}
