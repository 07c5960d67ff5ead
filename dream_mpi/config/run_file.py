"""Reads a run file, applies `--set`, and makes its paths absolute."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dream_mpi.config.command_paths import place_command
from dream_mpi.config.schema import Tables
from dream_mpi.errors import InputError, SettingError
from dream_mpi.text import read_text

MAX_TOML_BYTES = 2**26
Override = tuple[tuple[str, ...], Any]  # the parts of a dotted key, and its TOML value

# The keys whose values are paths, and those whose values name functions.
_PATHS = (
    ("output",),
    ("data", "file"),
    ("model", "folder"),
    ("model", "scratch"),
    ("abc", "table"),
)
FUNCTIONS = (
    ("model", "python"),
    ("model", "output", "python"),
    ("prior", "python"),
    ("prior", "draw"),
    ("prior", "constraints"),
    ("abc", "summary"),
    ("abc", "distance"),
    ("derived",),  # and each key within it
)
_AS_GIVEN = (("model", "options"), ("data", "values"))  # may hold any live object


def read_tables(
    source: str | os.PathLike[str] | Tables, overrides: Sequence[Override] = ()
) -> Tables:
    """Returns the tables of a run file or a mapping with the overrides applied, not validated."""
    if isinstance(source, Mapping):
        tables, folder = dict(source), Path.cwd()
    else:
        tables, folder = read_toml(Path(source)), Path(source).absolute().parent
    tables = dict(_tidy({"output": "out", **tables}, (), folder))
    for key, value in overrides:
        table = tables
        for depth, name in enumerate(key[:-1], start=1):
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                parent = ".".join(key[:depth])
                raise SettingError(".".join(key), f"{parent} is not a table. Set all of {parent}.")
        table[key[-1]] = _tidy(value, key, Path.cwd())
    if isinstance(model := tables.get("model"), dict) and model.get("command"):
        overridden = any(key in (("model",), ("model", "command")) for key, _ in overrides)
        place_command(model, Path.cwd() if overridden else folder, folder)
    return tables


def parse_override(text: str) -> Override:
    """Parses `key=value`, with a dotted key and a TOML value. A bare word is a string."""
    dotted, equals, written = text.partition("=")
    key = split_key(dotted) if equals else ()
    if not key:
        raise InputError(f"--set {text}: write it as key=value, such as sampler.chains=16.")
    try:
        value = tomllib.loads(f"value = {written}")["value"]
    except tomllib.TOMLDecodeError as error:
        if written.lstrip().startswith(("{", "[", '"', "'")):
            raise InputError(
                f"--set {text}: the value is not valid TOML ({error}). "
                "Put single quotes around all of key=value, so that the shell leaves it alone."
            ) from None
        return key, written
    quoted = written.lstrip().startswith(("'", '"'))
    return key, written if _is_path(key) and not quoted else value  # output=2024 is a folder


def split_key(dotted: str) -> tuple[str, ...]:
    """Returns the parts of a dotted key, which may be quoted as in TOML; none if it is no key."""
    try:
        nested: Any = tomllib.loads(f"{dotted} = 0")
    except tomllib.TOMLDecodeError:
        return ()
    parts = []
    while isinstance(nested, dict) and nested:
        name, nested = nested.popitem()
        parts.append(name)
    return tuple(parts)


def read_toml(path: Path, kind: str = "run file") -> Tables:
    """Reads a TOML file, or raises `InputError`. `kind` names the file in messages."""
    try:
        if path.stat().st_size > MAX_TOML_BYTES:
            raise InputError(f"{path} is over the limit of 64 MiB for a {kind}. Check the path.")
        return tomllib.loads(read_text(path))
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the {kind} ({error.strerror}). Check the path."
        ) from None
    except ValueError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text needs straight quotes, true and false are "
            "lower case, decimals take a point, and a key may appear only once."
        ) from None


def _tidy(value: Any, key: tuple[str, ...], folder: Path) -> Any:
    """Returns a copy of a key's value in plain Python types, with paths resolved from `folder`."""
    if key in _AS_GIVEN:
        return dict(value) if isinstance(value, Mapping) else value
    if isinstance(value, Mapping):
        return {name: _tidy(entry, (*key, name), folder) for name, entry in value.items()}
    if isinstance(value, os.PathLike) and not _is_path(key):
        return os.fspath(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [
            _tidy(entry, key if takes_functions(key) else (*key, ""), folder) for entry in value
        ]
    if _is_path(key) and isinstance(value, str | os.PathLike):
        if not os.fspath(value).strip():
            raise SettingError(".".join(key), "is empty. Give a path.")
        # Only the node that runs the model knows its $TMPDIR.
        return value if key[-1] == "scratch" and str(value)[0] == "$" else _absolute(value, folder)
    if key == ("model", "library") and isinstance(value, str):
        file, _, function = value.rpartition(":")
        return f"{_absolute(file, folder)}:{function}" if file else value
    if takes_functions(key) and isinstance(value, str):
        file, _, function = value.rpartition(":")
        if file.endswith(".py"):
            return f"{_absolute(file, folder)}:{function}"
    return value


def takes_functions(key: tuple[str, ...]) -> bool:
    """Says whether the value of a key may name a function."""
    return key[:-1] in FUNCTIONS if key[:1] == ("derived",) else key in FUNCTIONS


def _is_path(key: tuple[str, ...]) -> bool:
    is_input = key[:2] == ("data", "inputs") and key[3:] == ("file",)
    return key in _PATHS or is_input or (key[:2] == ("data", "column") and key[-1] == "file")


def _absolute(path: str | os.PathLike[str], folder: Path) -> str:
    return os.path.realpath(folder / os.path.expanduser(path))  # noqa: PTH111 - never raises
