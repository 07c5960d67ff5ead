"""Runs the command line. Each command is a module whose `main` returns the exit status."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Sequence

from dream_mpi.cli.parser import parse
from dream_mpi.engine.mpi.launcher import default_to_one_thread, is_first_rank, note_exit_status
from dream_mpi.errors import FAILED, FINISHED, DreamError

_ON_EVERY_RANK = ("run", "evidence", "campaign", "doctor")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, prints any error that is meant for users, and returns the exit status."""
    default_to_one_thread()  # before any command imports NumPy
    if "_ARGCOMPLETE" in os.environ:  # a shell is asking how the line could go on
        importlib.import_module("dream_mpi.cli.completion").complete()
    note_exit_status(status := _run_command(argv))
    return status


def _run_command(argv: Sequence[str] | None) -> int:
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        if arguments.command not in _ON_EVERY_RANK and not is_first_rank():
            return FINISHED
        return int(importlib.import_module(f"dream_mpi.cli.{arguments.command}").main(arguments))
    except DreamError as error:
        # Some launchers end the job when a rank fails, which could cut the message off. Where
        # MPI is not there to hold the others back, they leave the failing to the first rank.
        if not is_first_rank():
            return error.status if _is_in_mpi_job() else FINISHED
        print(f"Error: {error}", file=sys.stderr, flush=True)
        return error.status
    except KeyboardInterrupt:
        return FAILED
    except BrokenPipeError:  # as in `summary out | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED


def _is_in_mpi_job() -> bool:
    """Says whether this process has initialised MPI together with other ranks."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and bool(mpi.Is_initialized() and mpi.COMM_WORLD.size > 1)
