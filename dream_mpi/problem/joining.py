"""Joins several data files: series that differ in their dates, and the forcing of a model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dream_mpi.arrays import Ints
from dream_mpi.problem.data_files import DataFile, require_distinct
from dream_mpi.problem.labels import first_rows
from dream_mpi.tables.keys import ABSENT, Key, distinct, explain_absence, join, show_row


def clock_of(keys: Sequence[Key]) -> Key | None:
    """Returns the key that holds dates, or else the one that holds times, or None."""
    return next((key for key in keys if key.kind != "name"), None)


def unite(files: Sequence[DataFile]) -> tuple[tuple[Key, ...], list[Ints]]:
    """Returns the keys of every row that any file has, and each file's row for them, or ABSENT."""
    first = files[0]
    for file in files:
        if [key.kind for key in file.keys] != [key.kind for key in first.keys] or not file.keys:
            raise file.error(
                "series from several files are joined by their dates, times or names. Give every "
                'file the same kinds of key, for example date = "day".'
            )
        require_distinct(file, file.keys, "so it cannot be joined with the other series")
    keys = first.keys
    for file in files[1:]:
        new = join(file.keys, keys) == ABSENT
        keys = tuple(_extend(*pair, new) for pair in zip(keys, file.keys, strict=True))
    if (clock := clock_of(keys)) is not None:
        names = [key for key in keys if key.kind == "name"]
        order = np.lexsort([clock.values, *([distinct(names)] if names else [])])
        keys = tuple(key.pick(order) for key in keys)
    return keys, [join(keys, file.keys) for file in files]


def _extend(key: Key, other: Key, rows: Ints) -> Key:
    other = other.pick(rows)
    utc = None if key.utc is None or other.utc is None else np.concatenate((key.utc, other.utc))
    return key._replace(values=np.concatenate((key.values, other.values)), utc=utc)


def common_steps(files: Sequence[DataFile], clocks: Sequence[Key]) -> tuple[Key, list[Ints]]:
    """Returns the dates or times of the period that all forcing covers, and each file's rows.

    Within that period, each file must have every step.
    """
    for file in (file for file in files if file.disorder):
        raise file.error(str(file.disorder))
    start, end = max(c.values[0] for c in clocks), min(c.values[-1] for c in clocks)
    inside = [clock.pick((start <= clock.values) & (clock.values <= end)) for clock in clocks]
    densest = max(range(len(files)), key=lambda number: len(inside[number].values))
    if not len((steps := inside[densest]).values):
        latest = max(range(len(files)), key=lambda number: clocks[number].values[0])
        raise files[latest].error(
            f"it begins at {clocks[latest].show(0)}, after another input has ended. "
            "Give inputs that cover the same period."
        )
    rows = [join([steps], [clock]) for clock in clocks]
    for file, own in zip(files, rows, strict=True):
        for step in np.flatnonzero(own < 0)[:1].tolist():
            raise file.error(
                f"it has no row for {steps.show(step)}, which {files[densest].path} has. "
                "The model needs every input at every step, so add that row."
            )
    return steps, rows


def look_up(file: DataFile, wanted: Sequence[Key], offered: Sequence[Key], needed: Ints) -> Ints:
    """Returns the offered row for each wanted one, and refuses a `needed` row that has none."""
    rows = join(wanted, offered)
    for row in needed[rows[needed] < 0][:1].tolist():
        count = "no row" if rows[row] == ABSENT else "several rows"
        raise file.error(
            f"the inputs have {count} for the observation at {show_row(wanted, row)}. "
            + explain_absence(wanted, offered, row)
        )
    return rows


def rows_at_steps(file: DataFile, clock: Key, steps: Key, observed: Ints) -> Ints:
    """Returns the row of the observations at each step of the forcing in `file`, or ABSENT."""
    places = look_up(file, [clock], [steps], observed)[observed]
    for row in np.delete(observed, first_rows(places))[:1].tolist():
        raise file.error(
            f"two observations fall on its step {clock.show(row)}. Keep one of them, or put them "
            "in columns of their own."
        )
    rows = np.full(len(steps.values), ABSENT)
    rows[places] = observed
    return rows
