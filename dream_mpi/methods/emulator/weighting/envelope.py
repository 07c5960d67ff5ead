"""Defines a mixture with heavy tails and a known density, which covers the emulated posterior."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dream_mpi.arrays import Arrays, Floats, group, ungroup
from dream_mpi.methods.emulator.space import ContinuousSpace
from dream_mpi.stats.mixtures.coordinates import Coordinates, unbounded
from dream_mpi.stats.mixtures.covariance import covariance
from dream_mpi.stats.mixtures.packed import most_components
from dream_mpi.stats.mixtures.proposal import choose_coordinates
from dream_mpi.stats.mixtures.student import StudentMixture, fit_students

WIDE_SHARE, WIDE_FREEDOM = 0.1, 3.0
PART_SHARES = (1 - WIDE_SHARE, WIDE_SHARE / 2, WIDE_SHARE / 2)


class Part(NamedTuple):
    """Is a mixture of Student t distributions in coordinates of its own."""

    coordinates: Coordinates
    mixture: StudentMixture

    @classmethod
    def wide(cls, coordinates: Coordinates, cloud: Floats) -> Part:
        """Returns a single Student t that is wider than a cloud, and has heavy tails."""
        y = coordinates(cloud)[0]
        scale = (1 + 4 / y.shape[1]) * covariance(y)[None]
        return cls(
            coordinates, StudentMixture(np.ones(1), y.mean(axis=0)[None], scale, WIDE_FREEDOM)
        )

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.coordinates.back(self.mixture.draw(rng, count))

    def log_density(self, positions: Floats) -> Floats:
        y, log_jacobian = self.coordinates(positions)
        logs = self.mixture.log_density(y) + log_jacobian
        return np.where(np.isfinite(logs), logs, -np.inf)

    def repeatable_log_density(self) -> Callable[[Floats], Floats]:
        """Returns a slower `log_density` that rounds the same in any group of positions."""
        mixture, roots = self.mixture, self.mixture.roots()
        inverses, constants = np.linalg.inv(roots), mixture.log_constants(roots)

        def log_density(positions: Floats) -> Floats:
            y, log_jacobian = self.coordinates(positions)
            offsets, d = y[:, None] - mixture.means, y.shape[1]
            white = sum(offsets[:, :, [j]] * inverses[:, :, j] for j in range(d))  # without BLAS
            radii = np.cumsum(np.square(white), axis=2)[:, :, -1]
            terms = constants - (mixture.freedom + d) / 2 * np.log1p(radii / mixture.freedom)
            logs = np.logaddexp.reduce(terms, axis=1) + log_jacobian
            return np.where(np.isfinite(logs), logs, -np.inf)

        return log_density

    def state(self) -> Arrays:
        axes, bends, _ = self.coordinates
        values = {"axes": axes, "bends": bends} | self.mixture._asdict()
        return {name: np.array(value) for name, value in values.items()}

    @classmethod
    def from_state(cls, state: Arrays) -> Part:
        arrays = state["weights"], state["means"], state["scales"]
        mixture = StudentMixture(*arrays, float(state["freedom"]))
        return cls(Coordinates(state["axes"], state["bends"]), mixture)


class Envelope(NamedTuple):
    """Mixes a close fit to a cloud with two wide distributions."""

    close: Part
    wide: Part  # in the same coordinates, so that it follows a curved ridge beyond the cloud
    plain: Part  # in plain coordinates and around the good runs, in case the cloud is wrong

    @classmethod
    def around(cls, space: ContinuousSpace, cloud: Floats, good: Floats) -> Envelope:
        cloud, d = np.unique(cloud, axis=0), space.dimensions
        bounds, both = (
            space.bounds_to_remove(cloud),
            np.vstack((good, cloud[:: max(len(cloud) // max(len(good), 4 * d), 1)])),
        )
        plain = Part.wide(unbounded(both, bounds, len(both)), both)
        try:
            coordinates, search = choose_coordinates(cloud, bounds, len(cloud) / 2)
        except np.linalg.LinAlgError:  # some of the cloud has collapsed, as in a funnel's neck
            coordinates = unbounded(cloud, bounds, len(cloud) / 2)
            mixture = fit_students(coordinates(cloud)[0], len(cloud) / 2, most_components(d))
        else:
            mixture = search.best.mixture
        close = mixture._replace(freedom=min(mixture.freedom, 10.0 + d))
        return cls(Part(coordinates, close), Part.wide(coordinates, cloud), plain)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        sizes = rng.multinomial(count, PART_SHARES)
        return np.vstack([part.draw(rng, size) for part, size in zip(self, sizes, strict=True)])

    def log_densities(self, positions: Floats) -> Floats:
        """Returns the log density of the whole mixture and that of its wide parts, as two rows."""
        close, *others = (part.log_density(positions) for part in self)
        wide = np.logaddexp(*others) - math.log(2)
        return np.array(
            [np.logaddexp(close + math.log1p(-WIDE_SHARE), wide + math.log(WIDE_SHARE)), wide]
        )

    def state(self) -> Arrays:
        parts = (group(name, part.state()) for name, part in self._asdict().items())
        return {key: array for arrays in parts for key, array in arrays.items()}

    @classmethod
    def from_state(cls, state: Arrays) -> Envelope:
        return cls(*(Part.from_state(ungroup(name, state)) for name in cls._fields))


class Envelopes(NamedTuple):
    """Mixes the envelopes of several basins."""

    parts: Sequence[Envelope]
    shares: Floats

    @classmethod
    def by_mass(cls, parts: Sequence[Envelope], log_masses: Floats) -> Envelopes:
        """Shares most by mass and the rest evenly, since the masses are only estimates."""
        return cls(parts, 0.7 * softmax(log_masses) + 0.3 / len(parts))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        sizes = rng.multinomial(count, self.shares)
        return np.vstack([part.draw(rng, n) for part, n in zip(self.parts, sizes, strict=True)])

    def log_terms(self, positions: Floats) -> Floats:
        """Returns each part's `log_densities` with its share, as (part, kind, position)."""
        each = np.array([part.log_densities(positions) for part in self.parts])
        return np.asarray(each + np.log(self.shares)[:, None, None])
