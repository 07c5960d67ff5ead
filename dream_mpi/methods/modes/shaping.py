"""Learns the shape and the mass of one mode, from rounds of density values around its peak.

Each round draws from the present fit, weights the draws by the posterior to see how good the fit
is, and then fits again to all recent values.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from dream_mpi.arrays import Floats
from dream_mpi.methods.modes.peaks import Peak
from dream_mpi.methods.modes.surface import Surface
from dream_mpi.methods.modes.tasks import Task
from dream_mpi.stats.mixtures.flow import Flow
from dream_mpi.stats.mixtures.packed import FencedMixture
from dream_mpi.stats.mixtures.proposal import guarded
from dream_mpi.stats.mixtures.regression import (
    FIRST_FREEDOM,
    POOR_LOSS,
    FlowStudent,
    Values,
    from_moments,
    refit,
)

MOST_ROUNDS, ROUNDS_KEPT, PATIENCE = 20, 6, 5
SCORE_NOISE = 0.1  # within this, a later fit is preferred, as it has seen more of the tails
# The acceptance of independent draws at which a fit is good enough. One with drivers needs more,
# since a small error in its middle becomes a large one at its ends.
GOOD_ACCEPTANCE, GOOD_WITH_DRIVERS = 0.8, 0.92
NEARLY_NORMAL = 20.0  # degrees of freedom
MOST_FITTED = 50  # beyond these dimensions, any but a radial fit takes rank 0 too long
# This share of a round's draws shows the tails: it is this many times as wide along the drivers.
WIDER_SHARE, WIDER_ALONG = 0.4, 1.9


class Mode(NamedTuple):
    """Holds what a round of weighted draws from a fit has shown about a mode."""

    surface: Surface
    shape: FlowStudent
    part: FencedMixture  # the fit as a proposal
    log_mass: float
    acceptance: float  # that independent draws from the fit would have
    covered: float  # the share of its mass by which the part stays below the posterior
    height: float  # the highest log posterior among the draws

    @property
    def score(self) -> float:
        """Gives the log of the mass that the fit covers well."""
        return self.log_mass + math.log(self.acceptance)

    def predict(self, x: Floats) -> Floats:
        """Returns the log posterior that the fit expects at each row of free parameters.

        Tails that are nearly normal count as normal. Their freedom was fitted close to the peak,
        and far out it would change the prediction many times over.
        """
        y, log_jacobian = self.surface.coordinates(x)
        shape = self.shape
        if shape.freedom > NEARLY_NORMAL:
            shape = shape._replace(freedom=1e12)
        return np.nan_to_num(shape(y) + log_jacobian, nan=-np.inf, neginf=-np.inf)


class ModeFitter:
    """Fits one mode.

    `known` gives the log posterior that other modes explain at rows of free parameters. No point
    outside `fence` is run.
    """

    def __init__(
        self, peak: Peak, known: Callable[[Floats], Floats], fence: Floats, rng: np.random.Generator
    ) -> None:
        self._surface, self._known, self._rng = peak.surface, known, rng
        self._fence = peak.surface.coordinates.without_fence_on_circles(fence)
        position, height, root = peak.place
        self._shape, self._d = (
            FlowStudent(Flow.linear(position, root), FIRST_FREEDOM, height),
            len(position),
        )
        self._values: list[tuple[Floats, Floats]] = []

    def run(self, least_log_mass: float) -> Task[Mode | None]:
        """Returns the best fit, or None if the mode is clearly lighter than `least_log_mass`."""
        d, best, best_round, top_score = self._d, None, 0, -math.inf
        for number in range(MOST_ROUNDS):
            is_radial = number == 0 or d > MOST_FITTED
            mode = yield from self._weigh(50 + 10 * d if is_radial else 100 + d * (d + 10))
            if mode is not None and mode.score > top_score - SCORE_NOISE:
                if mode.score > top_score + SCORE_NOISE:
                    best_round = max(number, 1)  # the first full fit comes only after round 1
                best, top_score = mode, max(mode.score, top_score)
            if best is None or best.log_mass < least_log_mass - d * (number < 2):
                return None
            good = GOOD_WITH_DRIVERS if len(best.shape.flow.effects) else GOOD_ACCEPTANCE
            if best.acceptance > good or number >= best_round + PATIENCE:
                break
            if mode is None or mode.score < best.score - 3:  # the last fit went astray
                self._shape = best.shape
            with contextlib.suppress(np.linalg.LinAlgError):
                self._refit(is_radial)
        return best

    def _weigh(self, count: int) -> Task[Mode | None]:
        """Runs a round of draws, and returns what they show, unless hardly any has weight."""
        shape, d, plain = self._shape, self._d, round((1 - WIDER_SHARE) * count)
        z = shape.base.draw(self._rng, count)
        z[plain:] *= 1 + 0.7 / math.sqrt(d)
        z[plain:, : len(shape.flow.effects)] *= WIDER_ALONG
        y = shape.flow.back(z)
        # By z itself: far out, rounding can lose it on the way to y.
        log_drawn = shape.base.log_density(z) + shape.flow(y)[1]
        points = self._surface.points(y)
        x = points[:, self._surface.prior.space.free]
        inside = np.all((x >= self._fence[:, 0]) & (x <= self._fence[:, 1]), axis=1)
        log_posterior = np.full(count, -np.inf)
        log_posterior[inside] = yield points[inside]

        explained = np.fmin(np.exp(self._known(x) - log_posterior), 1)
        heights = self._surface.positions(points, log_posterior)[1] + np.log1p(-explained)
        usable = (heights > -np.inf) & (explained < 0.5)
        self._values.append((y[usable], heights[usable]))
        log_weights = np.where(heights > -np.inf, heights - log_drawn, -np.inf)[:plain]
        if np.isfinite(log_weights).sum() < 5 or np.isnan(log_weights).any():
            return None
        coordinates = self._surface.coordinates._replace(flow=shape.flow)
        part = guarded(shape.for_proposing(), coordinates, self._fence)
        log_mass = float(logsumexp(log_weights)) - math.log(plain)
        lesser = np.minimum(log_posterior - log_mass, part.log_density(x))[:plain]
        proposed = (log_drawn + self._surface.coordinates(x)[1])[:plain]
        covered = float(np.nansum(np.exp(lesser - proposed))) / plain
        figures = log_mass, _acceptance(log_weights), covered, float(log_posterior.max())
        return Mode(self._surface, shape, part, *figures)

    def _refit(self, is_radial: bool) -> None:
        """Fits the shape to the recent values, if there are enough of them."""
        y, heights = map(np.concatenate, zip(*self._values[-ROUNDS_KEPT:], strict=True))
        if len(y) < 2 * (self._d + 3):
            return
        values = Values(y, heights)
        self._shape = refit(self._shape, values, is_radial)
        if not is_radial and values.loss(self._shape) > POOR_LOSS:  # it may be a local minimum
            self._shape = min(self._shape, refit(from_moments(values), values), key=values.loss)


def _acceptance(log_weights: Floats) -> float:
    """Estimates the acceptance of independent draws: the mean lesser weight of a pair of them."""
    weights, count = np.sort(softmax(log_weights)), len(log_weights)
    return max(2 * float(weights @ np.arange(count)[::-1]) / (count - 1), 1e-300)
