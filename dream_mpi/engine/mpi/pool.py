"""Sends batches from rank 0 to the workers, and collects their values.

The work done here per message limits the evaluations per second that a job can reach.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.engine.cost import MAX_BATCH, ModelCost
from dream_mpi.engine.executor import RunningBatch
from dream_mpi.engine.mpi.channel import Channel, Tag
from dream_mpi.engine.mpi.stragglers import LEAST_PATIENCE, TIMES_USUAL, Stragglers
from dream_mpi.engine.sampler import NOTHING, Requests
from dream_mpi.engine.stop import Stop
from dream_mpi.models.base import Model, Outcome
from dream_mpi.mpi_waiting import back_off

BATCH_SECONDS = 0.02  # long enough to hide a message, short enough to keep the load even
# A worker whose batches take this long gets its next one early, so that it never waits for
# rank 0. Shorter batches are not worth halving, and behind longer ones work would get stuck.
PREFETCH_SECONDS = (3e-4, 0.05)
LONGEST_POOL_SLEEP = 0.005
STRAGGLER_CHECK_SECONDS = 0.5  # the time between two checks for late batches
LONE_CALL_SECONDS = 600.0  # how long to wait for the first answer to a call


class WorkerPool:
    """Acts as an `Executor` over all ranks but 0, and can also have them call functions."""

    def __init__(
        self,
        channel: Channel,
        model: Model,
        stop: Stop,
        ranks: Sequence[int],
        stragglers: Stragglers,
    ) -> None:
        """Sends points to `ranks` only, which are the leaders if the workers form teams."""
        self.channel, self._model, self._stop = channel, model, stop
        self._stragglers, self.stuck = stragglers, stragglers.stuck
        self._loading = self.stuck.intersection(ranks)  # late ranks that may yet become ready
        self._late: list[tuple[int, Floats]] = []  # a rank and a batch that another should run
        self._next_check = 0.0
        self.workers = len(ranks)
        self.waited = 0.0
        self._cost = ModelCost(model)
        self._batches: list[deque[Floats]] = [deque() for _ in range(channel.size)]  # as sent
        self._since = [0.0] * channel.size  # when each worker began its current batch
        self._idle = deque(rank for rank in ranks if rank not in self._loading)
        self._one_batch: dict[int, None] = {}  # the ranks that have one batch, the earliest first
        self._points = 0  # the number that are with the workers, and have no answer yet
        self._prefetching = False
        self._set_aside: list[Outcome] = []  # results that arrived while answers were awaited
        self._calls, self._asked = 0, set[int]()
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
        if self._late:
            self._send_copies(beyond_limit_only=True)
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
        if now > self._next_check:
            self._look_for_stragglers()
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
        plain, now, stragglers = list[Any](), time.time(), self._stragglers
        while (message := self.channel.poll()) is not None:
            rank, tag, body = message
            if self.stuck:
                self.stuck.discard(rank)
            if tag != Tag.VALUES and tag != Tag.OUTCOME:
                self._handle(rank, tag, body)
                continue
            batch = (batches := self._batches[rank]).popleft()
            if not stragglers.races or stragglers.is_first(rank, batch, self._seconds_at_batch):
                (plain if tag == Tag.VALUES else outcomes).append(body)
                if now - self._since[rank] > stragglers.longest:
                    stragglers.longest = now - self._since[rank]
            if batches:
                self._one_batch[rank], self._since[rank] = None, now
            else:
                del self._one_batch[rank]
                self._idle.append(rank)
        if plain:
            tickets, values, seconds = np.frombuffer(b"".join(plain)).reshape(-1, 3).T.copy()
            outcomes.append(Outcome(tickets.astype(np.int64), values, [], sum(seconds.tolist())))
        return outcomes

    def _handle(self, rank: int, tag: int, body: Any) -> None:
        """Handles a message that is no result of a batch."""
        if tag == Tag.STOP:
            self._stop.request(body)
        elif tag == Tag.ANSWER:
            if body[0] == self._calls:  # otherwise it answers a call that was given up
                self._answers[rank] = body[1]
        elif tag == Tag.ERROR:
            raise body
        elif tag == Tag.READY and rank in self._loading:
            self._idle.append(rank)

    def _seconds_at_batch(self, rank: int) -> float:
        return time.time() - self._since[rank]

    def _look_for_stragglers(self) -> None:
        """Finds the batches that are late, and gives them to workers that have nothing to do."""
        self._next_check, self._late = time.perf_counter() + STRAGGLER_CHECK_SECONDS, []
        for rank, batches in enumerate(self._batches):
            if batches and (waited := self._seconds_at_batch(rank)) > LEAST_PATIENCE:
                if waited > self._stragglers.limit(points := len(batches[0])):
                    self._stragglers.mark(rank, waited)
                lateness = waited / self._stragglers.patience(points, self._cost.per_point)
                wanted = (
                    own for own in batches if self._stragglers.wants_copy(rank, own, lateness)
                )
                self._late += ((rank, batch) for batch in wanted)
        self._send_copies(beyond_limit_only=False)

    def _send_copies(self, beyond_limit_only: bool) -> None:
        """Gives late batches to idle workers. Only those of stuck ranks go before new points."""
        late, self._late = self._late, []
        for rank, batch in late:
            if not any(own is batch for own in self._batches[rank]):
                continue
            if not self._idle or (beyond_limit_only and rank not in self.stuck):
                self._late.append((rank, batch))
                continue
            # Prefer a worker on another node, and among those the one that answered last.
            other = max(reversed(self._idle), key=partial(self._stragglers.is_elsewhere, rank))
            self._idle.remove(other)
            self._one_batch[other], self._since[other] = None, time.time()
            self._batches[other].append(batch)
            self._stragglers.add_copy(batch, rank, other)
            self.channel.send_buffer(other, Tag.POINTS, batch)

    def seconds_to_fall_idle(self, times: float) -> float:
        """Returns `times` the longest batch time, or 0 if only stuck workers have a batch."""
        if all(rank in self.stuck for rank, batches in enumerate(self._batches) if batches):
            return 0.0
        return times * self._stragglers.longest

    def call_all(self, function: Callable[..., object], *arguments: object) -> None:
        """Has every worker call `function(worker, *arguments)` after the batches that it has."""
        self._calls += 1
        self._answers, self._asked = {}, set(range(1, self.channel.size))
        self.channel.send_to_workers(Tag.CALL, (self._calls, function, arguments))

    def call_each(
        self, function: Callable[..., object], each: Mapping[int, Sequence[object]]
    ) -> None:
        """Works like `call_all` on some ranks only, each with arguments of its own."""
        self._calls += 1
        self._answers, self._asked = {}, set(each)
        self.channel.forget_sent()
        for rank, arguments in each.items():
            self.channel.send(rank, Tag.CALL, (self._calls, function, arguments))

    def answers(self, patience: float | None) -> dict[int, Any]:
        """Waits for the answers to the last call, and returns them by rising rank.

        Some are missing after `patience` seconds, on a stop, or if their ranks are stuck. If
        `patience` is None, it waits for every answer even then.
        """
        started = time.perf_counter()
        count, usual = 0, LONE_CALL_SECONDS  # the answers so far, and the time that those justify
        while True:
            self._set_aside = self._receive()
            missing, waited = self._asked - self._answers.keys(), time.perf_counter() - started
            if len(self._answers) > count:
                count, usual = len(self._answers), max(LEAST_PATIENCE, TIMES_USUAL * waited)
            if patience is not None:
                if started + waited > self._next_check:
                    self._look_for_stragglers()
                for rank in missing if waited > usual else ():
                    if not self._batches[rank]:
                        self._stragglers.mark(rank, waited)
                if waited > patience or self._stop.reason or missing <= self.stuck:
                    break
            elif not missing:
                break
            back_off(waited, longest=LONGEST_POOL_SLEEP)
        return dict(sorted(self._answers.items()))

    def longest_running(self) -> RunningBatch | None:
        for rank in sorted(range(1, self.channel.size), key=self._since.copy().__getitem__):
            if batches := self._batches[rank].copy():
                return RunningBatch(rank, self._since[rank], batches[0][:, 1:])
        return None
