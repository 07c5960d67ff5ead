"""Reads the append-only streams of a run, such as its draws, back from the segments."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.storage.segment_list import SegmentList


class History:
    """Reads the streams of a run from its list of segments."""

    def __init__(self, segments: SegmentList | None = None) -> None:
        self.segments = SegmentList() if segments is None else segments

    def length(self, stream: str) -> int:
        """Returns the number of rows in a stream."""
        return self.segments.lengths[stream]

    def streams(self, prefix: str) -> list[str]:
        """Returns the names of the streams that begin like this and have rows, in sorted order."""
        return sorted(name for name in self.segments.lengths if name.startswith(prefix))

    def count_chains(self) -> int:
        """Returns the number of chains, and reads no draw. Particles are stored as one chain."""
        stored = (stream for stream in ("warmup", "draws") if self.segments.lengths[stream])
        return next((self.segments.first_rows(stream).shape[1] for stream in stored), 1)

    def blocks(self, stream: str) -> Iterator[NDArray[Any]]:
        """Yields a stream's rows in pieces that fit in memory."""
        return self.segments.blocks(stream)

    def read(self, stream: str, columns: slice | None = None) -> NDArray[Any]:
        """Returns a whole stream, or some columns of its last axis."""
        whole, filled = np.empty(0), 0
        for block in self.blocks(stream):
            part = block if columns is None else block[..., columns]
            if not filled:
                whole = np.empty((self.length(stream), *part.shape[1:]), dtype=part.dtype)
            whole[filled : filled + len(part)] = part
            filled += len(part)
        return whole

    def every(self, stream: str, step: int, start: int = 0) -> NDArray[Any]:
        """Returns every `step`-th row of a stream from `start` on. The stream must have rows."""
        parts, first = [], -start
        for block in self.blocks(stream):
            parts.append(block[max(-first, -first % step) :: step].copy())
            first += len(block)
        return np.concatenate(parts)

    def pieces(self, streams: Iterable[str], sizes: Iterable[int]) -> Iterator[NDArray[Any]]:
        """Yields the rows of several streams, end to end, in pieces of the given sizes."""
        blocks, rest = (block for stream in streams for block in self.blocks(stream)), np.empty(0)
        for size in sizes:
            parts = []
            while size:
                rest = rest if len(rest) else next(blocks)
                parts.append(rest[:size])
                size, rest = size - len(parts[-1]), rest[size:]
            yield np.concatenate(parts)


class WithDraws(History):
    """Presents a history with draws that were made from it afterwards."""

    def __init__(self, history: History) -> None:
        self.segments = history.segments
        self.draws: NDArray[Any] = np.empty(0)  # as (draw, chain, state)

    def length(self, stream: str) -> int:
        return len(self.draws) if stream == "draws" else super().length(stream)

    def count_chains(self) -> int:
        return int(self.draws.shape[1]) if len(self.draws) else 1

    def blocks(self, stream: str) -> Iterator[NDArray[Any]]:
        if stream != "draws":
            yield from super().blocks(stream)
        elif len(self.draws):
            yield self.draws


class LongerWarmup(History):
    """Presents a history with its first `count` draws taken as warm-up."""

    def __init__(self, history: History, count: int) -> None:
        self.segments, self._count = history.segments, count

    def length(self, stream: str) -> int:
        moved = {"warmup": self._count, "draws": -self._count}
        return super().length(stream) + moved.get(stream, 0)

    def blocks(self, stream: str) -> Iterator[NDArray[Any]]:
        if stream != "draws":
            yield from super().blocks(stream)
        left = self._count
        for block in super().blocks("draws") if stream in ("warmup", "draws") else ():
            if len(part := block[:left] if stream == "warmup" else block[left:]):
                yield part
            left = max(left - len(block), 0)
