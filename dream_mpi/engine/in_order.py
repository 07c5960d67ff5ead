"""Keeps the workers supplied with numbered simulations, and hands on their results in order.

How far ahead it asks depends on the ranks and the clock. What the sampler turns out not to need
leaves no trace, so the result depends on neither.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from typing import Any

import numpy as np

from dream_mpi.arrays import Arrays, Floats
from dream_mpi.engine.executor import Executor
from dream_mpi.engine.tally import Tally
from dream_mpi.models.base import Outcome
from dream_mpi.samplers.base import NOTHING, ReadStream, Requests
from dream_mpi.samplers.numbered import Lane, Numbered

MAX_AHEAD = 2**20  # results of one lane that may wait for a slow one


class InOrder:
    """Between a numbered sampler and the engine, which calls `receive` in place of `tell`."""

    def __init__(
        self, sampler: Numbered, executor: Executor, tally: Tally, block: int, echo: int
    ) -> None:
        """The sampler is told the first `echo` values of each output."""
        self._sampler, self._executor, self._tally = sampler, executor, tally
        self._block, self._echo = block, echo
        self._asked: dict[int, int] = {}  # by each open lane's base: the next number to ask for
        self._arrived: dict[int, dict[int, Outcome]] = {}  # and its runs, by their first ticket
        self._outstanding = 0
        self.unused = 0

    def ask(self) -> Requests:
        lanes, block, parts = self._sampler.lanes(), self._block, []
        self._asked = {
            lane.base: self._asked.get(lane.base, lane.done // block * block) for lane in lanes
        }
        self._arrived = {base: self._arrived.get(base, {}) for base in self._asked}
        # What is likely to be needed comes first, and then work for those still idle.
        for is_needed, room in (
            (True, self._executor.appetite),
            (False, self._executor.workers * block),
        ):
            for lane in lanes:
                if (spare := room - self._outstanding) <= 0:
                    break
                first = self._asked[lane.base]
                reach = min(lane.wanted, MAX_AHEAD) if is_needed else MAX_AHEAD
                count = min(spare, lane.done + reach - first, lane.limit - first)
                if (count := math.ceil(count / block) * block) > 0:
                    tickets = lane.base + np.arange(first, first + count)
                    parts.append(Requests(tickets, self._sampler.points(lane.base, first, count)))
                    self._asked[lane.base] += count
                    self._outstanding += count
        return functools.reduce(Requests.join, parts, NOTHING)

    def receive(self, outcome: Outcome) -> None:
        tickets, bases = outcome.tickets, sorted(self._asked)
        self._outstanding -= len(tickets)
        self.unused += len(tickets)
        outputs = (
            outcome.outputs[:, : self._echo] if self._echo and outcome.outputs is not None else None
        )
        cuts = [0, *(np.flatnonzero(np.diff(tickets) != 1) + 1).tolist(), len(tickets)]
        for first, stop in itertools.pairwise(cuts if len(tickets) and bases else []):
            base = bases[bisect.bisect(bases, ticket := int(tickets[first])) - 1]
            if 0 <= ticket - base < self._asked[base]:  # or its lane has closed
                self._arrived[base][ticket] = outcome._replace(outputs=outputs).span(first, stop)
        while sum(
            self._hand_on(lane) for lane in self._sampler.lanes() if self._arrived.get(lane.base)
        ):
            pass

    def _hand_on(self, lane: Lane) -> bool:
        """The run that holds the lane's next result, if it is there."""
        ticket, arrived = lane.base + lane.done, self._arrived.get(lane.base, {})
        # After a restart, a lane may be in the middle of a block.
        first = ticket if ticket in arrived else ticket - lane.done % self._block
        if (run := arrived.pop(first, None)) is None:
            return False
        start, stop = ticket - first, min(len(run.tickets), lane.base + lane.limit - first)
        if self._tally.aborts and (
            failed := [f.ticket for f in run.failures if f.ticket >= ticket]
        ):
            if min(failed) == ticket:
                return self._tally.admit(run.span(start, start + 1))
            stop = min(stop, min(failed) - first)
        part = run.span(start, stop)
        used = self._sampler.take(lane.base, part.values, part.outputs)
        self._tally.admit(part.span(0, used))
        self.unused -= used
        if start + used < len(run.tickets):
            arrived[ticket + used] = run.span(start + used, len(run.tickets))
        return True

    def unanswered(self) -> Requests:
        """Without their points: none is asked for again, since `ask` begins where a lane is."""
        lanes = (lane for lane in self._sampler.lanes() if lane.base in self._asked)
        spans = [lane.base + np.arange(lane.done, self._asked[lane.base]) for lane in lanes]
        return (
            Requests(tickets := np.concatenate(spans), np.empty((len(tickets), 0)))
            if spans
            else NOTHING
        )

    @property
    def generation(self) -> int:
        return self._sampler.generation

    def progress(self) -> dict[str, Any]:
        return {"started": None, "seconds_left": None} | self._sampler.progress()

    def live_states(self) -> Floats:
        return self._sampler.live_states()

    def drain(self) -> Arrays:
        return self._sampler.drain()

    def state(self) -> Arrays:
        return self._sampler.state()

    def restore(self, state: Arrays, read: ReadStream) -> None:
        self._sampler.restore(state, read)
