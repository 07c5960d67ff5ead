"""Merges segments, so that their number grows only with the logarithm of a run's length.

They are merged as the digits of a counter carry: sixteen of one length make one of the next.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dream_mpi.storage.segment import Form, Rows, Segment, write_segment
from dream_mpi.storage.segment_list import SegmentList

FAN_IN = 16
LARGE_BYTES = 2**28  # a segment of this size is left alone, so no merge keeps the workers waiting
FILE_BYTES = 2**16  # copying so many bytes takes as long as opening one more file
HURRIED_SECONDS = 1.0  # how long a merge may take once the run must stop


class Abandoned(Exception):
    """Reports that a merge was given up, because the run must stop."""


def due_for_merging(segments: Sequence[Segment]) -> slice | None:
    """Returns the neighbours that should become one segment now, if any."""
    for first, stop in _small_neighbours(segments):
        lengths = [len(segment.checkpoints) for segment in segments[first:stop]]
        left, can_grow = sum(lengths), stop == len(segments)
        for start, length in enumerate(lengths[:-1], first):
            if left >= FAN_IN * length or not can_grow:
                costs = itertools.accumulate(own.size + FILE_BYTES for own in segments[start:stop])
                count = 1 + sum(cost < LARGE_BYTES for cost in costs)
                return slice(start, min(start + max(count, 2), stop))
            left -= length
    return None


def _small_neighbours(segments: Sequence[Segment]) -> Iterator[tuple[int, int]]:
    """Yields each range of segments that are not large, and whose rows have the same shapes."""
    first, shapes = 0, dict[str, tuple[int, ...]]()
    for number, segment in enumerate(segments):
        own = {name: tuple(rows.shape[1:]) for name, rows in segment.streams.items()}
        is_large = segment.size >= LARGE_BYTES
        if is_large or any(shapes.get(name, shape) != shape for name, shape in own.items()):
            yield first, number
            first, shapes = number + is_large, {}
        shapes |= {} if is_large else own
    yield first, len(segments)


def merge(segments: Sequence[Segment], must_stop: Callable[[], object]) -> Segment:
    """Writes one segment with the rows of these neighbours. It checks them, and removes none."""
    began, together = time.monotonic(), SegmentList(segments)

    def blocks(stream: str) -> Iterator[Rows]:
        for block in together.blocks(stream):
            if must_stop() and time.monotonic() - began > HURRIED_SECONDS:
                raise Abandoned
            yield block

    def form(stream: str) -> Form:
        kinds = {own.streams[stream].dtype for own in segments if stream in own.streams}
        shape = (together.lengths[stream], *together.first_rows(stream).shape[1:])
        return shape, np.result_type(*map(np.dtype, kinds)).str

    first, last = segments[0].checkpoints[0], segments[-1].checkpoints[-1]
    stem = segments[0].path.with_name(f"segment-{first:06d}-{last:06d}")
    driver = "mpio" if any(segment.driver == "mpio" for segment in segments) else "serial"
    return write_segment(stem, {name: form(name) for name in together.lengths}, blocks, driver)
