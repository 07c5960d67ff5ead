"""Sends batches from rank 0 to the workers, and collects their values.

The work done here per message limits the evaluations per second that a job can reach.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.engine.cost import MAX_BATCH, ModelCost
from dream_mpi.engine.executor import RunningBatch
from dream_mpi.engine.mpi.channel import Channel, Tag, back_off
from dream_mpi.engine.sampler import NOTHING, Requests
from dream_mpi.engine.stop import Stop
from dream_mpi.models.base import Model, Outcome

BATCH_SECONDS = 0.02  # long enough to hide a message, short enough to keep the load even
# A worker whose batches take this long gets its next one early, so that it never waits for
# rank 0. Shorter batches are not worth halving, and behind longer ones work would get stuck.
PREFETCH_SECONDS = (3e-4, 0.05)
LONGEST_POOL_SLEEP = 0.005


class WorkerPool:
    """Acts as an `Executor` over all ranks but 0, and can also have them call functions."""

    def __init__(self, channel: Channel, model: Model, stop: Stop, ranks: Sequence[int]) -> None:
        """Sends points to `ranks` only, which are the leaders if the workers form teams."""
        self.channel, self._model, self._stop = channel, model, stop
        self.workers = len(ranks)
        self.waited = 0.0
        self._cost = ModelCost(model)
        self._batches: list[deque[Floats]] = [deque() for _ in range(channel.size)]  # as sent
        self._since = [0.0] * channel.size  # when each worker began its current batch
        self._idle = deque(ranks)
        self._one_batch: dict[int, None] = {}  # the ranks that have one batch, the earliest first
        self._points = 0  # the number that are with the workers
        self._prefetching = False
        self._set_aside: list[Outcome] = []  # results that arrived while answers were awaited
        self._calls = self._asked = 0
        self._answers: dict[int, Any] = {}

    @property
    def idle(self) -> int:
        """Returns the number of workers that have no batch."""
        return len(self._idle)

    @property
    def is_busy(self) -> bool:
        return self._points > 0

    @property
    def seconds_per_point(self) -> float:
        """Returns the model's time per point, which is infinite until it is measured."""
        return self._cost.per_point

    @property
    def capacity(self) -> int:
        each = self._cost.batch(BATCH_SECONDS, MAX_BATCH)
        return self.workers * each * (2 if each * self._cost.per_point < PREFETCH_SECONDS[1] else 1)

    def dispatch(self, queue: Requests) -> Requests:
        size = self._batch_size(queue.size)
        room = len(self._idle)
        if self._prefetching:
            room = 2 * room + len(self._one_batch)
        taken = min(room * size, queue.size)
        if not taken:
            return queue
        rows = np.empty((taken, 1 + queue.points.shape[1]))
        rows[:, 0], rows[:, 1:] = queue.tickets[:taken], queue.points[:taken]

        now, idle, one_batch, batches = time.time(), self._idle, self._one_batch, self._batches
        self.channel.forget_sent()
        for first in range(0, taken, size):
            if idle:
                rank = idle.popleft()
                one_batch[rank], self._since[rank] = None, now
            else:
                del one_batch[rank := next(iter(one_batch))]
            batch = rows[first : first + size]
            self.channel.send_buffer(rank, Tag.POINTS, batch)
            batches[rank].append(batch)
        self._points += taken
        return NOTHING if taken == queue.size else queue.pick(slice(taken, None))

    def _batch_size(self, queued: int) -> int:
        """Returns the size of the next batches, and decides whether a worker may hold two."""
        share = math.ceil((queued + self._points) / self.workers)
        half = self._cost.batch(BATCH_SECONDS, math.ceil(share / 2))
        shortest, longest = PREFETCH_SECONDS
        can_halve = share > 1 and not self._model.wants_many
        self._prefetching = can_halve and shortest < half * self._cost.per_point < longest
        return half if self._prefetching else self._cost.batch(BATCH_SECONDS, share)

    def collect(self, until: float) -> list[Outcome]:
        started = now = time.perf_counter()
        while not (outcomes := self._receive()) and now < until and not self._stop.reason:
            if self._prefetching and not (self._idle or self._one_batch):
                # Every worker has a batch in hand, so waking often would only take its core.
                work_each = self._cost.per_point * self._points / self.workers
                time.sleep(min(work_each / 4, LONGEST_POOL_SLEEP))
            else:
                back_off(now - started, longest=LONGEST_POOL_SLEEP)
            now = time.perf_counter()
        self.waited += now - started
        for outcome in outcomes:
            self._points -= len(outcome.tickets)
            self._cost.observe(outcome.seconds, len(outcome.tickets))
        return outcomes

    def _receive(self) -> list[Outcome]:
        """Handles all waiting messages and returns the outcomes, with plain replies joined."""
        outcomes, self._set_aside = self._set_aside, []
        plain, now = [], time.time()
        while (message := self.channel.poll()) is not None:
            rank, tag, body = message
            if tag == Tag.VALUES:
                plain.append(body)
            elif tag == Tag.OUTCOME:
                outcomes.append(body)
            elif tag == Tag.STOP:
                self._stop.request(body)
                continue
            elif tag == Tag.ANSWER:
                if body[0] == self._calls:  # otherwise it answers a call that was given up
                    self._answers[rank] = body[1]
                continue
            else:
                raise body
            batches = self._batches[rank]
            batches.popleft()
            if batches:
                self._one_batch[rank], self._since[rank] = None, now
            else:
                del self._one_batch[rank]
                self._idle.append(rank)
        if plain:
            tickets, values, seconds = np.frombuffer(b"".join(plain)).reshape(-1, 3).T.copy()
            outcomes.append(Outcome(tickets.astype(np.int64), values, [], sum(seconds.tolist())))
        return outcomes

    def call_all(self, function: Callable[..., object], *arguments: object) -> None:
        """Has every worker call `function(worker, *arguments)` after the batches that it has."""
        self._calls += 1
        self._answers, self._asked = {}, self.channel.size - 1
        self.channel.send_to_workers(Tag.CALL, (self._calls, function, arguments))

    def call_each(self, function: Callable[..., object], each: Sequence[Sequence[object]]) -> None:
        """Works like `call_all` on the first workers only, each with arguments of its own."""
        self._calls += 1
        self._answers, self._asked = {}, len(each)
        self.channel.forget_sent()
        for rank, arguments in enumerate(each, start=1):
            self.channel.send(rank, Tag.CALL, (self._calls, function, arguments))

    def answers(self, patience: float | None) -> list[Any] | None:
        """Waits for the answers to the last call, and returns them in order of rank.

        Returns None after `patience` seconds or on a stop. If `patience` is None, it waits for
        every answer even after a stop.
        """
        started = time.perf_counter()
        while True:
            self._set_aside = self._receive()
            if len(self._answers) == self._asked:
                return [answer for _, answer in sorted(self._answers.items())]
            waited = time.perf_counter() - started
            if patience is not None and (waited > patience or self._stop.reason):
                return None
            back_off(waited, longest=LONGEST_POOL_SLEEP)

    def longest_running(self) -> RunningBatch | None:
        for rank in sorted(range(1, self.channel.size), key=self._since.copy().__getitem__):
            if batches := self._batches[rank].copy():
                return RunningBatch(rank, self._since[rank], batches[0][:, 1:])
        return None
