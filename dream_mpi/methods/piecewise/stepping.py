"""Runs a model of one transition across a factor of piecewise ABC."""

from __future__ import annotations

import dataclasses
from typing import Any, cast

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.piecewise.markov import load_markov
from dream_mpi.methods.piecewise.transitions import Transitions
from dream_mpi.models.base import Model, ModelFailure
from dream_mpi.models.derived import has_derived
from dream_mpi.models.python import adapt_function
from dream_mpi.problem.definition import Problem
from dream_mpi.user_code import UserCode


def adapt_transition(problem: Problem, code: UserCode) -> Model:
    """Loads the model of one transition, and makes it simulate the factor that a ticket names."""
    settings, transitions = problem.model, cast(Transitions, problem.likelihood)
    if settings.builtin is not None:
        step = load_markov(settings.builtin, problem, transitions)
    else:
        function = code.function("model.python", str(settings.python))
        step = adapt_function(function, problem, ("x", "state", "dt"))
    return dataclasses.replace(step, function=_Stepper(step, transitions), takes_ticket=True)


class _Stepper:
    """Simulates the factor that a ticket names, and returns the scaled differences from its data.

    A state is a row of the data or, at a higher order, the last few rows with the oldest first.
    """

    def __init__(self, step: Model, transitions: Transitions) -> None:
        self._step, self._transitions, self._order = step, transitions, transitions.order
        self._row_shape = transitions.values.shape[1:]
        self._steps = np.diff(transitions.times, prepend=transitions.times[0]).tolist()

    def __call__(self, x: Floats, rng: np.random.Generator, ticket: int) -> Floats:
        transitions, order = self._transitions, self._order
        factor = transitions.factors[transitions.factor_of(ticket)]
        start = transitions.values[factor.first - order : factor.first]
        path = self._advance(x, start, factor.first, rng)
        if factor.stop - factor.first > 1:
            path = self._advance_further(x, start, path, range(factor.first + 1, factor.stop), rng)
        path = path.reshape(*x.shape[:-1], -1)
        if len(factor.target) < len(factor.known):
            path = path[..., factor.known]
        differences: Floats = (path - factor.target) / factor.scales
        if not (lacking := transitions.shape[0] - len(factor.target)):
            return differences
        return np.concatenate((differences, np.zeros((*x.shape[:-1], lacking))), axis=-1)

    def _advance(self, x: Floats, past: Floats, row: int, rng: np.random.Generator) -> Floats:
        """Calls the model for the step from the rows `past` to this row, and checks the shape."""
        state: Any = None
        if self._order:
            is_whole = self._transitions.is_whole and not (past % 1).any()
            state = past.astype(np.int64 if is_whole else np.float64)
            state = state[0] if self._order == 1 else state
        noise = {"rng": rng} if self._step.takes_rng else {}
        output = self._step.function(x.copy(), state, self._steps[row], **noise)
        shape = (*x.shape[:-1], *self._row_shape)
        try:
            new = np.array(output, dtype=np.float64, order="C")
            fits = new.shape == shape or np.squeeze(new).shape == tuple(n for n in shape if n > 1)
            if output is not None and fits:
                return new.reshape(shape)
        except (TypeError, ValueError):
            pass
        if has_derived(output):
            fix = "Return only the next state, and define the quantities in [derived]"
            raise ModelFailure("shape", f"a single step has no derived quantities. {fix}.")
        each = " for each row of x" * (x.ndim > 1)
        raise ModelFailure(
            "shape",
            f"the model returned {output!r:.60}. Return the next state{each}, of shape {shape}.",
        )

    def _advance_further(
        self, x: Floats, start: Floats, first: Floats, rows: range, rng: np.random.Generator
    ) -> Floats:
        """Simulates the later rows of a factor, and returns the whole path.

        The model takes one state per call, so the rows of x that share a state go together.
        """
        points, order = np.atleast_2d(x), self._order
        path = np.full((len(points), order + 1 + len(rows), *self._row_shape), np.nan)
        path[:, :order], path[:, order] = start, first
        for step, row in enumerate(rows, start=1):
            pasts = path[:, step : step + order]
            groups: dict[bytes, list[int]] = {}
            for number, past in enumerate(pasts):
                groups.setdefault(past.tobytes(), []).append(number)
            for same in groups.values():
                if np.isfinite(past := pasts[same[0]]).all():
                    own = points[same] if x.ndim > 1 else x
                    path[same, step + order] = self._advance(own, past, row, rng)
        return path[:, order:]
