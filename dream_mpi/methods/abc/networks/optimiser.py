"""Implements SOAP (Vyas et al. 2024), which is Adam in the eigenvectors of the gradients.

For a network this small it costs little more than Adam, and reaches a precise fit much sooner.
"""

from __future__ import annotations

import numpy as np

from dream_mpi.methods.abc.networks.layers import Singles

MOMENTUM, MEMORY = 0.9, 0.98  # of the mean gradient, and of its second moments
STEPS_PER_BASIS = 40
LARGEST_ROTATED = 100  # a side of a matrix that is longer than this is not rotated


class Soap:
    """Turns the gradients of one matrix into steps of about unit size."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._mean, self._squares = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
        sides = [side for side in (0, 1) if shape[side] <= LARGEST_ROTATED]
        self._moments = {side: np.zeros((shape[side],) * 2, np.float32) for side in sides}
        self._bases: dict[int, Singles] = {}
        self._count = 0

    def _rotated(self, matrix: Singles, is_back: bool = False) -> Singles:
        for side, basis in self._bases.items():
            basis = basis.T if is_back else basis
            matrix = matrix @ basis if side else basis.T @ matrix
        return matrix

    def step(self, gradient: Singles) -> Singles:
        for side, moments in self._moments.items():
            moments *= MEMORY
            moments += gradient.T.copy() @ gradient if side else gradient @ gradient.T.copy()
        self._count += 1
        if self._count % STEPS_PER_BASIS == 0 or self._count in (1, 2, 4, 8):
            self._renew_bases()
        rotated = self._rotated(gradient)
        self._mean += (1 - MOMENTUM) * (rotated - self._mean)
        self._squares += (1 - MEMORY) * (rotated * rotated - self._squares)
        unbiased = (1 - MEMORY**self._count) ** 0.5 / (1 - MOMENTUM**self._count)
        return self._rotated(unbiased * self._mean / (np.sqrt(self._squares) + 1e-6), is_back=True)

    def _renew_bases(self) -> None:
        """Finds the eigenvectors anew, and carries both moments over to them."""
        for side, moments in self._moments.items():
            basis = np.linalg.eigh(moments + 1e-12 * np.eye(len(moments), dtype=np.float32))[1]
            if side in self._bases:
                change = self._bases[side].T @ basis
                self._mean = self._mean @ change if side else change.T @ self._mean
                change *= change
                self._squares = self._squares @ change if side else change.T @ self._squares
            self._bases[side] = basis
