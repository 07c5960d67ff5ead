"""Joins a basin's emulator, its support and its trust region into an emulated posterior."""

from __future__ import annotations

import math

import numpy as np

from dream_mpi.arrays import Bools, Floats, Ints
from dream_mpi.methods.emulator.runs import Runs
from dream_mpi.methods.emulator.space import ContinuousSpace, Frame, nearest, squared_lengths
from dream_mpi.methods.emulator.surrogate.choice import fit_emulator
from dream_mpi.methods.emulator.surrogate.of_simulation import Simulations
from dream_mpi.methods.emulator.surrogate.regression import Tuning
from dream_mpi.methods.emulator.surrogate.support import Support, is_usable
from dream_mpi.methods.emulator.surrogate.training import typical_drop
from dream_mpi.stats.mixtures.unbounded import Unbounded

# The columns of `Surrogate.terms`: the log of all that is not tempered; the log-likelihood; the
# variance of its error, beyond the usual one; and the log of the whole variance, up to a limit.
BASE, VALUE, VARIANCE, LOG_VARIANCE = range(4)
LESS_WARY = 0.1  # the factor on the penalty for the emulator's errors, away from the bulk
ROWS_AT_A_TIME = 2048
FARTHEST = 30.0  # sds beyond the trust region, from where the density counts as zero


def flattening(dimensions: int) -> float:
    """Returns a power at which the draws of a normal posterior reach well into its tails."""
    return 1 / (1 + 3 / math.sqrt(dimensions))


class Surrogate:
    """Emulates the tempered posterior of one basin, and keeps it to where the runs inform it.

    A regression promises most where it knows least. Four things hold that back: a penalty on the
    expected error, a trust region, a ceiling on the values, and the support.
    """

    def __init__(
        self,
        space: ContinuousSpace,
        runs: Runs,
        tickets: Ints,
        cloud: Floats,
        simulations: Simulations | None,
        earlier: Tuning | None,
    ) -> None:
        """Learns from the runs with these tickets, which were last proposed from `cloud`."""
        self.space, d = space, space.dimensions
        usable = is_usable(runs.values[tickets], d)
        emulator = fit_emulator(space, runs, tickets[usable], cloud, simulations, earlier)
        self._emulator, self.tuning, self.error = emulator, emulator.tuning, emulator.error
        self.training = training = emulator.training
        self.best = int(training.tickets[training.drops.argmin()])
        # The range of the good runs' values, over the error. Near 1, the emulator knows nothing.
        self.skill = typical_drop(d) / max(self.error * training.power, 1e-12)

        good = training.good
        unbounded = (
            Unbounded(space.bounds_to_remove(good)) if len(good) > 3 * d else space.logarithmic
        )
        self.frame = Frame(unbounded, training.whitening(unbounded))
        white, rows = (
            self.frame(runs.positions[tickets]),
            np.searchsorted(tickets, training.tickets),
        )
        radii = np.sqrt(squared_lengths(white))
        explored = np.quantile(radii[rows[training.is_good | (training.depths < 2)]], 0.9)
        self._radius = explored * max(1.0, 0.3 * math.sqrt(self.skill))
        if training.power == 1:  # then a good run that lies far out shows a real tail
            self._radius = max(self._radius, 1.2 * radii[rows[training.is_good]].max())
        self._pull = 0.6 / (1 + self.skill**2) if self.skill < 5 else 0.0
        self._headroom = 0.3 * self.skill * training.reach / training.power

        # A run that is far worse than predicted lies beyond a cliff too low for `is_usable`.
        shortfalls = training.power * (emulator.left_out - training.values)
        usable[rows[shortfalls > np.maximum(3 * training.reach, 0.8 * training.drops)]] = False
        near = np.argsort(radii, kind="stable")[:2000]
        near = near[: max(np.count_nonzero(radii < 2 * self._radius), 200)]
        has_both = 2 < np.count_nonzero(~usable[near]) < len(near)
        self._support = Support(white[near], usable[near]) if has_both else None

    def excess(self, positions: Floats) -> Floats:
        """Returns how many sds each position lies outside the trust region."""
        radii = np.sqrt(squared_lengths(self.frame(positions)))
        return np.asarray(np.maximum(radii - self._radius, 0))

    def terms(self, positions: Floats) -> Floats:
        """Returns the columns BASE, VALUE, VARIANCE and LOG_VARIANCE, with a row per position."""
        base, values, variances, log_variances = terms = np.zeros((4, len(positions)))
        excess = self.excess(positions)
        base[:] = np.where(excess < FARTHEST, self.space.log_prior(positions), -np.inf)
        inside = np.flatnonzero(base > -np.inf)
        for first in range(0, len(inside), ROWS_AT_A_TIME):
            rows = inside[first : first + ROWS_AT_A_TIME]
            white = self.frame(positions[rows])
            base[rows] -= (np.square(excess[rows]) + self._pull * squared_lengths(white)) / 2
            if self._support is not None:
                base[rows] += self._support.log_probability(white)
            values[rows], errors = self._emulator(positions[rows])
            variances[rows] = np.maximum(np.square(errors) - self.error**2, 0)
        top, headroom = self.training.values.max(), self._headroom
        above = values > top + headroom
        values[above] = top + headroom * (2 - headroom / (values[above] - top))
        log_variances[:] = np.log(np.minimum(variances, 9) + self.error**2 + 1e-30)
        terms[:, ~np.isfinite(terms).all(axis=0)] = [[-np.inf], [0.0], [0.0], [0.0]]
        return terms.T

    def exponents(self, power: float) -> Floats:
        """Returns the factors on `terms` that give the log density at this power."""
        return np.array([1.0, power, -(min(power, 1 / max(self.error, 1e-12)) ** 2) / 2, 0.0])

    def bold_exponents(self) -> Floats:
        """Works like `exponents` at power 1, but is less wary of the emulator's errors."""
        return np.asarray(self.exponents(1.0) * [1, 1, LESS_WARY, 1])

    def tail_exponents(self, seeks_errors: bool) -> Floats:
        """Works like `exponents` for a flatter density, which may favour the edge of the known."""
        flat = flattening(self.space.dimensions)
        return np.array([1.0, flat, self.bold_exponents()[VARIANCE], 1.5 * seeks_errors])

    def left_out(self, runs: Runs, tickets: Ints) -> Floats:
        """Returns the log-likelihood that the emulator would predict for each run without it."""
        predicted, learned = self._emulator(runs.positions[tickets])[0], self.training.tickets
        is_learned = np.isin(tickets, learned)
        rows = np.searchsorted(learned, tickets[is_learned])
        predicted[is_learned] = self._emulator.left_out[rows]
        return predicted

    def explains(self, runs: Runs, tickets: Ints, cloud: Floats) -> Bools:
        """Marks the runs that the emulator predicts, and from which it rises to the cloud."""
        training, positions, values = self.training, runs.positions[tickets], runs.values[tickets]
        fitted, predicted = self._emulator(positions)[0], self.left_out(runs, tickets)
        drops = np.abs(training.values.max() - values)
        explained: Bools = np.abs(values - predicted) < 0.2 * drops + 3

        starts = self.frame(positions)
        ends = cloud[nearest(starts, self.frame(cloud))]
        lowest = np.minimum(fitted, self._emulator(ends)[0]) - 0.15 * drops - 4
        chords = self.frame(ends) - starts
        for row in np.flatnonzero(explained):
            stops = (starts[row] + share * chords[row] for share in (0.5, 0.25, 0.75))
            explained[row] = all(self._can_pass(stop, chords[row], lowest[row]) for stop in stops)
        return explained

    def _can_pass(self, white: Floats, chord: Floats, lowest: float) -> bool:
        """Climbs the emulator at right angles to a chord, and says whether it reaches `lowest`.

        So a curved ridge is told from a valley between two basins.
        """

        def values(white: Floats) -> Floats:
            return self._emulator(np.clip(self.frame.back(white), *self.space.bounds.T))[0]

        length = np.linalg.norm(chord) + 1e-12
        across = np.eye(len(chord)) - np.outer(chord, chord) / length**2
        for _ in range(4):
            near = values(np.vstack((white, white + 1e-3 * length * across)))
            if near[0] > lowest:
                return True
            slope = across @ np.nan_to_num(near[1:] - near[0], posinf=0, neginf=0)
            if not 0 < (steepness := np.linalg.norm(slope)) < np.inf:
                break
            steps = white + np.outer(length * 0.5 ** np.arange(1, 8, 0.5), slope / steepness)
            white = steps[values(steps).argmax()]
        return False
