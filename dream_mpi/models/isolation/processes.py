"""Ending a tree of processes, and saying how one ended."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import sys
from pathlib import Path

PR_SET_CHILD_SUBREAPER = 36
LAST_BYTES, LAST_LINES = 4000, 20

# A child that inherited these would try to join our job.
LAUNCHER_PREFIXES = (
    *("OMPI_", "OPAL_", "ORTE_", "PRTE_", "PMI_", "PMIX_", "HYDRA_", "HYDI_", "I_MPI_HYDRA_"),
    *("MPI_LOCAL", "MPIR_CVAR_CH3_INTERFACE", "MV2_COMM_", "PALS_", "SLURM_PMI", "SLURM_MPI_"),
    *("SLURM_STEP", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_SRUN_", "SLURM_GTIDS"),
)


def adopt_orphans() -> None:
    """A descendant whose parent ends becomes our child, so that none can slip away."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def end_descendants() -> None:
    """Kills our children until there are none: theirs become ours as they die."""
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
    """From a status as `subprocess` gives it."""
    if status >= 0:
        return f"ended with status {status}"
    names = {number.value: number.name for number in signal.Signals}
    return f"was ended by {names.get(-status, f'signal {-status}')}"


def last_words(path: Path) -> str:
    """The end of a file of messages, to follow a sentence."""
    try:
        with path.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - LAST_BYTES, 0))
            return quote(file.read())
    except OSError:
        return ""


def quote(written: bytes) -> str:
    lines = written[-LAST_BYTES:].decode(errors="replace").strip().splitlines()[-LAST_LINES:]
    shown = ("".join(c if c.isprintable() else " " for c in line) for line in lines)
    return " It wrote:" + "".join(f"\n  {line}" for line in shown) if lines else ""
