"""What every kind of model is adapted to, and what evaluating one gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from dream_mpi.arrays import Floats, Ints


@dataclass(frozen=True)
class Model:
    function: Callable[..., Any]  # of x, and of `rng` if it takes one
    key: str  # the setting to name when it misbehaves
    vectorized: bool = False
    takes_rng: bool = False
    stochastic: bool = False
    block: int | None = None  # the fixed batch size of a vectorised, stochastic model
    wants_many: bool = False  # a call may cost much the same for one row as for many


# Checkpoints store a cause as its position here: add to the end only.
CAUSES = ("exception", "nan", "shape")


# A look-ahead evaluation travels under its ticket plus a multiple of this.
GUESS_STRIDE = 2**44
# The runs made after sampling have tickets, and so random numbers, of their own.
PREDICTION_TICKETS = range(2**43, 2**43 + 2**40)


class Failure(NamedTuple):
    ticket: int
    point: Floats
    cause: str
    message: str  # for an exception, the traceback


class Outcome(NamedTuple):
    """Evaluated points. A ticket numbers an evaluation, and addresses its random numbers."""

    tickets: Ints
    values: Floats  # log-likelihoods; minus infinity where the model failed
    failures: list[Failure]
    seconds: float
    outputs: Floats | None = None

    def pick(self, rows: list[int]) -> Outcome:
        tickets = self.tickets[rows]
        failures = [failure for failure in self.failures if failure.ticket in tickets]
        outputs = None if self.outputs is None else self.outputs[rows]
        seconds = self.seconds * len(rows) / len(self.tickets)
        return Outcome(tickets, self.values[rows], failures, seconds, outputs)

    def with_tickets_restored(self) -> Outcome:
        failures = [f._replace(ticket=f.ticket % GUESS_STRIDE) for f in self.failures]
        return self._replace(tickets=self.tickets % GUESS_STRIDE, failures=failures)
