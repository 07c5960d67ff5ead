"""Splits text into lines and cells, and finds the delimiter that does so."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dream_mpi.tables.base import TableError
from dream_mpi.tables.cells import NUMBER_OR_DATE, SPREADSHEET_ERROR, looks_numeric, parse_number

SAMPLE = 200  # lines from which the delimiter and the kinds of column are judged
COMMENT_SIGNS = ("#", "%", "//")
_OPEN_CELL = re.compile(r'(^|[,;\t|])"([^"]|"")*$')
_CLOSED_CELL = re.compile(r'([^"]|"")*"($|[,;\t|])')


class Row(NamedTuple):
    """Holds the cells of one row, and its line number in the file."""

    line: int
    cells: list[str]


def logical_lines(text: str, skip: int) -> Iterator[tuple[int, str]]:
    """Yields numbered lines, and joins those over which a quoted cell runs."""
    lines, index = text.split("\n"), skip
    while index < len(lines):
        line, length = lines[index], 1
        if line.count('"') % 2 and _OPEN_CELL.search(line) and not is_comment(line):
            ahead = enumerate(lines[index + 1 : index + 20], start=2)
            length = next((n for n, later in ahead if _CLOSED_CELL.match(later)), 1)
            line = " ".join(lines[index : index + length])
        yield index + 1, line
        index += length


def is_comment(line: str) -> bool:
    start = line.lstrip()
    return start.startswith(COMMENT_SIGNS) and not SPREADSHEET_ERROR.match(start)


def fits(cells: Sequence[str], width: int) -> bool:
    """Returns whether the row has `width` cells, apart from empty ones at its end."""
    return len(cells) >= width and not any(cells[width:])


def split(line: str, delimiter: str, number: int) -> list[str]:
    """Returns the cells of the line with this number. A blank stands for any white space."""
    if '"' not in line:
        cells = line.split(None if delimiter == " " else delimiter)
    else:
        line = line.strip().replace("\t", " ") if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise TableError(f"line {number}: {error}. Correct that line.") from None
    return [cell.strip() for cell in cells]


def find_delimiter(lines: Sequence[str], decimal: str | None) -> str:
    """Returns the delimiter that most of the last lines use, or " " for white space."""
    sample = [re.sub(r'"[^"]*"', "q", line) for line in lines[-SAMPLE:]]
    for delimiter in ";|\t,":
        if 2 * sum(delimiter in line for line in sample) <= len(sample) or delimiter == decimal:
            continue
        # Blank-separated numbers may be padded with tabs, or have decimal commas.
        if delimiter == "\t" and len({line.count("\t") for line in sample[1:]}) > 1:
            if len({len(line.split()) for line in sample[1:]}) == 1:
                continue
        if delimiter == "," and all(re.search(r",\d+ +[-+]?\d+(,| |$)", s) for s in sample[-3:]):
            continue
        return delimiter
    return " "


def has_blanks_between_numbers(lines: Sequence[str]) -> bool:
    """Returns whether most of the last lines have several numbers between two tabs."""
    sample = lines[-SAMPLE:]
    mixed = sum(any(map(_holds_several_numbers, line.split("\t"))) for line in sample)
    return mixed > 0 and 2 * mixed >= sum("\t" in line for line in sample)


def _holds_several_numbers(cell: str) -> bool:
    words = cell.split()
    if len(words) < 2 or not looks_numeric(words[-1]) or not NUMBER_OR_DATE.fullmatch(words[0]):
        return False
    return all(parse_number(cell.strip(), mark) is None for mark in ".,")  # as 1 234,5 is one


def common_width(rows: Sequence[Row], header: Sequence[str] = ()) -> int:
    """Returns the most common number of cells per row, without empty columns at the end."""
    counts = Counter(len(row.cells) for row in rows)
    width = max(counts, key=lambda size: (counts[size], size))
    named = max((place for place, name in enumerate(header, start=1) if name), default=1)
    filled = max((len(row.cells) - _empty_at_end(row.cells) for row in rows), default=0)
    return min(width, max(named, filled))


def _empty_at_end(cells: Sequence[str]) -> int:
    return next((count for count, cell in enumerate(reversed(cells)) if cell), len(cells))
