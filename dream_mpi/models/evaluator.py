"""Evaluates a batch of points. A point's result never depends on the batch it came in."""

from __future__ import annotations

import math
import time
from functools import partial

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.models.base import Failure, FailureReport, FailureReports, Model, Outcome
from dream_mpi.models.simulator import Simulator
from dream_mpi.problem.definition import Problem


class Evaluator:
    """Runs the model and then the likelihood. A point that fails gets minus infinity."""

    def __init__(self, model: Model, problem: Problem, seed: int) -> None:
        self.model = model
        self.dimensions = problem.layout.dimensions
        self._likelihood, self._retries = problem.likelihood, problem.model.retries
        self._width = problem.layout.model_dimensions
        self._simulator = (
            partial(model.remote, seed) if model.remote else Simulator(model, problem, seed)
        )

    @property
    def uses_globals(self) -> bool:
        """Tells whether the model has been seen to draw from the global random generators."""
        return isinstance(self._simulator, Simulator) and self._simulator.uses_globals

    def __call__(self, tickets: Ints, points: Floats) -> Outcome:
        started = time.perf_counter()
        outputs, reports, retries = self._simulate_with_retries(tickets, points[:, : self._width])
        values = self._likelihood(outputs, points)
        failures = []
        if reports or not _total(values) < math.inf:
            for row in sorted({*reports, *np.flatnonzero(~(values < np.inf)).tolist()}):
                report = reports.get(row) or FailureReport(
                    "nan", self._likelihood.explain(outputs[row], values[row])
                )
                failures.append(Failure(int(tickets[row]), points[row], *report))
                values[row] = -np.inf
        seconds, remarks = time.perf_counter() - started, self.model.remarks
        outcome = Outcome(tickets, values, failures, seconds, outputs, retries)
        return outcome._replace(remarks=remarks.drain()) if remarks.new else outcome

    def _simulate_with_retries(
        self, tickets: Ints, x: Floats
    ) -> tuple[Floats, FailureReports, int]:
        """Returns the outputs, the failures that remain after retries, and the number of retries.

        A retry has the same random numbers, so it only cures a transient failure.
        """
        outputs, reports = self._simulator(tickets, x)
        retries = 0
        for _ in range(self._retries if reports else 0):
            rows = [row for row, report in reports.items() if report.cause not in ("nan", "shape")]
            if not rows:
                break
            rows = list(range(len(x))) if self.model.block else sorted(rows)
            outputs[rows], again = self._simulator(tickets[rows], x[rows])
            reports = {row: report for row, report in reports.items() if row not in rows}
            reports |= {rows[row]: report for row, report in again.items()}
            retries += len(rows)
        return outputs, reports, retries


def _total(values: Floats) -> float:
    """Returns a number that is NaN or +inf if any value is.

    It is the sum or the maximum, since NumPy is slow on few values and Python on many.
    """
    return sum(values.tolist()) if len(values) < 100 else float(values.max())
