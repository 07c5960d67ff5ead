"""Finds the row of a model's output that belongs to each observation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Ints
from dream_mpi.models.matching.columns import KeySearch, OutputColumns
from dream_mpi.problem.labels import Labels
from dream_mpi.problem.observations import Observations
from dream_mpi.tables.base import TableError
from dream_mpi.tables.keys import ABSENT, Key, distinct, explain_absence, join, show_row
from dream_mpi.tables.reader import TableReader


class Mismatch(TableError):
    """Reports a table that can be read, but lacks a value for some observation."""


class CellMatch(NamedTuple):
    """Holds, for each cell of the observations, its place among the output's values, or ABSENT."""

    rows: Ints
    columns: Ints
    keys: list[Key]  # of the output's rows
    by: list[str]  # the titles of the observations' keys that were used


class Unmatched(NamedTuple):
    """Says why an output's keys gave no match. Its rows may still be paired by position."""

    reason: str | None  # None if the output has none of the observations' keys
    keys: list[Key]


class CellKeys:
    """Gives the keys of the observations cell by cell, in the order of the flat record."""

    def __init__(self, observations: Observations) -> None:
        assert observations.record is not None
        self.labels, record = observations.labels, observations.record
        self.shape = len(record), observations.series
        self.rows = self.labels.key_rows(self.shape).ravel()
        plain = self.labels.table_rows
        self.plain_rows = self.rows if plain is None else plain.ravel()  # of output without keys
        self.series = np.tile(np.arange(self.shape[1]), self.shape[0])
        self.needed = np.flatnonzero(~np.isnan(record))

    def of(self, key: Key, is_of_series: bool) -> Key:
        """Returns a key of the rows or of the series, with a value for each cell."""
        return key.pick(self.series if is_of_series else self.rows)

    def describe(self, cell: int) -> str:
        """Names one observation by its keys, or else by its row."""
        labels, row = self.labels, int(self.rows[cell])
        parts = [show_row(labels.rows, row) if labels.rows else f"row {row + 1}"]
        if self.shape[1] > 1 or labels.title is not None:
            series = int(self.series[cell])
            parts.append(show_row(labels.series, series) or f"series {series + 1}")
        return ", ".join(parts)


def match_cells(
    reader: TableReader, columns: OutputColumns, cells: CellKeys
) -> CellMatch | Unmatched:
    """Joins the loaded output with the observations. Raises Mismatch if some have no value."""
    pairs, problem = _find_keys(reader, columns.searches, cells.labels)
    offered, across = [key for _, key in pairs], columns.across
    searches = [search for search, _ in pairs] + ([across] if across else [])
    if not pairs and (across is None or across.is_of_series):
        return Unmatched(problem, offered)

    length, series = len(reader.numbers(columns.values[0])), cells.shape[1]
    wanted = [cells.of(search.key, search.is_of_series) for search, _ in pairs]
    told_apart = [cells.of(search.key, search.is_of_series) for search in searches]
    if across is not None:
        places = columns.places[cells.series if across.is_of_series else cells.rows]
    elif any(search.is_of_series for search in searches):  # a long table
        if len(columns.values) > 1:
            return Unmatched(problem, offered)
        places = np.zeros_like(cells.series)
    elif len(columns.values) == series:
        places = cells.series
        told_apart.append(Key("time", (), places))
    else:
        return Unmatched(problem, offered)
    if lacking := _lacking_key(cells, searches, told_apart):
        return Unmatched(problem or f"it has no column for {lacking}. Add one.", offered)

    # Without a key of its rows, it must have a single row, with a column for each name.
    rows = join(wanted, offered) if pairs else np.full(len(places), 0 if length == 1 else ABSENT)
    is_found = (rows >= 0) & (places >= 0) & (cells.rows >= 0)
    if is_found[cells.needed].all():
        by = [one.key.title for one in searches if not (one is across and one.is_of_series)]
        return CellMatch(np.where(is_found, rows, ABSENT), places, offered, by)

    failed = cells.needed[~is_found[cells.needed]]
    cell, count = int(failed[0]), f" and {len(failed) - 1:,} more" * (len(failed) > 1)
    if places[cell] < 0 or not pairs:
        advice = "Give the output one row, with a column for each name."
    else:
        advice = explain_absence(wanted, offered, cell)
    found = "no value" if rows[cell] == ABSENT or places[cell] < 0 else "several values"
    reason = f"it has {found} for the observation at {cells.describe(cell)}{count}. {advice}"
    # A time column that no setting names may use another unit or origin, so a miss is no error.
    is_vague = cells.labels.is_inferred and any(key.kind == "time" for key in wanted)
    if (len(failed) < len(cells.needed) and not is_vague) or any(
        search.is_declared for search in searches
    ):
        hint = ' To pair the rows as they come, set data.match = "position".'
        raise Mismatch(reason + hint * (length == cells.shape[0]))
    return Unmatched(reason, offered)


def _find_keys(
    reader: TableReader, searches: list[KeySearch], labels: Labels
) -> tuple[list[tuple[KeySearch, Key]], str | None]:
    """Returns the keys that the output has, and the error if a likely key could not be read."""
    pairs, taken, problem = [], [], None
    for search in sorted(searches, key=lambda one: not one.is_sure):
        found = []
        for columns in (columns for columns in search.candidates if columns not in taken):
            try:
                key = _read_key(reader, search.key, columns, labels.date_format)
            except TableError as error:
                if search.is_declared:
                    raise
                problem = str(error) if search.is_sure else problem
                continue
            key = key.by_day() if labels.match == "day" else key
            if search.is_sure or key.kind == "date" or (join([search.key], [key]) != ABSENT).any():
                found.append((columns, key))
        if len(found) == 1:
            pairs.append((search, found[0][1]))
            taken.append(found[0][0])
    return pairs, problem


def _read_key(reader: TableReader, like: Key, columns: list[int], date_format: str | None) -> Key:
    """Reads a key of the output. Its dates may also be written as those of the observations are."""
    try:
        return reader.key(like.kind, columns)
    except TableError:
        if like.kind != "date" or date_format is None:
            raise
        return reader.key(like.kind, columns, date_format)


def _lacking_key(cells: CellKeys, searches: list[KeySearch], told_apart: list[Key]) -> str | None:
    """Names a key without which observations that differ would get the same simulated value."""
    labels, used = cells.labels, [id(search.key) for search in searches]
    if cells.shape[0] > 1 and all(search.is_of_series for search in searches):
        return repr(labels.rows[0].title) if labels.rows else "the dates, times or names"
    others = [(key, False) for key in labels.rows if id(key) not in used]
    others += [(key, True) for key in labels.series if id(key) not in used and len(key.values) > 1]
    if not others and not labels.is_inferred:
        return None
    known = [key.pick(cells.needed) for key in told_apart]
    count = distinct(known).max()
    for key, is_of_series in others:
        if distinct([*known, cells.of(key, is_of_series).pick(cells.needed)]).max() > count:
            return repr(key.title)
    # Only keys that the run file names can say that two observations repeat one measurement.
    is_vague = labels.is_inferred and count + 1 < len(cells.needed)
    return "what tells the observations apart" if is_vague else None
