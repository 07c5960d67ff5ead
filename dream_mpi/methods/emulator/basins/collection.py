"""Keeps the basins apart: fits each by itself, and splits, merges and drops them.

A basin that is lost cannot be seen in the weights. So two are merged only if true runs show them
to be one, and a basin is dropped only when even an optimistic estimate gives it no mass.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.emulator.basins.basin import MOST_ALIVE, NONE, Basin, Standing
from dream_mpi.methods.emulator.basins.fit import BasinFit
from dream_mpi.methods.emulator.runs import Runs
from dream_mpi.methods.emulator.space import ContinuousSpace, Frame, Whitening, nearest
from dream_mpi.methods.emulator.surrogate.density import VALUE, Surrogate
from dream_mpi.methods.emulator.surrogate.of_simulation import Simulations
from dream_mpi.methods.emulator.surrogate.training import typical_drop

NEGLIGIBLE = 9.0  # a basin whose log mass is this far below the leading one is dropped
MOST_IDLE = 6  # fits without progress, after which a basin is taken to be at its peak
PATIENCE = 3  # fits without progress, for which a second climb or a minor basin is still followed
MINOR = 3.0  # a basin whose log mass is this far below the leading one is minor
PATH = np.array([0, 0.05, 0.12, 0.22, 0.35, 0.5, 0.75])  # shares of the way to a better basin
# A fit that fails on odd values only costs runs, so the basin goes on without it.
FIT_ERRORS = (np.linalg.LinAlgError, FloatingPointError, OverflowError, ValueError)


class Basins:
    """Holds every basin that there has been, by number, and this round's fits of those alive."""

    def __init__(self, space: ContinuousSpace, runs: Runs, simulations: Simulations | None) -> None:
        self._space, self._runs, self._simulations = space, runs, simulations
        self.all: list[Basin] = []
        self.fits: dict[int, BasinFit] = {}

    def having(self, *standings: Standing) -> list[int]:
        return [number for number, basin in enumerate(self.all) if basin.standing in standings]

    @property
    def alive(self) -> list[int]:
        return self.having(Standing.CLIMBING, Standing.SETTLED)

    @property
    def tops(self) -> list[int]:
        """Returns the best run of each living basin that has one."""
        return [basin.best for basin in self.all if basin.is_alive and basin.best != NONE]

    @property
    def leader(self) -> int:
        """Returns the living basin that has shown the most mass."""
        return max(self.alive, key=lambda number: self.least_mass(self.all[number]))

    @property
    def is_rugged(self) -> bool:
        """Says whether second climbs have shown that a climb can end on a peak without mass."""
        return any(basin.is_second_climb for basin in self.all) and any(
            basin.is_second_climb or basin.proven_mass > -math.inf
            for basin in self.all
            if basin.standing == Standing.EMPTY
        )

    def height(self, basin: Basin) -> float:
        """Returns the log posterior of a basin's best run."""
        return -math.inf if basin.best == NONE else float(self._runs.heights[basin.best])

    def has_peaked(self, basin: Basin) -> bool:
        """Says whether a basin is settled, and true runs have borne out its emulator's peak."""
        gap = basin.peak - self.height(basin)
        return basin.standing == Standing.SETTLED and gap < typical_drop(self._space.dimensions) + 1

    def least_mass(self, basin: Basin) -> float:
        """Returns a log mass that the true runs of a basin bear out."""
        if basin.best == NONE:
            return basin.log_mass
        d, volume = self._space.dimensions, Whitening.of(basin.cloud).log_volume
        if self.has_peaked(basin):  # no density has more entropy than a normal of its covariance
            return min(basin.log_mass, basin.peak + volume + d / 2 * math.log(2 * math.pi * math.e))
        return min(basin.log_mass, self.height(basin) + volume + d / 2 * math.log(basin.power))

    def _most_mass(self, basin: Basin) -> float:
        """Returns a log mass that a basin is unlikely to exceed, however far it may yet climb."""
        if basin.idle >= MOST_IDLE:
            return self.least_mass(basin)
        hope = basin.log_mass + 3 * basin.error
        if self.has_peaked(basin):
            return hope
        if basin.is_second_climb and basin.idle < PATIENCE:
            return math.inf
        return hope + 3 * basin.gain + (typical_drop(self._space.dimensions) + 1) / basin.power

    def update(self, rng: np.random.Generator, count: int) -> None:
        """Fits the basins to the known runs, for a round of `count` new ones."""
        self.fits = {}
        for number in self.alive:
            self._judge_path(number)
        ready = [number for number in self.alive if self.all[number].awaited <= self._runs.known]
        queue = deque((number, not self.all[number].is_second_climb) for number in ready)
        while queue:
            number, may_split = queue.popleft()
            basin, tickets = self.all[number], self._runs.of_basin(number)
            try:
                sources = tickets, basin.cloud, self._simulations, basin.tuning
                fit = BasinFit(Surrogate(self._space, self._runs, *sources), count, rng)
            except FIT_ERRORS:
                basin.idle += len(tickets) > basin.learned
                basin.standing, basin.learned = Standing.CLIMBING, len(tickets)
                continue
            if may_split and (parts := self._split(number, fit, tickets)):
                queue.extend((part, False) for part in parts)
            else:
                self.fits[number] = fit
                self._note(basin, fit, len(tickets))
        self._merge_duplicates()
        self._drop_empty()
        self._keep_climbing()

    def _note(self, basin: Basin, fit: BasinFit, learned: int) -> None:
        """Keeps what the next round needs to know of a fit."""
        surrogate, level, before = fit.surrogate, fit.level, self.height(basin)
        basin.best, basin.tuning, basin.error = surrogate.best, surrogate.tuning, surrogate.error
        basin.power, basin.cloud, basin.log_mass = level.power, level.positions, fit.log_mass
        basin.standing = Standing.SETTLED if fit.is_settled else Standing.CLIMBING
        basin.peak = self.height(basin)
        if fit.is_settled:
            heights = level.terms[:, VALUE] + self._space.log_prior(level.positions)
            basin.peak = max(basin.peak, float(heights.mean()) + self._space.dimensions / 2)
        if self.has_peaked(basin):
            basin.proven_mass = basin.log_mass
        if learned > basin.learned:
            basin.gain, basin.learned = max(self.height(basin) - before, 0), learned
            has_risen = basin.gain * basin.power > 1 or basin.power > 1.3 * basin.highest_power
            basin.idle = 0 if has_risen else basin.idle + 1
            if has_risen:
                basin.highest_power = basin.power

    def _split(self, number: int, fit: BasinFit, tickets: Ints) -> list[int]:
        """Splits a basin where good runs lie on both sides of a valley, and returns the parts."""
        room = MOST_ALIVE - len(self.alive)
        if len(tickets) <= 20 * self._space.dimensions or not room or not (clouds := fit.parts):
            return []
        training, labels = fit.surrogate.training, fit.part_of(self._runs.positions[tickets])
        good = labels[np.searchsorted(tickets, training.tickets[training.depths < 1])]
        real = np.flatnonzero(np.bincount(good) >= 5)[: room + 1]
        if len(real) < 2:
            return []
        parts, share = [number], self.all[number].share / len(real)
        self.all[number] = Basin(clouds[real[0]], self.all[number].seed, share=share)
        for label in real[1:]:
            parts.append(len(self.all))
            self._runs.basins[tickets[labels == label]] = parts[-1]
            self.all.append(Basin(clouds[label], share=share))
        return parts

    def _merge(self, number: int, into: int) -> None:
        self._runs.basins[self._runs.basins == number] = into
        self.all[into].share += self.all[number].share
        self.all[number].standing = Standing.MERGED
        self.fits.pop(number, None)

    def _merge_duplicates(self) -> None:
        """Merges a basin whose best run lies within, or on a slope of, a better and colder one."""
        order = sorted(self.fits, key=lambda number: -self.height(self.all[number]))
        for place, number in enumerate(order):
            for better in (other for other in order[:place] if other in self.fits):
                if self._belongs(self.all[number], self.fits[better]):
                    self._merge(number, better)
                    break

    def _belongs(self, basin: Basin, fit: BasinFit) -> bool:
        """Says whether a basin's best run is on the same hill as the best run of another's fit."""
        if not fit.is_settled and fit.level.power < basin.power:
            return False
        runs, surrogate = self._runs, fit.surrogate
        is_covered = fit.contains(runs.positions[basin.best]) or (
            not basin.is_second_climb
            and surrogate.explains(runs, np.array([basin.best]), fit.level.positions)[0]
        )
        # A fit that has learned from stray runs in another basin covers that one too.
        return is_covered and not np.ptp(fit.part_of(runs.positions[[basin.best, surrogate.best]]))

    def path_from(self, number: int) -> Floats | None:
        """Plans a line of runs from a climbing basin to the nearest better one, if there is one."""
        basin, runs = self.all[number], self._runs
        better = [k for k in self.fits if self.height(self.all[k]) > self.height(basin)]
        if number not in self.fits or basin.path != NONE or basin.is_second_climb or not better:
            return None
        # The middle of a cloud is better than any run, unless the cloud is curved.
        start = np.median(basin.cloud, axis=0)
        if not self.fits[number].contains(start):
            start = runs.positions[basin.best]
        frame = Frame.of(self._space.logarithmic, self.all[self.leader].cloud)
        ends = runs.positions[[self.all[other].best for other in better]]
        choice = nearest(frame(start[None]), frame(ends))[0]
        path: Floats = start + PATH[:, None] * (ends[choice] - start)
        if not (self._space.log_prior(path) > -np.inf).all():
            return None
        basin.path, basin.path_to = len(runs), better[choice]
        return path

    def _judge_path(self, number: int) -> None:
        """Merges a basin from whose top the true likelihood rises all the way to a better one."""
        basin, values = self.all[number], self._runs.values
        if basin.path == NONE or basin.path + len(PATH) > self._runs.known:
            return
        other, first, basin.path = self.all[basin.path_to], basin.path, NONE
        if not other.is_alive or other.best == NONE:
            return
        line = np.append(values[first : first + len(PATH)], values[other.best])
        starts_high = line[0] > values[basin.best] - 1 / basin.power
        if starts_high and (line > np.maximum.accumulate(line) - 1).all():
            self._merge(number, basin.path_to)

    def _keep_climbing(self) -> None:
        """Lets a minor basin climb on if it may still rise, since few weighted runs go there."""
        enough = self.all[self.leader].log_mass - MINOR
        for basin in (self.all[number] for number in self.having(Standing.SETTLED)):
            patience = PATIENCE if basin.is_second_climb or basin.error > 1 else 1
            if basin.log_mass < enough and basin.idle < patience:
                basin.standing = Standing.CLIMBING

    def _has_high_run(self, number: int) -> bool:
        highest = self._runs.heights[self._runs.of_basin(number)].max(initial=-np.inf)
        return bool(highest > self.height(self.all[self.leader]) - NEGLIGIBLE)

    def _drop_empty(self) -> None:
        leader = self.leader
        enough = self.least_mass(self.all[leader]) - NEGLIGIBLE
        for number in self.alive:
            basin = self.all[number]
            if number == leader or (number not in self.fits and basin.idle < MOST_IDLE):
                continue
            if basin.best == NONE and self._has_high_run(number):  # but no fit to judge it by
                continue
            most = max(self._most_mass(basin), basin.proven_mass)  # one wild fit must not lose it
            if most < enough:
                basin.standing = Standing.EMPTY
                self.fits.pop(number, None)
