"""Runs the real command on a benchmark target."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

TARGETS = Path(__file__).with_name("targets.py")
EXAMPLES = Path(__file__).parents[1] / "examples"
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"


class Figure(NamedTuple):
    name: str
    value: str
    goal: str = ""
    met: bool = True


def public_data(name: str) -> Path:
    """A file of the public records, which the project does not ship."""
    path = Path(os.environ.get("DREAM_MPI_DATA", EXAMPLES.parents[1] / "shared/data"), name)
    if not path.exists():
        raise SystemExit(f"{path} is absent. Point DREAM_MPI_DATA at the public records.")
    return path


@contextmanager
def project(function: str, dimensions: int = 10) -> Iterator[Path]:
    """A run file in a folder of its own."""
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
    """The summary of one run from scratch."""
    with project(function) as run_file:
        subprocess.run(command(run_file, ranks, settings), check=True, timeout=1800)
        return summary_of(run_file)


def peak_memory(words: Sequence[str]) -> float:
    """Of a command, in MB. A small process starts it, since a child inherits its parent's peak."""
    script = (
        "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); "
        "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *words], check=True, stdout=subprocess.PIPE, timeout=1800
    )
    return int(done.stdout.split()[-1]) / 1024
