"""Lists the likelihoods by name and by toolbox number, with the nuisance variables of each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from dream_mpi.config.values import is_whole
from dream_mpi.errors import SettingError, suggest
from dream_mpi.problem.likelihoods import counts, formal, informal, whittle
from dream_mpi.problem.likelihoods.base import Term

ANY, POSITIVE = (-math.inf, math.inf), (0.0, math.inf)


class Nuisance(NamedTuple):
    """Describes a nuisance variable: its default, its domain, and how it may be given."""

    default: float | str | None = None  # None if it must be given
    domain: tuple[float, float] = ANY  # its prior is cut to this range
    closed: tuple[float, ...] = ()  # the ends of the domain that belong to it
    by_row: bool = False  # it may be a column of the data
    is_fixed: bool = False  # it cannot be inferred, since the likelihood is not normalised in it


class Kind(NamedTuple):
    """Describes one kind of likelihood: its class and its nuisance variables."""

    term: type[Term] | None  # None if the model returns the likelihood
    nuisances: Mapping[str, Nuisance] = {}
    caveat: str | None = None


_SIGMA = {"sigma": Nuisance(None, POSITIVE, by_row=True)}
_LINEAR = _SIGMA | {"sigma_slope": Nuisance(0.0)}
_SKEW = {"xi": Nuisance(1.0, POSITIVE)}
_POWER = {"beta": Nuisance(0.0, (-1.0, 1.0), closed=(1.0,))} | _SKEW
_AR2 = {"phi": Nuisance(0.0, (-2.0, 2.0)), "phi2": Nuisance(0.0, (-1.0, 1.0))}
_AR4 = dict.fromkeys(("phi", "phi2", "phi3", "phi4"), Nuisance(0.0))
_BOX_COX = {"bias": Nuisance(0.0), "boxcox": Nuisance(1.0), "boxcox_shift": Nuisance(0.0)}
_LIMIT = Nuisance(0.0, POSITIVE, closed=(0.0,), is_fixed=True)
_SHAPING = {"shaping": Nuisance(10.0, POSITIVE, is_fixed=True)}
_INFORMAL = "it is an informal measure of fit"

KINDS = {
    "log": Kind(None),
    "density": Kind(None),
    "gaussian": Kind(formal.Gaussian, _LINEAR),
    "lognormal": Kind(formal.LogNormal, _SIGMA),
    "ar1": Kind(formal.AR1, _LINEAR | {"phi": Nuisance(None, (-1.0, 1.0))}),
    "generalized": Kind(formal.Generalized, _LINEAR | _POWER | _AR4 | _BOX_COX),
    "generalized-plus": Kind(
        formal.GeneralizedPlus, _SIGMA | {"sigma_slope": Nuisance(formal.SOLVED)} | _POWER | _AR2
    ),
    "whittle": Kind(whittle.Whittle, {}, "it is a density of the periodogram, with fitted noise"),
    "laplace": Kind(formal.Laplace, _LINEAR),
    "skewed-student": Kind(
        formal.SkewedStudent, _LINEAR | {"nu": Nuisance(None, (2.0, math.inf))} | _SKEW | _AR2
    ),
    "poisson": Kind(counts.Counts),
    "negative-binomial": Kind(counts.Counts, {"dispersion": Nuisance(None, POSITIVE)}),
    "limits": Kind(
        informal.Limits, {"limit": _LIMIT._replace(by_row=True), "limit_slope": _LIMIT}, _INFORMAL
    ),
    "glue-variance": Kind(informal.InverseVariance, _SHAPING, _INFORMAL),
    "glue-efficiency": Kind(informal.Efficiency, _SHAPING, _INFORMAL),
    "glue-exponential": Kind(informal.ExponentialVariance, _SHAPING, _INFORMAL),
    "glue-absolute": Kind(informal.AbsoluteError, {}, _INFORMAL),
}
# What to cite for a likelihood, by the keys of references/papers.toml.
KIND_PAPERS = {
    "generalized": ("schoups2010",),
    "generalized-plus": ("vrugt2022", "schoups2010"),
    "whittle": ("whittle1953",),
    "skewed-student": ("scharnagl2015",),
    "limits": ("beven2006", "vrugt2018"),
    **{name: ("beven1992",) for name in KINDS if name.startswith("glue")},
}
NUMBERS = {
    1: "density",
    2: "log",
    11: "gaussian",
    12: "gaussian",
    13: "ar1",
    14: "generalized",
    15: "whittle",
    16: "laplace",
    17: "skewed-student",
    23: "limits",
    31: "glue-variance",
    32: "glue-efficiency",
    33: "glue-exponential",
    34: "glue-absolute",
    44: "generalized-plus",
}
SPELLINGS = {"gl": "generalized", "gl+": "generalized-plus"}


def kind_name(given: Any) -> str:
    """Returns the key in KINDS for a name, another spelling of it, or a toolbox number."""
    if isinstance(given, str):
        name = SPELLINGS.get(given.lower(), given.replace("_", "-"))
        if name in KINDS:
            return name
        if not given.isdecimal():
            raise SettingError(
                "likelihood.kind", f"{given!r} is not known. {suggest(given, KINDS)}"
            )
        given = int(given)
    if is_whole(given) and given in NUMBERS:
        return NUMBERS[given]
    raise SettingError(
        "likelihood.kind",
        f'{given!r} is not known. Give a name such as "gaussian", or one of the toolbox\'s '
        f"numbers: {', '.join(map(str, NUMBERS))}.",
    )
