"""Runs the command `check RUN.toml`, which validates, tries the model and estimates the cost.

It writes nothing to the output folder.
"""

from __future__ import annotations

import math
import statistics
import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from dream_mpi.config.run_file import parse_override
from dream_mpi.driver.planning import input_warnings, plan_against_output, planned, read_settings
from dream_mpi.driver.request import RunRequest
from dream_mpi.engine.sampler import Requests
from dream_mpi.engine.tally import FIRST_FAILURES, FIRST_NANS, Tally
from dream_mpi.errors import FINISHED, InputError
from dream_mpi.methods.base import Plan
from dream_mpi.models.base import Outcome, Pairing
from dream_mpi.models.evaluator import Evaluator
from dream_mpi.models.matching.rows import CellKeys
from dream_mpi.text import align, duration, plural

# Once a trial has worked, no further one begins after this many seconds or this many trials.
TRIAL_SECONDS, TRIALS = 5.0, 8
SEARCH_FACTOR = 12  # the limit on the time is this much longer while no trial has worked


def main(arguments: Namespace) -> int:
    if arguments.ranks is not None and arguments.ranks < 1:
        raise InputError("--ranks must be at least 1.")
    overrides = [parse_override(text) for text in arguments.overrides]
    for line in check(RunRequest(arguments.run_file, overrides), arguments.ranks):
        print(line, flush=True)
    return FINISHED


def check(request: RunRequest, ranks: int | None = None) -> Iterator[str]:
    """Yields the report line by line, and raises what the run itself would raise."""
    with request.naming_source():
        settings = read_settings(request)
        if (settings.model.command or settings.model.folder) and not settings.model.scratch:
            # The model would otherwise run in the output folder, which must not be touched.
            settings = settings.replace(model=settings.model.replace(scratch=True))
        with planned(request, settings) as plan:
            yield f"Settings: {plan.describe()}."
            yield from plan.problem.observations.notes
            yield from (f"Warning: {warning}" for warning in input_warnings(plan))
            evaluator = Evaluator(plan.model, plan.problem, plan.seed)
            requests, trials = _try_model(plan, evaluator)
            good = [trial for trial in trials if not trial.failures]
            cost = statistics.median(trial.seconds for trial in good or trials)
            yield from _report_trials(plan, trials, cost)
            yield from _report_pairing(plan, trials)
            yield from _report_derived(plan, requests, good)
            if good and cost < TRIAL_SECONDS:
                few = good[: math.ceil(TRIAL_SECONDS / cost)]
                yield from _check_repeats(plan, evaluator, requests, few)
            yield from plan.method.forecast(plan, cost, ranks)
        yield _describe_output(request)
    yield "The run file is ready."


def _try_model(plan: Plan, evaluator: Evaluator) -> tuple[Requests, list[Outcome]]:
    """Runs the model at a run's first points, and refuses the model if that run would."""
    method, started, trials = plan.method, time.perf_counter(), list[Outcome]()
    requests = method.trial_points(plan, FIRST_NANS if method.expects_nans else FIRST_FAILURES)
    tally = Tally(plan.problem, plan.model.key, int(requests.tickets[0]), method.expects_nans)
    tally.aborts = False  # a failure is reported as a warning here
    for row in range(requests.size):
        trials.append(evaluator(*requests.pick([row])))
        tally.admit(trials[-1])
        tally.raise_if_fatal()
        seconds = time.perf_counter() - started
        if tally.failed < len(trials) and (len(trials) >= TRIALS or seconds > TRIAL_SECONDS):
            break
        if len(trials) >= FIRST_FAILURES and seconds > SEARCH_FACTOR * TRIAL_SECONDS:
            break
    if tally.failed == requests.size:  # the run has fewer first points than the tally waits for
        raise tally.all_failed(requests.size)
    return requests, trials


def _report_trials(plan: Plan, trials: list[Outcome], cost: float) -> Iterator[str]:
    """Yields what the trials gave and any warnings. `cost` is the seconds per evaluation."""
    good = [trial for trial in trials if not trial.failures]
    found = "none worked"
    if good:
        name, shown = plan.method.measure_trials(good)
        found = f"{name} from {min(shown):.6g} to {max(shown):.6g}"
    yield f"Model: {plural(len(trials), 'evaluation')}, typically {duration(cost)} each; {found}."
    if good and max(trial.values[0] for trial in good) == -math.inf:
        yield "Warning: the likelihood was zero at every point tried. Narrow `start` if you can."
    if failed := [failure for trial in trials for failure in trial.failures]:
        where, message = plan.problem.layout.describe(failed[0].point), failed[0].message
        yield f"Warning: {len(failed)} of them failed. The first, at {where}:\n{message}"


def _report_pairing(plan: Plan, trials: list[Outcome]) -> Iterator[str]:
    """Yields the model's warnings, and the first and last observations beside their simulations."""
    remarks = [remark for trial in trials for remark in trial.remarks]
    observations, likelihood = plan.problem.observations, plan.problem.likelihood
    outputs = next((trial.outputs for trial in trials if not trial.failures), None)
    if outputs is not None and observations.record is not None and plan.problem.adapter is None:
        pairings = (remark for remark in remarks if isinstance(remark, Pairing))
        pairing, cells = next(pairings, Pairing(None, 0, (), False)), CellKeys(observations)
        observed, simulated = observations.record.ravel(), likelihood.data(outputs)[0].ravel()
        yield pairing.describe()
        rows = [["observation", "value", "the model's output", "value"]]
        for number, cell in enumerate(ends := observations.ends().tolist()):
            if number == len(ends) // 2 and len(ends) < len(cells.needed):
                rows.append(["...", "", "...", ""])
            place = pairing.ends[number] if pairing.ends else f"row {cells.plain_rows[cell] + 1}"
            value = f"{simulated[cell]:.6g}" if len(simulated) == len(observed) else ""
            rows.append([cells.describe(cell), f"{observed[cell]:.6g}", place, value])
        left, right = align([row[:2] for row in rows]), align([row[2:] for row in rows])
        yield from (f"  {one}  |  {other}".rstrip() for one, other in zip(left, right, strict=True))
    yield from (f"Warning: {remark}" for remark in remarks if isinstance(remark, str))


def _report_derived(plan: Plan, requests: Requests, good: list[Outcome]) -> Iterator[str]:
    """Yields the derived quantities at the first point that worked, and any warning about them."""
    if not good:
        return
    found = plan.derived(requests.points[requests.tickets == good[0].tickets[0]])
    found |= {name: values for (name, _), values in (good[0].derived or {}).items()}
    shown = (
        f"{name} = {values[0, 0]:.6g}" + ", ..." * (values.size > 1)
        for name, values in found.items()
        if values.size
    )
    if listing := "; ".join(shown):
        yield f"Derived at the first point: {listing}."
    yield from (f"Warning: {warning}" for warning in plan.derived.warnings.values())


def _check_repeats(
    plan: Plan, evaluator: Evaluator, requests: Requests, trials: list[Outcome]
) -> Iterator[str]:
    """Repeats trials, and warns if their values change between calls or with the batch.

    A run is only as reproducible as its model.
    """
    tickets = np.concatenate([trial.tickets for trial in trials])
    points = requests.points[np.isin(requests.tickets, tickets)]
    values = np.concatenate([trial.values for trial in trials])
    if evaluator(tickets[:1], points[:1]).values[0] != values[0]:
        yield (
            "Warning: the same point gave two different values, so runs will not be reproducible. "
            "Draw random numbers from an `rng` argument, and keep no state between calls."
        )
    elif plan.model.vectorized and plan.model.block is None:
        together = evaluator(tickets, points).values
        if evaluator.uses_globals:
            yield (
                "Warning: the model draws random numbers, so it will be called one row at a time. "
                "Set model.stochastic = true to call it on blocks."
            )
        elif not np.array_equal(together, values):
            how = "by more than rounding. Check the model's axes: row i is point i."
            if np.allclose(together, values, rtol=1e-9):
                how = (
                    "by rounding (matrix products do this). The posterior is right, but runs on "
                    "different numbers of ranks will not give identical draws."
                )
            yield f"Warning: a row's value changes with the other rows of its batch, {how}"


def _describe_output(request: RunRequest) -> str:
    """Says whether the run would be new or resumed, or why it could not use its output folder."""
    try:
        plan, checkpoint = plan_against_output(request)
    except InputError as error:
        return f"Warning: {error}"
    if checkpoint is None:
        return f"Output: a new run in {plan.settings.output}."
    position = plan.method.position(checkpoint.record)
    return f"Output: {plan.settings.output} holds this run, at {position}."
