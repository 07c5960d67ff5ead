"""Implements sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

Particles go from the prior to the posterior as the power on the likelihood rises from 0 to 1. Each
stage reweights, resamples and moves them. The effective sample size sets each power (Jasra et al.
2011). docs/methods.md has the details.

The moves are those of `dream-mix`. Each half of the particles moves by an archive and a mixture
made from the other half: a proposal fitted to a particle's own position would bias the evidence.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.stats import rankdata

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import NOTHING, AskTellSampler, ReadStream, Requests
from dream_mpi.methods.mcmc.chains import RANKING_POWER
from dream_mpi.methods.mcmc.moves import learned
from dream_mpi.methods.mcmc.moves.population import Population
from dream_mpi.methods.mcmc.starting import support
from dream_mpi.methods.mcmc.starting.first_points import FirstPoints
from dream_mpi.methods.smc import groups as grouping
from dream_mpi.methods.smc.settings import SmcSettings
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.states import EXTRAS, LOG_LIKELIHOOD
from dream_mpi.stats.mixtures.packed import Proposal, packed_size
from dream_mpi.stats.mixtures.proposal import FOLDS, Draws, fit_proposal
from dream_mpi.stats.weights import FEWEST_ALIVE, effective_sample_size, next_rise, temper
from dream_mpi.storage.records import SamplerProgress

# A row of the stream "stages". `correlation` is what the moves left of the resampled positions.
SMC_COLUMNS = ("temperature", "ess", "log_z", "variance", "moves", "acceptance", "correlation")
TEMPERATURE, ESS, LOG_Z, VARIANCE, MOVES, ACCEPTANCE, CORRELATION = range(len(SMC_COLUMNS))
# The entries of `SmcSampler._counters`: the number of the stage, the generation at which it began,
# the generation at which its present round of moves ends, and whether the run is over.
STAGE, BEGAN_AT, ROUND_END, IS_DONE = range(4)
FEWEST_FINDS, FINDS_PER_DIMENSION = 64, 10  # the points that a search for a rare support wants


def usual_moves(dimensions: int) -> int:
    """Estimates the moves of a run. Stages grow as the root of the dimension, with 5 each."""
    return round(5 * (2 + 3 * math.sqrt(dimensions)))


class SmcProgress(SamplerProgress):
    """Adds the temperature of the stage under way, and the moves made in it."""

    temperature: float
    moves: int


class SmcSampler(AskTellSampler):
    """Takes the particles through the stages, and moves them in rounds within each.

    The population's generations count the moves of all stages. Within a round, no particle waits
    for another, unless `in_step` is set. With a `ranked` likelihood the power rises without end, so
    that the particles close in on where the log-likelihood is 0. The particles are resampled within
    `groups`. A subclass may take the tickets below `first_ticket`, and fit proposals with `parts`.
    """

    def __init__(
        self,
        settings: SmcSettings,
        prior: Prior,
        seed: int,
        in_step: bool,
        ranked: bool,
        groups: int = 1,
        first_ticket: int = 0,
        parts: int = 1,
    ) -> None:
        assert settings.samples is not None
        super().__init__()
        count, d = settings.samples, len(prior.marginals)
        self._settings, self._prior, self._seed, self._in_step = settings, prior, seed, in_step
        self._free, self._jump_floor = prior.space.free, learned.jump_floor(prior.space)
        self._last_power = RANKING_POWER if ranked else 1.0
        self._start, self._first_ticket = FirstPoints(prior, count, first_ticket), first_ticket
        wanted = min(max(FEWEST_FINDS, FINDS_PER_DIMENSION * d), count)
        self._support = support.SupportSearch(
            prior, prior.draw, wanted, settings.start_budget, seed
        )
        half, mixture_size = count // 2, packed_size(len(self._free), parts)
        self._tables = learned.move_tables(2, settings.unit_jump, mixture_size) | {
            "archive": np.zeros((count, d)),  # the particles as they were resampled
            "span": np.array([[half, count], [0, half]]),
            "crossover": np.full((2, settings.crossovers), 1 / settings.crossovers),
            "noise": np.zeros(d),
            "window_states": np.zeros((2, count, d + EXTRAS)),
            "window_moves": np.zeros((2, count), dtype=np.int64),
        }
        numbers = {"seed": seed, "chains": count, "tries": 1, "first_ticket": first_ticket + count}
        numbers |= {"epochs": 2, "archive_rows": count, "window_length": 2, "by_halves": 1}
        self._population = Population(prior, settings, numbers, self._tables)
        self._slots = learned.ProposalSlots(self._tables.pop("mixtures"))
        self._rewards = learned.Rewards(settings.crossovers)
        self._log_evidences = np.zeros(groups)
        self._resampled_likelihoods = np.zeros(count)
        self._stage = np.zeros(len(SMC_COLUMNS))  # the row under way; log_z and variance are totals
        self._counters = np.zeros(4, dtype=np.int64)

    @property
    def generation(self) -> int:
        """Returns the number of the stage under way, which is 0 while the prior draws are run."""
        return int(self._counters[STAGE])

    def progress(self) -> SmcProgress:
        temperature, has_moved = float(self._stage[TEMPERATURE]), self._counters[ROUND_END] > 2
        progress: SmcProgress = {
            "generation": self.generation,
            "temperature": temperature,
            "share": temperature if self._last_power == 1 else self._share_inside(),
            "moves": int(self._population.generations.min() - self._counters[BEGAN_AT]),
            "acceptance": float(self._stage[ACCEPTANCE]) if has_moved else None,
        }
        if self._is_seeking:
            progress["support"] = self._support.progress
        return progress

    @property
    def _is_seeking(self) -> bool:
        return self._support.has_begun and not self.generation

    def _share_inside(self) -> float:
        """Returns the share of particles at which a ranked log-likelihood has reached 0."""
        likelihoods = self._population.current[:, LOG_LIKELIHOOD]
        return float(np.mean(likelihoods == 0)) if self.generation else 0.0

    def ask(self) -> Requests:
        population = self._population
        if not self.generation:
            # One round only: redrawing where the likelihood is zero would inflate the evidence.
            if not self._start.rounds:
                count, rng = len(population.current), generator(self._seed, Purpose.START)
                first = self._start.attempt(np.arange(count), self._prior.draw(rng, count))
                if first.size:
                    return first
            if self._start.is_waiting:
                return NOTHING
            if self._start.found < FEWEST_ALIVE and self._settings.start_budget:
                requests = self._seek_support()
                if not self._support.is_done:
                    return requests
            self._begin_tempering()
        while not (self._counters[IS_DONE] or (self._in_step and population.is_waiting)):
            horizon = int(self._counters[ROUND_END])
            if self._in_step:
                horizon = min(horizon, int(population.generations.min()) + 1)
            requests, _ = population.advance(horizon)
            if requests.size or population.is_waiting:
                return requests
            if horizon == self._counters[ROUND_END]:
                self._end_round()
        return NOTHING

    def _seek_support(self) -> Requests:
        """Draws further from the prior, and in the end repeats the finds to make the particles."""
        search, count = self._support, len(self._start.rows)
        if not search.has_begun:
            search.begin(self._start.evaluated, count)
        requests = search.ask()
        if search.is_done:
            rows = generator(self._seed, Purpose.SUPPORT, generation=1).permutation(search.rows)
            self._start.rows[...] = rows[np.arange(count) * len(rows) // count]
            self.streams.add(support.STREAM, search.outcome)
        return requests

    def _begin_tempering(self) -> None:
        """Begins the first stage. After a search, the evidence starts at the share of finds."""
        self._population.current[...] = self._start.rows
        if self._support.has_begun:
            found, drawn = self._support.progress["found"], self._support.progress["drawn"]
            self._log_evidences[...], self._stage[VARIANCE] = math.log(found / drawn), 1 / found
        self._begin_stage(len(self._support.rows) or math.inf)

    def tell(self, tickets: Ints, values: Floats, outputs: Floats | None = None) -> None:
        self._asking.tell(tickets, values)

    @property
    def _asking(self) -> Population | support.SupportSearch | FirstPoints:
        if self.generation:
            return self._population
        return self._support if self._is_seeking else self._start

    def unanswered(self) -> Requests:
        return self._asking.unanswered()

    def live_states(self) -> Floats:
        if not self.generation:
            return self._support.live_states if self._is_seeking else self._start.evaluated
        return np.vstack((self._population.current, self._population.candidates()))

    def _begin_stage(self, distinct: float = math.inf) -> None:
        """Raises the temperature, updates the evidence, resamples, and begins the moves.

        `distinct` counts the particles that differ, if the others are copies.
        """
        population, stage, count = self._population, self._stage, len(self._start.rows)
        likelihoods = population.current[:, LOG_LIKELIHOOD]
        most = rest = self._last_power - stage[TEMPERATURE]
        if self._last_power > 1 and likelihoods.max() < 0:  # a tie must not end the run
            most = min(rest, (stage[TEMPERATURE] - 1 / max(likelihoods.max(), -1e300)) * 1e3)
        rise = next_rise(likelihoods, most, self._settings.ess_share)
        stage[ESS] = ess = effective_sample_size(temper(likelihoods, rise)[0])
        stage[TEMPERATURE] = self._last_power if rise == rest else stage[TEMPERATURE] + rise
        correlation = min(stage[CORRELATION], 0.95)  # particles that moved little count as fewer
        stage[VARIANCE] += (1 / ess - 1 / count) * (1 + correlation) / (1 - correlation)

        rng = generator(self._seed, Purpose.RESAMPLE, generation=self.generation)
        ancestors = grouping.resample_groups(likelihoods, rise, self._log_evidences, rng)
        population.current[...] = population.current[ancestors]
        stage[LOG_Z] = grouping.pooled_evidence(self._log_evidences)[0]
        population.temperature[0] = stage[TEMPERATURE]
        self._counters[STAGE] += 1
        self._begin_moves(ess * min(distinct / count, 1))

    def _begin_moves(self, ess: float) -> None:
        """Fits the proposals to particles that are worth so many, and plans the first round."""
        current, done = self._population.current, self._counters[ROUND_END]
        self._resampled_likelihoods[...] = current[:, LOG_LIKELIHOOD]
        self._learn(ess)
        self._counters[[BEGAN_AT, ROUND_END]] = done, done + max(2, int(self._stage[MOVES]) // 2)
        self._tables["window_states"][done % 2] = current

    def _learn(self, ess: float) -> None:
        """Makes each half's archive and mixture from the resampled particles of the other half."""
        tables, points = self._tables, self._population.current[:, :-EXTRAS]
        tables["archive"][...] = points
        tables["noise"][...] = self._settings.noise * np.ptp(points, axis=0)
        self._rewards.fade()
        proposals = self._proposals(ess) if packed_size(len(self._free)) else [None, None]
        for half, proposal in enumerate(proposals):
            tables["shares"][half, learned.MIXTURE] = -1 if proposal is None else half
            if proposal is not None:
                self._slots.put(half, proposal)
        tables["shares"][:, learned.SHARES] = self._rewards.shares(jumps=self._jump_floor)

    def _proposals(self, ess: float) -> list[Proposal | None]:
        """Returns the proposal for each half, given that all particles are worth so many."""
        return [self._fit(first, stop, ess / 2) for first, stop in self._tables["span"]]

    def _fit(
        self, first: int, stop: int, ess: float, modes: Proposal | None = None
    ) -> Proposal | None:
        """Fits a proposal to the particles in these rows."""
        # Resampling keeps the order, so relatives are neighbours, and share a half and a fold.
        points = self._tables["archive"]
        rows = np.arange(first, stop, max((stop - first) // (3000 + 200 * points.shape[1]), 1))
        folds = np.arange(len(rows)) * FOLDS // len(rows)
        draws = Draws(points[rows].take(self._free, axis=1), folds, min(ess, len(rows)))
        return fit_proposal(draws, self._prior.free_ends, modes)

    def _cuts_short(self, moves: float) -> bool:
        """Decides whether the present stage ends now, if it would take so many moves in all."""
        return False

    def _further_moves(self) -> int:
        """Returns how many more moves a stage makes although its correlation is low enough."""
        return 0

    def _end_round(self) -> None:
        """Measures what the moves achieved, and plans another round or ends the stage."""
        tables, stage, done = self._tables, self._stage, int(self._counters[ROUND_END])
        current = self._population.current
        cut = self._prior.circles.cut_for(tables["archive"])
        last_step = cut.wrap(tables["window_states"][[(done - 1) % 2, done % 2]][..., :-EXTRAS])
        moves = tables["window_moves"][done % 2]
        spread = learned.robust_spread(before := cut.wrap(tables["archive"]))[self._free]
        self._rewards.add(last_step.take(self._free, axis=2), moves, spread)
        tables["shares"][:, learned.SHARES] = self._rewards.shares(jumps=self._jump_floor)
        stage[ACCEPTANCE] = np.any(last_step[0] != last_step[1], axis=1).mean()
        stage[MOVES] = made = done - int(self._counters[BEGAN_AT])
        stage[CORRELATION] = left = _rank_correlation(
            np.column_stack((before, self._resampled_likelihoods)),
            np.column_stack((cut.wrap(current[:, :-EXTRAS]), current[:, LOG_LIKELIHOOD])),
        )

        target, most = self._settings.correlation, self._settings.max_moves
        if left > target and made < most:  # it falls about geometrically
            needed = math.ceil(made * math.log(target) / math.log(min(left, 0.999)))
            if not self._cuts_short(needed):
                self._counters[ROUND_END] += min(max(needed - made, 1), made, most - made)
                return
        elif made < most and (further := self._further_moves()):
            self._counters[ROUND_END] += min(further, most - made)
            return
        self._end_stage()

    def _end_stage(self) -> None:
        if self._stage[TEMPERATURE] == self._last_power or self._gives_up():
            self._counters[IS_DONE] = True
            self._finish()
        else:
            self._record(self._stage_row())
            self._begin_stage()

    def _stage_row(self) -> Floats:
        """Returns the present stage's row, with the groups' variance if that is the larger."""
        row = self._stage.copy()
        row[VARIANCE] = max(row[VARIANCE], grouping.pooled_evidence(self._log_evidences)[1])
        return row

    def _record(self, row: Floats) -> None:
        self.streams.add("stages", row[None])
        if len(self._log_evidences) > 1:
            self.streams.add(grouping.STREAM, self._log_evidences[None].copy())

    def _finish(self) -> None:
        """Does what is left after the last stage."""
        self._end(self._stage_row())

    def _end(self, last_row: Floats) -> None:
        self._record(last_row)
        self.streams.add("draws", self._population.current[:, None].copy())

    def _gives_up(self) -> bool:
        """Says whether a run with a ranked likelihood is stuck or has used up its budget.

        Its draws are then not from the posterior, as their temperature shows.
        """
        if self._last_power == 1:
            return False
        moves, count = int(self._counters[ROUND_END]) + 1, len(self._population.current)
        is_frozen = self._stage[CORRELATION] > 0.9 or self._stage[TEMPERATURE] > 1e15
        is_stuck = is_frozen and not self._share_inside()
        return is_stuck or moves * count >= self._settings.most_simulations

    def _own_arrays(self) -> Arrays:
        return self._tables | {
            "stage": self._stage,
            "marks": self._counters,
            "rewards": self._rewards.totals,
            "resampled_likelihoods": self._resampled_likelihoods,
        }

    def state(self) -> Arrays:
        searched = group("support", self._support.state())
        if not self.generation:
            return group("start", self._start.state()) | searched
        own = self._own_arrays() | self._slots.state() | {"log_evidences": self._log_evidences}
        return group("smc", own) | group("population", self._population.state()) | searched

    def restore(self, state: Arrays, read: ReadStream) -> None:
        self._support.restore(ungroup("support", state))
        if start := ungroup("start", state):
            self._start.restore(start)
            return
        own = ungroup("smc", state)
        for name, array in self._own_arrays().items():
            array[...] = own[name]
        self._slots.restore(own)
        self._log_evidences[...] = own.get("log_evidences", self._stage[LOG_Z])
        self._population.restore(ungroup("population", state))
        self._population.temperature[0] = self._stage[TEMPERATURE]


def _rank_correlation(before: Floats, after: Floats) -> float:
    """Returns the largest rank correlation of a column with its earlier self, less chance level."""
    ranks = [rankdata(columns, axis=0) - (len(columns) + 1) / 2 for columns in (before, after)]
    norms = np.sqrt(np.square(ranks[0]).sum(axis=0) * np.square(ranks[1]).sum(axis=0))
    largest = ((ranks[0] * ranks[1]).sum(axis=0) / np.where(norms > 0, norms, np.inf)).max()
    return max(float(largest) - math.sqrt(2 * math.log(before.shape[1]) / len(before)), 0.0)
