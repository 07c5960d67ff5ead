"""Fills in the job scripts, and hands them to sbatch."""

from __future__ import annotations

import itertools
import math
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dream_mpi.config.values import parse_duration
from dream_mpi.errors import DreamError, InputError
from dream_mpi.mpi_library import find_mpirun, find_srun, without_wrapper
from dream_mpi.native import core

# CMake installs these beside the compiled core, even if the Python files are elsewhere.
TEMPLATES = Path(core.__file__).parents[1] / "jobscripts"
LONGEST_WARNING = 120  # seconds before the time limit


@dataclass(frozen=True)
class Job:
    """Holds what goes into the script of one SLURM job."""

    arguments: Sequence[str]  # the command line of the run
    output: str
    name: str
    ranks: int
    minutes: int
    options: Sequence[str]  # further options for sbatch
    launcher: Sequence[str]
    max_restarts: int

    @property
    def safe_name(self) -> str:
        """Returns the job's name with only safe characters, since it also names the log file."""
        return re.sub(r"[^A-Za-z0-9_.-]", "_", self.name)

    def script(self) -> str:
        """Returns the script, which is a template with the lines of this job put in."""
        text = (TEMPLATES / ("requeue.sh" if self.max_restarts else "single.sh")).read_text()
        hours, minutes = divmod(self.minutes, 60)
        time = [f"--time={hours}:{minutes:02d}:00", *self.options]
        # SLURM may send its warning a minute early, which a short job cannot spare.
        warning = min(LONGEST_WARNING, self.minutes * 6)
        signal = _directives(f"--signal=B:USR1@{warning}") if self.minutes > 4 else ""
        command = shlex.join([sys.executable, "-m", "dream_mpi", *self.arguments])
        lines = {
            "#SBATCH --job-name=": _directives(f"--job-name={self.safe_name}"),
            "#SBATCH --ntasks=": _directives(f"--ntasks={self.ranks}"),
            "#SBATCH --time=": _directives(*time),
            "#SBATCH --signal=": signal,
            "launcher=": f"launcher=({shlex.join(self.launcher)})",
            "command=": f"command=({command})",
            "output=": f"output={shlex.quote(self.output)}",
            "max_restarts=": f"max_restarts={self.max_restarts}",
        }
        filled = []
        for line in text.splitlines():
            start = next((start for start in lines if line.startswith(start)), None)
            if start is None or lines[start]:
                filled.append(line if start is None else lines[start])
        return "\n".join(filled) + "\n"


def _directives(*options: str) -> str:
    """Returns an #SBATCH line per option. Raises `InputError` for one that is malformed."""
    lines = []
    for option in options:
        name, equals, value = option.partition("=")
        if not re.fullmatch(r"--[a-z][a-z-]*", name) or not value.isprintable() or "\\" in value:
            raise InputError(f"{option!r} is not an sbatch option. Write it like --mem-per-cpu=2G.")
        if re.search(r"[\s#'\"]", value):
            value = '"' + value.replace('"', '\\"') + '"'
        lines.append(f"#SBATCH {name}{equals}{value}")
    return "\n".join(lines)


def parse_minutes(text: str) -> int:
    """Reads a time limit, and returns it rounded up to whole minutes.

    The text is a duration as in a run file, or has one of sbatch's own forms: minutes,
    minutes:seconds, or days-hours.
    """
    if text.isdigit():
        text = f"{text}m"
    elif found := re.fullmatch(r"(\d+):(\d+)", text):
        text = f"{found[1]}m{found[2]}s"
    elif found := re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?", text):
        text = f"{found[1]}d{found[2]}h{found[3] or 0}m"
    try:
        return max(math.ceil(parse_duration(text) / 60), 1)
    except ValueError as error:
        raise InputError(f"--time: {error}") from None


def default_launcher() -> list[str]:
    """Returns the srun command if srun can start this MPI library, or else the library's mpirun."""
    return find_srun() or [without_wrapper(find_mpirun() or "mpirun")]


def submit(script: str) -> str:
    """Hands a script to sbatch, and returns the job's id.

    The script's options go on the command line too. Otherwise, variables such as SBATCH_PARTITION
    would override them.
    """
    head = itertools.takewhile(lambda line: line.startswith("#"), script.splitlines())
    lines = (line.removeprefix("#SBATCH") for line in head if line.startswith("#SBATCH"))
    command = ["sbatch", "--parsable", *(word for line in lines for word in shlex.split(line))]
    try:
        done = subprocess.run(command, input=script, capture_output=True, text=True, timeout=120)
    except OSError:
        raise DreamError(
            "There is no sbatch on PATH. Submit from the cluster's login node, or see the script "
            "with --dry-run."
        ) from None
    except subprocess.TimeoutExpired:
        raise DreamError("sbatch gave no answer. Check squeue before you try again.") from None
    if done.returncode:
        raise InputError(f"SLURM refused the job: {done.stderr.strip()}\nCorrect the options.")
    return done.stdout.strip().splitlines()[-1].partition(";")[0]
