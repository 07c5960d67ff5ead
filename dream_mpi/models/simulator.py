"""Calls a model in this process, and gives each point its own random numbers."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.models.base import (
    GUESS_STRIDE,
    Derived,
    FailureReport,
    FailureReports,
    Model,
    ModelFailure,
    ModelUnavailable,
    Simulated,
)
from dream_mpi.models.derived import has_derived, put_rows, read_derived
from dream_mpi.models.noise import Noise
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.likelihoods.base import WrongShape
from dream_mpi.user_code import user_traceback

SLOW_SECONDS = 1e-3  # above this time per point, seeding the global generators is negligible
WATCHED_BATCHES = 5


class Simulator:
    """Runs the model on a batch of points, and turns its errors into failure reports."""

    def __init__(self, model: Model, problem: Problem, seed: int) -> None:
        self.model, self._shape, self._noise = model, problem.likelihood.shape, Noise(seed)
        self.uses_globals = model.stochastic and not model.takes_rng
        self._slow, self._reduce = True, problem.likelihood.reduce
        self._to_watch = WATCHED_BATCHES * bool(model.watchers)
        self.watching_seconds = 0.0  # these do not count as the model's own time
        self._is_plain = not (model.takes_rng or model.takes_ticket or model.prepare)

    def __call__(self, tickets: Ints, x: Floats) -> Simulated:
        started = time.perf_counter()
        found = self._watch(tickets, x) if self._to_watch else self._simulate(tickets, x)
        self._slow = time.perf_counter() - started > SLOW_SECONDS * len(x)
        return found

    def _watch(self, tickets: Ints, x: Floats) -> Simulated:
        self._to_watch, started = self._to_watch - 1, time.perf_counter()
        for watcher in self.model.watchers:
            watcher.before()
        self.watching_seconds += time.perf_counter() - started
        try:
            return self._simulate(tickets, x)
        finally:
            started = time.perf_counter()
            for watcher in self.model.watchers:
                watcher.after()
            self.watching_seconds += time.perf_counter() - started

    def _simulate(self, tickets: Ints, x: Floats) -> Simulated:
        """Runs the batch in the fastest way that keeps the rows independent of each other."""
        if self.model.block is not None:
            return self._together(tickets, x, seeded=True)
        if self.uses_globals or (self._slow and len(x) == 1):
            return self._one_by_one(tickets, x, seeded=True)
        self._noise.watch_globals()
        call = self._together if self.model.vectorized else self._one_by_one
        found = call(tickets, x, seeded=False)
        self.uses_globals = self._noise.globals_were_used()
        # One bad row must not fail the rows that happened to share its call.
        if self.uses_globals or (found.reports and self.model.vectorized and len(x) > 1):
            return self._one_by_one(tickets, x, seeded=True)
        return found

    def _one_by_one(self, tickets: Ints, x: Floats, seeded: bool) -> Simulated:
        outputs = np.empty((len(x), *self._shape))
        reports: FailureReports = {}
        derived: Derived = {}
        function, scalar = self.model.function, not self._shape
        lead = (1,) if self.model.vectorized else ()
        plain = self._is_plain and not seeded
        copy = np.array(x[:, None] if lead else x, order="C")  # the model may write to its x
        for row, point in enumerate(copy):
            try:
                output = function(point) if plain else self._call(point, tickets[row], seeded)
                if scalar and not lead and isinstance(output, float):
                    outputs[row] = output
                    continue
                if has_derived(output):
                    put_rows(derived, len(x), [row], read_derived(output[1], lead))
                    output = output[0]
                outputs[row] = self._shaped(output, lead).reshape(self._shape)
            except (Exception, SystemExit) as error:
                outputs[row] = np.nan
                reports[row] = report_of(error)
        return Simulated(outputs, reports, derived)

    def _together(self, tickets: Ints, x: Floats, seeded: bool) -> Simulated:
        try:
            output, derived = self._call(np.array(x, order="C"), tickets[0], seeded), {}
            if has_derived(output):
                output, derived = output[0], read_derived(output[1], (len(x),))
            return Simulated(self._shaped(output, (len(x),)), {}, derived)
        except (Exception, SystemExit) as error:
            reports = dict.fromkeys(range(len(x)), report_of(error))
            return Simulated(np.full((len(x), *self._shape), np.nan), reports, {})

    def _call(self, x: Floats, ticket: int, seeded: bool) -> Any:
        """Calls the model once. With `seeded`, it first seeds the global generators."""
        ticket = int(ticket) % GUESS_STRIDE
        if self.model.prepare is not None:
            self.model.prepare()
        if seeded:
            self._noise.seed_globals(ticket)
        if self.model.takes_ticket:
            return self.model.function(x, self._noise.rng(ticket), ticket)
        if self.model.takes_rng:
            return self.model.function(x, rng=self._noise.rng(ticket))
        return self.model.function(x)

    def _shaped(self, output: Any, lead: tuple[int, ...]) -> Floats:
        """Returns the output in the likelihood's shape, which may differ by axes of length one."""
        wanted = (*lead, *self._shape)
        try:
            array = np.asarray(output)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "fiu":
            found = f"{type(output).__name__} {output!r:.40}"
        elif self._reduce is not None:
            if array.shape[: len(lead)] != lead:
                found = f"the model returned shape {array.shape} for {lead[0]} rows of x"
                raise ModelFailure("shape", f"{found}. Return a simulation for each row.")
            array = (
                np.ma.filled(output.astype(np.float64, order="C"), np.nan)
                if np.ma.isMaskedArray(output)
                else np.array(array, dtype=np.float64, order="C")
            )
            return self._reduce(array if lead else array[None])
        elif array.shape[: len(lead)] == lead and _squeezed(array.shape) == _squeezed(wanted):
            array = np.array(array, dtype=np.float64, order="C")  # the model may reuse its array
            if np.ma.isMaskedArray(output):
                array[np.ma.getmaskarray(output)] = np.nan
            return array.reshape(wanted)
        else:
            found = f"shape {array.shape}" if array.ndim else "a single number"
        if self._reduce is not None:
            raise ModelFailure(
                "shape", f"the model returned {found}. Return the simulated data as numbers."
            )
        if self._shape:
            fix = "Return one value for each row of the data, spin-up included"
            if not lead:
                fix += ", or match the rows by a `date`, `time` or `names` in the data and output"
        else:
            fix = "Return the (log-)likelihood, or set likelihood.kind to compare with [data]"
        if lead:
            fix += "; with model.vectorized = true, for each row of x"
        needed = f"shape {wanted}" if wanted else "a single number"
        raise ModelFailure("shape", f"the model returned {found}, where {needed} is needed. {fix}.")


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def report_of(error: BaseException) -> FailureReport:
    """Describes an error of the model, but raises `ModelUnavailable` again."""
    if isinstance(error, ModelUnavailable):
        raise error
    if isinstance(error, ModelFailure):
        return FailureReport(*error.args)
    if isinstance(error, WrongShape):
        return FailureReport("shape", str(error))
    return FailureReport("exception", user_traceback(error))
