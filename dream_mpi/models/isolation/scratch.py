"""Chooses the folder in which a child process keeps its copy of `model.folder`."""

from __future__ import annotations

import os
import socket
import tempfile
from pathlib import Path

from dream_mpi.errors import SettingError
from dream_mpi.models.teams.placement import ModelTeam
from dream_mpi.problem.definition import Problem

# The variables in which sites name a job's folder on the node's own disk, the most specific first.
NODE_LOCAL = ("SLURM_TMPDIR", "LOCAL_SCRATCH", "L_SCRATCH_JOB", "LSCRATCH", "PBS_JOBFS", "TMPDIR")


def scratch_folder(problem: Problem, team: ModelTeam | None) -> Path:
    """Returns the parent of each child's scratch folder, as `model.scratch` asks."""
    given = problem.model.scratch
    if given is None and (team is None or len(team.hosts) == 1):
        return _named_by_site() or Path(problem.output)
    if not given:
        return Path(problem.output)
    folder = Path(tempfile.gettempdir() if given is True else os.path.expandvars(given))
    if not _is_writable(folder):
        raise SettingError(
            "model.scratch",
            f"{folder} is not a folder that can be written to on {socket.gethostname()}. "
            "Name one that every node has, or set it to true for the node's temporary folder.",
        )
    return folder


def _named_by_site() -> Path | None:
    """Returns the site's node-local folder, if a program can run in it.

    SLURM itself sets TMPDIR to /tmp, which may be small and in memory, so that value is ignored.
    """
    for name in NODE_LOCAL:
        folder = Path(os.environ.get(name, ""))
        if folder.is_absolute() and (name, folder) != ("TMPDIR", Path("/tmp")):
            if _is_writable(folder) and not os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0):
                return folder
    return None


def _is_writable(folder: Path) -> bool:
    return folder.is_dir() and os.access(folder, os.W_OK)
