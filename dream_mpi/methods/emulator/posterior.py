"""Reads a saved run's model runs and their weights, and makes equally weighted draws of them."""

from __future__ import annotations

import math

import numpy as np
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Blocks, Groups, along, text_coordinate
from dream_mpi.methods.emulator.records import FitRow, own_progress
from dream_mpi.methods.emulator.runs import EMULATED, Runs
from dream_mpi.methods.emulator.settings import EmulatorSettings
from dream_mpi.methods.emulator.weighting.cross_check import LostTail, lost_tail
from dream_mpi.methods.emulator.weighting.pooling import Pooled, pool_runs
from dream_mpi.methods.smc.sampler import SMC_COLUMNS
from dream_mpi.problem.layout import Layout
from dream_mpi.randomness import Purpose, generator
from dream_mpi.results.draws import circles_of
from dream_mpi.states import EXTRAS, LOG_LIKELIHOOD, LOG_PRIOR, TICKET
from dream_mpi.stats.circular import Circles
from dream_mpi.stats.weights import resample
from dream_mpi.storage.history import History, WithDraws
from dream_mpi.storage.records import Record
from dream_mpi.storage.segment_list import BLOCK_BYTES
from dream_mpi.storage.simulations import SimulationIndex


class WeightedRuns(WithDraws):
    """Adds every model run to a history, and gives draws from those that have a weight.

    If exact moves have ended, the draws are their particles instead.
    """

    def __init__(self, history: History, record: Record, settings: EmulatorSettings) -> None:
        super().__init__(history)
        self.labels, self._batch = Layout.from_record(record["layout"]).labels, settings.batch
        states = history.read("runs").reshape(-1, len(self.labels) + EXTRAS)
        self._states = states = states[states[:, TICKET].argsort()]
        self._tickets = states[:, TICKET].astype(np.int64)
        self._fits = history.read("fits").reshape(-1, len(FitRow._fields))
        self._planned, progress = history.read("planned"), own_progress(record)
        self.is_exact = bool(history.length("draws"))
        self.pooled: Pooled | None = None
        self.is_superseded = False  # whether the only weights are known to miss some of the mass
        self.lost_tail: LostTail | None = None  # which the exact moves have failed to enter
        if not len(self._planned):  # the run was stopped during its first fit
            return
        runs, starts = Runs(self._planned), self._fits[:, 0].astype(np.int64)
        runs.restore(self._planned, states, progress["known"])
        if circles := progress.get("circles"):
            runs.lay_out(Circles(np.array(circles[0], dtype=np.int64), *map(np.array, circles[1:])))
        if self.is_exact:
            self.draws = history.read("draws")
            log_z = history.read("stages")[-1, SMC_COLUMNS.index("log_z")]
            particles, points = self.draws[:, 0, :-EXTRAS], states[: runs.known, :-EXTRAS]
            cut = circles_of(record).cut_for(particles)
            self.lost_tail = lost_tail(
                cut.wrap(particles), log_z, cut.wrap(points), runs.log_weights
            )
        else:
            valid = starts[starts >= progress["first_valid"]]
            with threadpool_limits(1), np.errstate(all="ignore"):
                self.pooled = pool_runs(runs, valid, settings.ess, settings.overlap)
                self.is_superseded = self.pooled is None
                self.pooled = self.pooled or pool_runs(runs, starts, settings.ess, settings.overlap)
        if self.pooled is not None:
            rng = generator(record["settings"]["seed"], Purpose.RESAMPLE, 2)
            order = rng.permutation(resample(self.pooled.weights, rng.random()))
            self.draws = states[self.pooled.tickets[order], None]

    def groups(self) -> Groups:
        """Returns the groups `runs` and `sampler` of result.nc, if any run is in."""
        if not len(states := self._states):
            return {}
        emulated, weights = np.full(len(states), np.nan), np.zeros(len(states))
        is_planned = self._tickets < len(self._planned)
        emulated[is_planned] = self._planned[self._tickets[is_planned], EMULATED]
        if self.pooled is not None:
            weights[self.pooled.tickets] = self.pooled.weights
        columns = {
            "round": self._tickets // self._batch + 1,
            "log_prior": states[:, LOG_PRIOR],
            "total_log_likelihood": states[:, LOG_LIKELIHOOD],
            "emulated_log_likelihood": emulated,
            "weight": weights,
        }
        runs = along("run", columns) | text_coordinate("parameter", self.labels)
        runs["point"] = ("run", "parameter"), states[:, :-EXTRAS]
        fits = dict(zip(FitRow._fields, self._fits[self._fits[:, 1] > 0].T, strict=True))
        del fits["first_ticket"]
        fits["round"] = fits.pop("known").astype(np.int64) // self._batch
        return (
            {"runs": runs, "sampler": along("round", fits)}
            if len(fits["round"])
            else {"runs": runs}
        )

    def simulations(self, shape: tuple[int, ...]) -> Groups:
        """Returns the group `run_simulations`, which has the model's output for every run."""
        index, tickets = SimulationIndex(self, shape), self._tickets
        parts = np.array_split(tickets, 1 + 8 * len(tickets) * math.prod(shape) // BLOCK_BYTES)
        axes = ("row", "series")[: len(shape)]
        variables = {
            axis: ((axis,), np.arange(size)) for axis, size in zip(axes, shape, strict=True)
        }
        blocks = Blocks((len(tickets), *shape), (index.fetch(part) for part in parts if len(part)))
        return {"run_simulations": variables | {"output": (("run", *axes), blocks)}}
