"""Runs the command `run RUN.toml`, which starts or resumes a run."""

from __future__ import annotations

import os
import time
from argparse import Namespace

from dream_mpi.engine.mpi.joining import join_early
from dream_mpi.engine.stop import Stop


def main(arguments: Namespace) -> int:
    # The imports take seconds on a shared file system, and a signal may come meanwhile.
    stop, started = Stop(), time.monotonic()
    stop.listen()
    comm = join_early(stop)
    from dream_mpi.config.run_file import parse_override
    from dream_mpi.driver.execute import execute
    from dream_mpi.driver.request import RunRequest

    overrides = [parse_override(text) for text in arguments.overrides]
    request = RunRequest(
        arguments.run_file,
        overrides,
        fresh=arguments.command == "run" and starts_afresh(arguments),
        adds_evidence=arguments.command == "evidence",
        accept_model_change=arguments.accept_model_change,
        quiet=arguments.quiet,
        own_process=True,
        started=started,
    )
    return execute(request, stop, comm)[0]


def starts_afresh(arguments: Namespace) -> bool:
    """Says whether --fresh is given and applies.

    A requeued job runs the same command again, and must not throw away its own progress.
    """
    return bool(arguments.fresh) and os.environ.get("SLURM_RESTART_COUNT", "0") == "0"
