"""Runs the command `status OUT`, which says how far a run is and where its time goes."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, cast

from dream_mpi.errors import FINISHED, InputError
from dream_mpi.storage.checkpoint import read_checkpoint
from dream_mpi.storage.files import read_json, to_json
from dream_mpi.storage.folder import OutputFolder
from dream_mpi.storage.lock import holder
from dream_mpi.storage.records import LiveStatus, LockHolder, Progress, Record
from dream_mpi.text import duration, plural

_STATES = {
    "running": "Running, as process {pid} on {host}.",
    "finished": "Finished.",
    "stopped": "Stopped and saved. Run the same command again, unless its job has requeued itself.",
    "killed": "Ended without a clean stop. Run the same command again to continue.",
}
_LEFT_OUT = ("settings", "identity", "layout", "discrete", "nearest_summaries", "line", "position")


class RunStatus(NamedTuple):
    """Holds what the small files of an output folder say about its run."""

    state: str  # a key of _STATES
    writer: LockHolder | None
    live: LiveStatus | None
    record: Record | None  # of the newest checkpoint
    verdict: str | None


def main(arguments: Namespace) -> int:
    status = read_status(Path(arguments.folder))
    print(_as_json(status) if arguments.json else "\n".join(_as_lines(status)))
    return FINISHED


def read_status(path: Path) -> RunStatus:
    """Reads the lock, status.json, the checkpoint's record and the summary. It takes no lock."""
    folder = OutputFolder(path)
    writer = holder(folder.lock)
    checkpoint = read_checkpoint(folder.checkpoint, with_history=False)
    record = checkpoint.record if checkpoint else None
    summary = folder.current_summary(record["evaluations"] if record else None)
    if writer:
        live = cast(LiveStatus, read_json(folder.status))
        return RunStatus("running", writer, live, record, None)
    if summary:
        return RunStatus(summary["status"], None, None, record, summary["verdict"])
    if not record:
        raise InputError(
            f"{path} holds no run. Check the path. If you submitted the run, `squeue` shows "
            "whether its job is still waiting, and the job's log whether it failed to start."
        )
    return RunStatus("killed", None, None, record, None)


def _as_json(status: RunStatus) -> str:
    state, writer, live, record, verdict = status
    saved = record and {"generation": record["generation"], "updated": record["updated"]}
    figures = {key: value for key, value in (live or record or {}).items() if key not in _LEFT_OUT}
    own = {"status": state, "writer": writer, "saved": saved, "verdict": verdict}
    return to_json({**own, **figures, "longest": live and live["longest"]})


def _as_lines(status: RunStatus) -> Iterator[str]:
    state, writer, live, record, verdict = status
    yield _STATES[state].format(**writer) if writer else _STATES[state]
    if record and "line" not in record:  # imported only then, since a method loads SciPy
        from dream_mpi.driver.progress import add_words
        from dream_mpi.methods.registry import method_of_checkpoint

        add_words(method_of_checkpoint(record), record)
    if progress := live or record:
        if "line" in progress:
            yield progress["line"]
        yield from _describe_cost(progress)
    if record:
        age = duration(max(round(time.time() - record["updated"]), 1))
        yield f"Last checkpoint: {record['position']}, {age} ago."
    if live and (longest := live["longest"]):
        batch = f", on one of {longest['batch']} points" if longest["batch"] > 1 else ""
        age = duration(max(live["updated"] - longest["since"], 0))
        yield f"Longest-running evaluation: {age} on rank {longest['rank']}{batch}:"
        yield from ("  " + ", ".join(f"{k}={v!r}" for k, v in x.items()) for x in longest["points"])
    if verdict:
        yield verdict


def _describe_cost(progress: Progress) -> Iterator[str]:
    """Yields the number of evaluations and failures, and how the ranks spent their time."""
    spent, seconds = cast(dict[str, float], progress["time"]), progress["seconds"]
    causes = ", ".join(f"{cause}: {n:,}" for cause, n in progress["failures"].items() if n)
    evaluations = plural(progress["evaluations"], "evaluation")
    yield f"{evaluations} in {duration(seconds)}; failures: {causes or 'none'}."
    if spent["model"]:
        names = "waiting", "coordination", "checkpoints"
        shares = ", ".join(f"{name} {spent[name] / seconds:.1%}" for name in names)
        busy = spent["model"] / spent["workers"]
        yield f"Workers spend {busy:.0%} of their time in the model. Rank 0: {shares}."
