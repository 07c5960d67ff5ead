"""Writes and reads sealed files: HDF5 files that never change, with a checksum in their name.

HDF5 has no journal and can crash on a damaged file, so a file is checked before it is opened.
"""

from __future__ import annotations

import errno
import hashlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from dream_mpi.arrays import Arrays
from dream_mpi.errors import InputError
from dream_mpi.storage.files import FORMAT_VERSION, check_format, publish, temporary_for

ADVICE = "Restore the files from a copy, or start again with --fresh."
DIGITS = 16  # a checksum is so many leading digits of a SHA-256


class Damaged(InputError):
    """Reports a missing or corrupt file. Its argument names the file and says what is wrong."""

    def __str__(self) -> str:
        return f"The checkpoint is damaged: {self.args[0]}. {ADVICE}"


class Missing(Damaged):
    """Reports a file that is not there, perhaps because a live run has replaced it."""


def checksum(content: bytes | bytearray | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:DIGITS]


def sealed_name(stem: Path, its_checksum: str) -> Path:
    return stem.with_name(f"{stem.name}-{its_checksum}.h5")


def write_sealed(stem: Path, arrays: Arrays) -> Path:
    """Writes arrays to a new file, named by `stem` and its checksum, and returns its path."""
    # Built in memory: HDF5 does not recover from a full disk, and a plain write does.
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, array in arrays.items():
            file.create_dataset(name, data=array)
    path = sealed_name(stem, checksum(image.getbuffer()))
    with temporary_for(path) as temporary:
        temporary.write_bytes(image.getbuffer())
        publish(temporary, path)
    return path


@contextmanager
def open_sealed(path: Path) -> Iterator[h5py.File]:
    """Opens a sealed file for reading, or raises `Damaged` unless it matches its name."""
    try:
        with path.open("rb") as source:
            if not path.stem.endswith(hashlib.file_digest(source, "sha256").hexdigest()[:DIGITS]):
                raise Damaged(f"{path} is truncated or corrupted")
            with h5py.File(source, "r") as file:  # through a Python file, HDF5 takes no lock
                check_format(int(file.attrs["format_version"]), path)
                yield file
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):
            raise
        raise Missing(f"{path} is missing") from None


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Returns all the datasets of a file, at any depth, by name."""
    found: dict[str, h5py.Dataset] = {}
    file.visititems(found.__setitem__)
    return {name: item for name, item in found.items() if isinstance(item, h5py.Dataset)}
