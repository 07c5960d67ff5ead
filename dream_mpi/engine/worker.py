"""The life of every rank but the first: load the model once, then evaluate what arrives."""

from __future__ import annotations

import socket
import time
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.engine.link import Link, Message, Tag, nap
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import DreamError, SettingError
from dream_mpi.models.evaluator import Evaluator
from dream_mpi.models.load import loaded_model
from dream_mpi.problem.definition import Problem


class Setup(NamedTuple):
    problem: Problem
    seed: int


class Worker:
    def __init__(self, link: Link, stop: Stop, live: Callable[..., Any] | None) -> None:
        self._link, self._stop, self._live = link, stop, live
        self._inbox: deque[Message] = deque()
        self._halted = False
        self._stop_reported = False

    def serve(self) -> Any:
        """Works until rank 0 ends the job, and returns what rank 0 ended it with."""
        try:
            with ExitStack() as stack:
                self._work(stack)
        except BaseException as error:
            self._link.send(0, Tag.ERROR, self._portable(error))
        while not self._halted:
            self._next()
        self._link.send(0, Tag.HALTED)
        while (message := self._next()).tag != Tag.END:
            pass
        self._link.close()
        return message.body

    def _work(self, stack: ExitStack) -> None:
        evaluator = None
        while True:
            _, tag, body = self._next()
            if self._halted:
                return
            if tag == Tag.SETUP:
                loading = loaded_model(body.problem, self._live)
                if model := self._stop.unless_stopped(stack.enter_context, loading):
                    evaluator = Evaluator(model, body.problem, body.seed)
                    self._link.send(0, Tag.READY)
            elif evaluator is not None:
                self._evaluate(evaluator, body)

    def _evaluate(self, evaluator: Evaluator, body: Floats) -> None:
        rows = body.reshape(-1, 1 + evaluator.dimensions)
        outcome = self._stop.unless_stopped(evaluator, rows[:, 0].astype(np.int64), rows[:, 1:])
        if outcome is None:
            return
        values = np.empty(1 + len(rows))
        values[0], values[1:] = outcome.seconds, outcome.values
        if outcome.failures:
            self._link.send(0, Tag.DETAILS, (values, outcome.failures))
        else:
            self._link.send_array(0, Tag.VALUES, values)
        self._link.flush()

    def _next(self) -> Message:
        """The next message. Reading ahead lets a halt overtake work that is still queued."""
        started = time.perf_counter()
        while True:
            while (message := self._link.poll()) is not None:
                self._inbox.append(message)
                self._halted |= message.tag == Tag.HALT
            if self._stop.reason and not (self._stop_reported or self._halted):
                self._link.send(0, Tag.STOP, self._stop.reason)
                self._stop_reported = True
            if self._inbox:
                return self._inbox.popleft()
            nap(time.perf_counter() - started)

    def _portable(self, error: BaseException) -> DreamError:
        where = f"rank {self._link.rank} ({socket.gethostname()})"
        if isinstance(error, SettingError):
            return SettingError(error.key, f"on {where}, {error.problem}")
        return DreamError(f"An error on {where}:\n{''.join(traceback.format_exception(error))}")
