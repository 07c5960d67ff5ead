"""Defines priors of a whole vector: multivariate normal and t, a simplex, and a permutation."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.values import is_number
from dream_mpi.errors import SettingError
from dream_mpi.problem.layout import Variable
from dream_mpi.problem.marginals import Marginal, check_keys, parse_marginals, read_numbers
from dream_mpi.problem.matrices import read_covariance


class Joint:
    """Defines what every prior of a whole vector offers.

    Its `marginals` carry the entries' bounds and starting ranges, and add nothing to the density.
    """

    marginals: list[Marginal]
    log_constant = 0.0
    is_flat = True  # its density is `log_constant` wherever moves can lead
    is_cut = False  # bounds remove some of its mass

    def __init__(self, key: str, table: Mapping[str, Any], variable: Variable) -> None:
        if variable.size is None or variable.size < 2:
            raise SettingError(
                f"{key}.size", f"the {table['prior']} prior is for a vector. Set size to 2 or more."
            )
        self.key, self.columns, self.size = key, variable.columns, variable.size

    def log_terms(self, x: Floats) -> Floats:
        """Returns each row's log density without `log_constant`, computed from that row alone."""
        return np.zeros(len(x))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Returns `count` draws, which may lie outside the bounds."""
        raise NotImplementedError

    def holds(self, x: Floats) -> bool:
        """Returns whether a point that the user gives has the right form, such as a sum of 1."""
        return True

    def _check_keys(
        self, table: Mapping[str, Any], required: tuple[str, ...], optional: tuple[str, ...]
    ) -> None:
        check_keys(self.key, table, table["prior"], required, (*optional, "prior", "size"))

    def _finite(self, table: Mapping[str, Any], word: str, default: Any = None) -> Floats:
        values = np.array(read_numbers(f"{self.key}.{word}", table.get(word, default), self.size))
        if not np.isfinite(values).all():
            raise SettingError(f"{self.key}.{word}", "must be finite. Correct it.")
        return values


class Elliptical(Joint):
    """Gives a vector a multivariate normal or t prior, with the keywords of scipy.stats."""

    is_flat = False

    def __init__(self, key: str, table: Mapping[str, Any], variable: Variable) -> None:
        super().__init__(key, table, variable)
        d, normal = self.size, table["prior"] == "multivariate_normal"
        words = ("mean", "cov") if normal else ("loc", "shape", "df")
        self._check_keys(table, words, ("min", "max", "start"))
        self._centre = self._finite(table, words[0])
        self._root = read_covariance(f"{key}.{words[1]}", table[words[1]], d)
        self._whiten = np.linalg.inv(self._root)
        self._freedom: float | None = None if normal else table["df"]
        self.log_constant = -float(np.log(np.diag(self._root)).sum())
        if (nu := self._freedom) is None:
            self.log_constant -= d / 2 * math.log(2 * math.pi)
        elif is_number(nu) and 0 < nu < math.inf:
            self.log_constant += math.lgamma((nu + d) / 2) - math.lgamma(nu / 2)
            self.log_constant -= d / 2 * math.log(nu * math.pi)
        else:
            raise SettingError(f"{key}.df", f"must be a number above 0, not {nu!r}.")
        ranges = {word: table[word] for word in ("min", "max", "start") if word in table}
        self.marginals = [flat(marginal) for marginal in parse_marginals(key, ranges, d)]
        self.is_cut = any(math.isfinite(m.low) or math.isfinite(m.high) for m in self.marginals)

    def log_terms(self, x: Floats) -> Floats:
        offsets = x - self._centre
        radii: Floats = np.array([np.square((self._whiten * y).sum(axis=1)).sum() for y in offsets])
        if self._freedom is None:
            return -radii / 2
        terms: Floats = -(self._freedom + self.size) / 2 * np.log1p(radii / self._freedom)
        return terms

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        normals = rng.standard_normal((count, self.size))
        offsets: Floats = np.einsum("ij,nj->ni", self._root, normals)
        if self._freedom is not None:
            offsets *= np.sqrt(self._freedom / rng.chisquare(self._freedom, (count, 1)))
        return self._centre + offsets


class Simplex(Joint):
    """Gives a vector a Dirichlet prior.

    The density is that of all entries but the last, which follows from them.
    """

    def __init__(self, key: str, table: Mapping[str, Any], variable: Variable) -> None:
        super().__init__(key, table, variable)
        self._check_keys(table, (), ("alpha",))
        self._alpha = alpha = self._finite(table, "alpha", 1)
        if alpha.min() <= 0:
            raise SettingError(f"{key}.alpha", "must be above 0. Correct it.")
        self.is_flat = bool((alpha == 1).all())
        self.log_constant = math.lgamma(alpha.sum()) - math.fsum(map(math.lgamma, alpha))
        self.marginals = [Marginal(key, 0.0, 1.0, None)] * self.size

    def log_terms(self, x: Floats) -> Floats:
        total = np.zeros(len(x))
        for alpha, column in zip(self._alpha, x.T.copy(), strict=True):
            if alpha != 1:
                total += (alpha - 1) * np.log(column)
        return total

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.dirichlet(self._alpha, count)

    def holds(self, x: Floats) -> bool:
        return bool(abs(x.sum() - 1) < 1e-9)


class Permutation(Joint):
    """Makes every arrangement of `values` equally likely."""

    def __init__(self, key: str, table: Mapping[str, Any], variable: Variable) -> None:
        super().__init__(key, table, variable)
        self._check_keys(table, (), ("values",))
        self.values = values = np.sort(self._finite(table, "values", list(range(self.size))))
        if values[0] == values[-1]:
            raise SettingError(
                f"{key}.values", "are all the same. List at least two different values."
            )
        repeats = math.fsum(math.lgamma(n + 1) for n in Counter(values.tolist()).values())
        self.log_constant = repeats - math.lgamma(self.size + 1)
        self.marginals = [Marginal(key, values[0], values[-1], None)] * self.size

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.permuted(np.broadcast_to(self.values, (count, self.size)), axis=1)

    def holds(self, x: Floats) -> bool:
        return np.array_equal(np.sort(x), self.values)


JOINTS: dict[str, type[Joint]] = {
    "multivariate_normal": Elliptical,
    "multivariate_t": Elliptical,
    "simplex": Simplex,
    "dirichlet": Simplex,
    "permutation": Permutation,
}


def flat(marginal: Marginal) -> Marginal:
    """Returns a marginal with the same range but no density, for when another prior gives that."""
    return replace(marginal, family=None, keywords={}, log_constant=0.0, masses=None)
