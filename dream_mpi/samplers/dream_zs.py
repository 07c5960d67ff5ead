"""The archive methods: DREAM(ZS) and MT-DREAM(ZS) as in Vrugt 2016, and `dream-mix`.

Each chain steps as soon as its own results are back. docs/methods.md lists where this departs
from the papers.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.config.schema import SamplerSettings
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.samplers.archive import Archive
from dream_mpi.samplers.base import EXTRAS, NOTHING, Guess, ReadStream, Requests
from dream_mpi.samplers.foresight import Foresight
from dream_mpi.samplers.initial import Initial
from dream_mpi.samplers.learner import LearningArchive
from dream_mpi.samplers.population import Population
from dream_mpi.samplers.start import MAX_ROUNDS, Start
from dream_mpi.samplers.window import Window


class DreamZS:
    """With `in_step`, the chains keep to one generation and points are handed out only when none
    is outstanding, so that they always come in the same groups.
    """

    def __init__(
        self,
        settings: SamplerSettings,
        prior: Prior,
        initial: Initial,
        seed: int,
        in_step: bool = False,
    ) -> None:
        assert settings.archive_start is not None and settings.tries is not None
        self._in_step = in_step
        self.limit = settings.generations  # no chain passes it; at most the budget
        self.start: Start | None = Start(initial, prior, settings.chains, seed)
        first_points = initial.draw(generator(seed, Purpose.ARCHIVE), settings.archive_start)
        self._archive = archive = (
            LearningArchive(settings, first_points, prior.bounds)
            if settings.method == "dream-mix"
            else Archive(settings, first_points)
        )
        self._window = window = Window(settings, len(prior.marginals) + EXTRAS)
        self._first_ticket = MAX_ROUNDS * settings.chains
        self._tickets_a_generation = settings.chains * (2 * settings.tries - 1)
        numbers = settings.model_dump() | {
            "seed": seed,
            "first_ticket": self._first_ticket,
            "window_length": window.length,
        }
        self._population = Population(
            prior, numbers | archive.numbers(), archive.arrays() | window.arrays()
        )
        self._foresight = Foresight(self._population, settings.tries)
        self._horizon = 0  # the last generation that may be begun, when last looked at

    @property
    def generation(self) -> int:
        """The last generation that every chain has completed."""
        return int(self._population.generations.min())

    @property
    def furthest(self) -> int:
        return self._population.furthest

    def progress(self) -> dict[str, Any]:
        started = None if self.start is None else self.start.found
        return {"generation": self.generation, "furthest": self.furthest, "started": started}

    @property
    def oldest_ticket(self) -> int:
        return self._first_ticket + self.generation * self._tickets_a_generation

    def guesses(self, per_chain: float) -> list[Guess]:
        if self.start is not None:
            return []
        return self._foresight.guesses(min(self._catch_up(), self.limit), per_chain)

    def ask(self) -> Requests:
        population = self._population
        if self.start is not None:
            if self.start.found < len(population.current):
                return self.start.ask()
            population.current[...] = self.start.rows
            self._window.begin(self.start.rows)
            self.start = None
        if self._in_step and population.is_waiting:
            return NOTHING

        horizon = min(self._horizon, self.limit)
        requests, held_back = population.advance(horizon)
        while held_back and horizon < self.limit and self._catch_up() > horizon:
            horizon = min(self._horizon, self.limit)
            more, held_back = population.advance(horizon)
            requests = requests.join(more)
        return requests

    def tell(self, tickets: Ints, log_likelihoods: Floats) -> None:
        (self.start or self._population).tell(tickets, log_likelihoods)

    def unanswered(self) -> Requests:
        return (self.start or self._population).unanswered()

    def live_states(self) -> Floats:
        if self.start is not None:
            return self.start.evaluated
        population = self._population
        recent = self._window.unclosed(population.generations)
        return np.vstack((recent, population.current, population.candidates()))

    def _catch_up(self) -> int:
        """Uses the generations that all chains have completed, which moves the horizon on."""
        done, archive, window = self.generation, self._archive, self._window
        while archive.growing and (first := archive.epoch * archive.every) + archive.every <= done:
            last = first + archive.every
            archive.absorb(window.states(first, last), window.moves(first + 1, last))
        window.close(done)
        room = done + 1 if self._in_step else self._oldest_needed() + window.length - 1
        self._horizon = int(min(archive.reach, room))
        return self._horizon

    def _oldest_needed(self) -> int:
        archive = self._archive
        return self._window.closed if archive.frozen else archive.epoch * archive.every

    def drain(self) -> Arrays:
        self._catch_up()
        return self._window.drain() | self._archive.drain()

    def state(self) -> Arrays:
        archive = group("archive", self._archive.state())
        if self.start is not None:
            return archive | group("start", self.start.state())
        window = self._window.state(self._oldest_needed(), int(self._population.generations.max()))
        return archive | group("window", window) | group("population", self._population.state())

    def restore(self, state: Arrays, read: ReadStream) -> None:
        self._archive.restore(ungroup("archive", state), read)
        if self.start is not None and (start := ungroup("start", state)):
            self.start.restore(start)
            return
        self.start = None
        self._window.restore(ungroup("window", state))
        self._population.restore(ungroup("population", state))
