"""`RUN.toml`: runs, or resumes."""

from __future__ import annotations

from argparse import Namespace

from dream_mpi.engine.stop import Stop


def main(arguments: Namespace) -> int:
    # The imports take seconds on a shared file system, and a signal may come meanwhile.
    stop = Stop()
    stop.listen()
    from dream_mpi.config.run_file import parse_override
    from dream_mpi.engine.link import find_communicator
    from dream_mpi.job.execute import execute
    from dream_mpi.job.request import Request

    comm = find_communicator()
    overrides = [parse_override(text) for text in arguments.overrides]
    request = Request(arguments.run_file, overrides, fresh=arguments.fresh, quiet=arguments.quiet)
    return execute(request, stop, comm, share_result=False)[0]
