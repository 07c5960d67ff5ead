"""Checks a campaign without running it: which runs it has, and whether each could go ahead."""

from __future__ import annotations

from collections.abc import Iterator

from dream_mpi.campaign.file import read_campaign
from dream_mpi.campaign.state import read_state
from dream_mpi.driver.planning import plan_against_output
from dream_mpi.driver.request import RunRequest
from dream_mpi.errors import InputError
from dream_mpi.text import plural


def check_campaign(path: str, fresh: bool, accept_model_change: bool) -> Iterator[str]:
    """Yields the report line by line, and then raises `InputError` if a run would be refused."""
    runs, refused = read_campaign(path).runs, 0
    for run in runs:
        request = RunRequest(run.tables, fresh=fresh, accept_model_change=accept_model_change)
        try:
            if run.mistake is not None:
                raise InputError(run.mistake)
            plan, _ = plan_against_output(request)
        except InputError as error:
            refused += 1
            yield f"{run.name}: CANNOT START. {error}"
        else:
            status = "waiting" if fresh else read_state(run).status
            yield f"{run.name}: {status}; {plan.describe()}."
    if refused:
        raise InputError(f"{refused:,} of {plural(len(runs), 'run')} cannot start. See above.")
    yield f"The campaign of {plural(len(runs), 'run')} is ready."
