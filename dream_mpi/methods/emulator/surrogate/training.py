"""Chooses the runs that a basin's emulator learns from, and says how much each one matters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Bools, Floats, Ints
from dream_mpi.methods.emulator.runs import Runs
from dream_mpi.methods.emulator.space import ContinuousSpace, Transform, Whitening, straightening
from dream_mpi.stats.mixtures.unbounded import Unbounded

GOOD_PER_DIMENSION = 5
LARGEST_DROP = 1e12
MOST_CENTRAL, RECENT, MOST_RECENT_POOR = 300, 250, 120  # numbers of runs


def typical_drop(dimensions: int) -> float:
    """Returns about how far the log density of a normal posterior's draws lies below its peak."""
    return dimensions / 2 + 1


def reach(dimensions: int) -> float:
    """Returns a drop that few draws of a normal posterior exceed."""
    return dimensions + 4.0


class Training(NamedTuple):
    """Holds the runs of one basin that are worth learning from.

    A run's drop is how far its tempered log posterior lies below that of the best run.
    """

    tickets: Ints  # rising
    positions: Floats
    values: Floats  # the log-likelihoods
    drops: Floats
    is_good: Bools
    power: float  # on the likelihood, at which the good runs look like a posterior's draws
    cloud: Floats  # the particles from which the basin last proposed

    @property
    def reach(self) -> float:
        return reach(self.positions.shape[1])

    @property
    def depths(self) -> Floats:
        return self.drops / self.reach

    @property
    def good(self) -> Floats:
        """Returns the positions of the good runs."""
        return self.positions[self.is_good]

    @property
    def central(self) -> Ints:
        """Lists some of the rows with a small drop."""
        rows = np.flatnonzero(self.is_good | (self.depths < 1))
        return rows[:: -(-len(rows) // MOST_CENTRAL)]

    def whitening(self, unbounded: Transform, columns: Ints | slice = slice(None)) -> Whitening:
        """Whitens the good runs. Since they are few, their shape is pulled toward the cloud's."""
        good = unbounded(self.good)[:, columns]
        before, (count, d) = Whitening.of(unbounded(self.cloud)[:, columns]), good.shape
        centred = before(good) - before(good).mean(axis=0)
        scatter = centred.T @ centred
        size = (np.trace(scatter) / d + 0.3 / count) / count
        if count > 2 * d:  # a geometric mean, or the broad directions would widen the narrow ones
            size = np.exp(np.linalg.slogdet(scatter / count + 1e-9 * size * np.eye(d))[1] / d)
        shape = (scatter + d * size * np.eye(d)) / (count + d)
        return Whitening.of_moments(good.mean(axis=0), before.root @ shape @ before.root.T)

    def error(self, predicted: Floats, rows: Ints | slice = slice(None)) -> float:
        """Returns the typical error of the log-likelihoods that are predicted for some rows.

        An error counts at the runs that are good, and at those that are predicted to be.
        """
        drops = self.drops[rows]
        guessed = drops - self.power * (predicted - self.values[rows])
        guessed = np.clip(np.nan_to_num(guessed, nan=LARGEST_DROP), -LARGEST_DROP, LARGEST_DROP)

        def squashed(drops: Floats) -> Floats:
            depths = np.abs(drops) / self.reach
            depths = np.minimum(depths, 1) + np.log(np.maximum(depths, 1))
            return np.asarray(np.sign(drops) * depths * self.reach)

        def weights(drops: Floats) -> Floats:
            return np.asarray(1 / (1 + (np.maximum(drops, 0) / self.reach) ** 4))

        errors = np.abs(squashed(guessed) - squashed(drops)) * weights(np.minimum(drops, guessed))
        return float(np.sqrt(np.pi / 2) * errors.sum() / weights(drops).sum() / self.power)


def select_training(
    space: ContinuousSpace,
    runs: Runs,
    tickets: Ints,
    merits: Floats,
    cloud: Floats,
    sizes: tuple[int, int],
) -> Training:
    """Picks from some runs about as many as `sizes` allows, at least and at most.

    `merits` are the log-likelihoods by which they are ranked.
    """
    d, positions = space.dimensions, runs.positions[tickets]
    count = min(GOOD_PER_DIMENSION * d + 5, max(len(tickets) // 3, 2), len(tickets))
    # Without bounds, a prior has no poles, which would outrank any likelihood.
    log_priors = runs.log_priors[tickets] + space.unbounded.log_stretch(space.unbounded(positions))
    merits = merits - merits.max()

    def drops_at(power: float) -> Floats:
        tempered = power * merits + log_priors
        return np.asarray(tempered.max() - tempered)

    def last_good(drops: Floats) -> float:
        return float(np.partition(drops, count - 1)[count - 1])

    without_prior = typical_drop(d) / max(last_good(-merits), typical_drop(d))
    power = min(1.0, 30 * without_prior)
    while power > without_prior and last_good(drops_at(power)) > typical_drop(d):
        power = max(0.85 * power, without_prior)
    drops = np.minimum(drops_at(power), LARGEST_DROP)
    is_good = drops <= max(last_good(drops), 2 * typical_drop(d))

    (fewest, most), best_first = sizes, np.argsort(drops, kind="stable")
    near, kept = np.flatnonzero(drops < 5 * reach(d)), best_first[:fewest]
    if len(near) > fewest:
        kept = np.union1d(best_first[:count], near[count - most :])
    # The poor runs of the last round show where the last fit was wrong.
    recent = np.arange(len(tickets))[-RECENT:]
    kept = np.union1d(kept, recent[drops[recent] > 2 * reach(d)][-MOST_RECENT_POOR:])
    values = runs.values[tickets[kept]]
    return Training(
        tickets[kept], positions[kept], values, drops[kept], is_good[kept], power, cloud
    )


def candidate_coordinates(space: ContinuousSpace, cloud: Floats) -> list[Transform]:
    """Lists the inputs to try: with logarithms of some, none or all of the positive parameters.

    If the cloud lies along a curved ridge, coordinates that straighten it come last.
    """
    found: list[Transform] = [space.logarithmic]
    low, high = space.bounds.T
    if space.is_one_sided.any():
        found.append(Unbounded(space.bounds_of(np.zeros(len(low), dtype=bool))))
    if (is_positive := (low >= 0) & np.isfinite(high)).any():
        bounds = space.bounds_of(space.is_one_sided)
        # Without an offset, a bound of 0 is infinitely far for a posterior that leans on it.
        offsets = np.minimum(cloud.std(axis=0), np.quantile(cloud, 0.1, axis=0))
        bounds[is_positive, 0] = -offsets[is_positive]
        found.append(Unbounded(bounds))
    if (bends := straightening(space.logarithmic(cloud))) is not None:
        found.append(lambda positions: bends(space.logarithmic(positions))[0])
    return found
