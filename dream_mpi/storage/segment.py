"""Writes and reads a segment: an HDF5 file with the rows that some checkpoints added.

An index follows the HDF5 content. It says where each stream lies, and has a checksum for each block
of its rows and one for all other bytes. The checksum in the file's name is that of the index. So a
reader checks only what it reads, and HDF5 never has to parse a damaged file.
"""

from __future__ import annotations

import bisect
import errno
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Ints
from dream_mpi.storage import files, sealed
from dream_mpi.storage.sealed import Damaged, Missing, checksum

CHECKED_BYTES = 2**22  # the size of a block, which has one checksum
_MARK = b"SEGINDEX"  # ends the file, after the length of the index
_TAIL_BYTES = 16

Rows = NDArray[Any]
Checksums = list[tuple[int, str]]  # the row before which each block stops, and its checksum
Form = tuple[tuple[int, ...], str]  # the shape and the type of a stream's rows


class StoredRows(NamedTuple):
    """Says where the rows of one stream lie in a segment, as a plain array."""

    offset: int
    shape: tuple[int, ...]
    dtype: str
    checksums: Checksums  # none in format 1, where a file is checked whole

    @classmethod
    def of(cls, data: h5py.Dataset, checksums: Checksums) -> StoredRows:
        return cls(data.id.get_offset() or 0, data.shape, data.dtype.str, checksums)

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * np.dtype(self.dtype).itemsize

    @property
    def size(self) -> int:
        return self.shape[0] * self.row_bytes

    def read(self, file: BinaryIO, first: int, stop: int) -> Rows:
        """Returns some rows, unchecked. What the file lacks of them is zero."""
        rows = np.zeros((stop - first, *self.shape[1:]), self.dtype)
        file.seek(self.offset + first * self.row_bytes)
        file.readinto(_bytes_of(rows))  # type: ignore[attr-defined]
        return rows


def checksums_of(rows: Rows, first: int = 0) -> Checksums:
    """Cuts rows that begin at row `first` into blocks, and returns their checksums."""
    step = max(1, CHECKED_BYTES * len(rows) // max(rows.nbytes, 1))
    return [
        (first + min(start + step, len(rows)), checksum(_bytes_of(rows[start : start + step])))
        for start in range(0, len(rows), step)
    ]


def _bytes_of(rows: Rows) -> memoryview:
    return np.ascontiguousarray(rows).reshape(-1).view(np.uint8).data


@dataclass
class Segment:
    """Reads the rows of one segment, and checks each block when it is first read."""

    path: Path
    streams: dict[str, StoredRows]  # only those that have rows
    driver: str  # "mpio" if workers wrote any of the rows, and otherwise "serial"
    _checked: set[tuple[str, int]] = field(default_factory=set)

    @cached_property
    def rows(self) -> dict[str, int]:
        return {name: own.shape[0] for name, own in self.streams.items()}

    @cached_property
    def size(self) -> int:
        return sum(own.size for own in self.streams.values())

    @cached_property
    def checkpoints(self) -> range:
        """Gives the numbers of the checkpoints whose rows it holds."""
        numbers = self.path.name.split("-")[1:-1]
        return range(int(numbers[0]), int(numbers[-1]) + 1)

    def read(self, stream: str, first: int, stop: int) -> Rows:
        """Returns a range of a stream's rows, or raises `Damaged`."""
        with _opened(self.path) as file:
            ends = (self._block_of(stream, row) for row in (first, stop - 1))
            self._check(file, stream, range(next(ends), next(ends) + 1))
            return self.streams[stream].read(file, first, stop)

    def take(self, stream: str, places: Ints) -> Rows:
        """Returns scattered rows of a stream, or raises `Damaged`."""
        own = self.streams[stream]
        blocks = np.searchsorted([stop for stop, _ in own.checksums], places, side="right")
        with _opened(self.path) as file:
            self._check(file, stream, np.unique(blocks).tolist())
            return np.asarray(np.memmap(file, own.dtype, "r", own.offset, own.shape)[places])

    def check(self, most_bytes: int) -> None:
        """Raises `Damaged` unless all streams up to this size are whole."""
        with _opened(self.path) as file:
            for stream, own in self.streams.items():
                self._check(file, stream, range(len(own.checksums) * (own.size <= most_bytes)))

    def _block_of(self, stream: str, row: int) -> int:
        return bisect.bisect(self.streams[stream].checksums, row, key=lambda block: block[0])

    def _check(self, file: BinaryIO, stream: str, blocks: Iterable[int]) -> None:
        own = self.streams[stream]
        for block in blocks if own.checksums else ():
            if (stream, block) not in self._checked:
                first = own.checksums[block - 1][0] if block else 0
                stop, expected = own.checksums[block]
                if checksum(_bytes_of(own.read(file, first, stop))) != expected:
                    raise Damaged(f"{self.path} is truncated or corrupted")
                self._checked.add((stream, block))


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):  # NFS gives the second for an open file
            raise Missing(f"{path} is missing") from None
        raise Damaged(f"{path} cannot be read ({error.strerror})") from None


def open_segment(path: Path) -> Segment:
    """Reads a segment's index, and checks all of the file but its rows."""
    with _opened(path) as file:
        end = file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        if (tail := file.read())[8:] != _MARK:
            return open_format_1(path)[0]
        start = file.seek(max(end - int.from_bytes(tail[:8]), 0))
        if path.stem.endswith(checksum(text := file.read(end - start))):
            index = json.loads(text)
            files.check_format(index["format_version"], path)
            streams = {name: StoredRows(*own) for name, own in index["streams"].items()}
            if _checksum_of_rest(file, streams.values(), start) == index["rest"]:
                return Segment(path, streams, index["driver"])
    raise Damaged(f"{path} is truncated or corrupted")


def open_format_1(path: Path) -> tuple[Segment, str]:
    """Checks a whole segment without an index, and returns it with the name of the one before."""
    with sealed.open_sealed(path) as file:
        found = sealed.datasets(file).items()
        streams = {name: StoredRows.of(data, []) for name, data in found if len(data)}
        driver, parent = (bytes(file.attrs[name]).decode() for name in ("driver", "parent"))
    return Segment(path, streams, driver), parent


def _checksum_of_rest(file: BinaryIO, streams: Iterable[StoredRows], end: int) -> str:
    """Returns the checksum of the bytes up to `end` that are not rows. They are few."""
    rest, position = bytearray(), 0
    for offset, size in [*sorted((own.offset, own.size) for own in streams if own.size), (end, 0)]:
        file.seek(position)
        rest += file.read(max(offset - position, 0))
        position = offset + size
    return checksum(rest)


def write_segment(
    stem: Path, forms: Mapping[str, Form], blocks: Callable[[str], Iterable[Rows]], driver: str
) -> Segment:
    """Writes a segment from this process. `blocks` yields the rows of a stream, in their order."""
    streams = {}
    with files.temporary_for(stem) as temporary:
        with files.deferring_errors(temporary) as target, h5py.File(target, "w") as file:
            file.attrs.update({"format_version": files.FORMAT_VERSION, "driver": np.bytes_(driver)})
            for name, form in forms.items():
                data, checksums, first = file.create_dataset(name, *form), Checksums(), 0
                for block in blocks(name):
                    data[first : first + len(block)] = rows = block.astype(form[1], copy=False)
                    checksums += checksums_of(rows, first)
                    first += len(rows)
                streams[name] = StoredRows.of(data, checksums)
        return seal_segment(temporary, stem, streams, driver)


def seal_segment(
    temporary: Path, stem: Path, streams: Mapping[str, StoredRows], driver: str
) -> Segment:
    """Adds the index to a file that HDF5 has closed, and gives the file its name."""
    streams = {name: own for name, own in streams.items() if own.shape[0]}
    with temporary.open("r+b") as file:
        rest = _checksum_of_rest(file, streams.values(), file.seek(0, os.SEEK_END))
        index = {"driver": driver, "streams": streams, "rest": rest}
        text = json.dumps({"format_version": files.FORMAT_VERSION, **index}).encode()
        file.seek(0, os.SEEK_END)
        file.write(text + len(text).to_bytes(8) + _MARK)
    files.publish(temporary, path := sealed.sealed_name(stem, checksum(text)))
    return Segment(path, streams, driver)
