"""Measures the gain from more ranks. The models sleep, so that many ranks fit on few cores."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import dream_mpi
from benchmarks.engine import message_cost
from benchmarks.harness import MPIRUN, Figure, command, project, run
from benchmarks.targets import TARGETS

PLOT = Path(__file__).parents[1] / "docs/images/scaling.png"
WANTED = 1000  # effective draws
SLEEP = 0.02


def uneven() -> Iterator[Figure]:
    settings = ("model.options.mean=0.1", "sampler.chains=62", "sampler.generations=300")
    spent = run("g10_uneven", 32, *settings)["time"]
    busy = spent["model"] / spent["workers"]
    name = "Workers busy with model runs that are used: 32 ranks, 62 chains, lognormal times"
    yield Figure(name, f"{busy:.1%}", "at least 85%", busy >= 0.85)
    line = [
        MPIRUN,
        "-n",
        "32",
        sys.executable,
        "-m",
        "mpi4py.futures",
        "-m",
        "benchmarks.emcee_pool",
    ]
    theirs = subprocess.run(line, capture_output=True, text=True, check=True, timeout=900).stdout
    yield Figure("Workers busy: emcee on an MPI pool, 32 ranks, 62 walkers", f"{float(theirs):.1%}")


def few_chains() -> Iterator[Figure]:
    settings = ("sampler.method=dream-zs", "sampler.chains=4", "sampler.generations=600")
    results = []
    for ranks in (5, 33):
        with project("g10_asleep") as run_file:
            line = command(run_file, ranks, ("model.options.seconds=0.05", *settings))
            subprocess.run(line, check=True, timeout=900, stderr=subprocess.DEVNULL)
            result = dream_mpi.load(run_file.parent / "out")
            results.append((result.summary, result.posterior["x"]))
    (few, draws), (many, same_draws) = results
    ratio, same = few["seconds"] / many["seconds"], np.array_equal(draws, same_draws)
    name = "Speed-up from 5 to 33 ranks: dream-zs, 4 chains, a model of 50 ms"
    found = f"{ratio:.2f}, {'identical' if same else 'DIFFERENT'} draws"
    yield Figure(name, found, "at least 2.5", ratio >= 2.5 and same)
    extra = many["time"]["lookahead_unused"] / many["evaluations"]
    yield Figure("Unused look-ahead model runs per used one", f"{extra:.1f}")


def _shortest_run(method: str, width: int) -> tuple[dict[str, int], int]:
    """Returns the smallest size that gives WANTED effective draws on G10, and its model runs.

    The size grows by a quarter at a time. Ranks change no draw, so this search needs none.
    """
    target = TARGETS["G10"]
    parameters = {"x": {"size": 10, "min": -20, "max": 20}}
    budget = max(width, 1200) if method == "smc" else 100
    while True:
        size = {"samples": budget} if method == "smc" else {"chains": width, "generations": budget}
        result = dream_mpi.sample(
            target.log_density,
            parameters,
            vectorized=True,
            method=method,
            seed=1,
            quiet=True,
            **size,
        )
        if min(found["ess_bulk"] for found in result.summary["parameters"].values()) >= WANTED:
            return size, result.summary["evaluations"]
        budget += budget // 4


def scaling() -> Iterator[Figure]:
    """Measures up to 64 ranks, and projects beyond that from rank 0's cost per message."""
    measured = {}
    box = "parameters.x={size=10, min=-20, max=20}"
    for ranks in (9, 17, 33, 64):
        size, _ = _shortest_run("dream-mix", ranks - 1)
        settings = [f"sampler.{key}={value}" for key, value in size.items()]
        summary = run("g10_asleep", ranks, box, f"model.options.seconds={SLEEP}", *settings)
        measured[ranks] = summary["seconds"] / SLEEP
        name = f"Time to an ESS of {WANTED:,}: dream-mix, {ranks} ranks, one chain per worker"
        yield Figure(name, f"{summary['seconds']:.1f} s, or {measured[ranks]:,.0f} model run times")

    cost, projected = message_cost(), {}
    for ranks in (64, 256, 1024, 4096):
        evaluations = _shortest_run("smc", ranks - 1)[1]
        projected[ranks] = [
            evaluations * max(1 / (ranks - 1), cost / model) for model in (SLEEP, 1)
        ]
        quick, slow = projected[ranks]
        name = f"**Projection** for smc on {ranks:,} ranks, with models of 20 ms and 1 s"
        yield Figure(name, f"{quick:,.0f} and {slow:,.0f} model run times")
    limit = f"{SLEEP / cost:,.0f} and {1 / cost:,.0f} ranks"
    yield Figure(
        f"Where rank 0 becomes the limit for those models, at {cost * 1e6:.0f} us per message",
        limit,
    )
    _plot(measured, projected)


def _plot(measured: dict[int, float], projected: dict[int, list[float]]) -> None:
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(6.4, 4), layout="constrained")
    axes = canvas.subplots()
    axes.loglog(
        list(measured), list(measured.values()), "o-", label="dream-mix, measured (20 ms model)"
    )
    quick, slow = np.transpose(list(projected.values()))
    axes.loglog(list(projected), quick, "s--", label="smc, projected (20 ms model)")
    axes.loglog(list(projected), slow, "^:", label="smc, projected (1 s model)")
    ticks = [8, 16, 64, 256, 1024, 4096]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="MPI ranks", ylabel="Wall time, in model run times")
    axes.set_title(f"Time to {WANTED:,} effective draws of a 10-d normal")
    axes.grid(alpha=0.3)
    axes.legend()
    canvas.savefig(PLOT, dpi=110)
