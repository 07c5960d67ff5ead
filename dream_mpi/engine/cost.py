"""How long the model takes, and what batch size follows from that."""

from __future__ import annotations

from dream_mpi.models.base import Model

MAX_BATCH = 4096


class Cost:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._seconds = self._points = 0.0

    def observe(self, seconds: float, points: int) -> None:
        # Old batches fade, since a model's cost changes as the chains move.
        self._seconds = 0.9 * self._seconds + seconds
        self._points = 0.9 * self._points + points

    @property
    def per_point(self) -> float:
        """Seconds; infinite until measured."""
        return max(self._seconds / self._points, 1e-9) if self._points else float("inf")

    def batch(self, seconds: float, share: int) -> int:
        """The number of points that take about this long, but no more than `share`."""
        if self._model.block is not None:
            return self._model.block
        if self._model.wants_many:
            return min(share, MAX_BATCH)
        return max(1, min(int(seconds / self.per_point), share, MAX_BATCH))
