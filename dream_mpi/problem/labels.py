"""Says which date, time and names each observation has, and sorts a long table into its series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dream_mpi.arrays import Floats, Ints, Variables
from dream_mpi.errors import SettingError
from dream_mpi.tables.keys import ABSENT, Key, distinct

MOST_CELLS = 10**8  # in the array of observations, which has a column per group


@dataclass(frozen=True)
class Labels:
    """Holds the keys by which a model's output is matched with the observations.

    A cell is one entry of the array of observations, which has a column for each series.
    """

    rows: tuple[Key, ...] = ()
    series: tuple[Key, ...] = ()  # the titles of the series' columns, or the keys of their groups
    title: str | None = None  # the title of the column of values, if the series are its groups
    table_rows: Ints | None = None  # for groups, each cell's row of the data file, or ABSENT
    table_length: int = 0  # how many rows that file has
    is_stacked: bool = False  # the groups share no rows, and `rows` has those of the file
    is_inferred: bool = False  # the run file names no key, and `rows` has those that look like one
    disorder: str | None = None  # why the rows cannot be paired by position
    gap: str | None = None  # a warning for a model that takes each row as one step
    match: str = "exact"  # as in [data]
    date_format: str | None = None

    @property
    def names(self) -> Key | None:
        """Gives the first key that names the rows, if the run file declares one."""
        declared = () if self.is_inferred else self.rows
        return next((key for key in declared if key.kind == "name"), None)

    @property
    def series_names(self) -> list[str]:
        return [", ".join(names) for names in zip(*(k.values for k in self.series), strict=True)]

    def variables(self, shape: tuple[int, int]) -> Variables:
        """Returns the keys as result.nc holds them. Dates are seconds since 1970."""
        found: Variables = {}
        rows = self.key_rows(shape) if self.is_stacked else np.arange(shape[0])
        for number, key in enumerate(() if self.is_inferred else self.rows, start=1):
            if key.kind == "name":
                values = np.where(rows < 0, "", key.values[rows]).astype(object)
            else:
                values = take(key.values.astype(np.float64), rows)
            name = key.kind if key.kind not in found else f"{key.kind}_{number}"
            found[name] = ("row", "series")[: rows.ndim], values
        if len(self.series_names) == shape[1]:
            found["series_name"] = ("series",), np.array(self.series_names, dtype=object)
        return found

    def key_rows(self, shape: tuple[int, int]) -> Ints:
        """Returns, for each cell, the row of `rows` that has its keys, or ABSENT."""
        if self.is_stacked and self.table_rows is not None:
            return self.table_rows
        return np.broadcast_to(np.arange(shape[0])[:, None], shape)


def take(values: Floats, rows: Ints) -> Floats:
    """Returns these rows of the values, with NaN where a row is ABSENT."""
    taken = values[rows]
    taken[rows < 0] = np.nan
    return taken


def first_rows(codes: Ints) -> Ints:
    """Returns the first row that has each of the numbers that `distinct` gave."""
    return np.unique(codes, return_index=True)[1]


def by_group(keys: Sequence[Key], group: Sequence[Key], values: Floats, title: str) -> Labels:
    """Makes a series of each group that has an observation.

    If a date or a time alone tells the rows of a group apart, the series share one row for each.
    Otherwise each series lists its rows from the top, in the file's order.
    """
    members = distinct(group)
    kept = np.flatnonzero(np.bincount(members, ~np.isnan(values))[members])
    if not len(kept):
        raise SettingError("data.column", "holds no observation. Check the column.")
    columns = distinct([key.pick(kept) for key in group])
    series = tuple(key.pick(kept[first_rows(columns)]) for key in group)
    others = tuple(key for key in keys if all(key.titles != own.titles for own in group))
    is_shared = len(others) == 1 and others[0].kind != "name"
    if is_shared:
        _, starts, rows = np.unique(others[0].values[kept], return_index=True, return_inverse=True)
        is_shared = len(np.unique(rows * len(kept) + columns)) == len(kept)
    if is_shared:
        others = (others[0].pick(kept[starts]),)
    else:
        order, rows = np.argsort(columns, kind="stable"), np.empty(len(kept), dtype=np.int64)
        rows[order] = np.arange(len(kept)) - np.searchsorted(columns[order], columns[order])
    shape = rows.max() + 1, columns.max() + 1
    if shape[0] * shape[1] > MOST_CELLS:
        raise SettingError(
            "data.group", f"gives {shape[1]:,} series of {shape[0]:,} rows. Use fewer groups."
        )
    table_rows = np.full(shape, ABSENT)
    table_rows[rows, columns] = kept
    return Labels(others, series, title, table_rows, len(values), not is_shared)
