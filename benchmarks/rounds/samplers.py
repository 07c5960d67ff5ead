"""Runs our methods and the peers on a case, and reduces each run to a few figures."""

from __future__ import annotations

import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np

import dream_mpi
from benchmarks.rounds.cases import Answer, Case
from dream_mpi.arrays import Floats
from dream_mpi.config.schema import Tables
from dream_mpi.config.validate import validate
from dream_mpi.driver.planning import planned
from dream_mpi.driver.request import RunRequest
from dream_mpi.methods.base import Plan
from dream_mpi.methods.emulator.planner import Planner
from dream_mpi.methods.registry import schema
from dream_mpi.models.evaluator import Evaluator

WORKERS, ESS = 255, 400
MOST_NAUTILUS_RUNS = 200 * WORKERS


class Trial(NamedTuple):
    """Holds what one run found, and what that took."""

    answer: Answer
    converged: bool  # by the sampler's own account
    runs: int
    rounds: int
    longest_fit: float = 0.0  # in seconds of CPU
    made_exact_moves: bool = False  # whether the emulator handed over to them


def _answer(case: Case, draws: Floats, weights: Floats | None, *evidence: float) -> Answer:
    mean = np.average(draws, axis=0, weights=weights)
    sd = np.sqrt(np.average(np.square(draws - mean), axis=0, weights=weights))
    is_nearest = []
    if case.centres:
        gaps = np.abs(draws.mean(axis=1)[:, None] - case.centres)
        is_nearest = (gaps == gaps.min(axis=1, keepdims=True)).T
    shares = [float(np.average(column, weights=weights)) for column in is_nearest]
    return Answer(mean.tolist(), sd.tolist(), shares, *evidence)


def ours(sampler: Tables, case: Case, seed: int, **tables: Tables) -> Trial:
    """Runs a method of this package. A generation of chains counts as one round."""
    fits, plan = [0.0], Planner.plan

    def timed(planner: Planner, rng: np.random.Generator) -> None:
        started = time.process_time()
        plan(planner, rng)
        fits.append(time.process_time() - started)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Planner, "plan", timed):
        settings = case.tables() | tables | {"sampler": sampler, "seed": seed, "output": folder}
        if "data" in settings:
            settings["prediction"] = {"draws": 0}
        result = dream_mpi.run(settings, quiet=True)
        summary, evidence = result.summary, result.summary.get("evidence")
        parts = [part.reshape(math.prod(part.shape[:2]), -1) for part in result.posterior.values()]
    figures = (evidence["log_z"], evidence["standard_error"]) if evidence else ()
    rounds = summary.get("rounds", summary["generations"])
    if sampler["method"] == "smc":  # whose moves each have more particles than there are workers
        rounds = math.ceil(summary["evaluations"] / WORKERS)
    answer = _answer(case, np.hstack(parts), None, *figures)
    is_exact = summary.get("emulator", {}).get("exact_moves_from_round") is not None
    return Trial(answer, result.converged, summary["evaluations"], rounds, max(fits), is_exact)


def long_run(case: Case, seed: int) -> Trial:
    """Finds the answer to a case with 10,000 effective draws, and its evidence by GAME."""
    if case.traps_chains:  # its evidence is too rough to judge others by
        found = ours({"method": "smc", "samples": 6000, "max_moves": 60}, case, seed)
        return found._replace(answer=found.answer._replace(log_z=math.nan))
    sampler = {"method": "dream-mix", "chains": 24, "generations": 50_000, "warmup": 8000}
    has_evidence = case.tables().get("likelihood", {}).get("sigma") != "integrated"
    tables: Tables = {"evidence": {}} if has_evidence else {}
    return ours(sampler | {"thin": 4, "until": {"ess": 10_000}}, case, seed, **tables)


def _load(case: Case) -> tuple[Plan, Callable[[Floats], Floats]]:
    """Returns a case's plan, and its log-likelihood for rows of points."""
    tables = case.tables()
    with planned(RunRequest(tables), validate(tables, schema())) as plan:
        evaluator = Evaluator(plan.model, plan.problem, 0)
    return plan, lambda points: evaluator(np.arange(len(points)), points).values


def nautilus(live_points: int, case: Case, seed: int) -> Trial:
    """Runs nautilus to the same effective sample size as the emulator, and keeps all its points."""
    from nautilus import Sampler

    plan, log_likelihood = _load(case)
    marginals = plan.prior.marginals

    def from_cube(cube: Floats) -> Floats:
        return np.column_stack([m.quantile(u) for m, u in zip(marginals, cube.T, strict=True)])

    sizes = {"n_dim": len(marginals), "n_live": live_points, "n_batch": WORKERS}
    peer = Sampler(from_cube, log_likelihood, vectorized=True, seed=seed, **sizes)
    ended = peer.run(n_eff=ESS, n_like_max=MOST_NAUTILUS_RUNS)
    draws, log_weights, _ = peer.posterior()
    answer = _answer(case, draws, np.exp(log_weights), float(peer.log_z))
    return Trial(answer, bool(ended), int(peer.n_like), math.ceil(peer.n_like / WORKERS))


def pyvbmc(case: Case, seed: int) -> Trial:
    """Runs PyVBMC with its defaults. Its plausible box is the middle two thirds of the prior."""
    from pyvbmc import VBMC

    plan, log_likelihood = _load(case)
    np.random.seed(seed)
    shares = np.array([1 / 6, 5 / 6, 0.5])
    *box, start = np.array([m.quantile(shares) for m in plan.prior.marginals]).T[:, None]
    bounds = plan.prior.bounds.copy()
    # PyVBMC takes no parameter with a bound on one side only.
    for row, marginal in zip(bounds, plan.prior.marginals, strict=True):
        if np.isfinite(row).sum() == 1:
            row[~np.isfinite(row)] = marginal.quantile(np.array([1e-4, 1 - 1e-4]))[
                ~np.isfinite(row)
            ]

    def log_density(x: Floats) -> float:
        point = np.atleast_2d(x)
        return float(max(log_likelihood(point)[0] + plan.prior.log_density(point)[0], -1e10))

    peer = VBMC(log_density, start, *bounds.T[:, None], *box, options={"display": "off"})
    try:
        posterior, report = peer.optimize()
    except np.linalg.LinAlgError:  # its Gaussian process has failed, so it has no answer
        unknown, runs = [math.nan] * len(bounds), int(peer.function_logger.func_count)
        return Trial(Answer(unknown, unknown), False, runs, runs)
    answer = _answer(case, posterior.sample(20_000)[0], None, float(report["elbo"]))
    runs = int(report["func_count"])
    return Trial(answer, bool(report["success_flag"]), runs, runs)


SAMPLERS: dict[str, Callable[[Case, int], Trial]] = {
    "emulator": partial(ours, {"method": "emulator"}),
    "emulator, batch 8": partial(ours, {"method": "emulator", "batch": 8}),
    "nautilus, 150": partial(nautilus, 150),
    "nautilus, 300": partial(nautilus, 300),
    "smc": partial(ours, {"method": "smc"}),
    "dream-mix": partial(
        ours, {"method": "dream-mix", "until": {}, "warmup": 2500, "generations": 30_000}
    ),
    "PyVBMC": pyvbmc,
    "long run": long_run,
}
