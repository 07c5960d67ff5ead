"""Turns PEST's parameters and prior information into priors, and frees or ties some on request."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from dream_mpi.cli.pest.control import Equation, EquationTerm, PestParameter
from dream_mpi.errors import InputError, suggest

Parameters = dict[str, PestParameter]


def free_only(parameters: Parameters, patterns: Sequence[str]) -> Parameters:
    """Fixes each adjustable parameter unless its name or its group matches a pattern."""
    adjustable = {key: (key, one.group.lower()) for key, one in parameters.items() if one.is_free}
    chosen = set()
    for pattern in patterns:
        wanted = pattern.lower()
        own = {
            key
            for key, names in adjustable.items()
            if any(name == wanted or fnmatchcase(name, wanted) for name in names)
        }
        if not own:
            groups = dict.fromkeys(group for _, group in adjustable.values())
            offer = suggest(wanted, [*groups, *adjustable])
            raise InputError(f"--free {pattern}: no adjustable parameter or group matches. {offer}")
        chosen |= own
    return {
        key: one if (one.parent or key) in chosen else replace(one, transform="fixed", parent=None)
        for key, one in parameters.items()
    }


def tie_groups(parameters: Parameters) -> Parameters:
    """Ties the adjustable parameters of each group to its first, by their initial values.

    The first one's bounds are narrowed, so that all stay within their own.
    """
    found, parents = dict(parameters), {one.parent for one in parameters.values()}
    firsts: dict[str, str] = {}
    for key, one in parameters.items():
        if not one.is_free or not one.value or key in parents:
            continue
        if (first := firsts.setdefault(one.group.lower(), key)) != key:
            parent = found[first]
            low, high = sorted(end * parent.value / one.value for end in (one.low, one.high))
            low, high = max(low, parent.low), min(high, parent.high)
            if low < high:
                found[first] = replace(parent, low=low, high=high)
                found[key] = replace(one, transform="tied", parent=first)
    return found


def in_free_terms(equation: Equation, parameters: Parameters) -> Equation:
    """Rewrites prior information without the parameters that are fixed or tied."""
    factors, value = defaultdict[tuple[str, bool], float](float), equation.value
    for factor, key, is_log in equation.terms:
        one = parameters[key]
        if one.transform == "fixed":
            value -= factor * (math.log10(one.value) if is_log else one.value)
        elif one.parent is None:
            factors[key, is_log] += factor
        elif not is_log:
            factors[one.parent, False] += factor * one.value / parameters[one.parent].value
        elif min((parent := parameters[one.parent]).low, parent.value) > 0:
            factors[one.parent, True] += factor
            value -= factor * (math.log10(one.value) - math.log10(parent.value))
        else:
            raise InputError(
                f"Prior information has the logarithm of {one.name!r}, which follows "
                f"{parent.name!r} to 0 or below. Correct the bounds."
            )
    least = 1e-12 * max(abs(term.factor) for term in equation.terms)  # below it, they cancelled
    terms = [EquationTerm(own, *which) for which, own in factors.items() if abs(own) > least]
    return Equation(terms, value, equation.weight)


def make_priors(
    parameters: Parameters, equations: Sequence[Equation]
) -> tuple[dict[str, dict[str, object]], list[Equation]]:
    """Returns the table of each adjustable parameter by name, and the equations that link several.

    Prior information on one parameter alone makes its prior a normal or a lognormal.
    """
    joint, own = [], defaultdict[str, list[tuple[float, float]]](list)
    for equation in (in_free_terms(equation, parameters) for equation in equations):
        if len(equation.terms) == 1:
            [(factor, key, is_log)] = equation.terms
            if is_log == (parameters[key].transform == "log"):
                own[key].append((equation.value / factor, abs(factor) * equation.weight))
                continue
        if equation.terms:
            joint.append(equation)
    free = {key: one for key, one in parameters.items() if one.is_free}
    return {one.name: _table(one, own[key]) for key, one in free.items()}, joint


def _table(one: PestParameter, normals: list[tuple[float, float]]) -> dict[str, object]:
    """Returns a prior that is the product of normals, each given by its mean and 1 over its sd."""
    is_log = one.transform == "log"
    if one.sd is not None:
        normals = [*normals, (math.log10(one.value) if is_log else one.value, 1 / one.sd)]
    bounds: Mapping[str, object] = {"min": one.low, "max": one.high}
    if not (weight := math.hypot(*(own for _, own in normals))):
        return {"prior": "loguniform", **bounds} if is_log else {**bounds}
    mean, sd = sum(centre * (own / weight) ** 2 for centre, own in normals), 1 / weight
    if is_log:
        moments = {"meanlog": mean * math.log(10), "sdlog": sd * math.log(10)}
        return {"prior": "lognormal", **moments, **bounds}
    return {"prior": "normal", "mean": mean, "sd": sd, **bounds}
