"""Reads as much of a run as its figures need, whether it is finished or not."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Groups, Ints
from dream_mpi.errors import InputError
from dream_mpi.methods.registry import method_of_checkpoint, method_of_summary
from dream_mpi.models.base import CAUSE_COLUMN
from dream_mpi.problem.likelihoods.nuisance import values_by_label
from dream_mpi.problem.marginals import parse_marginals
from dream_mpi.problem.prior import Prior
from dream_mpi.results.reader import read_sizes
from dream_mpi.results.result import Result
from dream_mpi.states import LOG_LIKELIHOOD, LOG_PRIOR
from dream_mpi.stats.circular import Circles

MOST_DRAWS, FEWEST_PER_CHAIN = 20_000, 40
RECENT_VALUES = 4_000_000
SHOWN_PARAMETERS = 8  # in the figures that cannot hold all


class View:
    """Gives the figures the same access to a finished run and to an unfinished one.

    Draws are (chain, draw, column), with a column per label and then the log posterior.
    """

    def __init__(self, result: Result) -> None:
        self.result, self.summary = result, result.summary
        estimates, derived = self.summary["parameters"], set(self.summary.get("derived", ()))
        # A derived quantity that is not finite in every draw has no mean, and is not drawn.
        lacking = {n for n in derived if not np.isfinite(np.array(estimates[n]["mean"], float))}
        self.labels = [label for label in estimates if label not in lacking]
        self.dimensions = len(estimates) - len(derived)  # the labels that are of parameters
        self.method = method_of_summary(self.summary)
        self._is_finished = result.status == "finished"
        if not self._is_finished:
            self._history = result._saved_posterior()
        per_chain = max(MOST_DRAWS // self.summary["chains"], FEWEST_PER_CHAIN)
        self.step = max(math.ceil(self.length("draws") / per_chain), 1)

    def group(self, name: str) -> Arrays:
        """Returns a group of result.nc, or as much of it as an unfinished run has."""
        if self._is_finished:
            return self.result._read(name, coordinates=True)
        if name == "failures" and self._history.length("failures"):
            return {"point": self._history.read("failures")[:, :CAUSE_COLUMN]}
        return {key: values for key, (_, values) in self._diagnostics.get(name, {}).items()}

    @cached_property
    def _diagnostics(self) -> Groups:
        record = self.result._checkpoint.record
        return method_of_checkpoint(record).diagnostics(self._history.posterior, record)

    def length(self, stream: str) -> int:
        """Returns the number of draws per chain in the stream "draws" or "warmup"."""
        if not self._is_finished:
            return self._history.length(stream)
        return read_sizes(self.result._source, f"{_prefix(stream)}posterior").get("draw", 0)

    def read(self, stream: str, step: int, start: int = 0, chains: Ints | None = None) -> Floats:
        """Returns every `step`-th draw from `start` on, of the stream "draws" or "warmup".

        `chains` picks some of the chains, in rising order. A periodic parameter is laid out around
        its mean, and so may go beyond its bounds.
        """
        picked = slice(None) if chains is None else chains
        return self.circles.wrap(self._read(stream, step, start, picked))

    @cached_property
    def circles(self) -> Circles:
        """Gives the circles, each cut opposite its mean."""
        found = Circles.from_ends(self.summary.get("periodic", {}), self.labels)
        estimates = (self.summary["parameters"][self.labels[column]] for column in found.columns)
        seams = np.array([own["mean"] for own in estimates], float) - found.periods / 2
        return found._replace(seams=np.where(np.isfinite(seams), seams, found.seams))

    def _read(self, stream: str, step: int, start: int, chains: Ints | slice) -> Floats:
        if not self.length(stream):
            return np.empty((self.summary["chains"], 0, len(self.labels) + 1))[chains]
        if not self._is_finished:
            rows = self._history.every(stream, step, start).swapaxes(0, 1)[chains]
            log_posterior = rows[..., LOG_PRIOR] + rows[..., LOG_LIKELIHOOD]
            columns = list(map(self._history.layout.labels.index, self.labels))
            return np.dstack((rows[..., columns], log_posterior))
        prefix, index = _prefix(stream), (chains, slice(start, None, step))
        found = self.result._read(f"{prefix}posterior", index=index)
        labels = list(self.summary["parameters"])
        names = (label if label in found else label.rpartition("[")[0] for label in labels)
        stats = self.result._read(f"{prefix}sample_stats", index=index)
        rows = np.dstack([found[name] for name in dict.fromkeys(names)])
        return np.dstack((rows[..., list(map(labels.index, self.labels))], stats["lp"]))

    @cached_property
    def draws(self) -> Floats:
        """Returns about `MOST_DRAWS` spaced draws after warm-up, or all if there are fewer."""
        return self.read("draws", self.step)

    @cached_property
    def points(self) -> Floats:
        """Returns `draws` with the chains pooled and no log posterior, as (point, parameter)."""
        return self.draws.reshape(-1, self.draws.shape[2])[:, :-1]

    def recent(self) -> Floats:
        """Returns the last draws of each chain, without thinning."""
        count = max(RECENT_VALUES // (self.summary["chains"] * len(self.labels)), 200)
        return self.read("draws", 1, max(self.length("draws") - min(count, 5000), 0))

    def highest_rhat(self, count: int = SHOWN_PARAMETERS, derived: bool = True) -> list[int]:
        """Returns the `count` columns with the highest R-hat, in the order of the parameters."""
        rhats = np.array(
            [self.summary["parameters"][label]["rhat"] for label in self.labels], float
        )
        rhats = rhats if derived else rhats[: self.dimensions]
        return sorted(np.argsort(-np.nan_to_num(rhats, nan=0), kind="stable")[:count].tolist())

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """Returns, by label, the priors that are proper and depend on no other parameter."""
        settings, found = self.result.settings, {}
        tables = {} if settings.get("prior", {}).get("python") else settings["parameters"]
        series_names = list(self.result.labels.get("series_name", ()))
        nuisance = values_by_label(settings["likelihood"], series_names)
        for name, table in (tables | nuisance).items():
            if not isinstance(table, dict) or "value" in table:
                continue
            try:
                marginals = parse_marginals(name, table, size := table.get("size"))
            except InputError:  # a joint prior
                continue
            for entry, marginal in enumerate(marginals):
                if marginal.family is not None:
                    found[f"{name}[{entry}]" if size else name] = Prior([marginal])
        return found


def _prefix(stream: str) -> str:
    return "warmup_" if stream == "warmup" else ""
