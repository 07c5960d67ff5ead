"""Multiplies the factors of piecewise ABC, which gives the posterior, its draws and evidence."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from dream_mpi.arrays import Floats
from dream_mpi.engine.mpi.distributed import DistributedObjects
from dream_mpi.methods.mcmc.settings import McmcSettings
from dream_mpi.methods.mcmc.starting.initial import Initial
from dream_mpi.methods.mcmc.variants import make_chains
from dream_mpi.methods.piecewise.factors import lattice
from dream_mpi.methods.piecewise.factors.pseudo_prior import PseudoPrior, one_normal
from dream_mpi.methods.piecewise.factors.share import FactorSettings, FactorShare, Samples
from dream_mpi.problem.layout import Layout
from dream_mpi.states import EXTRAS
from dream_mpi.stats.mixtures.student import NORMAL_FREEDOM, StudentMixture, fit_students
from dream_mpi.stats.weights import effective_sample_size, next_rise, temper

GROUPS = 64  # the most groups in which the factors are dealt to the ranks
CHECKED_FACTORS = 9  # the number of factors whose misfit is measured
DRAWS = 10_000
CHAINS, GENERATIONS = 50, 800  # for a product that no lattice can hold
PILOT_POINTS, PILOT_SHARE, SETTLED_SHARE = 20_000, 0.05, 0.3
INFLATION = 1.2  # of the covariances of a new pseudo-prior


class NoProduct(Exception):
    """Says why the factors have no usable product, in a message for the user."""


class Integral(NamedTuple):
    """Holds the integral of the product, and draws from it."""

    draws: Floats  # (chain, draw, dimension), in the unbounded coordinates
    log_value: float
    variance: float = 0.0  # of `log_value`
    cells: lattice.Lattice | None = None
    normal: StudentMixture | None = None  # the closed form


class Product:
    """Evaluates the product of the factors, whose estimates stay on the ranks.

    Making one has the ranks estimate its factors. These replace the last estimates of the same
    kind.
    """

    def __init__(
        self,
        distributed: DistributedObjects,
        pseudo: PseudoPrior,
        settings: FactorSettings,
        samples: Samples,
    ) -> None:
        self._distributed, self.pseudo = distributed, pseudo
        self._settings, self._samples = settings, samples
        # The estimates from the prior are needed twice: for the pilot, and to find conflicts.
        self._name = f"{settings.density}, {'later' if settings.stage else 'first'}"
        if settings.stage or self._name not in distributed.ranks:
            groups = np.array_split(np.array(sorted(samples)), min(GROUPS, len(samples)))
            shares = {n: {f: samples[f] for f in group.tolist()} for n, group in enumerate(groups)}
            distributed.set_up(self._name, FactorShare, settings, shares)

    def ask(self, method: str, *arguments: object) -> dict[int, Any]:
        """Calls a method of `FactorShare` on the ranks, and returns their joined answers."""
        return self._distributed.call(self._name, method, *arguments)

    def log_ratio(self, y: Floats) -> Floats:
        """Returns the log-likelihood, less the logs of the factors' acceptance rates."""
        total = np.zeros(len(y))
        for part in self.ask("sums", y).values():
            total += part
        return total

    def misfit(self) -> float:
        """Returns the median misfit of a few factors; see `FactorShare.misfits`."""
        factors = sorted(self._samples)
        places = np.linspace(0, len(factors) - 1, CHECKED_FACTORS).astype(int)
        some = {factors[n] for n in places}
        return float(np.median(list(self.ask("misfits", some).values())))

    def log_density(self, y: Floats) -> Floats:
        """Returns the log of the posterior density over y, which is not normalised."""
        logs = self.pseudo.log_prior(y)
        logs[self.pseudo.excess(y) > 0] = -np.inf
        if (inside := logs > -np.inf).any():
            logs[inside] += self.log_ratio(y[inside])
        return np.where(np.isnan(logs), -np.inf, logs)

    def next_pseudo_prior(self, rng: np.random.Generator) -> tuple[StudentMixture, bool]:
        """Returns a pseudo-prior that is a step nearer to a tempered posterior.

        It also returns whether the present one was already close to that posterior.
        """
        y = self.pseudo.unbounded(self.pseudo.draw(rng, PILOT_POINTS))
        y = y[(self.pseudo.log_prior(y) > -np.inf) & (self.pseudo.excess(y) < 0)]
        # In more dimensions it must be less wide, or few of its draws would be near the posterior.
        logs = self.log_ratio(y) / (1 + 6 / (y.shape[1] + 1))
        logs += self.pseudo.log_prior(y) - self.pseudo.log_density(y)
        rise = next_rise(logs, 1.0, PILOT_SHARE)
        weights = temper(logs, rise)[0]
        effective = effective_sample_size(weights)
        chosen = y[rng.choice(len(y), 3000, p=weights)]
        # Each further component would cost every factor the terms of a polynomial.
        fit = fit_students(chosen, min(effective, 250), 6)
        spread = INFLATION * fit.freedom / max(fit.freedom - 2, 1)
        shares = fit.weights + 0.25 / len(fit.weights)  # a small mode may yet turn out large
        scales = spread * fit.scales
        mixture = StudentMixture(shares / shares.sum(), fit.means, scales, NORMAL_FREEDOM)
        return mixture, rise == 1 and effective > SETTLED_SHARE * len(y)

    def integrate(self, layout: Layout, rng: np.random.Generator) -> Integral:
        """Integrates the product and draws from it: in closed form, on a lattice or by chains."""
        each = max(20_000 // len(self._samples), 20)
        around = self.pseudo.unbounded(np.vstack([x[:each] for x in self._samples.values()]))
        if self._settings.density == "gaussian" and self._has_normal_prior(around):
            return self._closed_form(around, rng)
        if around.shape[1] > lattice.MAX_LATTICE_DIMENSIONS:
            return self._by_chains(around, layout, rng)
        cells = lattice.integrate(self.log_density, around)
        if not cells.at_edge < 0.01:
            raise NoProduct("the product of the factors has no peak where they have samples")
        draws = cells.draw(rng, 2 * DRAWS)  # of which some may be in a part that the prior cuts off
        allowed = draws[self.pseudo.log_prior(draws) > -np.inf]
        return Integral(allowed[None, :DRAWS], cells.log_integral, cells=cells)

    def _has_normal_prior(self, around: Floats) -> bool:
        """Says whether the log prior is a quadratic, judged at points well beyond the samples."""
        prior = self.pseudo.prior
        if prior.has_own_terms or np.isfinite(prior.bounds).any():
            return False
        value, slope, precision = _quadratic(prior.log_density, frame := one_normal(around))
        z = 3 * next(frame.whitened(around[:50])).T
        expected = value + z @ slope - np.einsum("ni,ij,nj->n", z, precision, z) / 2
        actual = prior.log_density(frame.means + z @ frame.roots()[0].T)
        return bool(np.allclose(actual, expected, 1e-7, 1e-7))

    def _closed_form(self, around: Floats, rng: np.random.Generator) -> Integral:
        frame, d = one_normal(around), around.shape[1]
        value, slope, precision = _quadratic(
            lambda y: self.pseudo.log_prior(y) + self.log_ratio(y), frame
        )
        if np.linalg.eigvalsh(precision)[0] <= 0:
            raise NoProduct("the precision of the Gaussian product is not positive definite")
        root, covariance = frame.roots()[0], np.linalg.inv(precision)
        mean, scale = frame.means + root @ covariance @ slope, root @ covariance @ root.T
        log_normaliser = (d * math.log(2 * math.pi) + np.linalg.slogdet(scale)[1]) / 2
        log_value = value + slope @ covariance @ slope / 2 + log_normaliser
        normal = StudentMixture(np.ones(1), mean, scale[None], NORMAL_FREEDOM)
        return Integral(normal.draw(rng, DRAWS)[None], float(log_value), normal=normal)

    def _by_chains(self, around: Floats, layout: Layout, rng: np.random.Generator) -> Integral:
        """Draws from the product by MCMC, and integrates it by importance sampling."""
        prior, unbounded = self.pseudo.prior, self.pseudo.unbounded
        order = np.argsort(-self.log_density(around), kind="stable")
        generations = GENERATIONS * max(around.shape[1] // 6, 1)
        settings = McmcSettings(
            chains=CHAINS,
            generations=generations,
            warmup=generations // 2,
            tries=1,
            archive_start=10 * CHAINS,
        )
        starts = unbounded.back(around[order[: max(len(around) // 20, CHAINS)]])
        normal = {"mean": starts.mean(axis=0).tolist(), "sd": starts.std(axis=0).tolist()}
        initial = Initial(normal, prior, layout, CHAINS)
        initial.given = rng.permutation(starts)[:CHAINS]
        chains = make_chains(settings, prior, initial, int(rng.integers(2**62)), True, None)
        while (requests := chains.ask()).size:
            y = unbounded(requests.points)
            chains.tell(requests.tickets, self.log_density(y) - self.pseudo.log_prior(y))
        rows = chains.drain()["draws"]
        y = unbounded(rows[::2, :, :-EXTRAS].swapaxes(0, 1).reshape(-1, around.shape[1]))
        proposal = fit_students(y[::3], len(y) / 20, 6)
        proposal = proposal._replace(freedom=min(proposal.freedom, 8.0))
        points = proposal.draw(rng, DRAWS)
        logs = self.log_density(points) - proposal.log_density(points)
        log_value = float(logsumexp(logs) - math.log(DRAWS))
        variance = float(np.exp(logs - log_value).var() / DRAWS)
        return Integral(y.reshape(CHAINS, -1, y.shape[1]), log_value, variance)


def _quadratic(
    function: Callable[[Floats], Floats], frame: StudentMixture
) -> tuple[float, Floats, Floats]:
    """Returns a quadratic's value, slope and precision, in the coordinates that whiten `frame`."""
    d = frame.means.shape[1]
    axes, pairs = np.eye(d), list(itertools.product(range(d), repeat=2))
    z = np.vstack((np.zeros(d), axes, -axes, *(axes[i] + axes[j] for i, j in pairs)))
    values = function(frame.means + z @ frame.roots()[0].T)
    (value,), up, down, both = np.split(values, [1, 1 + d, 1 + 2 * d])
    return float(value), (up - down) / 2, up + up[:, None] - value - both.reshape(d, d)
