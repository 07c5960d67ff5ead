"""Searches for where the likelihood is above zero, if that is a very small part of the prior.

It draws in waves that grow, and that are far wider than the number of chains. If it finds fewer
points than are wanted, the rest are made by drawing ever closer to the finds.
"""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import NOTHING, Requests
from dream_mpi.errors import SettingError
from dream_mpi.methods.mcmc.starting.first_points import FirstPoints
from dream_mpi.methods.modes.runner import DrawPoints
from dream_mpi.problem.prior import Prior
from dream_mpi.problem.space import PERMUTED, STEPPED
from dream_mpi.randomness import Purpose, generator
from dream_mpi.states import EXTRAS
from dream_mpi.storage.history import History
from dream_mpi.storage.records import SupportProgress
from dream_mpi.text import plural

STREAM = "support"  # has a row with the draws, the finds among them, and the points wanted
FIRST_TICKET = 11 * 2**40
SMALLEST_WAVE, LARGEST_WAVE, MOST_VALUES = 255, 16_320, 2**22
# After a find, it goes on until it has this many draws for each wanted point, and this many times
# the draws that the find took. Further finds may lie in separate regions.
DRAWS_EACH, PATIENCE = 1000, 3
MOST_HALVINGS = 40  # of the distance to the finds, after which the finds themselves are repeated
DRAWN, FOUND, FIRST_FIND, WAVES, HALVINGS, TICKETS = range(6)  # the entries of the counters


class SupportSearch:
    """Collects `wanted` states with a likelihood above zero, from up to `budget` draws."""

    def __init__(self, prior: Prior, draw: DrawPoints, wanted: int, budget: int, seed: int) -> None:
        self._prior, self._draw, self._seed = prior, draw, seed
        self._wanted, self._budget = wanted, budget
        self.rows = np.empty((0, len(prior.marginals) + EXTRAS))  # the finds come first
        self._counters = np.zeros(6, dtype=np.int64)
        self._wave: FirstPoints | None = None

    def begin(self, found: Floats, drawn: int) -> None:
        """Takes the states that so many earlier draws have found."""
        self.rows = found
        self._counters[[DRAWN, FOUND, FIRST_FIND]] = drawn, len(found), drawn * bool(len(found))

    @property
    def has_begun(self) -> bool:
        return bool(self._counters[DRAWN])

    @property
    def is_done(self) -> bool:
        return len(self.rows) >= self._wanted

    @property
    def progress(self) -> SupportProgress:
        return {"drawn": int(self._counters[DRAWN]), "found": int(self._counters[FOUND])}

    @property
    def outcome(self) -> Floats:
        """Gives the content of the stream."""
        return np.array([[*self._counters[[DRAWN, FOUND]], self._wanted]], dtype=np.float64)

    @property
    def live_states(self) -> Floats:
        return self.rows if self._wave is None else np.vstack((self.rows, self._wave.evaluated))

    def ask(self) -> Requests:
        """Begins the next wave once the last is answered, unless there are enough states."""
        while not (self._wave and self._wave.is_waiting):
            if self._wave is not None:
                self._end_wave(self._wave)
            if self.is_done:
                break
            rng = generator(self._seed, Purpose.SUPPORT, self._counters[WAVES])
            points = self._next_points(rng)
            self._wave = self._wave_of(len(points))
            if (requests := self._wave.attempt(np.arange(len(points)), points)).size:
                return requests
        return NOTHING

    def _wave_of(self, size: int) -> FirstPoints:
        return FirstPoints(self._prior, size, FIRST_TICKET + int(self._counters[TICKETS]))

    def _end_wave(self, wave: FirstPoints) -> None:
        counters, self._wave = self._counters, None
        self.rows = np.vstack((self.rows, wave.evaluated))[: self._wanted]
        counters[[WAVES, TICKETS]] += 1, len(wave.rows)
        if not counters[HALVINGS]:
            counters[[DRAWN, FOUND]] += len(wave.rows), wave.found
            counters[FIRST_FIND] = counters[FIRST_FIND] or counters[DRAWN] * bool(wave.found)
        elif counters[HALVINGS] == MOST_HALVINGS:
            self.rows = np.resize(self.rows, (self._wanted, self.rows.shape[1]))

    def _next_points(self, rng: np.random.Generator) -> Floats:
        drawn, found, first_find = self._counters[:WAVES].tolist()
        enough = max(DRAWS_EACH * self._wanted, PATIENCE * first_find) if found else self._budget
        if (left := min(enough, self._budget) - drawn) > 0 and not self._counters[HALVINGS]:
            largest = min(LARGEST_WAVE, MOST_VALUES // self.rows.shape[1])
            size = SMALLEST_WAVE * max(drawn // (4 * SMALLEST_WAVE), 1)
            return self._draw(rng, min(size, largest, left))
        if not found:
            raise SettingError(
                "sampler.start_budget",
                f"none of {drawn:,} first points has a likelihood above zero. Narrow `start` or "
                "the priors in [parameters], give points in sampler.initial, or raise this "
                'budget. With likelihood.kind = "density", values may underflow to zero: return '
                "their logarithm instead.",
            )
        self._counters[HALVINGS] += 1
        return self._near_finds(rng, self.rows[:found, :-EXTRAS])

    def _near_finds(self, rng: np.random.Generator, finds: Floats) -> Floats:
        """Draws points, and moves each most of the way to one of the finds."""
        count, prior = 4 * (self._wanted - len(self.rows)), self._prior
        centres = finds[rng.integers(len(finds), size=count)]
        points = centres + 0.5 ** self._counters[HALVINGS] * (self._draw(rng, count) - centres)
        for column in prior.space.columns(STEPPED):
            points[:, column] = prior.marginals[column].nearest(points[:, column])
        points[:, prior.space.columns(PERMUTED)] = centres[:, prior.space.columns(PERMUTED)]
        prior.close_simplexes(points)
        return np.asarray(points)

    def tell(self, tickets: Ints, log_likelihoods: Floats) -> None:
        assert self._wave is not None
        self._wave.tell(tickets, log_likelihoods)

    def unanswered(self) -> Requests:
        return NOTHING if self._wave is None else self._wave.unanswered()

    def state(self) -> Arrays:
        wave = {} if self._wave is None else group("wave", self._wave.state())
        return {"found": self.rows, "counters": self._counters, **wave} if self.has_begun else {}

    def restore(self, state: Arrays) -> None:
        if state:
            self.rows, self._counters = state["found"].copy(), state["counters"].copy()
        if wave := ungroup("wave", state):
            self._wave = self._wave_of(len(wave["rows"]))
            self._wave.restore(wave)


def warn_of_few_finds(history: History) -> list[str]:
    """Returns a warning if a run had to begin from fewer finds than it wanted."""
    return [
        f"only {found:,} of {plural(drawn, 'first point')} had a likelihood above zero, and the "
        "run began there. If the likelihood is above zero in several separate regions, some may "
        "have been missed."
        for drawn, found, wanted in history.read(STREAM).reshape(-1, 3).astype(int).tolist()
        if found < wanted
    ]
