"""Reads the weighted particles of rejection or PMC, and makes equally weighted draws of them."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from dream_mpi.arrays import Floats, Groups, along, text_coordinate
from dream_mpi.methods.abc.adjustment import adjusted, still_depend
from dream_mpi.methods.abc.likelihood.comparison import KERNEL_POWERS, Comparison
from dream_mpi.methods.abc.pmc import population_weights
from dream_mpi.methods.abc.proposals import Particle
from dream_mpi.methods.abc.records import ParticleProgress, abc_figures
from dream_mpi.methods.abc.rejection import select_particles
from dream_mpi.methods.abc.stability import LARGEST_ERROR, expected_changes
from dream_mpi.methods.verdicts import two_digits
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.layout import Layout
from dream_mpi.problem.prior import Prior
from dream_mpi.problem.space import CONTINUOUS
from dream_mpi.randomness import Purpose, generator
from dream_mpi.results.draws import circles_of
from dream_mpi.states import EXTRAS
from dream_mpi.stats.weights import effective_sample_size, resample, tail_effective_size
from dream_mpi.storage.history import History, WithDraws
from dream_mpi.storage.records import Record
from dream_mpi.text import plural

# The tails need only this share of the ESS that is asked for. Known weights give the tail ESS
# exactly, whereas that of chains is uncertain until it is large.
TAIL_SHARE = 0.25


class Particles(WithDraws):
    """Adds the weighted particles to a history, and gives draws that are made from them."""

    def __init__(self, history: History, record: Record, is_pmc: bool) -> None:
        """Reads the particles. Those of PMC are resampled, and those of rejection are selected."""
        super().__init__(history)
        self._progress, self._asked = cast(ParticleProgress, record), abc_figures(record)["asked"]
        layout = Layout.from_record(record["layout"])
        self._d = d = layout.dimensions
        self._labels, self._circles = layout.labels, circles_of(record)
        self._is_pmc, self._abc = is_pmc, record["settings"]["abc"]
        self._is_screened = bool(record["settings"]["sampler"].get("screen"))
        self.epsilon, target = self._progress["epsilon"], self._asked["epsilon"]
        self._samples = self._asked["samples"] or 0
        rows = history.read("particles")
        if not len(rows) or self.epsilon == math.inf:  # which would only give the prior
            rows = np.empty((0, d + Particle.SUMMARIES))
        self.weights, self._order = np.empty(0), np.empty(0, dtype=np.int64)
        if len(rows) and self._is_pmc:
            self.weights = population_weights(rows, d)
            rng = generator(record["settings"]["seed"], Purpose.RESAMPLE, 2)
            self._order = rng.permutation(resample(self.weights, rng.random()))
        elif len(rows := select_particles(rows, d, target, self._samples)):
            self.weights, self._order = np.full(len(rows), 1 / len(rows)), np.arange(len(rows))
        self.rows, self.points = rows, rows[:, :d]
        self.distances = -rows[:, d + Particle.LOG_LIKELIHOOD]
        self.ess = round(effective_sample_size(self.weights), 6) if len(rows) else 0.0
        self.is_met = bool(len(rows)) and (target is None or self.epsilon <= target)
        self.left_unadjusted: int | None = None
        self.is_badly_adjusted = False

        self._states = rows[:, : d + EXTRAS].copy()
        power = KERNEL_POWERS[self._abc["kernel"]]
        self._states[:, d + Particle.LOG_LIKELIHOOD] = 0
        if power < math.inf and self.epsilon:
            scaled = self.distances / self.epsilon
            self._states[:, d + Particle.LOG_LIKELIHOOD] = -(scaled**power) / power
        self.draws = self._states[self._order, None]

    def _summaries(self, count: int) -> Floats:
        return self.rows[:, self._d + Particle.SUMMARIES :][:, :count]

    def adjust(self, comparison: Comparison, prior: Prior) -> None:
        """Moves the draws by regression adjustment. The weighted particles stay as they are."""
        if not len(self.rows):
            return
        offsets = self._summaries(comparison.count) - comparison.observed
        points, self.left_unadjusted = adjusted(
            self.points, offsets, self.distances, self.weights, prior
        )
        if self.left_unadjusted < len(points):
            moved = self._circles.unwrap(points)[:, prior.space.columns(CONTINUOUS)]
            self.is_badly_adjusted = still_depend(moved, offsets, self.distances, self.weights)
        self._states[:, : self._d] = points
        self._states[:, self._d + Particle.LOG_PRIOR] = prior.log_density(points)
        self.draws = self._states[self._order, None]

    def groups(self, problem: Problem, comparison: Comparison) -> Groups:
        """Returns the group `particles` of result.nc, if there are any."""
        variables = along("particle", {"weight": self.weights, "distance": self.distances})
        variables |= text_coordinate("parameter", problem.layout.labels)
        variables["point"] = ("particle", "parameter"), self.points
        if problem.returned:
            variables |= text_coordinate("summary", comparison.labels)
            variables["simulated"] = ("particle", "summary"), self._summaries(problem.returned)
        return {"particles": variables} if len(self.rows) else {}

    def verdict(self, least_ess: float) -> tuple[bool, str]:
        """Returns whether a finished run has converged, and the text of its verdict."""
        asked, count, made = self._asked, len(self.rows), self._progress["simulations"]
        spent, more = plural(made, "simulation"), f"sampler.budget={max(4 * made, asked['budget'])}"
        again = f"--fresh --set {more}" if self._is_pmc else f"--set {more}"
        if self._abc.get("table"):
            again = "a longer reference table."
        if not count:
            nearest = ", ".join(f"{d:.4g}" for d in self._progress["nearest"] if d < math.inf)
            return False, (
                f"TOLERANCE NOT MET: there is no posterior after {spent}. The smallest distances "
                f"were {nearest or 'infinite'}. Widen abc.epsilon, or continue with {again}"
            )
        if not self.is_met:
            other = "dream-abc"
            if self._is_pmc and not self._is_screened and self._progress["nearest_summaries"]:
                other += ", or --fresh --set sampler.screen=true"
            return False, (
                f"TOLERANCE NOT MET: the run ended at a tolerance of {self.epsilon:.4g} after "
                f"{spent}, and abc.epsilon asks for {asked['epsilon']:g}. The draws are for the "
                "wider tolerance. The smallest distance was "
                f"{self._progress['nearest'][0]:.4g}. To get closer, try {other}, or {again}"
            )
        if count < self._samples and not self._is_pmc:
            return False, (
                f"NOT CONVERGED: only {count:,} of the {self._samples:,} samples met the "
                f"tolerance in {spent}. Widen abc.epsilon, use abc-pmc, or continue with {again}"
            )
        tail, least_tail = self._tail_ess(), TAIL_SHARE * least_ess
        figures = (
            f"{plural(count, 'particle')} at a tolerance of {self.epsilon:.4g}, with an effective "
            f"sample size of {self.ess:,.0f} ({least_ess:,.0f} needed), and of {tail:,.0f} in "
            f"the tails ({least_tail:,.0f} needed)."
        )
        if (shortfall := max(least_ess / self.ess, least_tail / tail)) > 1:
            wanted = two_digits(1.3 * self._samples * shortfall)
            fresh = "--fresh " * (self._is_pmc or asked["epsilon"] is None)
            return False, f"NOT CONVERGED: {figures} Try {fresh}--set sampler.samples={wanted}"
        if asked["epsilon"] is not None or self.epsilon == 0:
            return True, f"Converged: {figures}"
        if doubt := self._doubt_about_tolerance():
            return False, f"NOT CONVERGED: {figures} {doubt}"
        return True, f"Converged: {figures} The posterior no longer moves as the tolerance falls."

    def _tail_ess(self) -> float:
        """Returns the smallest effective sample size of any parameter's 5% tails."""
        sizes = (
            tail_effective_size(column, self.weights)
            for column in self._circles.unwrap(self.points).T
        )
        return round(min(sizes), 6)

    def _doubt_about_tolerance(self) -> str | None:
        """Returns a finding and advice, unless a smaller tolerance would give the same result."""
        # In checkpoints without the observed summaries, the nearest ones stand in for them.
        observed = self._progress.get("observed_summaries", self._progress["nearest_summaries"])
        points, offsets = self._states[:, : self._d], self._summaries(len(observed)) - observed
        changes = expected_changes(
            self._circles.unwrap(points), offsets, self.distances, self.weights
        )
        if moving := [change for change in changes if change.excess > 0]:
            name = self._labels[max(moving, key=lambda change: change.excess).column]
            return (
                f"The posterior of {name} still moves as the tolerance falls, so the draws are "
                f"probably too wide. {self._advice(budget_factor=10, samples_factor=1)}"
            )
        if (error := max((change.error for change in changes), default=0)) > LARGEST_ERROR:
            factor = math.ceil(min(1.5 * (error / LARGEST_ERROR) ** 2, 10))
            return (
                "These particles cannot show that the posterior has stopped moving as the "
                f"tolerance falls. {self._advice(max(factor, 4), factor)}"
            )
        return None

    def _advice(self, budget_factor: int, samples_factor: int) -> str:
        """Says how to accept this tolerance, or to run with more simulations and particles."""
        accept = "If this tolerance is small enough for you, give it as abc.epsilon. Otherwise,"
        if self._abc.get("table"):
            return f"{accept} make a longer reference table."
        changed = f"sampler.budget={budget_factor * self._asked['budget']}"
        if share := self._abc.get("share"):
            kept = self._samples * samples_factor / (budget_factor * self._asked["budget"])
            changed += f" abc.share={min(kept, share):.6g}"
        elif samples_factor > 1:
            changed += f" sampler.samples={samples_factor * self._samples}"
        elif not self._is_pmc:
            return f"{accept} continue with --set {changed}"
        return f"{accept} try --fresh --set {changed}"
