"""Runs simulation-based calibration (Talts et al. 2018) on a pharmacokinetic model.

Parameters are drawn from the prior, and data from the model. If a sampler is right, the rank of the
true value among its draws is uniform. The model is that of one compartment with absorption, at the
sampling times and dose of the theophylline study. Swapping its two rates gives the same curve for
another volume, so many of its posteriors have two modes.
"""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import special, stats

import dream_mpi
from benchmarks.harness import Figure
from dream_mpi.arrays import Floats

HOURS, DOSE = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]), 4.5  # mg/kg
# The means and sds of the logarithms: two rates per hour, litres per kg, and the error in mg/l.
PRIORS = {
    "absorption": (-0.3, 0.7),
    "elimination": (-1.7, 0.7),
    "volume": (-0.7, 0.7),
    "sigma": (-1.0, 0.4),
}
RUNS, DRAWS, LEAST_P = {"dream-mix": 200, "smc": 200, "emulator": 100}, 99, 0.01


def concentrations(logs: Floats) -> Floats:
    absorption, elimination, volume = np.exp(logs[:, :3, None]).swapaxes(0, 1)
    slower, gap = np.minimum(absorption, elimination), np.abs(absorption - elimination)
    return (
        DOSE / volume * absorption * HOURS * np.exp(-slower * HOURS) * special.exprel(-gap * HOURS)
    )


def log_likelihood(logs: Floats, observed: Floats) -> Floats:
    residuals = (observed - concentrations(logs)) / np.exp(logs[:, 3:])
    return -np.square(residuals).sum(axis=1) / 2 - len(HOURS) * logs[:, 3]


def _ranks(method: str, seed: int) -> tuple[Floats, bool]:
    """Returns the rank of the truth in each parameter and the likelihood, and the verdict."""
    rng = np.random.default_rng([seed, 2])
    truth = rng.normal(*np.transpose(list(PRIORS.values())))[None]
    observed = rng.normal(concentrations(truth)[0], np.exp(truth[0, 3]))
    priors = {name: {"prior": "normal", "mean": m, "sd": sd} for name, (m, sd) in PRIORS.items()}
    keys = {"vectorized": True, "method": method, "seed": seed, "quiet": True}
    result = dream_mpi.sample(log_likelihood, priors, options={"observed": observed}, **keys)
    draws = np.column_stack([result.posterior[name].ravel() for name in PRIORS])
    points = np.vstack((truth, rng.permutation(draws)[:DRAWS]))
    measures = np.column_stack((points, log_likelihood(points, observed)))
    ranks = (measures[1:] < measures[0]).sum(axis=0)
    return (ranks + rng.random(len(ranks))) / (DRAWS + 1), result.converged


def calibration() -> Iterator[Figure]:
    """Tests the ranks, and their distances from the middle, which show a wrong spread sooner."""
    for method, runs in RUNS.items():
        with ProcessPoolExecutor(2) as pool:
            shares, converged = map(
                np.array, zip(*pool.map(partial(_ranks, method), range(runs)), strict=True)
            )
        tested = np.hstack((shares, np.abs(2 * shares - 1))).T
        p = min(len(tested) * min(stats.kstest(column, "uniform").pvalue for column in tested), 1)
        covered = np.mean(np.abs(shares[:, :-1] - 0.5) < 0.45)
        yield Figure(
            f"{method}, {runs} data sets",
            f"p = {p:.2f} over {len(tested)} tests; 90% intervals hold {covered:.1%} of the true "
            f"values; {converged.sum()} runs converged",
            f"p above {LEAST_P}",
            p > LEAST_P,
        )
