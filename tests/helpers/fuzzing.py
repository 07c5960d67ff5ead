"""Feeds mutated files to our parsers. Each must give a result or a clear error, and soon.

`make fuzz` runs each for ten minutes under a cap on memory. The test suite runs a few hundred.
"""

import argparse
import itertools
import random
import resource
import shutil
import signal
import sys
import tempfile
import time
import tomllib
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from dream_mpi.cli.pest.project import import_project
from dream_mpi.config.schema import DataSettings
from dream_mpi.errors import InputError
from dream_mpi.models.external.instructions import InstructionError, Instructions
from dream_mpi.models.external.templates import TemplateError, parse_template
from dream_mpi.problem.expressions import parse_constraint
from dream_mpi.problem.layout import make_layout
from dream_mpi.problem.observations import read_observations

MEMORY, SECONDS_EACH = 2**31, 10
CLEAR_ERRORS = InputError, InstructionError, TemplateError
TOKENS = [
    *" \t\n\r,;|\"'#%&*~@!{}[]():=+-./\\\0_0129edDlwt",
    *("é", "\u2212", "\u0663", "\u00b2", "\ufeff", "\u2028", "\x0c", "\x7f", "\n\n", "..", "NA"),
    *("1e999", "1e308", "-1e308", "1e-320", "nan", "inf", "0", "-0", "9" * 30, "9" * 5000),
    *("#DIV/0!", "Ice", "0000-00-00", "9999-12-31", "T25:00", "+14:00", "log(", "**", "tied"),
]
CONTROL = """pcf
* control data
restart estimation
4 3 1 2 2
1 1 single point
* parameter groups
g relative 0.01 0.0 switch 2.0 parabolic
* parameter data
a.1 log factor 2.0 0.1 10 g 1.0 0.0 1
b none relative 1.0 -5 5 g -2.0 3.0 1
c tied factor 4.0 0.1 10 g 1.0 0.0 1
d fixed factor 7.0 0.1 10 h 2.0 1.0 1
c a.1
* observation groups
heads
* observation data
h1 1.5 10 heads
h2 2.5D0 0 heads
h3 3.5 2 flows
* model command line
sh run.sh
* model input/output
in.tpl in.txt
out.ins out.txt
* prior information
p1 1.0 * log(a.1) = 0.3 2.0 regul
p2 1.0 * log(a.1)
& - 2.0 * b = 0.5 1.0 regul
++ tie_by_group(false) forecasts(h2)
"""
VERSION_2 = """pcf version=2
* control data keyword
pestmode estimation
* parameter data external
p.csv sep=, missing_values=x
* observation data
h1 1.5 10 heads
* model command line
./run > log
* model input
in.tpl in.txt
* model output
out.ins out.txt
\f\fparnme,partrans,parval1,parlbnd,parubnd,pargp,partied,standard_deviation
a,log,2,0.1,10,g,x,0.2
b,tied,1,0.1,10,g,a,x
c,none,1,-1,10,g,x,x
"""
TABLE_KEYS = [
    {"column": "q"},
    {"column": 2, "missing": ["Ice", -99]},
    {"column": [2, 3], "header": True},
    {"column": 1, "header": False},
    {"column": "q", "date": 1},
    {"column": "q", "date": 1, "dates": ["2001-01-02", "2001-01-03"], "match": "day"},
    {"column": "q", "date": "date", "group": "site"},
    {"column": "q", "time": 1, "names": "site", "inputs": {"site": "site"}},
    {"column": 4, "date": [1, 2, 3]},
    {"column": 2, "date": 1, "date_format": "datenum"},
    {"column": 2, "widths": [4, 5, 3]},
]
VALUES = {"k": 0.25, "n": 3, "v": [1.5, 2.0], "v[0]": 1.5, "depth": 1e-7, "site": "a b", "a.1": 2.0}
LAYOUT = make_layout({"a": {}, "b": {}, "v": {"size": 3}, "k.x": {}})


def table(text, folder, rng):
    (path := folder / "t.csv").write_bytes(text.encode(rng.choice(["utf-8"] * 9 + ["utf-16"])))
    keys = rng.choice(TABLE_KEYS)
    if "date" in keys and rng.random() < 0.3:
        keys = keys | {"inputs": {"r": {"file": str(path), "column": 2, "date": keys["date"]}}}
    found = read_observations(DataSettings(file=str(path), **keys), True, "gaussian", {}, True)
    assert found.count > 0 and not np.isinf(found.values).any()


def template(text, folder, rng):
    assert isinstance(parse_template(text, VALUES).fill(VALUES), str)


def instructions(text, folder, rng):
    source, _, output = text.partition("\f\f")
    parsed = Instructions(source)
    assert len(parsed.read(output)) == len(parsed.names)


def control_file(text, folder, rng):
    (home := folder / "pest").mkdir(exist_ok=True)
    for name, part in zip(("case.pst", "p.csv"), text.partition("\f\f")[::2], strict=True):
        (home / name).write_bytes(part.encode())
    shutil.rmtree(target := folder / "new", ignore_errors=True)
    import_project(home / "case.pst", target, rng.choice([[], [], ["a*"]]), rng.random() < 0.3)
    assert tomllib.loads((target / "run.toml").read_text())["parameters"]
    if (target / "prior.py").exists():
        compile((target / "prior.py").read_text(), "prior.py", "exec")


def expression(text, folder, rng):
    assert parse_constraint(text, LAYOUT)(np.ones((2, LAYOUT.dimensions))).shape == (2,)


EXAMPLES = {
    table: [
        "date,q,site\n2001-01-01,1.5,a\n2001-01-02,NA,a\n2001-01-03,2,a\n2001-01-02,3e1,b\n",
        'Title\n\nt;q;site\n-;m;-\n1;"1.234,5";a\n2;2,5;b\n# end\n',
        '"t" "q" "site"\n"1" 1 2.5 a\n"2" 2 Ice b\n',
        "y m d\tq\tr\n2001 01 01\t1.0D0\t2\n2001 01 02\t-99\t3\n",
        "0,1,2\n730486.5,2.5,1.0\n730487.5,3.5,2.0\n",
        "date,q\n2001-01-01T00:00+01:00,1\n2001-01-02T00:00Z,2\n2001-01-03T06:00Z,2\n",
    ],
    template: [
        "k={k:12.5e} {v} {{k}} ${k} {n:03d}\n{v[0]} {site:>8} {other} {a.1}",
        "ptf ~\n~ k   ~ ~depth      ~\n~n~ ~ a.1 ~\n",
        "jtf $\n$k      $\n",
    ],
    instructions: [
        "pif @\n@T =@ @day@ !a!\nl1 w w !b! [c]9:12\n& (d)14:16\f\fT = day 2\nx y 1.5 2.25 7.0\n",
        "jif ~\nl2 ~,~ !a.1! ~%~ t9 !dum! !b!\f\f\nx\ny,1.5%    3 4D0\n",
    ],
    control_file: [CONTROL, VERSION_2],
    expression: ["a + b < 1 and not v[0] > 2", "diff(v) > 0", "sum(v) ** 2 <= abs(k.x % -3) < 1e3"],
}
PARSERS = {parser.__name__: parser for parser in EXAMPLES}


def mutate(text, others, rng):
    """Changes a text in a few places, and now and then repeats a piece very often."""
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        start = rng.randrange(len(text) + 1)
        end, choice = start + rng.choice([0, 1, 1, 2, 5, 30]), rng.random()
        if choice < 0.15:
            piece = ""
        elif choice < 0.35:
            place = rng.randrange(len(other := rng.choice(others)) + 1)
            piece = other[place : place + rng.randrange(40)]
        elif choice < 0.38:
            piece = (text[start:end] or rng.choice(TOKENS)) * rng.choice([3, 50, 1000, 20_000])
        elif choice < 0.55:  # a whole word
            while start and text[start - 1] not in " \t\n,;":
                start -= 1
            end = next((n for n in range(start, len(text)) if text[n] in " \t\n,;"), len(text))
            piece = rng.choice(TOKENS)
        else:
            piece = rng.choice(TOKENS)
        text = (text[:start] + piece + text[end:])[:200_000]
    return text


def trials(name, seed, folder):
    """Yields each input and what came of it: "result", "error", or a traceback."""
    rng, parser = random.Random(seed), PARSERS[name]
    known = list(EXAMPLES[parser])
    while True:
        text = mutate(rng.choice(rng.choice([EXAMPLES[parser], known])), known, rng)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                parser(text, folder, rng)
        except CLEAR_ERRORS as error:
            is_clear = str(error).rstrip().endswith((".", "?"))
            yield text, "error" if is_clear else traceback.format_exc()
        except Exception:
            yield text, traceback.format_exc()
        else:
            if len(text) < 2000:  # what still parses leads further than what does not
                known = [*known[-300:], text]
            yield text, "result"


class TooSlow(Exception):
    pass


def give_up(*_):
    raise TooSlow


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("parser", choices=PARSERS)
    arguments.add_argument("--seconds", type=float, default=600)
    arguments.add_argument("--seed", type=int, default=0)
    given = arguments.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    signal.signal(signal.SIGALRM, give_up)
    counts, end = Counter(), time.monotonic() + given.seconds
    with tempfile.TemporaryDirectory() as folder:
        found = trials(given.parser, given.seed, Path(folder))
        for text, outcome in itertools.takewhile(lambda _: time.monotonic() < end, found):
            signal.alarm(SECONDS_EACH)
            if outcome not in ("result", "error"):
                frames = [line for line in outcome.splitlines() if line.startswith("  File")]
                if not counts[frames[-1]]:
                    print(f"{text!r:.1500}\n{outcome[-1500:]}", flush=True)
                outcome = frames[-1]
            counts[outcome] += 1
        signal.alarm(0)
    faults = counts.total() - counts["result"] - counts["error"]
    good = f"{counts['result']:,} results, {counts['error']:,} clear errors"
    print(f"{given.parser}: {good}, {faults:,} faults")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
