"""Finds where the titles and the header of a text table end, and its rows begin."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from dream_mpi.tables import splitting
from dream_mpi.tables.base import KEY_TITLES, TableError, TextFormat, fold
from dream_mpi.tables.cells import NUMBER_OR_DATE, is_missing, looks_numeric
from dream_mpi.tables.splitting import Row, common_width, fits

FIXED_WIDTH_HINT = ' For columns of fixed width, set data.widths, or data.format = "mopex".'
_SPOILT_NUMBER = re.compile(r"[-+]?inf(inity)?$|#\w|[<>~] ?\d|(\w+ )?\d+[.,]\d+\W*$", re.IGNORECASE)
_WHOLE = re.compile(r"\d+")


class FirstRow(NamedTuple):
    """Says which row is the first of the data, with a warning if that is uncertain."""

    position: int
    warning: str | None = None


def find_first_row(
    rows: Sequence[Row], comments: Sequence[Row], form: TextFormat, is_blank: bool
) -> FirstRow:
    """Finds the first row that reads like the rows below it.

    Flawed rows of data just above it count too, so that they are reported and not skipped.
    `comments` are the lines that may be a header behind a comment sign.
    """
    if form.words:
        rows = [Row(n, ["NA" if c.lower() in form.words else c for c in row]) for n, row in rows]
    sample = [row for row in rows[-splitting.SAMPLE :] if any(map(looks_numeric, row.cells))]
    if not sample:
        raise TableError("it holds no numbers. Check the file and data.delimiter.")
    width = common_width(sample)
    sample = [row for row in sample if len(row.cells) >= width]
    numeric = [
        j for j in range(width) if 2 * sum(_is_value(r.cells[j]) for r in sample) > len(sample)
    ]

    def is_data(cells: Sequence[str]) -> bool:
        if not fits(cells, width) or not all(_is_value(cells[j]) for j in numeric):
            return False
        return any(cells[j] for j in numeric) or any(re.match(r"\d", cell) for cell in cells)

    first = clean = next((i for i, row in enumerate(rows) if is_data(row.cells)), 0)
    while first > 0 and _is_flawed_data(rows[first - 1].cells, numeric):
        first -= 1
    if form.header is False:
        while first > 0 and fits(rows[first - 1].cells, width):
            first -= 1
        return FirstRow(first)
    if any(len(row.cells) >= width for row in rows[:first]):
        return FirstRow(first)
    if first < clean:  # only a header above would prove that the flawed row is data
        if form.header:
            return FirstRow(
                next(i + 1 for i in range(first, clean + 1) if _is_wide(rows[i], width))
            )
        if first == 0 or fits(rows[first].cells, width):
            raise TableError(
                f"line {rows[clean - 1].line} could be a header or a flawed row of data. "
                "Correct it, or set data.header = true." + FIXED_WIDTH_HINT * is_blank
            )
    below = [row.cells[:width] for row in sample if row.line > rows[first].line]
    if first < clean or not below or not fits(rows[first].cells, width):
        return FirstRow(first)
    has_names = any(row.line < rows[first].line and fits(row.cells, width) for row in comments)
    has_names |= first > 0 and len(rows[first - 1].cells) == width - 1  # as R writes a header
    return _judge_numbers(rows, first, below, has_names, form)


def _is_wide(row: Row, width: int) -> bool:
    """Returns whether a row could be the header, which may lack a name for the first column."""
    return len(row.cells) >= width - 1


def _judge_numbers(
    rows: Sequence[Row], first: int, below: Sequence[list[str]], has_names: bool, form: TextFormat
) -> FirstRow:
    """Decides whether a first row that reads like data is a header whose names are numbers.

    `below` is a sample of the later rows. `has_names` says that a line above could be the header.
    """
    columns = list(zip(*below, strict=True))
    line, cells = rows[first].line, rows[first].cells[: len(columns)]
    pairs = list(zip(cells, columns, strict=True))
    names = cells[1:] if cells[0] == "" and all(columns[0]) else cells
    is_counting = bool(names) and names == [str(number) for number in range(len(names))]
    above_dates = any(cell[:1].isalpha() and all(map(_is_date, column)) for cell, column in pairs)
    if above_dates or (is_counting and names != cells and not has_names):
        return FirstRow(first + 1)
    if has_names and not (is_counting and form.header):
        return FirstRow(first)
    if form.header:
        return FirstRow(first + 1)
    if not form.may_ask:
        return FirstRow(first)

    # pandas names columns 0, 1, 2 and writes a point in every cell of a column of real numbers.
    shares = [_share_of_whole(column) for column in columns]
    counts_on = [row.cells[0] for row in rows[first : first + 3]] == ["0", "1", "2"]
    like_pandas = is_counting and not counts_on and all(share in (0, 1) for share in shares)
    has_title = any(fold(cell) in KEY_TITLES and cell not in column for cell, column in pairs)
    if has_title or (like_pandas and (len(cells) > 1 or shares == [0])):
        raise TableError(
            f"line {line} could be a header or a row of data. Set data.header to true or false."
        )
    numbers = [(cell, share) for cell, share in zip(cells, shares, strict=True) if _is_value(cell)]
    if len(cells) > 1 and len(below) > 3 and any(share == 0 for _, share in numbers):
        if all(_WHOLE.fullmatch(cell) for cell, _ in numbers):
            return FirstRow(
                first,
                f"line {line} is taken as data, but has only whole numbers, as a header may. "
                "Set data.header to true or false.",
            )
    return FirstRow(first)


def has_row_names(header: str, rows: Sequence[Row]) -> bool:
    """Returns whether a table looks as R writes it: with a quoted header, or with row numbers."""
    firsts = [row.cells[0] for row in rows[-splitting.SAMPLE :]]
    if len(set(firsts)) < len(firsts):
        return False
    return header.lstrip().startswith('"') or all(map(_WHOLE.fullmatch, firsts))


def _share_of_whole(column: Sequence[str]) -> float:
    """Returns the share of a column's values that are written without a decimal mark."""
    filled = [cell for cell in column if not is_missing(cell)]
    return sum(cell.lstrip("-").isdigit() for cell in filled) / len(filled) if filled else 1.0


def _is_date(cell: str) -> bool:
    return bool(NUMBER_OR_DATE.fullmatch(cell)) and not looks_numeric(cell)


def _is_flawed_data(cells: Sequence[str], numeric: Sequence[int]) -> bool:
    """Returns whether a row is data with a flaw, and not a header, a row of units or a title."""
    if NUMBER_OR_DATE.fullmatch(cells[0]):
        return True
    if len(cells) <= max(numeric, default=0):
        return False
    return any(looks_numeric(cells[j]) or _SPOILT_NUMBER.match(cells[j]) for j in numeric)


def _is_value(cell: str) -> bool:
    return is_missing(cell) or looks_numeric(cell)
