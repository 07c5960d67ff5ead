"""Shares out work other than model runs among the ranks.

Each worker keeps objects, made from its own share of the input, and answers calls of their methods.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from threadpoolctl import ThreadpoolController

from dream_mpi.engine.mpi.worker import Worker
from dream_mpi.engine.stop import Stop, Stopped

if TYPE_CHECKING:
    from dream_mpi.engine.mpi.pool import WorkerPool
    from dream_mpi.problem.prior import Prior

# The name of an object; its class, to make it, or the name of a method, to call that; arguments.
Task = tuple[str, Callable[..., Any] | str, Sequence[object]]
HERE = 0  # the rank of this process
_threads = functools.cache(ThreadpoolController)


class DistributedObjects:
    """Makes objects on the workers and calls their methods. Without a pool, it keeps them here."""

    def __init__(self, prior: Prior, pool: WorkerPool | None, stop: Stop) -> None:
        self.prior, self.stop, self._pool = prior, stop, pool
        self.objects: dict[str, object] = {}  # those of this process
        # For each object and each of its parts: the rank that holds it, and the task that made it.
        self.ranks: dict[str, list[int]] = {}
        self._made_by: dict[str, list[Task]] = {}

    def set_up(
        self, name: str, kind: Callable[..., Any], common: object, shares: Mapping[int, object]
    ) -> None:
        """Has each rank make `kind(prior, common, some of the shares)`."""
        pool, keys = self._pool, sorted(shares)
        able = (
            [rank for rank in range(1, pool.workers + 1) if rank not in pool.stuck] if pool else []
        )
        self.ranks[name] = ranks = (able or [HERE])[: len(shares)]
        dealt = ({key: shares[key] for key in keys[n :: len(ranks)]} for n in range(len(ranks)))
        self._made_by[name] = [(f"{name} {n}", kind, (common, own)) for n, own in enumerate(dealt)]
        self._run_tasks(name, self._made_by[name])

    def call(self, name: str, method: str, *arguments: object) -> dict[int, Any]:
        """Calls a method that returns a dictionary, and joins the answers by rising key."""
        tasks = [(part, method, arguments) for part, _, _ in self._made_by[name]]
        answers = self._run_tasks(name, tasks)
        found = {key: value for answer in answers for key, value in answer.items()}
        return {key: found[key] for key in sorted(found)}

    def _run_tasks(self, name: str, tasks: Sequence[Task]) -> list[dict[int, Any]]:
        """Returns the answer of each part of an object to its task, or raises `Stopped`.

        This rank takes over the part of a worker that is stuck.
        """
        ranks, answers = self.ranks[name], {}
        if self._pool is not None:
            theirs = {
                rank: (task,) for rank, task in zip(ranks, tasks, strict=True) if rank != HERE
            }
            self._pool.call_each(_serve, theirs)
            answers = self._pool.answers(math.inf)
        if self.stop.reason:
            raise Stopped
        found = []
        for part, (rank, task) in enumerate(zip(ranks, tasks, strict=True)):
            if rank != HERE and rank not in answers:
                ranks[part] = HERE
                if isinstance(task[1], str):
                    _serve(self, self._made_by[name][part])
            found.append(answers[rank] if rank in answers else _serve(self, task))
        return found


def _serve(rank: Worker | DistributedObjects, task: Task) -> dict[int, Any]:
    """Does one rank's task, on one thread so that the rounding never varies."""
    name, what, arguments = task

    def work() -> dict[int, Any]:
        with _threads().limit(limits=1):
            if isinstance(what, str):
                return dict(getattr(rank.objects[name], what)(*arguments))
            rank.objects[name] = what(prior, *arguments)
        return {}

    prior = rank.prior
    if (answer := rank.stop.unless_stopped(work)) is None:
        raise Stopped
    return answer
