"""Runs on every rank but 0, where it loads the model once and then evaluates what arrives."""

from __future__ import annotations

import socket
import time
import traceback
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.engine.batch import stage_of
from dream_mpi.engine.mpi.channel import Channel, Message, Tag
from dream_mpi.engine.mpi.cores import CoreUse
from dream_mpi.engine.mpi.deadlock import DeadlockWatch
from dream_mpi.engine.output_cache import OutputCache, leading
from dream_mpi.engine.stop import Deadline, Stop, Stopped
from dream_mpi.errors import DreamError, SettingError
from dream_mpi.models.base import GUESS_STRIDE, FilesWritten, Model, ModelUnavailable, Outcome
from dream_mpi.models.evaluator import Evaluator
from dream_mpi.models.isolation import forker
from dream_mpi.models.load import is_isolated, load_model
from dream_mpi.models.teams.placement import Location, ModelTeam
from dream_mpi.mpi_waiting import back_off
from dream_mpi.problem.definition import Problem
from dream_mpi.user_code import Function, UserCode

if TYPE_CHECKING:
    from dream_mpi.problem.prior import Prior

FILE_WATCHERS = 4  # workers that look at folders, since all would burden a shared file system


class Setup(NamedTuple):
    """Holds what rank 0 sends to each worker before any point."""

    problem: Problem
    seed: int
    deadlines: Sequence[Deadline]
    hold_below: float  # seconds per point; the output of slower points goes straight to rank 0
    model: Model  # as rank 0 has found it
    teams: Mapping[int, ModelTeam] = {}  # by the ranks of their leaders


class Worker:
    """Serves rank 0. The functions that rank 0 has it call may use its public attributes."""

    problem: Problem
    cache: OutputCache

    def __init__(self, channel: Channel, stop: Stop, live: Mapping[str, Function]) -> None:
        self.channel, self.stop, self._live = channel, stop, live
        self._inbox: deque[Message] = deque()
        self._waits = deque([0.0], maxlen=3)  # the shortest recent wait predicts the next safely
        self._halted = self._stop_reported = False
        self.objects: dict[str, object] = {}  # what rank 0's functions keep between calls

    def serve(self) -> Any:
        """Works until rank 0 ends the job, and returns what rank 0 ended it with."""
        stack = ExitStack()
        try:
            self._work(stack)
        except BaseException as error:
            self.channel.send(0, Tag.ERROR, self._portable(error))
        while not self._halted:
            self._next()
        self.channel.send(0, Tag.HALTED)
        self.channel.flush()
        with suppress(Exception):  # only now, or a slow clean-up would look like a stuck model
            stack.close()
        tag, ending = Tag.HALT, None
        while tag != Tag.END:
            _, tag, ending = self._next()
        self.channel.close()
        return ending

    def _work(self, stack: ExitStack) -> None:
        """Loads the model, and then serves batches and calls until it is halted."""
        _, tag, setup = self._next()
        if tag == Tag.LOCATION:
            self.channel.send(0, Tag.LOCATION, Location.here())
            _, tag, setup = self._next()
        if self._halted:
            return
        self.stop.set_deadlines(setup.deadlines)
        if not is_isolated(vars(setup.problem.model)):
            forker.end_unused_helper()
        code = stack.enter_context(UserCode(self._live))
        watch = DeadlockWatch(setup.problem.model, self._live, self.channel.rank)
        with watch.watching():
            if (evaluator := self.stop.unless_stopped(self._load, setup, code)) is None:
                return
        self.problem, self._code, self._hold_below = setup.problem, code, setup.hold_below
        self.cache = OutputCache(self.channel.rank, setup.problem.stored_shape or ())
        self.channel.send(0, Tag.READY, CoreUse.here())
        while True:
            _, tag, body = self._next()
            if self._halted:
                return
            if tag == Tag.POINTS:
                self._evaluate(evaluator, body, watch)
            elif tag == Tag.TRIM:
                self.cache.keep_only(body)
            else:
                number, function, arguments = body
                with suppress(Stopped):  # `_next` tells rank 0 of the stop
                    self.channel.send(0, Tag.ANSWER, (number, function(self, *arguments)))
                    self.channel.flush()

    def _load(self, setup: Setup, code: UserCode) -> Evaluator:
        """Loads the model. A rank that only lends its core to a team will never call it."""
        rank, problem, model = self.channel.rank, setup.problem, setup.model
        evaluating = list(setup.teams or range(1, self.channel.size))
        if rank in evaluating:
            watches = len(evaluating) > 1 and rank in evaluating[:FILE_WATCHERS]
            own = replace(problem, watches_files=watches)
            model = load_model(own, code, setup.teams.get(rank), model)
        return Evaluator(model, problem, setup.seed)

    def stop_holding(self) -> None:
        """Has all further outputs go to rank 0, since the ranks can no longer write together."""
        self._hold_below, self.cache.outputs = 0.0, {}

    @cached_property
    def prior(self) -> Prior:
        """Builds the prior on first use, since that imports SciPy."""
        return self.problem.prior(self._code)

    def _evaluate(self, evaluator: Evaluator, body: bytearray, watch: DeadlockWatch) -> None:
        """Evaluates a message of points, and replies in the smallest form that holds the result."""
        rows = np.frombuffer(body).reshape(-1, 1 + evaluator.dimensions)
        call = watch.around(evaluator) if watch.calls_left else evaluator
        outcome = self.stop.unless_stopped(call, rows[:, 0].astype(np.int64), rows[:, 1:])
        if outcome is None:
            return
        if (stage := stage_of(int(rows[0, 0]))) is None:
            outcome, outputs = self._hold_back(outcome)
        else:
            outputs = outcome.outputs if stage.needs_outputs else None
        has_news = outcome.failures or outcome.retries or outcome.remarks or outcome.derived
        if outputs is not None or has_news:
            remarks = tuple(
                own._replace(rank=self.channel.rank) if isinstance(own, FilesWritten) else own
                for own in outcome.remarks
            )
            self.channel.send(0, Tag.OUTCOME, outcome._replace(outputs=outputs, remarks=remarks))
        else:
            reply = np.empty((len(rows), 3))
            reply[:, 0], reply[:, 1] = outcome.tickets, outcome.values
            reply[:, 2] = outcome.seconds / len(rows)
            self.channel.send_buffer(0, Tag.VALUES, reply)
        self.channel.flush()

    def _hold_back(self, outcome: Outcome) -> tuple[Outcome, Floats | None]:
        """Caches the outputs that this rank can store itself, and picks what rank 0 needs."""
        problem, outputs = self.problem, outcome.outputs
        assert outputs is not None
        if problem.stored_shape is not None:
            is_slow = outcome.seconds >= self._hold_below * len(outputs)
            if is_slow or outcome.tickets.max() >= GUESS_STRIDE:
                return outcome, leading(outputs, problem.stored_shape)
            self.cache.add(outcome)
            outcome = outcome._replace(is_held=True)
        return outcome, outputs[:, : problem.returned] if problem.returned else None

    def _next(self) -> Message:
        """Waits for the next message. Reading ahead lets a halt overtake work that is queued."""
        started = time.perf_counter()
        while True:
            while (message := self.channel.poll()) is not None:
                self._inbox.append(message)
                self._halted |= message[1] == Tag.HALT
            if self.stop.reason and not (self._stop_reported or self._halted):
                self.channel.send(0, Tag.STOP, self.stop.reason)
                self._stop_reported = True
            if self._inbox:
                self._waits.append(time.perf_counter() - started)
                return self._inbox.popleft()
            back_off(time.perf_counter() - started, expected=min(self._waits))

    def _portable(self, error: BaseException) -> DreamError:
        """Returns an error that can be pickled, and that names this rank and its host."""
        where = f"rank {self.channel.rank} ({socket.gethostname()})"
        if isinstance(error, SettingError):
            return SettingError(error.key, f"on {where}, {error.problem}")
        if isinstance(error, ModelUnavailable):
            return ModelUnavailable(f"On {where}: {error}")
        return DreamError(f"An error on {where}:\n{''.join(traceback.format_exception(error))}")
