"""Measures the cost of a large report, and how soon the program answers."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import dream_mpi
from benchmarks.harness import Figure, peak_memory, seconds_of
from benchmarks.targets import unit_normal_rows

PROGRAM = (sys.executable, "-m", "dream_mpi")


def large_report() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        parameters = {"x": {"size": 100, "prior": "normal", "mean": 0, "sd": 3}}
        size = {"chains": 500, "generations": 2200, "warmup": 200, "method": "dream-zs"}
        dream_mpi.sample(
            unit_normal_rows, parameters, vectorized=True, output=folder, quiet=True, **size
        )
        began = time.perf_counter()
        peak = peak_memory([*PROGRAM, "report", folder])
        seconds, megabytes = (
            time.perf_counter() - began,
            Path(folder, "report.html").stat().st_size / 1e6,
        )
    found, met = (
        f"{seconds:.0f} s; {peak:,.0f} MB; {megabytes:.1f} MB",
        seconds < 60 and peak < 2000 and megabytes < 10,
    )
    yield Figure(
        "Report of 100 parameters, 500 chains and a million draws: time; peak memory; file size",
        found,
        "under 60 s; 2 GB; 10 MB",
        met,
    )


def quick_help() -> Iterator[Figure]:
    def seconds(*command: str) -> float:
        return seconds_of(
            partial(subprocess.run, command, check=True, capture_output=True, timeout=60)
        )

    own, bare = (
        median(seconds(*command) for _ in range(7))
        for command in ((*PROGRAM, "--help"), (sys.executable, "-c", ""))
    )
    yield Figure(
        "Time for --help; for a bare Python", f"{own:.2f} s; {bare:.2f} s", "under 0.3 s", own < 0.3
    )
