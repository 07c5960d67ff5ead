"""Builds the sampler that the settings name."""

from __future__ import annotations

from dream_mpi.config.schema import SamplerSettings
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.samplers.archive import Archive
from dream_mpi.samplers.chains import Chains
from dream_mpi.samplers.halves import ArchiveForHops, InHalves
from dream_mpi.samplers.initial import Initial
from dream_mpi.samplers.learner import LearningArchive
from dream_mpi.samplers.smc import SMC
from dream_mpi.samplers.walk import WalkArchive


def make_sampler(
    settings: SamplerSettings,
    prior: Prior,
    initial: Initial,
    seed: int,
    in_step: bool = False,
    ranked: bool = False,
) -> Chains | SMC:
    """`Chains` says what the last two mean."""
    if not settings.about.has_chains:
        return SMC(settings, prior, initial, seed, in_step)
    assert settings.archive_start is not None
    first_points = initial.draw(generator(seed, Purpose.ARCHIVE), settings.archive_start)
    archive: Archive
    kind = Chains
    if settings.about.family == "halves":
        kind, archive = InHalves, ArchiveForHops(settings, first_points)
    elif settings.method in ("rwm", "am"):
        archive = WalkArchive(settings, first_points, prior.space.jumping)
    elif settings.method == "dream-mix":
        archive = LearningArchive(settings, first_points, prior)
    else:
        archive = Archive(settings, first_points)
    return kind(settings, prior, initial, archive, seed, in_step, ranked)
