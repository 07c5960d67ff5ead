"""Defines the bases of all methods without a likelihood, piecewise ABC included."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import cast

import numpy as np

from dream_mpi.arrays import Arrays
from dream_mpi.config.schema import AbcSettings, DataSettings, Settings, Tables
from dream_mpi.engine.sampler import NumberedSampler, Requests
from dream_mpi.errors import SettingError
from dream_mpi.methods.abc.records import AbcFigures, Asked, NumberedProgress, WithAbc, abc_figures
from dream_mpi.methods.base import DataUse, Method, Plan
from dream_mpi.methods.cost import ranks_served
from dream_mpi.methods.monitor import describe_acceptance
from dream_mpi.methods.particles import ParticleMethod
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.observations import read_inline
from dream_mpi.storage.identity import function_name
from dream_mpi.storage.records import Progress, Record, Summary
from dream_mpi.text import duration, plural

NUMBERED_BLOCK = 1024  # rows per call of a vectorised model, where no chain waits for each
# The keys of [abc] that say what is compared and how. Runs that agree in them can be ranked.
_KERNEL_KEYS = ("distance", "kernel", "scale", "covariance", "row_epsilon", "noisy")
_COMPARISON_KEYS = ("summary", "levels", "lags", *_KERNEL_KEYS)


class AbcMethod(Method):
    """Is the base of the methods that compare simulations with the data, within a tolerance."""

    has_likelihood = False
    asked: Asked  # known once the problem is defined

    def keys_taken(self, settings: Settings) -> set[str]:
        return super().keys_taken(settings) | {"abc.observed", "abc.distance", "abc.epsilon"}

    def user_functions(self, settings: Settings) -> Iterator[tuple[str, str]]:
        abc = abc_of(settings)
        named = [("abc.distance", str(abc.distance)), *(("abc.summary", s) for s in abc.summary)]
        yield from ((key, name) for key, name in named if ":" in name)

    def identity(self, settings: Settings, problem: Problem) -> Tables:
        abc = abc_of(settings)
        own = abc.model_dump(exclude={"observed", "adjust", "table"}) | {
            "summary": list(map(function_name, abc.summary)),
            "distance": function_name(abc.distance),
            "store": settings.model.store,  # which sets the length of every stored row
            "summaries kept with each particle": problem.returned,
        }
        return super().identity(settings, problem) | {"abc": own}

    def needs_no_more(self, record: Record, summary: Summary) -> bool:
        is_unchanged = self.asked == abc_figures(summary)["asked"]
        return is_unchanged and super().needs_no_more(record, summary)

    def record_fields(self) -> Mapping[str, object]:
        return {"abc": {"asked": self.asked}}

    def begin_figures(self, summary: Summary, record: Record) -> AbcFigures:
        """Adds the table `abc` to a summary, and returns it."""
        asked = abc_figures(record)["asked"]
        own = AbcFigures(asked=asked, epsilon=asked["epsilon"], met=summary["draws"] > 0)
        cast(WithAbc, summary)["abc"] = own
        return own

    def data_use(
        self, settings: Tables, summary: Summary, read: Callable[[str], Arrays]
    ) -> DataUse:
        abc, epsilon = settings["abc"], abc_figures(summary)["epsilon"]
        is_summarised = abc["summary"] != ["identity"]
        if not (epsilon or is_summarised or abc.get("row_epsilon")):  # the match is exact
            return DataUse(has_criteria=False)
        form = {key: abc.get(key) for key in _COMPARISON_KEYS}
        form["summary"] = [name.rpartition(":")[2] for name in abc["summary"]]
        scales = read("abc").get("scale", np.ones(1)).tolist()
        return DataUse(False, 0, repr((form, epsilon, scales)), is_summarised)


class NumberedAbc(AbcMethod, ParticleMethod):
    """Is the base of the ABC methods whose simulations are independent, and so never wait."""

    has_evidence_stage = False

    def with_large_blocks(self, settings: Settings) -> Settings:
        """Gives a vectorised model more rows per call, unless the user has set that number."""
        return settings.replace(model=settings.model.with_defaults({"block": NUMBERED_BLOCK}))

    def points_at_a_time(self) -> int:
        return self.keys.most_simulations

    def most_simulations(self) -> int:
        """Returns the most simulations of the whole run."""
        return self.keys.most_simulations

    def rank_advice(self, plan: Plan, ranks: int) -> str:
        return f"the run has too few simulations to keep {ranks} ranks busy. Use fewer ranks."

    @property
    def expects_nans(self) -> bool:
        return True

    def trial_points(self, plan: Plan, count: int) -> Requests:
        sampler = cast(NumberedSampler, self.make_sampler(plan))
        base, _, _, limit = sampler.sequences()[0]
        count = min(count, limit)
        return Requests(base + np.arange(count), sampler.points(base, 0, count))

    def forecast(self, plan: Plan, seconds: float, ranks: int | None) -> Iterator[str]:
        most, served = self.most_simulations(), ranks_served(seconds)
        yield (
            f"Cost: depends on the tolerance. The limit is {most:,} simulations "
            f"(sampler.budget), or {duration(most * seconds)} on one core."
        )
        capacity = f"rank 0 can keep about {served:,} ranks or more busy"
        yield f"Ranks: no simulation waits for another, and {capacity}."

    @abstractmethod
    def describe_phase(self, progress: Progress) -> str:
        """Returns the name of the present phase, for the progress line."""

    def describe_progress(self, progress: Progress) -> tuple[str, list[str]]:
        own = cast(NumberedProgress, progress)
        counts = plural(own["accepted"], "particle"), plural(own["simulations"], "simulation")
        return self.describe_phase(progress), [*counts, describe_acceptance(progress)]

    def position(self, progress: Progress) -> str:
        return f"simulation {cast(NumberedProgress, progress)['simulations']:,}"


def abc_of(settings: Settings) -> AbcSettings:
    """Returns the [abc] table of settings that an ABC method has resolved."""
    assert settings.abc is not None
    return settings.abc


def with_observed(settings: Settings) -> Settings:
    """Moves the values of `abc.observed`, if it is given, into [data]."""
    data, observed = settings.data or DataSettings(), abc_of(settings).observed
    if observed is None:
        if settings.data is None:
            raise SettingError(
                "abc.observed", "is missing. Give the data as a list, or add [data]."
            )
        return settings
    if data.values is not None or data.column is not None:
        raise SettingError(
            "abc.observed", "is given, and [data] has observations too. Remove one of them."
        )
    values = read_inline("abc.observed", observed if isinstance(observed, list) else [observed])
    return settings.replace(data=data.replace(values=values))
