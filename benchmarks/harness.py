"""Holds what the benchmarks share: their figures, their data, and ways to make and time runs."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import dream_mpi

TARGETS = Path(__file__).with_name("targets.py")
EXAMPLES = Path(__file__).parents[1] / "examples"
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"


class Figure(NamedTuple):
    """Holds one row of the printed table."""

    name: str
    value: str
    goal: str = ""
    met: bool = True


class CannotRun(Exception):
    """Says that a benchmark lacks a tool or a file. The other benchmarks go on."""


def public_data(name: str) -> Path:
    """Returns a file of the public data sets, which the project does not ship."""
    path = Path(os.environ.get("DREAM_MPI_DATA", EXAMPLES.parents[1] / "shared/data"), name)
    if not path.exists():
        raise CannotRun(f"{path} is missing. Set DREAM_MPI_DATA to the folder of public data sets.")
    return path


def kept(name: str, make: Callable[[], object]) -> Any:
    """Returns the result of a long run as JSON values.

    If DREAM_MPI_TRIALS names a folder, the result is kept there and the run is made only once.
    """
    if (folder := os.environ.get("DREAM_MPI_TRIALS")) is None:
        return json.loads(json.dumps(make()))
    if not (path := Path(folder, f"{name}.json")).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(make()))
    return json.loads(path.read_text())


def example(run_file: str, seed: int = 1, **settings: Any) -> dream_mpi.Result:
    """Runs an example in this process. In a key of `settings`, two underscores stand for a dot."""
    overrides = {key.replace("__", "."): value for key, value in settings.items()}
    with tempfile.TemporaryDirectory() as folder:
        result = dream_mpi.run(
            EXAMPLES / run_file, overrides | {"output": folder, "seed": seed}, quiet=True
        )
        result._detach()
    return result


def seconds_of(function: Callable[[], object]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


@contextmanager
def project(function: str, dimensions: int = 10) -> Iterator[Path]:
    """Yields a run file for a function of targets.py, in a temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.toml")
        path.write_text(
            f"seed = 1\nmodel.python = {json.dumps(f'{TARGETS}:{function}')}\n"
            f"parameters.x = {{ size = {dimensions}, start = [-5, 15] }}\n"
        )
        yield path


def command(run_file: Path, ranks: int, settings: Sequence[str]) -> list[str]:
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    program = [sys.executable, "-m", "dream_mpi", str(run_file), "--quiet"]
    return [*launcher, *program, *(["--set", *settings] if settings else [])]


def summary_of(run_file: Path) -> dict[str, Any]:
    return dict(json.loads((run_file.parent / "out/summary.json").read_text()))


def run(function: str, ranks: int, *settings: str) -> dict[str, Any]:
    """Runs the command on a function of targets.py, and returns the summary."""
    with project(function) as run_file:
        subprocess.run(command(run_file, ranks, settings), check=True, timeout=1800)
        return summary_of(run_file)


def peak_memory(words: Sequence[str]) -> float:
    """Returns a command's peak memory in MB.

    A small process starts the command, since a child inherits its parent's peak.
    """
    script = (
        "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); "
        "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *words], check=True, stdout=subprocess.PIPE, timeout=1800
    )
    return int(done.stdout.split()[-1]) / 1024
