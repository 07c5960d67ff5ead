"""Draws random targets: mixtures of one to four modes in a box, which can be sampled exactly.

It imports nothing from the package, so that any release can take it as a model.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln
from scipy.stats import special_ortho_group

Floats = NDArray[np.float64]
SHAPES = ("normal", "bent", "heavy tails", "funnel")
HALF_WIDTH = 10.0  # of the box, before the parameters get their units
LEAST_BASIN, LEAST_WEIGHT = 0.005, 0.1


class Mode(NamedTuple):
    """Maps standard normal or Student t draws to one mode: by bends, a funnel and a linear map."""

    centre: Floats
    root: Floats
    freedom: float  # infinite for normal draws
    bends: Floats  # entry j bends coordinate 2 j + 1 by the square of coordinate 2 j
    flare: Floats  # how the log scale of each coordinate grows with the first

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        z = rng.standard_normal((count, len(self.centre)))
        if self.freedom < math.inf:
            z *= np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        z *= np.exp(z[:, :1] * self.flare)
        for j, bend in enumerate(self.bends):
            z[:, 2 * j + 1] += bend * (z[:, 2 * j] ** 2 - 1)
        return self.centre + z @ self.root.T

    def log_density(self, x: Floats) -> Floats:
        d, nu = len(self.centre), self.freedom
        z = np.linalg.solve(self.root, (x - self.centre).T).T
        for j, bend in enumerate(self.bends):
            z[:, 2 * j + 1] -= bend * (z[:, 2 * j] ** 2 - 1)
        log_scales = np.clip(z[:, :1] * self.flare, -100, 100)
        squares = np.square(z / np.exp(log_scales)).sum(axis=1)
        log_volume = np.linalg.slogdet(self.root)[1] + log_scales.sum(axis=1)
        if nu == math.inf:
            return -squares / 2 - d / 2 * math.log(2 * math.pi) - log_volume
        constant = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * math.log(nu * math.pi)
        return constant - (nu + d) / 2 * np.log1p(squares / nu) - log_volume


class Target(NamedTuple):
    """Holds a likelihood that is a mixture of modes, and the box of its uniform prior."""

    shape: str
    modes: list[Mode]
    weights: Floats
    box: Floats  # (2, d), without units
    units: Floats  # each parameter is its coordinate times this

    def __str__(self) -> str:
        cut = ", cut" if np.abs(self.box).min() < HALF_WIDTH else ""
        return f"{len(self.units)}-d, {len(self.modes)} x {self.shape}{cut}"

    def log_terms(self, x: Floats) -> Floats:
        """Returns the log of each mode's weighted density, as (mode, point)."""
        terms = np.array([mode.log_density(x / self.units) for mode in self.modes])
        return terms + np.log(self.weights)[:, None]

    def log_likelihood(self, x: Floats) -> Floats:
        return np.logaddexp.reduce(self.log_terms(x), axis=0)

    def parameters(self) -> dict[str, Any]:
        low, high = (self.box * self.units).tolist()
        return {"x": {"size": len(low), "min": low, "max": high}}

    def basins(self, rng: np.random.Generator) -> Floats:
        """Returns the share of the prior that is in the basin of each mode.

        A point is in it if that mode's term is the largest, there and on the line to its centre.
        """
        x = rng.uniform(*self.box, (10_000, len(self.units)))
        owners = self.log_terms(x * self.units).argmax(axis=0)
        steps = np.array([mode.centre for mode in self.modes])[owners] - x
        is_joined = np.ones(len(x), dtype=bool)
        for share in np.linspace(0.1, 1, 10):
            is_joined &= self.log_terms((x + share * steps) * self.units).argmax(axis=0) == owners
        return np.bincount(owners[is_joined], minlength=len(self.modes)) / len(x)


def _draw_mode(rng: np.random.Generator, shape: str, d: int) -> Mode:
    """Draws a mode whose largest sd is 0.3 to 1.2, and whose others are up to five times less."""
    sds = math.exp(rng.uniform(math.log(0.3), math.log(1.2))) * 5 ** -rng.random(d)
    root = special_ortho_group.rvs(d, random_state=rng) * sds
    freedom, bends, flare = math.inf, np.empty(0), np.zeros(d)
    if shape == "bent":
        bends = rng.uniform(0.3, 1.5, min(d // 2, rng.integers(1, 3)))
    elif shape == "heavy tails":
        freedom = rng.uniform(4, 8)
    elif shape == "funnel":  # as in a hierarchical model, one parameter sets the scale of others
        root = np.linalg.cholesky(root @ root.T)[rng.permutation(d)]
        flare[1 : rng.integers(2, d + 1)] = rng.uniform(0.3, 0.8)
    return Mode(rng.uniform(-6, 6, d), root, freedom, bends, flare)


@cache
def target(number: int) -> Target:
    """Returns the target with this number.

    Its size, shape and count of modes are drawn once, so that the rule on basins favours none.
    """
    rng = np.random.default_rng([number, 1])
    d, count, shape = int(rng.integers(2, 21)), int(rng.integers(1, 5)), SHAPES[number % 4]
    is_cut, units = rng.random() < 1 / 3, 10 ** rng.uniform(-2, 2, d)
    while True:
        modes = [_draw_mode(rng, shape, d) for _ in range(count)]
        weights = LEAST_WEIGHT + (1 - count * LEAST_WEIGHT) * rng.dirichlet(np.ones(count))
        box = np.outer((-HALF_WIDTH, HALF_WIDTH), np.ones(d))
        for j in rng.choice(d, 2 * is_cut, replace=False):  # through the centre of the lowest mode
            box[0, j] = min(mode.centre[j] for mode in modes)
        found = Target(shape, modes, weights, box, units)
        if found.basins(rng).min() >= LEAST_BASIN:
            return found


def log_likelihood(x: Floats, number: int) -> Floats:
    """Is the model of the run files."""
    return target(number).log_likelihood(x)
