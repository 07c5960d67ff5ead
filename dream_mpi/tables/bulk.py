"""Reads long text tables with NumPy's C parser.

The layout is found from the two ends of the file. If anything between them is irregular,
`DelimitedTable` reads the file instead. So this module changes the speed, and never the numbers.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats
from dream_mpi.tables import splitting
from dream_mpi.tables.base import Column, TableError, TextFormat
from dream_mpi.tables.cells import MISSING_WORDS, SPREADSHEET_ERROR, decimal_marks
from dream_mpi.tables.delimited import DelimitedTable

HEAD = 300  # lines read from the top to find the layout
LONGEST_CELL = 40
_COMMENT_LINE = re.compile(
    rf"\n[^\S\n]*(?!{SPREADSHEET_ERROR.pattern})(?:#|%|//)[^\n]*", re.IGNORECASE
)
_ODD_QUOTE = re.compile(r'"(?:(?<=[ \t]")|[ \t"])')


class IrregularTable(Exception):
    """Signals that NumPy might misread the text, so that `DelimitedTable` must read it."""


class TextLayout(NamedTuple):
    """Describes a text table, as judged from its first and last lines."""

    sample: DelimitedTable
    above: list[str]  # the lines before the first row
    cells: int  # per line; those beyond the sample's width must be empty


class TextTable:
    """Presents delimited text as a `ColumnSource`, through NumPy's parser where that is safe."""

    def __init__(self, text: str, form: TextFormat, like: TextTable | None = None) -> None:
        """Finds the layout, or reuses that of `like`, an earlier output of the same program."""
        self._text, self._form = text.rstrip("\n"), form
        self._numbers: dict[int, Floats] = {}
        self._texts: dict[int, NDArray[Any]] = {}
        self._lines = self._text.count("\n") + 1
        self._layout: TextLayout | None
        self._layout = like._layout if like and like._shares_layout(self) else self._find_layout()
        self._lines_read = (0, 0)  # the numbers of the first and the last line
        self._rows_read = 0  # fewer than those lines if there are blank ones or comments
        self.warnings: Sequence[str] = self._reference.warnings

    @cached_property
    def _whole(self) -> DelimitedTable:
        return DelimitedTable(self._text, self._form)

    @property
    def _reference(self) -> DelimitedTable:
        return self._layout.sample if self._layout else self._whole

    @property
    def width(self) -> int:
        return self._reference.width

    @property
    def headers(self) -> Sequence[Sequence[str]]:
        return self._reference.headers

    @property
    def label_columns(self) -> Sequence[int]:
        return self._reference.label_columns

    def find(self, column: Column) -> int:
        index = self._reference.find(column)
        self.warnings = self._reference.warnings
        return index

    def prepare(self, numbers: Sequence[int], texts: Sequence[int]) -> None:
        self._numbers, self._texts = {}, {}
        if self._layout is not None:
            try:
                self._load(self._layout, set(numbers), set(texts))
            except (IrregularTable, ValueError):
                self._layout, self._numbers, self._texts = None, {}, {}

    def numbers(self, index: int) -> Floats:
        return self._numbers[index] if index in self._numbers else self._whole.numbers(index)

    def texts(self, index: int) -> NDArray[Any]:
        return self._texts[index] if index in self._texts else self._whole.texts(index)

    def place(self, row: int) -> str:
        first, last = self._lines_read
        if self._layout is not None and (row <= 0 or self._rows_read == last + 1 - first):
            return f"{self._form.row_word} {last if row < 0 else first + row}"
        return self._whole.place(row)

    def _shares_layout(self, other: TextTable) -> bool:
        """Returns whether `other` has the same length and the same lines above its rows.

        Numbers may differ in all but the last two of those, since a title may hold a date or a
        parameter.
        """
        if self._layout is None or other._lines != self._lines:
            return False
        ours = self._layout.above
        theirs = other._text.split("\n", len(ours))[: len(ours)]
        titles = ([re.sub(r"[-+.\d]+", "0", line) for line in lines] for lines in (ours, theirs))
        return ours[-2:] == theirs[-2:] and next(titles) == next(titles)

    def _find_layout(self) -> TextLayout | None:
        """Returns the layout that the two ends of the file show, or None if they show none."""
        head = self._text.split("\n", HEAD + self._form.skip)
        tail = head.pop().rsplit("\n", 2 * splitting.SAMPLE)[-2 * splitting.SAMPLE :]
        try:
            sample = DelimitedTable("\n".join(head + tail), self._form)
        except TableError:
            return None
        first, sizes = sample.rows[0].line, {len(row.cells) for row in sample.rows}
        if len(sizes) > 1 or (first > len(head) and len(head) + len(tail) < self._lines):
            return None
        return TextLayout(sample, head[: first - 1], sizes.pop())

    def _load(self, layout: TextLayout, numbers: set[int], texts: set[int]) -> None:
        """Parses the given columns in one pass, or raises IrregularTable or ValueError."""
        sample, body = layout.sample, self._text.split("\n", len(layout.above))[-1]
        if body.rpartition("\n")[2].lstrip().startswith(splitting.COMMENT_SIGNS):
            raise IrregularTable
        if any(mark in body for mark in splitting.COMMENT_SIGNS):
            body = _COMMENT_LINE.sub("", body)
        if '"' in body and (sample.delimiter == " " or _ODD_QUOTE.search(body)):
            raise IrregularTable  # where the two parsers read quotes differently
        decimal = self._form.decimal or "."
        if self._form.decimal is None and "," in body and (sample.delimiter != "," or '"' in body):
            marks = decimal_marks(cell for row in sample.rows for cell in row.cells)
            if len(marks) != 1:
                raise IrregularTable
            decimal = marks.pop()

        spare = range(sample.width, layout.cells)
        try:
            plain = body if texts or spare else _normalised(body, sample.delimiter, decimal)
            if numbers & texts or (decimal != "." and plain is body):
                raise ValueError
            rows = _parse(plain, layout, dict.fromkeys(numbers, "f8"), {*texts, *spare})
        except ValueError:
            rows = _parse(body, layout, {}, {*numbers, *texts, *spare})
        if len(rows) != body.count("\n") + 1 and (sample.width == 1 or '"' in body):
            raise IrregularTable
        if any(np.strings.strip(rows[f"f{index}"]).any() for index in spare):
            raise IrregularTable
        self._texts = {j: np.strings.strip(rows[f"f{j}"]).astype(str) for j in texts}
        words = MISSING_WORDS | self._form.words
        self._numbers = {j: _to_numbers(rows[f"f{j}"], decimal, words) for j in numbers}
        gaps = not numbers or all(np.isnan(column).any() for column in self._numbers.values())
        empty_row = rf'\n[\s"{sample.delimiter}]*(?=\n|$)'
        if gaps and sample.delimiter != " " and re.search(empty_row, body):
            raise IrregularTable  # `DelimitedTable` drops a row of empty cells, and NumPy keeps it
        self._lines_read, self._rows_read = (len(layout.above) + 1, self._lines), len(rows)


def _normalised(body: str, delimiter: str, decimal: str) -> str:
    """Rewrites common missing values and decimal commas for NumPy, which halves the time."""
    if '"' in body or (decimal == "," and (delimiter == "," or "." in body)):
        return body
    for gap in ("NA", "") if delimiter != " " else ("NA",):
        for end in (delimiter, "\n"):
            body = body.replace(f"{delimiter}{gap}{end}", f"{delimiter}nan{end}")
    return body.replace(",", ".") if decimal == "," else body


def _parse(body: str, layout: TextLayout, kinds: dict[int, str], texts: set[int]) -> NDArray[Any]:
    """Parses the rows with a field for every cell, so that a line of the wrong width is refused."""
    kinds = dict.fromkeys(texts, f"S{LONGEST_CELL}") | kinds
    delimiter = layout.sample.delimiter
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows: NDArray[Any] = np.loadtxt(
            body.split("\n"),
            [(f"f{index}", kinds.get(index, "U1")) for index in range(layout.cells)],
            comments=None,
            delimiter=None if delimiter == " " else delimiter,
            quotechar='"',
            ndmin=1,
        )
    if any(np.strings.str_len(rows[f"f{index}"]).max() == LONGEST_CELL for index in texts):
        raise IrregularTable
    return rows


def _to_numbers(column: NDArray[Any], decimal: str, words: frozenset[str]) -> Floats:
    """Converts a parsed column, of numbers or of byte strings, to floats."""
    if column.dtype.kind == "S":
        cells = np.strings.strip(column)
        cells = cells.astype(f"S{max(np.strings.str_len(cells).max(), 3)}")
        letters = cells.view(np.uint8)  # all at once, which is far quicker than cell by cell
        letters[(letters >= ord("A")) & (letters <= ord("Z"))] += ord("a") - ord("A")
        first = letters[:: cells.itemsize]
        odd = np.flatnonzero((first < ord("0")) | (first > ord("9")))
        cells[odd[np.isin(cells[odd], [word.encode() for word in words])]] = b"nan"
        if any(mark in cells.tobytes() for mark in (b"_." if decimal == "," else b"_")):
            raise IrregularTable
        letters[letters == ord("d")] = ord("e")
        letters[letters == ord(decimal)] = ord(".")
        column = cells
    values = np.array(column, dtype=np.float64)
    if np.isinf(values).any():
        raise IrregularTable
    return values
