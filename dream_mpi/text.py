"""Reads text in the encodings that people use, and formats numbers and times for people."""

from __future__ import annotations

import codecs
import contextlib
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> tuple[str, str]:
    """Returns the text, and an encoding that writes it back. A UTF-8 byte order mark is dropped."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:  # UTF-16 without a byte order mark
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    for attempt in (encoding, "cp1252"):
        with contextlib.suppress(UnicodeDecodeError):
            return raw.decode(attempt).removeprefix("\ufeff"), attempt
    return raw.decode("latin-1"), "latin-1"


def read_text(path: Path) -> str:
    """Returns a file's text with Unix line ends. Raises OSError, or ValueError if it is binary."""
    text = decode(path.read_bytes())[0]
    if "\0" in text:
        raise ValueError("it is not a text file")
    if "\r" in text:
        text = re.sub(r"\r+\n", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
    return text.replace("\r", "\n").rstrip("\x1a")


def duration(seconds: float) -> str:
    """Formats a span of time to two or three digits, such as '35 us' or '2h05m'."""
    if seconds < 0.9995e-3:  # or it would round to 1e+03
        return f"{seconds * 1e6:.3g} us"
    if seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    if seconds < 100:
        return f"{seconds:.3g} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes}m{rest:02d}s"
    hours, minutes = divmod(minutes, 60)
    return f"{hours}h{minutes:02d}m" if hours < 48 else f"{hours // 24}d{hours % 24:02d}h"


def plural(count: int, noun: str) -> str:
    """Formats a count with its noun, such as '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def align(rows: list[list[str]]) -> list[str]:
    """Returns the lines of a table, with the first column aligned left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def percent(share: float) -> str:
    """Formats a share as a percentage, with two significant digits if it is below 1%."""
    return f"{share:.1%}" if share >= 0.01 or not share else f"{100 * share:.2g}%"
