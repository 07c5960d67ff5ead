"""Emulates the model's simulation, and puts that through the true likelihood.

A simulation is far nearer to linear in the parameters than a sum of squared residuals is. So about
d runs teach what would take d^2 / 2 otherwise, and the likelihood's own variables need none
(Cleary et al. 2021).
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from sklearn.utils.extmath import randomized_svd

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.emulator.space import ContinuousSpace, Transform
from dream_mpi.methods.emulator.surrogate.regression import (
    LINEAR,
    QUADRATIC,
    Examples,
    Tuning,
    polynomial,
    term_count,
    trend_left_out,
)
from dream_mpi.methods.emulator.surrogate.training import Training, candidate_coordinates
from dream_mpi.methods.emulator.surrogate.tuning import Tuner, unwhitened, whitened
from dream_mpi.problem.likelihoods.base import Likelihood

VALUES_AT_A_TIME = 2**19


class Simulations(NamedTuple):
    """Says how to judge a simulation, and on which dimensions of a position it depends."""

    likelihood: Likelihood
    columns: Ints

    def values(self, outputs: Floats, points: Floats) -> Floats:
        """Returns the log-likelihoods of flattened outputs, and minus infinity for a failure."""
        values = self.likelihood(outputs.reshape(-1, *self.likelihood.shape), points)
        return np.where(np.isfinite(values), values, -np.inf)


class Components:
    """Describes simulations, or their logarithms, by their leading principal components."""

    def __init__(self, outputs: Floats, training: Training, in_logs: bool, most: int) -> None:
        self._in_logs = in_logs
        series = np.log(outputs) if in_logs else outputs.copy()
        series[:, ~np.isfinite(series).all(axis=0)] = 0  # which the likelihood must have ignored
        centre = series[training.is_good].mean(axis=0)
        series -= centre
        spread = np.sqrt(np.square(series[training.is_good]).mean(axis=0))
        spread += 0.1 * np.median(spread) + 1e-6 * spread.max() + 1e-300
        series /= spread
        weighted = series / (1 + training.depths[:, None]) ** 2
        axes = randomized_svd(weighted, min(most, *series.shape), n_iter=1, random_state=0)[2]
        self.scores = series @ axes.T
        self._axes = np.vstack((axes * spread, centre))

    def outputs(self, scores: Floats) -> Floats:
        """Returns the simulations that have these scores."""
        series: Floats = np.column_stack((scores, np.ones(len(scores)))) @ self._axes
        return np.exp(series, out=series) if self._in_logs else series


class Description:
    """Is one choice of components for the simulation, and of coordinates for its parameters."""

    def __init__(
        self,
        space: ContinuousSpace,
        training: Training,
        simulations: Simulations,
        components: Components,
        transform: Transform,
    ) -> None:
        self._space, self._training, self._simulations = space, training, simulations
        self._components, self._transform = components, transform
        self.whitening = training.whitening(transform, simulations.columns)
        count, d = len(training.tickets), len(simulations.columns)
        self._degree = QUADRATIC if count > 2 * term_count(d, QUADRATIC) else LINEAR
        white, trend = self.inputs(training.positions)
        is_shrunk, units = np.arange(trend.shape[1]) > d, np.ones(count)
        self.examples = Examples(white, trend, components.scores, units, training.depths, is_shrunk)

    def inputs(self, positions: Floats) -> tuple[Floats, Floats]:
        """Returns the whitened inputs and the trend's terms."""
        transform = self._transform(self._space.rounded(positions))
        white = self.whitening(transform[:, self._simulations.columns])
        return white, polynomial(white, self._degree)

    def values(self, scores: Floats, positions: Floats) -> Floats:
        """Returns the log-likelihoods of the simulations that have these scores."""
        points, values = self._space.points(positions), np.empty(len(positions))
        step = max(VALUES_AT_A_TIME // math.prod(self._simulations.likelihood.shape), 1)
        for first in range(0, len(points), step):
            rows = slice(first, first + step)
            outputs = self._components.outputs(scores[rows])
            values[rows] = self._simulations.values(outputs, points[rows])
        return values

    def error(self, left_out: Floats) -> float:
        """Returns the error in the log-likelihood that leave-one-out predictions show."""
        training, rows = self._training, self._training.central
        return training.error(self.values(left_out[rows], training.positions[rows]), rows)


class SimulationEmulator:
    """Predicts the log-likelihood from a Gaussian process for the simulation's components."""

    def __init__(
        self,
        space: ContinuousSpace,
        training: Training,
        outputs: Floats,
        simulations: Simulations,
        earlier: Tuning | None,
    ) -> None:
        most = 2 * len(simulations.columns) + 30
        in_logs = (False,) if (outputs <= 0).any() else (False, True)
        kinds = [Components(outputs, training, logs, most) for logs in in_logs]
        choices = itertools.product(kinds, candidate_coordinates(space, training.cloud))
        self._description = best = min(
            (Description(space, training, simulations, *choice) for choice in choices),
            key=lambda one: one.error(trend_left_out(one.examples)),
        )
        start = whitened(earlier, best.whitening)
        tuner = Tuner(best.examples, best.error, training.central, 1.0, start)
        tuner.refine()
        self._process, self.training = tuner.best, training
        self.tuning = unwhitened(tuner.best.tuning, best.whitening)
        self.left_out = best.values(tuner.best.left_out, training.positions)
        self.error = training.error(self.left_out)
        self._usual_variance = np.median(tuner.best.left_out_variances[training.central])

    def __call__(self, positions: Floats) -> tuple[Floats, Floats]:
        """Returns the log-likelihood at each position, and the error to be expected of it."""
        scores, variances = self._process.predict(*self._description.inputs(positions))
        errors = self.error * np.sqrt(variances / self._usual_variance)
        return self._description.values(scores, positions), errors
