"""Reads the [prior] table: a user's own density and sampler, and constraints across parameters."""

from __future__ import annotations

import contextlib
import inspect
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import PriorSettings
from dream_mpi.errors import SettingError
from dream_mpi.problem.expressions import KEY, Expression, names_a_function, parse_constraint
from dream_mpi.problem.layout import Layout
from dream_mpi.user_code import Function, UserCode, user_traceback


def functions_named(settings: PriorSettings) -> Iterator[tuple[str, str]]:
    """Yields the key and the reference of each user's function that the [prior] table names."""
    named = [("prior.python", settings.python), ("prior.draw", settings.draw)]
    yield from ((key, reference) for key, reference in named if reference is not None)
    yield from ((KEY, text) for text in settings.constraints if names_a_function(text))


def as_function_of_point(function: Function, layout: Layout, is_named: bool) -> Function:
    """Wraps a user's function of x, so that it can be called with a sampler's point.

    With `is_named`, a function whose first argument is named after a parameter gets the parameters
    that it lists, by name. A function with only `**keywords` then gets all of them.
    """
    names, listed = {variable.name for variable in layout.of_x.variables}, {}
    with contextlib.suppress(TypeError, ValueError):  # a compiled function has no signature
        listed = dict(inspect.signature(function).parameters)
    kinds = [argument.kind for argument in listed.values()]
    takes_all = inspect.Parameter.VAR_KEYWORD in kinds
    has_only_keywords = kinds == [inspect.Parameter.VAR_KEYWORD]
    if not (is_named and (next(iter(listed), None) in names or has_only_keywords)):
        return lambda point: function(layout.x(point).copy())
    wanted = names if takes_all else names & listed.keys()

    def by_name(point: Floats) -> Any:
        values = layout.by_name(layout.x(point).copy())
        return function(**{name: values[name] for name in wanted})

    return by_name


class OwnPrior:
    """Calls the user's prior density, prior sampler and constraints.

    The functions get the model's x. A failure in one of them is an error, and never a rejection.
    """

    def __init__(
        self, settings: PriorSettings, layout: Layout, code: UserCode, is_named: bool = False
    ) -> None:
        if settings.draw is not None and settings.python is None:
            raise SettingError(
                "prior.python", "is missing. Give the density that prior.draw draws from."
            )
        self._layout, self.width = layout, layout.model_dimensions

        def find(key: str, reference: str) -> Function:
            return as_function_of_point(code.function(key, reference), layout, is_named)

        self.density = None if settings.python is None else find("prior.python", settings.python)
        self.sampler = None if settings.draw is None else code.function("prior.draw", settings.draw)
        self.constraints = [
            self._by_rows(find(KEY, text))
            if names_a_function(text)
            else parse_constraint(text, layout)
            for text in settings.constraints
        ]

    def allows(self, points: Floats) -> NDArray[np.bool_]:
        """Returns for each point whether it meets every constraint."""
        allowed = np.ones(len(points), dtype=bool)
        for holds in self.constraints:
            allowed[allowed] = holds(points[allowed])
        return allowed

    def log_terms(self, points: Floats) -> Floats:
        """Returns the user's log density at each point."""
        assert self.density is not None
        return np.array([self._number("prior.python", self.density, point) for point in points])

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Returns `count` draws from the user's sampler, without the fixed parameters."""
        assert self.sampler is not None
        x = np.empty((count, width := self._layout.of_x.dimensions))
        try:
            for row in x:
                row[:] = np.reshape(self.sampler(rng), width)
        except Exception as error:
            raise SettingError(
                "prior.draw",
                f"must take a random generator and return {width} numbers, in the order of "
                f"[parameters]. Fix this error:\n{user_traceback(error)}",
            ) from None
        return x[:, self._layout.free_in_x]

    def _by_rows(self, function: Function) -> Expression:
        return lambda points: [bool(self._number(KEY, function, point)) for point in points]

    def _number(self, key: str, function: Function, point: Floats) -> float:
        """Calls a user's function at one point, and checks that it gives one number below +inf."""
        try:
            value: Any = np.asarray(function(point)).item()
            if value < math.inf:
                return float(value)
            problem = f"It returned {value}."
        except Exception as error:
            problem = user_traceback(error)
        raise SettingError(
            key,
            f"must return one number, and failed at {self._layout.describe(point)}. "
            f"Fix this error:\n{problem}",
        )
