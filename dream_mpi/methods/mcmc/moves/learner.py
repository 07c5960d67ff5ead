"""Adds to the archive the mixture of `dream-mix`, which is refitted several times in warm-up.

The method is this package's own, and docs/methods.md describes it.
"""

from __future__ import annotations

import math

import numpy as np
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import ReadStream
from dream_mpi.methods.mcmc.moves import learned
from dream_mpi.methods.mcmc.moves.archive import Archive, fine_stride
from dream_mpi.methods.mcmc.moves.learned import MIXTURE, PROBE, SHARES, UNIT_JUMP
from dream_mpi.methods.mcmc.settings import McmcSettings
from dream_mpi.problem.prior import Prior
from dream_mpi.states import EXTRAS, LOG_LIKELIHOOD, LOG_PRIOR, TICKET
from dream_mpi.stats.mixtures.from_values import fit_to_values, refitted
from dream_mpi.stats.mixtures.packed import MAX_PARTS, Proposal, packed_size
from dream_mpi.stats.mixtures.proposal import FOLDS, Draws, fit_proposal, joined
from dream_mpi.stats.mixtures.regression import MOST_WITH_DRIVERS

# The last fit comes at this share of warm-up. A fit is due when the run has grown by this factor.
LAST_FIT, FIT_GROWTH = 0.9, 1.25
# Until this share of warm-up, chains do not hop to each other. Each settles in its own basin
# first, or the basin that was found soonest would draw them all and the rest be forgotten.
FIRST_HOP = 0.25
RETUNED_ROWS = 2000  # the size of the archive after a refit beyond warm-up
VALUES_FOR_MODES = 3500  # the latest states to which the modes of a search are fitted anew
MOST_FITS = 80  # reached only by chains that keep climbing, or mix poorly
ENOUGH_DRAWS = 20  # effective draws per dimension; with fewer, the next fit comes early
# A mixture knows only where the chains have been. Until the last fit, at least this share of
# steps are jumps, and this share of those are probes.
EXPLORING_JUMPS, PROBES = 0.25, 0.4


class LearningArchive(Archive):
    """Fits the mixture of the learned moves to the archive, and tunes their shares.

    It uses only the later half of its points, since the early ones are spread far too widely.
    """

    def __init__(self, settings: McmcSettings, first_points: Floats, prior: Prior) -> None:
        self._free, self._first = prior.space.free, len(first_points)
        self._bounds, self._jump_floor = prior.free_ends, learned.jump_floor(prior.space)
        d = len(self._free)
        size = packed_size(d, MAX_PARTS if settings.search else 2)
        super().__init__(settings, first_points, prior, fine_stride(settings), size)
        self._slots = learned.ProposalSlots(self._mixtures)

        ends = self._span[:, 1]
        later_half = ends[np.arange(len(ends)) // 2]
        self._span[:, 0] = np.minimum(later_half, ends - self._first)
        self._first_hop = int(FIRST_HOP * self._last_tuned)
        self._shares[: self._first_hop, UNIT_JUMP] = 0
        self._fit_epochs = self._schedule(d) if packed_size(d) else range(0)
        self._last_fit = self._fit_epochs[0] if self._fit_epochs else self._last_tuned
        self._shares[: self._last_fit, PROBE] = PROBES
        self._fitted_at, self._is_retuned = 0, False
        self._modes_join = min((e for e in self._fit_epochs if e >= self._first_hop), default=1)
        self._levels = np.zeros(self._last_tuned + 1)  # the median log posterior of each epoch
        self._rewards = learned.Rewards(settings.crossovers)
        self._spread = np.full(d, np.inf)
        # The latest states that were moved to, as free parameters and log posterior.
        self._valued = np.empty((0, d + 1))
        self._fits_values = (
            settings.method == "dream-mix"
            and not len(prior.space.discrete)
            and d <= MOST_WITH_DRIVERS
        )

    def _schedule(self, dimensions: int) -> range:
        """Returns the epochs at which there may be a fit, from the last one down."""
        # There is room for two mixtures, so a fit must wait until no chain uses the older one.
        gap = max(math.ceil(self._settings.lag / self.every) + 1, self._last_tuned // MOST_FITS)
        enough = (20 * dimensions + 100) / (self.every * self._settings.chains)
        last = min(int(LAST_FIT * self._last_tuned), self._last_tuned - 1)
        return range(last, max(math.ceil(enough), 2) - 1, -gap)

    def _settled_since(self) -> int:
        """Returns the first epoch worth fitting: that of the later half, after any climb in it."""
        levels = self._levels[self.epoch // 2 + 1 : self.epoch + 1]
        usual = levels[-1] - 2 * math.sqrt(self._points.shape[1] / 2) - 2
        since = self.epoch // 2 + int(np.argmax(levels >= usual))
        return max(min(since, self.epoch + self._fit_epochs.step), self.epoch // 2)

    def _is_time_to_fit(self) -> bool:
        if self.epoch not in self._fit_epochs:
            return False
        climbing = self._settled_since() > self.epoch // 2
        due = self.epoch >= FIT_GROWTH * self._fitted_at or self.epoch == self._last_fit
        return climbing or due

    def add_epoch(self, states: Floats, moves: Ints) -> None:
        super().add_epoch(states, moves)
        row, before = self._shares[self.epoch], self._shares[self.epoch - 1]
        row[MIXTURE], row[SHARES] = before[MIXTURE], before[SHARES]
        if self.epoch > self._last_tuned:
            return
        if row[MIXTURE] >= 0:
            self._reward(states, moves)
        log_posterior = states[1:, :, LOG_PRIOR] + states[1:, :, LOG_LIKELIHOOD]
        self._levels[self.epoch] = np.median(log_posterior)
        self._keep_values(states)
        if self.modes is not None and self.epoch == self._modes_join:
            self._add_modes(self.modes)
        elif self._is_time_to_fit():
            self._fit()
        if row[MIXTURE] >= 0:
            jumps = max(EXPLORING_JUMPS * (self.epoch < self._last_fit), self._jump_floor)
            row[SHARES] = self._rewards.shares(self.epoch >= self._first_hop, jumps)

    def _reward(self, states: Floats, moves: Ints) -> None:
        points = self._circles.unwrap(states).take(self._free, axis=2)
        self._rewards.add(points, moves, self._spread)

    @property
    def can_refit(self) -> bool:
        """Says whether `refit` can be used once warm-up is over."""
        return self._settings.archive == "frozen" and bool(self._mixtures.size)

    @property
    def _joined_modes(self) -> Proposal | None:
        return self.modes if self.epoch > self._modes_join else None

    def _keep_values(self, states: Floats) -> None:
        """Adds to `_valued` the new states among (generation, chain, state)."""
        if self._fits_values:
            new = states[1:][states[1:, :, TICKET] != states[:-1, :, TICKET]]
            rows = np.column_stack((new[:, self._free], new[:, LOG_PRIOR] + new[:, LOG_LIKELIHOOD]))
            d = len(self._free)
            kept = 2 * d * (d + 3) + 100 if self.modes is None else VALUES_FOR_MODES
            self._valued = np.vstack((self._valued, rows))[-kept:]

    def _proposal_for(self, draws: Draws, modes: Proposal | None) -> Proposal | None:
        """Fits the draws, with the help of their density values.

        Before a fit that will be frozen, the known modes are refitted to the values. Without known
        modes, a fit to the values is added as long as there are few effective draws.
        """
        x, values, d = self._valued[:, :-1], self._valued[:, -1], len(self._free)
        with threadpool_limits(1), np.errstate(all="ignore"):
            if modes is not None and len(x) and self.epoch >= self._last_fit:
                modes = refitted(modes, x, values, self._bounds)
            proposal = fit_proposal(draws, self._bounds, modes)
            if modes is not None or draws.effective > ENOUGH_DRAWS * d or not len(x):
                return proposal
            part = fit_to_values(x, values, self._bounds, draws.effective, most_drivers=0)
        return proposal if part is None else joined(Proposal.single(part), proposal)

    def _fit(self) -> None:
        draws = self._recent_draws()
        # A fit to few draws is cheap, and the next one gains much from it: do not wait.
        if draws.effective > ENOUGH_DRAWS * draws.points.shape[1]:
            self._fitted_at = self.epoch
        if (proposal := self._proposal_for(draws, self._joined_modes)) is not None:
            self._use(proposal, draws.points)

    def _add_modes(self, modes: Proposal) -> None:
        """Proposes the modes of the search, beside what the chains have found by themselves."""
        slot, rows = int(self._shares[self.epoch, MIXTURE]), slice(*self._span[self.epoch])
        own = self._slots.get(slot, len(self._free)) if slot >= 0 else None
        self._fitted_at = self.epoch
        self._use(joined(modes, own), self._points[rows, self._free])

    def _use(self, proposal: Proposal, points: Floats) -> None:
        """Puts a proposal in use from this epoch on. Moves are measured against these points."""
        row = self._shares[self.epoch]
        row[MIXTURE] = row[MIXTURE] == 0  # the one of the two that is not in use
        self._slots.put(int(row[MIXTURE]), proposal)
        self._spread = learned.robust_spread(self._circles.among(self._free).unwrap(points))
        self._rewards.fade()

    def _recent_draws(self) -> Draws:
        since = self._settled_since()
        if self._joined_modes is not None:  # chains take a while to move to them
            since = max(since, (3 * self._modes_join + self.epoch) // 4)
        start, stop = self._span[since, 1], self._span[self.epoch, 1]
        width = self._points.shape[1]
        return self._as_draws(self._points[start:stop].reshape(-1, self._settings.chains, width))

    def _as_draws(self, series: Floats) -> Draws:
        """Returns the free parameters of (draw, chain, d), thinned and split into folds."""
        series = series.take(self._free, axis=2)
        _, chains, d = series.shape
        effective = effective_draws(self._circles.among(self._free).unwrap(series))
        # More than a few points per effective draw would add nothing to the fit.
        wanted = min(max(4 * effective, 400 + 30 * d), 3000 + 200 * d)
        series = series[:: -max(round(len(series) * chains / wanted), 1)]
        times, chain = np.indices(series.shape[:2])
        folds = chain % FOLDS if chains >= 4 else chain * 4 + times * 4 // len(series)
        points = series.reshape(-1, d)
        return Draws(points, folds.ravel(), min(effective, len(points)))

    def refit(self, states: Floats) -> bool:
        """Renews the frozen proposal and archive from (draw, chain, state), and says if it could.

        All moves then have equal shares, until `retune_shares`. No chain may be in a step.
        """
        self._keep_values(states)
        draws = self._as_draws(series := states[..., :-EXTRAS])
        if (proposal := self._proposal_for(draws, self.modes)) is None:
            return False
        self._use(proposal, draws.points)
        self._rewards.totals[...] = 0
        self._shares[-1, SHARES] = self._rewards.shares(jumps=self._jump_floor)
        points, count = series.reshape(-1, series.shape[2]), min(RETUNED_ROWS, len(self._points))
        self._renew_archive(points[np.linspace(0, len(points) - 1, count).astype(int)])
        return True

    def _renew_archive(self, points: Floats) -> None:
        self._span[-1, 0] = len(self._points) - len(points)
        self._points[-len(points) :], self._is_retuned = points, True

    def retune_shares(self, states: Floats, moves: Ints) -> None:
        """Sets the shares after `refit`, from steps that are given as for `add_epoch`."""
        self._reward(states, moves)
        self._shares[-1, SHARES] = self._rewards.shares(jumps=self._jump_floor)

    def state(self) -> Arrays:
        own = {"rewards": self._rewards.totals, "spread": self._spread} | self._slots.state()
        own |= {
            "levels": self._levels,
            "fitted_at": np.array(self._fitted_at),
            "valued": self._valued,
        }
        if self._is_retuned:  # the streams do not record a refit
            own |= {"shares": self._shares[-1], "archive": self._points[self._span[-1, 0] :]}
        return super().state() | group("learned", own)

    def restore(self, state: Arrays, read: ReadStream) -> None:
        super().restore(state, read)
        own = ungroup("learned", state)
        self._rewards.totals, self._spread = own["rewards"].copy(), own["spread"].copy()
        self._slots.restore(own)
        self._levels[...] = own["levels"]
        self._fitted_at = int(own["fitted_at"])
        self._valued = own.get("valued", self._valued).copy()
        if "archive" in own:
            self._shares[-1] = own["shares"]
            self._renew_archive(own["archive"])


def effective_draws(series: Floats) -> float:
    """Returns the median effective sample size over the dimensions of (draw, chain, d).

    Each chain is taken about its own mean, so that chains in separate modes still count.
    """
    length, chains, _ = series.shape
    some = series[:, :64, :: max(series.shape[2] // 16, 1)]
    spectrum = np.fft.rfft(some - some.mean(axis=0), 2 * length, axis=0)
    lagged = np.fft.irfft(np.square(np.abs(spectrum)).sum(axis=1), axis=0)[:length]
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(lagged / lagged[0], nan=1.0)
    early = np.logical_and.accumulate(correlation > 0.05, axis=0)
    times = 2 * (correlation * early).sum(axis=0) - 1
    return float(length * chains / max(np.median(times), 1.0))
