"""Reduces many features to a few summaries, by regression (Fearnhead and Prangle 2012).

A summary is a ridge regression's estimate of a parameter. There is one from the focus, which is
precise near the posterior, and one from all simulations, which tells far regions apart.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dream_mpi.arrays import Bools, Floats, Ints
from dream_mpi.methods.abc.networks.inputs import Standardisation
from dream_mpi.methods.learned.features import MOST_DIRECT
from dream_mpi.methods.learned.simulations import SimulatedPoints

PENALTIES = np.logspace(-7, 1, 17)  # per simulation
# The scales that are tried for an output's values, relative to the added features. Where the added
# features say everything, the values bring only noise.
VALUE_SCALES = (1.0, 0.03, 0.0)
MOST_FITTED, ROWS_AT_ONCE = 20_000, 20_000
NOISE_PER_MOVE, MOST_NOISE = 30.0, 0.25  # the second is in median errors of the regression
LEAST_GAIN = 0.05  # in explained variance, for which a square gets a summary of its own


def _fits(design: Floats, scales: Floats, y: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yields for each penalty the slopes, and the error in each row if that is left out."""
    sizes, axes = np.linalg.eigh(design.T @ design * np.outer(scales, scales))
    axes *= scales[:, None]
    products, squares = (rotated := design @ axes).T @ y, np.square(rotated)
    for penalty in PENALTIES * len(y):
        factors = 1 / (np.maximum(sizes, 0) + penalty)
        own = products * factors[:, None]
        yield axes @ own, (y - rotated @ own) / np.maximum(1 - squares @ factors, 1e-9)[:, None]


class Ridge:
    """Predicts some targets, each with the penalties that predict left-out rows best."""

    def __init__(self, features: Floats, is_added: Bools, rows: Ints, targets: Floats) -> None:
        """Fits to these rows of the features. A square helps where a parameter's sign is lost."""
        self._rows = rows = rows[:: -(-len(rows) // MOST_FITTED)]
        self._standardise = Standardisation(own := features[rows], own.min(axis=0) > 0)
        self._centre = (design := self._standardise(own)).mean(axis=0)
        design -= self._centre
        y = np.hstack((targets[rows], np.square(targets[rows] - targets[rows].mean(axis=0))))
        y = (y - y.mean(axis=0)) / np.maximum(y.std(axis=0), 1e-12)
        errors, left_out = np.full(y.shape[1], np.inf), y * 0
        slopes = np.zeros((design.shape[1], y.shape[1]))
        for scale in VALUE_SCALES:
            for own, misses in _fits(design, np.where(is_added, 1, scale), y):
                better = (error := np.square(misses).mean(axis=0)) < errors
                errors[better], slopes[:, better] = error[better], own[:, better]
                left_out[:, better] = (y - misses)[:, better]
        plain, squared = np.split(errors, 2)
        kept = np.append(np.ones(len(plain), bool), squared < plain - LEAST_GAIN)
        self._slopes, self._left_out = slopes[:, kept], left_out[:, kept]
        self._errors = np.median(np.abs(y - left_out)[:, kept], axis=0)

    def __call__(self, features: Floats) -> Floats:
        parts = np.array_split(features, 1 + len(features) // ROWS_AT_ONCE)
        return np.vstack([(self._standardise(p) - self._centre) @ self._slopes for p in parts])

    def of_fitted(self, features: Floats, rng: np.random.Generator) -> Floats:
        """Predicts each row as if it had been left out, or the summaries would seem too good.

        Leaving a row out moves its prediction away from its own parameters. Where another summary
        says nearly the same, a network could read the parameters from the difference between the
        two. Added noise hides that move.
        """
        found = self(features)
        moves = np.abs(found[self._rows] - self._left_out)
        found[self._rows] = self._left_out
        sds = np.minimum(NOISE_PER_MOVE * np.median(moves, axis=0), MOST_NOISE * self._errors)
        return found + rng.normal(0, sds, found.shape)


class Reduction:
    """Turns features into the summaries whose density is learned."""

    def __init__(
        self,
        simulations: SimulatedPoints,
        targets: Floats,
        is_added: Bools,
        rng: np.random.Generator,
    ) -> None:
        """Fits the regressions, if the output is long.

        `targets` has the parameters of each simulation, on a scale that suits a regression.
        `is_added` marks the features that were added to a long output. If none is marked, the
        features that vary are kept as they are.
        """
        features, has_worked = simulations.summaries, simulations.has_worked
        self._varies: Bools = np.ptp(features[has_worked], axis=0) > 0
        self._varies[0] |= not self._varies.any()  # then only the failures tell anything
        own = features[:, self._varies]
        groups = self._groups(simulations, targets.shape[1]) if is_added.any() else ()
        self._ridges = [
            Ridge(own, is_added[self._varies], np.flatnonzero(rows), targets) for rows in groups
        ]
        found = np.hstack([ridge.of_fitted(own, rng) for ridge in self._ridges] or [own])
        self.simulations = simulations._replace(summaries=found)

    @staticmethod
    def _groups(simulations: SimulatedPoints, targets: int) -> Iterator[Bools]:
        yield simulations.has_worked & simulations.in_focus
        if 2 * targets <= MOST_DIRECT and not simulations.in_focus.all():
            yield simulations.has_worked

    def __call__(self, features: Floats) -> Floats:
        own = features[:, self._varies]
        return np.hstack([ridge(own) for ridge in self._ridges] or [own])
