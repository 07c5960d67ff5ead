"""Reads and writes checkpoints. No file is ever edited.

Checkpoint n adds a segment with the rows that are new since n - 1, and a state with everything
else, which lists its segments. The manifest names the newest state and the one before. Replacing
it commits a checkpoint, and only then are the files removed that neither of the two needs.
"""

from __future__ import annotations

import contextlib
import json
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypedDict

import numpy as np

from dream_mpi.arrays import Arrays
from dream_mpi.errors import InputError
from dream_mpi.storage import files, merging, sealed
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Record
from dream_mpi.storage.segment import Segment, open_format_1, open_segment, write_segment
from dream_mpi.storage.segment_list import SegmentList

MANIFEST = "manifest.json"
CHECKED_AT_ONCE = 2**26  # bytes of a stream; a larger one is checked only as it is read
_STATE_NAME = re.compile(r"state-(\d+)-[0-9a-f]{16}\.h5")
_OWN_NAME = re.compile(r"(state|segment)(-\d+)+-[0-9a-f]{16}\.h5")


class Contents(TypedDict):
    """Lists the segments of a state by name."""

    origin: str  # the run's first segment ever, by which a reader knows the run again
    segments: list[str]
    new: list[str]  # those that the state before does not need


@dataclass
class Checkpoint:
    """Holds a checkpoint that was read, with warnings about newer ones that were damaged."""

    path: Path  # of the state file
    record: Record
    state: Arrays
    history: History = field(default_factory=History)
    origin: str = ""  # known only together with the history
    warnings: list[str] = field(default_factory=list)


def read_checkpoint(folder: Path, with_history: bool = True) -> Checkpoint | None:
    """Returns the newest whole checkpoint, or None if there never was one. It changes no file."""
    while True:
        names, warnings = _candidates(folder)
        if not names and not warnings:
            return None
        for name in names:
            try:
                checkpoint = _read_state(folder / name, with_history)
            except sealed.Damaged as damage:
                warnings.append(damage.args[0])
            else:
                checkpoint.warnings = [f"{w}. Falling back to {name}." for w in warnings]
                return checkpoint
        if _candidates(folder)[0] == names:  # otherwise a live run has moved on meanwhile
            problems = "; ".join(dict.fromkeys(warnings))
            raise InputError(f"No checkpoint can be read: {problems}. {sealed.ADVICE}")


def _candidates(folder: Path) -> tuple[list[str], list[str]]:
    """Returns the state files to try, newest first, and a warning if the manifest is damaged."""
    manifest = files.read_json(folder / MANIFEST) or {}
    if isinstance(version := manifest.get("format_version"), int):
        files.check_format(version, folder / MANIFEST)
    names = manifest.get("states")
    if isinstance(names, list) and names and all(_STATE_NAME.fullmatch(str(n)) for n in names):
        return names, []
    found = [path.name for path in folder.glob("state-*") if _STATE_NAME.fullmatch(path.name)]
    warnings = [f"{folder / MANIFEST} is damaged"] if (folder / MANIFEST).exists() else []
    return sorted(found, key=lambda name: int(name.split("-")[1]), reverse=True), warnings


def _read_state(path: Path, with_history: bool) -> Checkpoint:
    with sealed.open_sealed(path) as file:
        state = {name: np.asarray(data[()]) for name, data in sealed.datasets(file).items()}
        newest_of_format_1 = file.attrs.get("segment")
    record = json.loads(state.pop("record").tobytes())
    listed = state.pop("contents", None)
    if not with_history:
        return Checkpoint(path, record, state)
    if listed is None:
        parts = _follow_parents(path.with_name(newest_of_format_1))
        origin = parts[0].path.name
    else:
        contents: Contents = json.loads(listed.tobytes())
        parts = [open_segment(path.with_name(name)) for name in contents["segments"]]
        origin = contents["origin"]
        # Damage to these costs only one checkpoint, if it is found now.
        for part in (part for part in parts if part.path.name in contents["new"]):
            part.check(CHECKED_AT_ONCE)
    segments = SegmentList(parts, partial(_newest_segments, path.parent, origin))
    return Checkpoint(path, record, state, History(segments), origin)


def _follow_parents(newest: Path) -> list[Segment]:
    """Returns the segments of format 1, in which each names the one before."""
    parts, name = [], newest.name
    while name:
        segment, name = open_format_1(newest.with_name(name))
        parts.append(segment)
    return parts[::-1]


def _newest_segments(folder: Path, origin: str) -> list[Segment]:
    """Returns the segments of the folder's newest checkpoint, unless that is another run's."""
    found = read_checkpoint(folder)
    return found.history.segments.parts if found and found.origin == origin else []


SegmentWriter = Callable[[Path, Arrays], Segment]


def write_alone(stem: Path, streams: Arrays) -> Segment:
    """Writes a segment from this process only."""
    forms = {name: (rows.shape, rows.dtype.str) for name, rows in streams.items() if len(rows)}
    return write_segment(stem, forms, lambda name: [streams[name]], "serial")


class CheckpointWriter:
    """Adds checkpoints to a folder. Only the holder of the output folder's lock may make one."""

    def __init__(
        self, folder: Path, resumed: Checkpoint | None, must_stop: Callable[[], object] = bool
    ) -> None:
        """Once `must_stop` returns a true value, a merge that takes long is left for later."""
        self.folder, self._must_stop = folder, must_stop
        self.history = resumed.history if resumed else History()
        self._origin = resumed.origin if resumed else ""
        self._newest = [resumed.path.name, *self._segment_names()] if resumed else []
        # Listed only now: a writer that has lost its lock must never see its successor's files.
        self._on_disk = {path.name for path in folder.glob("*") if _OWN_NAME.fullmatch(path.name)}

    def _segment_names(self) -> list[str]:
        return [segment.path.name for segment in self.history.segments.parts]

    def commit(
        self, record: Mapping[str, object], state: Arrays, streams: Arrays, write: SegmentWriter
    ) -> None:
        """Writes a segment through `write`, merges older ones, and commits a state with them all.

        If the merge finds damage, this is raised once the checkpoint is written.
        """
        with files.temporary_for(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        segments, damage = self.history.segments, None
        number = segments.parts[-1].checkpoints.stop if segments else 1
        segment = write(self.folder / f"segment-{number:06d}", streams)
        try:
            self._merge()
        except sealed.Damaged as found:
            damage = found

        names, earlier = [*self._segment_names(), segment.path.name], set(self._newest)
        self._origin = self._origin or names[0]
        new = [name for name in names if name not in earlier]
        texts = {
            "record": {**record, "updated": time.time()},
            "contents": Contents(origin=self._origin, segments=names, new=new),
        }
        arrays = {key: np.frombuffer(json.dumps(texts[key]).encode(), np.uint8) for key in texts}
        newest = sealed.write_sealed(self.folder / f"state-{number:06d}", state | arrays).name
        # The count is for job scripts, which requeue a killed job only if it has advanced.
        manifest = {"states": [newest, *self._newest[:1]], "evaluations": record["evaluations"]}
        files.write_json(
            self.folder / MANIFEST, {"format_version": files.FORMAT_VERSION, **manifest}
        )

        segments.append(segment)
        self._newest = [newest, *names]
        self._keep_only(earlier.union(self._newest))
        if damage is not None:
            raise damage

    def _merge(self) -> None:
        """Makes one merge if any is due. One that finds no room or no time can wait."""
        parts = self.history.segments.parts
        if (due := merging.due_for_merging(parts)) is not None:
            with contextlib.suppress(files.WriteError, merging.Abandoned):
                parts[due] = [merging.merge(parts[due], self._must_stop)]

    def _keep_only(self, names: set[str]) -> None:
        """Removes the other files, as far as a stop leaves time for that."""
        unneeded, began = self._on_disk - names, time.monotonic()
        while unneeded and not (
            self._must_stop() and time.monotonic() - began > merging.HURRIED_SECONDS
        ):
            with contextlib.suppress(OSError):
                (self.folder / unneeded.pop()).unlink()
        self._on_disk = names | unneeded
