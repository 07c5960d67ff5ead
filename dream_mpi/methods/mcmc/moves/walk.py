"""Implements the random walk (Metropolis et al. 1953) and adaptive Metropolis (Haario et al. 2001).

They serve as baselines. All chains share one normal proposal, which is tuned in warm-up only.
docs/methods.md lists the departures from the papers.
"""

from __future__ import annotations

import math

import numpy as np
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import ReadStream
from dream_mpi.errors import SettingError
from dream_mpi.methods.mcmc.moves.archive import Archive, fine_stride
from dream_mpi.methods.mcmc.moves.learned import MIXTURE, robust_spread
from dream_mpi.methods.mcmc.settings import McmcSettings
from dream_mpi.problem.prior import Prior
from dream_mpi.states import TICKET

MAX_ADAPTED = 2000  # dimensions
COVARIANCE_GROWTH = 1.1  # the factor by which the run grows from one covariance to the next
MEMORY = 0.02  # the share of the last proposal in the next, so that no direction is ever lost
FITTED_AT, LOG_SCALE = range(2)  # the entries of `WalkArchive._tuning`


class WalkArchive(Archive):
    """Tunes a random walk, whose sds or Cholesky factor take the place of the mixture."""

    def __init__(self, settings: McmcSettings, first_points: Floats, prior: Prior) -> None:
        columns = prior.space.jumping
        d, self._adapts = len(columns), settings.method == "am"
        if self._adapts and d > MAX_ADAPTED:
            raise SettingError(
                "sampler.method",
                f"am takes up to {MAX_ADAPTED:,} parameters. Choose another method.",
            )
        stride = fine_stride(settings) if self._adapts else 0
        super().__init__(settings, first_points, prior, stride, d * d if self._adapts else d)
        self._columns, self._usual = columns, 2.38 / math.sqrt(d or 1)
        self._target_acceptance = 0.44 if d == 1 else 0.25
        # There is room for two factors, so a new one must wait until no chain uses the older one.
        self._gap = math.ceil(settings.lag / self.every) + 1
        sds = np.nan_to_num(robust_spread(first_points), posinf=1) * self._usual / 2
        if (given := settings.proposal_sd) is not None:
            if len(given) not in (1, len(sds)) or min(given) <= 0:
                raise SettingError(
                    "sampler.proposal_sd", f"must be one number above 0, or a list of {len(sds)}."
                )
            sds[:] = given
        self._is_tuned = d > 0 and (self._adapts or given is None)
        self._mixtures[0] = np.diag(sds[columns]).ravel() if self._adapts else sds[columns]
        self._shares[0, MIXTURE] = 0
        # The epoch of the last covariance, and the log of the scale over the usual one.
        self._tuning = np.zeros(2)

    def numbers(self) -> dict[str, int]:
        return super().numbers() | {"walks": 1}

    def add_epoch(self, states: Floats, moves: Ints) -> None:
        super().add_epoch(states, moves)
        in_use = self._shares[self.epoch, MIXTURE] = int(self._shares[self.epoch - 1, MIXTURE])
        if not self._is_tuned or self.epoch > self._last_tuned or self.epoch % self._gap:
            return
        # By now, this epoch's steps have all used the newest factor.
        acceptance = np.mean(np.diff(states[..., TICKET], axis=0) != 0)
        gain = 3 - 2.5 * self.epoch / self._last_tuned
        change = gain * (acceptance - self._target_acceptance)
        factor = self._mixtures[in_use] * math.exp(change)
        self._tuning[LOG_SCALE] += change
        rows = self._span[self.epoch, 1] - self._span[self.epoch // 2, 1]
        due = COVARIANCE_GROWTH * self._tuning[FITTED_AT] <= self.epoch <= 0.9 * self._last_tuned
        if self._adapts and due and rows > 10 * len(self._columns) + 2 * self._settings.chains:
            factor = self._refit(factor)
        if np.isfinite(factor).all():
            self._mixtures[1 - in_use], self._shares[self.epoch, MIXTURE] = factor, 1 - in_use

    def _refit(self, factor: Floats) -> Floats:
        """Returns a Cholesky factor fitted to the later half of the draws, or else `factor`.

        Each chain is taken about its own mean.
        """
        d, (start, stop) = len(self._columns), self._span[[self.epoch // 2, self.epoch], 1]
        points = self._circles.unwrap(self._points[start:stop])
        series = points[:, self._columns].reshape(-1, self._settings.chains, d)
        offsets, upper = (series - series.mean(axis=0)).reshape(-1, d), factor.reshape(d, d)
        # The tuned scale made up for a poor covariance, so only part of it carries over.
        fitted_at, log_scale = self._tuning.tolist()
        log_scale = float(np.clip(log_scale, -1.5, 0.5)) if fitted_at else 0.0
        with threadpool_limits(1), np.errstate(all="ignore"):
            matrix = (self._usual * math.exp(log_scale)) ** 2 * offsets.T @ offsets / len(offsets)
            matrix += MEMORY * upper.T @ upper
            try:
                root = np.linalg.cholesky(matrix + 1e-12 * np.diag(np.diag(matrix)))
            except np.linalg.LinAlgError:
                return factor
        self._tuning[:] = self.epoch, log_scale
        return np.asarray(root.T.ravel(), dtype=np.float64)

    def state(self) -> Arrays:
        return super().state() | group("walk", {"factors": self._mixtures, "marks": self._tuning})

    def restore(self, state: Arrays, read: ReadStream) -> None:
        super().restore(state, read)
        own = ungroup("walk", state)
        self._mixtures[...], self._tuning[...] = own["factors"], own["marks"]
