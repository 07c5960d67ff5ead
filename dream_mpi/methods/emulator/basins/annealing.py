"""Samples an emulated posterior at rising powers, by sequential Monte Carlo.

These particles only shape a proposal, so no result depends on their being exact.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.emulator.space import Whitening, squared_lengths, straightening
from dream_mpi.methods.emulator.surrogate.density import BASE, LOG_VARIANCE, VALUE, Surrogate
from dream_mpi.stats.mixtures.coordinates import Coordinates
from dream_mpi.stats.mixtures.student import StudentMixture
from dream_mpi.stats.weights import FEWEST_ALIVE, next_rise, resample, temper

START = (
    LOG_VARIANCE + 1
)  # the column with the log density from which the particles were first drawn
KEPT_SHARE = 0.35  # of the particles, that stay effective in a stage
MOST_STAGES, MOST_SWEEPS = 100, 200  # these bound the time that a fit takes


class Level(NamedTuple):
    """Holds particles of the emulated posterior at one power."""

    power: float
    positions: Floats
    terms: Floats  # as `Surrogate.terms` gives them
    log_mass: float  # as if the straightened cloud were normal, and so rather too high


class Annealing:
    """Takes particles from around the good runs to the emulated posterior."""

    def __init__(self, surrogate: Surrogate, count: int, rng: np.random.Generator) -> None:
        self._surrogate, self._count, self._rng = surrogate, count, rng
        d = surrogate.space.dimensions
        self._offset = np.eye(START)[VALUE] * surrogate.training.values.max()
        self._start = StudentMixture(np.ones(1), np.zeros((1, d)), 1.2 * np.eye(d)[None], 5.0)
        self._white = self._start.draw(rng, 3 * count)
        self._terms, self._exponents = self._evaluate(self._white), np.eye(START + 1)[START]
        self._step, self._sweeps, self._stages = 0.7, 0, 0
        self._may_bend = False
        self._bends: Coordinates | None = None

    def _evaluate(self, white: Floats) -> Floats:
        frame = self._surrogate.frame
        terms = self._surrogate.terms(frame.back(white)) - self._offset
        terms[:, BASE] += frame.log_stretch(white)
        return np.column_stack((terms, self._start.log_density(white)))

    def levels(self, powers: Sequence[float]) -> Iterator[Level]:
        """Yields the particles at each of some rising powers, and at every stage between them."""
        if np.count_nonzero(self._terms[:, BASE] > -np.inf) < FEWEST_ALIVE:
            return
        for power in powers:
            yield from self.toward(self._surrogate.exponents(power))

    def toward(self, exponents: Floats) -> Iterator[Level]:
        """Yields the particles at every stage on the way to the density with these exponents."""
        goal, rise = np.append(exponents, 0.0), 0.0
        while rise < 1 and self._stages < MOST_STAGES:
            self._stages += 1
            gains = _combined(self._terms, change := goal - self._exponents)
            is_overdue = self._exponents[START] and self._stages > MOST_STAGES / 2
            rise = 1.0 if is_overdue else next_rise(gains, 1.0, KEPT_SHARE)
            self._exponents = goal if rise == 1 else self._exponents + rise * change
            chosen = resample(temper(gains, rise)[0], self._rng.random(), self._count)
            self._white, self._terms = self._white[chosen], self._terms[chosen]
            self._move()
            if not self._exponents[START]:
                yield self._level()

    def _level(self) -> Level:
        """Returns the particles as they are now."""
        frame, power = self._surrogate.frame, float(self._exponents[VALUE])
        terms, d = self._terms[:, :START] + self._offset, self._white.shape[1]
        straight = self._bends(self._white)[0] if self._bends else self._white
        entropy = Whitening.of(straight).log_volume + d / 2 * math.log(2 * math.pi * math.e)
        log_mass = float(np.mean(terms[:, BASE] + power * terms[:, VALUE])) + entropy
        terms[:, BASE] -= frame.log_stretch(self._white)
        return Level(power, frame.back(self._white), terms, log_mass)

    def _move(self) -> None:
        """Moves the particles until they have stopped rising and have left where they were."""
        before, noise = self._white.copy(), math.sqrt(self._white.shape[1] / self._count)
        heights = [_combined(self._terms, self._exponents).mean()]
        for sweep in range(40 if self._sweeps < MOST_SWEEPS else 3):
            self._sweeps += 1
            self._may_bend |= self._step < 0.5
            if sweep % 4 == 0:
                self._bends = straightening(self._white) if self._may_bend else None
            whitening = Whitening.of(self._white)
            self._autoregressive_sweep(self._bends)
            if self._step < 0.5:  # the cloud is far from normal
                self._differential_sweep()
            heights.append(_combined(self._terms, self._exponents).mean())
            travelled = np.square(whitening(self._white) - whitening(before)).mean() / 2
            is_level = abs(heights[-1] - heights[max(sweep - 3, 0)]) < 3 * noise
            if sweep and is_level and (travelled > 0.6 or sweep > 6):
                return

    def _autoregressive_sweep(self, bends: Coordinates | None) -> None:
        """Makes the move of Cotter et al. (2013), which keeps the cloud's normal fit.

        Bends keep volumes, so they need no correction.
        """
        straight = bends(self._white)[0] if bends else self._white
        whitening, step = Whitening.of(straight), self._step
        white = whitening(straight)
        other = math.sqrt(1 - step**2) * white + step * self._rng.standard_normal(white.shape)
        correction = (squared_lengths(other) - squared_lengths(white)) / 2
        other = whitening.back(other)
        accepted = self._accept(bends.back(other) if bends else other, correction)
        self._step = min(max(step * math.exp(1.5 * (accepted - 0.3)), 0.02), 1.0)

    def _differential_sweep(self) -> None:
        """Makes the move of ter Braak (2006), at scales that range widely."""
        (count, d), rng = self._white.shape, self._rng
        differences = self._white[rng.permutation(count)] - self._white[rng.permutation(count)]
        factors = 2.38 / math.sqrt(2 * d) * np.exp(rng.uniform(-2.5, 0.3, count))
        factors[rng.random(count) < 0.1] = 1.0
        self._accept(self._white + factors[:, None] * differences, np.zeros(count))

    def _accept(self, candidates: Floats, correction: Floats) -> float:
        """Applies the Metropolis-Hastings rule, and returns the share that it accepted."""
        terms = self._evaluate(candidates)
        gains = _combined(terms, self._exponents) - _combined(self._terms, self._exponents)
        accepted = gains + correction > -self._rng.exponential(size=len(gains))
        self._white[accepted], self._terms[accepted] = candidates[accepted], terms[accepted]
        return float(accepted.mean())


def _combined(terms: Floats, exponents: Floats) -> Floats:
    """Returns the log density for these exponents, which is minus infinity outside the support."""
    is_possible = terms[:, BASE] > -np.inf
    return np.where(is_possible, np.where(is_possible[:, None], terms, 0) @ exponents, -np.inf)
