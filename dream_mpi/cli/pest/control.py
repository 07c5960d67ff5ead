"""Reads what a PEST control file says about the parameters, the observations and the model.

The format is that of the PEST++ users' manual, chapter 4 (White et al. 2020).
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from dream_mpi.cli.pest.sections import ControlLine, ControlRow, Sections, as_row
from dream_mpi.errors import InputError
from dream_mpi.text import plural

_PARAMETER_FIELDS = [
    "parnme",
    "partrans",
    "parchglim",
    "parval1",
    "parlbnd",
    "parubnd",
    "pargp",
    "scale",
    "offset",
]
_PARAMETER_ALIASES = {"name": "parnme", "transform": "partrans", "value": "parval1"}
_PARAMETER_ALIASES |= {"lower_bound": "parlbnd", "upper_bound": "parubnd", "group": "pargp"}
_OBSERVATION_ALIASES = {"name": "obsnme", "value": "obsval", "group": "obgnme"}
_FILE_FIELDS = "pest_file", "model_file"
_TERM = re.compile(r" *([-+]?) *([^ *]+) *\* *(?:log *\(([^ ()]+)\)|([^ ]+))", re.IGNORECASE)
_INEQUALITIES = ("l_", "less_", "g_", "greater_")  # how the names of such groups begin


@dataclass(frozen=True)
class PestParameter:
    """Holds one parameter. The model gets its value times `scale`, plus `offset`."""

    name: str
    transform: str  # "none", "log", "fixed" or "tied"
    value: float
    low: float
    high: float
    group: str
    scale: float
    offset: float
    sd: float | None  # of its prior, in log10 units if it is log-transformed
    parent: str | None = None  # the key of the parameter that it is tied to

    @property
    def is_free(self) -> bool:
        return self.transform in ("none", "log")


class PestObservation(NamedTuple):
    """Holds one observation. Its sigma is None if it is not fitted."""

    name: str
    value: float
    sigma: float | None
    group: str


class EquationTerm(NamedTuple):
    """Holds a factor times a parameter, or times its logarithm to base 10."""

    factor: float
    parameter: str  # the parameter's key
    is_log: bool


class Equation(NamedTuple):
    """Holds one equation of prior information: a sum of terms, with a normal distribution."""

    terms: list[EquationTerm]
    value: float
    weight: float


@dataclass
class ControlFile:
    """Holds what a project needs from a control file, and lists what is left out."""

    parameters: dict[str, PestParameter]  # by their keys, which are their names in lower case
    observations: list[PestObservation] = field(default_factory=list)
    equations: list[Equation] = field(default_factory=list)
    commands: list[str] = field(default_factory=list)
    templates: list[tuple[str, str]] = field(default_factory=list)  # each with the model's file
    instructions: list[tuple[str, str]] = field(default_factory=list)
    ties_by_group: bool = False
    left_out: list[str] = field(default_factory=list)


def read_control_file(path: Path) -> ControlFile:
    """Reads a classic or a version 2 control file, or raises `InputError`."""
    sections = Sections(path)
    counts = [line.words for line in sections.take("control data")[:3]] + [[]] * 3
    found = ControlFile(_read_parameters(sections))
    _read_options(sections, counts[0], found)
    found.observations = list(_read_observations(sections, found.left_out))
    found.equations = list(_read_equations(sections, found))
    _read_model(sections, counts[2], found)
    for what, entries, stated in (
        ("parameter", found.parameters, counts[1][:1]),
        ("observation", found.observations, counts[1][1:2]),
        ("command", found.commands, []),
        ("template", found.templates, []),
        ("instruction file", found.instructions, []),
    ):
        if not entries:
            raise InputError(f"{path} lists no {what}. Check that it is complete.")
        if stated and stated[0].isdecimal() and stated[0].lstrip("0") != str(len(entries)):
            listed = plural(len(entries), what)
            found.left_out.append(f"the stated count of {stated[0]}, since it lists {listed}")
    sections.take("parameter groups")  # which only say how to take derivatives
    sections.take("parameter groups external")
    found.left_out += [f"the section '* {title}'" for title in sections.lines]
    return found


def _read_parameters(sections: Sections) -> dict[str, PestParameter]:
    lines = sections.take("parameter data")
    ties = [as_row(line, ("parnme", "partied")) for line in lines if len(line.words) == 2]
    rows = [as_row(line, _PARAMETER_FIELDS) for line in lines if len(line.words) != 2]
    rows += sections.external("parameter data", _PARAMETER_ALIASES)
    found: dict[str, PestParameter] = {}
    for row in rows:
        parameter = _read_parameter(row)
        if found.setdefault(parameter.name.lower(), parameter) is not parameter:
            raise row.error(f"the parameter {parameter.name!r} is listed twice. Remove one.")
    parents = {row.text("parnme").lower(): row.cells.get("partied") for row in (*rows, *ties)}
    for row, (key, parameter) in zip(rows, list(found.items()), strict=True):
        if parameter.transform == "tied":
            parent = found.get(tied_to := (parents[key] or "").lower())
            if parent is None or not parent.is_free or not parent.value:
                raise row.error(
                    f"{parameter.name!r} is tied, but not to a parameter that is adjustable and "
                    "has a value other than 0. Name one as its PARTIED."
                )
            found[key] = replace(parameter, parent=tied_to)
    return found


def _read_parameter(row: ControlRow) -> PestParameter:
    name, transform = row.text("parnme"), row.text("partrans").lower()
    if transform not in ("none", "log", "fixed", "tied"):
        raise row.error(f"PARTRANS is {transform!r}. Give none, log, fixed or tied.")
    value, low, high = (row.number(field) for field in ("parval1", "parlbnd", "parubnd"))
    if transform in ("none", "log") and low == high:
        transform, value = "fixed", low
    if transform in ("none", "log") and (low > high or (transform == "log" and low <= 0)):
        rule = "above 0 and below" if transform == "log" else "below"
        raise row.error(
            f"the bounds of {name!r} are {low:g} and {high:g}. The first must be {rule} the second."
        )
    if transform == "log" and value <= 0:
        raise row.error(f"{name!r} is log-transformed, so its value must be above 0. Correct it.")
    scaling = row.number("scale", 1.0), row.number("offset", 0.0)
    return PestParameter(name, transform, value, low, high, row.text("pargp"), *scaling, _sd(row))


def _sd(row: ControlRow) -> float | None:
    """Returns a row's standard deviation, if it has one above 0."""
    try:
        return sd if (sd := row.number("standard_deviation")) > 0 else None
    except InputError:  # as in PEST++, any other cell counts as empty
        return None


def _read_options(sections: Sections, modes: Sequence[str], found: ControlFile) -> None:
    """Takes the one setting of PEST++ that changes the problem, and names the others."""
    options = {
        name.lower(): value
        for line in sections.options
        for name, value in re.findall(r"(?<!\w)(\w+) *\(([^()]*)\)", line)
    }
    for name, *values in (line.words for line in sections.take("control data keyword")):
        options[name.lower()] = " ".join(values)
    ties = [options.pop(name, "") for name in ("tie_by_group", "tie_by_groups")]
    found.ties_by_group = any(value.strip().lower() == "true" for value in ties)
    found.left_out.append("the settings of PEST's own search, and the initial values")
    if " ".join((*modes[1:2], options.pop("pestmode", ""))).lower().strip().startswith("reg"):
        found.left_out.append(
            "the weight factor of regularisation, so the weights are used as they are written"
        )
    if options:
        found.left_out.append(f"the options {', '.join(options)}")


def _read_observations(sections: Sections, left_out: list[str]) -> Iterator[PestObservation]:
    for row in sections.table("observation groups", ("obgnme", "second", "third")):
        if matrix := row.cells.get("third") or row.cells.get("second"):
            left_out.append(f"the covariance or target {matrix!r} of group {row.text('obgnme')!r}")
    seen, inequalities = set(), dict[str, None]()
    fields = "obsnme", "obsval", "weight", "obgnme"
    for row in sections.table("observation data", fields, _OBSERVATION_ALIASES):
        name, weight, group = row.text("obsnme"), _weight(row), row.text("obgnme")
        if name.lower() in seen:
            raise row.error(f"the observation {name!r} is listed twice. Remove one.")
        seen.add(name.lower())
        is_limit = row.cells.get("less_than") or row.cells.get("greater_than")
        if weight and (is_limit or group.lower().startswith(_INEQUALITIES)):
            weight, inequalities[group] = 0, None
        sigma = (_sd(row) or 1 / weight) if weight else None
        yield PestObservation(name, row.number("obsval"), sigma, group)
    left_out += [f"the inequalities of group {group!r}" for group in inequalities]


def _weight(row: ControlRow) -> float:
    if (weight := row.number("weight")) and not 1e-150 < weight < 1e150:
        raise row.error(f"the weight is {weight:g}. Give 0, or 1 over a standard deviation.")
    return weight


def _read_equations(sections: Sections, found: ControlFile) -> Iterator[Equation]:
    statements: list[list[ControlLine]] = []
    for line in sections.take("prior information"):
        if line.text.startswith("&") and statements:
            statements[-1].append(line._replace(text=line.text[1:]))
        else:
            statements.append([line])
    rows = []
    for lines in statements:
        label, *words = " ".join(line.text for line in lines).split()
        cells = dict(zip(("obgnme", "weight"), words[::-1], strict=False))
        cells |= {"pilbl": label, "equation": " ".join(words[:-2])}
        rows.append(ControlRow(lines[0].place, cells))
    for row in rows + sections.external("prior information"):
        equation = _read_equation(row, found.parameters)
        if row.text("obgnme", "").lower().startswith(_INEQUALITIES):
            found.left_out.append(f"the inequality {row.text('pilbl')!r}")
        elif equation.weight:
            yield equation


def _read_equation(row: ControlRow, parameters: dict[str, PestParameter]) -> Equation:
    left, equals, right = " ".join(row.text("equation").split()).partition("=")
    terms, position, left = list[EquationTerm](), 0, left.strip()
    while found := _TERM.match(left, position):
        if terms and not found[1]:
            break
        name, position = found[3] or found[4], found.end()
        if (parameter := parameters.get(name.lower())) is None:
            raise row.error(f"{name!r} is not a parameter. Correct the name.")
        if found[3] and min(parameter.low, parameter.value) <= 0:
            raise row.error(f"{name!r} can be 0 or less, and so has no logarithm. Correct that.")
        factor = ControlRow(row.place, {"pifac": found[2]}).number("pifac")
        terms.append(
            EquationTerm(-factor if found[1] == "-" else factor, name.lower(), bool(found[3]))
        )
    if position < len(left) or not (terms and equals):
        example = "pi1 1.0 * a - 2.0 * log(b) = 0.5 1.0 group"
        raise row.error(f"cannot read this as prior information. Write it like {example}.")
    value = ControlRow(row.place, {"pival": right.strip()}).number("pival")
    return Equation(terms, value, _weight(row))


def _read_model(sections: Sections, counts: Sequence[str], found: ControlFile) -> None:
    """Reads the commands and the pairs of files. `counts` is the line that counts those."""
    found.commands = [line.text for line in sections.take("model command line")]
    if counts[4:5] not in ([], ["1"]) and len(found.commands) > 1:  # NUMCOM
        found.left_out += [f"the command for derivatives {text!r}" for text in found.commands[1:]]
        del found.commands[1:]

    def pairs(title: str) -> list[tuple[str, str]]:
        rows = sections.table(title, _FILE_FIELDS)
        return [(row.text("pest_file"), row.text("model_file")) for row in rows]

    found.templates, found.instructions = pairs("model input"), pairs("model output")
    both = pairs("model input/output") + pairs("model inputoutput")
    stated = int(counts[0]) if counts and re.fullmatch(r"[0-9]{1,9}", counts[0]) else 0
    for number, pair in enumerate(both):
        suffix = pair[0].lower()[-4:]
        is_template = suffix == ".tpl" or (suffix != ".ins" and number < stated)
        (found.templates if is_template else found.instructions).append(pair)
