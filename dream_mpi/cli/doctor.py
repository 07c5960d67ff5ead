"""Runs the command `doctor`, which says what this installation can do.

Under a launcher, it also tries the ranks.
"""

from __future__ import annotations

import os
import shutil
import socket
import subprocess
import sys
from argparse import Namespace
from collections import defaultdict
from dataclasses import dataclass, field

import h5py
from threadpoolctl import threadpool_info

from dream_mpi.driver.finish import versions
from dream_mpi.engine.mpi.channel import find_communicator
from dream_mpi.engine.mpi.launcher import find_launch
from dream_mpi.errors import FAILED, FINISHED, InputError
from dream_mpi.mpi_library import library_name, warn_of_mpi_from_pip
from dream_mpi.text import plural


def main(arguments: Namespace) -> int:
    if (report := examine()) is None:
        return FINISHED
    width = max(map(len, report.facts))
    for name, fact in report.facts.items():
        print(f"{name:<{width}}  {fact}")
    print()
    for text in report.advice:
        print(f"Note: {text}")
    for text in report.problems:
        print(f"Problem: {text}")
    if not report.problems:
        print("No problems found.")
    return FAILED if report.problems else FINISHED


@dataclass
class Findings:
    """Holds the facts, the advice and the problems that `doctor` prints."""

    facts: dict[str, str] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def examine() -> Findings | None:
    """Returns the findings on the first rank, and None on the others. All ranks must call it."""
    comm = find_communicator()
    own = socket.gethostname(), _cores()
    places = [own] if comm is None else comm.gather(own)
    if places is None:
        return None

    report = Findings()
    report.facts["Python"] = sys.executable
    report.facts["Versions"] = ", ".join(f"{name} {v}" for name, v in versions().items())
    if comm is None:
        _examine_mpi_from_outside(report)
    else:
        launch = find_launch()
        report.facts["MPI library"] = library_name()
        report.facts["Launcher"] = f"{launch.name if launch else '?'}, {plural(comm.size, 'rank')}"
    parallel = "parallel (mpio)" if h5py.get_config().mpi else "serial: rank 0 writes alone"
    report.facts["HDF5"] = f"{h5py.version.hdf5_version}, {parallel}"
    pools = [f"{pool['internal_api']} {pool['num_threads']}" for pool in threadpool_info()]
    report.facts["Threads per rank"] = ", ".join(pools) or "no BLAS or OpenMP library found"
    _examine_affinity(report, places)
    return report


def _cores() -> set[int]:
    """Returns the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _examine_mpi_from_outside(report: Findings) -> None:
    """Checks, without starting ranks, that the mpirun on PATH suits the MPI library."""
    try:
        library = library_name()
    except InputError as error:
        library = ""
        report.problems.append(str(error))
    report.facts["MPI library"] = library or "none; only runs without a launcher will work"

    mpirun, srun = shutil.which("mpirun") or shutil.which("mpiexec"), shutil.which("srun")
    report.facts["Launcher"] = ", ".join(filter(None, (mpirun, srun))) or "none on PATH"
    if srun is not None:
        report.advice += warn_of_mpi_from_pip()
    if mpirun is None:
        if srun is None:
            report.advice.append("To get mpirun, activate the environment or load an MPI module.")
        return
    banner = _version_banner(mpirun)
    open_mpi = "Open MPI" in banner or "OpenRTE" in banner
    if library and (open_mpi or "HYDRA" in banner) and open_mpi != ("Open MPI" in library):
        report.problems.append(
            f"{mpirun} belongs to {'Open MPI' if open_mpi else 'MPICH'}, but Python loads "
            f"{library}. "
            "Put that library's mpirun first on PATH, for example by activating the environment."
        )
    else:
        report.advice.append("To try the ranks as well: mpirun -n 4 dream-mpi doctor")


def _version_banner(mpirun: str) -> str:
    """Returns what `mpirun --version` prints, or an empty string if that fails."""
    try:
        done = subprocess.run([mpirun, "--version"], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return "" if done.returncode else done.stdout


def _examine_affinity(report: Findings, places: list[tuple[str, set[int]]]) -> None:
    """Counts the ranks and cores per host. `places` has the host and the cores of each rank."""
    hosts = defaultdict(list)
    for host, mask in places:
        hosts[host].append(mask)
    lines, crowded = [], []
    for host, masks in hosts.items():
        cores = len(set().union(*masks))
        pinned = ", pinned" if any(len(mask) < cores for mask in masks) else ""
        lines.append(f"{host}: {plural(len(masks), 'rank')} on {plural(cores, 'core')}{pinned}")
        if len(masks) > cores + 1:  # rank 0 mostly sleeps
            crowded.append(host)
    more = f"; and {len(lines) - 8} more hosts" if len(lines) > 8 else ""
    report.facts["Affinity"] = "; ".join(lines[:8]) + more
    if crowded:
        report.advice.append(
            f"{crowded[0]} has more workers than cores. That works, but the extra workers add no "
            "speed. If the host has more cores, check the launcher's binding options."
        )
