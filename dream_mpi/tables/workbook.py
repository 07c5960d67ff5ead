"""Turns a sheet of an .xlsx workbook into tab-separated text, with a line for each of its rows."""

from __future__ import annotations

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dream_mpi.errors import suggest
from dream_mpi.tables.base import TableError, fold
from dream_mpi.tables.cells import looks_numeric, parse_number

MAX_UNPACKED = 2**27  # bytes, which is about three million cells
MAX_CELLS = 10**7  # of one sheet, with the empty ones between those that are filled
_USE_CSV = "Save the columns that you need as CSV."
_TOO_MANY_CELLS = f"its sheet spans more than {MAX_CELLS:,} cells. {_USE_CSV}"
_NO_RESULT = "a formula without a saved result"


def sheet_as_text(path: Path, sheet: str | int | None, decimal: str | None) -> str:
    """Returns the values of a sheet, given by name or position, or of the only one with numbers.

    Numbers get a decimal point, and dates are written as ISO dates. `decimal` is the mark in any
    numbers that are stored as text.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise TableError(
                    "it is a ZIP archive, but not a workbook. Save it as .xlsx or CSV."
                )
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED:
                raise TableError(f"it unpacks to more than the limit of 128 MiB. {_USE_CSV}")
        with warnings.catch_warnings(), _opened(path, True) as book:
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            chosen = _choose(book, sheet)
            rows = [[_written(value, decimal) for value in row] for row in _rows(chosen)]
            if any("" in row for row in rows):
                _mark_formulas(path, chosen.title, rows)
    except TableError:
        raise
    except Exception as error:  # a damaged file can make openpyxl raise nearly anything
        raise TableError(f"cannot read it as a workbook ({error}). Save it again.") from None
    width = max(map(len, rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise TableError(_TOO_MANY_CELLS)
    return "\n".join("\t".join(row) + "\t" * (width - max(len(row), 1)) for row in rows)


def _opened(path: Path, with_results: bool) -> contextlib.closing[Any]:
    """Opens a workbook, in which a formula's cell holds either its result or the formula."""
    import openpyxl

    content = io.BytesIO(path.read_bytes())  # since openpyxl would judge a path by its suffix
    book = openpyxl.load_workbook(content, read_only=True, data_only=with_results, keep_links=False)
    return contextlib.closing(book)


def _choose(book: Any, sheet: str | int | None) -> Any:
    sheets = {own.title: own for own in book.worksheets}
    if sheet is None:
        shown = [own for own in sheets.values() if own.sheet_state == "visible"]
        filled = [own for own in shown if _has_numbers(own)] if len(shown) > 1 else []
        if len(filled) > 1:
            titles = ", ".join(repr(own.title) for own in filled)
            raise TableError(f"its sheets {titles} all hold numbers. Name one in data.sheet.")
        return (filled or shown or book.worksheets)[0]
    for title, own in sheets.items():
        if fold(title) == fold(str(sheet)):
            return own
    if isinstance(sheet, int) and 1 <= sheet <= len(sheets):
        return book.worksheets[sheet - 1]
    raise TableError(f"it has no sheet {sheet!r}, for data.sheet. {suggest(str(sheet), sheets)}")


def _has_numbers(sheet: Any) -> bool:
    return any(isinstance(value, int | float) for row in _rows(sheet) for value in row)


def _rows(sheet: Any) -> Iterator[tuple[object, ...]]:
    """Yields the values of each row, from the first column to the last that it has."""
    sheet.reset_dimensions()  # some programs state a wrong size
    cells = 0
    for row in sheet.iter_rows(values_only=True):
        if (cells := cells + len(row) + 1) > MAX_CELLS:
            raise TableError(_TOO_MANY_CELLS)
        yield row


def _mark_formulas(path: Path, title: str, rows: list[list[str]]) -> None:
    """Marks the formulas that were never calculated, which would otherwise count as missing."""
    with _opened(path, True) as results, _opened(path, False) as formulas:
        sheets = results[title], formulas[title]
        for sheet in sheets:
            sheet.reset_dimensions()
        for row, cells, written in zip(rows, *(sheet.iter_rows() for sheet in sheets), strict=True):
            for place, (cell, source) in enumerate(zip(cells, written, strict=True)):
                # A formula whose result is empty text has the type of text.
                if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                    row[place] = _NO_RESULT


def _written(value: object, decimal: str | None) -> str:
    """Returns a cell's value as the text reader understands it."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, datetime.datetime):  # stored as a fraction of a day, so rounded here
        rounded = (value + datetime.timedelta(milliseconds=500)).replace(microsecond=0)
        return rounded.isoformat().removesuffix("T00:00:00")
    if not isinstance(value, str):
        return str(value)
    text = re.sub(r"[\t\r\n]+", " ", value).strip()
    if looks_numeric(text) and (decimal == "," or "," in text):
        marks = [decimal] if decimal else [".", ","]
        found = {parse_number(text, mark) for mark in marks} - {None}
        return repr(found.pop()) if len(found) == 1 else f"{text} as text"
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
