"""Starts a campaign on every rank. All ranks leave it with the same status or error."""

from __future__ import annotations

import sys
import time
import traceback
from contextlib import closing

from dream_mpi.campaign.coordinator import CampaignCoordinator, CampaignRequest
from dream_mpi.campaign.messages import CampaignTag
from dream_mpi.campaign.single_rank import SingleRankRunner
from dream_mpi.campaign.worker import CampaignWorker
from dream_mpi.engine.mpi.channel import Channel, find_communicator
from dream_mpi.engine.mpi.launcher import find_launch
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import FAILED, DreamError
from dream_mpi.models.isolation import child, forker
from dream_mpi.mpi_waiting import back_off

LEAVE_SECONDS = 10.0  # after so long without a rank leaving, the rest count as stuck


def execute_campaign(request: CampaignRequest, stop: Stop) -> int:
    """Does this rank's part of a campaign, and returns the exit status."""
    # Both helpers must be forked before MPI begins, and so before it is known which one is needed.
    if find_launch() is not None:
        forker.start_helper(child.guard, {})
    with closing(SingleRankRunner(request.started)) as runner:
        comm = find_communicator()
        stop.listen()  # again, since MPI may have set its own handlers
        if comm is None or comm.size == 1:
            return CampaignCoordinator(request, None, runner, stop).run()
        channel = Channel(comm)
        try:
            hosts = channel.gather_hosts()
            if channel.rank == 0:
                ending = _coordinate_workers(request, channel, hosts, runner, stop)
            else:
                ending = CampaignWorker(channel, runner, stop).serve()
        except Exception:  # the others would wait for this rank for ever
            traceback.print_exc()
            channel.abort(FAILED)
    if isinstance(ending, DreamError):
        raise ending
    return ending


def _coordinate_workers(
    request: CampaignRequest,
    channel: Channel,
    hosts: dict[int, str],
    runner: SingleRankRunner,
    stop: Stop,
) -> int | DreamError:
    """Coordinates a campaign and dismisses the other ranks, or aborts if some are stuck."""
    ending: int | DreamError
    try:
        ending = CampaignCoordinator(request, channel, runner, stop).run()
    except DreamError as error:
        ending = error
    channel.send_to_workers(CampaignTag.END, ending)
    remaining, heard = set(range(1, channel.size)), time.perf_counter()
    while remaining:
        if (message := channel.poll()) is not None:
            heard = time.perf_counter()
            if message[1] == CampaignTag.GONE:
                remaining.discard(message[0])
        elif (waited := time.perf_counter() - heard) < LEAVE_SECONDS:
            back_off(waited)
        else:
            if isinstance(ending, DreamError):
                print(f"Error: {ending}", file=sys.stderr)
            status = ending.status if isinstance(ending, DreamError) else ending
            channel.abort_for_stuck(remaining, hosts, status)
    channel.close()
    return ending
