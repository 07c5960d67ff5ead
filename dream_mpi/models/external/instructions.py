"""Follows PEST instruction files, which say where the numbers are in a program's output."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from dream_mpi.tables.cells import parse_number

# As in PEST++, a comma ends a number, but the instruction w does not stop at one.
_BLANKS = " \t,"
_WORD = re.compile(r"[^ \t,]+")
_GAP, _GAP_OR_COMMA = re.compile(r"[ \t]+"), re.compile(r"[ \t,]+")
_COMMA_WARNING = (
    "it can only be read if the instruction w stops at commas, so w does that here, unlike in "
    "PEST. To be exact, write the comma as a marker, like @,@, or skip a number with !dum!."
)
_ITEMS = {
    "advance": re.compile(r"[lL]()(\d{1,9})()"),
    "blank": re.compile(r"[wW]()()()"),
    "tab": re.compile(r"[tT]()(\d{1,9})()"),
    "free": re.compile(r"!([^!]+)!()()"),
    "fixed": re.compile(r"\[([^]]+)\](\d{1,9}):(\d{1,9})"),
    "semi": re.compile(r"\(([^)]+)\)(\d{1,9}):(\d{1,9})"),
}


class InstructionError(ValueError):
    """Reports faulty instructions, or output that does not fit them."""


class Item(NamedTuple):
    """Holds one instruction, and the number of its line in the instruction file."""

    kind: str  # one of _ITEMS, or "primary" or "secondary" for a marker
    text: str  # the marker, or the observation's name
    first: int
    last: int
    line: int


class Instructions:
    """Parses an instruction file once, and then reads any number of outputs with it."""

    def __init__(self, text: str) -> None:
        header, *lines = text.split("\n")
        found = re.fullmatch(r"\s*(?:pif|jif)\s+([^\w\s\[\]():&!])\s*", header, re.IGNORECASE)
        if found is None:
            raise InstructionError(
                'line 1 must be pif and a marker sign, like "pif @". Correct it.'
            )
        self._items: list[Item] = []
        for number, line in enumerate(lines, start=2):
            self._items += _parse_line(line.strip(), found[1], number, not self._items)
        reading = (item for item in self._items if item.kind in ("free", "fixed", "semi"))
        self.names = [item.text for item in reading if item.text != "dum"]
        if not self.names:
            raise InstructionError("it reads no observation. Add one, such as !flow1!.")
        self.warning: str | None = None  # set once an output has needed w to stop at commas

    def read(self, text: str) -> list[float]:
        """Returns a value for each of `names` from a program's output."""
        lines = text.removesuffix("\n").split("\n")
        try:
            return self._follow(lines, _GAP)
        except InstructionError as error:
            try:
                values = self._follow(lines, _GAP_OR_COMMA)
            except InstructionError:
                raise error from None
        self.warning = _COMMA_WARNING
        return values

    def _follow(self, lines: list[str], gaps: re.Pattern[str]) -> list[float]:
        """Carries out the instructions. `gaps` are what the instruction w moves over."""
        items, values = self._items, []
        row, line, cursor = -1, "", 0  # `cursor` counts the characters already read
        for number, (kind, name, first, last, source) in enumerate(items):
            cell = None
            if kind in ("advance", "primary"):
                markers = self._markers_from(number)
                if (row := _search(lines, row + max(first, 1), max(first, 1), markers)) < 0:
                    sought = f"has no further {markers[0]!r}" if markers else "has too few lines"
                    raise InstructionError(f"it {sought}, for line {source} of the instructions.")
                line = lines[row]
                cursor = line.index(name) + len(name)
            elif kind == "secondary":
                cursor = place + len(name) if (place := line.find(name, cursor)) >= 0 else -1
            elif kind == "blank":
                gap = gaps.search(line, cursor)
                cursor = gap.end() if gap and gap.end() < len(line) else -1
            elif kind == "tab":
                cursor = first if first <= len(line) else -1
            elif kind == "fixed":
                cell, cursor = line[first - 1 : last].strip(), last
            elif not (word := _WORD.search(line, max(first - 1, 0) if kind == "semi" else cursor)):
                cursor = -1
            elif kind == "semi":
                after_blanks = (line.rfind(blank, 0, word.start()) + 1 for blank in _BLANKS)
                start = max(cursor * (cursor < first), *after_blanks)
                cell, cursor = line[start : word.end()], word.end() if word.start() < last else -1
            else:
                cursor, after = word.end(), items[number + 1 : number + 2]
                if after and after[0].kind == "secondary":  # which may touch the number
                    place = line.find(after[0].text, word.start() + 1)
                    cursor = place if 0 <= place < cursor else cursor
                cell = line[word.start() : cursor]
            if cursor < 0:
                sought = repr(name) if name else "further field"
                raise InstructionError(
                    f"line {row + 1} has no {sought}, for line {source} of the instructions."
                )
            if cell is not None and name != "dum":
                value = parse_number(cell.replace(" ", "?").replace(",", "?"), ".")
                if not cell or value is None:
                    raise InstructionError(
                        f"line {row + 1}: {cell!r}, for {name}, is not a number."
                    )
                values.append(value)
        return values

    def _markers_from(self, number: int) -> list[str]:
        """Returns the markers that directly follow item `number`, and that item if it is one."""
        markers = [self._items[number].text] * (self._items[number].kind == "primary")
        while (number := number + 1) < len(self._items) and self._items[number].kind == "secondary":
            markers.append(self._items[number].text)
        return markers


def _search(lines: list[str], start: int, step: int, markers: list[str]) -> int:
    """Returns the first line from `start` on that has the markers in their order, or -1.

    After `lN`, PEST++ tries every Nth line. Those come first here, and then the lines between.
    """
    between = range(start, len(lines)) if step > 1 else ()
    for row in itertools.chain(range(start, len(lines), step), between):
        place = 0
        for marker in markers:
            if (place := lines[row].find(marker, place)) < 0:
                break
            place += len(marker)
        else:
            return row
    return -1


def _parse_line(line: str, mark: str, number: int, is_first: bool) -> Iterator[Item]:
    begins = not line.startswith("&") or is_first
    pieces = line.removeprefix("&").split(mark)
    if len(pieces) % 2 == 0 or not all(pieces[1::2]):
        raise InstructionError(f"line {number} has an empty or unclosed marker. Check each {mark}.")
    for place, piece in enumerate(pieces):
        if place % 2:
            yield Item("primary" if begins else "secondary", piece, 0, 0, number)
            begins = False
            continue
        for word in piece.split():
            item = _parse_item(word, number)
            if begins and item.kind != "advance":
                raise InstructionError(
                    f"line {number} must begin with a line advance such as l1, a marker, or &."
                )
            yield item
            begins = False


def _parse_item(word: str, number: int) -> Item:
    for kind, pattern in _ITEMS.items():
        if found := pattern.fullmatch(word):
            first, last = int(found[2] or 1), int(found[3] or found[2] or 1)
            if 1 <= first <= last:
                return Item(kind, found[1].lower(), first, last, number)
    raise InstructionError(
        f"line {number}: {word!r} is not an instruction. "
        "Use lN, w, tN, !name!, [name]a:b or (name)a:b."
    )
