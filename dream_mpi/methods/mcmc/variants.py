"""Lists the methods with chains. They differ only in their archive, their defaults and their keys.

docs/methods.md gives their papers, and says where they depart from those.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from dream_mpi.config.schema import Tables
from dream_mpi.errors import SettingError
from dream_mpi.methods.cost import check_memory
from dream_mpi.methods.mcmc.chains import Chains
from dream_mpi.methods.mcmc.moves.archive import Archive
from dream_mpi.methods.mcmc.moves.halves import ArchiveForHops, InHalves
from dream_mpi.methods.mcmc.moves.learner import LearningArchive
from dream_mpi.methods.mcmc.moves.walk import WalkArchive
from dream_mpi.methods.mcmc.settings import McmcSettings
from dream_mpi.methods.mcmc.starting.initial import Initial
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator

_JUMP_CHOICE = {"pairs", "crossovers", "adapt_crossover", "snooker", "unit_jump"}
_JUMPS = _JUMP_CHOICE | {"jump_scale", "jitter", "noise"}
_ARCHIVED = _JUMPS | {"lookahead"}
_IN_HALVES = _JUMPS | {"archive_jumps"}
_WALKS = {"proposal_sd", "lookahead"}
# The keys that only some variants read.
OPTIONAL_KEYS = _ARCHIVED | _IN_HALVES | _WALKS | {"tries", "search"}
_DE_MC = {"pairs": 1, "crossovers": 1, "jitter": 0.0, "unit_jump": 0.1, "noise": 1e-6}


class Variant(NamedTuple):
    """Describes one method with chains."""

    archive: type[Archive]
    keys: set[str]  # those of OPTIONAL_KEYS that it reads
    papers: tuple[str, ...]  # keys in references/papers.toml
    defaults: Mapping[str, object] = {}  # where its paper's differ from those of `McmcSettings`
    in_halves: bool = False  # the chains draw on each other, and so move a half at a time


_ZS = ("vrugt2016", "terbraak2008")
VARIANTS = {
    "dream-mix": Variant(LearningArchive, _ARCHIVED | {"search"}, _ZS),
    "dream-abc": Variant(LearningArchive, _ARCHIVED, _ZS),
    "dream-zs": Variant(Archive, _ARCHIVED, _ZS),
    "mt-dream-zs": Variant(Archive, _ARCHIVED | {"tries"}, ("laloy2012", *_ZS), {"tries": 5}),
    "dream": Variant(
        ArchiveForHops,
        _IN_HALVES,
        ("vrugt2009", "vrugt2016"),
        {"snooker": 0.0, "outlier": "iqr"},
        in_halves=True,
    ),
    "de-mc": Variant(
        ArchiveForHops, _IN_HALVES, ("terbraak2006",), {"snooker": 0.0, **_DE_MC}, in_halves=True
    ),
    "am": Variant(WalkArchive, _WALKS, ("haario2001",)),
    "rwm": Variant(WalkArchive, _WALKS, ("metropolis1953",)),
}


def make_chains(
    keys: McmcSettings,
    prior: Prior,
    initial: Initial,
    seed: int,
    in_step: bool,
    floor: float | None,
) -> Chains:
    """Builds the chains that the keys name. `Chains` explains the last two arguments."""
    assert keys.archive_start is not None
    variant = VARIANTS[keys.method]
    first_points = initial.draw(generator(seed, Purpose.ARCHIVE), keys.archive_start)
    archive = variant.archive(keys, first_points, prior)
    kind = InHalves if variant.in_halves else Chains
    return kind(keys, prior, initial, archive, seed, in_step, floor)


def resolve_chains(keys: McmcSettings, dimensions: int, earlier: Tables) -> McmcSettings:
    """Fills in the defaults of a variant, and checks its keys against each other."""
    variant, chains = VARIANTS[keys.method], keys.chains
    keys = keys.with_defaults(variant.defaults)
    if isinstance(points := keys.initial, list) and len(points) > 1 and isinstance(points[0], list):
        chains = len(points)
    elif variant.in_halves:
        chains = max(12, dimensions * (2 if keys.crossovers == 1 or keys.method == "de-mc" else 1))
    keys = keys.with_defaults({"chains": chains}).filled(dimensions, earlier)
    assert keys.warmup is not None and keys.archive_start is not None and keys.tries is not None
    if keys.generations - keys.warmup < keys.thin:
        raise SettingError(
            "sampler.generations",
            f"{keys.generations} generations leave no draw after sampler.warmup = {keys.warmup} "
            f"with sampler.thin = {keys.thin}. The total includes warm-up: raise it.",
        )
    _check_chains(keys, variant, dimensions)
    if keys.archive_start < (fewest := 2 * keys.pairs + 1):
        raise SettingError(
            "sampler.archive_start", f"{keys.pairs} pairs need at least {fewest} points. Raise it."
        )
    archived = keys.generations if keys.archive == "growing" else keys.warmup
    rows = archived // keys.archive_every + keys.lag + keys.archive_every + 4 * keys.tries + 8
    advice = "Use fewer chains, or raise sampler.archive_every if warm-up is long."
    check_memory("sampler.chains", keys.chains * rows + keys.archive_start, dimensions, advice)
    return keys


def _check_chains(keys: McmcSettings, variant: Variant, dimensions: int) -> None:
    """Raises `SettingError` if there are too few chains for the variant or the outlier test."""
    fewest, why = 1, ""
    if keys.outlier != "none":
        fewest, why = 4, "for an outlier test"
    if variant.in_halves:
        fewest = 6 if keys.snooker else 4
        why = "since each half of them is moved by differences within the other"
        if keys.crossovers == 1 and 2 * dimensions > fewest:
            # Whole differences never lead out of the plane that the chains span.
            fewest, why = 2 * dimensions, "twice the number of parameters, to move in all of them"
    if keys.chains < fewest:
        raise SettingError(
            "sampler.chains",
            f"is {keys.chains}, but {keys.method} needs at least {fewest}, {why}. "
            'Raise it, or use method = "dream-zs".',
        )
