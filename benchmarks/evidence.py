"""Measures GAME on the families of Volpi et al. (2017), beside dynesty, and on real data."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import ndtr

import dream_mpi
from benchmarks.harness import EXAMPLES, Figure, public_data
from benchmarks.targets import correlated
from dream_mpi.arrays import Floats


class Family(NamedTuple):
    """Holds a density with a known integral over the box of its parameters."""

    log_density: Callable[[Floats], Any]
    half_widths: Any
    start: float
    log_integral: float = 0.0

    def parameters(self, d: int) -> dict[str, Any]:
        ends = np.broadcast_to(self.half_widths, d)
        reach = min(self.start, float(ends.min()))
        return {"x": {"size": d, "min": -ends, "max": ends, "start": [-reach, reach]}}

    def log_z(self, d: int) -> float:
        return self.log_integral - float(np.log(2 * np.broadcast_to(self.half_widths, d)).sum())


def _unit(x: Floats) -> Any:
    return -np.square(x).sum(axis=-1) / 2 - x.shape[-1] / 2 * math.log(2 * math.pi)


def normal(d: int, half_width: float = 100) -> Family:
    whiten = np.linalg.inv(np.linalg.cholesky(correlated(d)))
    return Family(lambda x: _unit(x @ whiten.T) + np.log(np.diag(whiten)).sum(), half_width, 10)


def twisted(d: int) -> Family:
    def log_density(x: Floats) -> Any:
        z = np.array(x)
        z[..., 0], z[..., 1] = x[..., 0] / 10, x[..., 1] + 0.1 * x[..., 0] ** 2 - 10
        return _unit(z) - math.log(10)

    return Family(log_density, 400, 10)


def two_modes(d: int, half_width: float = 20) -> Family:
    return Family(
        lambda x: np.logaddexp(_unit(x + 5), _unit(x - 5) + math.log(2)) - math.log(3),
        half_width,
        10,
    )


def truncated(d: int) -> Family:
    """Returns the correlated normal, cut to a box that holds 75% of its mass.

    Equal correlations of 0.5 make the mass within c sd of the mean an integral over one factor.
    """
    z, weights = np.polynomial.hermite_e.hermegauss(120)

    def mass(c: float) -> float:
        return float(weights @ (ndtr(c * 2**0.5 - z) - ndtr(-c * 2**0.5 - z)) ** d / weights.sum())

    reach = optimize.brentq(lambda c: mass(c) - 0.75, 0.5, 6) * np.sqrt(np.arange(1, d + 1))
    return normal(d)._replace(half_widths=reach, log_integral=math.log(0.75))


FAMILIES = (normal, twisted, two_modes, truncated)


def run(family: Family, d: int, seed: int, **settings: Any) -> tuple[float, dict[str, Any]]:
    """Returns the error of log Z, and the summary."""
    settings = {"evidence": {}, "chains": 32, "generations": 1500} | settings
    result = dream_mpi.sample(
        family.log_density, family.parameters(d), vectorized=True, seed=seed, quiet=True, **settings
    )
    return result.summary["evidence"]["log_z"] - family.log_z(d), result.summary


def game_families(
    sizes: tuple[int, ...] = (2, 10, 50, 100), families: Any = FAMILIES
) -> Iterator[Figure]:
    for d in sizes:
        goal, length = (0.03, 1500) if d <= 10 else (0.1, 6000) if d <= 50 else (0.2, 16_000)
        for make in families:
            settings = {"generations": length, "thin": 1 + d // 20}
            runs = [run(make(d), d, seed, **settings) for seed in range(3 if d <= 10 else 1)]
            error, reported = (
                median(abs(e) for e, _ in runs),
                median(s["evidence"]["standard_error"] for _, s in runs),
            )
            yield Figure(
                f"{make.__name__}, {d}-d: true error of log Z; reported error",
                f"{error:.3f}; {reported:.3f}",
                f"at most {goal}",
                error <= goal,
            )


def game_peer() -> Iterator[Figure]:
    import dynesty

    for name, family in (("G10", normal(10, 20)), ("MIX10", two_modes(10))):
        runs = [run(family, 10, seed, generations=4000) for seed in range(5)]
        own = median(abs(error) for error, _ in runs)
        cost = max(s["evaluations"] + s["evidence"]["evaluations"] for _, s in runs)
        peer = dynesty.NestedSampler(
            family.log_density, lambda u: 40 * u - 20, 10, rstate=np.random.default_rng(1)
        )
        peer.run_nested(print_progress=False)
        error, quoted = abs(peer.results.logz[-1] - family.log_z(10)), peer.results.logzerr[-1]
        found = (
            f"GAME {own:.4f} after {cost:,} model runs; "
            f"dynesty {error:.2f} (reported {quoted:.2f}) after {peer.ncall:,}"
        )
        yield Figure(
            f"{name}: error of log Z",
            found,
            "at most a fifth of dynesty's error, with no more model runs",
            own <= min(error, quoted) / 5 and cost <= peer.ncall,
        )


def game_watersheds() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        runs = {}
        for name in ("hymod", "hmodel", "sacsma"):
            settings = {
                "data.file": public_data("leaf_river/bound.txt"),
                "output": Path(folder, name),
            }
            runs[name] = dream_mpi.run(
                EXAMPLES / f"watershed_choice/{name}.toml", settings, quiet=True
            )
        ranking = dream_mpi.compare(runs)
        for model in ranking.models:
            rhat = max(p["rhat"] for p in runs[model["name"]].summary["parameters"].values())
            found = "{log_z:.2f} +/- {standard_error:.2f}; {bic:.0f}; {loo:.1f}".format(**model)
            yield Figure(f"{model['name']}: log Z; BIC; LOO; largest R-hat", f"{found}; {rhat:.3f}")
