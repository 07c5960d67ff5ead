"""Ends a tree of processes, and describes how a process ended."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import sys
import time
from pathlib import Path

PR_SET_CHILD_SUBREAPER = 36
ENDING_SECONDS = 2.0
LAST_BYTES, LAST_LINES = 4000, 20

# A child that inherited these would try to join our MPI job.
LAUNCHER_PREFIXES = (
    *("OMPI_", "OPAL_", "ORTE_", "PRTE_", "PMI_", "PMIX_", "HYDRA_", "HYDI_", "I_MPI_HYDRA_"),
    *("MPI_LOCAL", "MPIR_CVAR_CH3_INTERFACE", "MV2_COMM_", "PALS_", "SLURM_PMI", "SLURM_MPI_"),
    *("SLURM_STEP", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_SRUN_", "SLURM_GTIDS"),
)


def adopt_orphans() -> None:
    """Makes this process the parent of orphaned descendants, so that it can end them (Linux)."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def ask_to_end(group: int) -> None:
    """Sends SIGTERM to a group of processes, and waits a little for this one's children to end."""
    until = time.monotonic() + ENDING_SECONDS
    with contextlib.suppress(OSError):  # once none is left
        os.killpg(group, signal.SIGTERM)
        while time.monotonic() < until:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                time.sleep(0.01)


def end_descendants() -> None:
    """Kills this process's children until none is left. It adopts their children as they die."""
    with contextlib.suppress(ChildProcessError):
        while True:
            if os.waitpid(-1, os.WNOHANG)[0]:
                continue
            if not (children := _children()):
                return
            for child in children:
                with contextlib.suppress(OSError):
                    os.kill(child, signal.SIGKILL)
            os.waitpid(-1, 0)


def _children() -> list[int]:
    lists = list(Path("/proc/self/task").glob("*/children"))
    if lists:
        return [int(pid) for path in lists for pid in path.read_text().split()]
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):  # where the kernel keeps no such lists
        with contextlib.suppress(OSError):
            if int(path.read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(path.parent.name))
    return found


def describe_ending(status: int) -> str:
    """Describes how a process ended, from its status as `subprocess` gives it."""
    if status >= 0:
        return f"ended with status {status}"
    names = {number.value: number.name for number in signal.Signals}
    return f"was ended by {names.get(-status, f'signal {-status}')}"


def quote_file(path: Path) -> str:
    """Quotes the last lines of a file of messages, or returns "" if it cannot be read."""
    try:
        with path.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - LAST_BYTES, 0))
            return quote(file.read())
    except OSError:
        return ""


def quote(written: bytes) -> str:
    """Returns the last lines that a process wrote, as text to follow a sentence, or "" if none."""
    lines = written[-LAST_BYTES:].decode(errors="replace").strip().splitlines()[-LAST_LINES:]
    shown = ("".join(c if c.isprintable() else " " for c in line) for line in lines)
    return " It wrote:" + "".join(f"\n  {line}" for line in shown) if lines else ""
