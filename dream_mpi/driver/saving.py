"""Holds what is not yet saved, and decides when to save it and which ranks write it."""

from __future__ import annotations

import math
import time

import numpy as np

from dream_mpi.arrays import Arrays, Streams
from dream_mpi.driver.collective_write import CollectiveWrite
from dream_mpi.engine.mpi.channel import Tag
from dream_mpi.engine.mpi.pool import WorkerPool
from dream_mpi.engine.mpi.worker import Worker
from dream_mpi.engine.output_tracker import OutputTracker
from dream_mpi.engine.sampler import NOTHING, Requests
from dream_mpi.methods.base import Plan
from dream_mpi.storage.checkpoint import CheckpointWriter, write_alone
from dream_mpi.storage.collective import has_mpio
from dream_mpi.storage.names import TICKETS
from dream_mpi.storage.records import Record

QUICK_MODEL_SECONDS = 0.1  # workers with a slower model would keep a collective write waiting
UNSAVED_BYTES = 2**25  # on one rank; beyond this, a checkpoint comes early, to bound memory
OFFER_SECONDS = 5.0  # the wait for all workers to answer, unless checkpoint.parallel is true


def workers_write(plan: Plan) -> bool:
    """Says whether segments may be written through mpio, which misreads a colon in a path."""
    wanted = plan.settings.checkpoint.parallel is not False
    return wanted and has_mpio() and ":" not in plan.settings.output


def hold_below(plan: Plan) -> float:
    """Returns the seconds per point up to which a worker keeps its output, to write it itself."""
    if not workers_write(plan) or plan.model.block is not None:
        return 0.0  # a block's output could not be recomputed if it were lost
    return math.inf if plan.settings.checkpoint.parallel is True else QUICK_MODEL_SECONDS


class Saver:
    """Collects the new rows of all streams, and writes them as checkpoints."""

    def __init__(
        self,
        plan: Plan,
        writer: CheckpointWriter,
        tracker: OutputTracker | None,
        pool: WorkerPool | None,
        shared: str | None,
    ) -> None:
        """Starts with nothing unsaved. `shared` is a large stream that workers may help write."""
        self._writer, self._tracker, self._shared = writer, tracker, shared
        self._pool = pool if workers_write(plan) else None
        self._settings = plan.settings.checkpoint
        self._quick = QUICK_MODEL_SECONDS / (plan.model.block or 1)
        self._unsaved = Streams()
        self._bytes = 0  # of the unsaved rows
        self._saved_at = time.perf_counter()
        self._left_over = len(tracker.needed) if tracker else 0  # outputs that the last save missed
        self._recomputing = bool(tracker and tracker.recomputing)
        self._trimmed_at = 0  # the evaluations at which the workers last trimmed their caches

    def add(self, streams: Arrays, evaluations: int) -> None:
        """Takes new rows for the next checkpoint, and drops the outputs that are not needed."""
        for name, rows in streams.items():
            if len(rows):
                self._unsaved.add(name, rows)
                self._bytes += rows.nbytes
        if (tracker := self._tracker) is None:
            return
        tracker.note(streams)
        kept = tracker.trim()
        piled_up = (evaluations - self._trimmed_at) * tracker.row_bytes
        if self._pool is not None and piled_up > UNSAVED_BYTES * self._pool.workers:
            self._pool.channel.send_to_workers(Tag.TRIM, kept)
            self._trimmed_at = evaluations

    @property
    def is_due(self) -> bool:
        """Says whether time, memory or recomputed outputs call for a checkpoint now."""
        size = self._bytes
        if (tracker := self._tracker) is not None:
            if self._recomputing and not tracker.recomputing:
                return True  # otherwise a series of short jobs would recompute ever more
            new = (len(tracker.needed) - self._left_over) * tracker.row_bytes
            here = len(tracker.needed & tracker.cache.outputs.keys()) * tracker.row_bytes
            size += max(here, new // (self._pool.workers if self._pool else 1))
        return size > UNSAVED_BYTES or time.perf_counter() - self._saved_at >= self._settings.every

    def save(
        self, record: Record, state: Arrays, live_too: bool, hurry: bool, idle: bool
    ) -> Requests:
        """Writes a checkpoint, with the workers if that is needed or worth it.

        In a `hurry`, rank 0 waits for no worker. If the workers are `idle`, waiting is free. With
        `live_too`, outputs that a draw may yet need are written as well. It returns the points to
        run again, because a stuck worker keeps the others from writing their outputs.
        """
        streams = self._unsaved.drain()
        tracker, elsewhere = self._tracker, set()
        if tracker is not None:
            wanted = tracker.wanted(live_too)
            streams |= tracker.cache.streams(wanted)
            elsewhere = wanted - tracker.cache.outputs.keys() - tracker.recomputing

        together, pool, insist = None, self._pool, self._settings.parallel is True
        is_bulky = self._shared in streams and pool and pool.seconds_per_point < self._quick
        if pool is not None and not (hurry or pool.stuck) and (elsewhere or insist or is_bulky):
            patience = math.inf if idle or insist else OFFER_SECONDS
            folder = self._writer.folder
            together = CollectiveWrite.prepare(pool, elsewhere, folder, patience, self._shared)
        self._writer.commit(record, state, streams, together.write if together else write_alone)

        lost = NOTHING
        if tracker is not None:
            theirs = [together.tickets] if together else []
            tracker.saved(np.concatenate([streams[TICKETS], *theirs]))
            if pool is not None and pool.stuck and elsewhere and not hurry:
                pool.call_all(Worker.stop_holding)
                lost = tracker.give_up(elsewhere, self._writer.history)
            self._left_over, self._recomputing = len(tracker.needed), bool(tracker.recomputing)
        self._bytes, self._saved_at = 0, time.perf_counter()
        return lost
