"""Measures piecewise ABC on the four cases of White et al. (2015)."""

from __future__ import annotations

import json
import math
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import dream_mpi
from benchmarks import markov_cases
from benchmarks.harness import EXAMPLES, Figure, command, public_data
from dream_mpi.methods.piecewise.reactions import Network

SEEDS = range(1, 6)
# The goal for the error of the log evidence, and the paper's with its Gaussian and kernel products.
CASES = {"binomial": (0.05, 0.05, 0.09), "cir": (0.15, 5.36, 0.21), "inar": (0.5, 24.6, 2.1)}


def _errors(
    name: str, seed: int, refine: bool, densities: tuple[str, ...]
) -> Iterator[tuple[float, float, float]]:
    """Yields the errors of each density. All densities use the same samples."""
    tables, exact = getattr(markov_cases, name)(seed)
    with tempfile.TemporaryDirectory() as folder:
        for density in densities:
            tables["sampler"] |= {"method": "pw-abc", "refine": refine, "density": density}
            summary = dream_mpi.run(tables | {"seed": seed, "output": folder}, quiet=True).summary
            log_z, means, sds = markov_cases.errors(summary, exact)
            yield abs(log_z), np.abs(means).max(), np.abs(sds).max()


def piecewise_accuracy() -> Iterator[Figure]:
    """Gives medians over five data sets, each with the paper's number of samples."""
    for name, (goal, *paper) in CASES.items():
        log_z, mean, sd = np.median(
            [next(_errors(name, seed, True, ("mixture",))) for seed in SEEDS], axis=0
        )
        found = f"{log_z:.3f}; {mean:.3f} sd; {sd:.1%}"
        yield Figure(
            f"{name}: errors of log Z; means; sds",
            found,
            f"at most {goal}; 0.15 sd; 10%",
            log_z <= goal and mean <= 0.15 and sd <= 0.1,
        )
        plain = np.median(
            [list(_errors(name, seed, False, ("gaussian", "kernel"))) for seed in SEEDS], axis=0
        )
        for density, (log_z, mean, sd), theirs in zip(
            ("Gaussian", "kernel"), plain, paper, strict=True
        ):
            yield Figure(
                f"{name}, plain {density}: errors of log Z; means; sds",
                f"{log_z:.2f}; {mean:.2f} sd; {sd:.0%}",
                f"log Z in the paper, on other data: {theirs}",
            )


def _timed(run_file: str, ranks: int, *settings: str) -> tuple[dict[str, Any], float]:
    with tempfile.TemporaryDirectory() as folder:
        began, words = time.perf_counter(), (f"output={folder}", *settings)
        subprocess.run(
            command(EXAMPLES / "piecewise" / run_file, ranks, words), check=True, timeout=3600
        )
        return json.loads(Path(folder, "summary.json").read_text()), time.perf_counter() - began


def piecewise_speed() -> Iterator[Figure]:
    summary, seconds = _timed("run.toml", 1)
    found = f"{seconds:.1f} s for {summary['evaluations']:,} simulations"
    yield Figure(
        "INAR(1): time of the whole command on one core", found, "under 30 s", seconds < 30
    )
    network = Network({"a": "x -> 2 x", "b": "x + y -> 2 y", "c": "y ->"}, ["x", "y"], 2)
    began = time.perf_counter()
    events = network.simulate(np.tile([1, 0.005, 0.6], (50_000, 1)), [145, 93], 2, 10**6, 1)[1]
    each = (time.perf_counter() - began) / events * 1e9
    yield Figure("Gillespie: time per event", f"{each:.1f} ns", "at most 20 ns", each <= 20)


def piecewise_predators(ranks: int = 3) -> Iterator[Figure]:
    """Makes one run to convergence, and a second run with the example's smaller size."""
    data, runs = f"data.file={public_data('lotka_volterra/lvperfect.csv')}", []
    for seed, size in ((1, ("sampler.samples=1000", "sampler.budget=3e7")), (2, ())):
        summary, seconds = _timed("lotka_volterra.toml", ranks, data, f"seed={seed}", *size)
        runs.append(summary)
        found = f"{seconds / 60:.1f} min, {summary['evaluations']:,} simulations"
        yield Figure(
            f"Seed {seed}: wall time on {ranks} ranks", found, "under 30 min", seconds < 1800
        )
        goal = ("converged", summary["converged"]) if size else ()
        yield Figure(f"Seed {seed}: verdict", summary["verdict"], *goal)
        ends = [(math.exp(p["q2.5"]), math.exp(p["q97.5"])) for p in summary["parameters"].values()]
        yield Figure(
            f"Seed {seed}: 95% intervals of the rates",
            "; ".join(f"{a:.4g} to {b:.4g}" for a, b in ends),
            "hold 1; 0.005; 0.6",
        )
        yield Figure(
            f"Seed {seed}: log evidence",
            "{log_z:.2f} +/- {standard_error:.2f}".format(**summary["evidence"]),
        )
    one, other = (
        [(run["evidence"]["log_z"], run["evidence"]["standard_error"])]
        + [(p["mean"], p["mcse_mean"]) for p in run["parameters"].values()]
        for run in runs
    )
    scores = [abs(a - b) / math.hypot(s, t) for (a, s), (b, t) in zip(one, other, strict=True)]
    yield Figure(
        "Differences between the seeds in log Z and in the means, in reported errors",
        ", ".join(f"{s:.1f}" for s in scores),
        "below 3",
        max(scores) < 3,
    )
