"""Finds each chain a first point with a finite posterior, in rounds of redrawing."""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints
from dream_mpi.engine.sampler import NOTHING, Requests
from dream_mpi.errors import SettingError
from dream_mpi.methods.mcmc.initial import Initial
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.states import EXTRAS, LOG_LIKELIHOOD, LOG_PRIOR, TICKET

MAX_ROUNDS = 1000


class FirstPoints:
    """Holds the first state of each chain or particle while it is evaluated.

    In round r, chain c has the ticket `first_ticket` + r * chains + c.
    """

    def __init__(self, prior: Prior, chains: int, first_ticket: int = 0) -> None:
        self._prior, self._first_ticket = prior, first_ticket
        self.rows = np.full((chains, len(prior.marginals) + EXTRAS), -np.inf)
        self._waiting = np.zeros(chains, dtype=bool)
        self.rounds = 0

    @property
    def found(self) -> int:
        """Counts the chains that have a point with a finite log-likelihood."""
        return int(np.isfinite(self.rows[:, LOG_LIKELIHOOD]).sum())

    @property
    def evaluated(self) -> Floats:
        """Returns the rows with a likelihood above zero."""
        return self.rows[self.rows[:, LOG_LIKELIHOOD] > -np.inf]

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting.any())

    def attempt(self, chains: Ints, points: Floats) -> Requests:
        """Begins a round in which these chains try these points, and returns the requests.

        A point that the prior rules out is not run, and its likelihood stays zero.
        """
        self.rows[chains, :-EXTRAS] = points
        self.rows[chains, LOG_PRIOR] = self._prior.log_density(points)
        self.rows[chains, TICKET] = self._first_ticket + self.rounds * len(self.rows) + chains
        self._waiting[chains] = self.rows[chains, LOG_PRIOR] > -np.inf
        self.rounds += 1
        return self.unanswered()

    def tell(self, tickets: Ints, log_likelihoods: Floats) -> None:
        chains = (tickets - self._first_ticket) % len(self.rows)
        self.rows[chains, LOG_LIKELIHOOD] = log_likelihoods
        self._waiting[chains] = False

    def unanswered(self) -> Requests:
        return Requests.from_rows(self.rows[self._waiting])

    def state(self) -> Arrays:
        return {"rows": self.rows, "waiting": self._waiting, "rounds": np.array(self.rounds)}

    def restore(self, state: Arrays) -> None:
        self.rows, self._waiting = state["rows"].copy(), state["waiting"].copy()
        self.rounds = int(state["rounds"])


class Start(FirstPoints):
    """Draws again for each chain until its first point has a likelihood above zero."""

    def __init__(
        self, initial: Initial, prior: Prior, chains: int, seed: int, first_ticket: int = 0
    ) -> None:
        super().__init__(prior, chains, first_ticket)
        self._initial, self._seed = initial, seed

    def points(self, number: int) -> Floats:
        """Returns the point that each chain would try in the round of this number."""
        rng = generator(self._seed, Purpose.START, generation=number)
        return (self._initial.draw if number else self._initial.first)(rng, len(self.rows))

    def ask(self) -> Requests:
        """Begins the next round, once the last is answered, for the chains that lack a point."""
        if self.is_waiting:
            return NOTHING
        chains = len(self.rows)
        lacking = np.flatnonzero(self.rows[:, LOG_LIKELIHOOD] == -np.inf)
        if self.rounds == MAX_ROUNDS:
            raise SettingError(
                "sampler.initial",
                f"after {MAX_ROUNDS:,} attempts, {len(lacking)} of {chains} chains have found no "
                "point with a likelihood above zero. Narrow `start` in [parameters], or give "
                'points here. With likelihood.kind = "density", return the logarithm instead.',
            )
        requests = self.attempt(lacking, self.points(self.rounds)[lacking])
        return requests if requests.size else self.ask()
