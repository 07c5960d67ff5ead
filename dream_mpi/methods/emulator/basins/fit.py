"""Fits one basin for one round: its surrogate, the power that this supports, and its particles."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.emulator.basins.annealing import Annealing, Level
from dream_mpi.methods.emulator.basins.valleys import nearest_part, separate
from dream_mpi.methods.emulator.surrogate.density import VALUE, VARIANCE, Surrogate, flattening

LADDER = (1.0, 0.4, 1.0, 2.5)  # a climbing basin draws at these multiples of its power in turn
SETTLED_POWER = 0.6  # from here on, draws at power 1 are worth weighting
EXACT = 1e-6  # an error so small that the trend alone must be right


class BasinFit:
    """Holds a basin's surrogate, and particles at powers up to and beyond the chosen one.

    That power is the highest at which the emulator's tempered error is still about 1. It is never
    below the power at which the good runs look like a posterior, so that even a poor emulator
    makes progress.
    """

    def __init__(self, surrogate: Surrogate, runs: int, rng: np.random.Generator) -> None:
        """Makes enough particles to propose `runs` of them."""
        self.surrogate, d = surrogate, surrogate.space.dimensions
        self._annealing = Annealing(surrogate, max(800, 25 * d, runs), rng)
        self._levels: list[Level] = []
        least, flat = surrogate.training.power, flattening(d)
        power, is_supported, tolerated = least, True, max(1, math.sqrt(d / 10))
        for level in self._annealing.levels(sorted({least * flat, least, flat, 1.0})):
            self._levels.append(level)
            if level.power > least and is_supported:
                error = math.sqrt(np.median(level.terms[:, VARIANCE]) + surrogate.error**2)
                is_supported = level.power * error < tolerated
                power = level.power if is_supported else power
            if level.power > max(LADDER) * power:
                break
        if not self._levels:
            raise FloatingPointError("no particle lies in the support")
        self.level = level = self._at(power)

        penalty = -np.median(level.terms[:, VARIANCE]) * surrogate.exponents(power)[VARIANCE]
        is_held_back = penalty > 1 or surrogate.excess(level.positions).mean() > 0.5
        is_cold = self._levels[-1].power == 1
        self.is_settled = bool(is_cold and power > SETTLED_POWER and not is_held_back)

    def _at(self, power: float) -> Level:
        return min(self._levels, key=lambda level: abs(math.log(level.power / power)))

    @property
    def log_mass(self) -> float:
        """Estimates the basin's mass at power 1, if need be as for a normal likelihood."""
        if self._levels[-1].power == 1:
            return self._levels[-1].log_mass
        power, values = self.level.power, self.level.terms[:, VALUE]
        half = min(self.surrogate.space.dimensions / 2, float(np.var(power * values)))
        peak = float(values.mean()) + half / power
        return self.level.log_mass + (1 - power) * peak + half * math.log(power)

    def climb(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Picks up to `count` distinct particles around the power, with their emulated values."""
        wanted = np.resize(LADDER, count) * self.level.power
        positions, values = [], []
        for power, size in zip(*np.unique(wanted, return_counts=True), strict=True):
            level = self._at(power)
            rows = rng.permutation(len(level.positions))[:size]
            positions.append(level.positions[rows])
            values.append(level.terms[rows, VALUE])
        rows = np.sort(np.unique(np.vstack(positions), axis=0, return_index=True)[1])
        return np.vstack(positions)[rows], np.concatenate(values)[rows]

    def wide_cloud(self) -> Floats:
        """Returns particles of the emulated posterior, its tails and the edge of the known."""
        surrogate = self.surrogate
        flat = self._at(flattening(surrogate.space.dimensions))
        clouds = [self._levels[-1].positions, flat.positions, surrogate.training.good]
        if surrogate.error > EXACT:
            edge = self._annealing.toward(surrogate.tail_exponents(seeks_errors=True))
            clouds += [level.positions[::3] for level in itertools.islice(edge, 4)]
        return np.vstack(clouds)

    def contains(self, position: Floats) -> bool:
        """Says whether the emulated density at a position is as high as at most particles."""
        exponents = self.surrogate.exponents(self.level.power)
        height = self.surrogate.terms(position[None])[0] @ exponents
        return bool(height > np.quantile(self.level.terms @ exponents, 0.1))

    @cached_property
    def parts(self) -> list[Floats]:
        """Returns the clouds that the emulator's valleys keep apart, or none if there is one."""
        for level in (self._levels[0], self.level) if self.surrogate.skill > 1.5 else ():
            if len(clouds := separate(self.surrogate, level)) > 1:
                return clouds
        return []

    def part_of(self, positions: Floats) -> Ints:
        """Returns the number in `parts` of the one that is nearest to each position."""
        if not self.parts:
            return np.zeros(len(positions), dtype=np.int64)
        return nearest_part(self.surrogate.frame, self.parts, positions)
