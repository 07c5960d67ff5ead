"""Takes the derived quantities that a model returns beside its output."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dream_mpi.models.base import Derived, ModelFailure
from dream_mpi.problem.layout import MAX_DIMENSIONS


def has_derived(returned: Any) -> bool:
    """Says whether a model has returned an output and a dictionary of derived quantities."""
    if type(returned) is not tuple or len(returned) != 2 or not isinstance(returned[1], Mapping):
        return False
    # Two dictionaries with the same keys are the labelled outputs of a batch of two points.
    return not (isinstance(returned[0], Mapping) and returned[0].keys() == returned[1].keys())


def on_output(change: Callable[[Any], Any], returned: Any) -> Any:
    """Applies a function to a model's output, and leaves any derived quantities beside it."""
    return (change(returned[0]), returned[1]) if has_derived(returned) else change(returned)


def read_derived(given: Mapping[Any, Any], lead: tuple[int, ...]) -> Derived:
    """Checks a model's derived quantities. `lead` is (rows,) for a batch, and () for one point."""
    found = {}
    for name, value in given.items():
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.asarray(None)
        fits = array.dtype.kind in "fiub" and array.shape[: len(lead)] == lead and array.size
        rows = array.reshape(lead[0] if lead else 1, -1) if fits else None
        if rows is None or rows.shape[1] > MAX_DIMENSIONS or not isinstance(name, str):
            each = " for each row of x" * bool(lead)
            raise ModelFailure(
                "shape",
                f"the model returned the derived quantity {name!r} as {value!r:.40}. Use a string "
                f"as its name, and give a number or up to {MAX_DIMENSIONS:,} numbers{each}.",
            )
        found[name, rows.shape[1]] = rows.astype(np.float64)
    return found


def put_rows(whole: Derived, count: int, rows: Any, part: Derived) -> None:
    """Copies `part` into these `rows` of a batch of `count` rows. Rows never written hold NaN."""
    for key, values in part.items():
        if key not in whole:
            whole[key] = np.full((count, values.shape[1]), np.nan)
        whole[key][rows] = values
