"""Divides a campaign's runs among the tasks of an array, and a task's ranks into teams."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
from pathlib import Path
from typing import NamedTuple

from dream_mpi.errors import InputError
from dream_mpi.storage.files import FORMAT_VERSION, WriteError, read_json, write_json

SMALLEST_USEFUL_TEAM = 3  # a coordinator with one worker is no faster than a rank alone
Team = tuple[int, ...]


class Share(NamedTuple):
    """Stands for every `tasks`-th run, beginning with number `task`."""

    task: int = 0
    tasks: int = 1


def find_share(task: int | None, tasks: int | None, record: Path | None = None) -> Share:
    """Returns this job's share, from the flags or else from the SLURM array that it is part of.

    The file `record` keeps the numbers of an array, so that some of its tasks can be run again.
    """
    number = _array_variable("ID")
    if task is None and tasks is None:
        return Share() if number is None else _array_share(number, record)
    if tasks is None:
        tasks = _array_variable("COUNT")
    if task is None:
        task = 0 if tasks == 1 else number
    if task is None or tasks is None:
        raise InputError("Outside a SLURM array, give both --task and --tasks.")
    if not 0 <= task < tasks:
        raise InputError(
            f"There is no task {task} among {tasks}. --tasks must be at least 1, and --task must "
            "be at least 0 and less than --tasks."
        )
    return Share(task, tasks)


def _array_share(number: int, record: Path | None) -> Share:
    """Returns a task's share. Only an array that counts from 0 or 1 replaces the recorded one."""
    first, last, count, step = map(_array_variable, ("MIN", "MAX", "COUNT", "STEP"))
    numbers = [] if first is None or last is None else list(range(first, last + 1, step or 1))
    is_regular = len(numbers) == count and number in numbers
    earlier = (read_json(record) or {}).get("tasks") if record else None
    if isinstance(earlier, list) and all(own in earlier for own in (first, last, number)):
        if not (is_regular and numbers[:2] in ([0, 1], [1, 2])):
            return Share(earlier.index(number), len(earlier))
    if not is_regular:
        raise InputError(
            "This job's place in its SLURM array is unclear. Submit an array without gaps, such as "
            "--array=0-9, or give --task and --tasks."
        )
    if record is not None and numbers != earlier and len(numbers) > 1:
        with contextlib.suppress(OSError, WriteError):  # as where another task writes it too
            record.parent.mkdir(parents=True, exist_ok=True)
            write_json(record, {"format_version": FORMAT_VERSION, "tasks": numbers})
    return Share(numbers.index(number), len(numbers))


def _array_variable(name: str) -> int | None:
    text = os.environ.get(f"SLURM_ARRAY_TASK_{name}", "")
    return int(text) if text.isdecimal() else None


def form_teams(ranks: int, runs: int, most: int | None) -> list[Team]:
    """Divides the ranks into teams that each make one run at a time.

    `most` is the user's limit on a team's size. Rank 0 hands out the runs, so it joins no other
    rank, and makes runs only if every rank works alone.
    """
    others = ranks - 1
    if most is None:
        count = runs if others >= SMALLEST_USEFUL_TEAM * runs else others
    else:
        count = math.ceil(others / most)
    if count == others:
        return [(rank,) for rank in range(ranks)]
    edges = [1 + math.ceil(others * team / count) for team in range(count + 1)]
    if most is not None and runs < count:  # full teams, since some ranks are left over anyway
        edges = [1 + most * team for team in range(runs + 1)]
    return [tuple(range(*ends)) for ends in itertools.pairwise(edges)]
