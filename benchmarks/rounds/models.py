"""Defines the models that the benchmark runs, apart from the built-in ones."""

from __future__ import annotations

import json
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats

FUNNEL_MEANS = np.array([21.0, 5, -6, 9, 2, -1, 14])
FUNNEL_ERRORS = np.array([13.0, 9, 15, 12, 10, 11, 12])
_LINEAR, _WAVY = np.random.default_rng(0).standard_normal((2, 500, 50)) / np.sqrt(50)
_SD = np.sqrt(np.arange(1, 11))
G10_COVARIANCE = np.outer(_SD, _SD) * (np.eye(10) + 1) / 2
_G10_PRECISION = np.linalg.inv(G10_COVARIANCE)
_CLOCK = np.random.default_rng()


def g10(x: Floats) -> float:
    return -x @ _G10_PRECISION @ x / 2


def banana(x: Floats) -> float:
    return -(x[0] ** 2 / 100 + (x[1] + 0.1 * x[0] ** 2 - 10) ** 2 + x[2:] @ x[2:]) / 2


def modes(x: Floats, weights: list[float], centres: list[float], sds: list[float]) -> float:
    """Returns the log density of normal modes whose centres lie on the diagonal."""
    squares = np.square(x[:, None] - centres).sum(axis=0) / np.square(sds)
    scales = len(x) * np.log(np.multiply(sds, np.sqrt(2 * np.pi)))
    return np.logaddexp.reduce(np.log(weights) - scales - squares / 2)


@cache
def _posteriordb(file: str) -> dict[str, Any]:
    return {name: np.array(value) for name, value in json.loads(Path(file).read_text()).items()}


def autoregression(x: Floats, file: str) -> float:
    """Is posteriordb's arK, with an intercept, five coefficients and sigma."""
    windows = np.lib.stride_tricks.sliding_window_view(_posteriordb(file)["y"], 6)
    residuals = windows[:, 5] - x[0] - windows[:, 4::-1] @ x[1:6]
    return -np.square(residuals / x[6]).sum() / 2 - len(windows) * np.log(x[6])


def diamonds(x: Floats, file: str) -> float:
    """Is posteriordb's regression with 25 coefficients and sigma, from its sums of squares."""
    sums, slopes, sigma = _posteriordb(file), x[:25], x[25]
    misfit = sums["yy"] + (sums["xx"] @ slopes - 2 * sums["xy"]) @ slopes
    return -misfit / (2 * sigma**2) - sums["rows"] * np.log(sigma)


def gp_poisson(x: Floats, file: str) -> float:
    """Is posteriordb's gp_pois_regr, with a length, an amplitude and 11 normal numbers."""
    data = _posteriordb(file)
    kernel = np.exp(-np.square(np.subtract.outer(data["x"], data["x"]) / x[0]) / 2)
    log_rates = np.linalg.cholesky(x[1] ** 2 * kernel + 1e-10 * np.eye(len(kernel))) @ x[2:]
    return (data["k"] * log_rates - np.exp(log_rates)).sum()


def funnel(x: Floats) -> float:
    """Is a centred hierarchical model, with a mean, an sd and the effects of seven groups."""
    mean, sd, effects = x[0], x[1], x[2:]
    squares = np.square((effects - FUNNEL_MEANS) / FUNNEL_ERRORS) + np.square((effects - mean) / sd)
    return (-squares / 2 - np.log(sd)).sum()


def mildly_nonlinear(x: Floats) -> Floats:
    """Simulates 500 observations from 50 parameters."""
    linear = _LINEAR @ x
    return linear + 0.3 * np.sin(_WAVY @ x) + 0.05 * linear**2


def mildly_nonlinear_data() -> Floats:
    rng = np.random.default_rng(1)
    return mildly_nonlinear(rng.standard_normal(50)) + 0.2 * rng.standard_normal(500)


def sleeping_hymod(
    x: Floats, rain: Floats, evaporation: Floats, area: float, seconds: float, sigma: float
) -> Floats:
    """Is HYMOD, but takes a lognormal time with a mean of `seconds` and this sigma."""
    from dream_mpi.models.watersheds import watershed

    time.sleep(_CLOCK.lognormal(np.log(seconds) - sigma**2 / 2, sigma))
    return watershed("hymod", rain, evaporation, area)(x[None])[0]
