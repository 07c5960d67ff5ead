"""Measures the speed of the built-in simulators."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.harness import Figure
from dream_mpi.models import builtin
from dream_mpi.models.watersheds import watershed

RECORD = Path(__file__).parents[1] / "examples/hymod/synthetic.txt"


# The usual ranges, from which points are drawn; and the goal, in ns per simulated day.
WATERSHEDS = {
    "hymod": ([1, 0.1, 0.1, 0, 0.1], [500, 2, 0.99, 0.1, 0.99], 50),
    "hmodel": ([0.5, 10, 0, 1e-6, -10, 0, 0], [10, 1000, 100, 100, 10, 10, 150], None),
    "sacsma": (
        [1, 1, 1, 1, 1, 0, 0.1, 1e-4, 0.01, 1, 1, 0, 0, 0, 0, 0, 0.3],
        [150, 150, 500, 1000, 1000, 0.4, 0.5, 0.025, 0.25, 250, 5, 0.1, 0.6, 1, 0, 0, 0.3],
        300,
    ),
}


def simulators() -> Iterator[Figure]:
    record = np.loadtxt(RECORD, skiprows=2)
    rain = record[:, 5:].sum(axis=1)
    for name, (low, high, goal) in WATERSHEDS.items():
        simulate, costs = watershed(name, rain, record[:, 4].copy()), []
        for batch in np.random.default_rng(1).uniform(
            low, high, (9, 500 if goal else 50, len(low))
        ):
            began = time.process_time()
            days = simulate(batch).size
            costs.append((time.process_time() - began) / days * 1e9)
        yield Figure(
            f"{name}: time per simulated day ({np.mean(rain > 0):.0%} of days wet)",
            f"{median(costs):,.0f} ns",
            f"at most {goal} ns" if goal else "",
            not goal or median(costs) <= goal,
        )

    x, years = np.array([0.55, 0.028, 0.8, 0.024, 34, 5.9]), np.arange(21.0)
    began = time.process_time()
    builtin.lotka_volterra(years)(np.tile(x, (20_000, 1)))
    ours = (time.process_time() - began) / 20_000

    def slope(_: float, y: list[float]) -> list[float]:
        return [(x[0] - x[1] * y[1]) * y[0], (x[3] * y[0] - x[2]) * y[1]]

    began = time.process_time()
    for _ in range(20):
        solve_ivp(slope, (0, 20), x[4:], "DOP853", t_eval=years, rtol=1e-9, atol=0)
    theirs = (time.process_time() - began) / 20
    versus = f"{ours * 1e6:.0f} us ({theirs / ours:,.0f} times as fast as SciPy's DOP853)"
    yield Figure("Lotka-Volterra: time to simulate 20 years", versus)
