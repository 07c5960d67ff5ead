"""Simulates three cases of White et al. (2015), and finds their posteriors by quadrature."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp

from dream_mpi.arrays import Floats

WIDE = {"prior": "normal", "mean": 0, "sd": 3}


class Exact(NamedTuple):
    log_z: float
    means: Floats
    sds: Floats


def by_quadrature(log_joint: Floats, *axes: Floats) -> Exact:
    """Integrates `log_joint`, which is given on the evenly spaced grid of the axes."""
    total, grids = logsumexp(log_joint), np.meshgrid(*axes, indexing="ij")
    weights = np.exp(log_joint - total)
    means = np.array([(weights * grid).sum() for grid in grids])
    sds = np.sqrt(
        [(weights * (grid - mean) ** 2).sum() for grid, mean in zip(grids, means, strict=True)]
    )
    return Exact(float(total + sum(math.log(axis[1] - axis[0]) for axis in axes)), means, sds)


def binomial(seed: int) -> tuple[dict[str, Any], Exact]:
    data, theta = np.random.default_rng(seed).binomial(100, 0.6, 10), np.linspace(-2, 3, 5001)
    log_joint = stats.binom.logpmf(data[:, None], 100, expit(theta)).sum(
        axis=0
    ) + stats.norm.logpdf(theta, 0, 3)
    tables = {
        "model": {"builtin": "binomial", "options": {"trials": 100}},
        "parameters": {"logit_p": WIDE},
    }
    return tables | {
        "data": {"values": data},
        "sampler": {"iid": True, "samples": 5000},
    }, by_quadrature(log_joint, theta)


def cir(seed: int) -> tuple[dict[str, Any], Exact]:
    rng, (a, sigma, dt), data = np.random.default_rng(seed), (0.5, 0.15, 0.5), [1.0]
    unit, decay = sigma**2 * (1 - math.exp(-a * dt)) / (4 * a), math.exp(-a * dt)
    for _ in range(9):
        data.append(unit * rng.noncentral_chisquare(4 * a / sigma**2, data[-1] * decay / unit))
    x, theta = np.array(data)[:, None], np.linspace(-5, 2, 7001)
    terms = stats.ncx2.logpdf(
        x[1:], 4 * a * np.exp(theta) / sigma**2, x[:-1] * decay / unit, scale=unit
    )
    tables = {
        "model": {"builtin": "cir", "options": {"a": a, "sigma": sigma}},
        "parameters": {"log_b": {"min": -5, "max": 2}},
    }
    tables |= {
        "data": {"values": data, "time": dt * np.arange(10)},
        "abc": {"epsilon": 0.01},
        "sampler": {},
    }
    return tables, by_quadrature(terms.sum(axis=0) - math.log(7), theta)


def inar(seed: int, length: int = 100) -> tuple[dict[str, Any], Exact]:
    rng, data = np.random.default_rng(seed), [10]
    for _ in range(length - 1):
        data.append(int(rng.binomial(data[-1], 0.7) + rng.poisson(1)))
    first, second = np.linspace(-3, 4, 281), np.linspace(-4, 2.5, 261)
    log_joint = stats.norm.logpdf(first, 0, 3)[:, None] + stats.norm.logpdf(second, 0, 3)
    for before, after in itertools.pairwise(data):
        stayed = np.arange(min(before, after) + 1)[:, None]
        log_joint += np.log(
            stats.binom.pmf(stayed, before, expit(first)).T
            @ stats.poisson.pmf(after - stayed, np.exp(second))
        )
    tables = {"model": {"builtin": "inar"}, "parameters": {"logit_alpha": WIDE, "log_lambda": WIDE}}
    return tables | {"data": {"values": data}, "sampler": {}}, by_quadrature(
        log_joint, first, second
    )


def errors(summary: dict[str, Any], exact: Exact) -> tuple[float, Floats, Floats]:
    """Returns the errors of the log evidence, of the means in sds, and of the sds as shares."""
    means, sds = (
        np.array([found[key] for found in summary["parameters"].values()]) for key in ("mean", "sd")
    )
    return (
        summary["evidence"]["log_z"] - exact.log_z,
        (means - exact.means) / exact.sds,
        sds / exact.sds - 1,
    )
