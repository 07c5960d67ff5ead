"""Reads one of the files that [data] names: its wanted columns, and the keys of its rows."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import DataSettings, FileSettings, SourceSettings
from dream_mpi.errors import SettingError
from dream_mpi.tables import dates
from dream_mpi.tables.base import (
    DATE_TITLES,
    KEY_TITLES,
    TIME_TITLES,
    TableError,
    fold,
    in_terms_of,
)
from dream_mpi.tables.keys import Key, KeyKind, distinct, show_row
from dream_mpi.tables.reader import TableReader, listed
from dream_mpi.text import plural

OBSERVED = "data.column"
_USUAL_MISSING_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -9999.0, -99999.0)
_MOST_INFERRED = 4  # the most columns of a file that are tried as keys


@dataclass
class Messages:
    """Collects what the log should say about the data."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass
class DataFile:
    """Holds what was read from one file. Each column is stored under the setting that names it."""

    key: str  # the setting that names the file
    path: str
    columns: dict[str, NDArray[Any]] = field(default_factory=dict)
    titles: dict[str, list[str]] = field(default_factory=dict)
    keys: tuple[Key, ...] = ()
    group: tuple[Key, ...] = ()
    inferred: tuple[Key, ...] = ()  # columns that look like keys, where the settings name none
    disorder: str | None = None  # says where its dates or times first fail to rise

    def error(self, problem: str) -> SettingError:
        return SettingError(self.key, f"{self.path}: {problem}")


def is_other_file(entry: object) -> bool:
    """Returns whether an entry of `data.inputs` or `data.column` names a file of its own."""
    return isinstance(entry, dict) and "file" in entry


def read_other_file(key: str, entry: object, data: DataSettings, messages: Messages) -> DataFile:
    """Reads and scales the column that the table under `key` names.

    The file inherits the date, time and names of [data], if it has columns with those titles.
    """
    settings = SourceSettings.model_validate(entry)
    wanted = {key: {"sum": settings.sum} if settings.sum else settings.column}
    if key.startswith(OBSERVED) and data.dates and not settings.rows:
        settings = settings.with_defaults({"dates": data.dates})
    found = read_data_file(key, settings, wanted, messages, like=data)
    if found.columns[key].dtype.kind == "f":
        found.columns[key] = found.columns[key] * settings.scale
    return found


def read_data_file(
    table: str,
    settings: FileSettings,
    wanted: Mapping[str, Any],
    messages: Messages,
    like: DataSettings | None = None,
    infers_keys: bool = False,
) -> DataFile:
    """Reads the file of the settings under the key `table`.

    `wanted` has, by the setting that asks for it, a column, a list of them, a table with their
    `sum`, or None for the only column. An input that is a key column keeps its dates or its text.
    """
    found, reader = DataFile(f"{table}.file", str(settings.file)), TableReader(settings)
    key, places = found.key, {}
    try:
        with reader.opened(Path(found.path)):
            if like is not None:
                reader.settings = _with_keys_of(like, reader)
            for key, entry in wanted.items():
                columns = listed(entry["sum"] if isinstance(entry, dict) else entry)
                if not columns and reader.width > 1:
                    own = key if like is None else f"{table}.column"
                    raise TableError(f"it has {reader.width} columns. Say which to use, in {own}.")
                places[key] = [reader.find(column) for column in columns or [1]]
                found.titles[key] = [reader.title(column) for column in columns or [1]]
            if not (places or settings.names):
                raise TableError("nothing is read from it. Name columns in data.inputs.")
            named: dict[str, list[int]] = {}
            for word in ("time", "names", "group"):
                key, given = f"{table}.{word}", getattr(reader.settings, word, None)
                named[word] = [reader.find(column) for column in listed(given)]
            key = found.key
            _read(reader, places, named, found, infers_keys)
            span = _span(found.keys)
            messages.notes.append(f"Read {reader.extent()}{span}, from {found.path}.")
            doubts = [f"{found.path}: {in_terms_of(table, w)}" for w in reader.source.warnings]
            messages.warnings += [text for text in doubts if text not in messages.warnings]
    except TableError as error:
        message = f"{found.path}: {in_terms_of(table, str(error))}"
        raise SettingError(key.split(" ")[0], message) from None
    for key, entry in wanted.items():
        if (values := found.columns[key]).dtype.kind == "f":
            warn_of_codes(values, key, table, messages)
            found.columns[key] = values if isinstance(entry, list) else values.sum(axis=1)
    return found


def _read(
    reader: TableReader,
    places: Mapping[str, list[int]],
    named: Mapping[str, list[int]],
    found: DataFile,
    infers_keys: bool,
) -> None:
    """Loads the wanted columns at their `places`, and the keys in the `named` columns."""
    when, names = reader.date_columns(), [*named["names"], *named["group"]]
    key_columns: list[tuple[KeyKind, list[int]]] = [("date", when)] if when else []
    key_columns += [("time", [index]) for index in named["time"]]
    key_columns += [("name", [index]) for index in dict.fromkeys(names)]
    as_text = {
        key: columns[0]
        for key, columns in places.items()
        if key.startswith("data.inputs.") and len(columns) == 1
        if columns[0] in reader.source.label_columns and columns[0] in (*when, *names)
    }
    numbers = [index for key, columns in places.items() if key not in as_text for index in columns]
    guesses = _key_like(reader, places) if infers_keys and not key_columns else []
    times = [*named["time"], *(index for kind, index in guesses if kind == "time")]
    reader.load([*numbers, *times], [*names, *(i for kind, i in guesses if kind != "time")])

    keys = {columns[0]: reader.key(kind, columns) for kind, columns in key_columns}
    found.keys, found.group = tuple(keys.values()), tuple(keys[i] for i in named["group"])
    found.inferred = tuple(filter(None, (_try_key(reader, *guess) for guess in guesses)))
    if any(key.kind == "date" for key in found.inferred):  # then a column "T" is not a time
        found.inferred = tuple(key for key in found.inferred if key.kind != "time")
    for key in (key for key in found.keys if key.kind != "name"):
        for row in np.flatnonzero(np.isnan(key.values)).tolist():
            raise TableError(f"{reader.place(row)} has no {key.kind}. Fill it in, or remove it.")
    for key in [key for key in found.keys if key.kind != "name"][:1]:
        for row in np.flatnonzero(key.values[1:] <= key.values[:-1])[:1].tolist():
            found.disorder = (
                f"{reader.place(row + 1)}: {key.show(row + 1)} does not come after "
                f"{key.show(row)}. Sort the rows, and remove repeats."
            )
    for name, columns in places.items():
        if name in as_text:
            found.columns[name] = keys[as_text[name]].values
        else:
            found.columns[name] = np.column_stack([reader.numbers(index) for index in columns])


def _key_like(reader: TableReader, places: Mapping[str, list[int]]) -> list[tuple[KeyKind, int]]:
    """Returns the columns that hold text, or whose titles are those of keys."""
    if not reader.headers:
        return []
    titles = {index: fold(reader.title(index + 1)) for index in range(reader.width)}
    texts, fitted = set(reader.source.label_columns), places.get(OBSERVED, [])
    found: list[tuple[KeyKind, int]] = []
    for index, title in titles.items():
        if index not in fitted and (index in texts or title in KEY_TITLES):
            found.append(("time" if title in TIME_TITLES and index not in texts else "name", index))
    return sorted(found, key=lambda one: titles[one[1]] not in KEY_TITLES)[:_MOST_INFERRED]


def _try_key(reader: TableReader, kind: KeyKind, index: int) -> Key | None:
    """Returns a column as a key if it can be one: dates, times, or text that names each row."""
    title = fold(reader.title(index + 1))
    if kind == "name" and (title in DATE_TITLES or index in reader.source.label_columns):
        with contextlib.suppress(TableError):
            return reader.key("date", [index])
    with contextlib.suppress(TableError):
        key = reader.key(kind, [index])
        if kind == "time":
            return None if np.isnan(key.values).any() else key
        if title in KEY_TITLES or distinct([key])[-1] == len(key.values) - 1:
            return key
    return None


def _with_keys_of(data: DataSettings, reader: TableReader) -> FileSettings:
    """Returns the open file's settings, with the key columns of [data] if they name none."""
    settings = reader.settings
    if settings.date or settings.time or settings.names:
        return settings
    titles = {fold(name) for names in reader.headers for name in names}
    for word in ("date", "time", "names"):
        columns = listed(getattr(data, word))
        if columns and all(isinstance(name, str) and fold(name) in titles for name in columns):
            settings = settings.replace(**{word: columns})
    return settings.with_defaults({"date_format": data.date_format})


def _span(keys: Sequence[Key]) -> str:
    for key in (key for key in keys if key.kind == "date"):
        return f" ({dates.show(key.values.min())} to {dates.show(key.values.max())})"
    return ""


def require_distinct(file: DataFile, keys: Sequence[Key], reason: str) -> None:
    """Refuses a file in which two rows have the same keys."""
    codes = distinct(keys)
    for row in np.flatnonzero(codes != np.arange(len(codes)))[:1].tolist():
        raise file.error(f"it has {show_row(keys, row)} twice, and {reason}. Keep one row of it.")


def warn_of_codes(values: Floats, key: str, table: str, messages: Messages) -> None:
    """Warns of the common codes for a missing value, where they are taken as measurements."""
    for code in _USUAL_MISSING_CODES:
        if count := int(np.sum(abs(values - code) < 1e-4)):
            messages.warnings.append(
                f"{key} holds {code:g} {plural(count, 'time')}, and it is taken as a measurement. "
                f"If it marks a missing value, set {table}.missing = {code:g}."
            )
