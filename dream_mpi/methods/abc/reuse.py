"""Runs rejection on the reference table of an earlier run (`abc.table`), in place of the model."""

from __future__ import annotations

from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.config.schema import ParticleSettings
from dream_mpi.errors import SettingError
from dream_mpi.methods.abc.likelihood.comparison import Comparison
from dream_mpi.methods.abc.proposals import Proposals
from dream_mpi.methods.abc.reference_table import ReferenceTable
from dream_mpi.methods.base import Plan
from dream_mpi.models.base import Model, Simulated
from dream_mpi.storage.identity import (
    DATA,
    GAPS,
    ROW_KEYS,
    ROW_NAMES,
    SOURCE,
    changes,
    missing_row_names,
)

KEY = "abc.table"
# The simulations and their summaries depend on the keys of a run's identity that begin like this.
_SUMMARY_KEYS = ("abc.summary", "abc.levels", "abc.lags", f"{DATA}input", GAPS)
_SHARED = ("model.", "parameters.", "prior.", "order", f"{SOURCE}prior.", *_SUMMARY_KEYS)
_FREE = ("model.block", "model.store", "model.vectorized")  # exceptions, which may differ
_EDITED = "the model's source has changed since the reference table was made."
_MOVED = (
    "the reference table was made for observations with other dates, times or names. If the "
    "model returns labels, the table's summaries are of the wrong rows, so make a new table."
)


def table_length(path: str, output: str) -> int:
    """Returns the number of simulations in a table. It refuses an output that holds the table."""
    with closing(ReferenceTable(path)) as table:
        if table.path.parent == Path(output):
            raise SettingError(
                "output", "holds the table that is to be read. Choose another folder."
            )
        return int(table.length)


def within_table(keys: ParticleSettings, path: str, output: str) -> ParticleSettings:
    """Limits the budget to the simulations that the table at `path` has."""
    if (keys.samples or 0) > (length := table_length(path, output)):
        raise SettingError(KEY, f"has only {length:,} simulations. Ask for fewer samples.")
    return keys.replace(budget=min(keys.budget or length, length))


def open_table(comparison: Comparison, plan: Plan, stack: ExitStack) -> Reuse | None:
    """Opens `abc.table` if it is given, and makes it part of the run's identity."""
    if (path := comparison.settings.table) is None:
        return None
    reuse = Reuse(stack.enter_context(closing(ReferenceTable(path))), comparison, plan)
    plan.identity["abc.table"] = f"the one made with seed {reuse.table.origin['seed']}"
    return reuse


class Reuse:
    """Gives the sampler a table's points, and acts as a model that looks up their summaries."""

    def __init__(self, table: ReferenceTable, comparison: Comparison, plan: Plan) -> None:
        """Raises `SettingError` if the table was made for another problem."""
        names = missing_row_names(table.origin, table.settings, plan.identity, plan.settings)
        changed = changes(table.origin | names, plan.identity)
        shared = [line for line in changed if line.startswith(_SHARED)]
        other = [line for line in shared if not line.startswith(_FREE)]
        if "model.output.instructions" in plan.identity:  # which order the outputs by name
            other += [line for line in changed if line.startswith(ROW_NAMES)]
        moved = [
            line for line in changed if line.startswith(ROW_KEYS) and table.origin.get(ROW_KEYS)
        ]
        if plan.settings.model.command:  # whose output was matched with those keys
            other += moved
        if other or table.count != comparison.count:
            listing = "".join(f"  - {line}\n" for line in other or ["the number of summaries"])
            raise SettingError(
                KEY,
                f"was made for another problem:\n{listing}Undo these changes, or make a new table.",
            )
        observed = comparison.summariser(table.data[None])[0, : table.count]
        if not np.allclose(observed, table.observed):
            raise SettingError(KEY, "was made before abc.summary was edited. Make a new table.")
        self.warnings = [_EDITED] * any(line.startswith(SOURCE) for line in changed)
        self.warnings += [_MOVED] * bool(moved)
        self.table, self._shape, kernel = table, comparison.shape, str(comparison.settings.kernel)
        d = table.points(0, 1).size  # which sets the chunks, and so the kernel's draws
        self._widths = Proposals(lambda rng, count: np.empty((count, 0)), d, kernel, plan.seed, 0)
        self.model = Model(None, KEY, wants_many=True, remote=self)

    def rows(self, first: int, count: int) -> Floats:
        return np.hstack((self.table.points(first, count), self._widths.rows(first, count)))

    def __call__(self, seed: int, tickets: Ints, x: Floats) -> Simulated:
        outputs, first = np.full((len(x), *self._shape), np.nan), int(tickets.min())
        summaries = self.table.summaries(first, int(tickets.max()) + 1 - first)
        outputs[:, : self.table.count] = summaries[tickets - first]
        return Simulated(outputs, {}, {})

    def close(self) -> None:
        self.table.close()
