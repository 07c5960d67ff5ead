"""Says where each named parameter sits in the vector that samplers move."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.config.schema import Tables
from dream_mpi.config.values import is_number, is_whole
from dream_mpi.errors import SettingError

MAX_DIMENSIONS = 5000  # free values
MAX_ARGUMENTS = 10**6  # free and fixed values together


@dataclass(frozen=True)
class Variable:
    """Describes a named scalar or vector, and its place in a point."""

    name: str
    offset: int
    size: int | None  # None for a scalar

    @property
    def width(self) -> int:
        return self.size or 1

    @property
    def columns(self) -> slice:
        return slice(self.offset, self.offset + self.width)

    @property
    def labels(self) -> list[str]:
        """Returns the name of each entry, such as "a" or "b[0]"."""
        return [self.name] if self.size is None else [f"{self.name}[{i}]" for i in range(self.size)]

    @property
    def dimension_name(self) -> str:
        """Returns the name of a vector's dimension in result.nc."""
        return f"{self.name}_dim_0"


class LayoutRecord(TypedDict):
    """Holds a layout as a checkpoint stores it."""

    variables: list[Tables]
    model_dimensions: int
    arguments: NotRequired[list[Tables]]
    fixed: NotRequired[dict[str, float]]


@dataclass(frozen=True)
class Layout:
    """Lists the variables of a point: the model's parameters, then what the likelihood infers.

    A fixed parameter is not part of a point, but keeps its place in x, which the model gets.
    """

    variables: tuple[Variable, ...]
    model_dimensions: int
    arguments: tuple[Variable, ...] = ()  # all of x; empty unless a parameter is fixed
    fixed: dict[str, float] = field(default_factory=dict)  # by label

    @cached_property
    def of_x(self) -> Layout:
        """Gives the layout of x."""
        own = self.arguments or tuple(v for v in self.variables if v.offset < self.model_dimensions)
        return Layout(own, self.model_dimensions + len(self.fixed))

    @cached_property
    def free_in_x(self) -> Ints:
        """Gives the places in x that are not fixed."""
        return np.flatnonzero([label not in self.fixed for label in self.of_x.labels])

    @cached_property
    def _fixed_x(self) -> Floats:
        return np.array([self.fixed.get(label, np.nan) for label in self.of_x.labels], np.float64)

    def x(self, points: Floats) -> Floats:
        """Returns the model's x for a point, or for each row of points."""
        if not self.fixed:
            return points[..., : self.model_dimensions]
        x = np.tile(self._fixed_x, (*points.shape[:-1], 1))
        x[..., self.free_in_x] = points[..., : self.model_dimensions]
        return x

    def by_name(self, x: Floats, whole: Collection[str] = ()) -> dict[str, Any]:
        """Splits x, or rows of it, into the parameters. Those with `whole` labels are integers."""
        found = {}
        for variable in self.of_x.variables:
            values = x[..., variable.columns if variable.size else variable.offset]
            if whole and all(label in whole for label in variable.labels):
                values = values.astype(np.int64)
            found[variable.name] = values if values.ndim else values.item()
        return found

    def followed_by(self, sizes: Mapping[str, int | None]) -> Layout:
        """Returns the layout with further variables of these names and sizes at its end."""
        variables, offset = list(self.variables), self.dimensions
        for name, size in sizes.items():
            variables.append(Variable(name, offset, size))
            offset += variables[-1].width
        return replace(self, variables=tuple(variables))

    @property
    def labels(self) -> list[str]:
        return [label for variable in self.variables for label in variable.labels]

    @property
    def dimensions(self) -> int:
        return sum(variable.width for variable in self.variables)

    def as_record(self) -> LayoutRecord:
        return cast(LayoutRecord, asdict(self))

    @classmethod
    def from_record(cls, record: LayoutRecord) -> Layout:
        variables = tuple(Variable(**variable) for variable in record["variables"])
        arguments = tuple(Variable(**variable) for variable in record.get("arguments", ()))
        return cls(variables, record["model_dimensions"], arguments, record.get("fixed", {}))

    def describe(self, point: Iterable[float]) -> str:
        """Writes a point with every digit, so that a failure can be reproduced from the log."""
        return ", ".join(f"{name}={float(x)!r}" for name, x in zip(self.labels, point, strict=True))


def free_tables(parameters: Mapping[str, Tables]) -> dict[str, Tables]:
    """Returns the tables of the parameters that are not fixed, by their keys in the run file."""
    return {f"parameters.{name}": own for name, own in parameters.items() if "value" not in own}


def make_layout(parameters: Mapping[str, Tables]) -> Layout:
    """Checks the names and sizes in [parameters], and gives each value its column."""
    if not parameters:
        raise SettingError("parameters", "is empty. Add lines like a = { min = 0, max = 1 }.")
    sizes = {name: _size(f"parameters.{name}", table) for name, table in parameters.items()}
    free = {name: size for name, size in sizes.items() if "value" not in parameters[name]}
    layout, arguments = (Layout((), 0).followed_by(own) for own in (free, sizes))
    if (count := layout.dimensions) > MAX_DIMENSIONS:
        raise SettingError(
            "parameters", f"{count:,} values exceed the limit of {MAX_DIMENSIONS:,}. Use fewer."
        )
    if not count:
        raise SettingError("parameters", "are all fixed. Replace the value of one by a prior.")
    if arguments.dimensions > MAX_ARGUMENTS:
        raise SettingError(
            "parameters",
            f"have over {MAX_ARGUMENTS:,} values. Keep large fixed arrays in the model's files.",
        )
    check_names("parameters", arguments.variables)
    fixed: dict[str, float] = {}
    for variable in (variable for variable in arguments.variables if variable.name not in free):
        values = _fixed_values(variable, parameters[variable.name])
        fixed |= dict(zip(variable.labels, values, strict=True))
    return Layout(layout.variables, count, arguments.variables if fixed else (), fixed)


def _size(key: str, table: Tables) -> int | None:
    value = table.get("value")
    size = table.get("size", len(value) or None if isinstance(value, list) else None)
    if size is not None and not (is_whole(size) and size >= 1):
        raise SettingError(f"{key}.size", f"must be a whole number of at least 1, not {size!r}.")
    return size


def _fixed_values(variable: Variable, table: Tables) -> list[float]:
    key, value = f"parameters.{variable.name}", table["value"]
    for other in (other for other in table if other not in ("value", "size")):
        raise SettingError(
            f"{key}.value",
            f"fixes the parameter, so {other} has no use. Remove one of the two. To say where "
            "chains begin, use start = [low, high].",
        )
    values = value if isinstance(value, list) else [value] * variable.width
    if len(values) != variable.width or not all(is_number(v) and math.isfinite(v) for v in values):
        wanted = f"a finite number or a list of {variable.size or 'them'}"
        raise SettingError(f"{key}.value", f"must be {wanted}, not {value!r:.60}.")
    return values


def check_names(table: str, variables: Sequence[Variable], others: Sequence[Variable] = ()) -> None:
    """Raises `SettingError` for a name in this table that result.nc cannot hold beside `others`."""
    vectors = [variable for variable in (*variables, *others) if variable.size]
    taken = {"chain", "draw"}
    taken.update(name for vector in vectors for name in (vector.dimension_name, *vector.labels))
    for name in (variable.name for variable in variables):
        if name in taken:
            problem = "is already used for a dimension or an entry in result.nc"
        elif "/" in name:
            problem = "may not contain '/'"
        elif name.startswith((".", "likelihood.")):
            problem = "may not begin with '.' or 'likelihood.'"
        elif not name or name != name.strip() or not name.isprintable():
            problem = "must be printable, with no blank at either end"
        else:
            continue
        raise SettingError(f"{table}.{name}", f"the name {name!r} {problem}. Rename it.")
