"""Holds what the samplers of independent simulations share: proposals, particles and limits."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from dream_mpi.arrays import Arrays, Floats
from dream_mpi.methods.abc.likelihood.comparison import KERNEL_POWERS
from dream_mpi.methods.abc.records import ParticleProgress
from dream_mpi.randomness import Purpose, generator


class Particle:
    """Numbers the values of a particle's row that follow its point.

    The first three are those of any state, with minus the distance as the log-likelihood. The score
    is the least tolerance that accepts the particle. The summaries follow only if they are few.
    """

    LOG_PRIOR, LOG_LIKELIHOOD, TICKET, SCORE, SUMMARIES = range(5)


FEWEST_TRIES = 1_000_000  # simulations, before a default budget may be given up as hopeless
Draw = Callable[[np.random.Generator, int], Floats]


class Proposals:
    """Gives an endless list of points, each with a factor that widens its tolerance."""

    def __init__(
        self,
        draw: Draw,
        dimensions: int,
        kernel: str,
        seed: int,
        stage: int,
        chunk: int = 2**14,
        cached: int | None = None,
    ) -> None:
        """Prepares to make up to `chunk` points at a time, and to cache the last few chunks."""
        self._draw, self._power, self._seed, self._stage = draw, KERNEL_POWERS[kernel], seed, stage
        self._size = min(max(2**16 // dimensions, 256), chunk)
        self._chunk = functools.lru_cache(cached or chunk // 256)(self._make_chunk)

    def _make_chunk(self, number: int) -> Floats:
        rng = generator(self._seed, Purpose.PROPOSAL, number, self._stage)
        points, power = self._draw(rng, self._size), self._power
        rng = generator(self._seed, Purpose.KERNEL, number, self._stage)
        # Accepting with the kernel's probability is the same as a box of this random width.
        width = (power * rng.exponential(size=self._size)) ** (1 / power) if power < math.inf else 1
        return np.column_stack((points, np.broadcast_to(width, self._size)))

    def rows(self, first: int, count: int) -> Floats:
        """Returns `count` rows from number `first` on. A row is a point and then its factor."""
        start = first % self._size
        numbers = range(first // self._size, (first + count - 1) // self._size + 1)
        chunks = [self._chunk(number) for number in numbers]
        return (chunks[0] if len(chunks) == 1 else np.concatenate(chunks))[start : start + count]


class Nearest:
    """Tracks the three smallest distances so far, and the summaries of the nearest simulation.

    They explain a run that does not meet its tolerance.
    """

    def __init__(self, observed: Floats) -> None:
        """Starts with no simulation. `observed` is empty if the summaries are too many to track."""
        self._observed = observed
        self.distances, self.summaries = np.full(3, np.inf), np.full(len(observed), np.nan)

    def add(self, distances: Floats, summaries: Floats) -> None:
        if (nearer := distances[distances < self.distances[-1]]).size:
            if nearer.min() < self.distances[0]:
                self.summaries[:] = summaries[distances.argmin()]
            self.distances[:] = np.sort(np.append(self.distances, nearer))[:3]

    def progress(
        self, generation: int, epsilon: float, accepted: int, simulations: int
    ) -> ParticleProgress:
        """Returns a sampler's progress, with the nearest simulations added to these figures."""
        return {
            "generation": generation,
            "epsilon": epsilon,
            "accepted": accepted,
            "simulations": simulations,
            "nearest": self.distances.tolist(),
            "nearest_summaries": self.summaries.tolist(),
            "observed_summaries": self._observed.tolist(),
        }

    def state(self) -> Arrays:
        return {"nearest": self.distances, "nearest_summaries": self.summaries}

    def restore(self, state: Arrays) -> None:
        self.distances[:], self.summaries[:] = state["nearest"], state["nearest_summaries"]


def accept_within(
    proposed: Floats,
    values: Floats,
    outputs: Floats | None,
    ticket: int,
    tolerance: float,
    room: float,
) -> tuple[Floats, int]:
    """Returns the first particles within the tolerance, and the number of simulations used.

    It stops after `room` particles, and leaves their log prior at 0. `values` are minus the
    distances, and `ticket` is that of the first simulation.
    """
    scores = -values / proposed[:, -1]
    rows = np.flatnonzero((scores <= tolerance) & (values > -np.inf))
    used = len(values)
    if len(rows) >= room:
        rows = rows[: int(room)]
        used = int(rows[-1]) + 1
    own = values[rows], ticket + rows, scores[rows]
    summaries = np.empty((len(rows), 0)) if outputs is None else outputs[rows]
    return np.column_stack((proposed[rows, :-1], np.zeros(len(rows)), *own, summaries)), used


def still_wanted(lacking: float, accepted: int, tried: int) -> float:
    """Estimates how many more simulations it takes to accept `lacking` more particles."""
    return 1.1 * lacking * (tried + 1) / (accepted + 1)


def default_limit(budget: int, wanted: int, accepted: int) -> int:
    """Returns the part of a default budget after which it clearly cannot give `wanted` samples."""
    return min(max((accepted + 3) * 2 * budget // wanted, FEWEST_TRIES), budget)
