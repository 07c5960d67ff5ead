"""Writes the text of an imported project's files. Names from the control file stay plain text."""

from __future__ import annotations

import csv
import io
import json
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence

from dream_mpi.cli.pest.control import Equation, PestObservation, PestParameter

OBSERVATIONS, PRIOR = "observations.csv", "prior.py"
_NEEDS_SHELL = re.compile(r"[|&;<>$`*?()]|^\w+=")

_PRIOR_CODE = '''"""The prior information of the control file that links several parameters."""

import math

# The order of [parameters] in run.toml. Change both together.
NAMES = {names}

# Each equation is its terms, its value and its weight. A term is a factor, a parameter,
# and whether the logarithm to base 10 is taken.
EQUATIONS = [
{equations}]


def log_prior(x):
    values, total = dict(zip(NAMES, x, strict=True)), 0.0
    for terms, value, weight in EQUATIONS:
        left = sum(f * (math.log10(values[p]) if log else values[p]) for f, p, log in terms)
        total -= 0.5 * (weight * (left - value)) ** 2
    return total
'''


def command_words(commands: Sequence[str]) -> list[str]:
    """Returns the words of `model.command`. PEST uses a shell, which is kept only if needed."""
    lines = [re.sub(r"\\(?=[\w.])", "/", command) for command in commands]
    if len(lines) == 1 and not _NEEDS_SHELL.search(lines[0]):
        try:
            return shlex.split(lines[0])
        except ValueError:
            pass  # the shell will say what is wrong with it
    return ["sh", "-c", " && ".join(lines)]


def run_file_text(
    model: Mapping[str, object],
    files: Mapping[str, Mapping[str, str]],
    parameters: Mapping[str, PestParameter],
    priors: Mapping[str, Mapping[str, object]],
    has_joint_prior: bool,
) -> str:
    """Returns run.toml. `model` has the keys of [model], and `files` its tables of files."""
    fixed, scaled = {}, {}
    for one in parameters.values():
        if one.transform == "fixed":
            fixed[one.name] = one.value * one.scale + one.offset
        elif one.parent is not None:
            parent = parameters[one.parent]
            scale = one.scale * one.value / parent.value
            scaled[one.name] = {"parameter": parent.name, "scale": scale, "offset": one.offset}
        elif (one.scale, one.offset) != (1, 0):
            scaled[one.name] = {"scale": one.scale, "offset": one.offset}
    data = {"file": OBSERVATIONS, "column": "observed", "names": "name"}
    lines = [
        "# Imported from a PEST control file. Try it with `python -m dream_mpi check run.toml`.",
        *_table("model", model),
        *(line for title, pairs in files.items() for line in _table(title, pairs)),
        *_table("parameters", priors),
        *_table("model.options", fixed, "Fixed parameters, with their scale and offset applied."),
        *_table("model.scaled", scaled, "The program gets parameter * scale + offset."),
        *_table("prior", {"python": f"{PRIOR}:log_prior"} if has_joint_prior else {}),
        *_table("data", data),
        '# group = "group"  # gives each group its own plot and score, and perhaps its own sigma',
        *_table(
            "likelihood",
            {"kind": "gaussian", "sigma": {"column": "sigma"}},
            "Each sigma is 1 / weight. The posterior is only right if that is the sd of the error.",
        ),
        *_table("prediction", {"draws": 200}, "Model runs for the prediction intervals."),
        *_table(
            "sampler",
            {"until": {}},
            'Runs until converged. For a slow model, replace `until` with method = "emulator".',
        ),
    ]
    return "\n".join(lines) + "\n"


def observations_text(observations: Sequence[PestObservation]) -> str:
    """Returns the table of observations. Those without weight are simulated, but not fitted."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(("name", "observed", "sigma", "group", "value in the control file"))
    for name, value, sigma, group in observations:
        fitted = ("NA", "NA") if sigma is None else (value, sigma)
        writer.writerow((_as_text(name), *fitted, _as_text(group), value))
    return text.getvalue()


def prior_text(equations: Sequence[Equation], parameters: Mapping[str, PestParameter]) -> str:
    """Returns a module whose function `log_prior` adds up the equations."""
    names = [one.name for one in parameters.values() if one.is_free]
    rows = (
        ([(factor, parameters[key].name, is_log) for factor, key, is_log in terms], value, weight)
        for terms, value, weight in equations
    )
    return _PRIOR_CODE.format(names=names, equations="".join(f"    {row!r},\n" for row in rows))


def _as_text(name: str) -> str:
    """Keeps a spreadsheet from taking a name for a formula. Matching ignores the added sign."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def _table(title: str, entries: Mapping[str, object], comment: str = "") -> Iterator[str]:
    if entries:
        yield f"\n# {comment}\n[{title}]" if comment else f"\n[{title}]"
        yield from (f"{_key(key)} = {_value(value)}" for key, value in entries.items())


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        entries = ", ".join(f"{_key(key)} = {_value(entry)}" for key, entry in value.items())
        return f"{{ {entries} }}" if entries else "{}"
    if isinstance(value, float):
        return repr(float(f"{value:.15g}"))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
