"""Runs one sampler on one random target, and compares the result with the exact answer."""

from __future__ import annotations

import json
import math
import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

import dream_mpi
from benchmarks.harness import kept
from benchmarks.rounds.cases import Answer
from benchmarks.rounds.trials import Errors
from benchmarks.verdicts import targets
from benchmarks.verdicts.targets import Floats, Target, target

EXACT_DRAWS = 400_000
NAUTILUS_LIVE, MOST_NAUTILUS_RUNS = 1000, 300_000


class Found(NamedTuple):
    """Holds what a sampler returned."""

    draws: Floats
    weights: Floats | None
    converged: bool
    verdict: str
    runs: int
    evidence: dict[str, tuple[float, float]]  # log Z and its error, by estimator


class Judged(NamedTuple):
    """Holds a run's own verdict, and how far it is from the truth."""

    converged: bool
    verdict: str
    runs: int
    errors: Errors
    evidence: dict[str, float]  # the signed error of log Z in reported errors, by estimator

    @property
    def outcome(self) -> str:
        if not self.converged:
            return "flagged"
        return "right" if self.errors.is_right else "wrong"


def _answer(own: Target, draws: Floats, weights: Floats | None, *evidence: float) -> Answer:
    """Reduces draws to their moments and the weights of the modes."""
    mean = np.average(draws, axis=0, weights=weights)
    sd = np.sqrt(np.average(np.square(draws - mean), axis=0, weights=weights))
    shares = np.average(softmax(own.log_terms(draws), axis=0), axis=1, weights=weights)
    return Answer(mean.tolist(), sd.tolist(), shares.tolist(), *evidence)


def exact(own: Target) -> Answer:
    """Finds the answer from independent draws, of which the box keeps some."""
    rng = np.random.default_rng(0)
    counts = np.round(EXACT_DRAWS * own.weights).astype(int)
    x = np.vstack([mode.draw(rng, n) for mode, n in zip(own.modes, counts, strict=True)])
    inside = np.all((x > own.box[0]) & (x < own.box[1]), axis=1)
    log_z = math.log(inside.mean()) - np.log(np.ptp(own.box, axis=0)).sum()
    error = math.sqrt((1 - inside.mean()) / inside.sum())
    return _answer(own, x[inside] * own.units, None, float(log_z), error)


def ours(method: str, number: int, is_released: bool = False) -> Found:
    """Runs a method with its defaults, here or under the Python that DREAM_MPI_RELEASE names."""
    box = target(number).parameters()["x"]
    lines = [
        f"seed = {number}",
        f"model.python = {json.dumps(targets.__file__ + ':log_likelihood')}",
        "model.vectorized = true",
        f"model.options.number = {number}",
        *(f"parameters.x.{key} = {value}" for key, value in box.items()),
        f"sampler.method = {json.dumps(method)}",
        *["evidence = {}"] * (method == "dream-mix"),
    ]
    with tempfile.TemporaryDirectory() as folder:
        (run_file := Path(folder, "run.toml")).write_text("\n".join([*lines, 'output = "out"']))
        if is_released:
            command = [os.environ["DREAM_MPI_RELEASE"], "-m", "dream_mpi", "run.toml"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=3600)
        result = (
            dream_mpi.load(Path(folder, "out"))
            if is_released
            else dream_mpi.run(run_file, quiet=True)
        )
        summary, draws = result.summary, np.full((1, box["size"]), np.nan)
        if summary["draws"]:
            draws = result.posterior["x"].reshape(-1, box["size"])
    own = summary.get("evidence")
    estimates = own.get("estimates", {method: own}) if own else {}
    evidence = {name: (e["log_z"], e["standard_error"]) for name, e in estimates.items()}
    return Found(
        draws, None, result.converged, summary["verdict"], summary["evaluations"], evidence
    )


def nautilus(number: int) -> Found:
    """Runs nautilus to an effective sample size of 2,000. It gives no error for its evidence."""
    from nautilus import Sampler

    own = target(number)
    low, high = own.box * own.units
    sizes = {"n_dim": len(low), "n_live": NAUTILUS_LIVE, "vectorized": True, "seed": number}
    peer = Sampler(lambda cube: low + (high - low) * cube, own.log_likelihood, **sizes)
    ended = bool(peer.run(n_eff=2000, n_like_max=MOST_NAUTILUS_RUNS))
    draws, log_weights, _ = peer.posterior()
    return Found(draws, np.exp(log_weights), ended, "", int(peer.n_like), {})


SAMPLERS: dict[str, Callable[[int], Found]] = {
    **{method: partial(ours, method) for method in ("dream-mix", "smc", "emulator")},
    "released dream-mix": partial(ours, "dream-mix", is_released=True),
    "released smc": partial(ours, "smc", is_released=True),
    "nautilus": nautilus,
}


def _judge(sampler: str, number: int) -> Judged:
    own, found = target(number), SAMPLERS[sampler](number)
    true = exact(own)
    errors = Errors.of(_answer(own, found.draws, found.weights), true)
    scores = {
        name: (log_z - true.log_z) / math.hypot(error, true.log_z_error)
        for name, (log_z, error) in found.evidence.items()
        if log_z is not None and error is not None
    }
    return Judged(found.converged, found.verdict, found.runs, errors, scores)


def judged(sampler: str, number: int) -> Judged:
    """Makes one run, or reads it from DREAM_MPI_TRIALS."""
    name = f"{sampler}; target {number}"
    converged, verdict, runs, errors, evidence = kept(name, partial(_judge, sampler, number))
    return Judged(converged, verdict, runs, Errors(*errors), evidence)
