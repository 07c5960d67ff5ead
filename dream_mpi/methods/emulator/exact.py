"""Carries on with exact moves on the true model, for when rounds have stopped paying.

This is `smc`, but it starts from a mixture that covers what the emulator found, not from the prior.
That mixture g takes the prior's place, and the posterior over g takes the likelihood's.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import NOTHING, ReadStream, Requests
from dream_mpi.marginal_likelihood.estimators import Estimate, bridge
from dream_mpi.methods.emulator.basins.collection import FIT_ERRORS, Basins
from dream_mpi.methods.emulator.runs import Runs
from dream_mpi.methods.emulator.settings import EmulatorSettings
from dream_mpi.methods.emulator.space import ContinuousSpace
from dream_mpi.methods.emulator.surrogate.regression import QUADRATIC, term_count
from dream_mpi.methods.emulator.weighting.envelope import PART_SHARES, Envelope, Envelopes
from dream_mpi.methods.emulator.weighting.pooling import Pooled
from dream_mpi.methods.smc.sampler import LOG_Z, VARIANCE, SmcSampler, usual_moves
from dream_mpi.methods.smc.settings import SmcSettings
from dream_mpi.problem.marginals import Marginal
from dream_mpi.problem.prior import Prior
from dream_mpi.states import LOG_LIKELIHOOD

RUNS_PER_EFFECTIVE_DRAW = 40  # about the least that exact moves cost
MOST_RUNS_PER_MOVE = 300  # of those that `smc` would make, which have 2,000 runs each
LEAST_ESS = 100.0  # that these estimates assume


def has_stopped_paying(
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


def covering(space: ContinuousSpace, runs: Runs, basins: Basins, prior_draws: Floats) -> Envelopes:
    """Returns a mixture that covers the prior, and the particles and best runs of every basin."""
    parts, masses = [Envelope.around(space, prior_draws, prior_draws)], [-np.inf]
    for number in basins.alive:
        basin, own = basins.all[number], runs.of_basin(number)
        own = own[runs.values[own] > -np.inf]
        best = own[np.argsort(-runs.heights[own], kind="stable")[: 30 * space.dimensions + 100]]
        good = runs.positions[best[: max(len(own) // 3, 1)]]
        with contextlib.suppress(*FIT_ERRORS):
            parts.append(Envelope.around(space, np.vstack((basin.cloud, good)), good))
            masses.append(basins.least_mass(basin))
    return Envelopes.by_mass(parts, np.maximum(masses, -1e300))


def bridged(stages: Estimate, drawn: Floats, particles: Floats) -> Estimate:
    """Corrects the stages' evidence by a bridge from the mixture's draws to the last particles.

    Those two are given as log ratios of the posterior to the mixture. The stages' weights have a
    heavy tail where the mixture is too thin, and their own error does not show it. A bridge has
    bounded weights, so it is preferred if it is about as precise, and the gap adds to its error.
    """
    with np.errstate(all="ignore"):
        log_z, error = bridge(drawn, particles[None])
    if not error < 2 * stages.standard_error:
        return stages
    return Estimate(log_z, math.hypot(error, log_z - stages.log_z))


class Reference(Prior):
    """Presents a mixture over positions as a prior, which is cut to the true prior's support."""

    def __init__(self, space: ContinuousSpace, envelopes: Envelopes) -> None:
        super().__init__([Marginal("", low, high, None) for low, high in space.bounds.tolist()])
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
    """Runs `smc` on positions, under tickets that begin at `first_ticket`."""

    def __init__(
        self, space: ContinuousSpace, envelopes: Envelopes, count: int, first_ticket: int, seed: int
    ) -> None:
        self._space, self._envelopes = space, envelopes
        self._count, self.first_ticket = count, first_ticket
        self._reference = Reference(space, envelopes)
        settings = SmcSettings(method="smc", samples=count)
        self.smc = SmcSampler(settings, self._reference, seed, in_step=False, ranked=False)
        self._waiting: dict[int, Floats] = {}  # positions by ticket
        self._drawn = np.full(count, -np.inf)  # the log ratios at the mixture's own draws

    @staticmethod
    def particles(settings: EmulatorSettings, dimensions: int) -> int:
        """Returns the number of particles, which fills whole rounds."""
        return settings.whole_rounds(max(math.ceil(2.5 * settings.ess), 30 * dimensions, 500))

    def _note(self, requests: Requests) -> Requests:
        if not requests.size:
            return NOTHING
        tickets = requests.tickets + self.first_ticket
        self._waiting.update(zip(tickets.tolist(), requests.points, strict=True))
        return Requests(tickets, requests.points)

    def ask(self) -> Requests:
        """Returns the new requests, with positions in place of points."""
        return self._note(self.smc.ask())

    def unanswered(self) -> Requests:
        """Works like `ask`, for all requests that are open."""
        return self._note(self.smc.unanswered())

    def tell(self, tickets: Ints, values: Floats) -> Floats:
        """Takes true log-likelihoods, and returns the positions that they are for."""
        positions = np.array([self._waiting.pop(ticket) for ticket in tickets.tolist()])
        ratios = self._space.log_prior(positions) - self._reference.other_terms(positions)
        own, ratios = tickets - self.first_ticket, values + ratios
        self._drawn[own[own < self._count]] = ratios[own < self._count]
        self.smc.tell(own, ratios)
        return positions

    def drain(self) -> Arrays:
        """Returns the new rows of the streams of `smc`. The last stage has the final evidence."""
        if "draws" in (streams := self.smc.drain()):
            last, particles = streams["stages"][-1], streams["draws"][:, 0, LOG_LIKELIHOOD]
            stages = Estimate(last[LOG_Z], math.sqrt(last[VARIANCE]))
            log_z, error = bridged(stages, self._drawn, particles)
            last[[LOG_Z, VARIANCE]] = log_z, error**2
        return streams

    def state(self) -> Arrays:
        arrays = {
            "sizes": np.array([self._count, self.first_ticket]),
            "shares": self._envelopes.shares,
            "drawn": self._drawn,
        }
        for number, part in enumerate(self._envelopes.parts):
            arrays |= group(f"envelope{number}", part.state())
        return arrays | group("smc", self.smc.state())

    @classmethod
    def from_state(
        cls, space: ContinuousSpace, seed: int, state: Arrays, read: ReadStream
    ) -> ExactMoves:
        shares = state["shares"]
        parts = [Envelope.from_state(ungroup(f"envelope{k}", state)) for k in range(len(shares))]
        count, first_ticket = state["sizes"].tolist()
        moves = cls(space, Envelopes(parts, shares), count, first_ticket, seed)
        moves._drawn[...] = state["drawn"]
        moves.smc.restore(ungroup("smc", state), read)
        return moves
