"""Evaluates a batch of points. A point's result never depends on the batch it came in."""

from __future__ import annotations

import math
import time
from functools import partial

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.models.base import Failure, FailureReport, Model, Outcome, Simulated
from dream_mpi.models.derived import put_rows
from dream_mpi.models.simulator import Simulator
from dream_mpi.problem.definition import Problem


class Evaluator:
    """Runs the model and then the likelihood. A point that fails gets minus infinity."""

    def __init__(self, model: Model, problem: Problem, seed: int) -> None:
        self.model = model
        self.dimensions = problem.layout.dimensions
        self._likelihood, self._retries = problem.likelihood, problem.model.retries
        self._x = problem.layout.x
        self._local = Simulator(model, problem, seed)
        self._simulator = partial(model.remote, seed) if model.remote else self._local

    @property
    def uses_globals(self) -> bool:
        """Tells whether the model has been seen to draw from the global random generators."""
        return self.model.remote is None and self._local.uses_globals

    def __call__(self, tickets: Ints, points: Floats) -> Outcome:
        started = time.perf_counter() - self._local.watching_seconds
        outputs, reports, derived = found = self._simulator(tickets, x := self._x(points))
        retries = self._retry(tickets, x, found) if reports else 0
        values = self._likelihood(outputs, points)
        failures = []
        if reports or not _total(values) < math.inf:
            for row in sorted({*reports, *np.flatnonzero(~(values < np.inf)).tolist()}):
                report = reports.get(row) or FailureReport(
                    "nan", self._likelihood.explain(outputs[row], values[row])
                )
                failures.append(Failure(int(tickets[row]), points[row], *report))
                values[row] = -np.inf
        seconds = time.perf_counter() - self._local.watching_seconds - started
        remarks = self.model.remarks
        new_remarks = remarks.drain() if remarks.new else ()
        return Outcome(
            tickets, values, failures, seconds, outputs, retries, False, new_remarks, derived
        )

    def _retry(self, tickets: Ints, x: Floats, found: Simulated) -> int:
        """Runs the failed rows again, puts what they give into `found`, and counts those runs.

        A retry has the same random numbers, so it only helps against a transient failure.
        """
        (outputs, reports, derived), retries = found, 0
        for _ in range(self._retries):
            rows = [row for row, report in reports.items() if report.cause not in ("nan", "shape")]
            if not rows:
                break
            rows = list(range(len(x))) if self.model.block else sorted(rows)
            outputs[rows], again, own = self._simulator(tickets[rows], x[rows])
            for row in rows:
                reports.pop(row, None)
            reports |= {rows[row]: report for row, report in again.items()}
            put_rows(derived, len(x), rows, own)
            retries += len(rows)
        return retries


def _total(values: Floats) -> float:
    """Returns a number that is NaN or +inf if any value is.

    Python's sum is the faster way for a few values, and NumPy's maximum for many.
    """
    return sum(values.tolist()) if len(values) < 100 else float(values.max())
