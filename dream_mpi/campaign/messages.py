"""Defines the messages between rank 0 and the other ranks of a campaign."""

from __future__ import annotations

import traceback
from pathlib import Path
from typing import NamedTuple

from dream_mpi.config.schema import Tables
from dream_mpi.driver.deadline import Allocation
from dream_mpi.driver.request import RunRequest
from dream_mpi.errors import FAILED, DreamError


class CampaignTag:
    """Names the kinds of message. The numbers lie above those that a `Channel` takes for arrays."""

    # From rank 0:
    TEAMS = 101
    ASSIGNMENT = 102
    HALT = 103  # leave the run, if you are still in one
    END = 104
    # To rank 0:
    ENDING = 105
    STOP = 106  # this rank was signalled
    GONE = 107


class Assignment(NamedTuple):
    """Describes a run that a team is to make."""

    tables: Tables
    accept_model_change: bool
    allocation: Allocation | None  # passed on from rank 0, so that no run asks squeue again

    @property
    def console(self) -> Path:
        """Returns the path of the file that takes what the run and its model print."""
        return Path(self.tables["output"], "console.log")

    def request(self, started: float) -> RunRequest:
        return RunRequest(
            self.tables,
            accept_model_change=self.accept_model_change,
            quiet=True,
            own_process=True,
            allocation=lambda _: self.allocation,
            started=started,
        )


class Ending(NamedTuple):
    """Says how a run of a campaign ended."""

    status: int  # the exit status that the run would have had alone
    reason: str = ""  # why it stopped or failed

    @classmethod
    def of(cls, error: BaseException) -> Ending:
        """Returns the ending of a run that raised this error."""
        if isinstance(error, DreamError):
            return cls(error.status, str(error))
        return cls(FAILED, "".join(traceback.format_exception(error)).rstrip())
