"""Defines the identity of a run, which must match for it to continue from a checkpoint."""

from __future__ import annotations

import datetime
import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dream_mpi.config.schema import ModelSettings, OutputSettings, Settings, Tables
from dream_mpi.models.base import Model
from dream_mpi.problem.definition import Problem
from dream_mpi.storage.records import Identity
from dream_mpi.user_code import LIVE

SOURCE = "model source: "
ARGUMENTS = "the arguments of functools.partial"
DATA = "data: "
GAPS = f"{DATA}the number of observations, or their gaps"
ROW_NAMES = f"{DATA}the names of the rows"
ROW_KEYS = f"{DATA}the dates, times or groups of the rows"
_ABSENT = object()


def identify(
    settings: Settings, problem: Problem, model: Model, sources: Mapping[str, str], own: Tables
) -> Identity:
    """Returns all that affects the draws. Data count by their values, and not by their file.

    `sources` has the digests of the user's code, and `own` the method's part.
    """
    observed, inputs = problem.observations.values, problem.observations.inputs
    tables: Tables = {
        "seed": settings.seed,
        "model": {
            "python": function_name(settings.model.python) or "",
            "builtin": settings.model.builtin,
            "library": function_name(settings.model.library),
            **_command(settings.model),
            "options": settings.model.options,
            "name": settings.model.name,
            "named": settings.model.named or None,
            "ranks": settings.model.ranks,
            "vectorized": model.vectorized,
            "block": model.block,
            # Output that shared its noise with a block cannot be recomputed afterwards.
            "store": settings.model.store if model.block else None,
        },
        "parameters": settings.parameters,
        "prior": {
            "python": function_name(settings.prior.python),
            "draw": function_name(settings.prior.draw),
            "constraints": list(map(function_name, settings.prior.constraints)) or None,
        },
        "likelihood": settings.likelihood.model_dump(exclude_none=True),
    }
    found = dict(flatten(as_json(tables | own)))
    found["order of the parameters"] = list(settings.parameters)
    found |= {f"{SOURCE}{name}": digest for name, digest in sources.items()}
    found |= {f"{DATA}input {name}": _digest(values) for name, values in inputs.items()}
    for column, values in problem.observations.columns.items():
        found[f"{DATA}column {column}"] = _digest(values)
    if (names := problem.observations.labels.names) is not None:
        found[ROW_NAMES] = _digest(np.array(names.values.tolist()))
    for name, values in problem.observations.key_inputs.items():
        found[f"{DATA}input {name}"] = _digest(values)
    if observed is not None:
        labels = problem.observations.labels
        keys = (*labels.rows, *(labels.series if labels.title is not None else ()))
        found[ROW_KEYS] = [_digest(key.values) for key in keys]
        found[f"{DATA}the observations"] = _digest(observed)
        if settings.abc is not None:
            found[GAPS] = _digest(np.isnan(observed))
    return found


def _command(model: ModelSettings) -> Tables:
    """Returns the identity of an external program. Files count by content, and not by place."""
    if model.command is None:
        return {}
    output = (model.output or OutputSettings()).model_dump(exclude_defaults=True)
    output |= {"python": function_name(output.get("python"))}
    output["instructions"] = list(output.get("instructions", {}).values()) or None
    return {
        "command": [Path(word).name if word.startswith("/") else word for word in model.command],
        "templates": list(model.templates.values()),
        "stdin": model.stdin,
        "environment": model.environment,
        "scaled": {name: table.model_dump() for name, table in model.scaled.items()},
        "output": output,
    }


def function_name(reference: str | None) -> str | None:
    """Returns the name in a reference to a function, without its file. A live function has ""."""
    return reference and ("" if reference.startswith(LIVE) else reference.rpartition(":")[2])


def changes(earlier: Identity, now: Identity) -> list[str]:
    """Returns one line for each difference between two identities."""
    lines = []
    for key in dict.fromkeys((*earlier, *now)):
        before, after = earlier.get(key, _ABSENT), now.get(key, _ABSENT)
        if before == after:
            continue
        if key.startswith((SOURCE, DATA)):
            verb = "added" if before is _ABSENT else "removed" if after is _ABSENT else "changed"
            lines.append(f"{key} ({verb})")
        else:
            lines.append(f"{key}: was {_show(before)}, is now {_show(after)}")
    return lines


def missing_row_names(
    earlier: Identity, then: Tables, now: Identity, settings: Settings
) -> Identity:
    """Returns the entry for the rows' names, if an earlier identity should have one and lacks it.

    Only the column of the names is then known, from the settings `then`, so that is compared. The
    names need not be part of an identity at all, as when they only form groups.
    """
    if not (column := then.get("data", {}).get("names")) or ROW_NAMES in earlier:
        return {}
    if settings.data is None or settings.data.names != column:
        return {ROW_NAMES: column}
    return {ROW_NAMES: now[ROW_NAMES]} if ROW_NAMES in now else {}


def recorded(settings: Settings) -> Tables:
    """Returns the settings in plain JSON types, in a form that `dream_mpi.run` accepts."""
    tables: Tables = as_json(settings.model_dump(exclude_none=True))
    if settings.likelihood.series is not None:  # a series inherits the keys that it leaves out
        given = (table.model_dump(exclude_unset=True) for table in settings.likelihood.series)
        tables["likelihood"]["series"] = as_json(list(given))
    if settings.data is not None and settings.data.values is not None:
        values = np.ma.filled(np.ma.array(settings.data.values, dtype=np.float64), np.nan)
        tables["data"]["values"] = values.tolist() if values.size <= 10_000 else _digest(values)
    return tables


def as_json(value: Any) -> Any:
    """Returns a value as JSON would give it back.

    An array is replaced by its digest, and any other live object by its name or that of its type.
    """
    if isinstance(value, Mapping):
        return {str(key): as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(entry) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return "nan" if value != value else value  # NaN would never equal itself
    if isinstance(value, os.PathLike | datetime.date | datetime.time | complex):
        return str(value)
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype != object:
        return _digest(array)
    return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"


def _digest(array: np.typing.NDArray[Any]) -> str:
    if array.dtype.kind == "f":
        array = np.where(np.isnan(array), np.nan, array)  # NaN has many bit patterns
    return f"<array {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:16]}>"


def flatten(tables: Tables, prefix: str = "") -> Iterator[tuple[str, object]]:
    """Yields the dotted key and the value of each entry of nested tables that is not None."""
    for key, value in tables.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value


def _show(value: object) -> str:
    text = "not set" if value is _ABSENT else repr(value)
    return text if len(text) <= 70 else f"{text[:67]}..."
