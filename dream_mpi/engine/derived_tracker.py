"""Keeps the derived quantities that the model returns, for the points that become stored states."""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints, Streams
from dream_mpi.engine.feed import Feed
from dream_mpi.engine.sampler import Sampler
from dream_mpi.errors import SettingError
from dream_mpi.models.base import Derived
from dream_mpi.problem.layout import Layout, check_names
from dream_mpi.states import TICKET
from dream_mpi.storage.history import History
from dream_mpi.storage.names import DERIVED


class DerivedTracker:
    """Holds each quantity by ticket, until a stream has that state or the sampler has dropped it.

    What it holds is part of a checkpoint's state, so no model run is ever repeated for it.
    """

    def __init__(self, sampler: Sampler, feed: Feed, taken: set[str], key: str) -> None:
        """`taken` has the names that are in use, and `key` is the setting that errors name."""
        self._sampler, self._feed, self._taken, self._key = sampler, feed, taken, key
        self._held, self._sizes = Streams(), dict[str, int]()

    def add(self, tickets: Ints, derived: Derived) -> None:
        for (name, size), values in derived.items():
            if self._sizes.get(name) != size:
                self._admit(name, size)
            is_given = ~np.isnan(values).all(axis=1)
            self._held.add(name, np.column_stack((tickets, values))[is_given])

    def _admit(self, name: str, size: int) -> None:
        problem = None
        if name in self._sizes:
            problem = (
                f"has {self._sizes[name]} values at one point and {size} at another. "
                "Return the same number every time."
            )
        elif name in self._taken:
            problem = "has the name of a parameter or of an entry in [derived]. Rename it."
        else:
            try:
                check_names("", Layout((), 0).followed_by({name: size}).variables)
            except SettingError as error:
                problem = f"cannot be stored: {error.problem}"
        if problem is not None:
            raise SettingError(self._key, f"its derived quantity {name!r} {problem}")
        self._sizes[name] = size

    def streams_for(self, streams: Arrays) -> Arrays:
        """Returns the rows for the states in these newly drained streams, and drops stale ones."""
        if not self._sizes:
            return {}
        kinds = {"warmup", "draws", self._sampler.stored_stream} & streams.keys()
        stored = np.concatenate([[], *(streams[kind][..., TICKET].ravel() for kind in kinds)])
        live = np.append(self._sampler.live_states()[:, TICKET], self._feed.unanswered().tickets)
        found = {}
        for name, rows in self._held.drain().items():
            is_stored = np.isin(rows[:, 0], stored)
            found[DERIVED + name] = rows[is_stored]
            self._held.add(name, rows[~is_stored & np.isin(rows[:, 0], live)])
        return found

    def state(self) -> Arrays:
        """Returns the rows that it holds, by name. It is valid straight after `streams_for`."""
        held = self._held.drain()
        self._hold(held)
        return held

    def restore(self, state: Arrays, history: History) -> None:
        for stream in history.streams(DERIVED):
            self._admit(stream.removeprefix(DERIVED), next(history.blocks(stream)).shape[1] - 1)
        self._hold(state)

    def _hold(self, rows_by_name: dict[str, Floats]) -> None:
        for name, rows in rows_by_name.items():
            self._sizes[name] = rows.shape[1] - 1
            self._held.add(name, rows)
