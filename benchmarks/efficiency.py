"""Measures the effective draws per model run, beside other samplers.

Efficiency is the smallest bulk ESS in the second half of the chains, per 1,000 model runs
of the whole run. It depends on no clock, so two runs go at a time.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from statistics import median
from typing import Any, NamedTuple

import numpy as np

import dream_mpi
from benchmarks.harness import EXAMPLES, CannotRun, Figure, public_data
from benchmarks.peers import PEERS, Density, Start
from benchmarks.targets import OTHER_TARGETS, TARGETS, Floats, g10
from dream_mpi.config.run_file import read_tables
from dream_mpi.config.validate import validate
from dream_mpi.driver.planning import planned
from dream_mpi.driver.request import RunRequest
from dream_mpi.methods.registry import schema
from dream_mpi.stats.estimates import mixing

REAL = {"lynx-hare": ("lynx_hare", None), "Leaf River": ("hymod", "leaf_river/bound.txt")}
REAL_EVALUATIONS = 100_000
SEEDS, CHAINS = range(1, 6), 8
GOALS = {"G10": 150, "T100": 20, "MIX10": 100, "BANANA10": 10}
THIN = {"T100": 4}  # to spare the diagnostics; it caps the efficiency at about 125
ALL = TARGETS | OTHER_TARGETS


class Score(NamedTuple):
    """Holds the efficiency and the errors of one run."""

    efficiency: float
    rhat: float
    mean_error: float  # the worst, in sds
    sd_error: float  # the worst, as a share
    upper_share: float  # of draws whose first coordinate is above zero
    moments: Floats  # mean and sd

    def __str__(self) -> str:
        text = f"ESS {self.efficiency:.3g} per 1,000 model runs; R-hat {self.rhat:.3f}"
        errors = f"; means off by {self.mean_error:.2f} sd, sds by {self.sd_error:.0%}"
        return text + (errors if self.sd_error >= 0 else "")


def _score(draws: Floats, evaluations: int, truth: Any) -> Score:
    """Scores draws of shape (chain, draw, parameter). Without `truth`, the errors are NaN."""
    found = [mixing(np.ascontiguousarray(draws[..., j])) for j in range(draws.shape[2])]
    moments = np.array([draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))])
    mean, sd = moments * np.nan if truth is None else truth
    return Score(
        1000 * min(f["ess_bulk"] for f in found) / evaluations,
        max(f["rhat"] for f in found),
        float(np.abs((moments[0] - mean) / sd).max()),
        float(np.abs(moments[1] / sd - 1).max()),
        float(np.mean(draws[..., 0] > 0)),
        moments,
    )


def _real_tables(name: str) -> dict[str, Any]:
    example, data = REAL[name]
    overrides = [(("data", "file"), str(public_data(data)))] if data else []
    return read_tables(EXAMPLES / example / "run.toml", overrides)


def _ours(name: str, seed: int, method: str = "dream-mix") -> Score:
    if name in REAL:
        with tempfile.TemporaryDirectory() as folder:
            sampler = {"method": method, "generations": REAL_EVALUATIONS // CHAINS}
            changes = {"sampler": sampler, "seed": seed, "output": folder}
            result = dream_mpi.run(_real_tables(name) | changes, quiet=True)
            draws = np.stack(list(result.posterior.values()), axis=2)
        return _score(draws, result.summary["evaluations"], None)
    target = ALL[name]
    result = dream_mpi.sample(
        target.log_density,
        {"x": target.parameters},
        vectorized=True,
        method=method,
        generations=target.evaluations // CHAINS,
        thin=THIN.get(name, 1),
        seed=seed,
        quiet=True,
    )
    return _score(result.posterior["x"], result.summary["evaluations"], (target.mean, target.sd))


def _peer(peer: str, name: str, ours: Floats) -> Score:
    """Runs a peer. On real data it starts inside the posterior, unlike our samplers."""
    rng = np.random.default_rng(1)
    density: Density
    start: Start
    if name in REAL:
        tables = _real_tables(name)
        with planned(RunRequest(tables), validate(tables, schema())) as plan:
            pass

        def density(x: Floats) -> float:
            if (prior := plan.prior.log_density(x[None])[0]) == -np.inf:
                return -np.inf
            value = plan.problem.likelihood(plan.model.function(x[None]), x[None])[0]
            return float(prior + np.nan_to_num(value, nan=-np.inf))

        def start(count: int) -> Floats:
            return ours[0] + ours[1] * rng.uniform(-0.5, 0.5, (count, ours.shape[1]))

        evaluations, truth = REAL_EVALUATIONS, ours
    else:
        target = ALL[name]
        density, evaluations, truth = (
            target.log_density,
            target.evaluations,
            (target.mean, target.sd),
        )

        def start(count: int) -> Floats:
            return rng.uniform(*target.parameters["start"], (count, len(target.mean)))

    with np.errstate(all="ignore"):
        chains = PEERS[peer](density, start, evaluations, 1)
    draws = chains[len(chains) // 2 :: THIN.get(name, 1)].swapaxes(0, 1)
    return _score(draws, chains.shape[0] * chains.shape[1], truth)


def _median(scores: list[Score]) -> Score:
    figures = (float(median(column)) for column in list(zip(*scores, strict=True))[:-1])
    return Score(*figures, np.median([score.moments for score in scores], axis=0))


def efficiency() -> Iterator[Figure]:
    names = [*TARGETS, *REAL]
    try:
        _real_tables("Leaf River")
    except CannotRun as reason:
        names.remove("Leaf River")
        yield Figure("Leaf River: SKIPPED", str(reason))
    with ProcessPoolExecutor(2) as pool:
        runs = {name: [pool.submit(_ours, name, seed) for seed in SEEDS] for name in names}
        classic = {name: pool.submit(_ours, name, 1, "dream-zs") for name in names}
        ours = {name: _median([run.result() for run in runs[name]]) for name in names}
        peers = {(n, p): pool.submit(_peer, p, n, ours[n].moments) for n in names for p in PEERS}
        for name, score in ours.items():
            theirs = {peer: peers[name, peer].result() for peer in PEERS}
            goal = GOALS.get(name) or 5 * max(s.efficiency for s in theirs.values())
            right = score.rhat < 1.01 and not (score.mean_error > 0.1 or score.sd_error > 0.1)
            met = right and score.efficiency >= goal
            yield Figure(f"{name}: **dream-mix**", str(score), f"at least {goal:.3g}", met)
            if name == "MIX10":
                off = median(abs(run.result().upper_share - 2 / 3) for run in runs[name])
                yield Figure(
                    "MIX10: error in the larger mode's weight",
                    f"{off:.3f}",
                    "at most 0.02",
                    off <= 0.02,
                )
            yield Figure(f"{name}: dream-zs", str(classic[name].result()))
            yield from (Figure(f"{name}: {peer}", str(found)) for peer, found in theirs.items())


def other_targets() -> Iterator[Figure]:
    """Gives the worst of three seeds on each target."""
    with ProcessPoolExecutor(2) as pool:
        runs = {n: [pool.submit(_ours, n, seed) for seed in SEEDS[:3]] for n in OTHER_TARGETS}
        for name, seeds in runs.items():
            worst = max(
                (run.result() for run in seeds), key=lambda s: (s.sd_error > 0.1, -s.efficiency)
            )
            yield Figure(f"{name}: dream-mix", str(worst))


def cpu_efficiency() -> Iterator[Figure]:
    """Counts all CPU time: the model, tuning and, for us, checkpoints and diagnostics."""
    target, rates = TARGETS["G10"], {}
    for seed in SEEDS[:3]:
        began = time.process_time()
        result = dream_mpi.sample(
            g10, {"x": target.parameters}, generations=200_000 // CHAINS, seed=seed, quiet=True
        )
        spent = time.process_time() - began
        ess = min(found["ess_bulk"] for found in result.summary["parameters"].values())
        rates.setdefault("dream-mix", []).append(ess / spent)
        rng = np.random.default_rng(seed)
        for peer in ("emcee, DEMove", "bumps, 10 d chains"):
            began = time.process_time()
            chains = PEERS[peer](
                g10, lambda n, rng=rng: rng.uniform(-5, 15, (n, 10)), 200_000, seed
            )
            spent = time.process_time() - began
            ess = _score(chains[len(chains) // 2 :].swapaxes(0, 1), 1000, None).efficiency
            rates.setdefault(peer, []).append(ess / spent)
    ours, *theirs = medians = [median(values) for values in rates.values()]
    for name, rate in zip(rates, medians, strict=True):
        yield Figure(f"Effective draws per CPU second on G10: {name}", f"{rate:,.0f}")
    yield Figure(
        "Ratio of dream-mix to the best peer",
        f"{ours / max(theirs):.1f}",
        "at least 5",
        ours >= 5 * max(theirs),
    )


def evidence() -> Iterator[Figure]:
    box = {"x": {"size": 10, "min": -20, "max": 20}}
    errors, reported, weights, runs = [], [], [], []
    for seed in SEEDS:
        result = dream_mpi.sample(
            TARGETS["MIX10"].log_density, box, vectorized=True, method="smc", seed=seed, quiet=True
        )
        errors.append(abs(result.summary["evidence"]["log_z"] + 10 * np.log(40)))
        reported.append(result.summary["evidence"]["standard_error"])
        weights.append(abs(np.mean(result.posterior["x"][..., 0] > 0) - 2 / 3))
        runs.append(result.summary["evaluations"])
    name = f"smc on MIX10 in [-20, 20], {median(runs):,} model runs: median error in log Z"
    found = f"{median(errors):.2f} (worst {max(errors):.2f}; reported {median(reported):.2f})"
    yield Figure(name, found, "at most 0.2", median(errors) <= 0.2)
    found = f"{median(weights):.3f} (worst {max(weights):.3f})"
    yield Figure(
        "Median error in the larger mode's weight", found, "at most 0.05", median(weights) <= 0.05
    )
