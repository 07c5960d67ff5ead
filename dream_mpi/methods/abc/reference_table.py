"""Writes and reads the reference table: every point of a rejection run, with its summaries."""

from __future__ import annotations

import json
from pathlib import Path

import h5py
import numpy as np

from dream_mpi.arrays import Blocks, Floats, Groups, text_coordinate
from dream_mpi.config.schema import Tables
from dream_mpi.errors import SettingError
from dream_mpi.hdf5 import without_lock
from dream_mpi.methods.abc.likelihood.comparison import Comparison
from dream_mpi.problem.definition import Problem
from dream_mpi.states import EXTRAS
from dream_mpi.storage.files import check_format
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Identity
from dream_mpi.storage.simulations import SimulationIndex


def table_group(
    history: History, problem: Problem, comparison: Comparison, origin: Identity
) -> Groups:
    """Returns the group `reference_table`, which streams from the history into result.nc.

    `origin` is the identity of the run, by which a later run checks that the table suits it.
    """
    assert problem.stored_shape is not None
    index, length = SimulationIndex(history, problem.stored_shape), history.length("stored")
    points = (block[:, :-EXTRAS] for block in history.blocks("stored"))
    summaries = (part[:, : comparison.count] for part in index.outputs_of(history, "stored"))
    table = text_coordinate("parameter", problem.layout.labels)
    table |= text_coordinate("summary", comparison.labels)
    table["origin"] = (), json.dumps(origin)
    table["point"] = (
        ("simulation", "parameter"),
        Blocks((length, problem.layout.dimensions), points),
    )
    table["simulated"] = (
        ("simulation", "summary"),
        Blocks((length, comparison.count), summaries),
    )
    return {"reference_table": table}


class ReferenceTable:
    """Reads the reference table of an earlier run, and only the rows that are asked for."""

    def __init__(self, path: str) -> None:
        """Opens the table at `path`, which is an output folder or its result.nc."""
        self.path = Path(path) / "result.nc" if Path(path).is_dir() else Path(path)
        try:
            self._file = h5py.File(self.path, "r", **without_lock())
        except OSError:
            raise SettingError(
                "abc.table", f"{self.path} cannot be read. Name the output of a finished run."
            ) from None
        if "reference_table" not in self._file:
            self.close()
            raise SettingError(
                "abc.table",
                f"{self.path} has no reference table. Make one with abc.keep_table = true.",
            )
        check_format(self._file.attrs["format_version"].item(), self.path)
        group = self._file["reference_table"]
        self.origin: Identity = json.loads(group.attrs["origin"])
        self.settings: Tables = json.loads(self._file.attrs["settings"])
        self._points, self._summaries = group["point"], group["simulated"]
        self.data = self._file["observed_data/observed"][()]  # of the run that made the table
        self.observed = self._file["abc/observed"][()]  # the summaries of those data
        self.length, self.count = self._summaries.shape

    def points(self, first: int, count: int) -> Floats:
        return np.asarray(self._points[first : first + count])

    def summaries(self, first: int, count: int) -> Floats:
        return np.asarray(self._summaries[first : first + count])

    def close(self) -> None:
        self._file.close()
