"""Reads a campaign file, and expands it into runs."""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from dream_mpi.campaign.keys import Key, PriorTable, check_priors, read_grid, read_set
from dream_mpi.campaign.names import run_name
from dream_mpi.config.run_file import read_tables, read_toml
from dream_mpi.config.schema import Tables
from dream_mpi.config.validate import known_keys, validate
from dream_mpi.errors import InputError, SettingError, suggest
from dream_mpi.methods.registry import schema

MOST_RUNS = 100_000
_KEYS = ("base", "output", "ranks", "set", "grid", "run")
_RUN_KEYS = ("name", "base", "set")
_BASE = ("base",)


@dataclass(frozen=True)
class Run:
    """Describes one run of a campaign."""

    name: str
    folder: Path
    varied: Tables  # what sets it apart, as the user wrote it
    tables: Tables  # its whole run file, with absolute paths
    walltime: float | None = None
    mistake: str | None = None  # an error in its settings that keeps it from starting


@dataclass(frozen=True)
class Campaign:
    """Holds the runs of a campaign file, and the settings that apply to all of them."""

    output: Path
    ranks: int | None  # the most ranks for one run
    runs: list[Run]


class _Entry(NamedTuple):
    """Holds the name and the settings of one [[run]] table."""

    label: str | None
    settings: dict[Key, Any]  # with its base file, if it has its own


def read_campaign(source: str | os.PathLike[str]) -> Campaign:
    """Reads a campaign file, and raises `InputError` if no run at all could start."""
    content = read_toml(Path(source), "campaign file")
    try:
        # Paths among overrides are taken from the working directory.
        with contextlib.chdir(Path(source).absolute().parent):
            campaign = _expand(content)
    except SettingError as error:
        error.source = os.fspath(source)
        raise
    if all(run.mistake for run in campaign.runs):
        first = campaign.runs[0]
        raise InputError(f"{source}: no run can start. In the first, {first.name}: {first.mistake}")
    return campaign


def _expand(content: Tables) -> Campaign:
    """Makes one run for each pair of a [[run]] table and a point of the grid."""
    _check_keys(content, _KEYS, "")
    output = Path(os.path.realpath(_path(content.get("output", "out"), "output")))
    ranks = content.get("ranks")
    if ranks is not None and (type(ranks) is not int or ranks < 1):
        raise SettingError("ranks", f"must be a whole number of at least 1, not {ranks!r}.")
    common, grid = read_set(content.get("set", {}), "set"), read_grid(content.get("grid", {}))
    if "base" in content:
        common[_BASE] = content["base"]
    entries = list(_entries(content["run"], grid)) if "run" in content else [_Entry(None, {})]
    if not grid and "run" not in content:
        raise SettingError("", "lists no runs. Add a [grid], such as seed = [1, 2], or a [[run]].")
    if (count := len(entries) * math.prod(map(len, grid.values()))) > MOST_RUNS:
        message = f"makes {count:,} runs, and the limit is {MOST_RUNS:,}. Split the campaign."
        raise SettingError("grid", message)

    runs: dict[str, Run] = {}
    for entry, values in itertools.product(entries, itertools.product(*grid.values())):
        point = dict(zip(grid, values, strict=True))
        name, own = run_name(entry.label, _dotted(point)), entry.settings | point
        if name.lower() in runs:  # some file systems ignore case
            raise SettingError(
                "",
                f"two runs would share the folder {name}. Remove the repeated value or name; "
                "upper and lower case count as the same.",
            )
        varied = ({"run": entry.label} if entry.label else {}) | _dotted(own)
        runs[name.lower()] = _run(name, output / "runs" / name, varied, common | own)
    return Campaign(output, ranks, list(runs.values()))


def _entries(listed: object, grid: Mapping[Key, object]) -> Iterator[_Entry]:
    """Checks the [[run]] tables, and yields the name and the settings of each."""
    if not (isinstance(listed, list) and listed and all(isinstance(e, dict) for e in listed)):
        raise SettingError("run", "must be a list of tables. Begin each with [[run]].")
    for number, entry in enumerate(listed, start=1):
        where = f"run[{number}]"
        _check_keys(entry, _RUN_KEYS, f"{where}.")
        own = read_set(entry.get("set", {}), f"{where}.set")
        label = entry.get("name")
        if "base" in entry:
            own = {_BASE: entry["base"]} | own
            if label is None:
                label = _path(entry["base"], f"{where}.base").stem
        if not isinstance(label, str) or not label.strip():
            raise SettingError(f"{where}.name", 'must be text in quotes, such as name = "wet".')
        for key in own.keys() & grid.keys():
            raise SettingError(where, f"sets {'.'.join(key)}, and so does [grid]. Remove one.")
        yield _Entry(label, own)


def _run(name: str, folder: Path, varied: Tables, settings: dict[Key, Any]) -> Run:
    """Applies settings to their base file. An error in the result becomes the run's `mistake`."""
    if _BASE not in settings:
        message = f'is missing for {name}. Add base = "run.toml" at the top of the file.'
        raise SettingError("base", message)
    base = _path(settings.pop(_BASE), "base")
    # Whole tables first, and then the keys inside them.
    overrides = sorted(copy.deepcopy(settings).items(), key=lambda pair: len(pair[0]))
    try:
        if any(isinstance(value, PriorTable) for _, value in overrides):
            check_priors(overrides, read_tables(base))
        tables = read_tables(base, overrides) | {"output": str(folder)}
        return Run(name, folder, varied, tables, validate(tables, schema()).checkpoint.walltime)
    except InputError as error:
        return Run(name, folder, varied, {}, mistake=str(error))


def _check_keys(table: Mapping[str, object], known: tuple[str, ...], prefix: str) -> None:
    for key in (key for key in table if key not in known):
        offer = suggest(key, known)
        if key in _KEYS:
            offer = "It belongs at the top of the file, before the first table."
        elif key.partition(".")[0] in known_keys(schema()):
            place = "this run's `set`" if prefix else "[set] or [grid], or in the base run file"
            offer = f"A run's settings belong under {place}."
        raise SettingError(prefix + key, f"unknown key. {offer}")


def _path(value: object, key: str) -> Path:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise SettingError(key, f"must be a path in quotes, not {value!r}.")
    return Path(os.path.expanduser(value))  # noqa: PTH111 - never raises


def _dotted(settings: Mapping[Key, object]) -> Tables:
    return {".".join(key): value for key, value in settings.items()}
