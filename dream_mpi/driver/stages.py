"""Runs the model before and after sampling, through the engine and with separate checkpoints."""

from __future__ import annotations

import hashlib
import json
import shutil
import time
from dataclasses import dataclass

from dream_mpi.arrays import Floats
from dream_mpi.driver.log import Log
from dream_mpi.engine.batch import Stage, StagePoints
from dream_mpi.engine.executor import Executor
from dream_mpi.engine.feed import AsTheyArrive
from dream_mpi.engine.loop import SLICE_SECONDS, Engine
from dream_mpi.engine.stop import Stop, Stopped
from dream_mpi.engine.tally import ModelAbort, Tally
from dream_mpi.errors import InputError
from dream_mpi.methods.base import Plan
from dream_mpi.storage.checkpoint import CheckpointWriter, read_checkpoint, write_alone
from dream_mpi.storage.folder import OutputFolder
from dream_mpi.storage.records import Identity
from dream_mpi.text import plural

WORTH_SAVING = 1.0  # seconds; a stage that finishes sooner is not saved


@dataclass(frozen=True)
class StageRunner:
    """Evaluates the points of the stages outside sampling, and resumes a stage that stopped."""

    plan: Plan
    identity: Identity
    folder: OutputFolder
    executor: Executor
    stop: Stop
    log: Log

    def evaluate(self, stage: Stage, points: Floats) -> StagePoints:
        """Runs the model at the points of a stage and returns the results, or raises `Stopped`."""
        plan, every = self.plan, self.plan.settings.checkpoint.every
        batch = StagePoints(stage, points, plan.problem.likelihood.shape)
        writer = self._resume(stage.name, points, batch)
        if not (left := batch.unanswered().size):
            return batch
        self.log.say(f"Running {plural(left, 'point')} for the {stage.name}.")
        while self.executor.is_busy and not self.stop.reason:  # guesses of look-ahead may be left
            self.executor.collect(time.perf_counter() + SLICE_SECONDS)
        # The numbered folders of failures are those of sampling.
        kept = self.folder.failures if plan.settings.model.on_error == "abort" else None
        tally = Tally(plan.problem, plan.model.key, stage.tickets.start, True, self.log.note, kept)
        engine, done = Engine(AsTheyArrive(batch, tally), self.executor, tally), False

        def save() -> float:
            if streams := batch.drain():
                writer.commit({"evaluations": tally.evaluations}, {}, streams, write_alone)
            return time.perf_counter()

        began = saved = time.perf_counter()
        while not (done or self.stop.reason):
            try:
                done, now = engine.advance(SLICE_SECONDS), time.perf_counter()
            except ModelAbort:
                save()
                raise
            is_due = now - began > WORTH_SAVING if done else now - saved > every
            if is_due or self.stop.reason:
                saved = save()
        if not done:
            raise Stopped
        return batch

    def _resume(self, name: str, points: Floats, batch: StagePoints) -> CheckpointWriter:
        """Restores the saved results of a stage into `batch`, and returns the writer for more.

        The folder is named after the points, since an extended run has others. It is also named
        after the run's identity, which may yet change while the run has no checkpoint of its own.
        Other folders of this stage are removed.
        """
        content = points.tobytes() + json.dumps(self.identity).encode()
        folder = self.folder.checkpoint / f"{name}-{hashlib.sha256(content).hexdigest()[:16]}"
        try:
            if (saved := read_checkpoint(folder)) is not None:
                saved.history.segments.check()
        except InputError:  # the stage's model runs can be made again
            saved = None
        for other in self.folder.checkpoint.glob(f"{name}-*"):
            if other != folder or saved is None:
                shutil.rmtree(other, ignore_errors=True)
        if saved is not None:
            batch.restore(saved.state, saved.history.read)
        return CheckpointWriter(folder, saved, lambda: self.stop.reason)
