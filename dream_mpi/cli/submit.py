"""Runs the command `submit RUN.toml`, which submits a SLURM job for the run.

It checks the run first, so that bad input is found before the job waits in the queue.
"""

from __future__ import annotations

import shlex
import sys
from argparse import Namespace
from pathlib import Path

from dream_mpi.cli import slurm
from dream_mpi.config.run_file import parse_override
from dream_mpi.driver.planning import plan_against_output
from dream_mpi.driver.request import RunRequest
from dream_mpi.errors import FINISHED, InputError
from dream_mpi.methods.cost import rank_warning
from dream_mpi.mpi_library import warn_of_mpi_from_pip


def main(arguments: Namespace) -> int:
    overrides = [parse_override(text) for text in arguments.overrides]
    accept = arguments.accept_model_change
    request = RunRequest(arguments.run_file, overrides, accept_model_change=accept)
    plan, _ = plan_against_output(request)
    ranks = plan.ranks_for(plan.useful_ranks - 1) if arguments.ranks is None else arguments.ranks
    if ranks < 1 or arguments.max_restarts < 0:
        raise InputError("--ranks must be at least 1, and --max-restarts at least 0.")
    for warning in (*plan.ignored, *rank_warning(plan, ranks)):
        print(f"Warning: {warning}", file=sys.stderr)

    run_file = Path(arguments.run_file).absolute()
    named = {name: getattr(arguments, name) for name in ("nodes", "partition", "account")}
    named["chdir"] = Path.cwd()  # paths in --set are relative to this folder
    words = [str(run_file), *(f"--set={text}" for text in arguments.overrides)]
    job = slurm.Job(
        arguments=[*words, "--accept-model-change"] if accept else words,
        output=plan.settings.output,
        name=arguments.job_name or f"dream-{run_file.parent.name}",
        ranks=ranks,
        minutes=slurm.parse_minutes(arguments.time),
        options=[*(f"--{k}={v}" for k, v in named.items() if v is not None), *arguments.sbatch],
        launcher=_launcher(arguments.launcher),
        max_restarts=arguments.max_restarts,
    )
    if arguments.dry_run:
        print(job.script(), end="")
        return FINISHED
    for warning in warn_of_mpi_from_pip():
        print(f"Warning: {warning}", file=sys.stderr)
    number = slurm.submit(job.script())
    print(f"Submitted job {number} on {ranks} ranks. Its log is {job.safe_name}-{number}.log.")
    print(f"Follow it with: dream-mpi status {shlex.quote(plan.settings.output)}")
    return FINISHED


def _launcher(given: str | None) -> list[str]:
    try:
        return shlex.split(given) if given else slurm.default_launcher()
    except ValueError as error:
        raise InputError(f"--launcher: {error}. Check its quotes.") from None
