"""Says where each named parameter sits in the vector that samplers move."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TypedDict, cast

from dream_mpi.config.schema import Tables
from dream_mpi.config.values import is_whole
from dream_mpi.errors import SettingError

MAX_DIMENSIONS = 5000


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


@dataclass(frozen=True)
class Layout:
    """Lists the variables of a point: the model's parameters, then what the likelihood infers."""

    variables: tuple[Variable, ...]
    model_dimensions: int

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
        return cls(variables, record["model_dimensions"])

    def describe(self, point: Iterable[float]) -> str:
        """Writes a point with every digit, so that a failure can be reproduced from the log."""
        return ", ".join(f"{name}={float(x)!r}" for name, x in zip(self.labels, point, strict=True))


def make_layout(parameters: Mapping[str, Tables], inferred: Sequence[str]) -> Layout:
    """Checks the names and sizes in [parameters], and puts the `inferred` scalars after them."""
    if not parameters:
        raise SettingError("parameters", "is empty. Add lines like a = { min = 0, max = 1 }.")
    variables: list[Variable] = []
    offset = 0
    for name, table in parameters.items():
        size = table.get("size")
        if size is not None and not (is_whole(size) and size >= 1):
            raise SettingError(
                f"parameters.{name}.size", f"must be a whole number of at least 1, not {size!r}."
            )
        variables.append(Variable(name, offset, size))
        offset += variables[-1].width
    if offset > MAX_DIMENSIONS:
        raise SettingError(
            "parameters", f"{offset:,} values exceed the limit of {MAX_DIMENSIONS:,}. Use fewer."
        )
    _check_names(variables)
    variables += [Variable(name, offset + i, None) for i, name in enumerate(inferred)]
    return Layout(tuple(variables), offset)


def _check_names(variables: Sequence[Variable]) -> None:
    """Raises `SettingError` for a name that result.nc cannot hold."""
    vectors = [variable for variable in variables if variable.size]
    taken = {"chain", "draw"}
    taken.update(name for vector in vectors for name in (vector.dimension_name, *vector.labels))
    for name in (variable.name for variable in variables):
        if name in taken:
            problem = "is taken by a dimension or an entry of the result"
        elif "/" in name:
            problem = "may not contain '/'"
        elif name.startswith((".", "likelihood.")):
            problem = "may not begin with '.' or 'likelihood.'"
        elif not name or name != name.strip() or not name.isprintable():
            problem = "must be printable, with no blank at either end"
        else:
            continue
        raise SettingError(f"parameters.{name}", f"the name {name!r} {problem}. Rename it.")
