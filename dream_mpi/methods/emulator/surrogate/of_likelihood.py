"""Emulates the log-likelihood itself, in whichever form is nearest to a quadratic."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.emulator.space import ContinuousSpace, Transform
from dream_mpi.methods.emulator.surrogate.regression import (
    LINEAR,
    QUADRATIC,
    SKEWED,
    SQUARES,
    STEEP,
    Examples,
    Tuning,
    polynomial,
    term_count,
    trend_left_out,
)
from dream_mpi.methods.emulator.surrogate.training import Training, candidate_coordinates
from dream_mpi.methods.emulator.surrogate.tuning import EXACT_ENOUGH, Tuner, unwhitened, whitened

MOST_TERMS = 1400  # of a full quadratic, which allows 51 dimensions
WARPS = (1.0, 2.0, 0.5, 0.0)  # Box-Cox powers of the drop: 2 suits a cone, and 0 a steep wall
GENTLE = 0.3  # the steepness for a function so smooth that far runs teach about near ones


class ErrorScale(NamedTuple):
    """Says that a power of one parameter multiplies the misfit, as 1 / sigma^2 does."""

    column: int
    exponent: float
    is_logarithm: bool  # whether the parameter is the logarithm of that scale

    def logs(self, positions: Floats) -> Floats:
        """Returns the log of the factor on the misfit."""
        values = positions[:, self.column]
        return self.exponent * (values if self.is_logarithm else np.log(np.maximum(values, 1e-300)))


def _error_scales(space: ContinuousSpace) -> Iterator[ErrorScale]:
    """Yields each parameter as an sd, a variance and a precision, or as the log of one."""
    for column, low in enumerate(space.bounds[:, 0]):
        exponents = (-2, -1, 1) if low >= 0 else (-2, -1)
        yield from (ErrorScale(column, exponent, bool(low < 0)) for exponent in exponents)


class Form:
    """Turns positions into a regression's inputs, and log-likelihoods into its targets and back.

    With an error scale s, the log-likelihood is a + b log s + s g(x), and g is what is fitted. That
    is exact for normal errors of unknown size, whose posterior is far from normal at a low power.
    """

    def __init__(
        self,
        space: ContinuousSpace,
        training: Training,
        transform: Transform,
        warp: float = 1.0,
        scale: ErrorScale | None = None,
    ) -> None:
        self._space, self._training, self._warp = space, training, warp
        self.transform, self.scale = transform, scale
        self.whitening = training.whitening(transform)
        self._top, self._unit = training.values.max(), training.reach / training.power
        self._usual_scale = float(np.median(scale.logs(training.good))) if scale else 0.0
        self.factors = self.inputs(training.positions, LINEAR)[2]

    def inputs(self, positions: Floats, degree: int) -> tuple[Floats, Floats, Floats]:
        """Returns the whitened inputs, the trend's terms, and the factors that divide targets."""
        positions = self._space.rounded(positions)
        white = self.whitening(self.transform(positions))
        trend = polynomial(white, degree)
        if self.scale is None:
            return white, trend, np.ones(len(white))
        logs = np.clip(self.scale.logs(positions) - self._usual_scale, -50, 50)
        factors = np.exp(logs)
        return white, np.column_stack((trend, np.expm1(-logs), logs / factors)), factors

    def examples(self, degree: int) -> Examples:
        training, warp = self._training, self._warp
        white, trend, factors = self.inputs(training.positions, degree)
        logs = np.log1p(np.minimum((self._top - training.values) / self._unit, 1e12))
        targets = (np.expm1(warp * logs) / warp if warp else logs) / factors
        units = np.exp((warp - 1) * logs) / factors
        d, terms = white.shape[1], np.arange(trend.shape[1])
        is_shrunk = (terms >= term_count(d, LINEAR)) & (terms < term_count(d, degree))
        return Examples(white, trend, targets[:, None], units, training.depths, is_shrunk)

    def values(self, targets: Floats, factors: Floats) -> Floats:
        """Returns the log-likelihoods that targets stand for. Above the best, it has no warp."""
        warped, warp = targets[:, 0] * factors, self._warp
        below = np.maximum(warped, 0)
        logs = np.log1p(warp * below) / warp if warp else below
        depths = np.expm1(np.minimum(logs, 30)) + warped - below
        return np.asarray(self._top - self._unit * depths)

    def error(self, left_out: Floats) -> float:
        """Returns the error in the log-likelihood that leave-one-out predictions show."""
        return self._training.error(self.values(left_out, self.factors))

    def error_of_trend(self, degree: int) -> float:
        try:
            return self.error(trend_left_out(self.examples(degree)))
        except np.linalg.LinAlgError:
            return np.inf


def _best_form(space: ContinuousSpace, training: Training) -> Form:
    """Returns the form in which a polynomial alone predicts best."""
    d, count = space.dimensions, len(training.tickets)
    full, squares = term_count(d, QUADRATIC), term_count(d, SQUARES)
    quick = SQUARES if count > 1.5 * squares else LINEAR
    degree = QUADRATIC if count > 1.1 * full + 3 and full <= MOST_TERMS else quick
    coordinates = candidate_coordinates(space, training.cloud)
    plain, *forms = (Form(space, training, *one) for one in itertools.product(coordinates, WARPS))
    if count > 2 * squares:
        scaled = [Form(space, training, coordinates[0], 1.0, s) for s in _error_scales(space)]
        scaled.sort(key=lambda form: form.error_of_trend(quick if d > 12 else degree))
        for form, transform in itertools.product(scaled[:2], coordinates):
            forms.append(Form(space, training, transform, 1.0, form.scale))
    # The best of many forms is partly the luckiest, so it must beat the plain one by a margin.
    return min(plain, *forms, key=lambda f: f.error_of_trend(degree) * (1 if f is plain else 1.1))


class LikelihoodEmulator:
    """Predicts the log-likelihood by a Gaussian process with a quadratic trend."""

    def __init__(self, space: ContinuousSpace, training: Training, earlier: Tuning | None) -> None:
        d, count, central = space.dimensions, len(training.tickets), training.central
        self._degree = SQUARES if count > 1.5 * term_count(d, SQUARES) else LINEAR
        if term_count(d, QUADRATIC) <= min(2 * count, MOST_TERMS):
            self._degree = QUADRATIC

        def tuner(form: Form, steepness: float) -> Tuner:
            examples, start = form.examples(self._degree), whitened(earlier, form.whitening)
            return Tuner(examples, form.error, central, steepness, start)

        form = _best_form(space, training)
        if self._degree == QUADRATIC and count > 1.5 * term_count(d, SKEWED):
            if form.error_of_trend(SKEWED) < 0.9 * form.error_of_trend(QUADRATIC):
                self._degree = SKEWED
        found = tuner(form, STEEP)
        if found.error > 3 * EXACT_ENOUGH:
            plain = Form(space, training, form.transform)
            with contextlib.suppress(np.linalg.LinAlgError):
                if (other := tuner(plain, GENTLE)).error < found.error:
                    form, found = plain, other
        found.refine()
        self._form, self._process = form, found.best
        self.training, self.error = training, found.error
        self.tuning = unwhitened(found.best.tuning, form.whitening)
        self.left_out = form.values(found.best.left_out, form.factors)
        self._usual_variance = np.median((found.best.left_out_variances * form.factors**2)[central])

    def __call__(self, positions: Floats) -> tuple[Floats, Floats]:
        """Returns the log-likelihood at each position, and the error to be expected of it."""
        white, trend, factors = self._form.inputs(positions, self._degree)
        means, variances = self._process.predict(white, trend)
        errors = self.error * factors * np.sqrt(variances / self._usual_variance)
        return self._form.values(means, factors), errors
