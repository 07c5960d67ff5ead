"""Turns the runs of the benchmark into figures, each beside its goal."""

from __future__ import annotations

import json
import math
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.harness import EXAMPLES, Figure, command, public_data, summary_of
from benchmarks.rounds.cases import CASES, MODELS, Answer
from benchmarks.rounds.samplers import Trial
from benchmarks.rounds.trials import Errors, trial, truth

SEEDS, PEER_SEEDS = range(601, 611), range(101, 104)
PEERS = ("nautilus, 150", "nautilus, 300", "smc", "dream-mix")
LAPTOP_CASES = ("G10", "Leaf River", "lynx-hare", "MIX10")
MODEL_SECONDS = 20.0


def _trials(sampler: str, case: str, seeds: Sequence[int]) -> list[tuple[Trial, Errors]]:
    with ProcessPoolExecutor(2) as pool:
        found = list(pool.map(trial, [sampler] * len(seeds), [case] * len(seeds), seeds))
    return [(one, Errors.of(one.answer, truth(case))) for one in found]


def _describe(trials: list[tuple[Trial, Errors]]) -> str:
    runs, rounds = (median(getattr(one, name) for one, _ in trials) for name in ("runs", "rounds"))
    right = sum(errors.is_right for _, errors in trials)
    misled = sum(one.converged and not errors.is_right for one, errors in trials)
    return f"{runs:,.0f} / {rounds:g}; {right} of {len(trials)} right, {misled} wrong and converged"


def rounds() -> Iterator[Figure]:
    evidence_errors = []
    for name, case in CASES.items():
        ours = _trials("emulator", name, SEEDS)
        met = all(errors.is_right or not one.converged for one, errors in ours)
        goal = "right or unconverged"
        if case.most_rounds:
            goal = f"{case.most_rounds} rounds; 9 right"
            met &= sum(errors.is_right for _, errors in ours) >= 9
            met &= median(one.rounds for one, _ in ours) <= case.most_rounds
        spread = sorted(one.rounds for one, _ in ours)
        converged = sum(one.converged for one, _ in ours)
        exact = sum(one.made_exact_moves for one, _ in ours)
        found = (
            f"{_describe(ours)}; {spread[0]} to {spread[-1]} rounds; {converged} converged; "
            f"{exact} went on with exact moves"
        )
        yield Figure(f"{name}: **emulator**, runs / rounds", found, goal, met)
        evidence_errors += [errors.log_z for _, errors in ours if math.isfinite(errors.log_z)]

        longest, most = (
            max(one.longest_fit for one, _ in ours),
            5 if len(truth(name).sd) <= 10 else 30,
        )
        yield Figure(f"{name}: the longest fit", f"{longest:.1f} s", f"{most} s", longest <= most)
        for peer in PEERS if case.most_rounds else ():
            theirs = _trials(peer, name, PEER_SEEDS)
            ratio = median(one.runs for one, _ in ours) / median(one.runs for one, _ in theirs)
            yield Figure(f"{name}: {peer}", f"{_describe(theirs)}; we need {ratio:.2f} of its runs")
    share = sum(error <= 2 for error in evidence_errors) / len(evidence_errors)
    name = f"log Z within two reported errors, of {len(evidence_errors)} runs"
    yield Figure(name, f"{share:.0%}", "90%", share >= 0.9)


def rounds_laptop() -> Iterator[Figure]:
    for name in LAPTOP_CASES:
        for sampler in ("emulator, batch 8", "PyVBMC"):
            yield Figure(f"{name}: {sampler}", _describe(_trials(sampler, name, PEER_SEEDS)))


def _on_many_ranks(sigma: float, overlap: int, ranks: Sequence[int]) -> dict[str, Any]:
    """Returns the summary of a run. With two rank counts, it is stopped in its third round."""
    options = f"{{ area = 1944, seconds = {MODEL_SECONDS}, sigma = {sigma} }}"
    with tempfile.TemporaryDirectory() as folder:
        run_file = Path(folder, "run.toml")
        tables = (EXAMPLES / "hymod/run.toml").read_text().partition("[sampler]")[0]
        run_file.write_text(f'{tables}[sampler]\nmethod = "emulator"')
        settings = (
            f"model={{ python = {json.dumps(f'{MODELS}:sleeping_hymod')}, options = {options} }}",
            f"data.file={public_data('leaf_river/bound.txt')}",
            f"sampler.overlap={overlap}",
            f"seed={SEEDS[0]}",
        )
        for count in ranks[:-1]:
            with subprocess.Popen(command(run_file, count, settings)) as job:
                status, give_up = Path(folder, "out/status.json"), time.monotonic() + 900
                while job.poll() is None and time.monotonic() < give_up:
                    time.sleep(0.5)
                    if status.exists() and json.loads(status.read_text())["generation"] >= 3:
                        break
                job.send_signal(signal.SIGUSR1)
                assert job.wait(600) == 75
        subprocess.run(command(run_file, ranks[-1], settings), check=True, timeout=3600)
        return summary_of(run_file)


def rounds256() -> Iterator[Figure]:
    """Runs the Leaf River under MPI, with a model that also sleeps."""
    estimates = []
    for sigma, overlap, ranks in ((0, 0, (256, 258)), *((0.5, k, (256,)) for k in range(3))):
        summary = _on_many_ranks(sigma, overlap, ranks)
        estimates.append(summary["parameters"])
        moments = ([found[key] for found in estimates[-1].values()] for key in ("mean", "sd"))
        is_right = Errors.of(Answer(*moments), truth("Leaf River")).is_right
        busy = summary["time"]["model"] / summary["time"]["workers"]
        yield Figure(
            f"Ranks {ranks}, sigma {sigma}, overlap {overlap}: rounds; model times; workers busy",
            f"{summary['rounds']}; {summary['seconds'] / MODEL_SECONDS:.1f}; {busy:.0%}; "
            + ("right" if is_right else "wrong"),
            "right; 50% with overlap",
            is_right and summary["converged"] and (busy >= 0.5 or not overlap),
        )
    is_same = estimates[0] == estimates[1]
    yield Figure("The same bits with and without the stop", str(is_same), "True", is_same)
