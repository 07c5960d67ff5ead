"""Writes one segment from all ranks at once, through h5py's `mpio` driver."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import h5py
import numpy as np

from dream_mpi.storage.files import FORMAT_VERSION
from dream_mpi.storage.segment import Form, Rows, StoredRows, checksums_of

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Parts = dict[str, tuple[int, Rows]]  # a rank's first row and rows, by dataset
Written = dict[str, StoredRows]  # with the checksums of one rank's rows


class SegmentLayout(NamedTuple):
    """Describes a segment's structure. Every rank must create all of it, in the same order."""

    path: Path
    datasets: dict[str, Form]


def has_mpio() -> bool:
    """Says whether h5py was built against parallel HDF5."""
    return bool(h5py.get_config().mpi)


def write_together(comm: Intracomm, layout: SegmentLayout, own: Parts) -> Written | str:
    """Writes and checks this rank's parts of a segment, or returns what went wrong here.

    Every rank must call it. It does not raise, since that would leave the others waiting.
    """
    problem, written = None, Written()
    parts = {
        name: (first, rows.astype(layout.datasets[name][1], copy=False))
        for name, (first, rows) in own.items()
        if len(rows)
    }
    try:
        with h5py.File(layout.path, "w", driver="mpio", comm=comm) as file:
            file.attrs["format_version"] = FORMAT_VERSION
            file.attrs["driver"] = np.bytes_(file.driver)  # mpio writes no text of free length
            made = {n: file.create_dataset(n, *form) for n, form in layout.datasets.items()}
            file.flush()  # so that rows which fill the disk leave HDF5 able to close the file
            try:
                for name, (first, rows) in parts.items():
                    made[name][first : first + len(rows)] = rows
                    written[name] = StoredRows.of(made[name], checksums_of(rows, first))
            except (OSError, RuntimeError) as error:
                problem = str(error)
            file.flush()  # makes each node's part durable
        problem = problem or _read_back(layout.path, parts, written)
    except (OSError, RuntimeError, ValueError) as error:
        problem = problem or str(error)
    return problem or written


def _read_back(path: Path, parts: Parts, written: Written) -> str | None:
    with path.open("rb") as file:
        for name, (first, rows) in parts.items():
            found = written[name].read(file, first, first + len(rows))
            if checksums_of(found, first) != written[name].checksums:
                return f"the file does not hold the rows of {name} that were written"
    return None


def join_written(by_rank: Sequence[Written]) -> Written:
    """Returns the streams with the checksums of all ranks, in the order of their rows."""
    streams = {name: own for written in by_rank for name, own in written.items()}
    for name, stream in streams.items():
        each = (written[name].checksums for written in by_rank if name in written)
        streams[name] = stream._replace(checksums=sorted(block for own in each for block in own))
    return streams
