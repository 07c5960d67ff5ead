"""Adds to tempering a search for modes before it, and a bridge estimate of the evidence after it.

Tempering loses a mode whose basin is small, and its evidence suffers from every stage that mixes
poorly. Here the last stage also proposes the modes of the search, and is repeated until their
weights have settled. The bridge needs only the last particles, so earlier stages may be short. If
that leaves particles where the modes cannot reach them, tempering starts again with full stages.
"""

from __future__ import annotations

import math
from enum import IntEnum

import numpy as np
from scipy.special import logsumexp
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import NOTHING, ReadStream, Requests
from dream_mpi.marginal_likelihood.estimators import bridge
from dream_mpi.methods.mcmc.moves.learned import MIXTURE
from dream_mpi.methods.mcmc.starting.first_points import FirstPoints
from dream_mpi.methods.modes.found import FoundModes
from dream_mpi.methods.modes.runner import SEARCH_TICKETS, SearchRunner
from dream_mpi.methods.smc import outliers
from dream_mpi.methods.smc.groups import count_groups, group_rows
from dream_mpi.methods.smc.sampler import (
    CORRELATION,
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

EARLY_MOVES = 8  # the default of the setting
FEWEST_PASSES, MOST_PASSES = 2, 6  # through the last stage, after a search
LONGEST_PASS = 30  # moves, after which short stages are taken to have failed
ERRORS_ALLOWED = 2.5  # by which a pass may change a weight or the mean log-likelihood
# A particle is stranded where the posterior is this many times as dense as the modes explain.
STRANDED_RATIO, MOST_STRANDED = 20.0, 0.01  # the second is a share of the particles
UNSETTLED = "unsettled"  # a stream that has a row if the passes ended before they had settled


class Pace(IntEnum):
    """Says how long the stages before the last are. Checkpoints rely on these numbers."""

    MAY_SHORTEN = 0
    SHORTENED = 1  # at least one has ended early
    FULL = 2


class GuidedSmc(SmcSampler):
    """Samples for the method `smc`, with its particles in independent groups.

    A given `search` takes the place of the one from the prior that the settings would ask for.
    """

    def __init__(
        self,
        settings: SmcSettings,
        prior: Prior,
        seed: int,
        in_step: bool,
        ranked: bool,
        search: SearchRunner | None = None,
    ) -> None:
        assert settings.samples is not None
        if search is None and settings.search:
            search = SearchRunner(prior, prior.draw, settings.search, seed)
        self._search = search
        taken, parts = (SEARCH_TICKETS, MAX_PARTS) if search else (0, 1)
        groups = count_groups(settings.samples)
        super().__init__(settings, prior, seed, in_step, ranked, groups, taken, parts)
        self._found: FoundModes | None = None
        self._passes = self._passed_moves = 0  # through the last stage, and their moves
        # A user's own prior density may lack a constant, which would be in the bridge's evidence.
        self._can_bridge = not (ranked or len(prior.space.discrete) or prior.has_own_density)
        self._pace = Pace.MAY_SHORTEN if settings.early_moves and self._can_bridge else Pace.FULL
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

    def live_states(self) -> Floats:
        live = super().live_states()
        return live if self._pace == Pace.FULL else np.vstack((live, self._start.evaluated))

    def _cuts_short(self, moves: float) -> bool:
        if self._pace == Pace.FULL or self._found is None or not self._found.parts:
            return False
        if self._stage[TEMPERATURE] == 1:
            return self._pace == Pace.SHORTENED and self._stage[MOVES] >= LONGEST_PASS
        # The shares of the moves are not yet tuned in the first moves of the first stage.
        is_untuned = self.generation == 1 and self._stage[MOVES] < 4
        if is_untuned or moves <= (self._settings.early_moves or 0):
            return False
        if self._found.is_well_fitted:
            self._pace = Pace.SHORTENED
        return self._pace == Pace.SHORTENED

    def _further_moves(self) -> int:
        """Lets a pass after the first go on while outliers that have not moved in widen an sd."""
        made = int(self._stage[MOVES])
        if not self._passes or self._widening().max() <= outliers.MOST_WIDENING:
            return 0
        return max(min(made // 2, LONGEST_PASS - made), 0)

    def _widening(self) -> Floats:
        both = np.stack((self._tables["archive"], self._population.current[:, :-EXTRAS]))
        return outliers.widening(*self._prior.circles.unwrap(both))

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
        if self._modes is None or self._stage[TEMPERATURE] < 1:
            return super()._end_stage()
        self._passes += 1
        self._passed_moves += int(self._stage[MOVES])
        before = self._measures(self._tables["archive"], self._resampled_likelihoods)
        current = self._population.current
        after = self._measures(current[:, :-EXTRAS], current[:, LOG_LIKELIHOOD])
        errors = (after - before).std(axis=0) / math.sqrt(len(after))
        is_steady = np.abs((after - before).mean(axis=0)) <= ERRORS_ALLOWED * errors
        has_settled = self._passes >= FEWEST_PASSES and bool(is_steady.all())
        is_short = self._pace == Pace.SHORTENED
        is_stuck = is_short and self._stage[CORRELATION] > self._settings.correlation
        if not (has_settled or is_stuck or self._passes == MOST_PASSES):
            self._stage[MOVES] = 0  # a pass says nothing of how long the next will be
            return self._begin_moves(len(current))
        self._stage[MOVES] = self._passed_moves
        if is_short and (is_stuck or not has_settled or after[:, 0].mean() > MOST_STRANDED):
            return self._temper_again()
        if not has_settled:
            self.streams.add(UNSETTLED, np.ones(1))
        if (widening := self._widening()).max() > outliers.MOST_WIDENING:
            self.streams.add(outliers.STREAM, np.array([[widening.max(), widening.argmax()]]))
        return super()._end_stage()

    def _measures(self, points: Floats, likelihoods: Floats) -> Floats:
        """Returns columns for whether a particle is stranded, its likelihood, and each mode.

        A stranded particle is far out in a tail, or in a mode that the search missed. It seldom
        moves to the known modes, so further moves do not correct the number of such particles.
        """
        found, modes = self._found, self._modes
        assert found is not None and modes is not None
        with threadpool_limits(1):
            terms = modes.log_terms(points[:, self._free], is_fenced=False)
        explained = logsumexp(found.log_masses) + np.logaddexp.reduce(terms, axis=0)
        excess = self._prior.log_density(points) + likelihoods - explained
        owners = np.eye(len(terms))[terms.argmax(axis=0)]
        return np.column_stack((excess > math.log(STRANDED_RATIO), likelihoods, owners))

    def _temper_again(self) -> None:
        """Takes the particles back to their draws from the prior, and makes every stage in full."""
        self._record(self._stage_row())
        self._pace, self._passes, self._passed_moves = Pace.FULL, 0, 0
        self._stage[...] = self._log_evidences[...] = self._rewards.totals[...] = 0
        self._begin_tempering()

    def _finish(self) -> None:
        """Begins the bridge, with a draw for each particle from the proposal that moved it."""
        has_proposals = (self._tables["shares"][:, MIXTURE] >= 0).all()
        if not (self._can_bridge and has_proposals):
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
        """Returns the row of the last stage, with the bridge's evidence if that is better.

        The bridge is better if it is more precise, if a stage was shortened, or if the two
        estimates disagree. Stages that missed a mode or mixed poorly give too low an estimate, and
        too small an error.
        """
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
        row, log_z, variance = self._stage_row(), log_z - log_mass, variance + mass_error**2
        is_apart = (log_z - row[LOG_Z]) ** 2 > ERRORS_ALLOWED**2 * (variance + row[VARIANCE])
        is_better = self._pace == Pace.SHORTENED or is_apart or variance < row[VARIANCE]
        if is_better and math.isfinite(log_z + variance):
            row[[LOG_Z, VARIANCE]] = log_z, variance
        return row

    def state(self) -> Arrays:
        marks = np.array([self._passes, self._passed_moves, self._pace])
        state = super().state() | {"passes": marks}
        if self.generation and self._pace != Pace.FULL:
            state |= group("first", self._start.state())
        if self._search is not None:
            state |= group("search", self._search.state())
        return state if self._drawn is None else state | group("bridge", self._drawn.state())

    def restore(self, state: Arrays, read: ReadStream) -> None:
        super().restore(state, read)
        if "passes" in state:
            self._passes, self._passed_moves, pace = state["passes"].tolist()
            self._pace = Pace(pace)
        if first := ungroup("first", state):
            self._start.restore(first)
        if self._search is not None:
            self._search.restore(ungroup("search", state), read)
            self._take_modes()
        if drawn := ungroup("bridge", state):
            self._drawn = self._bridge_points()
            self._drawn.restore(drawn)
