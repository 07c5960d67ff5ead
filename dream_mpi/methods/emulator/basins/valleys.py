"""Finds the parts of a cloud that an emulator's valleys keep apart."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.emulator.basins.annealing import Level
from dream_mpi.methods.emulator.basins.basin import MOST_ALIVE
from dream_mpi.methods.emulator.space import Frame, Whitening, nearest
from dream_mpi.methods.emulator.surrogate.density import BASE, VALUE, Surrogate

VALLEY = 2.5  # the least depth, in tempered log density, that keeps two basins apart
NODES = 50  # the particles between which valleys are looked for


def separate(surrogate: Surrogate, level: Level) -> list[Floats]:
    """Groups the particles by the hill-valley test (Ursem 1999) on the emulator."""
    white, step = surrogate.frame(level.positions), len(level.positions) // NODES

    def heights_of(terms: Floats) -> Floats:
        return terms[:, BASE] + level.power * terms[:, VALUE]

    def heights_between(one: Floats, other: Floats, share: float) -> Floats:
        return heights_of(surrogate.terms(surrogate.frame.back(one + share * (other - one))))

    nodes, heights = white[::step], heights_of(level.terms[::step])
    one, other = np.triu_indices(len(nodes), 1)
    for share in (0.5, 0.25, 0.75):
        lowest = np.minimum(heights[one], heights[other]) - VALLEY
        is_open = heights_between(nodes[one], nodes[other], share) > lowest
        one, other = one[is_open], other[is_open]
    labels = _components(nodes, heights, one, other)
    if not labels.any():
        return [level.positions]

    # Whitening shrinks the gap between two parts, so the nearest node is often across the valley.
    largest = np.argsort(-np.bincount(labels), kind="stable")[:MOST_ALIVE]
    groups = [nodes[labels == label] for label in largest]
    passes = [heights_between(white, group[nearest(white, group)], 0.5) for group in groups]
    clouds = (level.positions[np.argmax(passes, axis=0) == k] for k in range(len(groups)))
    return [cloud for cloud in clouds if len(np.unique(cloud, axis=0)) > 3 * cloud.shape[1] + 10]


def _components(nodes: Floats, heights: Floats, one: Ints, other: Ints) -> Ints:
    """Labels the nodes. No valley lies between each node in `one` and its partner in `other`."""
    is_linked = np.zeros((len(nodes), len(nodes)), dtype=bool)
    is_linked[one, other] = is_linked[other, one] = True
    # A low node may be linked to several basins, so it only joins its nearest better one.
    distances = np.square(nodes[:, None] - nodes).sum(axis=2)
    distances[~is_linked | (heights[:, None] >= heights)] = np.inf
    is_high, has_better = heights > np.median(heights), np.isfinite(distances.min(axis=1))
    graph = is_linked & is_high & is_high[:, None]
    graph[has_better, distances.argmin(axis=1)[has_better]] = True
    return np.asarray(connected_components(graph, directed=False)[1])


def nearest_part(frame: Frame, clouds: list[Floats], positions: Floats) -> Ints:
    """Returns the number of the nearest cloud for each position, in sds within the clouds."""
    whites = [frame(cloud) for cloud in clouds]
    within = Whitening.of(np.vstack([white - white.mean(axis=0) for white in whites]))
    labels = np.repeat(np.arange(len(clouds)), [len(cloud) for cloud in clouds])
    return labels[nearest(within(frame(positions)), within(np.vstack(whites)))]
