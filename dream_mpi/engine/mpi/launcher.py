"""Reads from the environment how this process was started. Nothing here starts MPI."""

from __future__ import annotations

import contextlib
import os
import sys
from pathlib import Path
from typing import NamedTuple

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# Innermost first: mpirun inside a SLURM job also inherits the variables of the step that runs its
# daemons. SLURM_NTASKS is no evidence, since a batch script has it too.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MVAPICH's mpirun", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH's or Intel's mpirun, or srun)", "PMI_RANK", "PMI_SIZE"),
    ("Cray's mpiexec", "PALS_RANKID", None),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("a PMIx launcher", "PMIX_RANK", None),
)
_LAUNCHER_PROGRAMS = ("mpirun", "mpiexec", "orterun", "prterun")
# Any launcher that is started from a shell sets or changes one of these.
_OF_MPI = ("OMPI_COMM_", "MV2_COMM_", "PMI_", "PMIX_RANK", "PMIX_NAMESPACE", "MPI_LOCAL", "PALS_")
_STATUS_FILE = os.environ.pop("DREAM_MPI_STATUS_FILE", "")  # no child of the model inherits it


class Launch(NamedTuple):
    """Names the launcher that started this process, with the rank and job size that it gave."""

    name: str
    rank: int
    size: int | None  # None if the launcher does not say


def find_launch() -> Launch | None:
    """Returns how this process was launched, or None if no known launcher started it."""
    if _is_typed_into_step():
        return None
    for name, rank, size in _LAUNCHERS:
        values = os.environ.get(rank, ""), os.environ.get(size, "") if size else "0"
        if all(value.isdigit() for value in values):
            return Launch(name, int(values[0]), int(values[1]) or None)
    return None


def _is_typed_into_step() -> bool:
    """Says whether the launcher's variables are only those of the shell of `srun --pty bash`."""
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID") != "0":
        return False
    task = Path("/proc", os.environ.get("SLURM_TASK_PID", "none"))
    try:
        program, *arguments = (task / "cmdline").read_text(errors="replace").split("\0")[:-1]
        entries = os.fsdecode((task / "environ").read_bytes()).split("\0")
    except (OSError, ValueError):  # the shell has ended, or is hidden
        return not any(name.startswith(_OF_MPI) for name in os.environ)
    is_shell = Path(program).name.endswith(("sh", "tmux", "screen"))
    is_interactive = all(word.startswith("-") and word != "-c" for word in arguments)
    own = {f"{name}={value}" for name, value in os.environ.items() if name.startswith(_OF_MPI)}
    return is_shell and is_interactive and own <= set(entries)


def note_exit_status(status: int) -> None:
    """Writes the status for a job script, whose launcher may report that of a kill instead."""
    if _STATUS_FILE and is_first_rank():
        with contextlib.suppress(OSError):
            Path(_STATUS_FILE).write_text(f"{status}\n")


def is_first_rank() -> bool:
    """Says whether this is the process that prints for the job."""
    launch = find_launch()
    return launch is None or launch.rank == 0


def threads_chosen_by_user() -> bool:
    """Says whether the environment sets the number of threads of any numerical library."""
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def default_to_one_thread() -> None:
    """Limits the libraries that are loaded later to one thread, unless the user has chosen."""
    if not threads_chosen_by_user():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def on_terminal() -> bool:
    """Says whether standard output ends up on a terminal.

    A rank's own output says nothing: MPICH gives it a pipe even on a terminal, and Open MPI a
    terminal even in a log. So this looks at the output of the mpirun among its ancestors.
    """
    launch = find_launch()
    if launch is None or launch.name == "srun":
        return sys.stdout.isatty()
    process = Path("/proc/self")
    try:
        for _ in range(4):
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = Path("/proc", parent)
            if (process / "comm").read_text().startswith(_LAUNCHER_PROGRAMS):
                return str((process / "fd/1").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        pass
    return False
