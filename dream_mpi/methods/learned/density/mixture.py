"""Turns the outputs of the network into a density of the summaries (Bishop 1994).

A location, and a triangular matrix that acts as the root of a precision, first standardise the
summaries. A mixture of normals then gives the shape of what is left. So the components share most
of what depends on the parameters, and few simulations suffice to learn it.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from dream_mpi.methods.abc.networks.layers import Singles

# A Student t takes a small, fixed share, so that an outlier cannot upset the fit.
TAIL_SHARE, TAIL_FREEDOM = 1e-4, 3.0
LOG_SCALES, FURTHEST = (-12.0, 12.0), 1e6  # these limits keep single precision finite
FIRST_SPREAD = 1.0  # between the components, which then drift apart as far as the data ask


class Conditional(NamedTuple):
    """Holds the density at some points, with one column for each."""

    location: Singles
    links: Singles  # the entries below the diagonal
    factors: Singles  # one over the shared scales
    tilts: Singles  # the same for all points
    weights: Singles  # of the components
    means: Singles
    sharpness: Singles  # one over the scales of each component
    log_peaks: Singles  # of the components, with their weights
    log_constant: Singles


class Terms(NamedTuple):
    """Holds the steps to a log density, from which its gradient follows."""

    offsets: Singles
    standard: Singles
    residuals: Singles
    shares: Singles  # that the components have in the density
    tail_slope: Singles
    log_density: Singles


class Mixture:
    """Gives the log density and its gradient, for given numbers of summaries and components.

    Besides the outputs it takes `shears`, which tilt the components alike for all parameters.
    """

    def __init__(self, size: int, components: int) -> None:
        self.size, self.components = size, components
        self._rows, self._columns = np.tril_indices(size, -1)
        identity = np.eye(size, dtype=np.float32)
        self._by_row, self._by_column = identity[:, self._rows], identity[:, self._columns]
        self._unit = np.tile(identity, (components, 1))
        self._below = np.tile(np.tri(size, k=-1, dtype=np.float32), (components, 1))
        counts = size, size, len(self._rows), components, size * components, size * components
        self._parts = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *counts]))]
        self.outputs = sum(counts)
        half = (TAIL_FREEDOM + size) / 2
        self._tail_constant = math.lgamma(half) - math.lgamma(TAIL_FREEDOM / 2)
        self._tail_constant += math.log(TAIL_SHARE) + size / 2 * math.log(2 / TAIL_FREEDOM)

    def first_outputs(self, rng: np.random.Generator) -> Singles:
        """Returns outputs for about a standard normal, with components that differ a little."""
        outputs, (*_, means, scales) = np.zeros(self.outputs, np.float32), self._parts
        outputs[means] = rng.normal(0, FIRST_SPREAD / self.size, self.size * self.components)
        widths = np.linspace(-FIRST_SPREAD, FIRST_SPREAD / 2, self.components) / self.size
        outputs[scales] = np.repeat(widths, self.size)
        return outputs

    def first_shears(self) -> Singles:
        return np.zeros_like(self._unit)

    def shape(self, outputs: Singles, shears: Singles) -> Conditional:
        location, scales, links, logits, means, own = (outputs[part] for part in self._parts)
        scales = scales.clip(*LOG_SCALES)
        own = own.clip(*LOG_SCALES).reshape(self.components, self.size, -1)
        logits = logits - logits.max(axis=0)
        total = (weights := np.exp(logits)).sum(axis=0)
        return Conditional(
            location=location,
            links=links,
            factors=np.exp(-scales),
            tilts=self._unit + shears * self._below,
            weights=weights / total,
            means=means,
            sharpness=np.exp(-own),
            log_peaks=logits - np.log(total) - own.sum(axis=1),
            log_constant=-scales.sum(axis=0) - self.size / 2 * math.log(2 * math.pi),
        )

    def terms(self, shape: Conditional, summaries: Singles) -> Terms:
        """Works out the density of the summaries, which have one column for each point."""
        offsets = summaries - shape.location
        standard = (offsets + self._by_row @ (shape.links * offsets[self._columns])) * shape.factors
        standard = standard.clip(-FURTHEST, FURTHEST)
        residuals = (shape.tilts @ standard - shape.means).reshape(shape.sharpness.shape)
        residuals *= shape.sharpness
        logs = shape.log_peaks - 0.5 * np.einsum("kdn,kdn->kn", residuals, residuals)
        base = 1 + np.einsum("dn,dn->n", standard, standard) / TAIL_FREEDOM
        tail = self._tail_constant - (TAIL_FREEDOM + self.size) / 2 * np.log(base)
        highest = np.maximum(logs.max(axis=0), tail)
        # Smaller shares would be subnormal numbers in the gradients, which are slow.
        shares, tail = np.exp(np.maximum(logs - highest, -30)), np.exp(tail - highest)
        density = shares.sum(axis=0) + tail
        shares *= logs - highest > -30
        tail_slope = tail / density * (1 + self.size / TAIL_FREEDOM) / base
        log_density = highest + np.log(density) + shape.log_constant
        return Terms(offsets, standard, residuals, shares / density, tail_slope, log_density)

    def gradients(self, shape: Conditional, at: Terms, counts: Singles) -> tuple[Singles, Singles]:
        """Returns the gradient of minus the log density: by output, and summed for the shears.

        Each point counts as often as `counts` says.
        """
        shares = at.shares * counts
        pulls = at.residuals * shares[:, None]
        own_scales = (shares[:, None] - pulls * at.residuals).reshape(-1, len(counts))
        pulls = (pulls * shape.sharpness).reshape(-1, len(counts))
        standard = shape.tilts.T @ pulls + counts * at.tail_slope * at.standard
        mixed = standard * shape.factors
        by_link = mixed[self._rows]
        found = (
            -mixed - self._by_column @ (shape.links * by_link),
            counts - standard * at.standard,
            by_link * at.offsets[self._columns],
            shape.weights * shares.sum(axis=0) - shares,
            -pulls,
            own_scales,
        )
        return np.vstack(found), (pulls @ at.standard.T) * self._below
