"""Decides when a worker is so late that another should run its batch as well.

A frozen rank reports nothing, and no time-out in it can fire. A point gives the same bits on any
rank, so the first answer is taken and the others are dropped.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import ModelSettings
from dream_mpi.text import duration

LEAST_PATIENCE = 10.0  # seconds, before which no batch counts as late
# A batch may take these multiples of the usual time, the longest so far, and the model's time-out.
TIMES_USUAL, TIMES_LONGEST, TIMES_LIMIT = 4, 2, 2
GROWTH = 4  # each further copy waits this many times longer, since the point itself may be slow


@dataclass
class Race:
    """Follows a batch that more than one worker has."""

    batch: Floats
    ranks: list[int]  # the ranks that have not answered, the earliest first
    copies: int = 0
    is_won: bool = False


class Stragglers:
    """Keeps the races, and the ranks that count as stuck until they are heard from again."""

    def __init__(
        self, model: ModelSettings, hosts: Mapping[int, str], warn: Callable[[str], None]
    ) -> None:
        self._hosts, self._warn = hosts, warn
        self._limit = (model.timeout or float("inf")) * (1 + model.retries)  # for one point
        self.races: dict[int, Race] = {}  # by the identity of their batches
        self.stuck: set[int] = set()
        self._named: set[int] = set()
        self.longest = 0.0  # the most seconds that a batch has taken

    def patience(self, points: int, seconds_per_point: float) -> float:
        """Returns the seconds after which a batch is worth the time of an idle worker."""
        usual = TIMES_USUAL * points * seconds_per_point
        return min(max(LEAST_PATIENCE, usual, TIMES_LONGEST * self.longest), self.limit(points))

    def limit(self, points: int) -> float:
        """Returns the seconds by which the model's time-out must have ended a batch."""
        return LEAST_PATIENCE + TIMES_LIMIT * points * self._limit

    def wants_copy(self, rank: int, batch: Floats, lateness: float) -> bool:
        """Says whether a batch should go to one more worker. `lateness` is in units of patience."""
        if (race := self.races.get(id(batch))) is None:
            return lateness > 1
        is_last = not race.is_won and rank == race.ranks[-1]
        return is_last and lateness > (1 if rank in self.stuck else GROWTH ** (race.copies - 1))

    def add_copy(self, batch: Floats, late: int, other: int) -> None:
        race = self.races.setdefault(id(batch), Race(batch, [late]))
        race.ranks.append(other)
        race.copies += 1

    def is_first(self, rank: int, batch: Floats, waited: Callable[[int], float]) -> bool:
        """Takes note of an answer, and says whether the batch had none yet."""
        if (race := self.races.get(id(batch))) is None:
            return True
        is_first, race.is_won = not race.is_won, True
        for overtaken in race.ranks[: race.ranks.index(rank)] if is_first else ():
            self.mark(overtaken, waited(overtaken))
        race.ranks.remove(rank)
        if not race.ranks:
            del self.races[id(batch)]
        return is_first

    def mark(self, rank: int, seconds: float) -> None:
        """Counts a rank as stuck, and names it in the log the first time."""
        self.stuck.add(rank)
        if rank not in self._named:
            self._named.add(rank)
            node = f" on {self._hosts[rank]}" if rank in self._hosts else ""
            self._warn(
                f"rank {rank}{node} has not answered for {duration(round(seconds))}. Other ranks "
                "do its work, and the draws stay the same. If this happens again, exclude that "
                "node from your jobs."
            )

    def is_elsewhere(self, rank: int, other: int) -> bool:
        return self._hosts.get(rank) != self._hosts.get(other)
