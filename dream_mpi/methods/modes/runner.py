"""Runs a search by tickets, so that it shares the ranks and the checkpoints of its sampler."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable

import numpy as np
from threadpoolctl import ThreadpoolController

from dream_mpi.arrays import Arrays, Floats, Ints, Streams
from dream_mpi.engine.sampler import NOTHING, ReadStream, Requests
from dream_mpi.methods.modes.found import STREAM, FoundModes
from dream_mpi.methods.modes.search import ModeSearch
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator

SEARCH_TICKETS = 2**32  # the sampler's own tickets begin here

DrawPoints = Callable[[np.random.Generator, int], Floats]


class SearchRunner:
    """Hands out the rounds of a search, each when the last has been answered.

    A checkpoint holds the answers so far, and a resumed search goes through them again. With a
    `batch`, rounds are counted in batches, and the tickets of each begin at a multiple of it.
    """

    def __init__(
        self, prior: Prior, draw: DrawPoints, size: int, seed: int, batch: int | None = None
    ) -> None:
        self._prior, self._draw, self._size, self._seed = prior, draw, size, seed
        self._batch = batch
        self._threads, self._search = ThreadpoolController(), self._make_search()
        self._task = self._search.run()
        self.found: FoundModes | None = None
        self.runs = self._rounds = 0  # before the present round
        self._answers: list[Floats] = []  # the log-likelihoods of each round; NaN while awaited
        self._checksums: list[int] = []  # of the points of each round
        self._requests, self._log_prior = NOTHING, np.empty(0)

    def _make_search(self) -> ModeSearch:
        rng = generator(self._seed, Purpose.SEARCH)
        return ModeSearch(self._prior, self._draw(rng, self._size), rng)

    @property
    def modes_so_far(self) -> int:
        return len(self._search.modes)

    def ask(self, streams: Streams) -> Requests:
        """Returns the next round if it is due. At the end, it sets `found` and stores that."""
        while self.found is None and not (self._answers and np.isnan(self._answers[-1]).any()):
            if not self._begin_round():
                self.found = self._search.outcome(self.runs, self._rounds)
                streams.add(STREAM, self.found.pack())
            elif self._requests.size:
                return self._requests
        return NOTHING

    def _begin_round(self) -> bool:
        """Gives the search its answers and takes its next points. Says whether there are any."""
        if size := self._requests.size:
            self.runs += size
            self._rounds += math.ceil(size / (self._batch or size))
        # A threaded BLAS rounds differently, and the search would follow.
        with self._threads.limit(limits=1), np.errstate(all="ignore"):
            try:
                if not self._answers:
                    points = next(self._task)
                else:
                    log_posterior = self._log_prior.copy()
                    log_posterior[log_posterior > -np.inf] += self._answers[-1]
                    points = self._task.send(log_posterior)
            except StopIteration:
                self._requests = NOTHING
                return False
        self._log_prior = np.full(len(points), -np.inf)
        if (is_finite := np.isfinite(points).all(axis=1)).any():
            self._log_prior[is_finite] = self._prior.log_density(points[is_finite])
        self._log_prior[~np.isfinite(self._log_prior)] = -np.inf
        points = points[self._log_prior > -np.inf]
        self._requests = Requests(self._first_ticket + np.arange(len(points)), points)
        self._answers.append(np.full(len(points), np.nan))
        self._checksums.append(zlib.crc32(points.tobytes()))
        return True

    @property
    def _first_ticket(self) -> int:
        return self._rounds * self._batch if self._batch else self.runs

    def tell(self, tickets: Ints, log_likelihoods: Floats) -> None:
        self._answers[-1][tickets - self._first_ticket] = np.fmax(log_likelihoods, -np.inf)

    def unanswered(self) -> Requests:
        return self._requests.pick(np.isnan(self._answers[-1])) if self._requests.size else NOTHING

    def state(self) -> Arrays:
        if self.found is not None:
            return {}
        answers = np.concatenate([np.empty(0), *self._answers])
        return {"answers": answers, "checksums": np.array(self._checksums, dtype=np.int64)}

    def restore(self, state: Arrays, read: ReadStream) -> None:
        """Continues from a checkpoint.

        Another kind of processor may round differently, and so ask for other points. The search
        then goes on from the first round that differs.
        """
        if not state:
            self.found = FoundModes.unpack(read(STREAM))
            return
        for checksum in state["checksums"].tolist():
            if not self._begin_round() or checksum != self._checksums[-1]:
                return
            self._answers[-1][:] = state["answers"][self.runs : self.runs + self._requests.size]
