"""Decides from the header of a model's output which columns hold values, and which hold keys."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Ints
from dream_mpi.problem.labels import Labels
from dream_mpi.tables.base import DATE_TITLES, KEY_TITLES, TableError, fold
from dream_mpi.tables.keys import ABSENT, Key, KeyKind, join
from dream_mpi.tables.reader import TableReader, listed


class KeySearch(NamedTuple):
    """Says where the output may have one key of the observations."""

    key: Key
    is_of_series: bool  # the key has a value for each series, and not for each row
    candidates: list[list[int]]  # each is a column, or the several that make up a date
    is_sure: bool  # the only candidate has the key's title, or is named in the settings
    is_declared: bool  # the candidates are named in the settings


class OutputColumns(NamedTuple):
    """Holds the roles of an output's columns."""

    values: list[int]  # the columns of simulated values
    searches: list[KeySearch]
    across: KeySearch | None  # the key whose values are the titles of the columns in `values`
    places: Ints  # for each value of `across`, a position in `values`, or ABSENT
    labels: list[int]  # the columns that may be keys, and are read as text
    times: list[int]  # the columns that may be keys, and are read as numbers
    unused: list[int]  # columns that are left aside because they look like keys


def choose_columns(reader: TableReader, labels: Labels, shape: tuple[int, int]) -> OutputColumns:
    """Assigns the columns of the reader's open table, for observations of this shape."""
    series = shape[1]
    settings, texts = reader.settings, list(reader.source.label_columns)
    declared: dict[KeyKind, list[list[int]]] = {
        "date": [when] if (when := reader.date_columns()) else [],
        "time": [[reader.find(column)] for column in listed(settings.time)],
        "name": [[reader.find(column)] for column in listed(settings.names)],
    }
    given = [reader.find(column) for column in listed(settings.column)]
    searches = [_search(reader, key, False, declared, labels) for key in labels.rows]
    searches += [_search(reader, key, True, declared, labels) for key in labels.series]
    named = [index for options in declared.values() for columns in options for index in columns]
    keys = {*texts, *named, *(j for one in searches if one.is_sure for j in one.candidates[0])}
    free = given or [index for index in range(reader.width) if index not in keys]

    across, places, values = None, np.empty(0, dtype=np.int64), free
    for search in sorted(searches, key=lambda one: not one.is_of_series):
        if search.key.kind == "name" and not search.is_sure and across is None:
            # A series' column that holds text is then reported, and no other takes its place.
            eligible = free if given or not search.is_of_series else [*free, *texts]
            found = _among_titles(reader, search.key, eligible)
            if search.is_of_series and series > 1 and len(free) == series and len(given) != series:
                _refuse_misplaced(search.key, found, free)
            count = len(np.unique(found[found >= 0]))
            if count >= max(series, len(given)) if search.is_of_series else count > 0:
                across, values = search, np.unique(found[found >= 0]).tolist()
                places = np.where(found >= 0, np.searchsorted(values, found), ABSENT)
    if across is None and not given:
        titled = _titled(reader, (labels.title,)) if labels.title else []
        is_complete = len(free) == reader.width and len(free) in (series, shape[0] * series)
        values = titled or [j for j in free if is_complete or not _has_key_title(reader, j)]
    if not values:
        raise TableError("it has no column of numbers beside its keys. Add the simulated values.")

    searches = [one for one in searches if one is not across]
    unused = [*dict.fromkeys([*named, *(j for j in texts if _is_key_like(reader, j))])]
    unused += [j for j in range(reader.width) if _has_key_title(reader, j) and j not in unused]
    unused = [j for j in unused if j not in values]
    as_text = {j for one in searches for own in one.candidates for j in own if len(own) == 1}
    times = {j for one in searches if one.key.kind == "time" for [j] in one.candidates}
    times |= {j for one in searches for own in one.candidates if len(own) > 1 for j in own}
    times -= set(texts)
    return OutputColumns(
        values, searches, across, places, sorted(as_text - times), sorted(times), unused
    )


def _search(
    reader: TableReader,
    key: Key,
    is_of_series: bool,
    declared: dict[KeyKind, list[list[int]]],
    labels: Labels,
) -> KeySearch:
    """Looks for a key among the declared columns, then by its title, and then by its kind."""
    titled, own = _titled(reader, key.titles), declared[key.kind]
    needed = _count_names(labels) if key.kind == "name" else 1
    if titled and (titled in own or len(own) < max(needed, 1)):
        return KeySearch(key, is_of_series, [titled], True, titled in own)
    is_optional = is_of_series and len(key.values) == 1 and labels.title is None
    if own:
        is_sure = len(own) == needed == 1 and not is_optional
        return KeySearch(key, is_of_series, own, is_sure, not is_optional)
    texts, titles = reader.source.label_columns, [fold(n) for n in (*reader.headers, [])[0]]
    if labels.is_inferred and not is_of_series and key.kind != "date":
        columns = []
    elif key.kind == "time":  # since "hour" is no guess for "day"
        columns = [j for j, n in enumerate(titles) if n in ("time", "t") or (not n and j in texts)]
    elif key.kind == "date":
        columns = [
            *texts,
            *(j for j, n in enumerate(titles) if n in DATE_TITLES and j not in texts),
        ]
    else:
        columns = list(texts)
    return KeySearch(key, is_of_series, [[index] for index in columns], False, False)


def _count_names(labels: Labels) -> int:
    """Counts the keys of names that an output with one column of values would need."""
    of_series = sum(len(key.values) > 1 or labels.title is not None for key in labels.series)
    return of_series + sum(key.kind == "name" for key in labels.rows)


def _titled(reader: TableReader, titles: tuple[str, ...]) -> list[int]:
    """Returns the columns that have these titles, or none unless all are there."""
    with contextlib.suppress(TableError):
        return [reader.find(title) for title in titles] if all(titles) else []
    return []


def _among_titles(reader: TableReader, key: Key, columns: list[int]) -> Ints:
    """Returns, for each value of a key, the one of these columns that has it as its title."""
    best = np.full(len(key.values), ABSENT)
    for names in reader.headers if columns else ():
        found = join([key], [key._replace(values=np.array([names[j] for j in columns]))])
        if (found >= 0).sum() > (best >= 0).sum():
            best = np.where(found >= 0, np.array(columns)[found.clip(0)], ABSENT)
    return best


def _refuse_misplaced(key: Key, found: Ints, columns: list[int]) -> None:
    """Refuses columns of which only some have a series' name, if their order contradicts it."""
    if (found < 0).any() and ((found >= 0) & (found != columns)).any():
        name = key.show(int(np.argmax(found < 0)))
        raise TableError(
            f"it has no column {name}, and its other columns are not in the order of the series. "
            "Give each column the name of its series."
        )


def _has_key_title(reader: TableReader, index: int) -> bool:
    title = fold(reader.title(index + 1))
    return title in KEY_TITLES and (title != "t" or index == 0)  # a later T may be a temperature


def _is_key_like(reader: TableReader, index: int) -> bool:
    """Returns whether a column of labels comes first, as keys do and flags or remarks do not."""
    return index == 0 or _has_key_title(reader, index)
