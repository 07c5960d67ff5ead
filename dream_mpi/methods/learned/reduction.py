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

PENALTIES = np.logspace(-7, 1, 17)  # for each simulation
MOST_FITTED, ROWS_AT_ONCE = 20_000, 20_000
LEAST_GAIN = 0.05  # in explained variance, for which a square gets a summary of its own


class Ridge:
    """Predicts some targets, each with the penalty that predicts left-out rows best."""

    def __init__(self, features: Floats, rows: Ints, targets: Floats) -> None:
        """Fits to these rows of the features. A square helps where a parameter's sign is lost."""
        self._rows = rows = rows[:: -(-len(rows) // MOST_FITTED)]
        self._standardise = Standardisation(own := features[rows], own.min(axis=0) > 0)
        self._centre = (design := self._standardise(own)).mean(axis=0)
        design -= self._centre
        y = np.hstack((targets[rows], np.square(targets[rows] - targets[rows].mean(axis=0))))
        y = (y - y.mean(axis=0)) / np.maximum(y.std(axis=0), 1e-12)
        sizes, axes = np.linalg.eigh(design.T @ design)
        products, squares = (rotated := design @ axes).T @ y, np.square(rotated)
        errors, slopes, left_out = np.full(y.shape[1], np.inf), products * 0, y * 0
        for penalty in PENALTIES * len(rows):
            factors = 1 / (np.maximum(sizes, 0) + penalty)
            own = products * factors[:, None]
            misses = (y - rotated @ own) / np.maximum(1 - squares @ factors, 1e-9)[:, None]
            better = (error := np.square(misses).mean(axis=0)) < errors
            errors[better], slopes[:, better] = error[better], own[:, better]
            left_out[:, better] = (y - misses)[:, better]
        plain, squared = np.split(errors, 2)
        kept = np.append(np.ones(len(plain), bool), squared < plain - LEAST_GAIN)
        self._slopes, self._left_out = axes @ slopes[:, kept], left_out[:, kept]

    def __call__(self, features: Floats) -> Floats:
        parts = np.array_split(features, 1 + len(features) // ROWS_AT_ONCE)
        return np.vstack([(self._standardise(p) - self._centre) @ self._slopes for p in parts])

    def of_fitted(self, features: Floats) -> Floats:
        """Predicts each row as if it had been left out, or the summaries would seem too good."""
        found = self(features)
        found[self._rows] = self._left_out
        return found


class Reduction:
    """Turns features into the summaries whose density is learned."""

    def __init__(self, simulations: SimulatedPoints, targets: Floats, is_long: bool) -> None:
        """`targets` has the parameters of each simulation, on a scale that suits a regression."""
        features, has_worked = simulations.summaries, simulations.has_worked
        self._varies: Bools = np.ptp(features[has_worked], axis=0) > 0
        self._varies[0] |= not self._varies.any()  # then only the failures tell anything
        own = features[:, self._varies]
        groups = self._groups(simulations, targets.shape[1]) if is_long else ()
        self._ridges = [Ridge(own, np.flatnonzero(rows), targets) for rows in groups]
        found = np.hstack([ridge.of_fitted(own) for ridge in self._ridges] or [own])
        self.simulations = simulations._replace(summaries=found)

    @staticmethod
    def _groups(simulations: SimulatedPoints, targets: int) -> Iterator[Bools]:
        yield simulations.has_worked & simulations.in_focus
        if 2 * targets <= MOST_DIRECT and not simulations.in_focus.all():
            yield simulations.has_worked

    def __call__(self, features: Floats) -> Floats:
        own = features[:, self._varies]
        return np.hstack([ridge(own) for ridge in self._ridges] or [own])
