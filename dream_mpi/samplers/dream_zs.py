"""DREAM(ZS) and MT-DREAM(ZS): ter Braak and Vrugt 2008, Laloy and Vrugt 2012, Vrugt 2016.

Each chain steps as soon as its own results are back. docs/methods.md lists where this departs
from the papers.
"""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints, Mask, group, ungroup
from dream_mpi.config.schema import SamplerSettings
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator, log_uniform
from dream_mpi.samplers import acceptance
from dream_mpi.samplers.archive import Archive
from dream_mpi.samplers.base import (
    EXTRAS,
    LOG_LIKELIHOOD,
    LOG_PRIOR,
    NOTHING,
    TICKET,
    ReadStream,
    Requests,
)
from dream_mpi.samplers.initial import Initial
from dream_mpi.samplers.start import MAX_ROUNDS, Start
from dream_mpi.samplers.window import Window

# What a chain does once no result is outstanding.
PROPOSE, SELECT, DECIDE = range(3)

_STEP_STATE = ("current", "generation", "phase", "slots", "factor", "waiting", "move", "chosen")


class DreamZS:
    """A step has one slot for each try, then one for each reference point.

    With `in_step`, points are handed out only when none is outstanding, so that they always come
    in the same groups.
    """

    def __init__(
        self,
        settings: SamplerSettings,
        prior: Prior,
        initial: Initial,
        seed: int,
        in_step: bool = False,
    ) -> None:
        assert settings.tries is not None and settings.archive_start is not None
        chains, width = settings.chains, len(prior.marginals) + EXTRAS
        self._prior, self._seed, self._in_step = prior, seed, in_step
        self._tries, slots = settings.tries, 2 * settings.tries - 1
        self.limit = settings.generations  # no chain passes it; it may be moved up to the budget
        self.start: Start | None = Start(initial, prior, chains, seed)
        first_points = initial.draw(generator(seed, Purpose.ARCHIVE), settings.archive_start)
        self._archive = Archive(settings, first_points, seed)
        self._window = Window(settings, width)
        self._horizon = 0  # the last generation that may be begun, when last looked at
        self._first_ticket = MAX_ROUNDS * chains

        self._current = np.zeros((chains, width))
        self._generation = np.zeros(chains, dtype=np.int64)  # completed
        self._phase = np.full(chains, PROPOSE, dtype=np.int64)
        self._slots = np.zeros((chains, slots, width))
        self._factor = np.zeros((chains, slots))
        self._waiting = np.zeros((chains, slots), dtype=bool)
        self._move = np.zeros(chains, dtype=np.int64)
        self._chosen = np.zeros(chains, dtype=np.int64)

    @property
    def generation(self) -> int:
        """The last generation that every chain has completed."""
        return int(self._generation.min())

    @property
    def furthest(self) -> int:
        """The last generation that any chain has begun."""
        return int((self._generation + (self._phase != PROPOSE)).max())

    def ask(self) -> Requests | None:
        if self.start is not None:
            if self.start.found < len(self._current):
                return self.start.ask()
            self._current, self.start = self.start.rows, None
            everyone = np.arange(len(self._current))
            self._window.record(everyone, self._generation, self._current, self._move)

        answered = ~self._waiting.any(axis=1)
        if self._in_step and not answered.all():
            return None
        requests = None
        if self._tries > 1 and (chains := _where(answered & (self._phase == SELECT))).size:
            requests = self._select(chains)
            answered = ~self._waiting.any(axis=1)
        if (chains := _where(answered & (self._phase == DECIDE))).size:
            self._decide(chains)
        if (chains := self._free_chains()).size:
            self._phase[chains] = SELECT if self._tries > 1 else DECIDE
            tries = self._fill(chains, self._current[chains], slice(0, self._tries))
            requests = tries if requests is None else requests.join(tries)
        return requests

    def tell(self, tickets: Ints, log_likelihoods: Floats) -> None:
        if self.start is not None:
            self.start.tell(tickets, log_likelihoods)
            return
        slots = (tickets - self._first_ticket) % self._waiting.size
        self._slots.reshape(self._waiting.size, -1)[slots, LOG_LIKELIHOOD] = log_likelihoods
        self._waiting.reshape(-1)[slots] = False

    def unanswered(self) -> Requests:
        if self.start is not None:
            return self.start.unanswered()
        return Requests.from_rows(self._slots[self._waiting]).by_urgency()

    def _free_chains(self) -> Ints:
        """The chains that may begin a step."""
        chains = _where(self._phase == PROPOSE)
        if self._in_step and len(chains) < len(self._phase):
            return chains[:0]
        generations = self._generation[chains]
        if chains.size and generations.max() >= min(self._horizon, self.limit):
            self._catch_up()
            return chains[generations < min(self._horizon, self.limit)]
        return chains

    def _fill(self, chains: Ints, origins: Floats, slots: slice) -> Requests:
        """Draws the points of these slots. One outside the prior costs no model run."""
        done, count = self._generation[chains], slots.stop - slots.start
        rows, factors, moves = self._archive.propose(chains, done + 1, origins, slots.start, count)
        flat = rows.reshape(-1, rows.shape[2])
        flat[:, LOG_PRIOR] = self._prior.log_density(flat)
        flat[:, LOG_LIKELIHOOD] = -np.inf
        first = done * self._waiting.size + chains * self._waiting.shape[1]
        offsets = np.arange(self._first_ticket + slots.start, self._first_ticket + slots.stop)
        rows[..., TICKET] = first[:, None] + offsets
        worth_running = rows[..., LOG_PRIOR] + factors > -np.inf
        self._slots[chains, slots] = rows
        self._factor[chains, slots] = factors
        self._waiting[chains, slots] = worth_running
        self._move[chains] = moves
        return Requests.from_rows(rows[worth_running])

    def _select(self, chains: Ints) -> Requests:
        """Picks a try, and draws the reference points around it."""
        self._phase[chains] = DECIDE
        references = slice(self._tries, self._waiting.shape[1])
        self._slots[chains, references, LOG_LIKELIHOOD] = -np.inf
        # References can only lower the ratio. If it fails without them, they need not be run.
        chains = chains[self._accepts(chains)]
        if not chains.size:
            return NOTHING
        draws = log_uniform(self._seed, Purpose.SELECT, chains, self._generation[chains] + 1)
        chosen = acceptance.select(self._weights(chains)[:, : self._tries], draws)
        self._chosen[chains] = chosen
        requests = self._fill(chains, self._slots[chains, chosen], references)
        self._factor[chains, references] += self._factor[chains, chosen][:, None]
        return requests

    def _decide(self, chains: Ints) -> None:
        movers = chains[self._accepts(chains)]
        self._current[movers] = self._slots[movers, self._chosen[movers]]
        generations = self._generation[chains] + 1
        self._generation[chains] = generations
        self._phase[chains] = PROPOSE
        self._window.record(chains, generations, self._current[chains], self._move[chains])

    def _accepts(self, chains: Ints) -> Mask:
        weights, current = self._weights(chains), self._current[chains]
        ratio = acceptance.log_ratio(
            weights[:, : self._tries],
            weights[:, self._tries :],
            current[:, LOG_PRIOR] + current[:, LOG_LIKELIHOOD],
        )
        return log_uniform(self._seed, Purpose.ACCEPT, chains, self._generation[chains] + 1) < ratio

    def _weights(self, chains: Ints) -> Floats:
        slots = self._slots[chains]
        return slots[..., LOG_PRIOR] + slots[..., LOG_LIKELIHOOD] + self._factor[chains]

    def _catch_up(self) -> None:
        """Uses the generations that all chains have completed, which lets the leaders go on."""
        done, archive, window = self.generation, self._archive, self._window
        while archive.growing and (first := archive.epoch * archive.every) + archive.every <= done:
            last = first + archive.every
            archive.absorb(window.states(first, last), window.moves(first + 1, last))
        window.close(done)
        self._horizon = int(min(archive.reach, self._oldest_needed() + window.length - 1))

    def _oldest_needed(self) -> int:
        archive = self._archive
        return archive.epoch * archive.every if archive.growing else self._window.closed

    def drain(self) -> Arrays:
        self._catch_up()
        return self._window.drain() | self._archive.drain()

    def state(self) -> Arrays:
        archive = group("archive", self._archive.state())
        if self.start is not None:
            return archive | group("start", self.start.state())
        window = self._window.state(self._oldest_needed(), int(self._generation.max()))
        step = {name: getattr(self, f"_{name}") for name in _STEP_STATE}
        return archive | group("window", window) | group("step", step)

    def restore(self, state: Arrays, read: ReadStream) -> None:
        self._archive.restore(ungroup("archive", state), read)
        if self.start is not None and (start := ungroup("start", state)):
            self.start.restore(start)
            return
        self.start = None
        self._window.restore(ungroup("window", state))
        for name in _STEP_STATE:
            getattr(self, f"_{name}")[...] = state[f"step/{name}"]


def _where(mask: Mask) -> Ints:
    return mask.nonzero()[0]
