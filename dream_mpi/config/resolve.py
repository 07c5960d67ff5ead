"""Checks settings against each other and fills in the defaults that depend on others."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from typing import Any

from dream_mpi.config.schema import SamplerSettings, Settings
from dream_mpi.errors import SettingError

DEFAULT_TRIES, DEFAULT_SAMPLES = 5, 2000
DEFAULT_CAP = 1_000_000  # generations, under `until`


def resolve(settings: Settings, dimensions: int, earlier: Mapping[str, Any] | None) -> Settings:
    """Settings with nothing left open. `earlier` is what a checkpoint recorded, if there is one.

    A resumed run keeps its seed and warm-up unless they are given anew.
    """
    seed = settings.seed
    if seed is None:
        seed = earlier["seed"] if earlier else secrets.randbelow(2**31)
    sampler = _resolve_sampler(settings.sampler, dimensions, earlier["sampler"] if earlier else {})
    return settings.model_copy(update={"seed": seed, "sampler": sampler})


def _resolve_sampler(
    sampler: SamplerSettings, dimensions: int, earlier: Mapping[str, Any]
) -> SamplerSettings:
    samples = None
    if sampler.method == "smc":
        samples = sampler.samples or DEFAULT_SAMPLES
        if sampler.until is not None:
            raise SettingError(
                "sampler.until", "smc ends when it reaches the posterior. Remove it."
            )
    elif sampler.samples is not None:
        raise SettingError(
            "sampler.samples", f"is for smc. {sampler.method} takes chains and generations."
        )

    warmup = sampler.warmup
    if warmup is None:
        warmup = earlier.get("warmup", sampler.generations // 2)
    if sampler.until is not None and "generations" not in sampler.model_fields_set:
        sampler = sampler.model_copy(update={"generations": DEFAULT_CAP})
    if sampler.generations - warmup < sampler.thin:
        raise SettingError(
            "sampler.generations",
            f"{sampler.generations} generations leave no draw after sampler.warmup = {warmup} "
            f"with sampler.thin = {sampler.thin}. The total includes warm-up: raise it.",
        )

    multi_try = sampler.method == "mt-dream-zs"
    if not multi_try and sampler.tries not in (None, 1):
        raise SettingError(
            "sampler.tries", 'only method = "mt-dream-zs" makes several tries. Set that method.'
        )

    chains = sampler.chains
    points = sampler.initial if isinstance(sampler.initial, list) else []
    if "chains" not in sampler.model_fields_set and len(points) > 1 and isinstance(points[0], list):
        chains = len(points)

    smallest_archive = 2 * sampler.pairs + 1
    archive_start = sampler.archive_start or max(10 * dimensions, 10 * sampler.pairs, chains)
    if archive_start < smallest_archive:
        raise SettingError(
            "sampler.archive_start",
            f"{sampler.pairs} pairs need at least {smallest_archive} points. Raise it.",
        )
    return sampler.model_copy(
        update={
            "warmup": warmup,
            "samples": samples,
            "chains": chains,
            "tries": sampler.tries or (DEFAULT_TRIES if multi_try else 1),
            "archive_start": archive_start,
        }
    )
