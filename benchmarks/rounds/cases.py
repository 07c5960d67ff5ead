"""Lists the problems, each as the tables of a run file, with the answers that are known."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.harness import EXAMPLES, public_data
from benchmarks.rounds import models
from dream_mpi.config.run_file import read_tables
from dream_mpi.config.schema import Tables

MODELS = Path(models.__file__)


class Answer(NamedTuple):
    """Describes a posterior, and its evidence if that is defined."""

    mean: Sequence[float]
    sd: Sequence[float]
    weights: Sequence[float] = ()  # of its modes
    log_z: float = math.nan
    log_z_error: float = 0.0


class Case(NamedTuple):
    """Is one problem. Without an exact answer, a long run of `dream-mix` gives one."""

    tables: Callable[[], Tables]
    most_rounds: int | None = None  # the goal; without one, it need only be right or unconverged
    exact: Answer | None = None
    centres: Sequence[float] = ()  # of its modes, on the diagonal
    traps_chains: bool = False  # if so, that long run is one of `smc`


def _python(function: str, parameters: Tables, **options: object) -> Tables:
    return {
        "model": {"python": f"{MODELS}:{function}", "options": options},
        "parameters": parameters,
    }


def _normal(sd: float, mean: float = 0, **more: object) -> Tables:
    return {"prior": "normal", "mean": mean, "sd": sd, **more}


def _posteriordb(name: str, **parameters: Tables) -> Callable[[], Tables]:
    def tables() -> Tables:
        file = public_data(f"../cases/references/{name}/data.json")
        return _python(name.replace("-", "_"), parameters, file=str(file))

    return tables


def _example(run_file: str, on_leaf_river: bool) -> Callable[[], Tables]:
    def tables() -> Tables:
        found = read_tables(EXAMPLES / run_file)
        if on_leaf_river:
            found["data"]["file"] = str(public_data("leaf_river/bound.txt"))
        return {name: table for name, table in found.items() if name not in ("sampler", "evidence")}

    return tables


def _g10() -> Case:
    covariance, box = models.G10_COVARIANCE, {"size": 10, "min": -20, "max": 20}
    log_z = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2 - 10 * math.log(40)
    exact = Answer(np.zeros(10), np.sqrt(np.diag(covariance)), (), log_z)
    return Case(lambda: _python("g10", {"x": box}), 6, exact)


def _banana() -> Case:
    low, high = np.array([[-50, -280, *[-10] * 8], [50, 30, *[10] * 8]])
    box = {"size": 10, "min": low.tolist(), "max": high.tolist()}
    log_z = 5 * math.log(2 * math.pi) + math.log(10) - np.log(high - low).sum()
    exact = Answer(np.zeros(10), np.sqrt([100, 201, *[1] * 8]), (), log_z)
    return Case(lambda: _python("banana", {"x": box}), 40, exact)


def _modes(
    d: int, end: float, weights: list[float], centres: list[float], sds: list[float]
) -> Case:
    box, mean = {"size": d, "min": -end, "max": end}, np.dot(weights, centres)
    sd = math.sqrt(np.dot(weights, np.square(centres - mean) + np.square(sds)))
    exact = Answer([mean] * d, [sd] * d, weights, -d * math.log(2 * end))
    options = {"weights": weights, "centres": centres, "sds": sds}
    return Case(lambda: _python("modes", {"x": box}, **options), 25, exact, centres)


def _funnel() -> Case:
    """Integrates over the sd of the effects. Given that, all else is normal."""
    angles = (np.arange(200_000) + 0.5) / 200_000 * np.pi / 2
    sd, y, errors = 5 * np.tan(angles)[:, None], models.FUNNEL_MEANS, models.FUNNEL_ERRORS
    totals = sd**2 + errors**2
    variance = 1 / (1 / 25 + (1 / totals).sum(axis=1, keepdims=True))
    mean = variance * (y / totals).sum(axis=1, keepdims=True)
    logs = stats.norm.logpdf(y, mean, np.sqrt(totals)).sum(axis=1, keepdims=True)
    weights = (np.exp(logs - mean**2 / 50) * np.sqrt(variance)).ravel()
    pull = errors**2 / totals
    means = np.hstack((mean, sd, y + pull * (mean - y)))
    variances = np.hstack((variance, 0 * sd, pull * sd**2 + pull**2 * variance))
    first, second = (np.average(m, axis=0, weights=weights) for m in (means, variances + means**2))
    parameters = {
        "mu": _normal(5),
        "tau": {"prior": "halfcauchy", "scale": 5},
        "theta": {"size": 7, "start": [-10, 20]},
    }
    exact = Answer(first, np.sqrt(second - first**2))
    return Case(lambda: _python("funnel", parameters), None, exact)


def _mildly_nonlinear() -> Tables:
    return _python("mildly_nonlinear", {"x": _normal(1, size=50)}) | {
        "data": {"values": models.mildly_nonlinear_data().tolist()},
        "likelihood": {"kind": "gaussian", "sigma": 0.2},
    }


CASES = {
    "G10": _g10(),
    "Leaf River": Case(_example("hymod/run.toml", True), 10),
    "autoregression": Case(
        _posteriordb(
            "autoregression",
            alpha=_normal(10),
            beta=_normal(10, size=5),
            sigma={"prior": "halfcauchy", "scale": 2.5},
        ),
        12,
    ),
    "lynx-hare": Case(_example("lynx_hare/run.toml", False), 16),
    "MIX10": _modes(10, 20, [1 / 3, 2 / 3], [-5, 5], [1, 1]),
    "three modes": _modes(6, 10, [0.5, 0.3, 0.2], [-5, 0, 5], [0.5, 1, 0.7]),
    "BANANA10": _banana(),
    "diamonds": Case(
        _posteriordb(
            "diamonds",
            b=_normal(1, size=24),
            intercept={"prior": "t", "df": 3, "loc": 8, "scale": 10},
            sigma={"prior": "t", "df": 3, "scale": 10, "min": 0},
        ),
        40,
    ),
    "50 parameters": Case(_mildly_nonlinear, 20),
    "SAC-SMA": Case(_example("watershed_choice/sacsma.toml", True), traps_chains=True),
    "gp-poisson": Case(
        _posteriordb(
            "gp-poisson",
            rho={"prior": "gamma", "a": 25, "scale": 0.25},
            alpha={"prior": "halfnormal", "sd": 2},
            z=_normal(1, size=11),
        )
    ),
    "funnel": _funnel(),
}
