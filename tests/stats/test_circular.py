"""Circular estimates agree with SciPy's, and do not depend on where the seam is."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dream_mpi.stats.circular import sparsest_place, wrap
from dream_mpi.stats.estimates import estimate


@given(st.floats(-1e6, 1e6), st.floats(-100, 100), st.floats(0.01, 1000))
def test_a_wrap_moves_by_whole_periods_and_only_what_is_outside(value, seam, period):
    wrapped = float(wrap(np.array(value), seam, period))
    turns = (wrapped - value) / period
    assert seam <= wrapped <= seam + period and abs(turns - round(turns)) < 1e-6
    assert wrapped == value or not 0 <= value - seam < period


@pytest.mark.parametrize("centre", [1, 90, 181, 359])
def test_estimates_turn_with_the_draws(centre):
    offsets = np.degrees(np.random.default_rng(0).vonmises(0, 20, (4, 500)))
    draws, plain = (centre + offsets) % 360, estimate(offsets)
    found = estimate(draws, (0, 360))
    assert found["mean"] == pytest.approx(stats.circmean(draws, high=360))
    assert found["sd"] == pytest.approx(stats.circstd(draws, high=360))
    for key in ("q2.5", "q50", "q97.5"):
        assert found[key] == pytest.approx((centre + plain[key]) % 360)
    for key in ("rhat", "ess_bulk", "ess_tail"):
        assert found[key] == pytest.approx(plain[key])
    assert found["mcse_mean"] == pytest.approx(plain["mcse_mean"], rel=0.05)


def test_chains_on_opposite_sides_have_not_mixed():
    draws = np.random.default_rng(0).normal([[0], [0], [180], [180]], 3, (4, 200)) % 360
    assert estimate(draws, (0, 360))["rhat"] > 1.5


def test_a_very_narrow_posterior_keeps_its_sd():
    draws = np.random.default_rng(0).normal(0, 1e-9, (2, 200))
    assert estimate(draws % 1, (0, 1))["sd"] == pytest.approx(draws.std(), rel=1e-5)


def test_the_seam_splits_neither_of_two_opposite_modes():
    values = np.random.default_rng(0).normal(np.repeat([0, 180], [900, 100]), 5)
    assert 30 < sparsest_place(values, 0, 360, None) % 180 < 150
