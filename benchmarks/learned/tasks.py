"""Defines five tasks of sbibm, from their description in Lueckmann et al. (2021)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.harness import public_data
from dream_mpi.arrays import Floats
from dream_mpi.config.schema import Tables

OBSERVATIONS = (2, 3, 4)


def two_moons(x: Floats, rng: np.random.Generator) -> Floats:
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, len(x)), rng.normal(0.1, 0.01, len(x))
    shift = np.column_stack((-np.abs(x[:, 0] + x[:, 1]), x[:, 1] - x[:, 0])) / math.sqrt(2)
    return shift + np.column_stack((radius * np.cos(angle) + 0.25, radius * np.sin(angle)))


def gaussian_linear(x: Floats, rng: np.random.Generator) -> Floats:
    return rng.normal(x, math.sqrt(0.1))


def gaussian_mixture(x: Floats, rng: np.random.Generator) -> Floats:
    return rng.normal(x, rng.choice([1, 0.1], (len(x), 1)))


def slcp(x: Floats, rng: np.random.Generator) -> Floats:
    (first, other), correlation = rng.standard_normal((2, len(x), 4)), np.tanh(x[:, 4:])
    second = correlation * first + np.sqrt(1 - correlation**2) * other
    pairs = x[:, None, :2] + x[:, None, 2:4] ** 2 * np.dstack((first, second))
    return pairs.reshape(len(x), 8)


def sir(x: Floats, rng: np.random.Generator) -> Floats:
    """Takes Runge-Kutta steps of one day on the logs of the susceptible and infected shares."""

    def rates(logs: Floats) -> Floats:
        return np.array([-x[:, 0] * np.exp(logs[1]), x[:, 0] * np.exp(logs[0]) - x[:, 1]])

    logs, infected = np.log([[1 - 1e-6], [1e-6]]) + np.zeros(len(x)), []
    for day in range(154):
        if day % 17 == 0:
            infected.append(np.exp(logs[1]))
        a = rates(logs)
        b = rates(logs + a / 2)
        c = rates(logs + b / 2)
        logs = logs + (a + 2 * b + 2 * c + rates(logs + c)) / 6
    return rng.binomial(1000, np.clip(np.transpose(infected), 0, 1)).astype(float)


class Task(NamedTuple):
    simulate: Callable[[Floats, np.random.Generator], Floats]
    parameters: Tables
    goal: float
    published: float  # the best accuracy at 10,000 simulations, as a mean of ten observations

    def read(self, kind: str, number: int) -> Floats:
        path = public_data(f"sbibm/{self.simulate.__name__}/{kind}_{number}.csv")
        return np.loadtxt(path, delimiter=",", skiprows=1)


def _box(size: int, half: float) -> Tables:
    return {"theta": {"size": size, "min": -half, "max": half}}


_NORMAL = {"theta": {"size": 10, "prior": "normal", "mean": 0, "sd": math.sqrt(0.1)}}
_MEDIANS = np.log([0.4, 0.125]).tolist()
_RATES = {"theta": {"size": 2, "prior": "lognormal", "meanlog": _MEDIANS, "sdlog": [0.5, 0.2]}}
TASKS = (
    Task(two_moons, _box(2, 1), 0.55, 0.554),
    Task(gaussian_linear, _NORMAL, 0.55, 0.536),
    Task(sir, _RATES, 0.56, 0.561),
    Task(gaussian_mixture, _box(2, 10), 0.60, 0.583),
    Task(slcp, _box(5, 3), 0.80, 0.713),
)
