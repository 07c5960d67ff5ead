"""The life of every rank of a campaign but the first: make the runs that arrive."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from dream_mpi.engine.link import Link, nap
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import DreamError
from dream_mpi.job.campaign.messages import Order, Outcome, Tag
from dream_mpi.job.campaign.shares import Team
from dream_mpi.job.campaign.solo import Solo
from dream_mpi.job.execute import execute

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

LOOK_SECONDS = 0.25
HALTED = "the campaign's stop"


def split(link: Link, teams: list[Team]) -> Intracomm | None:
    """This rank's team, unless it is alone. Every rank must call it."""
    if all(len(team) == 1 for team in teams):
        return None
    lead = next((team[0] for team in teams if link.rank in team), link.rank)
    comm: Intracomm = link.comm.Split(lead, link.rank)  # type: ignore[assignment]
    return comm if comm.size > 1 else None


class Member:
    def __init__(self, link: Link, solo: Solo, stop: Stop, started: float) -> None:
        self._link, self._solo, self._stop, self._started = link, solo, stop, started
        self._team: Intracomm | None = None

    def serve(self) -> int | DreamError:
        """Works until rank 0 ends the job, and returns what rank 0 ended it with."""
        link, reported, heard = self._link, False, time.perf_counter()
        while True:
            if self._stop.reason and not reported:
                link.send(0, Tag.STOP, self._stop.reason)
                reported = True
            if (outcome := self._solo.poll()) is not None:
                self._report(outcome)
                heard = time.perf_counter()
            if (message := link.poll()) is None:
                nap(time.perf_counter() - heard)
                continue
            _, tag, body = message
            if tag == Tag.END:
                link.send(0, Tag.GONE)
                link.close()
                ending: int | DreamError = body
                return ending
            if tag == Tag.TEAMS:
                self._team = split(link, body)
            elif tag == Tag.HALT:
                self._solo.halt()
            elif self._team is None:
                self._solo.start(body)
            else:
                self._run_in_team(body, self._team)
            heard = time.perf_counter()

    def _report(self, outcome: Outcome) -> None:
        self._link.send(0, Tag.OUTCOME, outcome)
        self._link.flush()

    def _run_in_team(self, order: Order, team: Intracomm) -> None:
        stop, concluded = Stop(), False  # its own, since a halt ends this run only
        model = order.tables["model"]
        if "builtin" not in model:  # a crash of a rank would end the job, and so every run
            model.setdefault("isolate", True)

        def look_for_halt() -> None:
            if self._link.comm.Iprobe(0, Tag.HALT) or self._link.comm.Iprobe(0, Tag.HALT):
                stop.interrupt(HALTED)

        def conclude(ending: int | BaseException) -> None:
            nonlocal concluded
            concluded = True
            if isinstance(ending, int):
                self._report(Outcome(ending, stop.reason or ""))
            else:
                self._report(Outcome.of(ending))

        with contextlib.ExitStack() as stack:
            stack.enter_context(_now_and_then(look_for_halt))
            if team.rank == 0:
                with contextlib.suppress(OSError):  # which the run will meet too, and report
                    order.console.parent.mkdir(parents=True, exist_ok=True)
                    console = stack.enter_context(order.console.open("a", errors="replace"))
                    stack.enter_context(contextlib.redirect_stderr(console))
            try:
                execute(order.request(self._started), stop, team, conclude)
            except BaseException as error:
                if not (concluded or isinstance(error, DreamError)):
                    raise
        if stop.reason and stop.reason != HALTED:
            self._stop.request(stop.reason)


@contextlib.contextmanager
def _now_and_then(action: Callable[[], None]) -> Iterator[None]:
    """Has the main thread, which alone may call MPI, do this even while it waits for a model."""
    main, done = threading.get_ident(), threading.Event()

    def tick() -> None:
        while not done.wait(LOOK_SECONDS):
            signal.pthread_kill(main, signal.SIGURG)

    signal.signal(signal.SIGURG, lambda *_: action())
    signal.siginterrupt(signal.SIGURG, False)
    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        signal.signal(signal.SIGURG, signal.SIG_DFL)
