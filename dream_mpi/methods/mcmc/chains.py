"""Runs Markov chains, each of which steps as soon as its own results are back.

Their kind of `Archive` decides what they propose from. docs/methods.md lists where the methods
depart from the papers.
"""

from __future__ import annotations

from typing import NotRequired

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import NOTHING, AskTellSampler, Guess, ReadStream, Requests
from dream_mpi.methods.mcmc.moves.archive import Archive
from dream_mpi.methods.mcmc.moves.learner import LearningArchive
from dream_mpi.methods.mcmc.moves.population import Population
from dream_mpi.methods.mcmc.resets import Resets
from dream_mpi.methods.mcmc.retuning import Retuning
from dream_mpi.methods.mcmc.settings import McmcSettings
from dream_mpi.methods.mcmc.speculation import Speculation
from dream_mpi.methods.mcmc.starting import support
from dream_mpi.methods.mcmc.starting.initial import Initial
from dream_mpi.methods.mcmc.starting.start import RESERVED_ROUNDS, Start
from dream_mpi.methods.mcmc.window import Window
from dream_mpi.methods.modes.runner import SEARCH_TICKETS, SearchRunner
from dream_mpi.problem.prior import Prior
from dream_mpi.states import EXTRAS
from dream_mpi.storage.records import SamplerProgress

# As the power on a ranked likelihood, this accepts every step up and none down. Among equals, and
# so among acceptable points, the prior and the Hastings factor decide as always.
RANKING_POWER = 1e200


class ChainProgress(SamplerProgress):
    """Adds the last generation that any chain has begun."""

    furthest: int
    warmup: NotRequired[int]  # where retuning may have moved its end


class Chains(AskTellSampler):
    """Samples for all methods with chains: it finds their first points, and then steps them.

    A search for modes may come before that. With `in_step`, the chains keep to one generation, and
    points are handed out only when none is outstanding, so that they always come in the same
    groups. `floor` is the likelihood's floor, if it has one (see floor.py).
    """

    def __init__(
        self,
        settings: McmcSettings,
        prior: Prior,
        initial: Initial,
        archive: Archive,
        seed: int,
        in_step: bool,
        floor: float | None,
    ) -> None:
        assert settings.tries is not None
        super().__init__()
        self._in_step = in_step
        self.limit = settings.generations  # no chain passes it; at most the budget
        self._search, taken = None, 0
        if settings.search:
            self._search = SearchRunner(prior, initial.draw, settings.search, seed)
            taken = SEARCH_TICKETS
        self.start: Start | None = Start(initial, prior, settings, seed, taken)
        self._archive = archive
        self._resets = Resets(settings, seed, floor, self.streams)
        self._window = window = Window(settings, len(prior.marginals) + EXTRAS, self.streams)
        self.retuning: Retuning | None = None
        if isinstance(archive, LearningArchive) and archive.can_refit and floor is None:
            self.retuning = Retuning(settings, archive, window)
        self._first_ticket = taken + RESERVED_ROUNDS * settings.chains
        self._tickets_per_generation = settings.chains * (2 * settings.tries - 1)
        numbers = {"seed": seed, "chains": settings.chains, "tries": settings.tries}
        numbers |= {"first_ticket": self._first_ticket, "window_length": window.length}
        arrays = archive.arrays() | window.arrays()
        self._population = Population(prior, settings, numbers | archive.numbers(), arrays)
        if floor == 0:
            self._population.temperature[0] = RANKING_POWER
        self._speculation = Speculation(self._population, settings.tries)
        self._horizon = 0  # the last generation that may be begun, as of the last `_catch_up`

    @property
    def generation(self) -> int:
        """Returns the last generation that every chain has completed."""
        return int(self._population.generations.min())

    @property
    def furthest(self) -> int:
        """Returns the last generation that any chain has begun."""
        return self._population.furthest

    def progress(self) -> ChainProgress:
        own: ChainProgress = {"generation": self.generation, "furthest": self.furthest}
        if self._search is not None:
            own["modes"] = self._search.modes_so_far
        else:
            own["started"] = None if self.start is None else self.start.found
        if self.start is not None and self.start.search.has_begun:
            own["support"] = self.start.search.progress
        if self.retuning is not None:
            own["warmup"] = self.retuning.warmup
        return own

    @property
    def oldest_ticket(self) -> int:
        """Returns the first ticket of the earliest generation that is not complete."""
        return self._first_ticket + self.generation * self._tickets_per_generation

    def guesses(self, per_chain: float) -> list[Guess]:
        """Returns points that may be asked for later, the most useful first."""
        if self.start is not None:
            return []
        return self._speculation.guesses(min(self._catch_up(), self.limit), per_chain)

    def ask(self) -> Requests:
        population = self._population
        if self._search is not None:
            requests = self._search.ask(self.streams)
            if not self._take_modes():
                return requests
        if self.start is not None:
            requests = self.start.ask()
            if self.start.found < len(population.current):
                return requests
            if self.start.search.has_begun:
                self.streams.add(support.STREAM, self.start.search.outcome)
            population.current[...] = self.start.rows
            self._window.put(0, self.start.rows)
            self.start = None
        if self._in_step and population.is_waiting:
            return NOTHING

        horizon = min(self._horizon, self.limit)
        requests, held_back = self._advance(horizon)
        while held_back and horizon < self.limit and self._catch_up() > horizon:
            horizon = min(self._horizon, self.limit)
            more, held_back = self._advance(horizon)
            requests = requests.join(more)
        return requests

    def _take_modes(self) -> bool:
        """Ends the search if it is done, and says whether it is."""
        if self._search is not None and self._search.found is not None:
            self._archive.modes, self._search = self._search.found.proposal, None
        return self._search is None

    def _advance(self, horizon: int) -> tuple[Requests, bool]:
        """Returns new requests up to generation `horizon`, and whether that held a chain back."""
        return self._population.advance(horizon)

    def tell(self, tickets: Ints, values: Floats, outputs: Floats | None = None) -> None:
        (self._search or self.start or self._population).tell(tickets, values)

    def unanswered(self) -> Requests:
        return (self._search or self.start or self._population).unanswered()

    def live_states(self) -> Floats:
        if self.start is not None:
            return self.start.live_states
        population = self._population
        recent = self._window.unclosed(population.generations)
        return np.vstack((recent, population.current, population.candidates()))

    def _catch_up(self) -> int:
        """Passes on the generations that all chains have completed, and returns the new horizon."""
        done, archive, window = self.generation, self._archive, self._window
        while archive.growing and (first := archive.epoch * archive.every) + archive.every <= done:
            last = first + archive.every
            archive.add_epoch(window.states(first, last), window.moves(first + 1, last))
        self._resets.add_states(window.closed + 1, window.close(done))
        if done == self._resets.next:
            self._resets.apply(self._population.current)
            window.put(done, self._population.current)  # or a reset would pass for a step
        room = done + 1 if self._in_step else self._oldest_needed() + window.length - 1
        self._horizon = int(min(archive.horizon, self._resets.next, room))
        return self._horizon

    def _oldest_needed(self) -> int:
        """Returns the earliest generation that the window must still hold."""
        archive = self._archive
        oldest = self._window.closed if archive.frozen else archive.epoch * archive.every
        return oldest if self.retuning is None else int(min(oldest, self.retuning.trial_start))

    def drain(self) -> Arrays:
        self._catch_up()
        return self.streams.drain() | self._archive.drain()

    def state(self) -> Arrays:
        archive = group("archive", self._archive.state()) | group("resets", self._resets.state())
        if self._search is not None:
            archive |= group("search", self._search.state())
        if self.start is not None:
            return archive | group("start", self.start.state())
        if self.retuning is not None:
            archive |= group("retuning", self.retuning.state())
        window = self._window.state(self._oldest_needed(), int(self._population.generations.max()))
        return archive | group("window", window) | group("population", self._population.state())

    def restore(self, state: Arrays, read: ReadStream) -> None:
        self._archive.restore(ungroup("archive", state), read)
        self._resets.restore(ungroup("resets", state))
        if self._search is not None:
            self._search.restore(ungroup("search", state), read)
            self._take_modes()
        if self.start is not None and (start := ungroup("start", state)):
            self.start.restore(start)
            return
        self.start = None
        if self.retuning is not None:
            self.retuning.restore(ungroup("retuning", state))
        self._window.restore(ungroup("window", state))
        self._population.restore(ungroup("population", state))
