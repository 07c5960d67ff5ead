"""Reads result.nc back."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import EllipsisType

import h5netcdf

from dream_mpi.arrays import Floats, Ints
from dream_mpi.config.schema import Tables
from dream_mpi.errors import InputError
from dream_mpi.storage.files import check_format

ResultSource = Path | bytes  # the file, or its content
Index = slice | tuple[slice | Ints, ...] | EllipsisType


def read_group(
    source: ResultSource, name: str, coordinates: bool = False, index: Index = ...
) -> dict[str, Floats]:
    """Returns the variables of one group, or an empty dictionary if there is no such group.

    `index` picks a part of each variable. Coordinates are included only if asked for, and are
    always whole.
    """
    with _open(source) as file:
        if name not in file.groups:
            return {}
        group = file[name]
        return {
            key: data[index if key not in group.dimensions else ...]
            for key, data in group.variables.items()
            if coordinates or key not in group.dimensions
        }


def read_sizes(source: ResultSource, name: str) -> dict[str, int]:
    """Returns the length of each dimension of a group, without reading its variables."""
    with _open(source) as file:
        dimensions = file[name].dimensions if name in file.groups else {}
        return {key: len(dimension) for key, dimension in dimensions.items()}


def read_attributes(source: ResultSource) -> Tables:
    """Returns the attributes of the file, such as its settings as JSON."""
    with _open(source) as file:
        return dict(file.attrs)


@contextmanager
def _open(source: ResultSource) -> Iterator[h5netcdf.File]:
    """Opens the file for reading. Raises `InputError` if it is unreadable or of a newer format."""
    path = Path("result.nc") if isinstance(source, bytes) else source
    with ExitStack() as stack:
        try:
            # Through a Python file, HDF5 takes no lock, and does not mind who else has it open.
            opened = io.BytesIO(source) if isinstance(source, bytes) else path.open("rb")
            file = stack.enter_context(h5netcdf.File(stack.enter_context(opened), "r"))
        except OSError as error:
            raise InputError(
                f"Cannot read {path} ({error}). Move the file away and run the same command again, "
                "which rebuilds it from the checkpoint."
            ) from None
        check_format(int(file.attrs.get("format_version", 0)), path)
        yield file
