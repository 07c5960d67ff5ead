"""Keeps status.json fresh while a run is live."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

from dream_mpi.engine.executor import Executor
from dream_mpi.errors import DreamError
from dream_mpi.problem.layout import Layout
from dream_mpi.repeating import repeating
from dream_mpi.storage.files import FORMAT_VERSION, write_json
from dream_mpi.storage.records import LongestEvaluation, Progress

REFRESH_SECONDS = 1.0
POINTS_SHOWN = 16


class StatusWriter:
    """Writes status.json from a thread, since without MPI the model can block the main thread."""

    def __init__(self, path: Path, executor: Executor, layout: Layout) -> None:
        self._path, self._executor, self._layout = path, executor, layout

    @contextlib.contextmanager
    def publishing(self, progress: Progress) -> Iterator[None]:
        """Writes the attribute `progress` every second, and removes the file at the end."""
        self.progress = progress
        self._write()
        try:
            with repeating(REFRESH_SECONDS, self._write):
                yield
        finally:
            with contextlib.suppress(OSError):
                self._path.unlink()

    def _write(self) -> None:
        longest = None
        if (running := self._executor.longest_running()) is not None:
            shown = running.points[:POINTS_SHOWN].tolist()
            points = [dict(zip(self._layout.labels, x, strict=True)) for x in shown]
            longest = LongestEvaluation(
                rank=running.rank, since=running.since, batch=len(running.points), points=points
            )
        own = {"format_version": FORMAT_VERSION, "updated": time.time()}
        with contextlib.suppress(DreamError):  # the next checkpoint will report a full disk
            write_json(self._path, {**own, "longest": longest, **self.progress}, durable=False)
