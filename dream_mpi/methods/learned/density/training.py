"""Trains one network, and keeps the weights that do best on simulations set aside."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dream_mpi.arrays import Bools, Ints
from dream_mpi.methods.learned.density.mixture import Mixture
from dream_mpi.methods.learned.density.network import Singles, Trace, backward, forward, new_layers
from dream_mpi.methods.learned.density.optimiser import Soap

BATCH, RATE, WARM_STEPS = 256, 5e-3, 20
DECAY = 0.1  # of the weights, in units of the rate
STEPS_PER_LOOK, PATIENCE = 40, 8  # the second counts looks without a gain
VALIDATION_SHARE, MOST_VALIDATED = 0.1, 5000
AVERAGED = 0.02  # the share of each step in the running mean of the weights


class TrainingSet(NamedTuple):
    """Holds the simulations to learn from."""

    inputs: Singles
    has_worked: Bools
    repeats: Ints  # how often each counts
    targets: Callable[[Ints, np.random.Generator], Singles]  # of some rows, with fresh jitter


class Member(NamedTuple):
    """Holds one trained network. Its last output is the log odds that a simulation works."""

    layers: list[Singles]
    shears: Singles

    @classmethod
    def copied(cls, weights: list[Singles]) -> Member:
        """Makes a member of the layers, followed by the shears."""
        return cls([layer.copy() for layer in weights[:-1]], weights[-1].copy())


def train(examples: TrainingSet, mixture: Mixture, steps: int, rng: np.random.Generator) -> Member:
    """Maximises the likelihood for up to so many steps, at a rate that falls to zero."""
    inputs, has_worked, repeats, targets = examples
    order = rng.permutation(len(has_worked))
    parts = np.split(order, [int(VALIDATION_SHARE * len(order))])
    aside, rest = (np.repeat(part, repeats[part]) for part in parts)
    aside = aside[:MOST_VALIDATED]
    validation = inputs[:, aside], has_worked[aside], targets(aside, rng)
    odds = np.log((has_worked.sum() + 0.5) / ((~has_worked).sum() + 0.5))
    biases = np.append(mixture.first_outputs(rng), odds)
    weights = [*new_layers(len(inputs), biases, rng), mixture.first_shears()]
    optimisers, means = [Soap(own.shape) for own in weights], [own.copy() for own in weights]
    best, idle = Member.copied(means), 0
    least = _loss(best, mixture, *validation)
    rows, batch = rest[:0], min(BATCH, len(rest))
    for step in range(1, steps + 1):
        if len(rows) < batch:
            rows = rng.permutation(rest)[: 200 * batch]
            x, worked, y = inputs[:, rows], has_worked[rows], targets(rows, rng)
        part = slice(len(rows) - batch, len(rows))
        rows = rows[: part.start]
        found = _gradients(weights, mixture, x[:, part], worked[part], y[:, part])
        rate = RATE * min(step / WARM_STEPS, 1, 1.5 * (1 - step / steps))
        for own, mean, gradient, optimiser in zip(weights, means, found, optimisers, strict=True):
            own[:, :-1] *= 1 - rate * DECAY
            own -= rate * optimiser.step(gradient)
            mean += max(AVERAGED, 5 / (step + 4)) * (own - mean)
        if step % STEPS_PER_LOOK == 0 or step == steps:
            member, idle = Member.copied(means), idle + 1
            if (loss := _loss(member, mixture, *validation)) < least:
                best, least, idle = member, loss, 0
            if idle >= max(PATIENCE, step // STEPS_PER_LOOK // 3):
                break
    return best


def _gradients(
    weights: list[Singles], mixture: Mixture, inputs: Singles, has_worked: Bools, targets: Singles
) -> list[Singles]:
    """Returns the gradients of the mean loss. A failed simulation bears only on the odds."""
    (*layers, shears), trace = weights, Trace([], [])
    outputs = forward(layers, inputs, trace)
    shape, counts = mixture.shape(outputs, shears), has_worked.astype(np.float32)
    by_output, by_shear = mixture.gradients(shape, mixture.terms(shape, targets), counts)
    by_output = np.vstack((by_output, expit(outputs[-1]) - counts))
    found = [*backward(layers, trace, by_output), by_shear]
    return [own / len(has_worked) for own in found]


def _loss(
    member: Member, mixture: Mixture, inputs: Singles, has_worked: Bools, targets: Singles
) -> float:
    outputs = forward(member.layers, inputs)
    logs = mixture.terms(mixture.shape(outputs, member.shears), targets).log_density
    surprise = np.logaddexp(0, np.where(has_worked, -outputs[-1], outputs[-1]))
    return float(np.mean(surprise - np.where(has_worked, logs, 0)))
