"""Defines the types of single values that need more checking than an annotation can express."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
import shlex
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator, WithJsonSchema

_SECONDS = {"d": 86400, "h": 3600, "ms": 1e-3, "min": 60, "m": 60, "s": 1}
_PART = r"(\d+\.?\d*|\.\d+)\s*(d|h|ms|min|m|s)\s*"


def is_number(value: object) -> bool:
    """Says whether a value is an int or a float, and neither a bool nor NaN."""
    return isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value)


def is_whole(value: object) -> bool:
    """Says whether a value is an int, and not a bool."""
    return isinstance(value, int) and not isinstance(value, bool)


def parse_duration(value: object) -> float:
    """Returns the seconds in a duration, given as a number or like '11h50m' or '11:50:00'."""
    seconds = math.nan
    if isinstance(value, int | float) and is_number(value):
        seconds = value
    elif re.fullmatch(f"({_PART})+", text := str(value).strip().lower()):
        seconds = sum(float(count) * _SECONDS[unit] for count, unit in re.findall(_PART, text))
    elif clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        units = (86400, 3600, 60, 1)
        seconds = sum(int(n or 0) * unit for n, unit in zip(clock.groups(), units, strict=True))
    if not 0 <= seconds < math.inf:
        raise ValueError(f'{value!r} is not a duration. Write it like "60s", "10m" or "11h50m".')
    return float(seconds)


def _whole(value: object) -> object:
    # People write generations = 1e5.
    return int(value) if isinstance(value, float) and value.is_integer() else value


def columns(value: Any) -> object:
    """Checks a column, given by its name or its position, or a list of them."""
    entries = value if isinstance(value, list) else [value]
    if entries and all(isinstance(e, str) or (is_whole(e) and e >= 1) for e in entries):
        return value
    raise ValueError(
        f"{value!r} is not a column. Give a name, a position counted from 1, or a list of them."
    )


def _missing_code(value: Any) -> float | str:
    if not isinstance(value, str) and not (is_number(value) and math.isfinite(value)):
        raise ValueError(f'must be finite numbers or words, as in [-99, "Ice"], not {value!r}.')
    with contextlib.suppress(ValueError):
        if math.isfinite(float(value)):
            return float(value)
    return str(value).strip()


def _sheet(value: object) -> object:
    if isinstance(value, str) or is_whole(value):
        return value
    raise ValueError(f"must be the name of a sheet, or its position from 1, not {value!r}.")


def _auto_or_bool(value: object) -> object:
    if isinstance(value, bool) or value == "auto":
        return value
    raise ValueError(f'must be "auto", true or false, not {value!r}.')


def _range(value: object) -> object:
    if not (isinstance(value, list) and len(value) in (0, 2)):
        raise ValueError(f"must be the first and the last, as a list of two, not {value!r}.")
    return value


def _date(value: object) -> object:
    try:
        datetime.datetime.fromisoformat(text := str(value))
    except ValueError:
        raise ValueError(f"{value!r} is not a date. Write it like 1962-01-31.") from None
    return text


def as_words(value: object) -> object:
    """Returns the words of a command, which is given as a list or as one line of shell words."""
    if isinstance(value, str) and value.strip():
        return shlex.split(value)
    if isinstance(value, list) and value:
        return [str(word) if is_number(word) else word for word in value]
    raise ValueError('must be a program and its arguments, such as ["./model", "{a}"].')


def as_files(value: object) -> object:
    """Turns file names into a table from each source to the file that goes with it.

    That file has the source's name without .tpl or .ins. Any other value is returned as it is.
    """
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        return {name: re.sub(r"(?i)\.(tpl|ins)$", "", name) for name in names}
    return value


def _scratch(value: object) -> object:
    if isinstance(value, bool | str | None):
        return value
    raise ValueError(f'must be true, or a folder such as "$TMPDIR", not {value!r}.')


def _tolerance(value: Any) -> float | list[float] | None:
    if value is None:
        return None
    if isinstance(value, list):
        if value and all(is_number(entry) and 0 < entry < math.inf for entry in value):
            return [float(entry) for entry in value]
    elif is_number(value) and 0 <= value < math.inf:
        return float(value)
    raise ValueError(f"must be a number from 0 up, or one above 0 per summary, not {value!r}.")


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


def written_as(*types: str, **rules: Any) -> WithJsonSchema:
    """Tells the JSON schema what a user may write, where a validator takes several forms."""
    return WithJsonSchema({"type": list(types), **rules})


_TEXT, _NUMBER = {"type": "string"}, {"type": "number"}
_COLUMN = {"type": ["string", "integer"], "minimum": 1}

AutoOrBool = Annotated[
    Any, PlainValidator(_auto_or_bool), written_as("string", "boolean", enum=["auto", True, False])
]
Duration = Annotated[
    float,
    BeforeValidator(parse_duration),
    written_as("string", "number", minimum=0, pattern=r"^[\d\s.:dhimnsDHIMNS-]+$"),
]
Whole = Annotated[int, BeforeValidator(_whole)]
Columns = Annotated[
    Any, PlainValidator(columns), written_as("string", "integer", "array", items=_COLUMN)
]
Sheet = Annotated[Any, PlainValidator(_sheet), written_as("string", "integer")]
RowRange = Annotated[list[Whole], BeforeValidator(_range)]
DateRange = Annotated[
    list[Annotated[str, BeforeValidator(_date)]], BeforeValidator(_range), written_as("array")
]
Words = Annotated[list[str], BeforeValidator(as_words), written_as("string", "array")]
Files = Annotated[
    dict[str, str], BeforeValidator(as_files), written_as("string", "array", "object", items=_TEXT)
]
Scratch = Annotated[Any, PlainValidator(_scratch), written_as("string", "boolean")]
Tolerance = Annotated[
    Any, PlainValidator(_tolerance), written_as("number", "array", minimum=0, items=_NUMBER)
]
Texts = Annotated[list[str], BeforeValidator(_listed), written_as("string", "array", items=_TEXT)]
Numbers = Annotated[
    list[float], BeforeValidator(_listed), written_as("number", "array", items=_NUMBER)
]
MissingCodes = Annotated[
    list[Annotated[Any, PlainValidator(_missing_code)]],
    BeforeValidator(_listed),
    written_as("string", "number", "array"),
]
