"""Asks for the runs that the planner has planned, round by round, until the weights suffice.

A run's ticket is its row in the stream "planned", and its round follows from that. The next runs
are always planned before the run ends, but are not released. So a run that is continued with a
larger budget is the same as one that had it from the start, unless it has converged: with overlap,
it then does without the rounds that its budget held back.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import NOTHING, AskTellSampler, ReadStream, Requests
from dream_mpi.methods.emulator.basins.basin import Standing
from dream_mpi.methods.emulator.exact import (
    ExactMoves,
    Sizes,
    broad_sample,
    covering,
    is_slow_among_basins,
    is_slower_than_exact_moves,
)
from dream_mpi.methods.emulator.planner import LASTING, Doubt, Planner
from dream_mpi.methods.emulator.records import EmulatorProgress, FitRow
from dream_mpi.methods.emulator.runs import LOG_PRIOR, Runs
from dream_mpi.methods.emulator.settings import EmulatorSettings
from dream_mpi.methods.emulator.space import ContinuousSpace
from dream_mpi.methods.emulator.surrogate.of_simulation import Simulations
from dream_mpi.methods.emulator.verdict import why_exact
from dream_mpi.methods.emulator.weighting.pooling import Pooled
from dream_mpi.methods.mcmc.starting.initial import Initial
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.states import EXTRAS, LOG_LIKELIHOOD, TICKET
from dream_mpi.storage.names import OUTPUTS, TICKETS

MOST_OUTPUTS, MOST_OUTPUT_VALUES = 5000, 2**26  # that rank 0 holds in memory


class EmulatorSampler(AskTellSampler):
    """Runs the rounds, and then exact moves if the rounds make too little progress.

    Every result goes into the stream "runs" as it arrives, as a state.
    """

    stored_stream = "runs"

    def __init__(
        self,
        settings: EmulatorSettings,
        prior: Prior,
        initial: Initial,
        simulations: Simulations | None,
        seed: int,
    ) -> None:
        super().__init__()
        self._settings, self._prior, self._initial, self._seed = settings, prior, initial, seed
        self._space = space = ContinuousSpace(prior)
        size = math.prod(simulations.likelihood.shape) if simulations else 0
        held = min(MOST_OUTPUTS, MOST_OUTPUT_VALUES // size) if size else 0
        self._runs = Runs(np.empty((0, space.dimensions - LOG_PRIOR)), held, space.home)
        self._planner = Planner(settings, space, initial, self._runs, simulations)
        self._has_outputs = simulations is not None
        self._released = 0  # no ticket of a round from here on has been asked for
        self._is_stalled = False
        self._exact: ExactMoves | None = None
        self._exact_values: dict[int, float] = {}  # the log-likelihoods of exact moves, by ticket
        self._furthest = 0  # the ticket after the highest that was answered
        self._take_snapshot(None)

    def _suffices(self, pooled: Pooled | None, apart_from: Doubt = LASTING) -> bool:
        """Says whether the weights are good enough, with no doubt `apart_from` some."""
        doubts = self._planner.ledger.doubts & ~apart_from
        return pooled is not None and pooled.suffices(self._settings.ess) and not doubts

    def _take_snapshot(self, pooled: Pooled | None) -> None:
        """Records the planner's state. A checkpoint that interrupts a fit gets this one."""
        planner, runs = self._planner, self._runs
        ledger, basins = planner.ledger, planner.basins
        self._is_over = self._suffices(pooled) and not planner.search_left
        shares = np.bincount(runs.basins[pooled.tickets], pooled.weights) if pooled else np.empty(0)
        self._figures: EmulatorProgress = {
            "generation": 0,
            "known": runs.known,
            "circles": [own.tolist() for own in self._space.circles],
            "first_valid": ledger.first_valid,
            "doubts": int(ledger.doubts),
            "searched": planner.searched,
            "search_left": planner.search_left,
            "released": 0,
            "temperature": basins.all[basins.leader].power if basins.all else 0.0,
            "ess": pooled.ess if pooled else 0.0,
            "basins": sorted(shares[shares > 1e-3].tolist(), reverse=True),
            "climbing": len(basins.having(Standing.CLIMBING)),
            "exact_from": None,
        }
        counts = {"basins": runs.basins.copy(), "known": np.array(runs.known)}
        self._planner_state = group("planner", planner.state()) | counts

    def progress(self) -> EmulatorProgress:
        figures = self._figures.copy()
        figures["generation"] = -(-self._furthest // self._settings.batch)
        figures["released"] = max(self._released, self._furthest)
        figures["share"] = min(figures["ess"] / max(self._settings.ess, 1), 1.0)
        if self._exact is not None:
            figures["exact_from"], figures["basins"] = self._exact.sizes.first_ticket, []
            moves = self._exact.smc.progress()
            figures["temperature"] = figures["share"] = moves["temperature"]
            if "modes" in moves:
                figures["modes"] = moves["modes"]
        return figures

    @property
    def _budget(self) -> float:
        return self._settings.budget or math.inf

    def ask(self) -> Requests:
        if self._exact is not None:
            return self._within_budget(self._exact.ask())
        first, runs, overlap = self._released, self._runs, self._settings.overlap
        while True:
            ends = [0, *self._planner.ledger.starts[1:].tolist(), len(runs)]
            if not self._is_over:
                self._released = max(self._released, *(end for end in ends if end <= self._budget))
            # With overlap, the runs of the latest fits need not be in for the next one.
            needed = ends[max(len(ends) - 1 - overlap, 0)]
            if self._is_stalled or np.isnan(runs.values[:needed]).any():
                break
            self._plan(needed)
        if self._is_stalled and not np.isnan(runs.values).any():
            self._begin_exact_moves()
            return self.ask()
        return self._requests(np.arange(first, self._released))

    def _requests(self, tickets: Ints) -> Requests:
        points = self._space.points(self._runs.as_planned[tickets])
        return Requests(tickets, points) if len(tickets) else NOTHING

    def _within_budget(self, requests: Requests) -> Requests:
        """Turns the positions of exact moves into points, and holds back any beyond the budget."""
        if not (requests := requests.pick(requests.tickets < self._budget)).size:
            return NOTHING
        return Requests(requests.tickets, self._space.points(requests.points))

    def _plan(self, known: int) -> None:
        """Fits to the first `known` runs, and plans more unless exact moves should follow."""
        planner, runs, first = self._planner, self._runs, len(self._runs)
        runs.known = known
        runs.forget_old_outputs()
        rng = generator(self._seed, Purpose.EMULATOR, generation=len(planner.ledger.starts))
        with threadpool_limits(1), np.errstate(all="ignore"):  # so that rounding is always the same
            planner.plan(rng)
            pooled, ledger = planner.pooled(), planner.ledger
        if not self._suffices(pooled) and planner.has_fitted and not planner.search_left:
            spent = self._settings, self._space.dimensions, known - planner.searched
            self._is_stalled = (
                self._suffices(pooled, LASTING | Doubt.UNSEARCHED)
                or is_slow_among_basins(*spent, ledger.found)
                or is_slower_than_exact_moves(*spent, known - ledger.progress_at, pooled)
            )
        if self._is_stalled:
            runs.cancel_from(first)
        leader = planner.basins.all[planner.basins.leader]
        best = runs.values[:known].max(initial=-np.inf)
        weights = (pooled.ess, pooled.pareto_k) if pooled else (0.0, math.nan)
        alive = len(planner.basins.alive)
        row = FitRow(first, known, best, leader.power, leader.error, alive, *weights)
        self._take_snapshot(pooled)
        self.streams.add("planned", runs.planned[first:])
        self.streams.add("fits", np.array([row], dtype=np.float64))

    def _begin_exact_moves(self) -> None:
        runs, space, basins = self._runs, self._space, self._planner.basins
        rng = generator(self._seed, Purpose.SEARCH, 1)
        with threadpool_limits(1), np.errstate(all="ignore"):
            envelopes = covering(space, runs, basins, self._planner.first_draws)
            broad = broad_sample(space, runs, basins, self._initial, rng)
        sizes = Sizes.of(self._settings, space.dimensions, len(runs))
        self._exact, runs.outputs = ExactMoves(space, envelopes, broad, sizes, self._seed), {}
        self.notes.append(
            f"After {len(runs) // self._settings.batch:,} rounds, "
            f"{why_exact(self._planner.ledger.doubts)}. The run continues with exact moves: smc "
            f"on the true model, with {sizes.particles:,} particles."
        )

    def tell(self, tickets: Ints, values: Floats, outputs: Floats | None = None) -> None:
        if self._exact is None:
            self._runs.values[tickets], positions = values, self._runs.as_planned[tickets]
        else:
            positions = self._exact.tell(tickets, values)
            self._exact_values.update(zip(tickets.tolist(), values.tolist(), strict=True))
        self.streams.add("runs", self._states(positions, values, tickets))
        self._furthest = max(self._furthest, int(tickets.max()) + 1)
        if self._has_outputs:
            assert outputs is not None
            self.streams.add(TICKETS, tickets)
            self.streams.add(OUTPUTS, outputs := outputs.copy())
            if self._exact is None:
                self._runs.outputs.update(zip(tickets.tolist(), outputs, strict=True))

    def _states(self, positions: Floats, values: Floats, tickets: Ints) -> Floats:
        points = self._space.points(positions)
        return np.column_stack((points, self._prior.log_density(points), values, tickets))

    def unanswered(self) -> Requests:
        if self._exact is not None:
            return self._within_budget(self._exact.unanswered())
        return self._requests(np.flatnonzero(np.isnan(self._runs.values[: self._released])))

    def drain(self) -> Arrays:
        streams = self._exact.drain() if self._exact else {}
        if self._exact and "draws" in streams:
            rows = streams["draws"][:, 0]
            tickets = self._exact.tickets(rows[:, TICKET].astype(np.int64))
            values = np.array([self._exact_values[ticket] for ticket in tickets.tolist()])
            streams["draws"] = self._states(rows[:, :-EXTRAS], values, tickets)[:, None]
        return super().drain() | streams

    def state(self) -> Arrays:
        marks = {"released": np.array(self._released), "is_stalled": np.array(self._is_stalled)}
        exact = group("exact", self._exact.state()) if self._exact else {}
        return self._planner_state | marks | exact

    def restore(self, state: Arrays, read: ReadStream) -> None:
        runs, done = self._runs, read("runs").reshape(-1, len(self._prior.marginals) + EXTRAS)
        runs.restore(read("planned").reshape(-1, runs.planned.shape[1]), done, int(state["known"]))
        runs.basins = state["basins"].copy()
        self._planner.restore(ungroup("planner", state))
        self._released, self._is_stalled = int(state["released"]), bool(state["is_stalled"])
        tickets = done[:, TICKET].astype(np.int64)
        self._furthest = int(tickets.max(initial=-1)) + 1
        with threadpool_limits(1), np.errstate(all="ignore"):
            self._take_snapshot(self._planner.pooled())
        if exact := ungroup("exact", state):
            self._exact = ExactMoves.from_state(self._space, self._seed, exact, read)
            values = done[:, LOG_LIKELIHOOD].tolist()
            self._exact_values = dict(zip(tickets.tolist(), values, strict=True))

    def restore_outputs(self, fetch: Callable[[Ints], Floats]) -> None:
        """Reads back the few outputs that later fits need. `fetch` gives those of some tickets."""
        tickets = self._runs.with_outputs(np.flatnonzero(~np.isnan(self._runs.values)))
        if self._has_outputs and self._exact is None and len(tickets):
            self._runs.outputs = dict(zip(tickets.tolist(), fetch(tickets), strict=True))
