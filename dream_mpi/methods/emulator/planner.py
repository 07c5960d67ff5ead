"""Decides what each round runs, and whether anything is left to settle before the run may end."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from enum import IntFlag

import numpy as np
from scipy.special import softmax

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.errors import SettingError
from dream_mpi.methods.emulator.basins.basin import MOST_ALIVE, NONE, Basin, Standing
from dream_mpi.methods.emulator.basins.collection import FIT_ERRORS, PATH, Basins
from dream_mpi.methods.emulator.basins.search import (
    draw_near,
    falls_off_normally,
    find_seeds,
    has_seeds_left,
    left_behind,
    relabelled,
)
from dream_mpi.methods.emulator.exact import search_points
from dream_mpi.methods.emulator.runs import NO_BASIN, Runs
from dream_mpi.methods.emulator.seams import better_seams
from dream_mpi.methods.emulator.settings import EmulatorSettings
from dream_mpi.methods.emulator.space import ContinuousSpace, Frame, squared_lengths
from dream_mpi.methods.emulator.surrogate.of_simulation import Simulations
from dream_mpi.methods.emulator.surrogate.support import is_usable
from dream_mpi.methods.emulator.surrogate.training import reach
from dream_mpi.methods.emulator.weighting.pooling import Pooled, pool_runs
from dream_mpi.methods.emulator.weighting.proposal import Pool, covering_pool
from dream_mpi.methods.mcmc.starting.initial import Initial
from dream_mpi.stats.weights import LARGEST_PARETO_K

# The search makes at least this many draws from the prior. An easy run fills this many rounds.
LEAST_SEARCH, SEARCH_ROUNDS = 255, 3
# With several basins, the search makes at least this many draws in all, and after each find.
SEARCH_WITH_SEVERAL, SEARCH_AFTER_FIND = 2000, 1000
LONG_CLIMB, LONG_CLIMB_FITS = 1500, 6  # a climb is long after so many runs and fits
ROUGH = 0.5  # a peak is rough if the emulator's error in log-likelihood stays above this
WAVES = 2  # how often a set of second climbs may be begun
MOST_UNUSABLE = 200_000  # the run gives up if none of this many draws from the prior is usable
MOST_GROWTH = 0.03  # of an sd of the emulated posterior, after which earlier weights are void
MOST_MISSED = 0.02  # of the earlier runs' weight, which a proposal may fail to reach
MOST_UNSURE = 0.02  # of the emulated posterior, where the emulator may expect large errors


class Doubt(IntFlag):
    """Names what is unsettled, apart from the weights. Checkpoints rely on these numbers."""

    CLIMBING = 1  # a basin is still climbing, or one is about to be begun
    WIDENING = 2  # the emulated posterior still grows into its tails
    MISSING = 4  # the proposal misses mass that earlier runs found, or that the emulator expects
    CROWDED = 8  # there are too many basins to look for more
    RUGGED = 16  # where a climb ends depends on its path, so the highest peak may not be known
    UNSURE = 32  # the emulator does not know the likelihood in a part of its own posterior
    UNSEARCHED = 64  # a mode may be hidden, which only the search of the exact moves would find


LASTING = Doubt.CROWDED | Doubt.RUGGED  # which further rounds would not lift


@dataclass
class Ledger:
    """Holds the counts and figures that the planner carries from one fit to the next."""

    starts: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))  # ticket, per fit
    first_valid: int = 0  # weighted runs before this ticket were proposed without some of the mass
    doubts: int = Doubt.CLIMBING
    searches: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))  # draws, per fit
    least_search: int = LEAST_SEARCH
    found: int = 1  # the most basins that have held mass at one time
    fruitless: int = 0  # the basins that were begun since `found` last grew
    waves: int = 0  # the sets of second climbs that have been begun, or had nowhere to begin
    easy_peak: float = -math.inf  # the height of a peak that needed no second climbs
    progress_at: int = 0  # the number of runs that were known when a basin last made progress
    sds: Floats = field(default_factory=lambda: np.empty(0))  # which growth is measured from


class Planner:
    """Learns from the known runs, and adds the next ones to the table."""

    def __init__(
        self,
        settings: EmulatorSettings,
        space: ContinuousSpace,
        initial: Initial,
        runs: Runs,
        simulations: Simulations | None,
    ) -> None:
        self._settings, self._space, self._initial, self._runs = settings, space, initial, runs
        self.basins, self.ledger = Basins(space, runs, simulations), Ledger()
        self._has_found = False  # whether the last fit added a basin with mass
        self._forks: list[int] = []  # the runs from which the last fit would climb again
        d = space.dimensions
        # A new basin's first runs should fix a quadratic, or the gradient of a simulation.
        quadratic = min((d + 1) * (d + 2) // 2 + 10, 80)
        self._probe = 3 * d + 10 if simulations else max(4 * d + 10, quadratic)
        self.size = settings.runs_per_fit(d)

    def pooled(self) -> Pooled | None:
        valid = self.ledger.starts[self.ledger.starts >= self.ledger.first_valid]
        return pool_runs(self._runs, valid, self._settings.ess, self._settings.overlap)

    @property
    def searched(self) -> int:
        """Counts the draws from the prior that the last fit has learned from."""
        return int(self.ledger.searches[self.ledger.starts < self._runs.known].sum())

    @property
    def _search_goal(self) -> int:
        return max(self._settings.search or 0, self.ledger.least_search)

    @property
    def _unplanned_search(self) -> int:
        return self._search_goal - int(self.ledger.searches.sum())

    @property
    def search_left(self) -> int:
        """Returns how many more draws from the prior must be known before the run may end."""
        return max(self._search_goal - self.searched, 0)

    @property
    def has_fitted(self) -> bool:
        """Says whether enough usable runs have been found to try a fit."""
        return any(basin.best != NONE or basin.idle for basin in self.basins.all)

    def plan(self, rng: np.random.Generator) -> None:
        """Plans the runs of one fit, which fill one round or, if rounds are small, a few."""
        runs, ledger, d = self._runs, self.ledger, self._space.dimensions
        has_searched = ledger.searches[-1:].any()
        ledger.starts = np.append(ledger.starts, len(runs))
        ledger.searches = np.append(ledger.searches, 0)
        usable = np.flatnonzero(is_usable(runs.values[: runs.known], d))
        if not self.has_fitted and len(usable) < min(d + 3, 20):
            self._look_for_support(rng, usable)
            return
        self._move_seams()
        self.basins.update(rng, self.size)
        self._count_finds()
        if has_searched or any(self.basins.all[number].idle == 0 for number in self.basins.alive):
            ledger.progress_at = runs.known
        self._forks = self._left_behind()
        seeds = self._forks or self._seeds()
        size = self.size
        if seeds and size < 2 * self._probe:
            size = self._settings.whole_rounds(2 * self._probe)
        is_climbing = bool(seeds or self.basins.having(Standing.CLIMBING))
        ledger.doubts = Doubt.CLIMBING if is_climbing else 0
        is_full = len(self.basins.alive) >= MOST_ALIVE
        if is_full or (ledger.found > 1 and not has_seeds_left(self.basins)):
            ledger.doubts |= Doubt.CROWDED
        if self.basins.is_rugged:
            ledger.doubts |= Doubt.RUGGED
        if not (is_climbing or self.search_left) and self._needs_exact_search():
            ledger.doubts |= Doubt.UNSEARCHED
        if not is_climbing:  # small rounds of the search need no fit between them
            batch = self._settings.batch
            size = max(size, min(self.search_left, 128) // batch * batch)
        self._share_out(rng, len(runs) + size, seeds)
        # A wave that has found no room in this round is tried again.
        ledger.waves += any(basin.seed in self._forks for basin in self.basins.all)

    def _move_seams(self) -> None:
        """Cuts a circle elsewhere if a basin leans on its seam, and may go on beyond that."""
        space, basins, ledger = self._space, self.basins, self.ledger
        if not len(space.circles.columns):
            return
        seams = better_seams(space.circles, [basins.all[number].cloud for number in basins.alive])
        if (seams != space.circles.seams).any():
            self._cut_at(seams)
            for basin in basins.all:
                basin.cloud = space.circles.wrap(basin.cloud)
                basin.share, basin.idle, basin.path = 0.0, 0, NONE
            ledger.first_valid = int(ledger.starts[-1])  # earlier proposals ended at the old seam

    def _cut_at(self, seams: Floats) -> None:
        self._space.cut_at(seams)
        self._runs.lay_out(self._space.circles)

    def _add(self, positions: Floats, basin: Ints | int, *further: Floats) -> None:
        self._runs.add(positions, self._space.log_prior(positions), basin, *further)

    def _add_prior_draws(self, rng: np.random.Generator, count: int, basin: int) -> None:
        self._add(self._space.positions(self._initial.draw(rng, count), rng), basin)

    def _search(self, rng: np.random.Generator, count: int, basin: int) -> None:
        self._add_prior_draws(rng, count, basin)
        self.ledger.searches[-1] += count

    @property
    def first_draws(self) -> Floats:
        """Returns the positions of the first fit's runs, which are drawn from the prior."""
        return self._runs.positions[: np.append(self.ledger.starts, len(self._runs))[1]]

    @property
    def _prior_frame(self) -> Frame:
        return Frame.of(self._space.logarithmic, self.first_draws)

    def _look_for_support(self, rng: np.random.Generator, usable: Ints) -> None:
        """Draws from the prior, and around the usable runs while they are too few to fit."""
        runs, size = self._runs, self._settings.first_runs(self._space.dimensions)
        if runs.known >= MOST_UNUSABLE and not len(usable):
            raise SettingError(
                "parameters",
                f"none of {runs.known:,} draws from the prior has a likelihood above zero. Narrow "
                '`start` or the priors. With likelihood.kind = "density", return the logarithm.',
            )
        near = size // 2 if len(usable) else 0
        for part in np.array_split(np.arange(near), 4) if near else ():
            radius, centres = 10 ** rng.uniform(-2.5, -0.5), runs.positions[usable]
            self._add(draw_near(self._space, self._prior_frame, centres, radius, rng, len(part)), 0)
        self._search(rng, size - near, 0)
        self.basins.all[:1] = [Basin(runs.positions[-(size - near) :].copy())]

    def _count_finds(self) -> None:
        """Lengthens the search when a basin with mass is found, since there may be more."""
        basins, ledger, planned = self.basins, self.ledger, int(self.ledger.searches.sum())
        masses = [basin.log_mass for basin in basins.all if basins.has_peaked(basin)]
        found = sum(mass > max(masses) - 5 for mass in masses)
        self._has_found = found > ledger.found
        if self._has_found:
            ledger.found, ledger.fruitless = found, 0
            ledger.least_search = max(SEARCH_WITH_SEVERAL, planned + SEARCH_AFTER_FIND)
        spare = SEARCH_ROUNDS * self._settings.batch - len(self._runs)
        if basins.having(Standing.SETTLED) and self._settings.search is None:
            ledger.least_search = max(ledger.least_search, planned + max(spare, 0) * 7 // 8)

    def _needs_exact_search(self) -> bool:
        """Says whether the emulator's own search leaves a doubt that the exact moves' could lift.

        Among several basins it is only reliable if they are about normal. And if the highest peak
        has turned out smooth, second climbs that ended elsewhere may only have stalled.
        """
        basins = self.basins
        if self._settings.search == 0 or not search_points(self._space):
            return False
        if basins.is_rugged:
            return basins.all[basins.leader].error < ROUGH
        return self.ledger.found > 1 and not falls_off_normally(self._space, self._runs, basins)

    def _left_behind(self) -> list[int]:
        """Returns the runs to climb from again, once a long climb has ended on a rough peak."""
        basins, ledger, runs = self.basins, self.ledger, self._runs
        leader = basins.all[basins.leader]
        is_under_way = any(basins.all[k].is_second_climb for k in basins.having(Standing.CLIMBING))
        if ledger.waves >= WAVES or is_under_way or not basins.has_peaked(leader):
            return []
        # A ledge on the way up can pass for an easy peak, so a higher one is judged anew.
        if basins.height(leader) < ledger.easy_peak + reach(self._space.dimensions):
            return []
        if runs.known < max(LONG_CLIMB, LONG_CLIMB_FITS * self.size) or leader.error < ROUGH:
            ledger.easy_peak = basins.height(leader)
            return []
        forks = left_behind(runs, ledger.starts, basins, self._prior_frame)
        ledger.waves += not forks
        return forks

    def _seeds(self) -> list[int]:
        """Returns the runs that suggest new basins, once the leading one can tell."""
        basins, ledger = self.basins, self.ledger
        if (fit := basins.fits.get(basins.leader)) is None or len(basins.alive) >= MOST_ALIVE:
            return []
        if not fit.is_settled and (len(ledger.starts) <= 2 or fit.surrogate.skill < 2):
            return []
        sources = self._space, self._runs, basins, self._prior_frame
        return find_seeds(*sources, ledger.found, ledger.fruitless)

    def _share_out(self, rng: np.random.Generator, end: int, seeds: list[int]) -> None:
        """Plans runs up to the ticket `end`: for new basins, the search, climbing and weighting."""
        runs, basins, size = self._runs, self.basins, end - len(self._runs)
        ready = (k for k in basins.having(Standing.CLIMBING) if basins.all[k].awaited <= runs.known)
        climbing, settled = list(ready), basins.having(Standing.SETTLED)
        leader, probe = basins.leader, max(min(self._probe, size // 2), size // 6)
        for seed in seeds:
            if end - len(runs) - probe >= probe * max(len(climbing), 1) * 0.9:
                self._begin_basin(rng, seed, probe)
        # With several basins, a slope may lead to more than one, so only climbing can tell.
        for number in climbing if self.ledger.found == 1 else ():
            if end - len(runs) > 4 * len(PATH) and (path := basins.path_from(number)) is not None:
                self._add(path, NO_BASIN)
        if self._has_found and len(copies := relabelled(self._space, runs, basins)):
            self._add(copies[: max((end - len(runs)) // 4, 0)], NO_BASIN)
        left = end - len(runs)
        room = max(left - 2 * probe * len(climbing) - left // 8, left // 8)
        if (count := min(self._unplanned_search, room)) > 0:
            self._search(rng, count, NO_BASIN)

        is_wanted = leader in settled and not ((p := self.pooled()) and p.ess > self._settings.ess)
        claims = [2.5 if number == leader else 1.0 for number in climbing]
        claims.append(2.5 if is_wanted else 0.7 if settled else 1e-9)
        edges = np.round(np.cumsum([0, *claims]) / sum(claims) * (end - len(runs)))
        for number, count in zip(climbing, np.diff(edges).astype(int).tolist(), strict=False):
            self._climb(rng, number, count)
        if settled:
            self._weigh(rng, settled, max(end - len(runs), 0))
        if (spare := end - len(runs)) > 0:
            self._add_prior_draws(rng, spare, NO_BASIN)
            # Only those that the search needs count for it, or they would put off the exact moves.
            self.ledger.searches[-1] += np.clip(self._unplanned_search, 0, spare)

    def _begin_basin(self, rng: np.random.Generator, seed: int, count: int) -> None:
        runs, basins, frame = self._runs, self.basins, self._prior_frame
        centre = runs.positions[[seed]]
        tops = runs.positions[[b.best for b in basins.all if b.best not in (NONE, seed)]]
        gap = squared_lengths(frame(tops) - frame(centre)).min(initial=np.inf)
        radius = min(0.15, 0.2 * math.sqrt(gap / self._space.dimensions) + 1e-9)
        cloud = draw_near(self._space, frame, centre, radius, rng, max(count, 500))
        runs.basins[seed] = len(basins.all)
        self._add(cloud[:count], len(basins.all))
        basins.all.append(Basin(cloud, seed, len(runs), seed in self._forks))
        self.ledger.fruitless += 1

    def _climb(self, rng: np.random.Generator, number: int, count: int) -> None:
        """Plans runs that teach a basin's emulator. With a poor one, some only follow good runs."""
        runs, fit, end = self._runs, self.basins.fits.get(number), len(self._runs) + count
        if fit is not None and count:
            trusted = count if fit.surrogate.skill > 3 else count - count // 4
            positions, emulated = fit.climb(rng, trusted)
            self._add(positions, number, emulated)
        if len(runs) < end:
            best = runs.best_first(runs.of_basin(number))[: self._space.dimensions + 3]
            cloud = self.basins.all[number].cloud
            frame = fit.surrogate.frame if fit else Frame.of(self._space.logarithmic, cloud)
            centres = runs.positions[best] if len(best) else cloud
            self._add(draw_near(self._space, frame, centres, 0.4, rng, end - len(runs)), number)

    def _weigh(self, rng: np.random.Generator, settled: list[int], count: int) -> None:
        """Plans weighted runs, and compares their proposal with what earlier ones found."""
        ledger, basins = self.ledger, [self.basins.all[number] for number in settled]
        try:
            fits = [self.basins.fits[number] for number in settled]
            pool = covering_pool(self._space, fits, max(count, 1), rng)
        except FIT_ERRORS:
            ledger.doubts |= Doubt.MISSING
            return
        is_new = pool.basin_shares @ [not basin.share for basin in basins] > 0.005
        # A rough emulator's posterior differs from fit to fit by chance alone.
        noise = 2.5 * pool.sd_errors + 0.3 * pool.basin_shares @ [basin.error for basin in basins]
        if is_new or np.any(pool.sds > ledger.sds * np.exp(MOST_GROWTH + noise)):
            ledger.first_valid, ledger.progress_at = int(ledger.starts[-1]), self._runs.known
            ledger.sds = pool.sds if is_new else np.maximum(pool.sds, ledger.sds)
            ledger.doubts |= Doubt.WIDENING
        if pool.unsure_share > MOST_UNSURE:
            ledger.doubts |= Doubt.UNSURE
        is_faulty = pool.pareto_k > LARGEST_PARETO_K or self._missed(pool) > MOST_MISSED
        if is_faulty:
            ledger.doubts |= Doubt.MISSING
        else:  # an early fit that was far too wide must not hide all later growth
            ledger.sds = np.minimum(ledger.sds, pool.sds * np.exp(noise))
        shares = dict(zip(settled, pool.basin_shares.tolist(), strict=True))
        for number, basin in enumerate(self.basins.all):
            basin.share = shares.get(number, 0.0)
        if count:
            positions, owners, *logs = pool.pick(rng)
            # Runs from a faulty proposal get no weight, and only teach the emulator.
            self._add(positions, np.array(settled)[owners], *logs[: 1 if is_faulty else 2])

    def _missed(self, pool: Pool) -> float:
        """Returns the share of all earlier weight at places that new runs would hardly reach."""
        if (pooled := self.pooled()) is None:
            return 0.0
        runs = self._runs
        tickets = np.flatnonzero(runs.log_weights > -np.inf)[-5000:]
        now = runs.heights[tickets] - pool.log_density(runs.positions[tickets])
        usual = max(pool.log_mass, pooled.log_z) + math.log(len(pooled.tickets) / pooled.ess)
        return float(softmax(runs.log_weights[tickets]) @ (now > usual + math.log(30)))

    def state(self) -> Arrays:
        arrays = group("ledger", {k: np.array(v) for k, v in asdict(self.ledger).items()})
        for number, basin in enumerate(self.basins.all):
            arrays |= group(f"basin{number}", basin.state())
        return arrays | {"seams": self._space.circles.seams}

    def restore(self, state: Arrays) -> None:
        self._cut_at(state.get("seams", self._space.home.seams))
        for name, array in ungroup("ledger", state).items():
            setattr(self.ledger, name, array if array.ndim else array.item())
        while own := ungroup(f"basin{len(self.basins.all)}", state):
            self.basins.all.append(Basin.from_state(own))
