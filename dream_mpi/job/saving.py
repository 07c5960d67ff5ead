"""What has not been saved yet, when to save it, and by which writer."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from typing import Any

import numpy as np

from dream_mpi.arrays import Arrays
from dream_mpi.engine.keeper import Keeper
from dream_mpi.engine.link import Tag
from dream_mpi.engine.meeting import Meeting
from dream_mpi.engine.pool import Pool
from dream_mpi.job.plan import QUICK_MODEL_SECONDS, Plan
from dream_mpi.samplers.piecewise import SAMPLES
from dream_mpi.storage.checkpoint import CheckpointWriter, write_alone
from dream_mpi.storage.names import TICKETS

UNSAVED_BYTES = 2**25  # on one rank; beyond this, a checkpoint comes early, to bound memory
PATIENCE_SECONDS = 5.0  # for the workers to gather, unless parallel writing was insisted on


class Saver:
    def __init__(
        self, plan: Plan, writer: CheckpointWriter, keeper: Keeper | None, pool: Pool | None
    ) -> None:
        """`pool` is given if the workers may write."""
        self._writer, self._keeper, self._pool = writer, keeper, pool
        self._settings, self._quick = (
            plan.settings.checkpoint,
            QUICK_MODEL_SECONDS / (plan.model.block or 1),
        )
        self._unsaved: dict[str, list[Any]] = defaultdict(list)
        self._bytes = 0
        self._saved_at = time.perf_counter()
        self._left_over = len(keeper.needed) if keeper else 0  # that the last save could not take
        self._recomputing = bool(keeper and keeper.recomputing)
        self._trimmed_at = 0  # evaluations

    def add(self, streams: Arrays, evaluations: int) -> None:
        for name, rows in streams.items():
            if len(rows):
                self._unsaved[name].append(rows)
                self._bytes += rows.nbytes
        if (keeper := self._keeper) is None:
            return
        keeper.note(streams)
        kept = keeper.trim()
        piled_up = (evaluations - self._trimmed_at) * keeper.row_bytes
        if self._pool is not None and piled_up > UNSAVED_BYTES * self._pool.workers:
            self._pool.link.send_to_workers(Tag.TRIM, kept)
            self._trimmed_at = evaluations

    @property
    def is_due(self) -> bool:
        size = self._bytes
        if (keeper := self._keeper) is not None:
            if self._recomputing and not keeper.recomputing:
                return True  # or a string of short jobs would recompute ever more
            new = (len(keeper.needed) - self._left_over) * keeper.row_bytes
            here = len(keeper.needed & keeper.shelf.outputs.keys()) * keeper.row_bytes
            size += max(here, new // (self._pool.workers if self._pool else 1))
        return size > UNSAVED_BYTES or time.perf_counter() - self._saved_at >= self._settings.every

    def save(
        self, record: dict[str, Any], state: Arrays, live_too: bool, hurry: bool, idle: bool
    ) -> None:
        """In a `hurry`, rank 0 waits for no one; when the workers are `idle`, waiting is free.

        With `live_too`, outputs that a draw may yet need are written as well.
        """
        streams = {name: np.concatenate(parts) for name, parts in self._unsaved.items()}
        self._unsaved.clear()
        keeper, elsewhere = self._keeper, set()
        if keeper is not None:
            wanted = keeper.wanted(live_too)
            streams |= keeper.shelf.streams(wanted)
            elsewhere = wanted - keeper.shelf.outputs.keys() - keeper.recomputing

        meeting, insist = None, self._settings.parallel is True
        is_bulky = SAMPLES in streams and self._pool and self._pool.seconds_a_point < self._quick
        if self._pool is not None and not hurry and (elsewhere or insist or is_bulky):
            patience = math.inf if idle or insist else PATIENCE_SECONDS
            meeting = Meeting.call(self._pool, elsewhere, self._writer.folder, patience)
        self._writer.commit(record, state, streams, meeting.write if meeting else write_alone)

        if keeper is not None:
            theirs = [meeting.tickets] if meeting else []
            keeper.saved(np.concatenate([streams[TICKETS], *theirs]))
            self._left_over, self._recomputing = len(keeper.needed), bool(keeper.recomputing)
        self._bytes, self._saved_at = 0, time.perf_counter()
