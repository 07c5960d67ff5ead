"""Splits a PEST control file into its sections, and reads the tables in them or beside them."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from dream_mpi.errors import InputError
from dream_mpi.tables.cells import parse_number
from dream_mpi.text import read_text

MAX_BYTES = 2**28
_WORD = re.compile(r"\"([^\"]*)\"|'([^']*)'|(\S+)")


class ControlLine(NamedTuple):
    """Holds one line of a control file without its comment, and says where it is."""

    place: str
    text: str

    @property
    def words(self) -> list[str]:
        """Splits the line at blanks, except within quotes."""
        return ["".join(parts) for parts in _WORD.findall(self.text)]


class ControlRow(NamedTuple):
    """Holds one row of a table, with its cells by their names in the PEST manual."""

    place: str
    cells: Mapping[str, str]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}")

    def text(self, field: str, default: str | None = None) -> str:
        """Returns a cell. Without a default, it must be filled."""
        cell = self.cells.get(field) or default
        if cell is None or not cell.isprintable():
            raise self.error(f"{field.upper()} is missing, or is not text. Correct it.")
        return cell

    def number(self, field: str, default: float | None = None) -> float:
        """Returns a cell as a finite number. Without a default, it must be filled."""
        if default is not None and not self.cells.get(field):
            return default
        value = parse_number(self.text(field).replace(",", "?"), ".")
        if value is None or math.isnan(value):
            raise self.error(f"{field.upper()} is {self.text(field)!r:.40}. Give a number.")
        return value


class Sections:
    """Gives access to the sections of a classic or a version 2 control file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[str, list[ControlLine]] = {}  # by the title of their section
        self.options: list[str] = []  # the lines of PEST++'s own settings
        lines = (line for line in _read_lines(path) if line.text and line.text[0] != "~")
        if not (first := next(lines, None)) or first.text.lower().split()[0] != "pcf":
            raise InputError(f"{path} is not a PEST control file: it does not begin with pcf.")
        section = None
        for line in lines:
            if line.text.startswith("++"):
                self.options.append(line.text)
            elif line.text.startswith("*"):
                title = " ".join(line.text[1:].partition("~")[0].lower().split())
                section = self.lines.setdefault(title, [])
            elif section is None:
                raise InputError(f"{line.place}: this comes before the first section. Remove it.")
            else:
                section.append(line)

    def take(self, title: str) -> list[ControlLine]:
        """Returns the lines of a section, and removes it, so that only unread ones remain."""
        return self.lines.pop(title, [])

    def table(
        self, title: str, fields: Sequence[str], aliases: Mapping[str, str] = {}
    ) -> list[ControlRow]:
        """Returns the rows of a section whose words are these fields, and of its external files."""
        rows = [as_row(line, fields) for line in self.take(title)]
        return rows + self.external(title, aliases)

    def external(self, title: str, aliases: Mapping[str, str] = {}) -> list[ControlRow]:
        """Returns the rows of the files that a section of version 2 names."""
        lines = self.take(f"{title} external")
        return [row for line in lines for row in self._read_external(line, aliases)]

    def _read_external(self, line: ControlLine, aliases: Mapping[str, str]) -> Iterator[ControlRow]:
        name, *words = line.words
        words = " ".join(words).replace("=", " ").split()
        options = dict(zip(map(str.lower, words[::2]), words[1::2], strict=False))
        separator, missing = options.get("sep", ","), options.get("missing_values")
        if len(separator) != 1 or not separator.isprintable() or separator == '"':
            raise InputError(
                f"{line.place}: sep must be one character, or w for blanks. Correct it."
            )
        header: list[str] | None = None
        for own in _read_lines(find_file(self.path.parent, name)):
            if not own.text.strip(separator * (separator.lower() != "w")):
                continue
            cells = own.words if separator.lower() == "w" else _split(own, separator)
            if header is None:
                header = [aliases.get(cell.lower(), cell.lower()) for cell in cells]
            elif len(cells) != len(header):
                counts = f"{len(cells)} values, but the header has {len(header)} names"
                raise InputError(f"{own.place}: it has {counts}. Correct it.")
            else:
                filled = ("" if cell == missing else cell for cell in cells)
                yield ControlRow(own.place, dict(zip(header, filled, strict=True)))


def as_row(line: ControlLine, fields: Sequence[str]) -> ControlRow:
    """Names the words of a line."""
    return ControlRow(line.place, dict(zip(fields, line.words, strict=False)))


def find_file(folder: Path, name: str) -> Path:
    """Returns a file's path, allowing for Windows' backslashes and another letter case."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        try:
            if not (path / part).exists():
                names = (entry.name for entry in path.iterdir())
                part = next((own for own in names if own.lower() == part.lower()), part)
        except (OSError, ValueError):
            pass  # whoever opens it will say why that fails
        path /= part
    return path


def _split(line: ControlLine, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line.text], delimiter=separator))]
    except csv.Error as error:
        raise InputError(f"{line.place}: {error}. Correct that line.") from None


def _read_lines(path: Path) -> Iterator[ControlLine]:
    try:
        if not path.is_file():
            raise ValueError("there is no such file")
        if path.stat().st_size > MAX_BYTES:
            raise ValueError("it is over the limit of 256 MiB")
        lines = read_text(path).split("\n")
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot read it ({reason}). Check the path.") from None
    for number, line in enumerate(lines, start=1):
        yield ControlLine(f"{path}, line {number}", re.split(r"(?:^|\s)#", line)[0].strip())
