"""Finds each chain a first point with a finite posterior, in rounds of redrawing."""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import NOTHING, Requests
from dream_mpi.methods.mcmc.settings import McmcSettings
from dream_mpi.methods.mcmc.starting.first_points import FirstPoints
from dream_mpi.methods.mcmc.starting.initial import Initial
from dream_mpi.methods.mcmc.starting.support import SupportSearch
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.states import LOG_LIKELIHOOD

RESERVED_ROUNDS = 1000  # their tickets precede the first step's. Checkpoints rely on this.
ROUNDS_ALONE = 10  # the rounds in which each chain draws for itself


class Start(FirstPoints):
    """Draws again for each chain until its first point has a likelihood above zero.

    Chains that have none after a few rounds get theirs from a search, which is wider.
    """

    def __init__(
        self, initial: Initial, prior: Prior, keys: McmcSettings, seed: int, first_ticket: int = 0
    ) -> None:
        super().__init__(prior, keys.chains, first_ticket)
        self._initial, self._seed = initial, seed
        self.search = SupportSearch(prior, initial.draw, keys.chains, keys.start_budget, seed)

    @property
    def live_states(self) -> Floats:
        return self.search.live_states if self.search.has_begun else self.evaluated

    def points(self, number: int) -> Floats:
        """Returns the point that each chain would try in the round of this number."""
        rng = generator(self._seed, Purpose.START, generation=number)
        return (self._initial.draw if number else self._initial.first)(rng, len(self.rows))

    def ask(self) -> Requests:
        """Begins the next round, once the last is answered, for the chains that lack a point."""
        if self.is_waiting or self.found == len(self.rows):
            return NOTHING
        lacking = np.flatnonzero(self.rows[:, LOG_LIKELIHOOD] == -np.inf)
        if self.rounds < ROUNDS_ALONE:
            requests = self.attempt(lacking, self.points(self.rounds)[lacking])
            return requests if requests.size else self.ask()
        if not self.search.has_begun:
            self.search.begin(self.evaluated, self.rounds * len(self.rows))
        requests = self.search.ask()
        if self.search.is_done:
            self.rows[lacking] = self.search.rows[-len(lacking) :]
        return requests

    def tell(self, tickets: Ints, log_likelihoods: Floats) -> None:
        if self.search.has_begun:
            self.search.tell(tickets, log_likelihoods)
        else:
            super().tell(tickets, log_likelihoods)

    def unanswered(self) -> Requests:
        return self.search.unanswered() if self.search.has_begun else super().unanswered()

    def state(self) -> Arrays:
        return super().state() | group("support", self.search.state())

    def restore(self, state: Arrays) -> None:
        super().restore(state)
        self.search.restore(ungroup("support", state))
