"""Runs on every rank of a campaign but 0, where it makes the runs that arrive."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, cast

from dream_mpi.campaign.messages import Assignment, CampaignTag, Ending
from dream_mpi.campaign.shares import Team
from dream_mpi.campaign.single_rank import SingleRankRunner
from dream_mpi.driver.execute import execute
from dream_mpi.engine.mpi.channel import Channel
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import DreamError
from dream_mpi.mpi_waiting import back_off
from dream_mpi.repeating import repeating

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

HALT_POLL_SECONDS = 0.25
HALTED = "the campaign's stop"


def split(channel: Channel, teams: list[Team]) -> Intracomm | None:
    """Returns the communicator of this rank's team, or None if it is alone. All ranks call it."""
    if all(len(team) == 1 for team in teams):
        return None
    first = next((team[0] for team in teams if channel.rank in team), channel.rank)
    comm: Intracomm = channel.comm.Split(first, channel.rank)  # type: ignore[assignment]
    return comm if comm.size > 1 else None


class CampaignWorker:
    """Makes the runs that rank 0 assigns to this rank, alone or in a team."""

    def __init__(self, channel: Channel, runner: SingleRankRunner, stop: Stop) -> None:
        self._channel, self._runner, self._stop = channel, runner, stop
        self._team: Intracomm | None = None

    def serve(self) -> int | DreamError:
        """Works until rank 0 ends the job, and returns what rank 0 ended it with."""
        channel, reported, heard = self._channel, False, time.perf_counter()
        while True:
            if self._stop.reason and not reported:
                channel.send(0, CampaignTag.STOP, self._stop.reason)
                reported = True
            if (ending := self._runner.poll()) is not None:
                self._report(ending)
                heard = time.perf_counter()
            if (message := channel.poll()) is None:
                back_off(time.perf_counter() - heard)
                continue
            _, tag, body = message
            if tag == CampaignTag.END:
                channel.send(0, CampaignTag.GONE)
                channel.close()
                return cast(int | DreamError, body)
            if tag == CampaignTag.TEAMS:
                self._team = split(channel, body)
            elif tag == CampaignTag.HALT:
                self._runner.halt()
            elif self._team is None:
                self._runner.start(body)
            else:
                self._run_in_team(body, self._team)
            heard = time.perf_counter()

    def _report(self, ending: Ending) -> None:
        self._channel.send(0, CampaignTag.ENDING, ending)
        self._channel.flush()

    def _run_in_team(self, assignment: Assignment, team: Intracomm) -> None:
        """Does this rank's part of a team's run. The team's first rank reports how it ended."""
        stop, concluded = Stop(), False  # a separate `Stop`, since a halt ends this run only
        model = assignment.tables["model"]
        if "builtin" not in model:  # a crash of a rank would end the job, and so every run
            model.setdefault("isolate", True)

        def look_for_halt() -> None:
            # A probe that finds nothing may still have drawn a message in, so look twice.
            if any(self._channel.comm.Iprobe(0, CampaignTag.HALT) for _ in range(2)):
                stop.interrupt(HALTED)

        def conclude(status: int | BaseException) -> None:
            nonlocal concluded
            concluded = True
            reason = stop.reason or ""
            self._report(Ending(status, reason) if isinstance(status, int) else Ending.of(status))

        with contextlib.ExitStack() as stack:
            stack.enter_context(_repeating_in_main_thread(look_for_halt))
            if team.rank == 0:
                with contextlib.suppress(OSError):  # the run will report the same error
                    assignment.console.parent.mkdir(parents=True, exist_ok=True)
                    console = stack.enter_context(assignment.console.open("a", errors="replace"))
                    stack.enter_context(contextlib.redirect_stderr(console))
            try:
                execute(assignment.request(self._runner.started), stop, team, conclude)
            except BaseException as error:
                if not (concluded or isinstance(error, DreamError)):
                    raise
        if stop.reason and stop.reason != HALTED:
            self._stop.request(stop.reason)


@contextlib.contextmanager
def _repeating_in_main_thread(action: Callable[[], None]) -> Iterator[None]:
    """Has the main thread, which alone may call MPI, repeat an action even inside a model."""
    main = threading.get_ident()
    signal.signal(signal.SIGURG, lambda *_: action())
    signal.siginterrupt(signal.SIGURG, False)
    try:
        with repeating(HALT_POLL_SECONDS, lambda: signal.pthread_kill(main, signal.SIGURG)):
            yield
    finally:
        signal.signal(signal.SIGURG, signal.SIG_DFL)
