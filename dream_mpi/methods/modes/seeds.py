"""Chooses the points of the broad search from which climbs should start.

A point in a narrow basin looks poor until it has climbed, so its value alone is a poor guide.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.modes.shaping import Mode

MOST_COMPARED = 4000  # of the best points, as the better neighbours of the others
KNOTS, FEWEST_FITTED = 8, 40


class StartingPoints:
    """Ranks the points in several ways, and hands out the best untried one by each in turn.

    `x` has their free parameters, and `heights` their log densities in the climbs' coordinates.
    """

    def __init__(self, x: Floats, log_posterior: Floats, heights: Floats) -> None:
        self._x, self._log_posterior = x, log_posterior
        self._standard = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
        self._isolation = isolation(self._standard, log_posterior)
        self._scores = [self._isolation, heights]
        self._untried = np.ones(len(x), dtype=bool)

    def rank_against(self, modes: Sequence[Mode]) -> None:
        """Prefers from now on the points that are higher than these modes explain."""
        top = max(mode.height for mode in modes)
        depths = np.maximum(top - self._log_posterior, 0)
        predicted = np.clip([top - mode.predict(self._x) for mode in modes], 0, 1e300)
        surprising = surprise(self._standard, depths, predicted)
        excess = np.log1p(predicted.min(axis=0)) - np.log1p(depths)
        self._scores = [surprising, self._isolation, excess, surprising]

    def take(self, count: int) -> list[int]:
        """Returns the rows of the next points, or of all that are left."""
        rows, untried = [], self._untried
        for score in itertools.islice(itertools.cycle(self._scores), min(count, untried.sum())):
            rows.append(int(np.flatnonzero(untried)[score[untried].argmax()]))
            untried[rows[-1]] = False
        return rows


def isolation(positions: Floats, heights: Floats) -> Floats:
    """Returns each point's squared distance to the nearest better one (Preuss 2010)."""
    order = np.argsort(-heights, kind="stable")
    ranked = positions[order]
    lengths, found = np.square(ranked).sum(axis=1), np.empty(len(order))
    for first in range(0, len(order), 500):
        rows = np.arange(first, min(first + 500, len(order)))
        better = np.arange(min(rows[-1] + 1, MOST_COMPARED))
        gaps = lengths[better] - 2 * ranked[rows] @ ranked[better].T
        gaps[better >= rows[:, None]] = np.inf
        found[order[rows]] = gaps.min(axis=1) + lengths[rows]
    return found


def surprise(positions: Floats, depths: Floats, predicted: Floats) -> Floats:
    """Returns how far each point is above what the known modes lead one to expect, in sds.

    `depths` says how far each point is below the top. `predicted` is the same by the fit of each
    known mode, as (mode, point). So far out those fits are poor, and a regression corrects them.
    """
    d = positions.shape[1]
    logs, predicted = np.log(depths + d), np.log(predicted + d)
    owners, scores = predicted.argmin(axis=0), predicted.min(axis=0) - logs
    for number, expected in enumerate(predicted):
        if len(rows := np.flatnonzero(owners == number)) < FEWEST_FITTED:
            continue
        shares = np.linspace(0, 1, min(KNOTS, len(rows) // 20), endpoint=False)
        hinges = np.maximum(expected[rows, None] - np.quantile(expected[rows], shares), 0)
        terms, z = [np.ones((len(rows), 1)), hinges], positions[rows]
        if len(rows) > 5 * d * (d + 3) / 2:
            first, second = np.triu_indices(d)
            terms += [z, z[:, first] * z[:, second]]
        elif len(rows) > 10 * d:
            terms += [z, z * z]
        design = np.hstack(terms)
        residuals = logs[rows] - design @ np.linalg.lstsq(design, logs[rows], rcond=1e-8)[0]
        scores[rows] = -residuals / (1.48 * np.median(np.abs(residuals)) + 1e-3)
    return np.asarray(scores)
