"""Reads a stream across the segments of a checkpoint, also while a live run merges them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from dream_mpi.arrays import Ints
from dream_mpi.storage.sealed import Missing
from dream_mpi.storage.segment import Rows, Segment, StoredRows

BLOCK_BYTES = 2**24

T = TypeVar("T")


class SegmentList:
    """Holds segments in the order of their checkpoints, and addresses each row by its number.

    A merge changes no row's number. So if a file has gone, the rows are in the newest checkpoint.
    """

    def __init__(
        self, parts: Iterable[Segment] = (), newest: Callable[[], list[Segment]] = list
    ) -> None:
        """`newest` returns the segments of the same run's newest checkpoint, or none."""
        self.parts, self._newest = list[Segment](), newest
        self.lengths = Counter[str]()
        for part in parts:
            self.append(part)

    def __len__(self) -> int:
        return len(self.parts)

    def append(self, segment: Segment) -> None:
        self.parts.append(segment)
        self.lengths.update(segment.rows)

    def check(self) -> None:
        """Raises `Damaged` unless all rows are whole."""
        for part in self.parts:
            part.check(part.size)

    def first_rows(self, stream: str) -> StoredRows:
        """Describes the earliest rows of a stream, which must have some."""
        return next(part.streams[stream] for part in self.parts if stream in part.streams)

    def blocks(self, stream: str) -> Iterator[Rows]:
        """Yields a stream's rows in pieces of about BLOCK_BYTES, however they were written."""
        if length := self.lengths[stream]:
            step = max(1, BLOCK_BYTES // max(self.first_rows(stream).row_bytes, 1))
            for first in range(0, length, step):
                yield self._following(self._read, stream, first, min(first + step, length))

    def take(self, stream: str, places: Ints, into: Rows) -> None:
        """Fills an array with scattered rows of a stream."""
        self._following(self._take, stream, places, into)

    def _read(self, stream: str, first: int, stop: int) -> Rows:
        pieces = [
            part.read(stream, max(first, start) - start, min(stop, end) - start)
            for part, start, end in self._ranges(stream)
            if start < stop and first < end
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _take(self, stream: str, places: Ints, into: Rows) -> None:
        for part, start, end in self._ranges(stream):
            if (is_here := (start <= places) & (places < end)).any():
                into[is_here] = part.take(stream, places[is_here] - start)

    def _ranges(self, stream: str) -> Iterator[tuple[Segment, int, int]]:
        start = 0
        for part in self.parts:
            if count := part.rows.get(stream, 0):
                yield part, start, start + count
                start += count

    def _following(self, read: Callable[..., T], *arguments: object) -> T:
        """Calls a function, and again on the newest segments as long as files vanish under it."""
        while True:
            try:
                return read(*arguments)
            except Missing:
                newest = SegmentList(self._newest())
                is_same = [own.path for own in newest.parts] == [own.path for own in self.parts]
                if is_same or not newest.lengths >= self.lengths:
                    raise
                self.parts = newest.parts
