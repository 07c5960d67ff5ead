"""Trains a network by stochastic gradient descent, with early stopping."""

from __future__ import annotations

from collections.abc import Callable

from dream_mpi.methods.abc.networks.layers import Singles
from dream_mpi.methods.abc.networks.optimiser import Soap

BATCH, RATE, WARM_STEPS = 192, 5e-3, 20
DECAY = 0.1  # the weight decay, in units of the learning rate
STEPS_PER_VALIDATION = 40
PATIENCE = 8  # training stops after at least this many validations without a gain
VALIDATION_SHARE, MOST_VALIDATED = 0.1, 5000
AVERAGED = 0.02  # the share of each step in the running mean of the weights


def minimise(
    weights: list[Singles],
    next_gradients: Callable[[list[Singles]], list[Singles]],
    validation_loss: Callable[[list[Singles]], float],
    steps: int,
) -> list[Singles]:
    """Takes at most `steps` steps at a rate that falls to zero, and returns the best weights.

    Each call of `next_gradients` takes a new batch of examples.
    """
    optimisers, means = [Soap(own.shape) for own in weights], [own.copy() for own in weights]
    best, least, idle = [own.copy() for own in means], validation_loss(means), 0
    for step in range(1, steps + 1):
        found = next_gradients(weights)
        rate = RATE * min(step / WARM_STEPS, 1, 1.5 * (1 - step / steps))
        for own, mean, gradient, optimiser in zip(weights, means, found, optimisers, strict=True):
            own[:, :-1] *= 1 - rate * DECAY
            own -= rate * optimiser.step(gradient)
            mean += max(AVERAGED, 5 / (step + 4)) * (own - mean)
        if step % STEPS_PER_VALIDATION == 0 or step == steps:
            idle += 1
            if (loss := validation_loss(means)) < least:
                best, least, idle = [own.copy() for own in means], loss, 0
            if idle >= max(PATIENCE, step // STEPS_PER_VALIDATION // 3):
                break
    return best
