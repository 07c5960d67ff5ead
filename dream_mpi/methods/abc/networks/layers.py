"""Holds a small neural network, with the gradients of its weights.

Arrays have one column per example and are in single precision, which NumPy is fastest with.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]
WIDTH, DEPTH = 64, 3  # of the hidden layers


class Trace(NamedTuple):
    """Holds what the backward pass needs of a forward pass."""

    inputs: list[Singles]  # of each layer, with a last row of ones
    slopes: list[Singles]  # of the activations


def new_layers(inputs: int, biases: Singles, rng: np.random.Generator) -> list[Singles]:
    """Returns the weights of a network whose output is `biases` everywhere.

    The last column of each layer holds its biases. The output layer also sees the inputs, so that
    a linear relation needs no hidden unit.
    """
    layers = []
    for size in (inputs, *[WIDTH] * (DEPTH - 1)):
        weights = rng.normal(0, (2 / size) ** 0.5, (WIDTH, size))
        layers.append(np.column_stack((weights, rng.normal(0, 0.5, WIDTH))))
    layers.append(np.column_stack((np.zeros((len(biases), WIDTH + inputs)), biases)))
    return [layer.astype(np.float32) for layer in layers]


def forward(layers: list[Singles], x: Singles, trace: Trace | None = None) -> Singles:
    """Returns the outputs, and fills the trace if one is given.

    The activation is SiLU with an algebraic sigmoid, since a square root is much quicker than exp.
    """
    ones = np.ones((1, x.shape[1]), np.float32)
    below = np.vstack((x, ones))
    for number, layer in enumerate(layers[:-1], start=2):
        sums = layer @ below
        squares = sums * sums + 4
        swing = sums / np.sqrt(4 * squares)  # of the sigmoid about a half
        sums *= (gate := swing + 0.5)
        if trace is not None:
            trace.inputs.append(below)
            trace.slopes.append(gate + 4 * swing / squares)
        below = np.vstack((sums, x, ones) if number == len(layers) else (sums, ones))
    if trace is not None:
        trace.inputs.append(below)
    return layers[-1] @ below


def backward(layers: list[Singles], trace: Trace, gradient: Singles) -> list[Singles]:
    """Returns the gradient of each layer, given that of the outputs."""
    found = []
    for number in reversed(range(len(layers))):
        found.append(gradient @ trace.inputs[number].T)
        if number:
            gradient = (layers[number][:, :WIDTH].T @ gradient) * trace.slopes[number - 1]
    return found[::-1]
