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
        self._waits = deque([0.0], maxlen=3)  # the last few; the shortest is a safe guess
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
        tag, ending = Tag.HALT, None
        while tag != Tag.END:
            _, tag, ending = self._next()
        self._link.close()
        return ending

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

    def _evaluate(self, evaluator: Evaluator, body: bytearray) -> None:
        rows = np.frombuffer(body).reshape(-1, 1 + evaluator.dimensions)
        outcome = self._stop.unless_stopped(evaluator, rows[:, 0].astype(np.int64), rows[:, 1:])
        if outcome is None:
            return
        if outcome.failures:
            self._link.send(0, Tag.OUTCOME, outcome._replace(outputs=None))
        else:
            reply = np.empty((len(rows), 3))
            reply[:, 0], reply[:, 1] = outcome.tickets, outcome.values
            reply[:, 2] = outcome.seconds / len(rows)
            self._link.send_buffer(0, Tag.VALUES, reply)
        self._link.flush()

    def _next(self) -> Message:
        """The next message. Reading ahead lets a halt overtake work that is still queued."""
        started = time.perf_counter()
        while True:
            while (message := self._link.poll()) is not None:
                self._inbox.append(message)
                self._halted |= message[1] == Tag.HALT
            if self._stop.reason and not (self._stop_reported or self._halted):
                self._link.send(0, Tag.STOP, self._stop.reason)
                self._stop_reported = True
            if self._inbox:
                self._waits.append(time.perf_counter() - started)
                return self._inbox.popleft()
            nap(time.perf_counter() - started, expected=min(self._waits))

    def _portable(self, error: BaseException) -> DreamError:
        where = f"rank {self._link.rank} ({socket.gethostname()})"
        if isinstance(error, SettingError):
            return SettingError(error.key, f"on {where}, {error.problem}")
        return DreamError(f"An error on {where}:\n{''.join(traceback.format_exception(error))}")
