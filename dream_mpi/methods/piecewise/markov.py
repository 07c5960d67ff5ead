"""Defines the built-in transitions of piecewise ABC. Invalid parameters give a state of NaN."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.values import is_whole
from dream_mpi.errors import SettingError, suggest
from dream_mpi.methods.piecewise.reactions import Network
from dream_mpi.methods.piecewise.transitions import Transitions
from dream_mpi.models.base import Model
from dream_mpi.problem.definition import Problem
from dream_mpi.text import plural

Step = Callable[[Floats, Any, float, np.random.Generator], Floats]
_SCALES: dict[str, Callable[[Floats], Floats]] = {
    "": lambda x: x,
    "log_": np.exp,
    "logit_": lambda x: 1 / (1 + np.exp(-x)),
}


class Arguments:
    """Finds each parameter as NAME, log_NAME or logit_NAME, or else fixed in model.options."""

    def __init__(self, model: str, problem: Problem) -> None:
        self._model, self.options = model, dict(problem.model.options)
        self._unused = {variable.name: variable for variable in problem.layout.of_x.variables}

    def take(self, name: str, size: int = 1) -> Callable[[Floats], Floats]:
        """Returns a function that gives a parameter's values at the points x, as (row, entry)."""
        for prefix, transform in _SCALES.items():
            if (variable := self._unused.pop(prefix + name, None)) is not None:
                if variable.width != size:
                    raise SettingError(
                        f"parameters.{variable.name}.size", f"must be {size} for {self._model}."
                    )
                return lambda x: transform(x[:, variable.columns])
        try:
            fixed = np.array(self.options.pop(name), dtype=np.float64).reshape(size)
        except KeyError:
            raise SettingError(
                f"parameters.{name}",
                f"is missing. {self._model} needs it, as {name}, log_{name} or logit_{name}, or "
                "fixed in model.options.",
            ) from None
        except (TypeError, ValueError):
            raise SettingError(
                f"model.options.{name}",
                f"fixes a parameter, so it must be {plural(size, 'number')}.",
            ) from None
        return lambda x: np.broadcast_to(fixed, (len(x), size))

    def whole(self, name: str, default: int | None = None) -> int:
        """Takes an option that must be a whole number above 0."""
        if not (is_whole(value := self.options.pop(name, default)) and value > 0):
            raise SettingError(f"model.options.{name}", "must be a whole number above 0.")
        return int(value)

    def check_all_used(self) -> None:
        for name in self._unused:
            raise SettingError(f"parameters.{name}", f"is not used by {self._model}. Remove it.")
        for name in self.options:
            offer = suggest(name, ("trials", "reactions", "species", "max_events"))
            raise SettingError(f"model.options.{name}", f"is not used by {self._model}. {offer}")


def _binomial(arguments: Arguments, problem: Problem, transitions: Transitions) -> Step:
    """Makes the step that draws independent binomial counts."""
    trials, chance = arguments.whole("trials"), arguments.take("p")

    def step(x: Floats, state: Any, dt: float, rng: np.random.Generator) -> Floats:
        valid = ((p := chance(x)[:, 0]) >= 0) & (p <= 1)
        return np.where(valid, rng.binomial(trials, np.where(valid, p, 0)), np.nan)

    return step


def _cir(arguments: Arguments, problem: Problem, transitions: Transitions) -> Step:
    """Makes the exact step of dX = a (b - X) dt + sigma sqrt(X) dW (Cox et al. 1985)."""
    parameters = [arguments.take(name) for name in ("a", "b", "sigma")]

    def step(x: Floats, state: Any, dt: float, rng: np.random.Generator) -> Floats:
        values = np.hstack([parameter(x) for parameter in parameters])
        valid = ((values > 1e-100) & (values < 1e100)).all(axis=1)
        a, b, sigma = np.where(valid, values.T, 1)
        unit = sigma**2 * -np.expm1(-a * dt) / (4 * a)
        freedom, centrality = 4 * a * b / sigma**2, state * np.exp(-a * dt) / unit
        return np.where(valid, unit * rng.noncentral_chisquare(freedom, centrality), np.nan)

    return step


def _inar(arguments: Arguments, problem: Problem, transitions: Transitions) -> Step:
    """Makes the step of an integer autoregression.

    Each of the last counts is thinned by its alpha, and a Poisson count is added. The first alpha
    is for the latest count.
    """
    thinning, arrivals = arguments.take("alpha", transitions.order), arguments.take("lambda")
    if (np.diff(transitions.times) != 1).any():
        raise SettingError("data.time", "must rise by 1 for inar. Add rows with NA for the gaps.")

    def step(x: Floats, state: Any, dt: float, rng: np.random.Generator) -> Floats:
        alpha, rate = thinning(x), arrivals(x)[:, 0]
        valid = ((alpha >= 0) & (alpha <= 1)).all(axis=1) & (rate >= 0)
        counts = rng.poisson(np.where(valid, np.minimum(rate, 1e15), 0))
        for count, chance in zip(np.ravel(state)[::-1], alpha.T, strict=True):
            counts += rng.binomial(count, np.where(valid, chance, 0))
        return np.where(valid, counts, np.nan)

    return step


def _gillespie(arguments: Arguments, problem: Problem, transitions: Transitions) -> Step:
    """Makes the step that simulates a network of reactions."""
    reactions = arguments.options.pop("reactions", None)
    species = arguments.options.pop("species", None)
    network = Network(reactions, species or transitions.series_names, problem.observations.series)
    rates, most = list(map(arguments.take, reactions)), arguments.whole("max_events", 10**6)

    def step(x: Floats, state: Any, dt: float, rng: np.random.Generator) -> Floats:
        seed = int(rng.integers(2**63))
        return network.simulate(np.hstack([rate(x) for rate in rates]), state, dt, most, seed)[0]

    return step


_STEP_MAKERS = {"binomial": _binomial, "cir": _cir, "inar": _inar, "gillespie": _gillespie}


def load_markov(name: str, problem: Problem, transitions: Transitions) -> Model:
    """Checks that a built-in transition suits the data and the settings, and returns it."""
    arguments = Arguments(name, problem)
    if name != "gillespie" and problem.observations.series != 1:
        raise SettingError("data.column", f"{name} simulates one series. Name one column.")
    if np.nanmin(transitions.values) < 0 or not (transitions.is_whole or name == "cir"):
        kind = "numbers" if name == "cir" else "whole numbers"
        raise SettingError(
            "data.column",
            f"{name} gives {kind} from 0 up, and the data have other values. Check the column, or "
            "choose another model.",
        )
    if (name == "binomial") != (not transitions.order):
        raise SettingError(
            "sampler.iid", f"must be {str(name == 'binomial').lower()} for {name}. Set it."
        )
    if transitions.order > 1 and name != "inar":
        raise SettingError("sampler.order", f"must be 1 for {name}. Remove it.")
    step = _STEP_MAKERS[name](arguments, problem, transitions)
    arguments.check_all_used()
    quiet, key = np.errstate(over="ignore")(step), "model.builtin"
    block = problem.model.block
    return Model(quiet, key, vectorized=True, takes_rng=True, stochastic=True, block=block)
