"""Hands out the rounds of simulations, and keeps what they gave.

Each round but the first is drawn around the posterior so far (Papamakarios et al. 2019). A round's
size and points do not depend on the budget. So a run that is continued with a larger budget is the
same as a run that had this budget from the start.
"""

from __future__ import annotations

import numpy as np
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Arrays, Bools, Floats
from dream_mpi.engine.sampler import NumberedSampler, ReadStream, TicketSequence
from dream_mpi.methods.abc.importance import Importance
from dream_mpi.methods.abc.proposals import Proposals
from dream_mpi.methods.learned.features import Features
from dream_mpi.methods.learned.records import LearnedProgress
from dream_mpi.methods.learned.settings import LearnedSettings
from dream_mpi.methods.learned.simulations import SimulatedPoints
from dream_mpi.problem.prior import Prior, draw_allowed

ROUND_TICKETS = 2**35
FEWEST_BESIDE_TABLE = 300  # new simulations in the focus, so that enough can be held out
STREAM = "learned_from"  # a row has the round, the point and the features


class Rounds(NumberedSampler):
    """Simulates one round, and then waits for the particles that the next is drawn around."""

    def __init__(
        self, keys: LearnedSettings, prior: Prior, features: Features, table: Floats, seed: int
    ) -> None:
        """Begins round 1, unless `table` has rows of a reference table. Those count as round 0."""
        super().__init__()
        assert keys.budget is not None
        self._keys, self._prior, self._features, self._seed = keys, prior, features, seed
        self._d, self._table, self._room = len(prior.marginals), table, keys.budget - len(table)
        self._rows: list[Floats] = []
        self.round = self._before = self._done = 0
        if not len(table):
            self.begin_round(np.empty((0, self._d)))

    def begin_round(self, particles: Floats) -> None:
        """Begins a round around these posterior draws, or from the prior if there are none."""
        self.round, self._before, self._done = self.round + 1, self.new_simulations, 0
        self._propose_around(particles)

    def _propose_around(self, particles: Floats) -> None:
        self._particles, prior, draw = particles, self._prior, self._prior.draw_uncut
        if len(particles):
            with threadpool_limits(1), np.errstate(all="ignore"):
                draw = Importance(particles, np.ones(len(particles)), prior).draw

        def allows(points: Floats) -> Bools:
            return prior.log_density(points) > -np.inf

        def allowed(rng: np.random.Generator, count: int) -> Floats:
            with threadpool_limits(1):
                return draw_allowed(draw, allows, rng, count, "prior.constraints")

        self._source = Proposals(allowed, self._d, "box", self._seed, self.round, chunk=2**11)

    @property
    def has_room(self) -> bool:
        """Says whether the budget allows for more simulations."""
        return self.new_simulations < self._room

    def sequences(self) -> list[TicketSequence]:
        limit = min(self._keys.round_size(self._before), self._room - self._before)
        if not self.round or self._done >= limit:
            return []
        base = (self.round - 1) * ROUND_TICKETS
        return [TicketSequence(base, self._done, limit - self._done, limit)]

    def points(self, base: int, first: int, count: int) -> Floats:
        return self._source.rows(first, count)[:, :-1]

    def take(self, base: int, values: Floats, outputs: Floats | None) -> int:
        assert outputs is not None
        count, outputs = len(values), np.where(values[:, None] > -np.inf, outputs, np.nan)
        columns = np.full(count, self.round), self.points(base, self._done, count)
        self._rows.append(rows := np.column_stack((*columns, self._features(outputs))))
        self.streams.add(STREAM, rows)
        self._done += count
        return count

    def rows(self) -> Floats:
        """Returns the round, the point and the features of every simulation."""
        return np.concatenate([self._table, *self._rows])

    @property
    def new_simulations(self) -> int:
        """Gives the number of simulations so far, without those of a reference table."""
        return self._before + self._done

    def simulations(self) -> SimulatedPoints:
        """Returns all simulations. The focus is the later half of the new ones, if they suffice."""
        rows, made = self.rows(), self.new_simulations
        size = max(made // 2, min(made, self._keys.batch))
        points, features = np.hsplit(rows[:, 1:], [self._d])
        found = SimulatedPoints(points, features, np.arange(len(rows), 0, -1) <= size)
        if found.suffice and (size >= FEWEST_BESIDE_TABLE or not len(self._table)):
            return found
        return found._replace(in_focus=np.ones(len(rows), bool))

    def progress(self) -> LearnedProgress:
        made = len(self._table) + self.new_simulations
        budget = len(self._table) + self._room
        return {"generation": self.round, "simulations": made, "share": made / budget}

    def state(self) -> Arrays:
        counters = np.array([self.round, self._before, self._done])
        return {"counters": counters, "particles": self._particles} if self.round else {}

    def restore(self, state: Arrays, read: ReadStream) -> None:
        if state:
            self.round, self._before, self._done = state["counters"].tolist()
            self._rows = [read(STREAM).reshape(-1, self._table.shape[1])]
            self._propose_around(state["particles"])
