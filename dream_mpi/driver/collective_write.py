"""Writes one checkpoint segment from all ranks at once.

Rank 0 first asks what each worker can write. That can be given up at no cost, but the write cannot.
Workers load this module, and with it HDF5, only when they are called.
"""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import cast

import numpy as np

from dream_mpi.arrays import Arrays, Ints
from dream_mpi.engine.mpi.pool import WorkerPool
from dream_mpi.engine.mpi.worker import Worker
from dream_mpi.storage.collective import (
    Parts,
    SegmentLayout,
    Written,
    has_mpio,
    join_written,
    write_together,
)
from dream_mpi.storage.files import WriteError, require_space, temporary_for
from dream_mpi.storage.names import OUTPUTS, TICKETS, WRITERS
from dream_mpi.storage.segment import Segment, seal_segment

_ADVICE = "The last checkpoint is intact. Set checkpoint.parallel = false and run again."


class CollectiveWrite:
    """Writes a segment together with the workers, once they have said what they can write."""

    def __init__(self, pool: WorkerPool, offers: list[Ints], shared: str | None) -> None:
        self._pool, self._offers, self._shared = pool, offers, shared
        self.tickets = np.concatenate(offers)  # of the outputs that the workers will write

    @classmethod
    def prepare(
        cls, pool: WorkerPool, wanted: set[int], folder: Path, patience: float, shared: str | None
    ) -> CollectiveWrite | None:
        """Asks the workers which of the `wanted` outputs they can write.

        Returns None if one of them is stuck or too long in the model, or the run must stop.
        The workers also write the stream `shared`, in even parts.
        """
        pool.call_all(_offer, wanted, folder)
        if len(answers := pool.answers(patience)) < pool.channel.size - 1:
            return None
        for rank, answer in answers.items():
            if isinstance(answer, str):
                raise WriteError(f"Rank {rank} cannot write checkpoints: {answer}. {_ADVICE}")
        return cls(pool, list(answers.values()), shared)

    def write(self, stem: Path, streams: Arrays) -> Segment:
        """Writes rank 0's `streams`, and after them each worker's simulations in order of rank."""
        own = len(streams.get(TICKETS, ()))
        firsts = list(itertools.accumulate(map(len, self._offers), initial=own))
        datasets = {}
        for name, rows in streams.items():
            length = firsts[-1] if name in (OUTPUTS, TICKETS, WRITERS) else len(rows)
            datasets[name] = (length, *rows.shape[1:]), rows.dtype.str

        with temporary_for(stem) as temporary:
            require_space(temporary, sum(8 * int(np.prod(s)) for s, _ in datasets.values()))
            layout = SegmentLayout(temporary, datasets)
            parts = {name: (0, rows) for name, rows in streams.items() if name != self._shared}
            shares = zip(firsts, _deal(streams, self._shared, len(self._offers)), strict=False)
            self._pool.call_each(_write, {n: (layout, *own) for n, own in enumerate(shares, 1)})
            self._pool.channel.flush()
            answers = [write_together(self._pool.channel.comm, layout, parts)]
            answers += self._pool.answers(None).values()
            written = join_written([answer for answer in answers if not isinstance(answer, str)])
            problem = next((answer for answer in answers if isinstance(answer, str)), None)
            if problem := problem or self._check(temporary, written, own):
                raise WriteError(f"Writing {stem} from all ranks failed: {problem}. {_ADVICE}")
            return seal_segment(temporary, stem, written, "mpio")

    def _check(self, path: Path, written: Written, first: int) -> str | None:
        """Returns a message if the workers' rows are missing from the file.

        On node-local disks, each node would have written a file of its own without any error.
        """
        if len(self.tickets):
            with path.open("rb") as file:
                found = written[TICKETS].read(file, first, first + len(self.tickets))
            if not np.array_equal(found, self.tickets):
                return "it lacks the workers' rows, so perhaps not all nodes share the folder"
        return None


def _deal(streams: Arrays, name: str | None, workers: int) -> list[Parts]:
    """Cuts one stream into an even part per worker."""
    if name not in streams:
        return [{}] * workers
    edges = np.linspace(0, len(streams[name]), workers + 1).astype(int).tolist()
    return [{name: (first, streams[name][first:stop])} for first, stop in itertools.pairwise(edges)]


def _offer(worker: Worker, wanted: set[int], folder: Path) -> Ints | str:
    """Returns the tickets whose outputs a worker can write, or the reason why it cannot write."""
    if not has_mpio():
        return "its h5py has no mpio driver"
    if not folder.parent.is_dir():
        return f"it cannot see {folder.parent}"
    worker.objects["offer"] = offer = worker.cache.streams(wanted)
    return offer[TICKETS]


def _write(worker: Worker, layout: SegmentLayout, first: int, dealt: Parts) -> Written | str:
    """Writes what a worker has offered, from row `first` on, and what was dealt to it."""
    offer = cast(Arrays, worker.objects.pop("offer"))
    parts = {name: (first, rows) for name, rows in offer.items()}
    return write_together(worker.channel.comm, layout, parts | dealt)
