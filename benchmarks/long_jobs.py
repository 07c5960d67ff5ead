"""Measures jobs with many ranks, many generations or many checkpoints."""

from __future__ import annotations

import json
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import MPIRUN, CannotRun, Figure, command, project, summary_of


def _status(run_file: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((run_file.parent / "out/status.json").read_text()))
    except OSError:
        return {"generation": 0, "seconds": 0}


def ranks256() -> Iterator[Figure]:
    """Stops a job by a signal after its first periodic checkpoint, and resumes it to the end."""
    settings = ("model.options.seconds=2", "sampler.chains=510", "sampler.generations=36")
    with project("g10_asleep") as run_file:
        line = command(run_file, 256, ("sampler.method=dream-zs", *settings))
        with subprocess.Popen(line) as job:
            give_up = time.monotonic() + 900
            while _status(run_file)["seconds"] < 70 and job.poll() is None:
                if time.monotonic() > give_up:
                    job.terminate()
                time.sleep(1)
            job.send_signal(signal.SIGUSR1)
            signalled = time.monotonic()
            while not (run_file.parent / "out/summary.json").exists() and job.poll() is None:
                time.sleep(0.05)
            saved = time.monotonic() - signalled
            stopped = job.wait(600)
        subprocess.run(line, check=True, timeout=900)
        summary = summary_of(run_file)
    spent = summary["time"]
    busy, share = spent["model"] / spent["workers"], spent["checkpoints"] / summary["seconds"]
    name = "Workers busy: 256 ranks, 510 chains, a model of 2 s, stopped once and resumed"
    yield Figure(name, f"{busy:.1%}", "at least 90%", busy >= 0.9 and stopped == 75)
    yield Figure("Share of wall time in checkpoints", f"{share:.2%}", "under 2%", share < 0.02)
    yield Figure("Time from SIGUSR1 to a saved run", f"{saved:.1f} s")


def _long_run(generations: int) -> dict[str, float]:
    settings = (
        "sampler.method=dream-zs",
        "sampler.chains=64",
        f"sampler.generations={generations}",
    )
    with project("unit_normal_rows", dimensions=100) as run_file:
        job = subprocess.Popen(command(run_file, 1, ("model.vectorized=true", *settings)))
        _, status, usage = os.wait4(job.pid, 0)
        job.returncode = os.waitstatus_to_exitcode(status)
        summary = summary_of(run_file)
        size = (run_file.parent / "out/result.nc").stat().st_size
    spent = summary["time"]
    return {
        "generation": (summary["seconds"] - spent["checkpoints"]) / generations,
        "checkpoint": spent["checkpoints"] / spent["checkpoint_count"],
        "memory": usage.ru_maxrss / 1024,
        "result": size / 2**20,
    }


def length() -> Iterator[Figure]:
    """Compares a run with one that is ten times as long. It needs 12 GB of disk."""
    short, long = _long_run(10_000), _long_run(100_000)
    for what in ("generation", "checkpoint"):
        name = f"Time per {what}: 100 parameters, 64 chains, 10,000 and 100,000 generations"
        both = f"{short[what] * 1e3:.3g} and {long[what] * 1e3:.3g} ms"
        yield Figure(name, both, "grows by under 50%", long[what] < 1.5 * short[what])
    memory = f"{short['memory']:.0f} and {long['memory']:.0f} MB"
    name = f"Peak memory, for results of {short['result']:.0f} and {long['result']:.0f} MB"
    yield Figure(name, memory, "under a quarter of the result", long["memory"] < long["result"] / 4)


def _stopped_after(run_file: Path, checkpoints: int, settings: tuple[str, ...]) -> None:
    """Runs with a checkpoint at every chance, and stops once there are so many."""
    with subprocess.Popen(command(run_file, 1, (*settings, "checkpoint.every=0.001"))) as job:
        while job.poll() is None:
            time.sleep(0.1)
            names = (path.name for path in run_file.parent.glob("out/checkpoint/state-*.h5"))
            if max((int(name.split("-")[1]) for name in names), default=0) >= checkpoints:
                job.send_signal(signal.SIGUSR1)
                job.wait(600)


def _seconds_to_resume(run_file: Path, settings: tuple[str, ...]) -> float:
    """Returns the time from the start of the command until it samples again."""
    started, status = time.perf_counter(), run_file.parent / "out/status.json"
    with subprocess.Popen(command(run_file, 1, settings)) as job:
        while not status.exists() and job.poll() is None:
            time.sleep(0.005)
        seconds = time.perf_counter() - started
        job.kill()
    status.unlink()
    return seconds


def resuming() -> Iterator[Figure]:
    settings = ("sampler.method=dream-zs", "sampler.warmup=500", "sampler.generations=10000000")
    seconds = []
    for checkpoints in (200, 20_000):
        with project("g10") as run_file:
            _stopped_after(run_file, checkpoints, settings)
            files = list(run_file.parent.glob("out/checkpoint/*"))
            size = sum(path.stat().st_size for path in files) / 2**20
            seconds.append(min(_seconds_to_resume(run_file, settings) for _ in range(3)))
    name = f"Files after 20,000 checkpoints, which hold {size:.0f} MB"
    yield Figure(name, str(len(files)), "under 100", len(files) < 100)
    both = f"{seconds[1]:.2f} and {seconds[0]:.2f} s"
    name = "Time to resume after 20,000 checkpoints, and after 200"
    yield Figure(name, both, "at most twice as long", seconds[1] <= 2 * seconds[0])


def start_up() -> Iterator[Figure]:
    """Counts a worker's calls on files and folders, beside those of a bare import. Needs strace."""
    if shutil.which("strace") is None:
        raise CannotRun("It needs strace. Install that, for example with `apt install strace`.")
    with project("g10") as run_file:
        trace = run_file.with_name("trace")
        tracer = ["strace", "-f", "-o", str(trace), "-e", "trace=%file,getdents64"]

        def count(line: list[str]) -> int:
            subprocess.run(line, check=True, timeout=300)
            return sum("resumed>" not in call for call in trace.read_text().splitlines())

        run = command(run_file, 1, ("sampler.method=dream-zs", "sampler.generations=10"))
        ours = count([MPIRUN, "-n", "1", *run, ":", "-n", "1", *tracer, *run])
        bare = count([*tracer, run[0], "-c", "import numpy; from mpi4py import MPI"])
    name = "File system calls of a worker, and of a Python that only imports NumPy and mpi4py"
    yield Figure(name, f"{ours:,} and {bare:,}", "at most a tenth more", ours <= 1.1 * bare)
