"""Implements population Monte Carlo (PMC) ABC: importance sampling through falling tolerances.

Particles that are within the next tolerance stay, as in Lenormand et al. 2013, and new ones fill
the population up. Each stage's particles are a weighted sample of their own, and the stages count
in proportion to how many they have left.
"""

from __future__ import annotations

import math

import numpy as np
from threadpoolctl import ThreadpoolController

from dream_mpi.arrays import Arrays, Bools, Floats, group, ungroup
from dream_mpi.config.schema import AbcSettings
from dream_mpi.engine.sampler import NumberedSampler, ReadStream, TicketSequence
from dream_mpi.methods.abc import proposals
from dream_mpi.methods.abc.importance import Importance
from dream_mpi.methods.abc.proposals import Nearest, Particle, Proposals, accept_within
from dream_mpi.methods.abc.records import ParticleProgress
from dream_mpi.methods.abc.screen import Screen
from dream_mpi.methods.abc.settings import PmcSettings
from dream_mpi.problem.prior import Prior, draw_allowed
from dream_mpi.randomness import Purpose, generator
from dream_mpi.states import EXTRAS
from dream_mpi.stats.weights import effective_sample_size

STAGE_TICKETS, MAX_STAGES = 2**35, 200
PMC_COLUMNS = ("epsilon", "simulations", "acceptance", "ess")  # a row of the stream "populations"
FEWEST_FITTED = 20  # the fewest particles that a proposal is fitted to
# Screened points are slow to draw. These are the points per chunk, and the chunks that are cached.
SCREENED_CHUNKS = 256, 1024
# The counters are the stage, its simulations, those of earlier stages, and whether the run is over.
STAGE, DONE, EARLIER, IS_OVER = range(4)
LAST, CURRENT = range(2)  # the tolerances of the last population and of the one under way


def population_weights(population: Floats, dimensions: int) -> Floats:
    """Returns the normalised weights of a population's particles.

    The last column of a population holds the log of each particle's weight within its stage.
    """
    stages = (population[:, dimensions + Particle.TICKET] // STAGE_TICKETS).astype(np.int64)
    logs = population[:, -1] + np.log(np.bincount(stages)[stages])
    weights: Floats = np.exp(logs - logs.max())
    return weights / float(weights.sum())


class PMC(NumberedSampler):
    """Samples one population per stage, each at a smaller tolerance.

    At the end, the stream "particles" gets the last population, and "stored" gets its states.
    """

    def __init__(
        self,
        settings: PmcSettings,
        abc: AbcSettings,
        prior: Prior,
        epsilon: float | None,
        nearest: Nearest,
        seed: int,
        screen: Screen | None = None,
    ) -> None:
        assert settings.samples is not None
        super().__init__()
        self._settings, self._samples, self._abc = settings, settings.samples, abc
        self._prior, self._target, self._nearest, self._seed = prior, epsilon, nearest, seed
        self._d, self._threads, self._screen = len(prior.marginals), ThreadpoolController(), screen
        width = self._d + Particle.SUMMARIES + len(nearest.summaries)
        self._population, self._new = np.empty((0, width + 1)), [np.empty((0, width))]
        self._counters = np.zeros(4, dtype=np.int64)
        self._tolerances = np.array([math.inf, abc.schedule[0] if abc.schedule else math.inf])

        self._begin_stage()

    def _begin_stage(self, may_drop: bool = True) -> None:
        """Keeps the particles that meet the new tolerance, and fits a proposal to the nearest."""
        scores, prior = self._population[:, self._d + Particle.SCORE], self._prior
        self._may_drop = may_drop
        self._kept = self._population[scores <= self._tolerances[CURRENT]]
        nearer = len(self._kept)
        if prior.has_own_density and self._counters[STAGE] == 1:
            # Draws from the prior lack the unknown constant that later weights all have.
            self._kept = self._kept[:0]
        self._accepted = sum(map(len, self._new))
        self._proposal, stage = None, int(self._counters[STAGE])
        if len(self._population):
            fewest = max(FEWEST_FITTED, 4 * self._d, len(scores) // 5)
            rows = np.sort(np.argsort(scores, kind="stable")[: max(nearer, fewest)])
            fitted = self._population[rows]
            with self._threads.limit(limits=1), np.errstate(all="ignore"):
                weights = population_weights(fitted, self._d)
                self._proposal = Importance(fitted[:, : self._d], weights, prior, may_drop)
                if self._screen is not None:
                    rng = generator(self._seed, Purpose.LEARNING, generation=stage)
                    self._screen.fit(fitted, weights, rng)

        def allowed(rng: np.random.Generator, count: int) -> Floats:
            return draw_allowed(self._draw, self._allows, rng, count, "prior.constraints")

        sizes = () if self._screen is None else SCREENED_CHUNKS
        self._source = Proposals(allowed, self._d, str(self._abc.kernel), self._seed, stage, *sizes)

    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws from this stage's proposal. Points that are not to be simulated may be NaN."""
        if self._proposal is None:
            return self._prior.draw_uncut(rng, count)
        points = self._proposal.draw(rng, count)
        with self._threads.limit(limits=1), np.errstate(all="ignore"):
            is_kept = np.ones(count, bool)
            if self._screen is not None:
                is_kept = self._allows(points)
                chances = self._screen.chances(points[is_kept])
                is_kept[is_kept] = rng.random(len(chances)) < chances
            is_kept[is_kept] = self._proposal.keeps(rng, points[is_kept])
        points[~is_kept] = np.nan
        return points

    def _allows(self, points: Floats) -> Bools:
        return self._prior.log_density(points) > -np.inf

    def _limit(self) -> int:
        """Returns the most simulations of this stage, which ends early at too low an acceptance."""
        settings, lacking = self._settings, self._samples - len(self._kept)
        left = limit = settings.most_simulations - int(self._counters[EARLIER])
        if settings.budget is None:
            limit = proposals.default_limit(left, max(lacking, 1), self._accepted)
        if settings.min_acceptance:
            expected = min(2 * self._accepted + 10, lacking)
            limit = min(limit, math.ceil(expected / settings.min_acceptance))
        return limit

    def sequences(self) -> list[TicketSequence]:
        while not self._counters[IS_OVER]:
            stage, done = self._counters[:EARLIER].tolist()
            lacking = self._samples - len(self._kept) - self._accepted
            if lacking and done < (limit := self._limit()):
                wanted = proposals.still_wanted(lacking, self._accepted, done)
                return [TicketSequence(stage * STAGE_TICKETS, done, wanted, limit)]
            self._end_stage(is_full=not lacking)
        return []

    def points(self, base: int, first: int, count: int) -> Floats:
        return self._source.rows(first, count)[:, :-1]

    def take(self, base: int, values: Floats, outputs: Floats | None) -> int:
        done, room = int(self._counters[DONE]), self._samples - len(self._kept) - self._accepted
        proposed = self._source.rows(done, len(values))
        tolerance = self._tolerances[CURRENT]
        new, used = accept_within(proposed, values, outputs, base + done, tolerance, room)
        if len(new):
            self._new.append(new)
            self._accepted += len(new)
        self._nearest.add(-values[:used], outputs if outputs is not None else proposed[:, :0])
        if self._screen is not None and outputs is not None:
            self._screen.add(base + done, -values[:used], proposed[:used, :-1], outputs[:used])
        self._counters[DONE] += used
        return used

    def _end_stage(self, is_full: bool) -> None:
        """Forms the new population, and then begins the next stage or ends the run."""
        stage, done = self._counters[:EARLIER].tolist()
        new = self._with_log_weights(np.concatenate(self._new), done)
        population = np.vstack((self._kept, new))
        # A population that was cut short is still a sample; it is taken unless it is much smaller.
        if is_full or len(population) >= 0.75 * self._samples or (len(population) and not stage):
            self._population, self._tolerances[LAST] = population, self._tolerances[CURRENT]
            ess = effective_sample_size(population_weights(population, self._d))
            row = self._tolerances[LAST], done, self._accepted / max(done, 1), ess
            self.streams.add("populations", np.array([row]))
        self._counters[EARLIER] += done
        self._new = [self._new[0][:0]]
        following = self._next_tolerance(self._accepted / max(done, 1)) if is_full else None
        if following is None or stage + 1 == MAX_STAGES:
            self.streams.add("particles", self._population)
            self.streams.add("stored", self._population[:, : self._d + EXTRAS])
            self._counters[IS_OVER] = True
            return
        self._counters[STAGE], self._counters[DONE] = stage + 1, 0
        self._tolerances[CURRENT] = following
        if self._screen is not None:
            self._screen.end_stage()
        self._begin_stage()

    def _with_log_weights(self, new: Floats, simulations: int) -> Floats:
        """Appends to each new particle the log of its importance weight within this stage."""
        logs, d = np.zeros(len(new)), self._d
        if len(new):
            new[:, d + Particle.LOG_PRIOR] = self._prior.log_density(new[:, :d])
            logs += math.log(self._simulated_share() / simulations)
            if self._proposal is not None:
                with self._threads.limit(limits=1), np.errstate(all="ignore"):
                    logs += new[:, d + Particle.LOG_PRIOR] - self._proposal.log_density(new[:, :d])
                    if self._screen is not None:
                        logs -= np.log(self._screen.chances(new[:, :d]))
        return np.column_stack((new, logs))

    def _simulated_share(self) -> float:
        """Estimates the share of draws that are simulated, by which their density is divided.

        An error in this share only changes how much each stage counts, and all stages have the same
        target.
        """
        rng = generator(self._seed, Purpose.RESAMPLE, 1, int(self._counters[STAGE]))
        allowed = drawn = 1
        while allowed < 200 and drawn < 10**6:
            allowed, drawn = allowed + int(self._allows(self._draw(rng, 4000)).sum()), drawn + 4000
        return allowed / drawn

    def _next_tolerance(self, acceptance: float) -> float | None:
        """Returns the tolerance of the next stage, or None if the run should end."""
        now, target, schedule = self._tolerances[LAST], self._target, self._abc.schedule
        if target is not None and now <= target:
            return None
        if schedule:
            return next((epsilon for epsilon in schedule if epsilon < now), target)
        scores, share = self._population[:, self._d + Particle.SCORE], self._abc.quantile
        if target is None:  # the last stage is made to fit what is left of the budget
            left = self._settings.most_simulations - int(self._counters[EARLIER])
            within_reach = 1 / (1 + left * acceptance / self._samples)
            if within_reach > 0.9:
                return None
            share = within_reach if within_reach > share**2 else share
        lower = scores[scores < scores.max()]  # with counts, many may share the largest
        if not lower.size:
            return float(scores.max()) if target is None and now == math.inf else target
        following = min(float(np.quantile(scores, share, method="lower")), float(lower.max()))
        return following if target is None else max(following, target)

    def progress(self) -> ParticleProgress:
        done, over = int(self._counters[DONE]), bool(self._counters[IS_OVER])
        accepted = len(self._population) if over else len(self._kept) + self._accepted
        epsilon = float(self._tolerances[LAST if over else CURRENT])
        made = int(self._counters[EARLIER]) + done * (not over)
        progress = self._nearest.progress(int(self._counters[STAGE]) + 1, epsilon, accepted, made)
        progress["share"] = accepted / self._samples
        progress["acceptance"] = self._accepted / done if done else None
        return progress

    def live_states(self) -> Floats:
        return np.vstack([rows[:, : self._d + EXTRAS] for rows in (self._population, *self._new)])

    def state(self) -> Arrays:
        own: Arrays = {"population": self._population, "new": np.concatenate(self._new)}
        own |= {"marks": self._counters, "tolerances": self._tolerances}
        own["may_drop"] = np.array(self._may_drop)
        if self._screen is not None:
            own |= group("screen", self._screen.state())
        return own | {"accepted": np.array(self._accepted)} | self._nearest.state()

    def restore(self, state: Arrays, read: ReadStream) -> None:
        self._population, self._new = state["population"].copy(), [state["new"].copy()]
        self._counters, self._tolerances = state["marks"].copy(), state["tolerances"].copy()
        self._nearest.restore(state)
        if self._screen is not None:
            self._screen.restore(ungroup("screen", state))
        if not self._counters[IS_OVER]:
            # A stage must keep its proposal. In a checkpoint without this mark, it dropped none.
            self._begin_stage(bool(state.get("may_drop", False)))
        self._accepted = int(state["accepted"])
