"""Measures what the sampler and the engine cost, apart from the model.

The two sides of a ratio take turns, and the median ratio counts, since a shared machine's speed
drifts.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import cache
from statistics import median

import numpy as np

import dream_mpi
from benchmarks.harness import Figure, run
from benchmarks.targets import g10, turns_for

REPEATS = 5
CLASSIC = "sampler.method=dream-zs"  # so that fitting a mixture is not taken for overhead
CHAINS, GENERATIONS = 32, 6250


def overhead() -> Iterator[Figure]:
    import emcee

    evaluations = CHAINS * GENERATIONS
    start = np.random.default_rng(1).uniform(-5, 15, (CHAINS, 10))
    ours, whole, theirs = [], [], []
    for _ in range(REPEATS):
        began = time.process_time()
        for point in np.tile(start, (GENERATIONS, 1)):
            g10(point)
        own = time.process_time() - began

        began = time.process_time()
        result = dream_mpi.sample(
            g10,
            {"x": {"size": 10, "start": [-5, 15]}},
            method="dream-zs",
            chains=CHAINS,
            generations=GENERATIONS,
            seed=1,
            quiet=True,
        )
        whole.append((time.process_time() - began - own) / evaluations)
        ours.append((result.summary["seconds"] - own) / evaluations)

        began = time.process_time()
        emcee.EnsembleSampler(CHAINS, 10, g10).run_mcmc(start, GENERATIONS)
        theirs.append((time.process_time() - began - own) / evaluations)

    ratio = median(a / b for a, b in zip(ours, theirs, strict=True))
    yield Figure(
        "Overhead per model run: dream-zs on G10, 32 chains", f"{median(ours) * 1e6:.1f} us"
    )
    yield Figure(
        f"Overhead per model run: emcee {emcee.__version__}", f"{median(theirs) * 1e6:.1f} us"
    )
    yield Figure("Ratio of our overhead to emcee's", f"{ratio:.2f}", "at most 0.5", ratio <= 0.5)
    yield Figure("Our overhead with result.nc and the diagnostics", f"{median(whole) * 1e6:.1f} us")


@cache
def message_cost() -> float:
    """Returns rank 0's CPU time per message.

    With one worker per chain, each message holds one point. Wall time would mislead, since the
    workers crowd rank 0 off the cores of a small machine.
    """
    summary = run("g10", 65, CLASSIC, "sampler.chains=64", "sampler.generations=500")
    return float(summary["time"]["rank0_cpu"] / summary["evaluations"])


def throughput() -> Iterator[Figure]:
    rates = []
    for _ in range(3):
        summary = run("g10", 3, CLASSIC, "sampler.chains=32", "sampler.generations=6000")
        rates.append(summary["evaluations"] / summary["seconds"])
    rate = median(rates)
    name = "Model runs per second on G10, 3 ranks, 32 chains"
    yield Figure(name, f"{rate:,.0f}", "at least 30,000", rate >= 30_000)

    cost = message_cost()
    name = "Rank 0's CPU time per message with one point, 65 ranks"
    yield Figure(name, f"{cost * 1e6:.0f} us ({1 / cost:,.0f} per second)")


def speedup() -> Iterator[Figure]:
    turns, ratios, costs = turns_for(1e-3), [], []
    for _ in range(REPEATS + 2):
        settings = (CLASSIC, f"model.options.turns={turns}", "sampler.generations=500")
        alone, together = run("g10_busy", 1, *settings), run("g10_busy", 3, *settings)
        ratios.append(alone["seconds"] / together["seconds"])
        costs.append(alone["time"]["model"] / alone["evaluations"])
        turns = round(turns * 1e-3 / costs[-1])  # follows the machine's drift
    name = f"Speed-up from 1 to 3 ranks: 8 chains, a model of {median(costs) * 1e3:.1f} ms"
    spread = f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    yield Figure(name, spread, "at least 1.6", median(ratios) >= 1.6)
