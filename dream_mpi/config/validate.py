"""Turns plain tables into settings, or into one message that names the key and the fix."""

from __future__ import annotations

from collections.abc import Iterator
from typing import get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from dream_mpi.config.schema import ScaledSettings, Settings, SourceSettings, Table, Tables
from dream_mpi.errors import SettingError, suggest

_EXPECTED = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "bool_type": "true or false, without quotes",
    "string_type": "text in quotes",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
}
_LIMITS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
_EXAMPLES = {
    "model": 'a [model] table with python = "model.py:log_likelihood"',
    "parameters": "a [parameters] table with lines like a = { min = 0, max = 1 }",
}


def validate(tables: Tables, schema: type[Settings]) -> Settings:
    """Checks the tables against a schema, and raises `SettingError` for the first mistake."""
    try:
        return schema.model_validate(tables)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one; the misspelling is the cause.
        first = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
        path = [str(part) for part in first["loc"] if not isinstance(part, int)]
        raise SettingError(".".join(path), _explain(first, path, schema)) from None


def known_keys(table: type[Table], prefix: str = "") -> Iterator[str]:
    """Yields every dotted key of the schema, tables included."""
    for name, field in table.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Table):
                yield from known_keys(kind, f"{prefix}{name}.")


def _explain(error: ErrorDetails, path: list[str], schema: type[Settings]) -> str:
    """Puts one of pydantic's errors into words that name the fix."""
    kind, value, context = error["type"], error["input"], error.get("ctx", {})
    if kind == "extra_forbidden":
        return f"unknown key. {_offer_key(path, schema)}"
    if kind == "missing":
        return f"is missing. Add {_EXAMPLES.get(path[-1], 'it')}."
    if kind == "literal_error":
        choices = [word.strip("'") for word in context["expected"].replace(" or", ",").split(", ")]
        offer = suggest(str(value), choices)
        guess = f" {offer}" if offer.endswith("?") else ""
        return f"{value!r} is not known.{guess} The choices are {context['expected']}."
    if kind == "value_error":
        return str(context["error"])
    if kind == "dict_type" and len(path) == 2 and path[0] == "parameters":
        return f"must be a table such as {{ min = 0, max = 1 }}, not {value!r}."
    if kind in _EXPECTED:
        return f"must be {_EXPECTED[kind]}, not {value!r}."
    for name, words in _LIMITS.items():
        if name in context:
            return f"must be {words} {context[name]}, not {value!r}."
    return f"{error['msg']} (found {value!r})."


def _offer_key(path: list[str], schema: type[Settings]) -> str:
    """Suggests a similar key for an unknown one, or the table in which it belongs."""
    keys = [key.split(".") for key in known_keys(schema)]
    if path[:2] == ["likelihood", "series"]:  # whose tables have the keys of [likelihood]
        path = [path[0], path[-1]]
    if path[0] == "data" and len(path) > 2:  # the table of another file
        return suggest(path[-1], SourceSettings.model_fields)
    if path[:2] == ["model", "scaled"]:
        return suggest(path[-1], ScaledSettings.model_fields)
    siblings = [key[-1] for key in keys if key[:-1] == path[:-1]]
    offer = suggest(path[-1], siblings)
    homes = [key[:-1] for key in keys if key[-1] == path[-1]]
    if not homes:
        return offer
    top = "at the top of the file, before the first table"
    nearest = (home for home in homes if len(home) == min(map(len, homes)))
    place = " or ".join(f"under [{'.'.join(home)}]" if home else top for home in nearest)
    return f"{offer} If not, it belongs {place}." if offer.endswith("?") else f"It belongs {place}."
