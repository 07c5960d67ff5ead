"""Reads delimited text tables. Ambiguous input is an error, so no value is shifted or dropped."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats
from dream_mpi.tables import splitting
from dream_mpi.tables.base import Column, TableError, TextFormat, find_column, fold
from dream_mpi.tables.cells import (
    decimal_marks,
    is_label,
    is_missing,
    looks_numeric,
    parse_number,
    why_not_a_number,
)
from dream_mpi.tables.headers import FIXED_WIDTH_HINT, find_first_row, has_row_names
from dream_mpi.tables.splitting import Row, fits, is_comment, split

_TOTALS = ("total", "totals", "sum", "mean", "average")


class DelimitedTable:
    """Parses title and comment lines, then an optional header, and then rows of equal width."""

    def __init__(self, text: str, form: TextFormat) -> None:
        numbered = splitting.logical_lines(text, form.skip)
        self._lines = {number: line for number, line in numbered if line.strip()}
        content = {number: line for number, line in self._lines.items() if not is_comment(line)}
        if not content:
            raise TableError("it holds no rows. Check the file and data.skip.")
        self._form, self._decimal, lines = form, form.decimal, list(content.values())
        self.delimiter = form.delimiter or splitting.find_delimiter(lines, form.decimal)
        may_be_mixed = self.delimiter == "\t" and not form.delimiter and not form.dates_have_blanks
        self._is_mixed = may_be_mixed and splitting.has_blanks_between_numbers(lines)
        if self._is_mixed and _blanks_give_columns(lines):
            self.delimiter = " "
        rows = [Row(n, split(line, self.delimiter, n)) for n, line in content.items()]
        rows = [row for row in rows if any(row.cells) or len(row.cells) == 1]
        # A header may be commented out, or have a row of units below it.
        comments = [
            Row(n, split(line.lstrip().lstrip("#%/"), self.delimiter, n))
            for n, line in self._lines.items()
            if n not in content and '"' not in line
        ]
        first, warning = find_first_row(rows, comments, form, self.delimiter == " ")
        self.rows, self.warnings = rows[first:], [warning] if warning else []
        if not self.rows:
            raise TableError("it holds a header and no rows. Check the file and data.header.")
        self.width = splitting.common_width(self.rows, rows[first - 1].cells if first else [])
        self._check_rows()
        self._above = rows[:first]
        above = [row for row in (*self._above, *comments) if row.line < self.rows[0].line]
        self._candidates = [] if form.header is False else sorted(above, reverse=True)
        self._check_header(self._above)

    @cached_property
    def headers(self) -> list[list[str]]:
        """Lists the lines above the rows that have a name for each column, the nearest first."""
        found = [cells[: self.width] for _, cells in self._candidates if fits(cells, self.width)]
        if not found and self.delimiter == "\t":  # a header of blanks above rows of tabs
            words = (" ".join(cells).split() for _, cells in self._candidates[:1])
            found = [names for names in words if len(names) == self.width]
        if not found and self._short_header:
            line, names = self._short_header
            if self._form.header or has_row_names(self._lines[line], self.rows):
                found = [["", *names]]
        return found

    @property
    def _short_header(self) -> Row | None:
        """Gives the line above the rows if it has one name too few, as R writes a header."""
        is_short = self._above and len(self._above[-1].cells) == self.width - 1
        return self._above[-1] if is_short and self._form.header is not False else None

    @cached_property
    def label_columns(self) -> list[int]:
        """Lists the columns that hold mostly text, such as dates or names."""
        sample = (row.cells[: self.width] for row in self.rows[-splitting.SAMPLE :])
        columns = ([c for c in cells if not self._is_gap(c)] for cells in zip(*sample, strict=True))
        return [j for j, c in enumerate(columns) if 2 * sum(map(is_label, c)) > len(c)]

    def find(self, column: Column) -> int:
        """Returns the index of a column, given its name or its position."""
        short, warning = self._short_header, None
        if isinstance(column, int):
            if self._is_mixed and column > 1:
                counted = "blanks and tabs alike" if self.delimiter == " " else "tabs only"
                warning = (
                    f"it has blanks as well as tabs between numbers, and its columns are counted "
                    f'by {counted}. Name them, or set data.delimiter to " " or "\\t".'
                )
        elif short and fold(column) in map(fold, short.cells):
            lacking = f"line {short.line} has one name fewer than there are columns"
            if not self.headers:
                raise TableError(
                    f"{lacking}. If it is the first column that has none, set data.header = true. "
                    "Otherwise add the name, or give positions."
                )
            is_sure = self._form.header or self._lines[short.line].lstrip().startswith('"')
            if self.headers[0][1:] == short.cells and not is_sure:
                warning = (
                    f"{lacking}, so the first column is taken for R's row names. "
                    "Set data.header = true if that is right."
                )
        if warning and warning not in self.warnings:
            self.warnings.append(warning)
        return find_column(column, self.headers, self.width)

    def texts(self, index: int) -> NDArray[Any]:
        cells = [row.cells[index] for row in self.rows]
        if len(cells) * max(map(len, cells)) > 2**28:  # NumPy pads each cell to the longest
            raise TableError(f"column {index + 1} has too much text for labels. Choose another.")
        return np.array(cells)

    def place(self, row: int) -> str:
        """Returns where a row is in the file, for a message."""
        return f"{self._form.row_word} {self.rows[row].line}"

    def numbers(self, index: int) -> Floats:
        """Returns one column as numbers, with NaN for missing values."""
        cells = [row.cells[index] for row in self.rows]
        decimal = self._decimal or self._find_decimal(cells)
        values = [math.nan if self._is_gap(c) else parse_number(c, decimal) for c in cells]
        if None in values:
            row = values.index(None)
            where = f"{self.place(row)}, column {index + 1}"
            raise TableError(f"{where}: {why_not_a_number(cells[row], decimal)}")
        return np.array(values, dtype=np.float64)

    def _is_gap(self, cell: str) -> bool:
        return is_missing(cell) or cell.lower() in self._form.words

    def _find_decimal(self, cells: Sequence[str]) -> str:
        """Returns the decimal mark that this column proves, or else the whole table."""
        if self.delimiter != ";" and not any("," in cell for cell in cells):
            return "."
        marks = decimal_marks(cells) or decimal_marks(c for row in self.rows for c in row.cells)
        if len(marks) == 1:
            return marks.pop()
        for row, cell in zip(self.rows, cells, strict=True):
            if "," in cell and looks_numeric(cell):
                raise TableError(
                    f"line {row.line}: the comma in {cell!r} could mark decimals or thousands. "
                    'Set data.decimal to "," or ".".'
                )
        return "."

    def _check_rows(self) -> None:
        """Refuses rows of the wrong width, a row of totals, and blank lines in a single column."""
        for row in self.rows:
            if not fits(row.cells, self.width):
                raise TableError(
                    f"line {row.line} has {len(row.cells)} values where most have {self.width}. "
                    "Correct it, write NA for a missing value, or start a comment with #."
                    + FIXED_WIDTH_HINT
                    * (self.delimiter == " ")
                )
        if (label := self.rows[-1].cells[0]).lower().rstrip(":") in _TOTALS:
            raise TableError(
                f"line {self.rows[-1].line} is labelled {label!r}, so it is not an observation. "
                "Remove it, or start it with #."
            )
        if self.width == 1:
            for line in range(self.rows[0].line, self.rows[-1].line):
                if line not in self._lines:
                    raise TableError(
                        f"line {line} is blank, which in a single column could be a missing "
                        "value. Write NA there, or remove the line."
                    )

    def _check_header(self, above: Sequence[Row]) -> None:
        """Refuses rows like `1,5` under one name, where the comma may well mark decimals."""
        two = self.delimiter == "," and self.width == 2 and self._decimal is None
        if two and above and len(above[-1].cells) == 1:
            if all(cell.lstrip("-").isdigit() for row in self.rows for cell in row.cells):
                raise TableError(
                    f"line {self.rows[0].line} could be two columns, or one with a decimal comma. "
                    'Set data.decimal to "." or ",".'
                )


def _blanks_give_columns(lines: Sequence[str]) -> bool:
    """Returns whether the first and last lines with tabs all have the same number of words."""
    ends = [*lines[: splitting.SAMPLE], *lines[-splitting.SAMPLE :]]
    tabs = lines[-1].count("\t")
    return len({len(line.split()) for line in ends if line.count("\t") == tabs}) == 1
