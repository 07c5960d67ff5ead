"""Computes the values of a discrete parameter, in the same way as native/space.c."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dream_mpi.errors import SettingError

SLACK = 1e-9  # in steps: a bound this near to a value of the grid counts as that value


class Grid(NamedTuple):
    """Holds evenly spaced values as whole numbers over a denominator.

    In this form, three steps of 0.1 give 0.3 to the last digit.
    """

    offset: float
    stride: float
    denominator: float

    @property
    def step(self) -> float:
        return self.stride / self.denominator

    def value(self, number: Any) -> Any:
        """Returns the value that lies `number` steps from the origin."""
        return (self.offset + number * self.stride) / self.denominator

    def number(self, value: Any) -> Any:
        """Returns how many steps from the origin the nearest value of the grid lies."""
        return np.rint((value * self.denominator - self.offset) / self.stride)

    def within(self, low: float, high: float) -> tuple[float, float]:
        """Returns the least and the greatest value of the grid in a range."""
        first, last = ((end * self.denominator - self.offset) / self.stride for end in (low, high))
        return float(self.value(np.ceil(first - SLACK))), float(self.value(np.floor(last + SLACK)))


def make_grid(key: str, origin: float, step: float) -> Grid:
    """Returns the grid through `origin`, in exact decimal fractions if they are short enough."""
    if not (0 < step < math.inf and abs(origin) < 1e12 * step):
        raise SettingError(
            f"{key}.step", f"cannot be {step:g}. Give a finite step that is well above 0."
        )
    offset, stride = Fraction(repr(origin)), Fraction(repr(step))
    denominator = math.lcm(offset.denominator, stride.denominator)
    if max(abs(origin), step, 1) * denominator > 1e12:
        return Grid(origin, step, 1.0)
    return Grid(float(offset * denominator), float(stride * denominator), float(denominator))
