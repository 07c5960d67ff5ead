"""Holds the chains and their unfinished steps, in arrays that native/step.c works on."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints
from dream_mpi.engine.sampler import NOTHING, Requests
from dream_mpi.methods.mcmc.settings import McmcSettings, MoveSettings
from dream_mpi.native import core
from dream_mpi.problem.prior import Prior
from dream_mpi.states import EXTRAS, LOG_LIKELIHOOD, LOG_PRIOR

GENERATION, PHASE, MISSING, MOVE, CHOSEN = range(5)  # chain_status in native/core.h
BOUNDS = ("reject", "fold", "reflect", "bound")  # bounds_rule in native/core.h


class Population:
    """Steps all chains by multiple-try Metropolis-Hastings (Liu, Liang and Wong 2000).

    A step has 2 * tries - 1 slots, and the evaluation in each has the ticket

        first_ticket + ((generation - 1) * chains + chain) * slots + slot.

    `numbers` and `arrays` bring the rest of what native/bind.c asks for. A number overrides a key
    of the same name.
    """

    def __init__(
        self, prior: Prior, keys: MoveSettings, numbers: Mapping[str, int], arrays: Arrays
    ) -> None:
        chains, tries = numbers["chains"], numbers["tries"]
        dimensions, slots = len(prior.marginals), chains * (2 * tries - 1)
        self._prior, self._first_ticket = prior, numbers["first_ticket"]
        self.current = np.zeros((chains, dimensions + EXTRAS))
        self._status = np.zeros((chains, 5), dtype=np.int64)
        self._slots = np.zeros((slots, dimensions + EXTRAS))
        self._factor = np.zeros(slots)
        self._waiting = np.zeros(slots, dtype=np.int64)
        self._asked_tickets = np.zeros(chains * tries, dtype=np.int64)
        self._asked_points = np.zeros((chains * tries, dimensions))
        self.temperature = np.ones(1)  # the power on the likelihood
        # The steps that were rejected and accepted, per kind of move.
        self._decisions = np.zeros((keys.crossovers + 2 + len(arrays["steps"]), 2))
        own = {"asked_tickets": self._asked_tickets, "asked_points": self._asked_points}
        own |= {"prior": prior.table, "temperature": self.temperature, **prior.space.arrays()}
        own |= {"scratch": np.empty(4 * dimensions), "verdicts": self._decisions}
        sizes = {"step_count": len(arrays["steps"]), "mixture_size": arrays["mixtures"].shape[1]}
        sizes |= {"dimensions": dimensions, "bounds": BOUNDS.index(keys.bounds)}
        # The core reads the keys of chains even where the method has only those of moves.
        defaults = McmcSettings().model_dump() | {"by_halves": 0, "in_halves": 0, "walks": 0}
        scalars = {**defaults, **keys.model_dump(), **numbers, **sizes}
        scalars["prior_constant"] = prior.constant
        self._handle = core.bind(scalars, {**arrays, **self.state(), **own})

    @property
    def generations(self) -> Ints:
        """Returns the last generation that each chain has completed."""
        return self._status[:, GENERATION]

    @property
    def furthest(self) -> int:
        """Returns the last generation that any chain has begun."""
        return int((self.generations + (self._status[:, PHASE] > 0)).max())

    @property
    def is_waiting(self) -> bool:
        return bool(self._status[:, MISSING].any())

    def advance(self, horizon: int, stop: int | None = None) -> tuple[Requests, bool]:
        """Steps the chains before `stop` as far as they can go, up to generation `horizon`.

        Returns their new requests, and whether the horizon held a chain back.
        """
        requests = NOTHING
        while True:
            count, held_back = core.advance(self._handle, horizon, stop or len(self.current))
            if not count:
                return requests, held_back
            new = Requests(self._asked_tickets[:count].copy(), self._asked_points[:count].copy())
            allowed = new if self._prior.is_plain else self._complete_prior(new)
            requests = requests.join(allowed)
            if allowed.size == count:
                return requests, held_back

    def _complete_prior(self, requests: Requests) -> Requests:
        """Adds the prior terms that the C core cannot compute, and returns the allowed requests.

        It answers the others itself, with minus infinity.
        """
        slots = (requests.tickets - self._first_ticket) % len(self._slots)
        terms = self._prior.other_terms(requests.points)
        self._slots[slots, LOG_PRIOR] += terms
        ruled_out = terms == -np.inf
        self.tell(requests.tickets[ruled_out], terms[ruled_out])
        return requests.pick(~ruled_out)

    def tell(self, tickets: Ints, log_likelihoods: Floats) -> None:
        core.tell(self._handle, tickets, log_likelihoods)

    def unanswered(self) -> Requests:
        """Returns what was asked and not yet told, by rising ticket."""
        return Requests.from_rows(self._slots[self._waiting > 0]).by_urgency()

    def foresee(
        self, chain: int, generation: int, slot: int, origin: bytes
    ) -> tuple[int, bytes, int, float] | None:
        """Returns the try that a chain would make from `origin` in a generation still to come.

        The result has the ticket, the point, the kind of move, and the log of the uniform number
        that would judge it. It is None if the model would not be run.
        """
        step = core.foresee(self._handle, chain, generation, slot, origin)
        if step and self._prior.has_own_terms:  # the model must not see what constraints rule out
            return step if self._prior.other_terms(np.frombuffer(step[1])[None]) > -np.inf else None
        return step

    def acceptance_by_move(self) -> list[float]:
        """Returns the recent acceptance rate of each kind of move.

        It only guides look-ahead, and so is no part of the state.
        """
        if self._decisions.sum() > 1000:
            self._decisions /= 2
        rates = (self._decisions[:, 1] + 0.5) / (self._decisions.sum(axis=1) + 2)
        return list(rates.tolist())

    def candidates(self) -> Floats:
        """Returns the evaluated tries of the steps that are not yet decided."""
        slots = self._slots.reshape(len(self.current), -1, self._slots.shape[1])
        tries = slots[self._status[:, PHASE] > 0, : (slots.shape[1] + 1) // 2]
        evaluated: Floats = tries[tries[..., LOG_LIKELIHOOD] > -np.inf]
        return evaluated

    def state(self) -> Arrays:
        return {
            "current": self.current,
            "status": self._status,
            "slots": self._slots,
            "factor": self._factor,
            "waiting": self._waiting,
        }

    def restore(self, state: Arrays) -> None:
        for name, array in self.state().items():
            array[...] = state[name]
