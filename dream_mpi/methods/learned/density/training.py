"""Trains one network, and keeps the weights that do best on simulations set aside."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dream_mpi.arrays import Bools, Ints
from dream_mpi.methods.abc.networks.descent import BATCH, MOST_VALIDATED, VALIDATION_SHARE, minimise
from dream_mpi.methods.abc.networks.layers import Singles, Trace, backward, forward, new_layers
from dream_mpi.methods.learned.density.mixture import Mixture

BATCHES_AT_ONCE = 200  # whose targets are made together


class TrainingSet(NamedTuple):
    """Holds the simulations to learn from."""

    inputs: Singles
    has_worked: Bools
    repeats: Ints  # how often each simulation counts
    targets: Callable[[Ints, np.random.Generator], Singles]  # of some rows, with fresh jitter


class Member(NamedTuple):
    """Holds one trained network. Its last output is the log odds that a simulation works."""

    layers: list[Singles]
    shears: Singles


def train(examples: TrainingSet, mixture: Mixture, steps: int, rng: np.random.Generator) -> Member:
    """Maximises the likelihood in at most `steps` steps."""
    inputs, has_worked, repeats, targets = examples
    order = rng.permutation(len(has_worked))
    parts = np.split(order, [int(VALIDATION_SHARE * len(order))])
    aside, rest = (np.repeat(part, repeats[part]) for part in parts)
    aside = aside[:MOST_VALIDATED]
    validation = inputs[:, aside], has_worked[aside], targets(aside, rng)
    odds = np.log((has_worked.sum() + 0.5) / ((~has_worked).sum() + 0.5))
    biases = np.append(mixture.first_outputs(rng), odds)
    batches = _batches(examples, rest, rng)
    *layers, shears = minimise(
        [*new_layers(len(inputs), biases, rng), mixture.first_shears()],
        lambda weights: _gradients(weights, mixture, *next(batches)),
        lambda weights: _loss(weights, mixture, *validation),
        steps,
    )
    return Member(layers, shears)


def _batches(
    examples: TrainingSet, rows: Ints, rng: np.random.Generator
) -> Iterator[tuple[Singles, Bools, Singles]]:
    """Yields the inputs, successes and targets of ever new batches of these rows."""
    size = min(BATCH, len(rows))
    while True:
        some = rng.permutation(rows)[: BATCHES_AT_ONCE * size]
        inputs, targets = examples.inputs[:, some], examples.targets(some, rng)
        for stop in range(len(some), size - 1, -size):
            part = slice(stop - size, stop)
            yield inputs[:, part], examples.has_worked[some[part]], targets[:, part]


def _gradients(
    weights: list[Singles], mixture: Mixture, inputs: Singles, has_worked: Bools, targets: Singles
) -> list[Singles]:
    """Returns the gradients of the mean loss. A failed simulation trains only the odds."""
    (*layers, shears), trace = weights, Trace([], [])
    outputs = forward(layers, inputs, trace)
    shape, counts = mixture.shape(outputs, shears), has_worked.astype(np.float32)
    by_output, by_shear = mixture.gradients(shape, mixture.terms(shape, targets), counts)
    by_output = np.vstack((by_output, expit(outputs[-1]) - counts))
    found = [*backward(layers, trace, by_output), by_shear]
    return [own / len(has_worked) for own in found]


def _loss(
    weights: list[Singles], mixture: Mixture, inputs: Singles, has_worked: Bools, targets: Singles
) -> float:
    *layers, shears = weights
    outputs = forward(layers, inputs)
    logs = mixture.terms(mixture.shape(outputs, shears), targets).log_density
    surprise = np.logaddexp(0, np.where(has_worked, -outputs[-1], outputs[-1]))
    return float(np.mean(surprise - np.where(has_worked, logs, 0)))
