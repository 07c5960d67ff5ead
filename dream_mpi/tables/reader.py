"""Reads columns from a file of any kind, by the keys that [data] and [model.output] share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats, Ints
from dream_mpi.config.schema import FileSettings
from dream_mpi.tables import dates, fixed, matlab
from dream_mpi.tables.base import (
    MAX_BYTES,
    Column,
    ColumnSource,
    TableError,
    TextFormat,
    find_column,
    fold,
)
from dream_mpi.tables.binary import ArrayTable, open_arrays
from dream_mpi.tables.bulk import TextTable
from dream_mpi.tables.keys import Key, KeyKind
from dream_mpi.tables.workbook import sheet_as_text
from dream_mpi.text import plural, read_text

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"\x89HDF": "hdf5",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "old workbook",
    matlab.SIGNATURE + b"5.0 MAT-file": "matlab",
    matlab.SIGNATURE + b"7.3 MAT-file": "matlab",
}
_HDF5_SUFFIXES = (".h5", ".hdf5", ".mat")  # HDF5's signature may follow a user block in these


class TableReader:
    """Reads chosen columns and rows from one file after another.

    It remembers the layout of a text file, which makes the next file of that layout faster to read.
    """

    def __init__(self, settings: FileSettings, may_ask: bool = True) -> None:
        """Without `may_ask`, a first line that could be data or a header is taken as data."""
        self.settings, self._is_mopex = settings, settings.format == "mopex"
        self._last: TextTable | None = None
        self.source: ColumnSource
        self._rows: slice | Ints = slice(None)
        self._length = 0
        self._found_as: dict[int, str] = {}  # the name by which each column was asked for
        self.missing = [*settings.missing_numbers, *[fixed.MOPEX_MISSING] * self._is_mopex]
        words = frozenset(code.lower() for code in settings.missing if isinstance(code, str))
        given = settings.skip, settings.delimiter, settings.decimal, settings.header
        self._form = TextFormat(*given, words, " " in (settings.date_format or ""), may_ask)

    @contextmanager
    def opened(self, path: Path) -> Iterator[None]:
        """Keeps a file open for the other methods until the block ends."""
        with ExitStack() as stack:
            try:
                self.use(self._open(path, stack))
            except OSError as error:
                raise TableError(f"cannot read it ({error.strerror}). Check the path.") from None
            try:
                yield
            except TableError:
                self._last = None  # its layout may have been misjudged
                raise

    def use(self, source: ColumnSource) -> None:
        """Makes the other methods read from this source."""
        self.source, self._found_as = source, {}

    @property
    def width(self) -> int:
        return self.source.width

    @property
    def headers(self) -> Sequence[Sequence[str]]:
        """Lists each set of names that the columns have."""
        return [fixed.MOPEX_NAMES] if self._is_mopex else self.source.headers

    def find(self, column: Column) -> int:
        """Returns the index of a column, given its name or its position."""
        if self._is_mopex and isinstance(column, str):
            name = fixed.MOPEX_SPELLINGS.get(fold(column), column)
            return find_column(name, self.headers, len(fixed.MOPEX_NAMES))
        index = self.source.find(column)
        if isinstance(column, str):
            self._found_as[index] = column
        return index

    def title(self, column: Column) -> str:
        """Returns the name of a column, which is empty if the file has no header."""
        if isinstance(column, str):
            return column
        if column - 1 in self._found_as:
            return self._found_as[column - 1]
        # A row of units may lie below the names, and a title above them, which fills fewer cells.
        header = max(self.headers[:2][::-1], key=lambda names: sum(map(bool, names)), default=None)
        return header[column - 1] if header else ""

    def date_columns(self) -> list[int]:
        """Returns the column of the dates, or those of their parts, or none."""
        date = self.settings.date or ([1, 2, 3] if self._is_mopex else [])
        found = [self.find(column) for column in listed(date)]
        if len(found) not in (0, 1, 3, 4, 5, 6) or (self.settings.dates and not found):
            raise TableError("set data.date to its column of dates, or to its year, month and day.")
        return found

    def load(self, numbers: Iterable[int], texts: Iterable[int] = ()) -> None:
        """Reads the given columns and the dates, and selects the rows by date or by number."""
        settings, source, when = self.settings, self.source, self.date_columns()
        numbers, texts = list(numbers), list(texts)
        (texts if len(when) == 1 else numbers).extend(when)  # the parts of a date are numbers
        source.prepare(numbers, texts)
        self._length = len(source.numbers(numbers[0]) if numbers else source.texts(texts[0]))
        self._rows = slice(None)
        if settings.rows:
            first, last = (n + self._length + 1 if n < 0 else n for n in settings.rows)
            if settings.dates or not 1 <= first <= last <= self._length:
                raise TableError(
                    f"it has {plural(self._length, 'row')}. Give the first and the last to use in "
                    "data.rows, counted from 1, or else data.dates."
                )
            self._rows = slice(first - 1, last)
        elif settings.dates:
            self._rows = dates.within(self.key("date", when).values, settings.dates)

    def numbers(self, index: int) -> Floats:
        """Returns the selected rows of a loaded column, with NaN for missing values."""
        values = self._check_length(self.source.numbers(index))[self._rows]
        if not self.missing:
            return values
        # A code such as -99.9 has a slightly different value in single precision.
        single = np.array(self.missing).clip(-3e38, 3e38).astype(np.float32)
        return np.where(np.isin(values, [*self.missing, *single.tolist()]), np.nan, values)

    def texts(self, index: int) -> NDArray[Any]:
        """Returns the selected rows of a loaded column as strings, or as dates if it has those."""
        return self._check_length(self.source.texts(index))[self._rows]

    def key(self, kind: KeyKind, indices: Sequence[int], date_format: str | None = None) -> Key:
        """Returns the selected rows of a loaded column as a key. A date may take several columns.

        `date_format` is used if the settings have none.
        """
        titles = tuple(self.title(index + 1) for index in indices)
        if kind == "time":
            return Key(kind, titles, self.numbers(indices[0]))
        if len(indices) > 1:
            parts = [self.numbers(index) for index in indices]
            return Key(kind, titles, dates.compose_dates(parts, self.place))
        cells = self.texts(indices[0])
        if kind == "name":
            return Key(kind, titles, cells.astype(str))
        cells = cells if cells.dtype.kind in "MU" else cells.astype(str)
        pattern = self.settings.date_format or date_format
        return Key(kind, titles, *dates.read_dates(cells, pattern, self.place))

    def place(self, row: int) -> str:
        """Returns where one of the selected rows is in the file, for a message."""
        return self.source.place(int(np.arange(self._length)[self._rows][row]))

    def extent(self) -> str:
        """Describes which rows were read, for the log."""
        used, place = np.arange(self._length)[self._rows], self.source.place
        text = f"{plural(self._length, 'row')}, {place(0)} to {place(-1)}"
        if len(used) < used[-1] + 1 - used[0]:
            return f"{text}, and kept {len(used):,} of them"
        if len(used) < self._length:
            text += f", and kept rows {used[0] + 1:,} to {used[-1] + 1:,}"
        return text

    def _check_length(self, column: NDArray[Any]) -> NDArray[Any]:
        if len(column) != self._length:
            raise TableError(
                f"its columns have {self._length:,} and {len(column):,} rows. "
                "Choose columns of the same length."
            )
        return column

    def _open(self, path: Path, stack: ExitStack) -> ColumnSource:
        settings, form = self.settings, self._form
        with path.open("rb") as file:
            start = file.read(128)
        kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)
        if kind is None and path.suffix.lower() in _HDF5_SUFFIXES and b"\0" in start:
            kind = "hdf5"
        if settings.sheet is not None and kind not in ("workbook", "old workbook"):
            raise TableError("it is not a workbook, so it has no sheets. Remove data.sheet.")
        if kind == "old workbook":
            raise TableError("it is an .xls workbook, or has a password. Save it as plain .xlsx.")
        if kind == "matlab":
            return matlab.open_matlab(path, settings.variable, settings.transpose, stack)
        if kind == "workbook":
            text = sheet_as_text(path, settings.sheet, settings.decimal)
            form = form._replace(delimiter="\t", decimal=".", row_word="row")
        elif kind:
            return ArrayTable(open_arrays(path, kind, stack), settings.variable, settings.transpose)
        else:
            text = _read_text(path)
            if widths := (fixed.MOPEX_WIDTHS if self._is_mopex else settings.widths):
                text, form = fixed.with_tabs(text, widths, form.skip), form._replace(delimiter="\t")
        self._last = TextTable(text, form, self._last)
        return self._last


def _read_text(path: Path) -> str:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError("it is over the limit of 1 GiB")
        return read_text(path)
    except ValueError as error:
        raise TableError(f"{error}. Save the columns you need as CSV.") from None


def listed(columns: Any) -> list[Any]:
    """Returns one column, or a list of columns, as a list. None gives an empty list."""
    return columns if isinstance(columns, list) else [] if columns is None else [columns]
