"""Looks among all runs for signs of a basin that is not known yet.

A run on the slope of a narrow basin has a low likelihood, so its value alone does not reveal the
basin. But the run is better than others at the same distance from the known basins.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import pdist, squareform

from dream_mpi.arrays import Bools, Floats, Ints
from dream_mpi.methods.emulator.basins.basin import NONE, Standing
from dream_mpi.methods.emulator.basins.collection import Basins
from dream_mpi.methods.emulator.runs import EMULATED, Runs
from dream_mpi.methods.emulator.space import ContinuousSpace, Frame, squared_lengths
from dream_mpi.methods.emulator.surrogate.support import is_above_floor, is_usable
from dream_mpi.methods.emulator.surrogate.training import reach
from dream_mpi.methods.emulator.surrogate.tuning import EXACT_ENOUGH
from dream_mpi.methods.modes.seeds import isolation

# A seed is a run around which a new basin is begun.
MOST_SEEDS, SEEDS_AT_A_TIME = 60, 2  # in a whole run, and per fit
MOST_EXAMINED, MOST_ISOLATED = 60, 2  # the surprising and the isolated runs that a fit considers
RUNS_PER_GROUP = 25  # the fewest runs at a similar distance with which a run is compared
SECOND_CLIMBS = 3  # that are begun together
WELL_PREDICTED = 8.0  # an error in log-likelihood, below which a run is no surprise
MOST_MISFIT = 0.4  # the log of the ratio of a true drop to that of normal basins


class Surprises(NamedTuple):
    """Compares each run's drop below the highest peak with those of runs as far from any basin."""

    sizes: Floats  # the log of the usual drop over its own
    scores: Floats  # the sizes, in robust sds
    drops: Floats


class Drops(NamedTuple):
    """Says how far some runs lie below the highest peak, and would if every basin were normal."""

    true: Floats
    expected: Floats
    is_outside: Bools  # of every basin's bulk


def _drops(space: ContinuousSpace, runs: Runs, basins: Basins, tickets: Ints) -> Drops:
    d, heights = space.dimensions, runs.heights[tickets]
    known = [b for b in basins.all if b.standing != Standing.MERGED and b.best != NONE]
    expected, is_outside = np.full(len(tickets), -np.inf), np.ones(len(tickets), dtype=bool)
    for basin in known:
        squares = squared_lengths(Frame.of(space.logarithmic, basin.cloud)(runs.positions[tickets]))
        expected = np.maximum(expected, basin.peak - squares / (2 * basin.power))
        is_outside &= squares > d + 5 * math.sqrt(2 * d) + 5
    top = max(heights.max(initial=-np.inf), *(basin.peak for basin in known))
    return Drops(top - heights, top - expected, is_outside)


def falls_off_normally(space: ContinuousSpace, runs: Runs, basins: Basins) -> bool:
    """Says whether most runs far from the basins are about as poor as normal basins would be.

    Only then can a run in an unknown basin be relied on to stand out. Those that an emulator
    proposed do not count, since they were chosen to be good.
    """
    d = space.dimensions
    tickets = np.flatnonzero(runs.is_unguided & is_usable(runs.values[: runs.known], d))
    true, expected, is_outside = _drops(space, runs, basins, tickets)
    misfits = np.abs(np.log((true + d) / (expected + d)))[is_outside]
    return not len(misfits) or bool(np.quantile(misfits, 0.75) < MOST_MISFIT)


def _surprises(space: ContinuousSpace, runs: Runs, basins: Basins, tickets: Ints) -> Surprises:
    drops, expected, is_outside = _drops(space, runs, basins, tickets)
    logs, distances = np.log(drops + space.dimensions), np.log(expected + space.dimensions)
    sizes, scores = np.zeros((2, len(tickets)))
    order = np.argsort(distances, kind="stable")
    if len(order := order[is_outside[order]]) >= RUNS_PER_GROUP:
        groups = np.array_split(order, min(len(order) // RUNS_PER_GROUP, 30))
        middles = [np.median(distances[rows]) for rows in groups]
        usual = np.maximum.accumulate([np.median(logs[rows]) for rows in groups])
        usual = np.interp(distances, middles, usual) + np.minimum(distances - middles[0], 0)
        sizes[order] = (usual - logs)[order]
        for rows in groups:
            spread = 1.48 * np.median(np.abs(sizes[rows] - np.median(sizes[rows])))
            scores[rows] = sizes[rows] / (spread + 0.01)
    return Surprises(sizes, scores, drops)


def _anomalies(runs: Runs, basins: Basins, tickets: Ints) -> Ints:
    """Returns the given runs that are better than predicted, if most are predicted exactly."""
    surrogates = [fit.surrogate for fit in basins.fits.values()]
    if not len(tickets) or any(surrogate.error > EXACT_ENOUGH for surrogate in surrogates):
        return tickets[:0]
    predicted = np.max([surrogate.left_out(runs, tickets) for surrogate in surrogates], axis=0)
    excess = runs.values[tickets] - predicted
    if not (usual := np.quantile(np.abs(excess), 0.75)) < 1:
        return tickets[:0]
    return np.asarray(tickets[excess > max(20 * usual, 0.1 if len(surrogates) == 1 else 1)])


def has_seeds_left(basins: Basins) -> bool:
    """Says whether the search may still begin basins."""
    return sum(basin.seed != NONE for basin in basins.all) < MOST_SEEDS


def most_isolated(runs: Runs, tops: list[int], frame: Frame) -> Ints:
    """Returns the runs that are furthest from any better one, of those that no emulator proposed.

    Beside a funnel or a bend, this tells more than the distance from a basin does. The basins'
    `tops` count as better runs, but are not returned.
    """
    heights = runs.heights
    is_drawn = runs.is_unguided & (heights > -np.inf)
    is_drawn &= is_above_floor(runs.values[: runs.known])  # on a floor, there is nothing to climb
    tickets = np.union1d(np.flatnonzero(is_drawn), tops).astype(np.int64)
    gaps = isolation(frame(runs.positions[tickets]), heights[tickets])
    ranked = tickets[np.argsort(-gaps, kind="stable")]
    return np.asarray(ranked[~np.isin(ranked, tops)][:MOST_ISOLATED])


def find_seeds(
    space: ContinuousSpace, runs: Runs, basins: Basins, frame: Frame, found: int, fruitless: int
) -> list[int]:
    """Returns the runs around which new basins should be begun.

    `found` basins hold mass, and `fruitless` have been begun since the last of those was found.
    The larger `fruitless` is, the more a run must stand out, unless it is among the most isolated.
    `frame` whitens the prior.
    """
    seeds = [basin.seed for basin in basins.all if basin.seed != NONE]
    if not (has_seeds_left(basins) and basins.fits):
        return []
    d = space.dimensions
    tickets = np.flatnonzero(is_usable(runs.values[: runs.known], d))
    empty = basins.having(Standing.EMPTY)
    sizes, scores, drops = _surprises(space, runs, basins, tickets)
    is_clear = (sizes > 1) & (drops < d + 10)  # as good as a posterior's draw, and far from it
    anomalies = np.empty(0, dtype=np.int64)
    if fruitless < 4 * found - 1:
        anomalies = _anomalies(runs, basins, tickets[drops > reach(d)])
        is_clear |= ((sizes > 0.2) & (scores > 5)) | np.isin(tickets, anomalies)
    is_wanted = is_clear | ((sizes > (0.4 if found == 1 else 0.15)) & (fruitless < 4 * found - 2))
    is_wanted &= ~np.isin(runs.basins[tickets], empty) & ~np.isin(tickets, seeds)
    # A weighted run that its emulator predicted lies in a tail that is already covered.
    misses = np.abs(runs.planned[tickets, EMULATED] - runs.values[tickets])
    is_wanted &= np.isnan(runs.log_weights[tickets]) | ~(misses < WELL_PREDICTED)
    order = np.lexsort((-sizes, ~is_clear))
    tickets = tickets[order[is_wanted[order]][:MOST_EXAMINED]]
    isolated = most_isolated(runs, basins.tops, frame)
    tickets = np.append(tickets, isolated[~np.isin(runs.basins[isolated], empty)])

    def distance(ticket: int, others: list[int]) -> float:
        offsets = frame(runs.positions[others]) - frame(runs.positions[[ticket]])
        return float(squared_lengths(offsets).min(initial=np.inf))

    tops = [basins.all[number].best for number in basins.fits]
    climbing = (basins.all[number] for number in basins.having(Standing.CLIMBING))
    tried = seeds + [basin.best for basin in climbing if NONE not in (basin.seed, basin.best)]
    chosen: list[int] = []
    for ticket in tickets.tolist():
        explanations = (
            fit.surrogate.explains(runs, np.array([ticket]), fit.level.positions)[0]
            for fit in basins.fits.values()
        )
        is_apart = distance(ticket, tried + chosen) > 0.4 * distance(ticket, tops)
        if is_apart and (ticket in anomalies or not any(explanations)):
            chosen.append(ticket)
            if len(chosen) == SEEDS_AT_A_TIME:
                break
    return chosen


def left_behind(runs: Runs, starts: Ints, basins: Basins, frame: Frame) -> list[int]:
    """Returns the runs that were among the best of their time, and are far from any better one.

    A long climb through a rugged likelihood passes forks, and these runs lie on the ways that it
    did not take. This is nearest-better clustering (Preuss 2010). `starts` has the first ticket of
    each fit, and `frame` whitens the prior.
    """
    heights, d, leader = runs.heights, runs.positions.shape[1], basins.all[basins.leader]
    parts = np.split(np.arange(runs.known), starts[starts < runs.known])
    ranked = (runs.best_first(part) for part in parts)
    tickets = np.concatenate([part[: len(part) // 10] for part in ranked])[:2000]
    tickets = tickets[heights[tickets] > -np.inf]
    # A parameter counts for more if the posterior fixes it.
    scaled = frame(runs.positions[tickets]) / np.sqrt(frame(leader.cloud).var(axis=0) + 0.1)
    gaps = squareform(pdist(scaled, "sqeuclidean"))
    gaps[heights[tickets][:, None] >= heights[tickets]] = np.inf
    drops = heights.max() - heights[tickets]
    scores = np.where(drops > 2 * reach(d), gaps.min(axis=1) / (drops + d), 0)
    scores[np.isin(tickets, [basin.seed for basin in basins.all])] = 0
    order = np.argsort(-np.nan_to_num(scores, posinf=0), kind="stable")[:SECOND_CLIMBS]
    return [int(tickets[row]) for row in order if scores[row] > 0]


def relabelled(space: ContinuousSpace, runs: Runs, basins: Basins) -> Floats:
    """Returns the positions to which symmetries would take the best runs of the settled basins.

    If one basin is another with its parameters in a different order, as with the components of a
    mixture, then that reordering leads from every basin to one more.
    """
    settled = [basin for basin in basins.all if basins.has_peaked(basin)]
    tops = runs.positions[[basin.best for basin in settled]]
    sds = np.array([basin.cloud.std(axis=0) for basin in settled])
    copies = tops
    for one, other in itertools.permutations(range(len(tops)), 2):
        costs = np.square(tops[other][:, None] - tops[one]) / (
            sds[other][:, None] ** 2 + sds[one] ** 2
        )
        order = linear_sum_assignment(costs + 1e-3 * (1 - np.eye(len(costs))))[1]
        if costs[np.arange(len(order)), order].mean() < 4:
            copies = np.vstack((copies, copies[:, order]))[:500]
    kept = list(tops)
    for copy in copies[space.log_prior(copies) > -np.inf]:
        if np.square((np.array(kept) - copy) / sds.max(axis=0)).mean(axis=1).min() > 16:
            kept.append(copy)
    return np.array(kept)[len(tops) :]


def draw_near(
    space: ContinuousSpace,
    frame: Frame,
    centres: Floats,
    radius: float,
    rng: np.random.Generator,
    count: int,
) -> Floats:
    """Draws positions that the prior allows around some centres, `radius` sds of a frame away."""
    found, white = np.empty((0, space.dimensions)), frame(centres)
    while len(found) < count and radius > 1e-12:
        steps = radius * rng.standard_normal((4 * count, space.dimensions))
        more = frame.back(white[rng.integers(len(white), size=len(steps))] + steps)
        more = more[space.log_prior(more) > -np.inf]
        found, radius = np.vstack((found, more)), radius * (0.7 if len(more) < count / 8 else 1)
    return np.vstack((found, np.resize(centres, (count, space.dimensions))))[:count]
