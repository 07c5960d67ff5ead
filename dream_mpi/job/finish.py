"""Turns a saved run into result.nc and summary.json."""

from __future__ import annotations

import json
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from dream_mpi import __version__
from dream_mpi.analysis.summary import summarise
from dream_mpi.problem.definition import Problem
from dream_mpi.storage.files import write_json
from dream_mpi.storage.folder import OutputFolder
from dream_mpi.storage.history import History
from dream_mpi.storage.result_file import write_result

PACKAGES = ("numpy", "scipy", "h5py", "h5netcdf", "mpi4py", "arviz-stats")


def versions() -> dict[str, str]:
    found = {"dream_mpi": __version__, "python": platform.python_version()}
    for name in PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found


def write_finished(
    folder: OutputFolder, problem: Problem, record: Mapping[str, Any], history: History
) -> None:
    """The summary goes last: it is the sign that the result is there."""
    settings = record["settings"]
    attributes = {
        "inference_library": "dream_mpi",
        "inference_library_version": __version__,
        "versions": json.dumps(versions()),
        "seed": settings["seed"],
        "settings": json.dumps(settings),
    }
    chains = settings["sampler"]["chains"]
    write_result(folder.result, history, problem.layout, chains, problem.observations, attributes)
    write_json(folder.summary, summarise(record, history, "finished"))


def write_stopped(folder: OutputFolder, record: Mapping[str, Any], history: History) -> None:
    write_json(folder.summary, summarise(record, history, "stopped"))
