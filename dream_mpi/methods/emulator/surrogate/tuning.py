"""Chooses a Gaussian process's hyperparameters by its leave-one-out error."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.emulator.space import Whitening, squared_lengths
from dream_mpi.methods.emulator.surrogate.regression import (
    Examples,
    Process,
    Tuning,
    inverse_root,
    trend_root,
)

EXACT_ENOUGH = 0.03  # an error in the log-likelihood that costs no effective draws
# The likelihood's gradient is only followed with at most so many dimensions and runs.
MOST_DIMENSIONS, MOST_RUNS, GRADIENT_STEPS = 20, 450, 20


class Tuner:
    """Tries hyperparameters a few at a time, and keeps the process with the least error."""

    def __init__(
        self,
        examples: Examples,
        score: Callable[[Floats], float],
        central: Ints,
        steepness: float,
        earlier: Tuning | None,
    ) -> None:
        """Makes a quick search, which also tries the `earlier` round's choice.

        `score` gives the error of leave-one-out predictions, and `central` lists the runs near
        which accuracy matters most.
        """
        self._examples, self._score, self._central = examples, score, central
        d = examples.inputs.shape[1]
        self.best = Process(examples, Tuning(np.eye(d) / np.sqrt(12 * d), 1e-4, steepness, 1e-3))
        self.error = score(self.best.left_out)
        if examples.is_shrunk.sum() > len(examples.inputs) / 4:
            self._scan("ridge", 100.0, 4)
        self._learn_metric(4)
        if earlier is not None and self._improves(earlier):
            self._learn_metric(2)

    def refine(self) -> None:
        """Continues with the steps that take longer."""
        if self.error > 10 * EXACT_ENOUGH and self._examples.inputs.shape[1] <= MOST_DIMENSIONS:
            with contextlib.suppress(np.linalg.LinAlgError):
                if self._improves(_more_likely(self._examples, self.best.tuning)):
                    self._learn_metric(2)
        self._scan("nugget", 1 / 30, 3)
        self._scan("metric", 0.5, 2)
        if self._learn_metric(2):
            self._scan("nugget", 1 / 30, 2)

    def _improves(self, tuning: Tuning) -> bool:
        """Keeps a tuning if it is better, and says whether it is better by a clear margin."""
        if (before := self.error) <= EXACT_ENOUGH / 30:
            return False
        with contextlib.suppress(np.linalg.LinAlgError):
            other = Process(self._examples, tuning)
            if (error := self._score(other.left_out)) < before:
                self.best, self.error = other, error
        return self.error < 0.95 * before

    def _repeat(self, change: Callable[[Tuning], Tuning], steps: int) -> bool:
        """Makes a change for as long as it helps, and says whether it ever did."""
        taken = 0
        while taken < steps and self._improves(change(self.best.tuning)):
            taken += 1
        return taken > 0

    def _scan(self, name: str, factor: float, steps: int) -> None:
        """Multiplies one hyperparameter by a factor or, if that does not help, divides it."""

        def times(factor: float) -> Callable[[Tuning], Tuning]:
            return lambda tuning: tuning._replace(**{name: getattr(tuning, name) * factor})

        if not self._repeat(times(factor), steps):
            self._repeat(times(1 / factor), steps)

    def _learn_metric(self, steps: int) -> bool:
        return self._repeat(
            lambda tuning: tuning._replace(metric=self.best.learned_metric(self._central)), steps
        )


def _more_likely(examples: Examples, tuning: Tuning) -> Tuning:
    """Takes some steps toward the metric and the noise with the highest restricted likelihood."""
    rows = slice(None, None, -(-len(examples.inputs) // MOST_RUNS))
    inputs, trend, targets, units, depths = (np.asarray(array[rows]) for array in examples[:5])
    targets, log_depths = targets[:, :5], np.log1p(depths) / 3  # scaled to even out the steps
    (count, d), length = inputs.shape, np.sqrt(9 * inputs.shape[1])
    freedom = count - trend.shape[1] + examples.is_shrunk.sum() * (tuning.ridge >= 1)
    if freedom < 10 * d:
        return tuning

    def loss(x: Floats) -> tuple[float, Floats]:
        centres = inputs @ x[2:].reshape(d, d) / length
        squares = squared_lengths(centres)
        kernel = 1 / (1 + np.maximum(squares[:, None] + squares - 2 * centres @ centres.T, 0))
        noise = np.square(units) * np.exp(2 * x[0] + 2 * x[1] * log_depths)
        root = inverse_root(kernel + np.diag(noise + 1e-10))
        second_root = trend_root(weighted := root @ trend, examples.is_shrunk, tuning.ridge)
        basis = root.T @ (weighted @ second_root.T)
        precision = root.T @ root - basis @ basis.T
        weights = precision @ targets
        misfits = np.maximum((weights * targets).sum(axis=0), 1e-300)
        value = freedom / 2 * np.log(misfits).mean()
        value -= np.log(np.diag(root)).sum() + np.log(np.diag(second_root)).sum()

        slopes = precision - freedom / len(misfits) * (weights / misfits) @ weights.T
        by_noise = np.diag(slopes) * noise
        slopes *= np.square(kernel)
        by_metric = inputs.T @ (slopes @ centres - slopes.sum(axis=1)[:, None] * centres)
        return value, np.r_[by_noise.sum(), by_noise @ log_depths, 2 * by_metric.ravel() / length]

    start, bounds = np.r_[-4, 2, np.eye(d).ravel()], [(-10, 3), (0, 6), *[(None, None)] * d**2]
    options = {"maxfun": GRADIENT_STEPS, "maxiter": GRADIENT_STEPS, "maxls": 5}
    x = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return Tuning(x[2:].reshape(d, d) / length, np.exp(2 * x[0]), x[1] / 3, tuning.ridge)


def unwhitened(tuning: Tuning, whitening: Whitening) -> Tuning:
    """Restates a tuning for inputs that are not whitened, so that the next round can use it."""
    return tuning._replace(metric=whitening.matrix @ tuning.metric)


def whitened(tuning: Tuning | None, whitening: Whitening) -> Tuning | None:
    """Undoes `unwhitened` for a new whitening, unless that is of other inputs."""
    if tuning is None or len(tuning.metric) != len(whitening.root):
        return None
    return tuning._replace(metric=whitening.root.T @ tuning.metric)
