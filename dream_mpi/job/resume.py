"""Decides whether a run may continue from a checkpoint."""

from __future__ import annotations

from dream_mpi.errors import InputError, SettingError
from dream_mpi.job.identity import changes
from dream_mpi.job.plan import Plan
from dream_mpi.storage.checkpoint import Checkpoint


def check_resume(plan: Plan, checkpoint: Checkpoint) -> None:
    record, folder = checkpoint.record, plan.settings.output
    if changed := changes(record["identity"], plan.identity):
        listing = "".join(f"  - {line}\n" for line in changed)
        raise InputError(
            f"{folder} holds a run that differs from this one, so it cannot be continued:\n"
            f"{listing}Undo the changes, choose another output folder, or use --fresh to move the "
            "old run aside."
        )
    budget = record["settings"]["sampler"]["generations"]
    if plan.settings.sampler.generations < budget:
        raise SettingError(
            "sampler.generations",
            f"is {plan.settings.sampler.generations}, but the run in {folder} has a budget of "
            f"{budget}, which can only grow. Set at least that, or start again with --fresh.",
        )
