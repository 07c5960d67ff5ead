"""Parses numbers as they are written in the cells of a table."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

MISSING_WORDS = frozenset(("", "na", "n/a", "#n/a", "nan", "-nan", "+nan", "null", "none"))

NUMBER_OR_DATE = re.compile(r"[-+]?\.?\d[-+\d.,/: eETZ]*")
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC)!)", re.I)
_OVERFLOW = re.compile(r"[-+]?(?:inf(?:inity)?|\*+|nan\(\w*\)|1\.#\w+)", re.IGNORECASE)

_SPELLING = str.maketrans({"\u2212": "-", "d": "e", "D": "e"})
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PLAIN = re.compile(rf"[-+]?(?:\d+(?:\.\d*)?|\.\d+){_EXPONENT}", re.ASCII)
_LOOSE = re.compile(rf"[-+]?[.,]?\d[\d.,'\u00a0\u202f]*{_EXPONENT}", re.ASCII)
_BARE_EXPONENT = re.compile(r"([-+]?\d?\.\d+)([-+]\d{3})", re.ASCII)  # as Fortran writes 1e-100
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,' \u00a0\u202f]\d{3})+(?:\.\d*)?", re.ASCII),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.' \u00a0\u202f]\d{3})+(?:,\d*)?", re.ASCII),
}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS


def looks_numeric(cell: str) -> bool:
    """Returns whether the cell is a number with either decimal mark."""
    if not (_LOOSE.fullmatch(cell.translate(_SPELLING)) or _BARE_EXPONENT.fullmatch(cell)):
        return False
    return any(parse_number(cell, mark) is not None for mark in ".,")


def is_label(cell: str) -> bool:
    """Returns whether the cell is text, and not a number, an overflow or an error code."""
    return not (looks_numeric(cell) or _OVERFLOW.fullmatch(cell) or SPREADSHEET_ERROR.match(cell))


def parse_number(cell: str, decimal: str) -> float | None:
    """Returns the cell's finite number, NaN for a missing value, or None for anything else."""
    if is_missing(cell):
        return math.nan
    text = cell.translate(_SPELLING)
    if found := _BARE_EXPONENT.fullmatch(text):
        text = "e".join(found.groups())
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-+\d{decimal}]", "", text)
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) and math.isfinite(float(text)) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Returns the decimal marks that some cell proves: 1,5 and 1.234,5 do, but 1,234 does not."""
    marks = set()
    for cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(fits) == 1:
                marks.add(fits[0])
    return marks


def why_not_a_number(cell: str, decimal: str) -> str:
    """Returns the cause and the fix for a cell that `parse_number` cannot read."""
    start = f"{cell!r:.60} is not a number"
    if re.match(r"\d{4}-\d\d-\d\d", cell):
        return f"{start}, but a date. Name a column of dates as data.date."
    mark = f" with the decimal mark '{decimal}'" if looks_numeric(cell) else ""
    return f"{start}{mark}. Correct it, or if it marks a missing value, list it in data.missing."
