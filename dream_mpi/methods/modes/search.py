"""Searches for modes: it evaluates a broad sample, and climbs from many of its points in waves.

A climb ends as soon as it is clearly heading for a higher one, so most take only a few steps. Where
one ends at a new peak, the mode there is fitted and weighed. docs/methods.md describes the search.
"""

from __future__ import annotations

import math

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.modes import newton
from dream_mpi.methods.modes.climb import Climb
from dream_mpi.methods.modes.found import FoundModes
from dream_mpi.methods.modes.peaks import measure_peak
from dream_mpi.methods.modes.seeds import StartingPoints
from dream_mpi.methods.modes.shaping import Mode, ModeFitter
from dream_mpi.methods.modes.surface import Surface, standardised
from dream_mpi.methods.modes.tasks import Task, together
from dream_mpi.problem.prior import Prior
from dream_mpi.stats.mixtures.packed import MAX_PARTS
from dream_mpi.stats.mixtures.proposal import fence_around

FIRST_WAVE, WAVES = 4, 4  # the climbs that come first, and the waves that the others come in
POINTS_PER_CLIMB = 32
STEPS_ALONE = 3  # before this, a climb may still be on the edge of its basin
ALONG = np.array([0.1, 0.3, 0.5, 0.75])  # where a valley is looked for
EXTENSIONS = 5  # how often new modes may renew the budget
LEAST_SHARE = 1e-5  # of the heaviest mode's mass, for a mode to be kept
RENEWING_SHARE = 1e-3  # of that mass, for a new mode to renew the budget
LOWEST_VALUE = -1e15  # below this, rounding hides differences of 1
# How far too low a fit may put a log mass. Before there is one, each dimension adds to that.
MASS_MARGIN = 15.0


def climbing_runs(points: int, dimensions: int) -> int:
    """Returns the model runs without a new mode after which no more climbs begin."""
    return round(points * (3 + dimensions / 4))


def _without_floors(log_posterior: Floats) -> Floats:
    """Treats a value such as -1e100, with which a model rules a point out, as zero density."""
    return np.where(log_posterior > LOWEST_VALUE, log_posterior, -np.inf)


class ModeSearch:
    """Makes one search from these broad points. The task `run` asks for the log posterior."""

    def __init__(self, prior: Prior, points: Floats, rng: np.random.Generator) -> None:
        self._points, self._rng, self._free = points, rng, prior.space.free
        # A climb goes round a circle as along a line on which the posterior repeats.
        bounds = prior.circles.without_bounds(prior.bounds)[self._free]
        self._surface = Surface(prior, standardised(bounds, self._x(points)))
        self._d, self._newton = len(self._free), newton.NewtonStep(prior, self._x(points))
        self._runs, self._budget = 0, climbing_runs(len(points), self._d)
        self._standing: list[Climb] = []  # those that have neither merged nor been given up
        self._examined: set[Climb] = set()
        self.modes: list[Mode] = []  # the heaviest first
        self.is_complete = True  # False if it had to end while it was still finding modes

    def _x(self, points: Floats) -> Floats:
        return points[:, self._free]

    def run(self) -> Task[None]:
        """Fills `modes`."""
        task = self._climb_in_waves(_without_floors((yield self._points)))
        try:
            points = next(task)
            while True:
                self._runs += len(points)
                points = task.send(_without_floors((yield points)))
        except StopIteration:
            return

    def outcome(self, runs: int, rounds: int) -> FoundModes:
        """Returns what was found, given how often the model was run, and in how many rounds."""
        figures = [(mode.log_mass, mode.acceptance, mode.covered) for mode in self.modes]
        log_masses, acceptances, covered = np.reshape(figures, (-1, 3)).T
        own = self._free, log_masses, acceptances, covered, [mode.part for mode in self.modes]
        return FoundModes(len(self._points), runs, rounds, self.is_complete, *own)

    def _climb_in_waves(self, log_posterior: Floats) -> Task[None]:
        """Climbs until a full number of climbs, or the budget, has gone by without a new mode."""
        heights = self._surface.positions(self._points, log_posterior)[1]
        usable = heights > -np.inf
        if not usable.any():
            return
        points, log_posterior = self._points[usable], log_posterior[usable]
        starts = StartingPoints(self._x(points), log_posterior, heights[usable])
        patience = max(len(self._points) // POINTS_PER_CLIMB, FIRST_WAVE)
        size, idle_climbs, runs_at_last_mode = FIRST_WAVE, 0, 0
        while idle_climbs < patience and self._runs - runs_at_last_mode < self._budget:
            if not (rows := starts.take(size)):
                return
            climbs = yield from self._begin_climbs(points[rows], log_posterior[rows])
            self._standing += climbs
            yield from self._surface.carry(together([self._climb(climb) for climb in climbs]))
            has_found = yield from self._examine_peaks()
            if self._is_spent:
                self.is_complete = False
                return
            idle_climbs, size = idle_climbs + len(rows), math.ceil(patience / WAVES)
            if has_found:
                idle_climbs, runs_at_last_mode = 0, self._runs
                starts.rank_against(self.modes)

    def _begin_climbs(self, points: Floats, log_posterior: Floats) -> Task[list[Climb]]:
        """Returns the climbs from these points.

        Once a mode is known, each begins with Newton's step, and is left out if that step reaches
        the core of a known mode.
        """
        if self.modes and self._d <= newton.MOST_DIMENSIONS:
            steps = [self._newton(*start) for start in zip(points, log_posterior, strict=True)]
            points, log_posterior = map(np.array, zip(*(yield from together(steps)), strict=True))
            is_new = np.abs(self._known(self._x(points)) - log_posterior) > 1
            is_new |= log_posterior < min(mode.height for mode in self.modes) - self._d
            points, log_posterior = points[is_new], log_posterior[is_new]
        return list(map(Climb, *self._surface.positions(points, log_posterior)))

    @property
    def _is_spent(self) -> bool:
        return self._runs >= EXTENSIONS * self._budget or not self.is_complete

    def _climb(self, climb: Climb) -> Task[None]:
        """Takes a climb to its end, unless it merges with another or falls far behind."""
        while not climb.has_ended and not (self._is_spent and self.modes):
            try:
                yield from climb.step()
            except np.linalg.LinAlgError:  # its scales have collapsed, as at a spike or a step
                return
            if len(climb.rises) >= STEPS_ALONE and (
                self._is_hopeless(climb) or (yield from self._merges(climb))
            ):
                self._standing.remove(climb)
                return

    def _is_hopeless(self, climb: Climb) -> bool:
        behind = max(other.heaviest.height for other in self._standing) - climb.height
        return len(climb.rises) > 8 and behind > 10 * (10 + self._d) + 20 * sum(climb.rises[-5:])

    def _merges(self, climb: Climb) -> Task[bool]:
        """Says whether a line without a valley leads to one of the nearest heavier climbs.

        From far below, such a line leads to any peak. So a climb that is still under way must also
        have halved its distance to the other.
        """
        start, height, _ = climb.heaviest
        if not climb.has_ended:
            start, height = climb.position, climb.height
        mass, gaps = climb.heaviest.log_mass, {}
        for other in self._standing:
            gap, first_gap = np.linalg.norm(other.heaviest.position - (start, climb.origin), axis=1)
            is_near = climb.has_ended or 2 * gap < first_gap
            if is_near and (other in self._examined or other.heaviest.log_mass > mass):
                gaps[other] = gap
        others = sorted(gaps, key=gaps.__getitem__)[: 6 if climb.has_ended else 2]
        if not (ends := [other.heaviest for other in others]):
            return False
        lines = np.vstack([start + np.outer(ALONG, end.position - start) for end in ends])
        heights = (yield lines).reshape(len(ends), -1)
        return any(
            along.min() > min(height, end.height) - 1 and other in self._standing
            for along, end, other in zip(heights, ends, others, strict=True)
        )

    def _examine_peaks(self) -> Task[bool]:
        """Fits the modes at which climbs have newly ended, and says whether any has mass."""
        heaviest_new = -math.inf
        for climb in sorted(self._standing, key=lambda climb: -climb.heaviest.log_mass):
            if climb not in self._examined:
                self._examined.add(climb)
                if (mode := (yield from self._examine(climb))) is not None:
                    self._keep(mode)
                    heaviest_new = max(heaviest_new, mode.log_mass)
        return heaviest_new > self._most_mass + math.log(RENEWING_SHARE)

    def _examine(self, climb: Climb) -> Task[Mode | None]:
        """Returns the mode where a climb has ended, unless it is known or has too little mass."""
        place, least = climb.heaviest, self._most_mass - MASS_MARGIN
        x = self._x(self._surface.points(place.position[None]))
        is_known = self._known(x)[0] > place.height + self._surface.coordinates(x)[1][0] - 1
        if is_known or place.log_mass < least - 2 * self._d or (self._is_spent and self.modes):
            return None
        peak = yield from measure_peak(self._surface, place)
        if peak.place.log_mass < least - self._d:
            return None
        reached = peak.place.position + np.vstack((peak.place.root.T, -peak.place.root.T))
        seen = np.vstack((self._x(self._points), peak.surface.coordinates.back(reached)))
        return (yield from ModeFitter(peak, self._known, fence_around(seen), self._rng).run(least))

    @property
    def _most_mass(self) -> float:
        return self.modes[0].log_mass if self.modes else -math.inf

    def _known(self, x: Floats) -> Floats:
        """Returns the log posterior that the known modes explain at each row of free parameters."""
        terms = [mode.log_mass + mode.part.log_density(x) for mode in self.modes]
        return np.asarray(np.logaddexp.reduce([np.full(len(x), -np.inf), *terms], axis=0))

    def _keep(self, new: Mode) -> None:
        ranked = sorted([*self.modes, new], key=lambda mode: -mode.log_mass)
        heavy = [m for m in ranked if m.log_mass - ranked[0].log_mass > math.log(LEAST_SHARE)]
        self.modes = heavy[:MAX_PARTS]
        self.is_complete &= len(heavy) <= MAX_PARTS
