"""Defines the interface through which every kind of file is read as columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from dream_mpi.arrays import Floats
from dream_mpi.errors import suggest

MAX_BYTES = 2**30  # the limit on a text file, or on one array in a binary file

Column = str | int  # a name, or a position counted from 1

# Titles of columns that say which row is which, and hold no measurement.
DATE_TITLES = frozenset(("date", "dates", "datetime", "timestamp"))
TIME_TITLES = frozenset(("time", "t", "year", "month", "day", "hour", "step"))
KEY_TITLES = DATE_TITLES | TIME_TITLES | {"name", "id", "site", "station", "well", "variable"}


class TextFormat(NamedTuple):
    """Holds what the settings say about a text table. None means that it is detected."""

    skip: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    words: frozenset[str] = frozenset()  # the words that mark a missing value, in lower case
    dates_have_blanks: bool = False
    may_ask: bool = True  # whether an ambiguous first line is an error, or is taken as data
    row_word: str = "line"  # what messages call a line


class TableError(ValueError):
    """Reports a table that cannot be read. The message says where the fault is, and what to do."""


class ColumnSource(Protocol):
    """Gives access to the columns of one open file."""

    @property
    def width(self) -> int: ...

    @property
    def headers(self) -> Sequence[Sequence[str]]:
        """Lists each set of names that the file gives its columns."""

    @property
    def label_columns(self) -> Sequence[int]:
        """Lists the columns that hold dates or text."""

    @property
    def warnings(self) -> Sequence[str]:
        """Lists the warnings about the file, and about the columns found so far."""

    def find(self, column: Column) -> int:
        """Returns the index of a column, given its name or its position."""

    def prepare(self, numbers: Sequence[int], texts: Sequence[int]) -> None:
        """Announces which columns will be asked for, so that one pass can read them all."""

    def numbers(self, index: int) -> Floats:
        """Returns a column as numbers, with NaN for missing values."""

    def texts(self, index: int) -> NDArray[Any]:
        """Returns a column as strings, or as dates if the file says that they are dates."""

    def place(self, row: int) -> str:
        """Returns where a row is in the file, for a message."""


def fold(name: str) -> str:
    """Returns a name in lower case and with single spaces, for loose comparison."""
    return " ".join(name.casefold().split())


def in_terms_of(table: str, message: str) -> str:
    """Rewrites the keys in a reader's message from those of [data] to those of `table`."""
    return re.sub(r"(?<![\w/.-])data\.(?=[a-z_]+\b)(?!inputs|match|column\[)", f"{table}.", message)


def find_column(column: Column, headers: Sequence[Sequence[str]], width: int) -> int:
    """Returns the index of a column, given its position or its name in any of the headers.

    An exact match comes first. Without one, case and extra spaces are ignored.
    """
    if isinstance(column, int):
        if column > width:
            raise TableError(f"it has no column {column}. Choose from 1 to {width}.")
        return column - 1
    for spelt in (str, fold):
        for names in headers:
            found = [i for i, name in enumerate(names) if spelt(name) == spelt(column)]
            if len(found) > 1:
                raise TableError(f"{len(found)} columns are named {column!r}. Give a position.")
            if found and found[0] < width:
                return found[0]
    if not headers:
        raise TableError(
            f"it has no header with {width} names in which to find {column!r}. "
            "Give the column's position instead."
        )
    raise TableError(f"it has no column {column!r}. {suggest(column, headers[0])}")
