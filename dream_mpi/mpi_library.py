"""Loads the MPI library without starting it, and finds the launcher that belongs to it."""

from __future__ import annotations

import contextlib
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

from dream_mpi.errors import InputError


def import_mpi() -> Any:
    """Returns the module `mpi4py.MPI`, loaded without initialising MPI."""
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        with warnings.catch_warnings():  # `find_communicator` says the same, and only once
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"No MPI library could be loaded ({str(error).splitlines()[0]}). On a cluster, load "
            "the site's MPI module; on a laptop, run `pip install mpich`."
        ) from None
    return MPI


def library_name() -> str:
    """Returns the first line of the MPI library's description of itself."""
    return " ".join(import_mpi().Get_library_version().strip("\0").splitlines()[0].split())


def find_srun() -> list[str] | None:
    """Returns the srun command that starts this MPI library, or None if srun cannot."""
    library = library_name()
    if "CRAY" in library.upper():
        return ["srun"]
    wanted = "pmix" if "Open MPI" in library else "pmi2"
    offered = wanted  # assumed if there is no SLURM to ask
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        done = subprocess.run(["srun", "--mpi=list"], capture_output=True, text=True, timeout=20)
        if not done.returncode:
            offered = done.stdout + done.stderr
    can_start = "Intel" not in library and re.search(rf"\b{wanted}\b", offered)
    return ["srun", f"--mpi={wanted}"] if can_start else None


def without_wrapper(mpirun: str) -> str:
    """Returns the launcher behind Intel's mpirun, which is a shell script that dies of SIGUSR1."""
    with contextlib.suppress(OSError), open(shutil.which(mpirun) or "", "rb") as file:  # noqa: PTH123
        if file.read(2) == b"#!":
            return shutil.which("mpiexec.hydra", path=Path(file.name).parent) or mpirun
    return mpirun


def find_mpirun() -> str | None:
    """Returns the mpirun that was installed beside this Python, or else the one on the path."""
    return shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")


def warn_of_mpi_from_pip() -> list[str]:
    """Returns a warning for a cluster if pip has put an MPI library into this environment."""
    from importlib.metadata import distributions  # which a worker should not have to load

    return [
        f"this environment has the MPI from pip's package {name}, which is meant for one computer "
        "and may fail across nodes. On a cluster, install dream_mpi without it, so that it uses "
        "the site's MPI."
        for name in ("mpich", "openmpi", "impi-rt")
        if any(distributions(name=name))
    ]
