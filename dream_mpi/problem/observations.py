"""The [data] table: what was observed, and the columns that drive the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import DataSettings
from dream_mpi.errors import SettingError
from dream_mpi.problem.table import Table, TableError
from dream_mpi.text import plural

_USUAL_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -9999.0, -99999.0)


@dataclass
class Observations:
    values: Floats | None = None  # (rows,) or (rows, series); NaN wherever it is not fitted
    record: Floats | None = None  # the same, with the evaluation period that follows training
    inputs: dict[str, Floats] = field(default_factory=dict)
    columns: dict[Any, Floats] = field(default_factory=dict)  # that the likelihood reads
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def count(self) -> int:
        """Of those that are fitted."""
        return 0 if self.values is None else int(np.isfinite(self.values).sum())

    @property
    def series(self) -> int:
        return 0 if self.values is None else self.values[0].size


def read_observations(
    data: DataSettings | None, needed: bool, kind: str, columns: Mapping[Any, str] = {}
) -> Observations:
    """`needed` says whether the likelihood `kind` compares the model with observations.

    `columns` are those that it reads besides, each with the key to blame.
    """
    if data is None:
        if needed:
            raise SettingError(
                "data",
                f"the {kind} likelihood needs observations. Add [data] with file and column.",
            )
        return Observations()
    if not needed and (data.column is not None or data.values is not None):
        raise SettingError(
            "likelihood.kind",
            f'"{kind}" makes no use of the observations in [data]. Set it to "gaussian", '
            "or hand columns to your function with data.inputs.",
        )
    if data.values is not None and data.column is not None:
        raise SettingError("data.values", "give either this or data.column, not both.")
    if data.file is None and (data.values is None or data.inputs or columns):
        raise SettingError("data.file", "is missing. Give the path of a CSV or text file.")

    found = Observations()
    if data.values is not None:
        found.values = _blank_codes(_inline(data.values), "data.values", data, found)
    if data.file is not None:
        _read_file(data, needed, columns, found)
    if found.values is not None:
        values = found.values * data.scale
        absent = int(np.isnan(values[data.spinup : data.training]).sum())
        values[: data.spinup] = np.nan
        found.record = values.copy()
        if data.training is not None:
            if not data.spinup < data.training <= len(values):
                raise SettingError(
                    "data.training",
                    f"is the last row to fit. Give one from {data.spinup + 1} to {len(values)}.",
                )
            values[data.training :] = np.nan
        if np.isnan(values).all(axis=0).any():
            raise SettingError(
                "data.spinup" if data.spinup else "data.column",
                f"no observation is left of the {len(values)} rows. Check the column and spin-up.",
            )
        found.values = values
        used = plural(found.count, "observation")
        later = f", {len(values) - data.training} kept for evaluation" if data.training else ""
        found.notes.append(
            f"Fitting {used}; {absent} missing, {data.spinup} rows of spin-up{later}."
        )
    return found


def _read_file(
    data: DataSettings, needed: bool, columns: Mapping[Any, str], found: Observations
) -> None:
    key = "data.file"
    try:
        table = Table.read(Path(str(data.file)), data.skip, data.delimiter, data.decimal)
        lines = f"lines {table.rows[0].line} to {table.rows[-1].line}"
        found.notes.append(f"Read {plural(len(table.rows), 'row')} from {data.file}, {lines}.")
        if needed and data.values is None:
            key = "data.column"
            if data.column is None and table.width > 1:
                raise TableError(f"it has {table.width} columns. Say which to fit, in data.column.")
            found.values = _blank_codes(_select(table, data.column or 1), key, data, found)
        for name, wanted in data.inputs.items():
            key = f"data.inputs.{name}"
            summed = isinstance(wanted, dict)
            values = _select(table, wanted["sum"] if summed else wanted)
            values = _blank_codes(values, key, data, found)
            found.inputs[name] = values.reshape(len(values), -1).sum(axis=1) if summed else values
        for column, key in columns.items():
            values = _blank_codes(_select(table, column), key, data, found)
            found.columns[column] = values * abs(data.scale)  # they are in the observations' units
    except TableError as error:
        raise SettingError(key, f"{data.file}: {error}") from None


def _select(table: Table, columns: Any) -> Floats:
    if isinstance(columns, list):
        return np.column_stack([_select(table, column) for column in columns])
    return table.numbers(table.find(columns))


def _inline(values: Any) -> Floats:
    try:
        array: Floats = np.ma.filled(np.ma.array(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim not in (1, 2) or not array.size or np.isinf(array).any():
        raise SettingError(
            "data.values", "must be a list of finite numbers, or of equally long rows of them."
        )
    return array


def _blank_codes(values: Floats, key: str, data: DataSettings, found: Observations) -> Floats:
    values = np.where(np.isin(values, data.missing), np.nan, values)
    for code in _USUAL_CODES:
        if count := int(np.sum(values == code)):
            found.warnings.append(
                f"{key} holds {code:g} {plural(count, 'time')}, and it is taken as a measurement. "
                f"If it marks a missing value, set data.missing = {code:g}."
            )
    return values
