"""Reads the [derived] table, whose quantities follow from a draw by an expression or a function."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.errors import SettingError
from dream_mpi.problem.expressions import Expression, names_a_function, parse_quantity
from dream_mpi.problem.layout import MAX_DIMENSIONS, Layout, check_names
from dream_mpi.problem.own_prior import as_function_of_point
from dream_mpi.user_code import Function, UserCode, user_traceback


class DerivedQuantities:
    """Computes the quantities of [derived]. An expression may use the expressions before it."""

    def __init__(
        self,
        table: Mapping[str, str],
        layout: Layout,
        code: UserCode | None,
        is_named: bool = False,
    ) -> None:
        """Reads the table. Without `code`, functions are left out, so none of the user's is run."""
        self._layout, self.names = layout, list(table)
        self._expressions: dict[str, Expression] = {}
        self._functions: dict[str, Function] = {}
        self.taken = {variable.name for variable in (*layout.variables, *layout.arguments)}
        self.sources: list[str] = []  # what each quantity depends on; the plan fills this in
        self.warnings: dict[str, str] = {}  # by name, for each function that has failed
        for name, text in table.items():
            if name in self.taken:
                raise SettingError(f"derived.{name}", "has the name of a parameter. Rename it.")
            *earlier, own_variable = layout.followed_by({name: None}).variables
            check_names("derived", [own_variable], earlier)
            self.taken.add(name)
            if not names_a_function(text):
                self._expressions[name] = own = parse_quantity(f"derived.{name}", text, layout)
                layout = layout.followed_by({name: own(np.ones((1, layout.dimensions))).shape[1]})
            elif code is not None:
                function = code.function(f"derived.{name}", text)
                self._functions[name] = as_function_of_point(function, self._layout, is_named)

    def __call__(self, points: Floats) -> dict[str, Floats]:
        """Returns each quantity with a row for each point.

        A function gives NaN where it fails, and no column if it fails at every point.
        """
        found = {name: self._call(name, points) for name in self._functions}
        for name, expression in self._expressions.items():
            found[name] = expression(points)
            points = np.hstack((points, found[name]))
        return {name: found[name] for name in self.names if name in found}

    def _call(self, name: str, points: Floats) -> Floats:
        """Calls a function once for each point that differs from the one before."""
        is_new = np.append(True, (points[1:] != points[:-1]).any(axis=1))
        values = np.empty((int(is_new.sum()), 0))
        for row, point in enumerate(points[is_new]):
            try:
                returned = self._functions[name](point)
                own = np.asarray(returned).ravel()
                if own.dtype.kind not in "fiub" or not 0 < len(own) <= MAX_DIMENSIONS:
                    raise TypeError(f"it returned {returned!r:.40}, where numbers are needed")
                if not values.size:
                    values = np.full((len(values), len(own)), np.nan)
                values[row] = own.reshape(values.shape[1])
            except Exception as error:
                self.warnings.setdefault(
                    name,
                    f"derived.{name} failed at {self._layout.describe(point)}, and is NaN there "
                    f"({user_traceback(error).splitlines()[-1]}). Fix it and run again.",
                )
        return np.asarray(values[np.cumsum(is_new) - 1])
