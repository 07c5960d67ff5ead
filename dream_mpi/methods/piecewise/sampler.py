"""Samples every factor of piecewise ABC by rejection, each in a sequence of its own.

With `sampler.refine`, the rounds of a pilot come first. They keep the closest of a fixed number of
simulations, since the prior may never give a match. The caller says what each next stage draws
from.
"""

from __future__ import annotations

import math

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints, group, ungroup
from dream_mpi.engine.sampler import NumberedSampler, ReadStream, TicketSequence
from dream_mpi.methods.abc.proposals import Proposals, default_limit, still_wanted
from dream_mpi.methods.abc.records import NumberedProgress
from dream_mpi.methods.piecewise.balls import EDGE_SLACK
from dream_mpi.methods.piecewise.factors.pseudo_prior import PseudoPrior
from dream_mpi.methods.piecewise.factors.rotation import seams_for
from dream_mpi.methods.piecewise.settings import PiecewiseSettings
from dream_mpi.methods.piecewise.transitions import MOST_ROUNDS, Transitions
from dream_mpi.problem.prior import Prior
from dream_mpi.states import TICKET
from dream_mpi.stats.mixtures.student import NORMAL_FREEDOM, StudentMixture

SAMPLES = "factor_samples"
DISTANCE = -2  # a row of the stream SAMPLES is a point, its distance and its ticket
PILOT_DRAWS = 20  # simulations per sample that a round of the pilot keeps


class FactorProgress(NumberedProgress):
    """Adds the phase in words, and the most simulations that any factor has had."""

    phase: str
    furthest_factor: int


class Piecewise(NumberedSampler):
    """Samples every factor by rejection, first in the rounds of a pilot and then in full."""

    shared_stream = SAMPLES

    def __init__(
        self,
        settings: PiecewiseSettings,
        transitions: Transitions,
        prior: Prior,
        pilot_epsilon: float,
        seed: int,
    ) -> None:
        assert settings.samples is not None
        super().__init__()
        self._settings, self._transitions = settings, transitions
        self._prior, self._seed = prior, seed
        self._samples, self._pilot_epsilon = settings.samples, pilot_epsilon
        self._count, self._d = len(transitions.factors), len(prior.marginals)
        # The noise of the factors adds up, and so does that of a factor's terms.
        self._pilot_samples = min(max(400, 6 * self._count, 15 * self._d**2), 20_000)

        self.earlier = 0  # simulations in the stages before
        self._seams = prior.circles.seams
        self._begin(0, settings.refine, None)

    def _begin(self, stage: int, is_pilot: bool, mixture: StudentMixture | None) -> None:
        self.stage, self.is_pilot = stage, is_pilot
        self.pseudo = PseudoPrior(self._prior, mixture, self._seams)
        self._wanted = self._pilot_samples if is_pilot else self._samples
        pilot_tolerances = np.full(self._count, self._pilot_epsilon)
        self.tolerances = pilot_tolerances if is_pilot else self._transitions.tolerances
        self.done, self.accepted = np.zeros((2, self._count), dtype=np.int64)
        self.nearest, self.failed = np.full(self._count, np.inf), 0
        self._rows: list[list[Floats]] = [[np.empty((0, self._d + 2))] for _ in range(self._count)]
        self._closest = [np.empty(0)] * self._count  # in the pilot, the distances that may count
        self._sources: dict[int, Proposals] = {}
        self._sequences: dict[int, TicketSequence] = {}
        for factor in range(self._count):
            self._update(factor)

    def begin_next_stage(self, mixture: StudentMixture | None, is_pilot: bool) -> None:
        """Begins the next stage, which draws from `mixture`, or from the prior if it is None."""
        self.earlier += int(self.done.sum())
        self._begin(self.stage + 1, is_pilot and self.stage + 1 < MOST_ROUNDS, mixture)

    def _update(self, factor: int) -> None:
        """Renews a factor's sequence, or removes it if the factor needs no more simulations."""
        accepted, done = int(self.accepted[factor]), int(self.done[factor])
        limit = most = min(self._settings.most_simulations, self._transitions.sequence_length)
        if self.is_pilot:
            limit = PILOT_DRAWS * self._wanted
        elif self._settings.budget is None:  # ends as soon as it clearly cannot be enough
            limit = default_limit(most, self._wanted, accepted)
        if accepted < self._wanted and done < limit:
            base = self._transitions.base(factor, self.stage if self.is_pilot else None)
            more = still_wanted(self._wanted - accepted, accepted, done)
            self._sequences[factor] = TicketSequence(base, done, more, limit)
        else:
            self._sequences.pop(factor, None)
            self._sources.pop(factor, None)

    def sequences(self) -> list[TicketSequence]:
        return list(self._sequences.values())

    def points(self, base: int, first: int, count: int) -> Floats:
        if (factor := self._transitions.factor_of(base)) not in self._sources:
            stream = self.stage + (factor + 1 << 8)  # of random numbers, per factor and stage
            self._sources[factor] = Proposals(self._draw, self._d, "box", self._seed, stream, 2**12)
        return self._sources[factor].rows(first, count)[:, :-1]

    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        if self.pseudo.mixture is None:
            return self._prior.draw(rng, count)
        return self._prior.circles.wrap(self.pseudo.draw(rng, count))

    def place_seams(self) -> None:
        """Cuts each circle opposite the posterior, unless a mixture already fixes its seam."""
        if self.pseudo.mixture is None:
            self._seams = seams_for(self._prior, self.samples())
            self.pseudo = PseudoPrior(self._prior, None, self._seams)

    def take(self, base: int, values: Floats, outputs: Floats | None) -> int:
        factor, distances = self._transitions.factor_of(base), -values
        done, room = int(self.done[factor]), self._wanted - self.accepted[factor]
        rows = np.flatnonzero(distances <= self.tolerances[factor] * EDGE_SLACK)[:room]
        if len(rows) == room:
            distances = distances[: rows[-1] + 1]
        self.accepted[factor] += len(rows)
        if self.is_pilot:
            closest = np.sort(np.append(self._closest[factor], distances))[: self._wanted]
            self._closest[factor] = closest
            rows = np.flatnonzero((distances <= closest[-1]) & (distances < np.inf))
        if len(rows):
            points = self.points(base, done, len(distances))[rows]
            new: Floats = np.column_stack((points, distances[rows], base + done + rows))
            self.streams.add(SAMPLES, new)
            self._rows[factor].append(new)
        self.nearest[factor] = min(self.nearest[factor], distances.min())
        self.done[factor] += len(distances)
        self.failed += int(np.count_nonzero(distances == np.inf))
        self._update(factor)
        return len(distances)

    def samples(self) -> list[Floats]:
        """Returns each factor's rows of this stage."""
        per_factor = [np.concatenate(parts) for parts in self._rows]
        return [self._nearest_of(rows) for rows in per_factor] if self.is_pilot else per_factor

    def first_samples(self, read: ReadStream) -> list[Floats]:
        """Returns each factor's rows of the first stage, which drew from the prior."""
        if not self.stage:
            return self.samples()
        return [self._nearest_of(rows) for rows in self._by_factor(read, 0, math.inf)]

    def _nearest_of(self, rows: Floats) -> Floats:
        """Returns the rows that a round of the pilot keeps: the closest, and some that tie."""
        radius = np.sort(rows[:, DISTANCE])[: self._pilot_samples].max(initial=0)
        return np.asarray(rows[rows[:, DISTANCE] <= radius][: 2 * self._pilot_samples])

    def _by_factor(
        self, read: ReadStream, pilot_round: int | None, done: Ints | float
    ) -> list[Floats]:
        """Reads each factor's saved rows of one stage, from its first `done` simulations.

        A factor that began again has some rows twice, and some that it has not yet reached again.
        """
        rows = read(SAMPLES).reshape(-1, self._d + 2)
        rows = rows[np.unique(rows[:, TICKET], return_index=True)[1]]
        bases = np.array([self._transitions.base(f, pilot_round) for f in range(self._count)])
        most = math.inf if pilot_round is None else PILOT_DRAWS * self._pilot_samples
        tickets = np.column_stack((bases, bases + np.minimum(done, most)))
        return [rows[a:b] for a, b in np.searchsorted(rows[:, TICKET], tickets)]

    def progress(self) -> FactorProgress:
        done, accepted = int(self.done.sum()), int(self.accepted.sum())
        finished = self._count - len(self._sequences)
        return {
            "generation": self.stage + 1,
            "phase": f"{'pilot, ' * self.is_pilot}{finished:,} of {self._count:,} factors done",
            "accepted": accepted,
            "share": (finished if self.is_pilot else accepted / self._wanted) / self._count,
            "acceptance": accepted / done if done else None,
            "simulations": self.earlier + done,
            "furthest_factor": 0 if self.is_pilot else int(self.done.max()),
        }

    def state(self) -> Arrays:
        counters = np.array([self.stage, self.is_pilot, self.earlier, self.failed])
        state: Arrays = {"marks": counters, "done": self.done}
        state |= {"tolerances": self.tolerances, "nearest": self.nearest}
        if (mixture := self.pseudo.mixture) is None:
            return state
        parts = {"weights": mixture.weights, "means": mixture.means, "scales": mixture.scales}
        return state | group("mixture", parts) | {"seams": self._seams}

    def restore(self, state: Arrays, read: ReadStream) -> None:
        """Continues from a saved state, whose tolerances may differ from the present ones.

        A factor whose tolerance has shrunk keeps the samples that meet it. One whose tolerance has
        grown begins again.
        """
        stage, is_pilot, self.earlier, failed = state["marks"].tolist()
        parts = ungroup("mixture", state)
        mixture = StudentMixture(**parts, freedom=NORMAL_FREEDOM) if parts else None
        self._seams = state.get("seams", self._seams)
        self._begin(stage, bool(is_pilot), mixture)
        self.failed = failed
        valid = self.tolerances <= state["tolerances"]
        self.done[valid], self.nearest[valid] = state["done"][valid], state["nearest"][valid]
        saved = self._by_factor(read, stage if is_pilot else None, self.done)
        for factor, rows in enumerate(saved):
            within = rows[:, DISTANCE] <= self.tolerances[factor] * EDGE_SLACK
            self._rows[factor] = [rows if is_pilot else rows[within]]
            self.accepted[factor] = within.sum()
            self._closest[factor] = np.sort(rows[:, DISTANCE])[: self._wanted * is_pilot]
            self._update(factor)
