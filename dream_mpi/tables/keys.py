"""Joins the rows of two tables on their keys: their dates, their times and their names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from itertools import compress, repeat
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats, Ints
from dream_mpi.errors import suggest
from dream_mpi.tables import dates
from dream_mpi.tables.base import fold

KeyKind = Literal["date", "time", "name"]
ABSENT, REPEATED = -1, -2  # what a join gives for a key that is in no row, or in several
_WHOLE = re.compile(r"(\d+)(?:\.0*)?")


class Key(NamedTuple):
    """Holds one column by which rows are told apart."""

    kind: KeyKind
    titles: tuple[str, ...]  # one title, or several if a date is composed from several columns
    values: NDArray[Any]  # dates, floats or strings
    utc: dates.Dates | None = None  # the same dates in UTC, if each was written with a time zone

    @property
    def title(self) -> str:
        return self.titles[0] if len(self.titles) == 1 and self.titles[0] else self.kind

    def pick(self, rows: Any) -> Key:
        """Returns the key of these rows."""
        utc = None if self.utc is None else self.utc[rows]
        return self._replace(values=self.values[rows], utc=utc)

    def by_day(self) -> Key:
        """Returns the key without the time of day, if it holds dates."""
        if self.kind != "date":
            return self
        return self._replace(values=self.values.astype("M8[D]").astype("M8[s]"), utc=None)

    def show(self, row: int) -> str:
        """Returns the value in one row, for a message."""
        value = self.values[row]
        if self.kind == "time":
            return f"{self.title} {value:.12g}"
        return dates.show(value) if self.kind == "date" else repr(str(value))


def show_row(keys: Sequence[Key], row: int) -> str:
    """Returns the values of all keys in one row, for a message."""
    return ", ".join(key.show(row) for key in keys)


def join(wanted: Sequence[Key], offered: Sequence[Key]) -> Ints:
    """Returns, for each wanted row, the offered row that has its keys, or ABSENT or REPEATED.

    The two lists have keys of the same kinds, in the same order.
    """
    ours, theirs = _encode(wanted[0], offered[0])
    for pair in zip(wanted[1:], offered[1:], strict=True):
        more_ours, more_theirs = _encode(*pair)
        base = more_ours.max() + 1
        both = np.where((theirs < 0) | (more_theirs < 0), ABSENT, theirs * base + more_theirs)
        ours, theirs = _encode_exactly(ours * base + more_ours, both)
    rows = np.flatnonzero(theirs >= 0)
    found = np.full(ours.max() + 1, ABSENT)
    found[theirs[rows]] = rows
    found[np.bincount(theirs[rows], minlength=len(found)) > 1] = REPEATED
    return found[ours]


def explain_absence(wanted: Sequence[Key], offered: Sequence[Key], row: int) -> str:
    """Says what is offered in place of a wanted row that a join did not find, and what to do."""
    for ours, theirs in zip(wanted, offered, strict=True):
        one = ours.pick([row])
        if join([one], [theirs])[0] != ABSENT:
            continue
        if ours.kind == "name":
            return suggest(str(one.values[0]), dict.fromkeys(theirs.values[:10_000].tolist()))
        if ours.kind == "date" and join([one.by_day()], [theirs.by_day()])[0] >= 0:
            return 'Only the time of day differs. To ignore that, set data.match = "day".'
        first, last = (theirs.show(int(end(theirs.values))) for end in (np.argmin, np.argmax))
        return f"Its rows run from {first} to {last}. Add that row, or leave the observation out."
    return "Give exactly one row for it, or leave the observation out."


def distinct(keys: Sequence[Key]) -> Ints:
    """Numbers the rows from 0 in order of appearance. Rows with the same keys share a number."""
    codes = np.zeros(len(keys[0].values), dtype=np.int64)
    for key in keys:
        own = np.unique(key.values, return_inverse=True)[1]
        _, firsts, codes = np.unique(codes * len(own) + own, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[codes]


def _encode(wanted: Key, offered: Key) -> tuple[Ints, Ints]:
    """Numbers the wanted values, and gives each offered value its number, or ABSENT."""
    if wanted.kind == "name":
        return _encode_names(wanted.values.tolist(), offered.values.tolist())
    if wanted.kind == "time":
        return _encode_times(wanted.values, offered.values)
    if wanted.utc is not None and offered.utc is not None:
        return _encode_exactly(wanted.utc.view(np.int64), offered.utc.view(np.int64))
    return _encode_exactly(wanted.values.view(np.int64), offered.values.view(np.int64))


def _encode_exactly(wanted: NDArray[Any], offered: NDArray[Any]) -> tuple[Ints, Ints]:
    known, ours = np.unique(wanted, return_inverse=True)
    places = _search(known, offered).clip(max=len(known) - 1)
    return ours, np.where(known[places] == offered, places, ABSENT)


def _search(known: NDArray[Any], values: NDArray[Any]) -> Ints:
    """Works like searchsorted, but sorts the values first, which is quicker for very many."""
    order, places = np.argsort(values), np.empty(len(values), dtype=np.int64)
    places[order] = np.searchsorted(known, values[order])
    return places


def _encode_times(wanted: Floats, offered: Floats) -> tuple[Ints, Ints]:
    """Lets times differ by what rounding to six digits does, if that is far less than a step."""
    known, ours = np.unique(wanted, return_inverse=True)
    step = np.diff(known).min() if len(known) > 1 else max(abs(known[0]), 1.0)
    tolerance = np.minimum(1e-5 * np.abs(known) + 1e-9 * step, min(1e-3 * step, 0.01))
    places = _search((known[1:] + known[:-1]) / 2, offered)
    misses, closest = np.abs(offered - known[places]), tolerance.copy()
    np.fmin.at(closest, places, misses)
    return ours, np.where(misses <= closest[places], places, ABSENT)


def _encode_names(wanted: list[str], offered: list[str]) -> tuple[Ints, Ints]:
    """Matches names as they are written, and loosely only those that this does not find."""
    ours, theirs = _encode_texts(wanted, offered)
    is_found = np.bincount(theirs[theirs >= 0], minlength=len(wanted)) > 0
    if (is_lacking := ~is_found[ours]).any():
        lacking, is_spare = np.flatnonzero(is_lacking), theirs < 0
        sides = compress(wanted, is_lacking.tolist()), compress(offered, is_spare.tolist())
        loose_ours, loose_theirs = _encode_texts(*map(_loosen, sides))
        ours[lacking] = lacking[loose_ours]
        theirs[is_spare] = np.where(loose_theirs < 0, ABSENT, lacking[loose_theirs])
    return ours, theirs


def _encode_texts(wanted: list[str], offered: list[str]) -> tuple[Ints, Ints]:
    """Numbers each text by the last wanted row that has it."""
    rows = dict(zip(wanted, range(len(wanted)), strict=True))
    theirs = np.fromiter(map(rows.get, offered, repeat(ABSENT)), np.int64, len(offered))
    if len(rows) == len(wanted):
        return np.arange(len(wanted)), theirs
    return np.fromiter(map(rows.__getitem__, wanted), np.int64, len(wanted)), theirs


def _loosen(names: Iterable[str]) -> list[str]:
    """Returns names without what programs change in passing: case, blanks and leading zeros."""
    return [
        name if name[:1].isalpha() and " " not in name and name.isprintable() else _tidy(name)
        for name in map(str.casefold, names)
    ]


def _tidy(name: str) -> str:
    name = fold(name).removeprefix("'")  # a spreadsheet's mark for "text, not a formula"
    return found[1].lstrip("0") or "0" if (found := _WHOLE.fullmatch(name)) else name
