"""Makes the plan of a run, which finds all bad input before a file is touched."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from dream_mpi.config.run_file import read_tables
from dream_mpi.config.schema import Settings
from dream_mpi.config.validate import validate
from dream_mpi.config.values import is_whole
from dream_mpi.driver.evidence import check_evidence
from dream_mpi.driver.request import RunRequest
from dream_mpi.driver.resume import check_resume, find_checkpoint
from dream_mpi.errors import SettingError
from dream_mpi.methods.base import Plan
from dream_mpi.methods.foreign_keys import warn_of_foreign_keys, without_foreign_keys
from dream_mpi.methods.registry import method_for, schema
from dream_mpi.models.fingerprint import digest_arguments, source_digests
from dream_mpi.models.load import load_model, model_digests
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.derived import DerivedQuantities
from dream_mpi.problem.expressions import names_a_function
from dream_mpi.problem.own_prior import functions_named
from dream_mpi.storage.checkpoint import Checkpoint
from dream_mpi.storage.collective import has_mpio
from dream_mpi.storage.folder import OutputFolder
from dream_mpi.storage.identity import ARGUMENTS, function_name, identify
from dream_mpi.storage.records import Record
from dream_mpi.user_code import UserCode


def read_settings(request: RunRequest) -> Settings:
    """Reads and validates the run file of a request, with its overrides."""
    tables = read_tables(request.source, request.overrides)
    if request.adds_evidence:
        tables.setdefault("evidence", {})
    return validate(tables, schema())


@contextmanager
def planned(request: RunRequest, settings: Settings, saved: Record | None = None) -> Iterator[Plan]:
    """Resolves the settings, and loads the problem and the model until the block ends.

    `saved` is the record of the checkpoint to resume from. Its seed stays unless one is given.
    """
    if settings.checkpoint.parallel is True and not has_mpio():
        raise SettingError(
            "checkpoint.parallel",
            'is true, but this h5py has no mpio driver. Set it to "auto", or build h5py against '
            "parallel HDF5, as jobscripts/setup_site.sh does.",
        )
    earlier = saved["settings"] if saved else {}
    if settings.seed is None:
        settings = settings.replace(seed=earlier.get("seed", secrets.randbelow(2**31)))
    given, settings = settings, without_foreign_keys(settings, earlier)
    method = method_for(settings)
    with UserCode(request.live) as code:
        settings = method.resolve(settings, earlier)
        problem = method.define_problem(settings, code)
        sizing = problem.layout.dimensions, earlier.get("sampler", {})
        method.resolve_keys(*sizing)
        if settings.prediction is not None and not problem.observations.count:
            message = "needs a model that simulates [data]. Remove this table."
            raise SettingError("prediction", message)
        prior = problem.prior(code)
        method.resolve_search(settings, problem, prior, earlier.get("sampler", {}))
        # A result lists every key of [sampler] with a value, those of other methods too.
        sampler = settings.sampler.replace(**dict(method.keys)).filled(*sizing)
        settings = settings.replace(sampler=sampler)
        whole = frozenset(problem.layout.labels[column] for column in prior.whole_columns())
        whole |= {label for label, value in problem.layout.fixed.items() if is_whole(value)}
        problem = replace(problem, output=settings.output, whole=whole)
        method.check(settings, problem, prior)
        if settings.evidence is not None:
            check_evidence(settings, problem, prior)
        model, sources = load_model(problem, code), model_digests(problem, code)
        method.check_model(model)
        for key, reference in (*functions_named(settings.prior), *method.user_functions(settings)):
            for name, digest in source_digests(code, reference).items():
                sources[f"{key}, {name}"] = sources.get(f"{key}, {name}", "") + digest
            if bound := digest_arguments(code.function(key, reference)):
                sources[f"{key}, {ARGUMENTS}"] = sources.get(f"{key}, {ARGUMENTS}", "") + bound
        sources |= {ARGUMENTS: model.arguments} if model.arguments else {}
        derived = _read_derived(settings, problem, code)
        identity = identify(settings, problem, model, sources, method.identity(settings, problem))
        ignored = list(warn_of_foreign_keys(given, problem.layout.dimensions))
        plan = Plan(settings, method, problem, prior, model, identity, ignored, derived)
        method.open_files(plan, code)
        yield plan


def _read_derived(settings: Settings, problem: Problem, code: UserCode) -> DerivedQuantities:
    """Reads [derived], and notes what each entry depends on, so that a change renews the result."""
    derived = DerivedQuantities(settings.derived, problem.layout, code, settings.model.named)
    for name, text in settings.derived.items():
        if names_a_function(text):
            arguments = digest_arguments(code.function(f"derived.{name}", text))
            parts = function_name(text), *source_digests(code, text).values(), arguments
            text = " ".join(filter(None, parts))
        derived.sources.append(f"{name} = {text}")
    return derived


def plan_against_output(request: RunRequest) -> tuple[Plan, Checkpoint | None]:
    """Returns the plan of a run and the checkpoint in its output folder, and writes nothing.

    It raises what the run would raise before it evaluates anything.
    """
    with request.naming_source():
        settings = read_settings(request)
        folder = OutputFolder(settings.output)
        checkpoint = None if request.fresh else find_checkpoint(folder, with_history=False)
        with planned(request, settings, checkpoint.record if checkpoint else None) as plan:
            if checkpoint is not None:
                check_resume(plan, checkpoint.record, request.accept_model_change)
            return plan, checkpoint


def input_warnings(plan: Plan) -> list[str]:
    """Returns all the warnings that the data and the settings give before a run."""
    return [*plan.ignored, *plan.problem.observations.warnings, *plan.method.warnings(plan)]
