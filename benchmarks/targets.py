"""Defines the models that the benchmarks run."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def correlated(dimensions: int) -> Floats:
    """Returns a covariance with variance j in dimension j, and all correlations 0.5."""
    sd = np.sqrt(np.arange(1, dimensions + 1))
    return np.outer(sd, sd) * (np.eye(dimensions) + 1) / 2


_G10_PRECISION = np.linalg.inv(correlated(10))


def g10(x: Floats) -> float:
    return float(-0.5 * (x @ _G10_PRECISION @ x))


def unit_normal_rows(x: Floats) -> Floats:
    return -0.5 * np.square(x).sum(axis=1)


def _spin(turns: int) -> None:
    for _ in range(turns):
        pass


def turns_for(seconds: float) -> int:
    """Returns how many turns of `g10_busy` take this long on an idle core."""
    timings = []
    for _ in range(50):
        started = time.process_time()
        _spin(200_000)
        timings.append(time.process_time() - started)
    return round(200_000 * seconds / float(np.median(timings)))


def g10_busy(x: Floats, turns: int) -> float:
    """Does a fixed amount of work. Watching the clock would hide time lost to other ranks."""
    _spin(turns)
    return g10(x)


def g10_asleep(x: Floats, seconds: float) -> float:
    time.sleep(seconds)
    return g10(x)


_CLOCK = np.random.default_rng()


def g10_uneven(x: Floats, mean: float) -> float:
    time.sleep(_CLOCK.lognormal(np.log(mean) - 0.75**2 / 2, 0.75))
    return g10(x)


class Target(NamedTuple):
    """Holds a posterior with known moments. `log_density` takes one point or rows of points."""

    log_density: Callable[[Floats], Any]
    parameters: dict[str, Any]  # the table of the vector x
    evaluations: int
    mean: Floats
    sd: Floats


def _normal(covariance: Floats, start: list[float], evaluations: int = 200_000) -> Target:
    precision, d = np.linalg.inv(covariance), len(covariance)
    table = {"size": d, "start": start}
    sd = np.sqrt(np.diag(covariance))
    return Target(lambda x: -0.5 * (x @ precision * x).sum(-1), table, evaluations, np.zeros(d), sd)


def _student(d: int, freedom: float, evaluations: int) -> Target:
    precision = np.linalg.inv(correlated(d))

    def log_density(x: Floats) -> Any:
        return -(freedom + d) / 2 * np.log1p((x @ precision * x).sum(-1) / freedom)

    sd = np.sqrt(np.arange(1, d + 1) * freedom / (freedom - 2))
    return Target(log_density, {"size": d, "start": [-5, 15]}, evaluations, np.zeros(d), sd)


def _modes(weights: list[float], centres: Floats, widths: list[float]) -> Target:
    w, s, d = np.array(weights), np.array(widths), centres.shape[1]
    heights = np.log(w) - d * np.log(s * np.sqrt(2 * np.pi))

    def log_density(x: Floats) -> Any:
        squares = np.square(x[..., None, :] - centres).sum(-1)
        return np.logaddexp.reduce(heights - squares / (2 * s * s), axis=-1)

    mean = w @ centres
    sd = np.sqrt(w @ (np.square(centres - mean) + (s * s)[:, None]))
    return Target(log_density, {"size": d, "start": [-10, 10]}, 200_000, mean, sd)


def _banana(d: int, twist: float, turn: Floats | None = None) -> Target:
    def log_density(x: Floats) -> Any:
        x = x if turn is None else x @ turn
        across = x[..., 1] + twist * (np.square(x[..., 0]) - 100)
        return -0.5 * (np.square(x[..., 0]) / 100 + across**2 + np.square(x[..., 2:]).sum(-1))

    variance = np.array([100, 1 + 2e4 * twist**2, *[1] * (d - 2)])
    sd = np.sqrt(variance if turn is None else np.square(turn) @ variance)
    return Target(log_density, {"size": d, "start": [-10, 10]}, 200_000, np.zeros(d), sd)


def _wave(x: Floats) -> Any:
    across = (x[..., 1] - 2 * np.sin(x[..., 0])) / 0.3
    return -0.5 * (np.square(x[..., 0]) / 9 + across**2 + np.square(x[..., 2:]).sum(-1))


def _funnel(x: Floats) -> Any:
    v = x[..., 0]
    return -0.5 * (v * v + np.square(x[..., 1:]).sum(-1) * np.exp(-v) + 5 * v)


def _rotation(d: int) -> Floats:
    return np.linalg.qr(np.random.default_rng(d).standard_normal((d, d)))[0]


TARGETS = {
    "G10": _normal(correlated(10), [-5, 15]),
    "T100": _student(100, 60, 1_000_000),
    "MIX10": _modes([1 / 3, 2 / 3], np.outer([-5, 5], np.ones(10)), [1, 1]),
    "BANANA10": _banana(10, 0.1),
}

# Only dream-mix is measured on these further targets.
_SHAPES = np.linspace(1, 4, 12)
OTHER_TARGETS = {
    "badly scaled, 20-d": _normal(
        _rotation(20) * np.logspace(-6, 2, 20) @ _rotation(20).T, [-10, 10]
    ),
    "t with 5 degrees, 20-d": _student(20, 5, 200_000),
    "bounded gammas, 12-d": Target(
        lambda x: ((_SHAPES - 1) * np.log(x) - x).sum(-1),
        {"size": 12, "min": 0, "max": 60},
        200_000,
        _SHAPES,
        np.sqrt(_SHAPES),
    ),
    "skewed Gumbels, 15-d": Target(
        lambda x: -(x + np.exp(-x)).sum(-1),
        {"size": 15, "start": [-3, 10]},
        200_000,
        np.full(15, np.euler_gamma),
        np.full(15, np.pi / np.sqrt(6)),
    ),
    "three unequal modes, 6-d": _modes(
        [0.2, 0.3, 0.5], np.random.default_rng(1).uniform(-6, 6, (3, 6)), [0.8, 1, 1.3]
    ),
    "two modes, 25-d": _modes([0.25, 0.75], np.outer([-3, 3], np.ones(25)), [1, 1]),
    "rotated banana, 8-d": _banana(8, 0.05, _rotation(8)),
    "sine ridge, 5-d": Target(
        _wave, {"size": 5, "start": [-5, 5]}, 200_000, np.zeros(5), np.sqrt([9, 2.09, 1, 1, 1])
    ),
    "funnel, 6-d": Target(
        _funnel, {"size": 6, "start": [-3, 3]}, 200_000, np.zeros(6), np.exp([0, *[0.25] * 5])
    ),
}
