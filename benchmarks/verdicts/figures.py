"""Counts the runs that are right, flagged, or wrong although called converged."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median

import numpy as np

from benchmarks.harness import Figure
from benchmarks.verdicts.trials import Judged, judged

NUMBERS = range(2000, 2200)  # the defaults were tuned on targets with lower numbers
FOR_EMULATOR = NUMBERS[60:120]  # the emulator was also tuned on the first 60
FOR_PEERS = FOR_EMULATOR[:24]
FOR_NAUTILUS = FOR_PEERS[:12]  # nautilus takes five minutes per target
MOST_WRONG, LEAST_RIGHT, LEAST_COVERED, MOST_WIDTH = 2, 0.85, 0.92, 2.0


def _run(sampler: str, numbers: range) -> list[Judged]:
    with ProcessPoolExecutor(2) as pool:
        return list(pool.map(partial(judged, sampler), numbers))


def _describe(runs: list[Judged]) -> str:
    counts = Counter(run.outcome for run in runs)
    return (
        f"{counts['right']} right, {counts['flagged']} not converged, {counts['wrong']} wrong but "
        f"converged; a median of {median(run.runs for run in runs):,.0f} model runs"
    )


def _evidence(sampler: str, runs: list[Judged]) -> Iterator[Figure]:
    """Compares each estimator's reported errors with its true ones, in the converged runs."""
    converged = [run.evidence for run in runs if run.converged]
    for name in dict.fromkeys(name for scores in converged for name in scores):
        sizes = np.abs([scores[name] for scores in converged if name in scores])
        covered, width = np.mean(sizes <= 2), 0.6745 / np.median(sizes)  # 1 if they are normal
        yield Figure(
            f"{sampler}: log Z by {name}",
            f"within two reported errors in {covered:.1%} of {len(sizes)} runs; "
            f"reported errors are {width:.2f} times the true ones",
            f"at least {LEAST_COVERED:.0%}; at most {MOST_WIDTH:g} times",
            covered >= LEAST_COVERED and width <= MOST_WIDTH,
        )


def verdicts() -> Iterator[Figure]:
    for sampler, numbers in (("dream-mix", NUMBERS), ("smc", NUMBERS), ("emulator", FOR_EMULATOR)):
        runs = _run(sampler, numbers)
        counts = Counter(run.outcome for run in runs)
        is_met = counts["wrong"] <= MOST_WRONG and counts["right"] >= LEAST_RIGHT * len(runs)
        goal = f"at least {LEAST_RIGHT:.0%} right, at most {MOST_WRONG} wrong but converged"
        yield Figure(f"{sampler} on {len(runs)} targets", _describe(runs), goal, is_met)
        yield from _evidence(sampler, runs)


def verdicts_peers() -> Iterator[Figure]:
    """Also runs an earlier release, if DREAM_MPI_RELEASE names a Python that has it."""
    released = ["released dream-mix", "released smc"] * ("DREAM_MPI_RELEASE" in os.environ)
    for sampler in ("dream-mix", "smc", "emulator", *released, "nautilus"):
        numbers = FOR_NAUTILUS if sampler == "nautilus" else FOR_PEERS
        yield Figure(f"{sampler} on {len(numbers)} targets", _describe(_run(sampler, numbers)))
