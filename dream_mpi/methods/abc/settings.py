"""Defines the keys of [sampler] for ABC, and the toolbox's numbers that stand for [abc]."""

from __future__ import annotations

from pydantic import Field

from dream_mpi.config.schema import AbcSettings, LikelihoodSettings, ParticleSettings, Settings
from dream_mpi.errors import SettingError

USUAL_KEYS = {"kernel": "box", "distance": "euclidean"}  # filled in where nothing implies others
# The values of likelihood.kind by which the DREAM toolbox asks for ABC.
TOOLBOX_KINDS = {
    "21": {"kernel": "gaussian", "distance": "euclidean", "epsilon": 0.025},
    "22": {"kernel": "box", "distance": "max", "epsilon": 0.025},
}


class PmcSettings(ParticleSettings):
    """Adds the acceptance rate below which PMC ends, and whether it screens its proposals."""

    min_acceptance: float | None = Field(default=None, gt=0, lt=1)
    screen: bool = False


def uses_abc(settings: Settings) -> bool:
    """Says whether a run file asks for ABC, by its table or by the toolbox's number."""
    return settings.abc is not None or str(settings.likelihood.kind) in TOOLBOX_KINDS


def kernel_of(settings: Settings) -> str:
    """Returns the kernel that the settings ask for, or else the default."""
    usual = TOOLBOX_KINDS.get(str(settings.likelihood.kind), {}).get("kernel", USUAL_KEYS["kernel"])
    return str((settings.abc and settings.abc.kernel) or usual)


def resolve_abc(settings: Settings, method: str) -> Settings:
    """Fills in the defaults of [abc], and checks those of its keys that every method reads."""
    kernel, toolbox = kernel_of(settings), TOOLBOX_KINDS.get(str(settings.likelihood.kind), {})
    if not uses_abc(settings):
        advice = f"{method} needs an [abc] table, for example with epsilon = 0.1."
        raise SettingError("abc", f"is missing. {advice}")
    if toolbox:
        others = settings.likelihood.replace(kind="log")
        if others.model_dump() != LikelihoodSettings().model_dump():
            raise SettingError("likelihood", "kinds 21 and 22 take no other keys. Use [abc].")
        settings = settings.replace(likelihood=LikelihoodSettings())
    abc, model = settings.abc or AbcSettings(), settings.model
    distance = "l1" if kernel == "laplace" else USUAL_KEYS["distance"]
    defaults = {"kernel": kernel, "distance": distance, **toolbox}
    abc = abc.with_defaults(defaults | ({"epsilon": abc.schedule[-1]} if abc.schedule else {}))
    if abc.kernel != "box" and (abc.epsilon == 0 or method == "dream-abc"):
        raise SettingError(
            "abc.kernel",
            'must be "box" for dream-abc, and for an epsilon of 0. Use dream-mix for others.',
        )
    if abc.covariance is not None and (abc.distance != "mahalanobis" or abc.scale == "mad"):
        raise SettingError(
            "abc.covariance", "is for the mahalanobis distance with no scale. Remove it."
        )
    if model.stochastic is None and model.builtin is None:
        model = model.replace(stochastic=True)
    return settings.replace(abc=abc, model=model)
