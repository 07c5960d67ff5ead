"""Runs the engine in short slices, and between them reports, checkpoints and heeds a stop."""

from __future__ import annotations

import time
from collections import defaultdict
from typing import Any

import numpy as np

from dream_mpi.arrays import group, ungroup
from dream_mpi.engine.loop import Engine, Executor
from dream_mpi.engine.stop import Stop
from dream_mpi.engine.tally import Tally
from dream_mpi.errors import DreamError, InputError
from dream_mpi.job.identity import recorded
from dream_mpi.job.log import Log
from dream_mpi.job.plan import Plan
from dream_mpi.job.progress import Display, Monitor
from dream_mpi.job.stopwatch import Stopwatch
from dream_mpi.storage.checkpoint import Checkpoint, CheckpointWriter
from dream_mpi.storage.folder import OutputFolder

SLICE_SECONDS = 0.2
UNSAVED_BYTES = 2**25  # beyond this, draws go to disk early, so that memory stays bounded


class Sampling:
    def __init__(
        self,
        plan: Plan,
        folder: OutputFolder,
        resumed: Checkpoint | None,
        executor: Executor,
        stop: Stop,
        log: Log,
    ) -> None:
        self._plan, self._executor, self._stop, self._log = plan, executor, stop, log
        settings = plan.settings
        self._settings = recorded(settings)
        self._sampler = plan.sampler()
        abort = settings.model.on_error == "abort"
        self._tally = Tally(plan.problem.layout, plan.model.key, abort, log.note)
        self._monitor = Monitor(settings.sampler)
        self._writer = CheckpointWriter(folder.checkpoint, resumed)
        self.history = self._writer.history
        if resumed is not None:
            self._sampler.restore(ungroup("sampler", resumed.state), self.history.read)
            self._tally.restore(ungroup("tally", resumed.state))
            for stream in Monitor.STREAMS:
                for block in self.history.blocks(stream):
                    self._monitor.add({stream: block})
        self._watch = Stopwatch(executor, resumed.record if resumed else None)
        self._unsaved: dict[str, list[Any]] = defaultdict(list)
        self._unsaved_bytes = 0
        self._saved_at = time.perf_counter()
        self._saved_evaluations = self._tally.evaluations
        self._warned = False
        self.record: dict[str, Any] = {}  # of the newest checkpoint
        self.saved_last = False  # whether an error was followed by a checkpoint

    def run(self) -> bool:
        """True if sampling is complete, and False if it was stopped. Either way it is saved."""
        settings = self._plan.settings
        engine = Engine(self._sampler, self._executor, self._tally)
        display = Display(self._log, settings.progress, settings.sampler.generations)
        slice_seconds = min(SLICE_SECONDS, settings.checkpoint.every)
        complete = False
        try:
            while not (complete or self._stop.reason):
                try:
                    complete = engine.advance(slice_seconds)
                except DreamError as error:
                    # Bad input is found among the first evaluations; once it is mended, a
                    # checkpoint would only be in the way.
                    if not isinstance(error, InputError):
                        self._save(complete=False)
                        self.saved_last = True
                    raise
                self._gather()
                if not complete:
                    display.show(self._figures())
                    if self._checkpoint_is_due():
                        self._save(complete=False)
            self._save(complete)
        finally:
            display.close()
            self._log.flush()
        return complete

    def _gather(self) -> None:
        streams = self._sampler.drain() | self._tally.drain()
        self._monitor.add(streams)
        for name, rows in streams.items():
            if len(rows):
                self._unsaved[name].append(rows)
                self._unsaved_bytes += rows.nbytes
        if self._tally.failed and self._sampler.start is None and not self._warned:
            self._warned = True
            self._log.warn("the model fails at some points, which are rejected. See run.log.")
        self._log.flush()

    def _figures(self) -> dict[str, Any]:
        start = self._sampler.start
        return self._monitor.figures(self._sampler.generation) | {
            "started": None if start is None else start.found,
            "evaluations": self._tally.evaluations,
            "failures": self._tally.failed,
        }

    def _checkpoint_is_due(self) -> bool:
        start = self._sampler.start
        if self._tally.evaluations == self._saved_evaluations or (start and not start.found):
            return False
        waited = time.perf_counter() - self._saved_at
        return waited >= self._plan.settings.checkpoint.every or self._unsaved_bytes > UNSAVED_BYTES

    def _save(self, complete: bool) -> None:
        with self._watch.writing():
            self._gather()
            self.record = {
                "settings": self._settings,
                "identity": self._plan.identity,
                "layout": self._plan.problem.layout.as_record(),
                "generation": self._sampler.generation,
                "complete": complete,
                "evaluations": self._tally.evaluations,
                "failures": dict(self._tally.failures),
                **self._watch.record(self._tally.model_seconds),
            }
            state = group("sampler", self._sampler.state()) | group("tally", self._tally.state())
            streams = {name: np.concatenate(parts) for name, parts in self._unsaved.items()}
            self._unsaved.clear()
            self._writer.commit(self.record, state, streams)
        self._unsaved_bytes = 0
        self._saved_at, self._saved_evaluations = time.perf_counter(), self._tally.evaluations
