"""Reads what the [data] table names: the observations, and the columns that drive the model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats, Ints
from dream_mpi.config.schema import DataSettings
from dream_mpi.config.values import is_number
from dream_mpi.errors import SettingError
from dream_mpi.problem import data_files, joining
from dream_mpi.problem.data_files import OBSERVED, DataFile, Messages, is_other_file
from dream_mpi.problem.labels import Labels, by_group, take
from dream_mpi.tables.dates import first_gap
from dream_mpi.tables.keys import ABSENT, Key
from dream_mpi.tables.reader import listed
from dream_mpi.text import plural

_INPUTS = "data.inputs."


@dataclass
class Observations(Messages):
    """Holds the data of a problem, with the notes and warnings that reading them gave."""

    values: Floats | None = None  # (rows,) or (rows, series); NaN wherever it is not fitted
    record: Floats | None = None  # like `values`, but with the evaluation period too
    inputs: dict[str, Floats] = field(default_factory=dict)
    key_inputs: dict[str, NDArray[Any]] = field(default_factory=dict)  # inputs of dates or names
    # Further columns that the likelihood reads. With groups, each has the shape of `values`.
    columns: dict[Any, Floats] = field(default_factory=dict)
    scale: float = 1.0
    labels: Labels = field(default_factory=Labels)

    @property
    def count(self) -> int:
        """Counts the observations that are fitted."""
        return 0 if self.values is None else int(np.isfinite(self.values).sum())

    @property
    def series(self) -> int:
        """Counts the observed series."""
        return 0 if self.values is None else self.values[0].size

    def ends(self, count: int = 3) -> Ints:
        """Returns the first and the last few observations, as positions in the flat `record`."""
        assert self.record is not None
        cells = np.flatnonzero(~np.isnan(self.record))
        return np.union1d(cells[:count], cells[-count:])

    def add_input(self, name: str, values: NDArray[Any]) -> None:
        """Adds a column that the model gets by this name."""
        (self.inputs if values.dtype.kind == "f" else self.key_inputs)[name] = values

    def rearrange(self, rows: Ints) -> None:
        """Keeps these rows of the observations and the likelihood's columns. ABSENT gives NaN."""
        assert self.values is not None
        self.values = take(self.values, rows)
        self.columns = {name: take(column, rows) for name, column in self.columns.items()}


def read_observations(
    data: DataSettings | None,
    needed: bool,
    kind: str,
    columns: Mapping[Any, str] = {},
    is_matched: bool = False,
) -> Observations:
    """Reads the data, scales the observations, and sets the spin-up and evaluation rows apart.

    `needed` says whether the likelihood `kind` compares the model with observations. `columns` are
    the further columns that it reads, each with the key to name in an error. `is_matched` says
    that the model's output may have keys of its own.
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
            "or pass columns to your function with data.inputs.",
        )
    if data.values is not None and data.column is not None:
        raise SettingError("data.values", "give either this or data.column, not both.")

    found, is_matched = Observations(scale=data.scale), is_matched and data.match != "position"
    main = _read_main_file(data, needed, columns, found, is_matched)
    others = [
        _read_other_file(f"{_INPUTS}{name}", entry, data, found)
        for name, entry in data.inputs.items()
        if is_other_file(entry)
    ]
    owners = _read_series(data, main, found) if needed else [main]
    is_united, is_named = len(owners) > 1, found.labels.names is not None
    forcing = [file for file in others if _add_other_input(file, data, found)]
    has_inputs = any(key.startswith(_INPUTS) for key in main.columns)
    if data.group:
        _split_into_groups(main, found)
    elif has_inputs and (is_united or forcing) and not is_named:
        forcing.insert(0, main)
    is_stepped = bool(forcing) and _join_forcing(forcing, found)
    if not (is_stepped or is_united or is_named or data.group):
        _check_order(owners[0], found, may_sort=is_matched and not has_inputs)
    _note_gaps(data, found, is_matched)
    found.labels = replace(found.labels, match=data.match, date_format=data.date_format)
    if data.match == "position":
        series = found.labels.series if data.group else ()
        found.labels = replace(found.labels, rows=(), series=series, is_inferred=False)
    if found.values is not None:
        _set_periods(data, found)
    return found


def _read_main_file(
    data: DataSettings,
    needed: bool,
    columns: Mapping[Any, str],
    found: Observations,
    is_matched: bool,
) -> DataFile:
    """Reads `data.file`, and puts its inputs, its keys and the likelihood's columns in `found`."""
    wanted = {f"{_INPUTS}{name}": e for name, e in data.inputs.items() if not is_other_file(e)}
    wanted |= {f"{key} {column}": column for column, key in columns.items()}
    entries = listed(data.column)
    if any(isinstance(entry, dict) for entry in entries):
        wanted |= {f"{OBSERVED}[{n}]": e for n, e in enumerate(entries, 1) if not is_other_file(e)}
    elif needed and data.values is None:
        wanted = {OBSERVED: data.column} | wanted
    has_others = any(map(is_other_file, (*entries, *data.inputs.values())))
    if data.file is None or (has_others and not wanted):
        if wanted or not (has_others or (data.values is not None and not data.names)):
            raise SettingError("data.file", "is missing. Give the path of a table.")
        return DataFile("data.file", "[data]")

    settings = data.replace(time=None) if isinstance(data.time, list) else data
    infers_keys = is_matched and OBSERVED in wanted
    main = data_files.read_data_file("data", settings, wanted, found, infers_keys=infers_keys)
    _apply_match(main, data)
    found.columns = {column: main.columns[f"{key} {column}"] for column, key in columns.items()}
    for name in data.inputs:
        if (values := main.columns.get(f"{_INPUTS}{name}")) is not None:
            found.add_input(name, values)
    found.labels = Labels(main.keys or main.inferred, is_inferred=not main.keys)
    return main


def _read_other_file(key: str, entry: object, data: DataSettings, found: Messages) -> DataFile:
    file = data_files.read_other_file(key, entry, data, found)
    _apply_match(file, data)
    return file


def _apply_match(file: DataFile, data: DataSettings) -> None:
    if data.match == "day":
        file.keys = tuple(key.by_day() for key in file.keys)
        file.inferred = tuple(key.by_day() for key in file.inferred)


def _read_series(data: DataSettings, main: DataFile, found: Observations) -> list[DataFile]:
    """Sets the observations and their titles, and returns the files that they come from."""
    titles, files = main.titles.get(OBSERVED, []), [main]
    if data.values is not None:
        values = read_inline("data.values", data.values)
        found.values = np.where(np.isin(values, data.missing_numbers), np.nan, values)
        data_files.warn_of_codes(found.values, "data.values", "data", found)
        if any(len(key.values) != len(values) for key in main.keys):
            if data.names:
                found.warnings.append(
                    "data.names is ignored. Give one name per row of data.values."
                )
            found.labels = Labels()  # they belong to the inputs
    elif OBSERVED in main.columns:
        found.values = main.columns[OBSERVED]
    else:
        entries = {f"{OBSERVED}[{n}]": entry for n, entry in enumerate(listed(data.column), 1)}
        owners = {
            key: _read_other_file(key, entry, data, found) if is_other_file(entry) else main
            for key, entry in entries.items()
        }
        files = [main] * bool(main.columns) + [own for own in owners.values() if own is not main]
        parts = [file.columns[key] for key, file in owners.items()]
        if len(files) > 1:
            keys, rows = joining.unite(files)
            rows_of = {id(file): own for file, own in zip(files, rows, strict=True)}
            parts = [take(file.columns[key], rows_of[id(file)]) for key, file in owners.items()]
            found.columns = {name: take(own, rows[0]) for name, own in found.columns.items()}
        found.labels = Labels(keys if len(files) > 1 else files[0].keys)
        found.values = np.column_stack(parts) if isinstance(data.column, list) else parts[0]
        for (key, file), part in zip(owners.items(), parts, strict=True):
            titles += file.titles[key] if part.ndim == 2 else ["+".join(file.titles[key])]
    if isinstance(data.time, list):
        if len(data.time) == (count := len(found.values)) and all(map(is_number, data.time)):
            times, names = Key("time", ("time",), np.array(data.time, float)), found.labels.names
            found.labels = Labels((times,) if names is None else (times, names))
        else:
            found.warnings.append(f"data.time is ignored. Give a column, or {count} numbers.")
    if titles and all(titles):
        found.labels = replace(found.labels, series=(Key("name", ("",), np.array(titles)),))
    return files


def _add_other_input(file: DataFile, data: DataSettings, found: Observations) -> bool:
    """Adds the input from another file, and says whether it is forcing with its own dates or times.

    An input with names is looked up for each row of the data.
    """
    [(key, values)] = file.columns.items()
    ours = () if data.match == "position" else found.labels.rows
    clock, own_clock = joining.clock_of(ours), joining.clock_of(file.keys)
    is_dated = clock is not None and own_clock is not None and clock.kind == own_clock.kind
    is_named = any(own.kind == "name" for own in file.keys)
    if is_named and (pairs := _pair_keys(ours, file.keys)):
        wanted, offered = zip(*pairs, strict=True)
        values = values[joining.look_up(file, wanted, offered, np.arange(len(wanted[0].values)))]
    elif found.values is not None and (is_named or not is_dated):
        if data.match != "position" and (file.keys or (ours and not found.labels.is_inferred)):
            found.warnings.append(
                f"{key} shares no dates, times or names with the observations, so its rows are "
                f'paired by position. Set {key}.date and data.date, or data.match = "position".'
            )
    found.add_input(key.removeprefix(_INPUTS), values)
    has_clock = own_clock is not None and data.match != "position"
    return has_clock and not is_named and (is_dated or found.values is None)


def _pair_keys(ours: Sequence[Key], theirs: Sequence[Key]) -> list[tuple[Key, Key]]:
    """Pairs each key in `theirs` with one in `ours`, by title or else in order.

    The list is empty if any key in `theirs` has no partner of its kind.
    """
    pairs, spare = [], list(ours)
    for key in theirs:
        fitting = [n for n, own in enumerate(spare) if own.kind == key.kind]
        if not fitting:
            return []
        titled = [n for n in fitting if spare[n].title.casefold() == key.title.casefold()]
        pairs.append((spare.pop((titled or fitting)[0]), key))
    return pairs


def _split_into_groups(main: DataFile, found: Observations) -> None:
    """Turns the one column of a long table into a series for each group."""
    if OBSERVED not in main.columns or main.columns[OBSERVED].ndim != 1:
        raise SettingError("data.group", "splits one column of data.file. Name it in data.column.")
    values, title = main.columns[OBSERVED], main.titles[OBSERVED][0]
    found.labels = by_group(main.keys, main.group, values, title)
    assert found.labels.table_rows is not None
    found.rearrange(found.labels.table_rows)
    names = found.labels.series_names
    listing = "; ".join(names[:10]) + "; ..." * (len(names) > 10)
    found.notes.append(f"Observed in {plural(len(names), 'group')}, in this order: {listing}.")


def _join_forcing(files: Sequence[DataFile], found: Observations) -> bool:
    """Cuts the forcing to the period that all of it covers.

    If the observations have no other key, they get a row for each step, and the result is True.
    """
    clocks = [clock for file in files if (clock := joining.clock_of(file.keys or file.inferred))]
    for file, clock in zip(files, clocks, strict=False):
        if clock.kind != clocks[0].kind:
            raise file.error(
                f"its rows are labelled by {clock.kind}, and those of {files[0].path} by "
                f"{clocks[0].kind}. Use dates in both files, or times in both."
            )
    steps, rows = joining.common_steps(files, clocks)
    for file, own in zip(files, rows, strict=True):
        for key in (key for key in file.columns if key.startswith(_INPUTS)):
            found.add_input(key.removeprefix(_INPUTS), file.columns[key][own])
    span = f"{steps.show(0)} to {steps.show(-1)}"
    found.notes.append(f"The inputs cover {plural(len(steps.values), 'step')}, {span}.")
    labels = found.labels
    if found.values is None or (clock := joining.clock_of(labels.rows)) is None:
        return False
    is_observed = ~np.isnan(found.values.reshape(len(found.values), -1))
    observed = np.unique(labels.key_rows(is_observed.shape)[is_observed])
    shortest = min(zip(files, clocks, strict=True), key=lambda one: len(one[1].values))[0]
    if labels.is_stacked or (len(labels.rows) > 1 and not labels.is_inferred):
        joining.look_up(shortest, [clock], [steps], observed)
        return False
    found.rearrange(joining.rows_at_steps(shortest, clock, steps, observed))
    found.labels = Labels((steps._replace(titles=clock.titles),), labels.series, labels.title)
    return True


def _check_order(main: DataFile, found: Observations, may_sort: bool) -> None:
    """Sorts the rows by date if `may_sort`, and otherwise refuses dates that are out of order."""
    if main.disorder is None or main.keys[0].kind != "date":
        return
    if not may_sort or found.values is None or not found.labels.rows:
        raise main.error(main.disorder)
    order = np.argsort(main.keys[0].values, kind="stable")
    found.rearrange(order)
    keys = tuple(key.pick(order) for key in main.keys)
    found.labels = replace(found.labels, rows=keys, disorder=f"{main.path}: {main.disorder}")


def _note_gaps(data: DataSettings, found: Observations, is_matched: bool) -> None:
    """Notes missing inputs, and skipped dates, which matter to a model that steps through rows."""
    found.inputs = {name: found.inputs[name] for name in data.inputs if name in found.inputs}
    for name, values in found.inputs.items():
        if gaps := int(np.isnan(values).sum()):
            found.notes.append(f"{_INPUTS}{name} has {plural(gaps, 'missing value')}.")
    keys = () if found.labels.is_inferred or found.labels.disorder else found.labels.rows
    if keys and keys[0].kind == "date" and (gap := first_gap(keys[0].values)):
        warning = f"the dates jump from {gap}, and each row counts as one step. Add rows with NA."
        if found.inputs or not is_matched:
            found.warnings.append(warning)
        else:
            found.labels = replace(found.labels, gap=warning)


def _set_periods(data: DataSettings, found: Observations) -> None:
    """Scales the observations, and leaves out the spin-up and the rows after training."""
    assert found.values is not None
    values = found.values * data.scale
    gaps = np.isnan(values)
    if (rows := found.labels.table_rows) is not None and rows.size == gaps.size:
        gaps &= rows.reshape(gaps.shape) != ABSENT  # a group without a row here lacks nothing
    absent = int(gaps[data.spinup : data.training].sum())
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
    counts = f"{plural(found.count, 'observation')}; {absent} missing"
    later = f", {len(values) - data.training} kept for evaluation" if data.training else ""
    found.notes.append(f"Fitting {counts}, {data.spinup} rows of spin-up{later}.")


def read_inline(key: str, values: object) -> Floats:
    """Checks the values that a key gives in the run file itself, and returns them as an array."""
    try:
        array: Floats = np.ma.filled(np.ma.array(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim not in (1, 2) or not array.size or np.isinf(array).any():
        raise SettingError(
            key, "must be a list of finite numbers, or of equally long rows of them."
        )
    return array
