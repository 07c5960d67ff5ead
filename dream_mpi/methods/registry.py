"""Names the methods, and imports a family only when one of its methods is asked for."""

from __future__ import annotations

import importlib
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from pydantic import BeforeValidator, create_model

from dream_mpi.config.schema import ParticleSettings, SamplerSettings, Settings, Tables
from dream_mpi.errors import InputError, suggest
from dream_mpi.methods.abc.settings import PmcSettings, uses_abc
from dream_mpi.methods.emulator.settings import EmulatorSettings
from dream_mpi.methods.learned.settings import LearnedSettings
from dream_mpi.methods.mcmc.settings import McmcSettings
from dream_mpi.methods.piecewise.settings import MARKOV_MODELS, PiecewiseSettings
from dream_mpi.methods.smc.settings import SmcSettings
from dream_mpi.storage.records import Record, Summary

if TYPE_CHECKING:
    from dream_mpi.methods.base import Method


class Entry(NamedTuple):
    """Says where a method is, and which keys of [sampler] its family has."""

    place: str  # "module:Class", where a module that begins with a dot is in this package
    keys: type[SamplerSettings]
    under_abc: str | None = None  # the class that takes its place if there is an [abc] table
    models: tuple[str, ...] = ()  # the built-in models that only this method can run


_MCMC = Entry(".mcmc.method:Mcmc", McmcSettings, ".abc.kernel:AbcMcmc")
METHODS = {
    **dict.fromkeys(("dream-mix", "dream-zs", "mt-dream-zs", "dream", "de-mc", "am", "rwm"), _MCMC),
    "smc": Entry(".smc.method:Smc", SmcSettings, ".abc.kernel:AbcSmc"),
    "emulator": Entry(".emulator.method:EmulatorMethod", EmulatorSettings),
    "dream-abc": Entry(".abc.kernel:AbcMcmc", McmcSettings),
    "abc-rejection": Entry(".abc.method:RejectionAbc", ParticleSettings),
    "pw-abc": Entry(".piecewise.method:PiecewiseAbc", PiecewiseSettings, None, MARKOV_MODELS),
    "abc-pmc": Entry(".abc.method:PmcAbc", PmcSettings),
    "learned-likelihood": Entry(".learned.method:LearnedMethod", LearnedSettings),
}


def schema() -> type[Settings]:
    """Returns the schema of a run file, whose [sampler] table has the keys of every method."""
    return _schema(tuple(dict.fromkeys(entry.keys for entry in METHODS.values())))


@cache
def _schema(tables: tuple[type[SamplerSettings], ...]) -> type[Settings]:
    bases = tuple(one for one in tables if not any(one in other.__mro__[1:] for other in tables))
    name: Any = Annotated[str, BeforeValidator(_known)], SamplerSettings().method
    sampler = create_model("SamplerSettings", __base__=bases, method=name)
    return create_model("Settings", __base__=Settings, sampler=(sampler, sampler()))


def _known(name: object) -> str:
    if isinstance(name, str) and name in METHODS:
        return name
    raise ValueError(f"{name!r} is not known. {suggest(str(name), METHODS)}")


def make_method(sampler: Tables, has_abc: bool = False) -> Method:
    """Makes the method that a [sampler] table names, and gives it its own keys from that table."""
    if (entry := METHODS.get(sampler["method"])) is None:
        raise InputError(f"This dream_mpi has no method {sampler['method']!r}. Upgrade dream_mpi.")
    module, _, name = ((has_abc and entry.under_abc) or entry.place).partition(":")
    kind: type[Method] = getattr(importlib.import_module(module, __package__), name)
    own = {key: value for key, value in sampler.items() if key in entry.keys.model_fields}
    return kind(entry.keys.model_validate(own))


def method_for(settings: Settings) -> Method:
    """Makes the method for a run with these settings."""
    sampler = settings.sampler.model_dump(exclude_unset=True) | {"method": settings.sampler.method}
    return make_method(sampler, uses_abc(settings))


def method_of_checkpoint(record: Record) -> Method:
    """Makes the method of a saved run."""
    return make_method(record["settings"]["sampler"], "abc" in record["settings"])


def method_of_summary(summary: Summary) -> Method:
    """Makes the method of a summarised run. A summary has no settings, so its keys are unset."""
    return make_method({"method": summary["method"]}, "abc" in summary)
