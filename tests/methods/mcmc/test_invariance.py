"""Each move, alone, must keep its target.

Many chains start from exact draws and use a fixed archive. They are then independent, and still
exact after any number of steps, so every statistic has a known standard error.
"""

import importlib.util
import shutil
import subprocess
import sysconfig
from itertools import product

import numpy as np
import pytest
from driving import drive, make_sampler
from scipy import stats
from support import ROOT

from dream_mpi.methods.mcmc.moves import population
from dream_mpi.stats.mixtures.coordinates import Coordinates
from dream_mpi.stats.mixtures.flow import Flow
from dream_mpi.stats.mixtures.packed import FencedMixture, Proposal
from dream_mpi.stats.mixtures.student import StudentMixture

CHAINS, STEPS = 10_000, 40
LIMIT = 5  # standard errors: with some 500 statistics here, a false alarm has odds of 1 in 3,000

MOVES = {
    "subspace": {"snooker": 0, "unit_jump": 0},
    "whole space": {"snooker": 0, "unit_jump": 0, "crossovers": 1},
    "unit jump": {"snooker": 0, "unit_jump": 1},
    "snooker": {"snooker": 1},
}
LEARNED = {"independent": 0, "wide local": 1, "local": 3, "small local": 5}  # rungs of STEPS
LEARNED |= {f"{name}, two parts": rung for name, rung in LEARNED.items() if rung in (0, 3)}
LEARNED["independent, squeezed"] = 0


def use_only(sampler, target, move):
    """Installs a proposal that fits poorly, with every kind of coordinate, for one learned move."""
    d = len(target.axes)
    bend = np.zeros((1, 1 + 2 * d))
    bend[0, [0, 1, 2 + d]] = 0.2, 1, 0.15
    scales = np.array([0.6 * np.eye(d) + 0.2, 1.5 * np.eye(d)])
    mixture = StudentMixture(np.array([0.3, 0.7]), np.outer([-0.7, 0.5], np.ones(d)), scales, 5.0)
    fence = np.tile([-4.0, 5.0], (d, 1))
    coordinates = Coordinates(np.array(target.axes, dtype=float), bend)
    proposal = Proposal.single(FencedMixture.of(fence, coordinates, [mixture]))
    if "," in move:  # a second part has a flow, and a fence through the middle of the target
        effects = np.zeros((2, 8, d))
        effects[0, :, 1:], effects[1, :, 2:] = np.c_[[0.1, -0.2, 0.1, 0, 0, 0, 0.3, 0.1]], -0.1
        if "squeezed" in move:  # many of its draws then lie closer to a surface than rounding
            effects[0, 7, -1] = -200
        shears = np.zeros((1, d, d))
        shears[0, 1, 2:] = 0.2
        flow = Flow(np.full(d, 0.3), 1.3 * np.eye(d) + np.tri(d) / 5, effects, shears)
        fence = np.vstack(([0.2, 5], fence[1:]))
        other = FencedMixture.of(fence, coordinates._replace(flow=flow), [mixture])
        proposal = Proposal([*proposal.parts, other], np.array([0.35, 0.65]))
    packed = proposal.pack()
    tables = sampler._archive.arrays()
    tables["mixtures"][0, : len(packed)] = packed
    tables["shares"][0, [0, 3 + LEARNED[move]]] = 0, 1


class CorrelatedNormal:
    parameters = {"x": {"size": 4, "start": [-2, 2]}}  # noqa: RUF012
    root = np.linalg.cholesky((np.eye(4) + 1) / 2 * np.outer([1, 2, 1, 0.5], [1, 2, 1, 0.5]))

    axes = [  # noqa: RUF012
        [-np.inf, np.inf, 0, sd, skew, 0.8] for sd, skew in ((1, 0), (2, 0.3), (1, 0), (0.5, 0))
    ]

    def draw(self, rng):
        return rng.standard_normal((CHAINS, 4)) @ self.root.T

    def to_normal(self, x):
        return np.linalg.solve(self.root, x.T).T

    def log_likelihood(self, x):
        return -0.5 * np.square(self.to_normal(x)).sum(axis=1)


class SkewedAndBounded:
    """Exp(1) from the likelihood alone, and two posteriors that need their priors."""

    parameters = {  # noqa: RUF012
        "a": {"min": 0, "start": [0, 3]},
        "b": {"prior": "gamma", "a": 2, "scale": 1},
        "c": {"prior": "halfnormal", "sd": 1},
    }
    exact = (stats.expon(), stats.gamma(2, scale=0.5), stats.truncnorm(1, np.inf, loc=-1))

    axes = ([0, np.inf, -0.5, 1, 0, 1], [0, 30, -3.5, 1, -0.2, 0.9], [-np.inf, 20, -3, 0.03, 0, 1])

    def draw(self, rng):
        return np.column_stack([marginal.rvs(CHAINS, random_state=rng) for marginal in self.exact])

    def to_normal(self, x):
        return stats.norm.ppf(np.column_stack([m.cdf(x[:, j]) for j, m in enumerate(self.exact)]))

    def log_likelihood(self, x):
        return -x.sum(axis=1)


class OnCircles:
    """Two angles that lie across their seams, one of them given the other, and a plain normal."""

    parameters = {  # noqa: RUF012
        "a": {"min": 0, "max": 2 * np.pi, "periodic": True},
        "b": {"min": -1, "max": 1, "periodic": True},
        "c": {"start": [-2, 2]},
    }
    axes = (
        [2 * np.pi, 0, 0.6, 0.9, 0, 1],
        [1, -1, 0.8, 0.35, 0.2, 0.9],
        [-np.inf, np.inf, 0, 1, 0, 1],
    )

    def draw(self, rng):
        a, gap = rng.vonmises(0.3, 1.5, CHAINS), rng.vonmises(0, 2, CHAINS)
        b = (a + gap) / np.pi % 2 - 1
        return np.column_stack((a % (2 * np.pi), b, rng.standard_normal(CHAINS)))

    def to_normal(self, x):
        angles = x[:, 0] - 0.3, np.pi * (x[:, 1] + 1) - x[:, 0]
        around = ((own + np.pi) % (2 * np.pi) - np.pi for own in angles)
        shares = [
            stats.vonmises.cdf(own, kappa) for own, kappa in zip(around, (1.5, 2), strict=True)
        ]
        return np.column_stack((*stats.norm.ppf(shares), x[:, 2]))

    def log_likelihood(self, x):
        a, b, c = x.T
        return 1.5 * np.cos(a - 0.3) + 2 * np.cos(np.pi * (b + 1) - a) - c * c / 2


def worst_error(target, move, tries):
    """In standard errors, among the means, variances and covariances of the normal scores."""
    start = target.draw(np.random.default_rng(7))
    sampler = make_sampler(
        target.parameters,
        initial=start.tolist(),
        generations=STEPS,
        warmup=0,
        archive_start=500,
        tries=tries,
        **MOVES.get(move, {"method": "dream-mix"}),
    )
    if move == "probe":
        sampler._archive.arrays()["shares"][0, 2] = 1
    if move in LEARNED:
        use_only(sampler, target, move)
    end = drive(sampler, target.log_likelihood)["draws"][-1, :, : start.shape[1]]
    assert np.mean(np.any(end != start, axis=1)) > 0.9, "chains that stay put keep any target"
    z = target.to_normal(end)
    products = z.T @ z / CHAINS
    errors = [
        *z.mean(axis=0),
        *(np.diag(products) - 1) / np.sqrt(2),
        *products[np.triu_indices_from(products, 1)],
    ]
    return np.abs(errors).max() * np.sqrt(CHAINS)


@pytest.mark.parametrize(
    "target",
    [
        pytest.param(CorrelatedNormal(), marks=pytest.mark.slow),
        SkewedAndBounded(),
        pytest.param(OnCircles(), marks=pytest.mark.slow),
    ],
    ids=type,
)
@pytest.mark.parametrize(
    ("move", "tries"), [*product(MOVES, [1, 3]), *product([*LEARNED, "probe"], [1])]
)
def test_move_keeps_target(move, tries, target):
    assert worst_error(target, move, tries) < LIMIT


MISTAKES = {
    "no Jacobian": (("coordinates.c", "log_jacobian += log(slope)", ""), ("independent", 1)),
    "local step from a component chosen by weight": (
        ("mixture.c", "[WEIGHT] : responsibility[k]", "[WEIGHT] : component(q, k)[WEIGHT]"),
        ("local", 1),
    ),
    "no Jacobian of the flow": (
        ("flow.c", "log_jacobian -= log_scale;", ""),
        ("independent, two parts", 1),
    ),
    "local step from a part chosen by weight": (
        ("mixture.c", "q.weight : shares[m]", "q.weight : q.weight"),
        ("local, two parts", 1),
    ),
    "step beyond the fence of its part": (
        ("mixture.c", "return is_fenced_in(q, to) &&", "return"),
        ("independent, two parts", 1),
    ),
    "no check for a draw that rounding has displaced": (
        ("mixture.c", "log(ratio) < LARGEST_LOSS", "log(ratio) < INFINITY"),
        ("independent, squeezed", 1),
    ),
    "no snooker factor": (
        ("moves.c", "(double)(dimensions - 1) * log(fabs(1 + step))", "0"),
        ("snooker", 1),
    ),
    "multi-try ratio upside down": (
        ("step.c", "< forward - backward", "< backward - forward"),
        ("subspace", 3),
    ),
    "references around the current state": (
        ("step.c", "fill(&c, slot_row(&c, slot), c.factor[slot]", "fill(&c, c.current, 0"),
        ("subspace", 3),
    ),
    "snooker references without their origin's factor": (
        ("step.c", "slot_row(&c, slot), c.factor[slot]", "slot_row(&c, slot), 0"),
        ("snooker", 3),
    ),
    "circle whose wrap mirrors": (
        (
            "core.h",
            "low + (offset - period * floor(offset / period))",
            "low + fmod(fabs(offset), period)",
        ),
        ("whole space", 1),
    ),
    "circle on which the snooker's line goes on": (
        ("moves.c", "fabs((1 + step) * offset) >= period / 2", "0"),
        ("snooker", 1),
    ),
    "circle on which a learned move passes the cut": (
        ("coordinates.c", "fabs(value - a->centre) < period / 2", "1"),
        ("wide local", 1),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("mistake", MISTAKES)
def test_the_check_catches(mistake, tmp_path, monkeypatch):
    """Builds the C core with the mistake put in."""
    (file, right, wrong), (move, tries) = MISTAKES[mistake]
    source = shutil.copytree(ROOT / "dream_mpi/native", tmp_path / "native")
    text = (source / file).read_text()
    assert text.count(right) == 1
    (source / file).write_text(text.replace(right, wrong))
    library, include = tmp_path / "core.so", sysconfig.get_paths()["include"]
    flags = ["-O1", "-shared", "-fPIC", f"-I{include}", "-o", library]
    subprocess.run(["cc", *flags, *source.glob("*.c"), "-lm"], check=True, timeout=120)
    spec = importlib.util.spec_from_file_location("core", library)
    broken = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(broken)
    monkeypatch.setattr(population, "core", broken)
    target = OnCircles() if mistake.startswith("circle") else CorrelatedNormal()
    assert worst_error(target, move, tries) > LIMIT
