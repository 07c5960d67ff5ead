"""The entry to a campaign on every rank. All ranks leave it with the same status or error."""

from __future__ import annotations

import sys
import time
import traceback
from contextlib import closing

from dream_mpi.engine.launcher import find_launch
from dream_mpi.engine.link import Link, find_communicator, nap
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import FAILED, DreamError
from dream_mpi.job.campaign.lead import CampaignLead, CampaignRequest
from dream_mpi.job.campaign.member import Member
from dream_mpi.job.campaign.messages import Tag
from dream_mpi.job.campaign.solo import Solo
from dream_mpi.models.isolation.child import guard
from dream_mpi.models.isolation.forker import start_helper

GRACE_SECONDS = 10.0  # without a rank leaving, after which the rest count as stuck


def execute_campaign(request: CampaignRequest, stop: Stop) -> int:
    # Both are forked before MPI begins, when it is not yet known which this rank will need.
    if find_launch() is not None:
        start_helper(guard, {})
    with closing(Solo(request.started)) as solo:
        comm = find_communicator()
        stop.listen()  # again, since MPI may have set its own handlers
        if comm is None or comm.size == 1:
            return CampaignLead(request, None, solo, stop).run()
        link = Link(comm)
        try:
            if link.rank == 0:
                ending = _lead(request, link, solo, stop)
            else:
                ending = Member(link, solo, stop, request.started).serve()
        except Exception:  # the others would wait for this rank for ever
            traceback.print_exc()
            link.abort(FAILED)
    if isinstance(ending, DreamError):
        raise ending
    return ending


def _lead(request: CampaignRequest, link: Link, solo: Solo, stop: Stop) -> int | DreamError:
    ending: int | DreamError
    try:
        ending = CampaignLead(request, link, solo, stop).run()
    except DreamError as error:
        ending = error
    link.send_to_workers(Tag.END, ending)
    left, heard = link.size - 1, time.perf_counter()
    while left:
        if (message := link.poll()) is not None:
            left, heard = left - (message[1] == Tag.GONE), time.perf_counter()
        elif (waited := time.perf_counter() - heard) < GRACE_SECONDS:
            nap(waited)
        else:
            if isinstance(ending, DreamError):
                print(f"Error: {ending}", file=sys.stderr)
            print("Some ranks are still inside a model; ending them through MPI.", file=sys.stderr)
            link.abort(ending.status if isinstance(ending, DreamError) else ending)
    link.close()
    return ending
