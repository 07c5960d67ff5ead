"""Carries on with exact moves on the true model, for when rounds alone do not suffice.

This is `smc` with its search for modes, but it starts from a mixture that covers what the emulator
found. That mixture g takes the prior's place, and the posterior over g takes the likelihood's.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import NOTHING, ReadStream, Requests
from dream_mpi.methods.emulator.basins.collection import FIT_ERRORS, Basins
from dream_mpi.methods.emulator.runs import Runs
from dream_mpi.methods.emulator.settings import EmulatorSettings
from dream_mpi.methods.emulator.space import ContinuousSpace
from dream_mpi.methods.emulator.surrogate.regression import QUADRATIC, term_count
from dream_mpi.methods.emulator.weighting.envelope import PART_SHARES, Envelope, Envelopes
from dream_mpi.methods.emulator.weighting.pooling import Pooled
from dream_mpi.methods.mcmc.starting.initial import Initial
from dream_mpi.methods.modes.found import STREAM as MODES
from dream_mpi.methods.modes.found import FoundModes
from dream_mpi.methods.modes.runner import SEARCH_TICKETS, SearchRunner
from dream_mpi.methods.modes.size import USUAL_POINTS, default_points
from dream_mpi.methods.smc.guided import EARLY_MOVES, GuidedSmc
from dream_mpi.methods.smc.sampler import usual_moves
from dream_mpi.methods.smc.settings import SmcSettings
from dream_mpi.problem.marginals import Marginal
from dream_mpi.problem.prior import Prior

RUNS_PER_EFFECTIVE_DRAW = 40  # about the least that exact moves cost
# The rounds may take this many runs for each move that `smc` would make, at 2,000 runs per move.
MOST_RUNS_PER_MOVE = 300
# Each of several basins may take this many runs, plus twice the terms of a quadratic.
RUNS_PER_BASIN = 600
PARTICLES_PER_EFFECTIVE = 3.5  # the weights of two equal modes need 2.5, even if independent
LEAST_ESS = 100.0  # a lower goal counts as this one when costs are compared


def is_slower_than_exact_moves(
    settings: EmulatorSettings, dimensions: int, known: int, idle: int, pooled: Pooled | None
) -> bool:
    """Says whether exact moves are likely to end sooner than further rounds.

    `known` runs were made to find and weigh the posterior, and `idle` of them since any basin last
    made progress.
    """
    ess, rounds = max(settings.ess, LEAST_ESS), 6 * settings.batch
    if (
        known
        > max(RUNS_PER_EFFECTIVE_DRAW * ess, MOST_RUNS_PER_MOVE * usual_moves(dimensions)) + rounds
    ):
        return True
    if idle < max(2500, min(3 * term_count(dimensions, QUADRATIC), 4000), rounds):
        return False
    if pooled is None:
        return True
    lacking, spent = ess - pooled.ess, max(idle, len(pooled.tickets))
    return lacking / pooled.ess * spent > RUNS_PER_EFFECTIVE_DRAW * ess or pooled.ess > 5 * ess


def is_slow_among_basins(
    settings: EmulatorSettings, dimensions: int, known: int, found: int
) -> bool:
    """Says whether `found` basins have taken so many `known` runs that their shapes must be hard.

    Among bends and funnels, the emulator can overlook a basin or halt on its way up a ridge.
    """
    each = RUNS_PER_BASIN + 2 * term_count(dimensions, QUADRATIC)
    return found > 1 and known > found * each + 6 * settings.batch


def covering(space: ContinuousSpace, runs: Runs, basins: Basins, prior_draws: Floats) -> Envelopes:
    """Returns a mixture that covers the prior, and the particles and best runs of every basin."""
    parts, masses = [Envelope.around(space, prior_draws, prior_draws)], [-np.inf]
    for number in basins.alive:
        basin, own = basins.all[number], runs.of_basin(number)
        own = own[runs.values[own] > -np.inf]
        best = runs.best_first(own)[: 30 * space.dimensions + 100]
        good = runs.positions[best[: max(len(own) // 3, 1)]]
        with contextlib.suppress(*FIT_ERRORS):
            parts.append(Envelope.around(space, np.vstack((basin.cloud, good)), good))
            masses.append(basins.least_mass(basin))
    return Envelopes.by_mass(parts, np.maximum(masses, -1e300))


def search_points(space: ContinuousSpace) -> int:
    """Returns the size of the search for modes, which is 0 if it could not climb this posterior."""
    return 0 if space.has_steps else default_points(USUAL_POINTS, space.dimensions)


def broad_sample(
    space: ContinuousSpace, runs: Runs, basins: Basins, initial: Initial, rng: np.random.Generator
) -> Floats:
    """Returns the positions from which to search: each basin's best run, and prior draws."""
    if not (count := search_points(space)):
        return np.empty((0, space.dimensions))
    drawn = space.positions(initial.draw(rng, count - len(basins.tops)), rng)
    return np.vstack((runs.positions[basins.tops], drawn))


def move_settings(particles: int, has_search: bool) -> SmcSettings:
    """Returns the settings of `smc` with which the exact moves are made and judged."""
    early_moves = EARLY_MOVES * has_search
    return SmcSettings(method="smc", samples=particles, early_moves=early_moves, start_budget=0)


class Sizes(NamedTuple):
    """Holds the counts that fix the tickets of the exact moves."""

    particles: int
    batch: int
    first_ticket: int

    @classmethod
    def of(cls, settings: EmulatorSettings, dimensions: int, first_ticket: int) -> Sizes:
        """Chooses a number of particles that fills whole rounds."""
        least = max(math.ceil(PARTICLES_PER_EFFECTIVE * settings.ess), 30 * dimensions, 500)
        return cls(settings.whole_rounds(least), settings.batch, first_ticket)


class Reference(Prior):
    """Presents a mixture over positions as a prior, which is cut to the true prior's support."""

    def __init__(self, space: ContinuousSpace, envelopes: Envelopes) -> None:
        periods = np.zeros(space.dimensions)
        periods[space.circles.columns] = space.circles.periods
        ranges = zip(space.bounds.tolist(), periods.tolist(), strict=True)
        super().__init__([Marginal("", low, high, None, period=p) for (low, high), p in ranges])
        self._positions, self._envelopes, self.is_plain = space, envelopes, False
        self._log_shares = np.log(np.outer(envelopes.shares, PART_SHARES).ravel())
        self._parts = [part.repeatable_log_density() for one in envelopes.parts for part in one]

    def other_terms(self, points: Floats) -> Floats:
        """Returns the mixture's log density, with the same rounding in any group of points."""
        with np.errstate(all="ignore"):
            terms = np.column_stack([part(points) for part in self._parts]) + self._log_shares
            logs = np.logaddexp.reduce(terms, axis=1)
        return np.where(self._positions.log_prior(points) > -np.inf, logs, -np.inf)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        with np.errstate(all="ignore"):
            return rng.permutation(self._envelopes.draw(rng, count))


class ExactMoves:
    """Runs `smc` on positions, under tickets that begin at `first_ticket`.

    It first searches for modes from the positions `broad`, if there are any.
    """

    def __init__(
        self,
        space: ContinuousSpace,
        envelopes: Envelopes,
        broad: Floats,
        sizes: Sizes,
        seed: int,
    ) -> None:
        self._space, self._envelopes, self._broad, self.sizes = space, envelopes, broad, sizes
        self._reference, self._search = Reference(space, envelopes), None
        if len(broad):
            search = self._reference, lambda *_: broad, len(broad), seed, sizes.batch
            self._search = SearchRunner(*search)
        keys = move_settings(sizes.particles, bool(len(broad)))
        self.smc = GuidedSmc(keys, self._reference, seed, False, False, self._search)
        self._waiting: dict[int, tuple[int, Floats]] = {}  # the ticket of `smc`, and the position

    def tickets(self, own: Ints) -> Ints:
        """Returns the run's tickets for those of `smc`, which leave a gap after the search."""
        if self._search is not None and (found := self._search.found) is not None:
            own = own - SEARCH_TICKETS + found.rounds * self.sizes.batch
        return own + self.sizes.first_ticket

    def _note(self, requests: Requests) -> Requests:
        if not requests.size:
            return NOTHING
        tickets = self.tickets(requests.tickets)
        entries = zip(requests.tickets.tolist(), requests.points, strict=True)
        self._waiting.update(zip(tickets.tolist(), entries, strict=True))
        return Requests(tickets, requests.points)

    def ask(self) -> Requests:
        """Returns the new requests, with positions in place of points."""
        return self._note(self.smc.ask())

    def unanswered(self) -> Requests:
        """Works like `ask`, for all requests that are open."""
        return self._note(self.smc.unanswered())

    def tell(self, tickets: Ints, values: Floats) -> Floats:
        """Takes true log-likelihoods, and returns the positions that they are for."""
        own, positions = map(np.array, zip(*map(self._waiting.pop, tickets.tolist()), strict=True))
        ratios = self._space.log_prior(positions) - self._reference.other_terms(positions)
        self.smc.tell(own, values + ratios)
        return positions

    def drain(self) -> Arrays:
        """Returns the new rows of the streams of `smc`, with its modes over the run's columns."""
        if MODES in (streams := self.smc.drain()):
            streams[MODES] = (
                FoundModes.unpack(streams[MODES])._replace(columns=self._space.columns).pack()
            )
        return streams

    def state(self) -> Arrays:
        arrays = {"sizes": np.array(self.sizes), "shares": self._envelopes.shares}
        for number, part in enumerate(self._envelopes.parts):
            arrays |= group(f"envelope{number}", part.state())
        return arrays | {"broad": self._broad} | group("smc", self.smc.state())

    @classmethod
    def from_state(
        cls, space: ContinuousSpace, seed: int, state: Arrays, read: ReadStream
    ) -> ExactMoves:
        shares, sizes = state["shares"], Sizes(*state["sizes"].tolist())
        parts = [Envelope.from_state(ungroup(f"envelope{k}", state)) for k in range(len(shares))]
        moves = cls(space, Envelopes(parts, shares), state["broad"], sizes, seed)
        moves.smc.restore(ungroup("smc", state), read)
        return moves
