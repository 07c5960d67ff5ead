"""Lets an algorithm that needs many rounds of model runs be written as a plain generator."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from dream_mpi.arrays import Floats

T = TypeVar("T")
# A task yields rows of points, and is sent a value for each.
Task: TypeAlias = Generator[Floats, Floats, T]


def together(tasks: Sequence[Task[T]]) -> Task[list[T]]:
    """Runs several tasks side by side, so that they share their rounds."""
    results: dict[int, T] = {}
    answers: dict[int, Floats | None] = dict.fromkeys(range(len(tasks)))
    while True:
        asked = {}
        for number, values in answers.items():
            try:
                asked[number] = (
                    next(tasks[number]) if values is None else tasks[number].send(values)
                )
            except StopIteration as end:
                results[number] = end.value
        if not asked:
            return [results[number] for number in range(len(tasks))]
        values = yield np.vstack(list(asked.values()))
        ends = np.cumsum([len(points) for points in asked.values()])
        answers = dict(zip(asked, np.split(values, ends[:-1]), strict=True))
