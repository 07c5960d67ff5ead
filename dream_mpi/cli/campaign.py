"""Runs the command `campaign CAMPAIGN.toml`, which makes or resumes many runs and their table."""

from __future__ import annotations

import time
from argparse import Namespace

from dream_mpi.cli.run import starts_afresh
from dream_mpi.engine.mpi.launcher import is_first_rank
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import FINISHED


def main(arguments: Namespace) -> int:
    if arguments.check:
        return _check(arguments) if is_first_rank() else FINISHED
    # The imports take seconds on a shared file system, and a signal may come meanwhile.
    stop, started = Stop(), time.monotonic()
    stop.listen()
    from dream_mpi.campaign.coordinator import CampaignRequest
    from dream_mpi.campaign.execute import execute_campaign

    request = CampaignRequest(
        arguments.campaign_file,
        arguments.task,
        arguments.tasks,
        fresh=starts_afresh(arguments),
        accept_model_change=arguments.accept_model_change,
        quiet=arguments.quiet,
        started=started,
    )
    return execute_campaign(request, stop)


def _check(arguments: Namespace) -> int:
    from dream_mpi.campaign.check import check_campaign

    path, accept = arguments.campaign_file, arguments.accept_model_change
    for line in check_campaign(path, arguments.fresh, accept):
        print(line, flush=True)
    return FINISHED
