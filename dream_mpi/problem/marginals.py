"""Reads one parameter's table, such as `{ prior = "normal", mean = 0, sd = 2, min = 0 }`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats

from dream_mpi.arrays import Floats
from dream_mpi.config.values import is_number
from dream_mpi.errors import SettingError, suggest
from dream_mpi.problem.grid import Grid, make_grid

# The families whose density the C core knows, numbered as in native/core.h.
FLAT, GAUSSIAN, LOGNORMAL, LOGUNIFORM = range(4)

MOST_SUMMED = 200_000  # values of a grid; where there are more, the far ones count as an integral

_COMMON = ("prior", "min", "max", "size", "start", "step", "periodic")
_CIRCULAR = ("scipy.stats.vonmises", "scipy.stats.wrapcauchy")  # of period 2 pi, times the scale
_SPREADS = ("sd", "sdlog", "scale")
_PLAIN = {
    "normal": ("mean", "sd"),
    "halfnormal": ("sd",),
    "lognormal": ("meanlog", "sdlog"),
    "loguniform": ("min", "max"),
    "uniform": ("min", "max"),
}
_JOINT = ("multivariate_normal", "multivariate_t", "simplex", "dirichlet", "permutation")


@dataclass(frozen=True)
class Marginal:
    """Holds the prior of one number: a distribution cut to [low, high], or flat and improper."""

    key: str
    low: float
    high: float
    start: tuple[float, float] | None
    family: Any = None  # a scipy.stats distribution; None if improper
    keywords: Mapping[str, float] = field(default_factory=dict)
    plain: tuple[int, float, float] | None = (FLAT, 0.0, 1.0)  # family, centre, spread
    log_constant: float = 0.0  # what the density, from C or from SciPy, lacks to integrate to 1
    grid: Grid | None = None  # of a discrete parameter; low and high are then on it
    # The total mass below each value of the grid, starting at the value with number `first`.
    masses: Floats | None = field(default=None, compare=False)
    first: float = 0.0
    period: float = 0.0  # if above 0, low + period is the same place as low

    @property
    def is_counted(self) -> bool:
        """Tells whether the family itself is discrete."""
        return isinstance(self.family, stats.rv_discrete)

    def quantile(self, share: Floats) -> Floats:
        """Maps numbers between 0 and 1 to values, so that uniform numbers give prior draws."""
        if self.family is stats.vonmises:  # whose own inverse is slow, and knows only one turn
            values = self.nearest(self._by_bisection(share))
        else:
            near, far, inverse = _tail_areas(self.family, self.keywords, self.low, self.high)
            values = self.nearest(inverse(near + share * (far - near), **self.keywords))
        if self.grid is None or self.masses is None:
            return values
        summed = (share >= self.masses[0]) & (share < self.masses[-1])
        index = self.first + np.searchsorted(self.masses, share, "right") - 1
        return np.where(summed, self.grid.value(index), values)

    def _by_bisection(self, share: Floats) -> Floats:
        near, far = self.family.cdf([self.low, self.high], **self.keywords)
        wanted, values = near + share * (far - near), np.full(np.shape(share), self.low)
        for step in (self.high - self.low) / 2.0 ** np.arange(1, 46):
            values += step * (self.family.cdf(values + step, **self.keywords) <= wanted)
        return values

    def nearest(self, values: Floats) -> Floats:
        """Returns the nearest values that the parameter can take."""
        values = np.clip(values, self.low, self.high)
        return values if self.grid is None else self.grid.value(self.grid.number(values))


def parse_marginals(key: str, table: Mapping[str, Any], size: int | None) -> list[Marginal]:
    """Returns one marginal per entry. For a vector, any number may be a list with one per entry."""
    name, required, optional = _find_family(key, table)
    check_keys(key, table, name, required, (*optional, *_COMMON))
    numeric = [given for given in table if given not in ("prior", "size", "start", "periodic")]
    columns = {given: read_numbers(f"{key}.{given}", table[given], size) for given in numeric}
    starts = read_ranges(f"{key}.start", table.get("start"), size)
    flags = _read_flags(f"{key}.periodic", table.get("periodic"), size)
    entries = list(zip(starts, flags, *columns.values(), strict=True))
    made = {
        entry: _marginal(key, name, dict(zip(columns, entry[2:], strict=True)), *entry[:2])
        for entry in dict.fromkeys(entries)
    }
    return [made[entry] for entry in entries]


def check_keys(
    key: str, table: Mapping[str, Any], name: str, required: Sequence[str], optional: Sequence[str]
) -> None:
    """Raises `SettingError` if the table of the prior `name` has an unknown key or lacks one."""
    known = (*required, *optional)
    for given in (given for given in table if given not in known):
        family = f"for the {name} prior" if name else "without a prior"
        raise SettingError(f"{key}.{given}", f"unknown key {family}. {suggest(given, known)}")
    for missing in (needed for needed in required if needed not in table):
        raise SettingError(
            f"{key}.{missing}", f"is missing. The {name} prior needs {' and '.join(required)}."
        )


def _find_family(
    key: str, table: Mapping[str, Any]
) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    """Returns the prior's name, its required keywords and its optional keywords."""
    name = table.get("prior")
    if name is None:
        return "", (), ()
    if not isinstance(name, str):
        raise SettingError(f"{key}.prior", f'must be a name such as "normal", not {name!r}.')
    family = getattr(stats, name, None)
    if isinstance(family, stats.rv_continuous):
        shapes = tuple((family.shapes or "").replace(",", " ").split())
        # `uniform` and `loguniform` have both spellings; the keywords tell which is meant.
        if name not in _PLAIN or any(word in table for word in (*shapes, "loc", "scale")):
            return f"scipy.stats.{name}", shapes, ("loc", "scale")
    if name in _PLAIN:
        return name, _PLAIN[name], ()
    if isinstance(family, stats.rv_discrete):
        shapes = tuple((family.shapes or "").replace(",", " ").split())
        return f"scipy.stats.{name}", shapes, ("loc",)
    offer = suggest({"gaussian": "normal"}.get(name.lower(), name), prior_names())
    raise SettingError(f"{key}.prior", f"{name!r} is not a known prior. {offer}")


def prior_names() -> list[str]:
    """Returns the name of every prior: the plain ones, the joint ones, and those of SciPy."""
    kinds = stats.rv_continuous, stats.rv_discrete
    from_scipy = (name for name, found in vars(stats).items() if isinstance(found, kinds))
    return list(dict.fromkeys((*_PLAIN, *_JOINT, *from_scipy)))


def read_numbers(key: str, value: Any, size: int | None) -> list[float]:
    """Returns one number per entry, from a single number or from a list of `size` numbers."""
    values = value if size and isinstance(value, list) else [value] * (size or 1)
    if len(values) != (size or 1) or not all(map(is_number, values)):
        wanted = f"a number or a list of {size} numbers" if size else "a number"
        raise SettingError(key, f"must be {wanted}, not {value!r}.")
    return [float(number) for number in values]


def read_ranges(key: str, value: Any, size: int | None) -> list[tuple[float, float] | None]:
    """Returns a range or None per entry, from a single [low, high] or from a list of them."""
    if value is None:
        return [None] * (size or 1)
    nested = size and isinstance(value, list) and len(value) == size and isinstance(value[0], list)
    pairs = value if nested else [value] * (size or 1)
    for pair in pairs:
        two = isinstance(pair, list) and len(pair) == 2 and all(map(is_number, pair))
        if not (two and 0 < pair[1] - pair[0] < math.inf):
            raise SettingError(
                key,
                f"must be a range [low, high] with low below high, not {pair!r}. "
                "Starting points go in sampler.initial.",
            )
    return [(float(low), float(high)) for low, high in pairs]


def _read_flags(key: str, value: Any, size: int | None) -> list[bool | None]:
    flags = value if size and isinstance(value, list) else [value] * (size or 1)
    if len(flags) != (size or 1) or not all(isinstance(flag, bool | None) for flag in flags):
        wanted = f", or a list of {size} such values" * bool(size)
        raise SettingError(key, f"must be true or false{wanted}, not {value!r}.")
    return flags


def _marginal(
    key: str,
    name: str,
    numbers: dict[str, float],
    start: tuple[float, float] | None,
    is_periodic: bool | None,
) -> Marginal:
    """Returns one marginal. By default, a circular prior over one whole turn is periodic."""
    if name in _CIRCULAR:
        is_periodic = _fit_one_turn(name, numbers, is_periodic)
    low, high, step = (numbers.get(word, math.nan) for word in ("min", "max", "step"))
    if not is_periodic:
        return _on_a_line(key, name, numbers, start)
    if not math.isfinite(period := high - low):
        raise SettingError(
            f"{key}.periodic", "needs min and max, where the circle closes. Give both."
        )
    marginal = _on_a_line(
        key, name, numbers | ({"max": high - step / 2} if step > 0 else {}), start
    )
    if marginal.grid is not None and not abs(period / step - round(period / step)) < 1e-6:
        raise SettingError(
            f"{key}.step", "must divide the period, max - min, evenly. Give a step that does."
        )
    if marginal.low != low or marginal.high < high - (1.5 * step if step > 0 else 1e-9 * period):
        raise SettingError(
            f"{key}.periodic",
            f"needs a prior that reaches from min to max, and {name} does not. "
            "Change the prior or the bounds.",
        )
    return replace(marginal, period=period)


def _fit_one_turn(name: str, numbers: dict[str, float], is_periodic: bool | None) -> bool:
    """Completes the bounds and the scale of a circular prior, and says whether it is periodic.

    SciPy's von Mises density repeats for ever, so it must have bounds.
    """
    span = numbers.get("max", math.inf) - numbers.get("min", -math.inf)
    if is_periodic and 0 < span < math.inf:
        numbers.setdefault("scale", span / (2 * math.pi))
    turn, centre = 2 * math.pi * numbers.get("scale", 1.0), numbers.get("loc", 0.0)
    first = centre - turn / 2 if name.endswith("vonmises") else centre
    if span == math.inf and turn > 0:
        low, high = numbers.get("min", -math.inf), numbers.get("max", math.inf)
        if not name.endswith("vonmises") and (low > first or high < first + turn):
            return bool(is_periodic)
        if name.endswith("vonmises") and math.isfinite(min(abs(low), abs(high))):
            first = low if math.isfinite(low) else high - turn
        numbers["min"], numbers["max"], span = first, first + turn, turn
    is_whole = name.endswith("vonmises") or (numbers.get("min") == first and span <= turn)
    return is_whole and abs(span - turn) < 0.01 * turn if is_periodic is None else is_periodic


def _on_a_line(
    key: str, name: str, numbers: dict[str, float], start: tuple[float, float] | None
) -> Marginal:
    """Returns a continuous or discrete marginal that is not periodic."""
    step, low, high = numbers.pop("step", None), numbers.get("min"), numbers.get("max")
    marginal = _cut_distribution(key, name, numbers, start)
    if marginal.is_counted:
        if step not in (None, 1):
            raise SettingError(f"{key}.step", f"{name} always has a step of 1. Remove this key.")
        return replace(marginal, grid=make_grid(key, numbers.get("loc", 0.0), 1.0))
    if step is None:
        return marginal
    origin = next((end for end in (low, high) if end is not None and math.isfinite(end)), 0.0)
    return _on_grid(marginal, make_grid(key, origin, step))


def _on_grid(marginal: Marginal, grid: Grid) -> Marginal:
    """Returns the marginal on a grid, where each value has a mass in proportion to the density."""
    low, high = grid.within(marginal.low, marginal.high)
    if not low < high:
        raise SettingError(f"{marginal.key}.step", "leaves fewer than two values. Make it smaller.")
    discrete = replace(marginal, low=low, high=high, grid=grid)
    if marginal.family is None:
        return discrete
    least, middle, most = grid.number(discrete.quantile(np.array([1e-14, 0.5, 1 - 1e-14])))
    first = max(least - 2, middle - MOST_SUMMED // 2, grid.number(low))
    last = min(most + 2, middle + MOST_SUMMED // 2, grid.number(high))
    values = grid.value(np.arange(first, last + 1))
    family, keywords = marginal.family, marginal.keywords
    if marginal.plain is not None and marginal.plain[0] == FLAT:
        densities = np.full(len(values), 1 / keywords["scale"])  # loc + scale may round below max
        beyond = densities[0] * np.array([first - grid.number(low), grid.number(high) - last])
    else:
        with np.errstate(all="ignore"):
            densities = np.nan_to_num(family.pdf(values, **keywords), posinf=0)
        half = grid.step / 2
        tails = [(low - half, values[0] - half), (values[-1] + half, high + half)]
        beyond = np.array([_mass(family, keywords, *ends) for ends in tails]) / grid.step
    if not (total := densities.sum() + beyond.sum()) > 0:
        raise SettingError(
            f"{marginal.key}.step",
            "is so large that the prior is zero at every value. Make it smaller.",
        )
    cut = _mass(family, keywords, marginal.low, marginal.high)
    log_constant = marginal.log_constant + math.log(cut / total)
    masses = np.cumsum(np.concatenate((beyond[:1], densities))) / total
    return replace(discrete, log_constant=log_constant, masses=masses, first=first)


def _cut_distribution(
    key: str, name: str, numbers: dict[str, float], start: tuple[float, float] | None
) -> Marginal:
    """Returns the named distribution, cut to min and max and normalised between them."""
    low, high = numbers.pop("min", -math.inf), numbers.pop("max", math.inf)
    if low >= high:
        raise SettingError(key, f"min = {low:g} is not below max = {high:g}. Correct the bounds.")
    for word, number in numbers.items():
        if not math.isfinite(number) or (word in _SPREADS and number <= 0):
            wanted = "a finite number" + " above 0" * (word in _SPREADS)
            raise SettingError(f"{key}.{word}", f"cannot be {number:g}. Give {wanted}.")
    if not name and math.isinf(high - low):
        return Marginal(key, low, high, _clip(key, start, low, high))

    family, keywords, plain, log_constant = _distribution(key, name, numbers, low, high)
    with np.errstate(all="ignore"):
        support = [float(end) for end in family.support(**keywords)]
    if math.isnan(support[0]):
        given = ", ".join(f"{word} = {number:g}" for word, number in numbers.items())
        raise SettingError(key, f"{name} does not allow {given}. See its page in SciPy's manual.")
    if name not in ("", "uniform"):  # whose own bounds are exact, unlike loc + scale
        low, high = max(low, support[0]), min(high, support[1])
    if isinstance(family, stats.rv_discrete):
        low, high = make_grid(key, keywords.get("loc", 0.0), 1.0).within(low, high)
    if low >= high or not (mass := _mass(family, keywords, low, high)) > 0:
        raise SettingError(key, f"the {name} prior has no mass between min and max. Widen them.")
    log_constant -= math.log(mass)
    start = _clip(key, start, low, high)
    return Marginal(key, low, high, start, family, keywords, plain, log_constant)


def _distribution(
    key: str, name: str, numbers: dict[str, float], low: float, high: float
) -> tuple[Any, dict[str, float], tuple[int, float, float] | None, float]:
    """Returns the SciPy family and keywords, the form for the C core, and its log constant."""
    if name.startswith("scipy"):
        return getattr(stats, name.rpartition(".")[2]), numbers, None, 0.0
    if name in ("normal", "halfnormal", "lognormal"):
        centre = numbers.get("mean", numbers.get("meanlog", 0.0))
        spread = numbers.get("sd") or numbers["sdlog"]
        log_constant = -math.log(spread) - math.log(2 * math.pi) / 2
        if name == "normal":
            keywords = {"loc": centre, "scale": spread}
            return stats.norm, keywords, (GAUSSIAN, centre, spread), log_constant
        if name == "halfnormal":
            log_constant += math.log(2)
            return stats.halfnorm, {"scale": spread}, (GAUSSIAN, 0.0, spread), log_constant
        if abs(centre) > 700:
            raise SettingError(f"{key}.meanlog", "is too large. It is the mean of the logarithm.")
        keywords = {"s": spread, "scale": math.exp(centre)}
        return stats.lognorm, keywords, (LOGNORMAL, centre, spread), log_constant
    if math.isinf(high - low) or (name == "loguniform" and low <= 0):
        wanted = "finite and above 0" if name == "loguniform" else "finite"
        raise SettingError(key, f"min and max of the {name} prior must be {wanted}. Correct them.")
    if name == "loguniform":
        log_constant = -math.log(math.log(high) - math.log(low))
        return stats.loguniform, {"a": low, "b": high}, (LOGUNIFORM, 0.0, 1.0), log_constant
    keywords = {"loc": low, "scale": high - low}
    return stats.uniform, keywords, (FLAT, 0.0, 1.0), -math.log(high - low)


def _mass(family: Any, keywords: Mapping[str, float], low: float, high: float) -> float:
    near, far, _ = _tail_areas(family, keywords, low, high)
    return abs(far - near)


def _tail_areas(
    family: Any, keywords: Mapping[str, float], low: float, high: float
) -> tuple[float, float, Any]:
    """Returns the tail areas at both bounds, and their inverse, from the more precise tail."""
    if isinstance(family, stats.rv_discrete):
        low -= 1  # so that its own mass counts
    upper = family.cdf(low, **keywords) > 0.5
    area, inverse = (family.sf, family.isf) if upper else (family.cdf, family.ppf)
    near, far = area([low, high], **keywords)
    return float(near), float(far), inverse


def _clip(
    key: str, start: tuple[float, float] | None, low: float, high: float
) -> tuple[float, float] | None:
    """Returns the part of a starting range that lies within the bounds."""
    if start is None:
        return None
    clipped = max(start[0], low), min(start[1], high)
    if clipped[0] >= clipped[1]:
        raise SettingError(
            f"{key}.start", f"{list(start)} lies outside [{low:g}, {high:g}]. Move it inside."
        )
    return clipped
