"""Measures the learned likelihood's accuracy, cost and coverage."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator
from statistics import mean
from typing import NamedTuple

import numpy as np

import dream_mpi
from benchmarks.harness import EXAMPLES, Figure, example, public_data
from benchmarks.learned.tasks import OBSERVATIONS, TASKS, Task
from benchmarks.two_sample import classifier_accuracy

METHOD, BUDGET = "learned-likelihood", 10_000


class Trial(NamedTuple):
    accuracy: float
    seconds: float  # of CPU time, apart from the model
    converged: bool


def trial(task: Task, number: int, method: str, budget: int) -> Trial:
    abc, began = {"observed": task.read("observation", number).tolist()}, time.process_time()
    settings = {"method": method, "budget": budget, "seed": 100 + number, "quiet": True}
    result = dream_mpi.sample(task.simulate, task.parameters, abc=abc, vectorized=True, **settings)
    seconds = time.process_time() - began - result.summary["time"]["model"]
    accuracy = classifier_accuracy(result.posterior["theta"][0], task.read("reference", number))
    return Trial(accuracy, seconds, result.converged)


def sbibm() -> Iterator[Figure]:
    for task in TASKS:
        name = task.simulate.__name__
        trials = [trial(task, number, METHOD, BUDGET) for number in OBSERVATIONS]
        accuracy, seconds = mean(t.accuracy for t in trials), max(t.seconds for t in trials)
        goal = f"at most {task.goal:.2f}; published {task.published}"
        passed = f"{sum(t.converged for t in trials)} of {len(trials)} converged"
        yield Figure(
            f"{name}: classifier accuracy", f"{accuracy:.3f}; {passed}", goal, accuracy <= task.goal
        )
        yield Figure(
            f"{name}: longest fitting time", f"{seconds:.0f} s", "at most 60 s", seconds <= 60
        )
        for budget in (BUDGET, 10**6):
            accuracy = mean(trial(task, n, "abc-pmc", budget).accuracy for n in OBSERVATIONS)
            yield Figure(f"{name}: accuracy of abc-pmc, {budget:,} simulations", f"{accuracy:.3f}")


def learned_growth() -> Iterator[Figure]:
    earlier = np.inf
    for budget in (10**4, 10**5, 10**6):
        accuracy, seconds, _ = trial(TASKS[-1], OBSERVATIONS[0], METHOD, budget)
        name = f"slcp, {budget:,} simulations: fitting time; classifier accuracy"
        found = f"{seconds:.0f} s; {accuracy:.3f}"
        yield Figure(name, found, "at most ten times the time before", seconds <= 10 * earlier)
        earlier = seconds


def learned_coverage() -> Iterator[Figure]:
    """Fits 100 data sets of the moving-average example, from one table of simulations."""
    rng, run_file, held = np.random.default_rng(1), "moving_average/run.toml", []
    with tempfile.TemporaryDirectory() as table:
        making = {"output": table, "sampler.budget": BUDGET, "prediction": None}
        dream_mpi.run(EXAMPLES / run_file, making, quiet=True)
        while len(held) < 100:
            first, second = truth = rng.uniform([-2, -1], [2, 1])
            if first + second > -1 and first - second < 1:
                data = np.convolve(rng.standard_normal(202), [1, first, second], "valid").tolist()
                abc = {"summary": "autocovariance", "table": table}
                own = {"sampler": {"method": METHOD}, "abc": abc, "data": {"values": data}}
                result = example(run_file, len(held), prediction=None, **own)
                draws = np.vstack([result.posterior[name] for name in ("theta1", "theta2")])
                low, high = np.quantile(draws, [0.05, 0.95], axis=1)
                held.append([*((low < truth) & (truth < high)), result.converged])
    *shares, converged = np.mean(held, axis=0)
    for name, share in zip(("theta1", "theta2"), shares, strict=True):
        title = f"Moving average: share of 100 intervals of 90% that hold the true {name}"
        yield Figure(title, f"{share:.0%}", "85% to 95%", 0.85 <= share <= 0.95)
    yield Figure("Moving average: runs that converged", f"{converged:.0%}")


def learned_data() -> Iterator[Figure]:
    file = str(public_data("buenos_aires/air_pollution_bsas.csv"))
    common = {"data__file": file, "prediction": None}
    for method, budget in ((METHOD, BUDGET), ("abc-pmc", BUDGET), ("abc-pmc", 10**6)):
        abc = {"summary": "octiles"} | ({} if method == METHOD else {"scale": "mad"})
        sampler = {"method": method, "budget": budget}
        summary = example("g_and_k/run.toml", abc=abc, sampler=sampler, **common).summary
        each = (f"{n} {e['mean']:.3f} ({e['sd']:.3f})" for n, e in summary["parameters"].items())
        name = f"Buenos Aires, {method} with {summary['evaluations']:,} simulations: mean (sd)"
        yield Figure(name, f"{', '.join(each)}. {summary['verdict'].partition(':')[0]}")
