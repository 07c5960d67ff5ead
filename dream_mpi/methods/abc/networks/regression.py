"""Predicts the summaries of a simulation from its parameters, and the error of that prediction."""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.abc.networks.descent import BATCH, VALIDATION_SHARE, minimise
from dream_mpi.methods.abc.networks.inputs import Inputs
from dream_mpi.methods.abc.networks.layers import Singles, Trace, backward, forward, new_layers
from dream_mpi.problem.prior import Prior

SMOOTHING = 1e-3  # the error, in a summary's spread, below which the loss is a square
FURTHEST, LOG_ERRORS = 1e6, (-12.0, 12.0)  # these limits keep single precision finite
ERROR_WEIGHT = 0.1  # of the expected errors in the gradient, relative to the medians
LARGEST_RATIO = 20.0  # an error counts as at most this many times the expected error
POINTS_AT_ONCE = 1024  # whose arrays stay in the cache


class NeuralRegression:
    """Fits each summary's median, which wild simulations do not upset, and its mean error."""

    def __init__(
        self, prior: Prior, points: Floats, summaries: Floats, steps: int, rng: np.random.Generator
    ) -> None:
        self._inputs = Inputs(prior, points, points)
        low, self._centre, high = np.quantile(summaries, [0.16, 0.5, 0.84], axis=0)
        self._spread = np.where(high > low, (high - low) / 2, np.ptp(summaries, axis=0))
        standard = (summaries - self._centre) / np.where(self._spread > 0, self._spread, 1)
        x, y = self._inputs(points), standard.clip(-FURTHEST, FURTHEST).T.astype(np.float32)
        aside, rest = np.split(rng.permutation(len(points)), [int(VALIDATION_SHARE * len(points))])

        def next_gradients(layers: list[Singles]) -> list[Singles]:
            rows, trace = rest[rng.integers(len(rest), size=BATCH)], Trace([], [])
            medians, expected = _split(forward(layers, x[:, rows], trace))
            sizes = np.hypot(errors := medians - y[:, rows], SMOOTHING)
            by_expected = ERROR_WEIGHT * (1 - np.minimum(sizes / expected, LARGEST_RATIO))
            return backward(layers, trace, np.vstack((errors / sizes, by_expected)) / BATCH)

        def loss(layers: list[Singles]) -> float:
            medians, expected = _split(forward(layers, x[:, aside]))
            sizes = np.hypot(medians - y[:, aside], SMOOTHING)
            return float(np.mean(np.minimum(sizes / expected, LARGEST_RATIO) + np.log(expected)))

        first = new_layers(len(x), np.zeros(2 * len(y), np.float32), rng)
        self._layers = minimise(first, next_gradients, loss, steps)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """Returns the predicted summaries of each point, and their expected errors."""
        parts = np.array_split(points, 1 + len(points) // POINTS_AT_ONCE)
        outputs = np.hstack([forward(self._layers, self._inputs(part)) for part in parts])
        medians, expected = _split(outputs)
        return self._centre + medians.T * self._spread, expected.T * self._spread


def _split(outputs: Singles) -> tuple[Singles, Singles]:
    """Returns the medians and the expected errors that the outputs of the network stand for."""
    half = len(outputs) // 2
    return outputs[:half], np.exp(outputs[half:].clip(*LOG_ERRORS))
