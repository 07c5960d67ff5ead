"""Rank 0's side of the work: batches out to the workers, and values back."""

from __future__ import annotations

import math
import time
from collections import deque

import numpy as np

from dream_mpi.engine.cost import Cost
from dream_mpi.engine.link import Link, Message, Tag, nap
from dream_mpi.engine.loop import Running
from dream_mpi.engine.stop import Stop
from dream_mpi.models.base import Model, Outcome
from dream_mpi.samplers.base import Requests

BATCH_SECONDS = 0.02  # long enough to hide a message, short enough to keep the load even
# A worker whose batches take this long gets its next one early, so that it never waits for
# rank 0. Shorter batches are not worth halving, and behind longer ones work would get stuck.
PREFETCH_SECONDS = (3e-4, 0.05)
LONGEST_NAP = 0.005


class Pool:
    def __init__(self, link: Link, model: Model, stop: Stop) -> None:
        self._link, self._model, self._stop = link, model, stop
        self.workers = link.size - 1
        self.waited = 0.0
        self._cost = Cost(model)
        self._batches: list[deque[Requests]] = [deque() for _ in range(link.size)]
        self._since = [0.0] * link.size  # when each worker began its current batch
        self._idle = deque(range(1, link.size))
        self._one_batch: dict[int, None] = {}  # an ordered set: the longest at it comes first
        self._points = 0  # that are with the workers
        self._prefetching = False

    @property
    def busy(self) -> bool:
        return self._points > 0

    def dispatch(self, queue: Requests) -> Requests:
        share = math.ceil((queue.size + self._points) / self.workers)
        size = self._cost.batch(BATCH_SECONDS, share)
        shortest, longest = PREFETCH_SECONDS
        half = self._cost.batch(BATCH_SECONDS, math.ceil(share / 2))
        self._prefetching = (
            share > 1
            and not self._model.wants_many
            and shortest < half * self._cost.per_point < longest
        )
        if self._prefetching:
            size = half

        taken, rows = 0, None
        while taken < queue.size and (self._idle or (self._prefetching and self._one_batch)):
            if self._idle:
                rank = self._idle.popleft()
                self._one_batch[rank] = None
                self._since[rank] = time.time()
            else:
                del self._one_batch[rank := next(iter(self._one_batch))]
            if rows is None:
                rows = np.empty((queue.size, 1 + queue.points.shape[1]))
                rows[:, 0], rows[:, 1:] = queue
            part = slice(taken, min(taken + size, queue.size))
            self._link.send_array(rank, Tag.POINTS, rows[part])
            self._batches[rank].append(queue.pick(part))
            taken = part.stop
        self._points += taken
        return queue.pick(slice(taken, None))

    def collect(self, until: float) -> list[Outcome]:
        outcomes: list[Outcome] = []
        started = now = time.perf_counter()
        while True:
            while (message := self._link.poll()) is not None:
                if (outcome := self._receive(message)) is not None:
                    outcomes.append(outcome)
            if outcomes or self._stop.reason or now >= until:
                self.waited += now - started
                return outcomes
            if self._prefetching and not (self._idle or self._one_batch):
                # Every worker has a batch in hand, so waking often would only take its core.
                time.sleep(min(self._cost.per_point * self._points / self.workers / 8, LONGEST_NAP))
            else:
                nap(now - started, LONGEST_NAP)
            now = time.perf_counter()

    def _receive(self, message: Message) -> Outcome | None:
        rank, tag, body = message
        if tag == Tag.ERROR:
            raise body
        if tag == Tag.STOP:
            self._stop.request(body)
            return None
        batches = self._batches[rank]
        batch = batches.popleft()
        self._points -= batch.size
        if batches:
            self._one_batch[rank] = None
            self._since[rank] = time.time()
        else:
            del self._one_batch[rank]
            self._idle.append(rank)
        values, failures = (body, []) if tag == Tag.VALUES else body
        seconds = float(values[0])
        self._cost.observe(seconds, batch.size)
        return Outcome(batch.tickets, batch.points, values[1:], failures, seconds)

    def longest_running(self) -> Running | None:
        working = [rank for rank, batches in enumerate(self._batches) if batches]
        if not working:
            return None
        rank = min(working, key=self._since.__getitem__)
        return Running(rank, self._since[rank], self._batches[rank][0])
