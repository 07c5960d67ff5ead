"""Reads the dotted keys of [set] and [grid], which TOML has turned into nested tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dream_mpi.config.run_file import Override, split_key
from dream_mpi.config.schema import Tables
from dream_mpi.errors import SettingError

Key = tuple[str, ...]
_HOLD_PRIORS = ("parameters", "likelihood")


class PriorTable(Tables):
    """Marks a table that may be a whole prior or a change to one.

    TOML reads `parameters.a = { max = 3 }` and `parameters.a.max = 3` alike.
    """


def read_grid(table: object) -> dict[Key, list[Any]]:
    """Returns the list of values to try for each key of [grid]."""
    axes = read_set(table, "grid", keep_priors=False)
    for key, values in axes.items():
        if not isinstance(values, list) or not values:
            raise SettingError(
                f"grid.{'.'.join(key)}",
                f"must be a list of values to try, such as [1, 2], not {values!r}. "
                "A value for all runs belongs under [set].",
            )
    return axes


def check_priors(overrides: Sequence[Override], base: Mapping[str, Any]) -> None:
    """Refuses a prior where replacing the base's table and adding to it would differ."""
    for key, value in overrides:
        table = base.get(key[0])
        if isinstance(value, PriorTable) and isinstance(table, dict):
            if isinstance(old := table.get(key[1]), dict) and old.keys() - value.keys():
                dotted = ".".join(key)
                raise SettingError(
                    dotted,
                    "could replace the base's table or add to it. Put the key in quotes: "
                    f'"{dotted}" = {{ ... }} replaces it, and "{dotted}.{next(iter(value))}" = ... '
                    "changes one entry.",
                )


def read_set(table: object, where: str, keep_priors: bool = True) -> dict[Key, Any]:
    """Returns the values of a table by their split keys. `where` names the table for errors.

    With `keep_priors`, the table of a prior stays whole, as a `PriorTable`.
    """
    if not isinstance(table, dict):
        raise SettingError(where, f"must be a table of a run file's keys, not {table!r}.")
    found: dict[Key, Any] = {}
    for name, entry in table.items():
        if not (start := split_key(name)):
            raise SettingError(where, f"{name!r} is not a key. Write it like sampler.chains.")
        # A dotted key in quotes takes its value whole, as --set does.
        pairs = [(start, entry)] if len(start) > 1 else _leaves(start, entry, keep_priors)
        for key, value in pairs:
            dotted = ".".join((where, *key))
            if key in found:
                raise SettingError(dotted, "is given twice. Remove one.")
            if key[0] in ("output", "ranks") or (key[0] == "base" and where != "grid"):
                message = "belongs at the top of the file, before the first table."
                raise SettingError(dotted, message)
            found[key] = value
    return found


def _leaves(key: Key, value: Any, keep_priors: bool) -> Iterator[tuple[Key, Any]]:
    if not isinstance(value, dict) or not value:
        yield key, value
    elif keep_priors and len(key) == 2 and key[0] in _HOLD_PRIORS:
        yield key, PriorTable(value)
    else:
        for name, entry in value.items():
            yield from _leaves((*key, name), entry, keep_priors)
