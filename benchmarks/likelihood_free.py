"""Measures ABC beside pyABC, beside the tables of Sadegh and Vrugt (2014), and on real data."""

from __future__ import annotations

import logging
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np

import dream_mpi
from benchmarks.harness import EXAMPLES, Figure, command, example, peak_memory, public_data
from benchmarks.learned.tasks import OBSERVATIONS, TASKS, gaussian_linear
from benchmarks.two_sample import classifier_accuracy
from dream_mpi.arrays import Floats

TOY_SCHEDULE = [1, 0.75, 0.5, 0.25, 0.1, 0.05, 0.025]
WIDE_SCHEDULE = [3, 2.5, 2.1, 1.8, 1.6, 1.3, 1.1, 0.9, 0.8, 0.7, 0.6]


def toy(x: Any, rng: np.random.Generator) -> float:
    draws = rng.normal(x[0], 1, 100)
    return float(draws.mean() if rng.random() < 0.5 else draws[0])


def trivial(x: Floats, rng: np.random.Generator) -> Floats:
    return x + rng.standard_normal(x.shape)


def narrow(x: Floats, rng: np.random.Generator) -> Floats:
    """Draws the 20-d example's means of 50 values directly, which is quicker."""
    return rng.normal(x, 0.01 / 50**0.5)


def _ours(function: Any, seed: int, **settings: Any) -> dict[str, Any]:
    abc = {"observed": [0.0], "epsilon": 0.025}
    return dream_mpi.sample(
        function, {"theta": (-10, 10)}, abc=abc, seed=seed, quiet=True, **settings
    ).summary


def _pyabc(seed: int) -> tuple[float, int, float, float]:
    """Returns pyABC's seconds outside the model, simulations, ESS and posterior sd."""
    import pyabc

    logging.disable(logging.INFO)
    np.random.seed(seed)
    rng, inside = np.random.default_rng(seed), [0.0]

    def model(parameters: Any) -> dict[str, float]:
        began = time.perf_counter()
        found = toy([parameters["theta"]], rng)
        inside[0] += time.perf_counter() - began
        return {"y": found}

    prior = pyabc.Distribution(theta=pyabc.RV("uniform", -10, 20))
    run = pyabc.ABCSMC(
        model, prior, lambda a, b: abs(a["y"] - b["y"]), 1000, sampler=pyabc.SingleCoreSampler()
    )
    run.new("sqlite://", {"y": 0.0})
    began = time.perf_counter()
    history = run.run(minimum_epsilon=0.025)
    seconds, (points, weights) = time.perf_counter() - began, history.get_distribution()
    sd = float(np.sqrt(np.cov(points["theta"], aweights=weights)))
    return (
        seconds - inside[0],
        history.total_nr_simulations,
        1 / float(np.square(weights).sum()),
        sd,
    )


def abc_peer() -> Iterator[Figure]:
    """Compares PMC with pyABC. Overhead is the time of sampling minus the time in the model."""
    rng, x, began = np.random.default_rng(0), np.zeros(1), time.perf_counter()
    for _ in range(50_000):
        toy(x, rng)
    bare = (time.perf_counter() - began) / 50_000
    ours = [_ours(toy, seed, method="abc-pmc") for seed in range(3)]
    theirs = [_pyabc(seed) for seed in range(2)]
    own = mean(run["seconds"] / run["evaluations"] for run in ours) - bare
    peer = mean(run[0] / run[1] for run in theirs)
    yield Figure(
        "Overhead per simulation: abc-pmc; pyABC",
        f"{own * 1e6:.0f} us; {peer * 1e6:.0f} us",
        "at most a tenth of pyABC's",
        own <= peer / 10,
    )
    own, peer = (
        mean(run["abc"]["ess"] / run["evaluations"] for run in ours),
        mean(run[2] / run[1] for run in theirs),
    )
    yield Figure(
        "Effective particles per 1,000 simulations: abc-pmc; pyABC",
        f"{1000 * own:.1f}; {1000 * peer:.1f}",
        "at least pyABC's",
        own >= peer,
    )
    sds = (
        [f"{run['parameters']['theta']['sd']:.2f}" for run in ours],
        [f"{run[3]:.2f}" for run in theirs],
    )
    yield Figure(
        "Posterior sd by seed: abc-pmc; pyABC",
        "; ".join(map(", ".join, sds)),
        "the true sd is 0.711",
    )
    run = _ours(trivial, 1, method="abc-rejection", vectorized=True, samples=20_000)
    rate = run["evaluations"] / run["seconds"]
    yield Figure(
        "Simulations per second: rejection, vectorised",
        f"{rate:,.0f}",
        "at least 1,000,000",
        rate >= 1e6,
    )


def abc_memory() -> Iterator[Figure]:
    peaks = []
    for budget in (10**6, 5 * 10**7):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "model.py").write_text(
                "def f(x, rng):\n    return x + rng.standard_normal(x.shape)\n"
            )
            settings = [
                f"output={folder}/out",
                f"model.python={folder}/model.py:f",
                f"sampler.budget={budget}",
            ]
            settings += ["sampler.method=abc-rejection", "abc={observed=[0.0]}"]
            peaks.append(peak_memory(command(EXAMPLES / "abc_toy/run.toml", 1, settings)))
    yield Figure(
        "Peak memory for 1 and 50 million simulations",
        f"{peaks[0]:.0f} and {peaks[1]:.0f} MB",
        "no growth",
        peaks[1] < 1.15 * peaks[0],
    )


def abc_tables() -> Iterator[Figure]:
    chains = {"sampler__samples": None, "sampler__chains": 10, "model__block": 16}
    rows: dict[str, tuple[dict[str, Any], str]] = {
        "rejection": ({"sampler__method": "abc-rejection"}, "0.259%; 386,742"),
        "PMC, the paper's schedule": ({"abc__schedule": TOY_SCHEDULE}, "0.585%; 170,848"),
        "PMC, adaptive": ({}, ""),
        "dream": ({"sampler__method": "dream", **chains}, "1.708%; 50,000"),
        "dream-abc": ({"sampler__method": "dream-abc", **chains}, ""),
    }
    for name, (settings, paper) in rows.items():
        runs = [example("abc_toy/run.toml", seed, **settings).summary for seed in range(5)]
        found = [run["parameters"]["theta"] for run in runs]
        means = {key: mean(run[key] for run in runs) for key in ("acceptance", "evaluations")}
        ess, sd = mean(f["ess_bulk"] for f in found), mean(f["sd"] ** 2 for f in found) ** 0.5
        yield Figure(
            f"Toy, {name}: acceptance; simulations; ESS; sd",
            f"{means['acceptance']:.3%}; {means['evaluations']:,.0f}; {ess:.0f}; {sd:.3f}",
            paper and f"the paper: {paper}",
        )
    quick = {"python": narrow, "vectorized": True}
    pmc = {"method": "abc-pmc", "budget": 5_000_000}
    rows = {
        "PMC, the paper's schedule": (
            {"model": quick, "sampler": pmc, "abc__schedule": WIDE_SCHEDULE, "abc__epsilon": 0.6},
            "0.6; 0.019%; 5,143,989",
        ),
        "PMC, adaptive": ({"model": quick, "sampler": pmc}, ""),
        "dream": ({"sampler__method": "dream"}, "0.025; 19.717%; 200,000"),
        "dream-abc": ({}, ""),
    }
    for name, (settings, paper) in rows.items():
        run = example("abc_20d/run.toml", **settings).summary
        ess = min(found["ess_bulk"] or 0 for found in run["parameters"].values())
        rhat = f"; {run['gelman_rubin']['largest']:.3f}" if run["gelman_rubin"] else ""
        yield Figure(
            f"20-d, {name}: tolerance; acceptance; simulations; ESS; Gelman-Rubin",
            f"{run['abc']['epsilon']:g}; {run['acceptance']:.3%}; {run['evaluations']:,}; "
            f"{ess:,.0f}{rhat}",
            paper and f"the paper: {paper}",
            run["abc"]["met"],
        )


def abc_dimensions() -> Iterator[Figure]:
    task = next(task for task in TASKS if task.simulate is gaussian_linear)
    abc = {"observed": task.read("observation", OBSERVATIONS[0]).tolist()}
    for budget, seeds in ((10**4, 5), (10**5, 5), (10**6, 3)):
        keys = {"method": "abc-pmc", "budget": budget, "vectorized": True, "quiet": True}
        runs = (
            dream_mpi.sample(task.simulate, task.parameters, abc=abc, seed=200 + seed, **keys)
            for seed in range(seeds)
        )
        sizes = [run.summary["abc"]["ess"] for run in runs]
        found = f"{min(sizes):.0f} to {max(sizes):.0f}"
        yield Figure(
            f"ESS of PMC in 10-d, {budget:,} simulations", found, "above 300", min(sizes) > 300
        )


def abc_data() -> Iterator[Figure]:
    data = {
        "file": public_data("mopex/03451500.dly"),
        "format": "mopex",
        "column": "discharge",
        "spinup": 731,
    }
    data |= {
        "dates": ["1960-01-01", "1966-12-31"],
        "inputs": {name: name for name in ("rain", "evaporation")},
    }
    for name, file, length in (("SAC-SMA", "run.toml", 2000), ("hmodel", "hmodel.toml", 500)):
        run = example(
            f"streamflow_signatures/{file}", data=data, sampler__generations=length
        ).summary
        yield Figure(
            f"French Broad, {name}",
            f"{run['evaluations']:,} simulations. {run['verdict'][:150]}",
            "meets the tolerance of 0.025",
            run["abc"]["met"],
        )
    for seed in (2, 3):
        sampler = {"method": "abc-pmc", "screen": True, "samples": 2000}
        run = example("streamflow_signatures/run.toml", seed, data=data, sampler=sampler).summary
        found = f"{run['evaluations']:,} simulations, {run['seconds']:.0f} s. {run['verdict']}"
        yield Figure(
            f"French Broad, SAC-SMA by PMC, seed {seed}", found, "converged", run["converged"]
        )
    reference = np.loadtxt(
        public_data("two_moons/reference_posterior_samples.csv.bz2"), delimiter=",", skiprows=1
    )
    scores = [
        classifier_accuracy(
            example("abc_toy/two_moons/run.toml", seed).posterior["theta"][0], reference
        )
        for seed in range(3)
    ]
    yield Figure(
        "Two moons: classifier accuracy, three seeds",
        ", ".join(f"{s:.3f}" for s in scores),
        "at most 0.60",
        max(scores) <= 0.6,
    )
