"""Adds to tempering a search for modes before it, and a bridge estimate of the evidence after it.

Tempering loses a mode whose basin is small, and its evidence suffers from every stage that mixes
poorly. Here the last stage also proposes the modes of the search, and is repeated until their
weights have settled. The bridge needs only the last particles, so earlier stages may be short.
"""

from __future__ import annotations

import math

import numpy as np
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import NOTHING, ReadStream, Requests
from dream_mpi.marginal_likelihood.estimators import bridge
from dream_mpi.methods.mcmc.moves.learned import MIXTURE
from dream_mpi.methods.mcmc.start import FirstPoints
from dream_mpi.methods.modes.found import FoundModes
from dream_mpi.methods.modes.runner import SEARCH_TICKETS, SearchRunner
from dream_mpi.methods.smc.groups import count_groups, group_rows
from dream_mpi.methods.smc.sampler import (
    LOG_Z,
    MOVES,
    ROUND_END,
    TEMPERATURE,
    VARIANCE,
    SmcProgress,
    SmcSampler,
)
from dream_mpi.methods.smc.settings import SmcSettings
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.states import EXTRAS, LOG_LIKELIHOOD, LOG_PRIOR
from dream_mpi.stats.mixtures.packed import MAX_PARTS, Proposal
from dream_mpi.stats.mixtures.proposal import joined

FEWEST_PASSES, MOST_PASSES = 2, 6  # through the last stage, after a search
WELL_FITTED = 0.5  # the acceptance of the search's modes from which earlier stages may be short
ERRORS_ALLOWED = 2.5  # by which a pass may change a weight or the mean log-likelihood


class GuidedSmc(SmcSampler):
    """Is the sampler of the method `smc`. Its particles are in independent groups."""

    def __init__(
        self, settings: SmcSettings, prior: Prior, seed: int, in_step: bool, ranked: bool
    ) -> None:
        assert settings.samples is not None
        self._search, taken, parts = None, 0, 1
        if settings.search:
            self._search = SearchRunner(prior, prior.draw, settings.search, seed)
            taken, parts = SEARCH_TICKETS, MAX_PARTS
        groups = count_groups(settings.samples)
        super().__init__(settings, prior, seed, in_step, ranked, groups, taken, parts)
        self._found: FoundModes | None = None
        self._passes = self._passed_moves = 0  # through the last stage, and their moves
        self._drawn: FirstPoints | None = None  # the draws of the bridge, while they are run

    @property
    def _modes(self) -> Proposal | None:
        return None if self._found is None else self._found.proposal

    def progress(self) -> SmcProgress:
        progress = super().progress()
        if self._search is not None:
            progress["modes"] = self._search.modes_so_far
        return progress

    def ask(self) -> Requests:
        if self._search is not None:
            requests = self._search.ask(self.streams)
            if not self._take_modes():
                return requests
        if self._drawn is None:
            requests = super().ask()
            if self._drawn is None:
                return requests
            if self._drawn.is_waiting:
                return self._drawn.unanswered()
        if not self._drawn.is_waiting:
            self._end(self._bridged(self._drawn.rows))
            self._drawn = None
        return NOTHING

    def _take_modes(self) -> bool:
        """Ends the search if it is done, and says whether it is."""
        if self._search is not None and self._search.found is not None:
            self._found, self._search = self._search.found, None
        return self._search is None

    def tell(self, tickets: Ints, values: Floats, outputs: Floats | None = None) -> None:
        if own := self._search or self._drawn:
            own.tell(tickets, values)
        else:
            super().tell(tickets, values)

    def unanswered(self) -> Requests:
        own = self._search or self._drawn
        return own.unanswered() if own else super().unanswered()

    def _is_worth(self, moves: float) -> bool:
        early, found, modes = self._settings.early_moves, self._found, self._modes
        if not early or found is None or modes is None or self._stage[TEMPERATURE] == 1:
            return True
        if self.generation == 1 and self._stage[MOVES] < 4:  # the moves' shares are not tuned yet
            return True
        return moves <= early or float(modes.weights @ found.acceptances) < WELL_FITTED

    def _proposals(self, ess: float) -> list[Proposal | None]:
        if (modes := self._modes) is None or self._stage[TEMPERATURE] < 1:
            return super()._proposals(ess)
        if self._passes:
            return [self._fit(first, stop, ess / 2, modes) for first, stop in self._tables["span"]]
        self._rewards.totals[...] = 0  # those of earlier proposals say nothing of this one
        # A particle can hop only from where the proposal has density, so this first fit is to all
        # of them. The later passes remove the slight bias of that.
        return [joined(modes, self._fit(0, len(self._population.current), ess))] * 2

    def _end_stage(self) -> None:
        if self._modes is not None and self._stage[TEMPERATURE] == 1:
            self._passes += 1
            self._passed_moves += int(self._stage[MOVES])
            if self._passes < FEWEST_PASSES or not (
                self._passes == MOST_PASSES or self._has_settled()
            ):
                self._stage[MOVES] = 0  # a pass says nothing of how long the next will be
                return self._begin_moves(len(self._population.current))
            self._stage[MOVES] = self._passed_moves
        return super()._end_stage()

    def _has_settled(self) -> bool:
        """Says whether the last pass left the modes' weights and the likelihood as they were."""
        modes, current, measures = self._modes, self._population.current, []
        assert modes is not None
        for points, likelihoods in (
            (self._tables["archive"], self._resampled_likelihoods),
            (current, current[:, LOG_LIKELIHOOD]),
        ):
            with threadpool_limits(1):
                owners = modes.log_terms(points[:, self._free], is_fenced=False).argmax(axis=0)
            measures.append(np.column_stack((np.eye(len(modes.parts))[owners], likelihoods)))
        changes = measures[1] - measures[0]
        errors = changes.std(axis=0) / math.sqrt(len(changes))
        return bool((np.abs(changes.mean(axis=0)) <= ERRORS_ALLOWED * errors).all())

    def _finish(self) -> None:
        """Begins the bridge, with a draw for each particle from the proposal that moved it."""
        has_proposals = (self._tables["shares"][:, MIXTURE] >= 0).all()
        if self._last_power > 1 or len(self._prior.space.discrete) or not has_proposals:
            return super()._finish()
        rng, count = generator(self._seed, Purpose.EVIDENCE, 1), len(self._population.current)
        points = np.zeros((count, len(self._prior.marginals)))
        with threadpool_limits(1):
            for proposal, rows in self._halves():
                points[rows, self._free] = proposal.draw(rng, rows.stop - rows.start)
        drawn = np.flatnonzero(np.isfinite(points).all(axis=1))
        self._prior.close_simplexes(points := points[drawn])
        self._drawn = self._bridge_points()
        self._drawn.attempt(drawn, points)

    def _bridge_points(self) -> FirstPoints:
        count = len(self._population.current)
        first_ticket = self._first_ticket + count * (1 + int(self._counters[ROUND_END]))
        return FirstPoints(self._prior, count, first_ticket)

    def _halves(self) -> list[tuple[Proposal, slice]]:
        """Returns each half's proposal, which was fitted to the other half, and its rows."""
        halves = group_rows(len(self._population.current), 2)
        return [(self._slots.get(half, len(self._free)), rows) for half, rows in enumerate(halves)]

    def _bridged(self, drawn: Floats) -> Floats:
        """Returns the row of the last stage, with the bridge's evidence if that is more precise."""
        ratios = np.full((2, len(drawn)), -np.inf)
        with threadpool_limits(1), np.errstate(all="ignore"):
            for own, states in zip(ratios, (drawn, self._population.current), strict=True):
                for proposal, rows in self._halves():
                    logs = states[rows, LOG_PRIOR] + states[rows, LOG_LIKELIHOOD]
                    proposed = proposal.log_density(states[rows, :-EXTRAS][:, self._free])
                    own[rows] = np.where(logs > -np.inf, logs - proposed, -np.inf)
            log_z, error = bridge(ratios[0], ratios[1, None])
            groups = group_rows(len(drawn), len(self._log_evidences))
            each = [bridge(ratios[0, rows], ratios[1, None, rows]).log_z for rows in groups]
            variance = np.maximum(error**2, np.var(each, ddof=1) / len(each))
        log_mass, mass_error = self._prior.log_mass(generator(self._seed, Purpose.EVIDENCE, 2))
        row = self._stage_row()
        if math.isfinite(log_z) and variance + mass_error**2 < row[VARIANCE]:
            row[[LOG_Z, VARIANCE]] = log_z - log_mass, variance + mass_error**2
        return row

    def state(self) -> Arrays:
        state = super().state() | {"passes": np.array([self._passes, self._passed_moves])}
        if self._search is not None:
            state |= group("search", self._search.state())
        return state if self._drawn is None else state | group("bridge", self._drawn.state())

    def restore(self, state: Arrays, read: ReadStream) -> None:
        super().restore(state, read)
        self._passes, self._passed_moves = map(int, state.get("passes", (0, 0)))
        if self._search is not None:
            self._search.restore(ungroup("search", state), read)
            self._take_modes()
        if drawn := ungroup("bridge", state):
            self._drawn = self._bridge_points()
            self._drawn.restore(drawn)
