"""Lets spare workers evaluate the points that the chains may ask for next.

This is a form of pre-fetching (Brockwell, 2006); see "Look-ahead" in docs/methods.md. A result
reaches the sampler only when it asks for exactly that point under that ticket. So the chains are
unchanged, and a result that is never asked for leaves no trace.
"""

from __future__ import annotations

import itertools
from typing import Protocol

import numpy as np

from dream_mpi.arrays import Arrays
from dream_mpi.engine.mpi.pool import WorkerPool
from dream_mpi.engine.sampler import NOTHING, Guess, Requests
from dream_mpi.models.base import GUESS_STRIDE, Outcome

SECONDS_PER_GUESS = 5e-4  # of rank 0's time; so quick models get few guesses, or none
GUESSES_PER_TICKET = 2**53 // GUESS_STRIDE - 1  # tickets travel as floats


class Speculative(Protocol):
    """Describes a sampler that can guess which points it will ask for."""

    def guesses(self, per_chain: float) -> list[Guess]:
        """Returns points that may be asked for next, given so many spare workers per chain."""

    @property
    def oldest_ticket(self) -> int:
        """Returns the lowest ticket that may still be asked for."""


class LookAhead:
    """Sends guesses to idle workers, and keeps their results until the sampler asks for them."""

    def __init__(self, sampler: Speculative, pool: WorkerPool, reserved: int) -> None:
        """Keeps `reserved` workers free: the most points that the chains can ask for at a time."""
        self._sampler, self._pool = sampler, pool
        self._reserved = reserved
        # Several guesses may share a ticket, so each travels under a number of its own.
        self._running: dict[Guess, int] = {}
        self._by_number: dict[int, Guess] = {}
        self._claimed: set[int] = set()  # the numbers of running guesses that were asked for
        self._finished: dict[Guess, Outcome] = {}
        self._variants = itertools.cycle(range(1, GUESSES_PER_TICKET + 1))
        self.unused = 0  # guesses begun, less those that were asked for

    def claim(self, requests: Requests) -> tuple[Requests, list[Outcome]]:
        """Returns the requests that must still be run, and the results that guesses have ready."""
        if not (self._running or self._finished):
            return requests, []
        ready, left = [], []
        pairs = zip(requests.tickets.tolist(), requests.points, strict=True)
        for row, guess in enumerate((ticket, point.tobytes()) for ticket, point in pairs):
            if guess in self._finished:
                ready.append(self._finished.pop(guess))
            elif guess in self._running:
                self._claimed.add(self._running[guess])
            else:
                left.append(row)
        self.unused -= requests.size - len(left)
        return requests.pick(left), ready

    def route(self, outcome: Outcome) -> list[Outcome]:
        """Keeps the results of guesses, and returns the results that the sampler is waiting for."""
        if not self._running:
            return [outcome]
        numbers = outcome.tickets.tolist()
        plain = [row for row, number in enumerate(numbers) if number < GUESS_STRIDE]
        wanted = [outcome.pick(plain)] if plain else []
        for row, number in enumerate(numbers):
            if number >= GUESS_STRIDE:
                del self._running[guess := self._by_number.pop(number)]
                result = outcome.pick([row]).with_tickets_restored()
                if number in self._claimed:
                    self._claimed.remove(number)
                    wanted.append(result)
                else:
                    self._finished[guess] = result
        return wanted

    def guess(self) -> Requests:
        """Returns new guesses for idle workers, and leaves enough free that no chain must wait."""
        pool = self._pool
        spare = int(min(pool.workers, pool.seconds_per_point / SECONDS_PER_GUESS)) - self._reserved
        room = min(pool.idle, spare - len(self._running) + len(self._claimed))
        if room <= 0:
            return NOTHING
        oldest = self._sampler.oldest_ticket
        for stale in [guess for guess in self._finished if guess[0] < oldest]:
            del self._finished[stale]

        likely = self._sampler.guesses(spare / self._reserved)
        new = (g for g in likely if g not in self._running and g not in self._finished)
        chosen = {}
        for guess in itertools.islice(new, room):
            number = guess[0] + GUESS_STRIDE * next(self._variants)
            if number not in self._by_number:
                self._running[guess], self._by_number[number] = number, guess
                chosen[number] = np.frombuffer(guess[1])
        self.unused += len(chosen)
        if not chosen:
            return NOTHING
        return Requests(np.array(list(chosen)), np.array(list(chosen.values())))

    def state(self) -> Arrays:
        """Returns the finished guesses for a checkpoint, since each may have taken an hour.

        A row holds the ticket, the value, the seconds and the point.
        """
        rows = [
            np.concatenate(([ticket, result.values[0], result.seconds], np.frombuffer(point)))
            for (ticket, point), result in self._finished.items()
            if not result.failures and result.outputs is None and not result.derived
        ]
        return {"finished": np.array(rows)} if rows else {}

    def restore(self, state: Arrays) -> None:
        """Takes back the finished guesses that `state` gave."""
        for row in state.get("finished", ()):
            ticket = int(row[0])
            result = Outcome(np.array([ticket]), row[1:2].copy(), [], float(row[2]))
            self._finished[ticket, row[3:].tobytes()] = result
