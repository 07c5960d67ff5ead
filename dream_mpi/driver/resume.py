"""Decides whether a run may continue from a checkpoint, and whether it has to."""

from __future__ import annotations

from dream_mpi.errors import InputError
from dream_mpi.methods.base import Plan
from dream_mpi.storage.checkpoint import Checkpoint, read_checkpoint
from dream_mpi.storage.folder import OutputFolder
from dream_mpi.storage.identity import (
    ARGUMENTS,
    ROW_KEYS,
    SOURCE,
    changes,
    flatten,
    missing_row_names,
)
from dream_mpi.storage.records import Record, Summary


def find_checkpoint(folder: OutputFolder, with_history: bool) -> Checkpoint | None:
    """Reads the folder's checkpoint. Without one, the folder may hold no earlier result."""
    try:
        checkpoint = read_checkpoint(folder.checkpoint, with_history)
    except OSError as error:
        raise InputError(f"Cannot read {folder.checkpoint}: {error}. Check its files.") from None
    if checkpoint is None:
        folder.check_unused()
    return checkpoint


def changes_since(record: Record, plan: Plan) -> list[str]:
    """Returns a line for each difference between a saved run and the planned one."""
    keys = type(plan.method.keys)
    # A run from before a key existed had what is now its default.
    defaults = flatten({"sampler": keys().model_dump()})
    earlier = {key: value for key, value in defaults if key in plan.identity} | record["identity"]
    earlier |= missing_row_names(earlier, record["settings"], plan.identity, plan.settings)
    if ROW_KEYS in plan.identity:  # a run from before rows were matched lacks this entry
        earlier.setdefault(ROW_KEYS, plan.identity[ROW_KEYS])
    if "derived" not in record["settings"]:  # an older run, whose bound arguments are unknown
        earlier |= {key: own for key, own in plan.identity.items() if key.endswith(ARGUMENTS)}
    # Some checkpoints list the keys of all methods.
    others = {f"sampler.{key}" for key, _ in plan.settings.sampler if key not in keys.model_fields}
    return changes({key: earlier[key] for key in earlier if key not in others}, plan.identity)


def check_resume(plan: Plan, record: Record, accept_model_change: bool) -> None:
    """Raises `InputError` unless the planned run can continue from the saved one."""
    changed = changes_since(record, plan)
    only_source = all(line.startswith(SOURCE) for line in changed)
    if changed and not (only_source and accept_model_change):
        listing = "".join(f"  - {line}\n" for line in changed)
        hint = " If the edit changes no value that the model returns, add --accept-model-change."
        raise InputError(
            f"{plan.settings.output} holds a run that differs from this one, so it cannot be "
            f"continued:\n{listing}Undo the changes, choose another output folder, or use --fresh "
            f"to move the old run aside.{hint if only_source else ''}"
        )
    plan.method.check_resume(plan, record)


def model_edits(plan: Plan, record: Record) -> list[int]:
    """Returns the generations at which an edited model was accepted, this resume included."""
    return record["model_edits"] + [record["generation"]] * bool(changes_since(record, plan))


def finished_summary(plan: Plan, folder: OutputFolder, record: Record) -> Summary | None:
    """Returns the summary in the folder if its result has all that the plan asks for."""
    summary = folder.current_summary(record["evaluations"])
    if summary is None or summary["status"] != "finished" or not folder.result.exists():
        return None
    # What each part of the result was made with, and what is asked of it now.
    was_stored = record["settings"]["model"]["store"]
    parts: list[tuple[object, object]] = [(was_stored, plan.settings.model.store)]
    if summary["draws"]:
        evidence = plan.evidence and plan.evidence.model_dump()
        predicted = summary["prediction"].get("settings") if "prediction" in summary else None
        prediction = (predicted or plan.settings.prediction) and plan.prediction_inputs
        parts += [(summary.get("evidence_settings"), evidence), (predicted, prediction)]
    if summary.get("derived_from", []) != plan.derived.sources:
        return None
    is_complete = all(not asked or asked == made for made, asked in parts)
    return summary if is_complete and plan.method.needs_no_more(record, summary) else None
