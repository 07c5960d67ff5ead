"""Makes the result of piecewise ABC: the product, its errors, and what each factor says."""

from __future__ import annotations

import math
from typing import NotRequired, TypedDict

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Arrays, Floats, Groups, along, text_coordinate
from dream_mpi.methods.base import RunContext
from dream_mpi.methods.piecewise.factors.pseudo_prior import PseudoPrior
from dream_mpi.methods.piecewise.factors.share import FactorSettings
from dream_mpi.methods.piecewise.product import Integral, NoProduct, Product
from dream_mpi.methods.piecewise.refinement import fewest_samples
from dream_mpi.methods.piecewise.sampler import DISTANCE, Piecewise
from dream_mpi.methods.piecewise.settings import PiecewiseSettings
from dream_mpi.methods.piecewise.transitions import Transitions
from dream_mpi.methods.verdicts import two_digits
from dream_mpi.randomness import Purpose, generator
from dream_mpi.storage.history import WithDraws
from dream_mpi.storage.records import EvidenceSummary, Summary
from dream_mpi.text import plural

MOST_SHIFT, MOST_LOG_Z = 0.15, 0.5  # the errors, in posterior sd and in log evidence, that pass
PROBES = 1000  # the draws at which the factors are compared
RESAMPLINGS = 40  # shared among all factors, though each factor gets at least one
CONFLICT = 0.002  # the chance that any factor is named although the model is right
MOST_LISTED = 5  # the most factors that a message names
MOST_MISFIT = 0.05  # see `FactorShare.misfits`
MOST_FAILED = 0.005  # as a share of the simulations


class FactorFigures(TypedDict):
    """Holds the table `piecewise` of summary.json."""

    factors: int
    pilot_simulations: int
    conflicts: NotRequired[list[int]]  # the last data row of each factor that is in conflict


class PiecewiseSummary(Summary):
    """Holds the summary of a finished run of piecewise ABC."""

    piecewise: FactorFigures


class PiecewisePosterior(WithDraws):
    """Adds draws from the product of the factors to a history, and judges their errors."""

    def __init__(
        self,
        context: RunContext,
        settings: PiecewiseSettings,
        transitions: Transitions,
        sampler: Piecewise,
    ) -> None:
        super().__init__(context.history)
        self._layout, self._transitions = context.plan.problem.layout, transitions
        seed = context.plan.seed
        self._settings, self._sampler, self._distributed = settings, sampler, context.distributed
        self._rows, self._rng = sampler.samples(), generator(seed, Purpose.PRODUCT, 0, 2**16)
        sampler.place_seams()
        self._prior, cut = context.plan.prior, sampler.pseudo.cut
        self._samples = {n: cut.wrap(rows[:, :DISTANCE]) for n, rows in enumerate(self._rows)}
        self._factor_settings = FactorSettings(
            sampler.pseudo.mixture, cut.seams, settings.density, settings.q, seed, sampler.stage
        )
        self._warnings: list[str] = []
        self._conflicts: list[int] = []
        self._is_doubtful = False
        self._columns = self._describe_factors()
        self.groups: Groups = {}
        if (reason := self._explain_shortage()) is None:
            try:
                with threadpool_limits(1):
                    self._multiply()
            except NoProduct as error:
                other = 'sampler.density = "mixture", which needs no new simulation'
                other = "more sampler.samples" if settings.density == "mixture" else other
                reason = f"{error}. Try {other}."
        self._reason = reason
        self._add_factor_groups()

    def _name(self, factor: int) -> str:
        return self._transitions.factors[factor].describe(self._transitions.times)

    def _describe_factors(self) -> Arrays:
        """Returns the columns of the group `factors`, with a value per factor."""
        sampler, transitions = self._sampler, self._transitions
        volumes = [
            transitions.log_volume(n, rows[:, DISTANCE]) for n, rows in enumerate(self._rows)
        ]
        # The halves make the logarithm unbiased, for a count that ends at a success.
        rates = np.maximum(sampler.accepted - 0.5, 1e-300) / (sampler.done - 0.5)
        ends = np.array([factor.stop for factor in transitions.factors])
        return {
            "row": ends,
            "time": transitions.times[ends - 1],
            "samples": sampler.accepted,
            "simulations": sampler.done,
            "epsilon": sampler.tolerances,
            "log_constant": np.log(rates) - volumes,
        }

    def _explain_shortage(self) -> str | None:
        """Returns why the samples are too few for a posterior, or None if they are enough."""
        sampler, fewest = self._sampler, fewest_samples(self._layout.dimensions)
        short = np.flatnonzero(sampler.accepted < (self._settings.samples or 0))
        short = short[np.argsort(sampler.accepted[short], kind="stable")]
        listing = "; ".join(
            f"{self._name(n)} has {plural(int(sampler.accepted[n]), 'sample')} after "
            f"{plural(int(sampler.done[n]), 'simulation')}, the nearest at "
            f"a distance of {sampler.nearest[n]:.4g}"
            for n in short[:MOST_LISTED]
        ) + f"; and {len(short) - MOST_LISTED:,} more" * (len(short) > MOST_LISTED)
        if sampler.accepted.min() >= fewest:
            self._warnings += [f"some factors ended at sampler.budget: {listing}."] * bool(listing)
            return None
        if not listing:
            return (
                f"this many parameters need more samples. Set sampler.samples to at least {fewest}."
            )
        worst, pilot = short[0], sampler.first_samples(self.read)[short[0]][:, DISTANCE]
        typical = np.median(pilot) if len(pilot) else 0
        wider = max(2 * sampler.nearest[worst], 3 * sampler.tolerances[worst], typical)
        if not wider < math.inf:
            fix = "a model that does not fail there"
        elif 2 * len(short) <= len(self._rows):
            fix = f"--set abc.row_epsilon.{self._columns['row'][worst]}={wider:.3g}"
        elif np.ptp(self._transitions.factors[0].scales) == 0:
            fix = f"--set abc.epsilon={wider:.3g}"
        else:
            fix = "a wider abc.epsilon"
        return (
            f"the model can hardly produce the data: {listing}. Check the data there, raise "
            f"sampler.budget, or continue with {fix}; the other factors' samples are kept."
        )

    def _multiply(self) -> None:
        """Finds the draws, the evidence and their errors, and checks the estimates."""
        pseudo, columns = self._sampler.pseudo, self._columns
        product = Product(self._distributed, pseudo, self._factor_settings, self._samples)
        integral = product.integrate(self._layout, self._rng)
        y = integral.draws.reshape(-1, integral.draws.shape[2])
        x, constant = pseudo.unbounded.back(y), float(columns["log_constant"].sum())
        ratios, log_priors = product.log_ratio(y), pseudo.prior.log_density(x)
        extras = log_priors, ratios + constant, np.zeros(len(x))
        states: Floats = np.column_stack((self._prior.circles.wrap(x), *extras))
        self.draws = states.reshape(*integral.draws.shape[:2], -1).swapaxes(0, 1)
        log_mass, mass_error = pseudo.prior.log_mass(self._rng)
        self._add_density(integral, pseudo)

        probes = np.linspace(0, len(y) - 1, PROBES).astype(int)
        z = ((x - x.mean(axis=0)) / x.std(axis=0))[probes].T
        # These rows turn a change in the log-likelihood at the probes into the changes in the log
        # evidence, in each mean and in each log sd.
        moments = np.vstack((z, z * z / 2))
        centred = moments - moments.mean(axis=1, keepdims=True)
        effects = np.vstack((np.ones(PROBES), centred)) / PROBES
        # The factors with the fewest samples have most of the error, so theirs is found best.
        needs = np.square(columns["samples"].min() / columns["samples"])
        repeats = np.ceil(RESAMPLINGS * needs / needs.sum()).astype(np.int64)
        per_factor = product.ask("errors", y[probes], effects, repeats)
        variances, biases = np.sum(list(per_factor.values()), axis=0)
        rates = columns["samples"] / columns["simulations"]
        variances[0] += ((1 - rates) / columns["samples"]).sum()
        variances[0] += integral.variance + mass_error**2
        errors = np.sqrt(variances + biases**2)
        log_z = integral.log_value + constant - log_mass
        self._evidence = EvidenceSummary(log_z=float(log_z), standard_error=float(errors[0]))
        self._errors = errors[1:].reshape(2, -1)  # of each mean and each sd, in sd

        if np.mean(pseudo.excess(y) > -1) > 0.02:
            self._doubt(
                "the posterior reaches the edge of the region that the pilot found, so a part may "
                "be missing. Try --fresh --set sampler.refine=false."
            )
        if self._sampler.failed > MOST_FAILED * self._sampler.done.sum():
            self._doubt(
                "the model fails near the posterior, and the factors' estimates blur the edge of "
                "the region where it fails. Exclude that region by bounds or constraints."
            )
        if self._settings.density != "gaussian" and product.misfit() > MOST_MISFIT:
            self._doubt(
                "the factors have more detail than their estimates can follow, such as many modes. "
                "Narrow the prior, or use abc-pmc."
            )
        if self._settings.density == "gaussian":
            as_mixture = self._factor_settings._replace(density="mixture")
            other = Product(self._distributed, pseudo, as_mixture, self._samples)
            self._check_gaussian(effects @ (other.log_ratio(y[probes]) - ratios[probes]), errors)
        self._find_conflicts(y[probes])

    def _doubt(self, warning: str) -> None:
        """Adds a warning that more samples would not remove, and so rules out convergence."""
        self._is_doubtful = True
        self._warnings.append(warning)

    def _check_gaussian(self, changes: Floats, errors: Floats) -> None:
        """Warns if the mixture estimates would change the Gaussian result beyond its errors."""
        changes = np.abs(changes)
        limits = np.append(MOST_LOG_Z, np.full(len(changes) - 1, 2 * MOST_SHIFT))
        if (changes > np.maximum(limits, 3 * errors)).any():
            self._doubt(
                "the factors are too far from Gaussian: that changes the log evidence by about "
                f"{changes[0]:.2g}, and a mean or an sd by {changes[1:].max():.2g} sd. "
                'Set sampler.density = "mixture", which needs no new simulation.'
            )

    def _find_conflicts(self, y: Floats) -> None:
        """Names the factors that conflict with the posterior.

        It makes a likelihood ratio test of each factor, from its samples under the prior.
        """
        d, count = self._layout.dimensions, len(self._samples)
        cut = self._sampler.pseudo.cut
        first = enumerate(
            cut.wrap(rows[:, :DISTANCE]) for rows in self._sampler.first_samples(self.read)
        )
        samples = {n: points for n, points in first if len(points) >= fewest_samples(d)}
        if not samples:
            return
        factor_settings = self._factor_settings._replace(mixture=None, density="mixture", stage=0)
        prior = PseudoPrior(self._prior, None, cut.seams)
        gaps = Product(self._distributed, prior, factor_settings, samples).ask("gaps", y)
        self._columns["conflict"] = gap = np.array([gaps.get(n, np.nan) for n in range(count)])
        far = np.flatnonzero(2 * gap > stats.chi2.isf(CONFLICT / count, d))
        far = far[np.argsort(-gap[far], kind="stable")]
        self._conflicts = self._columns["row"][far].tolist()
        if len(far):
            more = f", and {len(far) - MOST_LISTED:,} more" * (len(far) > MOST_LISTED)
            self._warnings.append(
                "these observations conflict with the rest, since they need other parameter "
                f"values: {'; '.join(map(self._name, far[:MOST_LISTED]))}{more}. Check these data "
                "and the model."
            )

    def _add_density(self, integral: Integral, pseudo: PseudoPrior) -> None:
        """Adds the group `density`, if the product has a closed form or lies on a lattice."""
        variables = text_coordinate("parameter", self._layout.labels)
        if (normal := integral.normal) is not None:
            variables["mean"] = ("parameter",), normal.means[0]
            variables["covariance"] = ("parameter", "other"), normal.scales[0]
            self.groups["density"] = variables
        elif (cells := integral.cells) is not None:
            y = cells.centres[kept := cells.shares > 1e-12]
            centres = self._prior.circles.wrap(pseudo.unbounded.back(y))
            variables["point"] = ("cell", "parameter"), centres
            logs = cells.log_densities[kept] - pseudo.unbounded.log_stretch(y)
            columns = {"log_density": logs, "probability": cells.shares[kept]}
            self.groups["density"] = variables | along("cell", columns)

    def _add_factor_groups(self) -> None:
        own = along("factor", self._columns)
        self.groups["factors"] = text_coordinate("parameter", self._layout.labels) | own
        if len(points := np.vstack([rows[:, :DISTANCE] for rows in self._rows])):
            self.groups["factors"]["point"] = ("sample", "parameter"), points

    def _top_up(self, shortfall: float) -> str:
        """Returns the settings that make the errors smaller by more than this factor."""
        growth, keys = 1.5 * min(shortfall, 5) ** 2, self._settings
        words = f"sampler.samples={two_digits(growth * (keys.samples or 0))}"
        needed = growth * int(self._sampler.done.max())
        if keys.budget is not None and needed > keys.budget:  # the rarest factors must grow too
            words += f" sampler.budget={two_digits(needed)}"
        return words

    def judge(self, summary: PiecewiseSummary) -> None:
        """Puts the verdict, the evidence and the errors into the summary."""
        summary["warnings"] += self._warnings
        summary["acceptance"] = float(self._sampler.accepted.sum() / self._sampler.done.sum())
        earlier = self._sampler.earlier
        summary["piecewise"] = {"factors": len(self._rows), "pilot_simulations": earlier}
        if self._reason is not None:
            summary["verdict"] = f"NO POSTERIOR: {self._reason}"
            return
        summary["piecewise"]["conflicts"] = self._conflicts
        summary["evidence"] = self._evidence
        parameters = summary["parameters"].values()
        for parameter, mean, sd in zip(parameters, *self._errors.tolist(), strict=True):
            parameter["mcse_mean"] = math.hypot(parameter["mcse_mean"], mean * parameter["sd"])
            parameter["mcse_sd"] = sd * parameter["sd"]
        shift, error = float(self._errors.max()), self._evidence["standard_error"]
        text = (
            f"by resampling, each mean and sd is known to {shift:.2f} sd (up to {MOST_SHIFT} is "
            f"allowed), and the log evidence to {error:.2f} (up to {MOST_LOG_Z} is allowed)."
        )
        shortfall = max(shift / MOST_SHIFT, error / MOST_LOG_Z)
        has_mixed = all(parameter["rhat"] < 1.02 for parameter in parameters)
        converged = bool(shortfall <= 1 and has_mixed and not self._is_doubtful)
        summary["converged"] = converged
        summary["verdict"] = f"{'Converged' if converged else 'NOT CONVERGED'}: {text}"
        if shortfall > 1 and not self._is_doubtful:
            summary["verdict"] += f" To add samples, continue with --set {self._top_up(shortfall)}"
        elif not converged:
            summary["verdict"] += (
                " A warning says why the result cannot be trusted."
                if has_mixed
                else " The chains that sample the product of the factors did not mix."
            )
