"""Holds points that are evaluated before any move, such as the first states of chains."""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints
from dream_mpi.engine.sampler import Requests
from dream_mpi.problem.prior import Prior
from dream_mpi.states import EXTRAS, LOG_LIKELIHOOD, LOG_PRIOR, TICKET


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
