"""Drops most of the proposals of PMC that a regression expects to miss the tolerance.

This is importance sampling with a better proposal, as in lazy ABC (Prangle 2016). The weight of a
particle is divided by its chance of being simulated, so the regression need not be right.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_expit

from dream_mpi.arrays import Arrays, Floats
from dream_mpi.methods.abc.networks.regression import NeuralRegression
from dream_mpi.methods.abc.proposals import Particle
from dream_mpi.problem.prior import Prior

LEAST_CHANCE = 0.005  # of being simulated, which bounds the weights
SURE_SHARE = 0.9  # the share of the particles that would have been simulated for certain
INNER_SHARE = 0.98  # of the particles; the spread of the rest shows how far new ones may reach
NEAREST, LATEST, FEWEST = 10_000, 10_000, 200  # simulations to fit to
STEPS_PER_SIMULATION = 0.25
TICKET, DISTANCE, POINT = range(3)  # the columns of a simulation's row, before its summaries


class Screen:
    """Remembers simulations, and gives the chance with which a stage simulates each point."""

    def __init__(self, prior: Prior, observed: Floats) -> None:
        self._prior, self._observed, self._d = prior, observed, len(prior.marginals)
        self._earlier = self._own = np.empty((0, POINT + self._d + len(observed)))
        self._added: list[Floats] = []
        self._regression: NeuralRegression | None = None
        self._reach = self._blur = np.zeros(len(observed))
        self._log_sure = 0.0

    def add(self, ticket: int, distances: Floats, points: Floats, summaries: Floats) -> None:
        """Remembers the simulations of this stage from number `ticket` on."""
        rows: Floats = np.column_stack(
            (ticket + np.arange(len(points)), distances, points, summaries)
        )
        self._added.append(rows[np.isfinite(rows).all(axis=1)])
        if len(self._added) * len(rows) > LATEST:
            self._gather()

    def _gather(self) -> Floats:
        self._own, self._added = _worth_keeping(np.vstack((self._own, *self._added))), []
        return self._own

    def end_stage(self) -> None:
        """Lets the next fit learn from the simulations of the stage that has ended."""
        self._earlier = _worth_keeping(np.vstack((self._earlier, self._gather())))
        self._own = self._own[:0]

    def fit(self, particles: Floats, weights: Floats, rng: np.random.Generator) -> None:
        """Fits the regression without the particles, and then tries it on them."""
        points, own = particles[:, : self._d], particles[:, self._d :]
        rows = self._earlier[~np.isin(self._earlier[:, TICKET], own[:, Particle.TICKET]), POINT:]
        self._regression = None
        if len(rows) < FEWEST:
            return
        steps = round(STEPS_PER_SIMULATION * len(rows))
        seen, summaries = np.hsplit(rows, [self._d])
        self._regression = NeuralRegression(self._prior, seen, summaries, steps, rng)
        offsets = np.abs(own[:, Particle.SUMMARIES : -1] - self._observed)
        inner, largest = np.quantile(offsets, [INNER_SHARE, 1], axis=0)
        self._reach, self._blur = 2 * largest - inner, (largest - inner) / 2
        logs = self._log_within_reach(points)
        self._log_sure = np.quantile(logs, 1 - SURE_SHARE, weights=weights, method="inverted_cdf")

    def _log_within_reach(self, points: Floats) -> Floats:
        """Returns the log of the chance that each summary is as near as those of the particles.

        The errors of the regression are taken to be independent and logistic.
        """
        assert self._regression is not None
        summaries, errors = self._regression(points)
        errors = np.maximum(errors + self._blur, 1e-300)
        offsets, reach = (summaries - self._observed) / errors, self._reach / errors
        logs = log_expit(reach - offsets) + log_expit(reach + offsets)
        return np.asarray((logs + np.log(-np.expm1(-2 * reach - 1e-6))).sum(axis=1))

    def chances(self, points: Floats) -> Floats:
        """Returns the chance that each of these points, which the prior allows, is simulated.

        The root of the chance of acceptance gives the most effective particles per simulation.
        """
        if self._regression is None or not len(points):
            return np.ones(len(points))
        logs = np.fmin(self._log_within_reach(points) - self._log_sure, 0)
        return np.asarray(np.maximum(np.exp(logs / 2), LEAST_CHANCE))

    def state(self) -> Arrays:
        return {"earlier": self._earlier, "own": self._gather()}

    def restore(self, state: Arrays) -> None:
        self._earlier, self._own, self._added = state["earlier"], state["own"], []


def _worth_keeping(rows: Floats) -> Floats:
    """Returns the nearest and the latest rows. Pruning more often does not change the result."""
    is_kept = np.arange(len(rows), 0, -1) <= LATEST
    is_kept[np.argsort(rows[:, DISTANCE], kind="stable")[:NEAREST]] = True
    return rows[is_kept]
