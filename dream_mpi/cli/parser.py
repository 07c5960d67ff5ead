"""The commands and their flags. Imports nothing heavy, so that --help answers at once."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NoReturn

from dream_mpi import __version__
from dream_mpi.engine.launcher import is_first_rank
from dream_mpi.errors import InputError, suggest

COMMANDS = {
    "run": "run, or resume from the output folder; the word `run` may be left out",
    "check": "validate a run file, try the model, and estimate the cost",
    "summary": "print the estimates of a run, finished or not",
    "doctor": "report on MPI, the launcher, HDF5, threads and cores",
}
_EPILOG = """\
example: mpirun -n 4 python -m dream_mpi run.toml --set sampler.chains=16
exit status: 0 finished; 75 stopped, run again to continue; 2 bad input; 1 anything else"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: IO[str] | Any = None) -> None:
        if is_first_rank():
            super()._print_message(message, file)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    words = list(argv)
    if words and words[0] not in (*COMMANDS, "-h", "--help", "--version"):
        first = words[0]
        if first.isalpha() and not Path(first).exists():
            raise InputError(
                f"{first!r} is neither a command nor a run file. {suggest(first, COMMANDS)}"
            )
        words.insert(0, "run")
    if not words:
        raise InputError("name a run file or a command. See `dream-mpi --help`.")
    arguments = _build().parse_args(words)
    if "overrides" in arguments and arguments.run_file is None:
        # --set takes every word after it, and so also a run file that comes last.
        if not arguments.overrides or "=" in arguments.overrides[-1]:
            raise InputError("name a run file. See `dream-mpi --help`.")
        arguments.run_file = arguments.overrides.pop()
    return arguments


def _build() -> _Parser:
    parser = _Parser(
        prog="dream-mpi",
        usage="%(prog)s RUN.toml [--set KEY=VALUE ...] [--fresh]\n       %(prog)s COMMAND ...",
        description="Bayesian sampling for expensive simulators.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dream-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", prog="dream-mpi")
    commands.required = True
    sub = {
        name: commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in COMMANDS.items()
    }
    for name in ("run", "check"):
        sub[name].add_argument("run_file", metavar="RUN.toml", nargs="?")
        sub[name].add_argument(
            "--set",
            dest="overrides",
            metavar="KEY=VALUE",
            action="extend",
            nargs="+",
            default=[],
            help="override a dotted key with a TOML value; a bare word is a string",
        )
    sub["run"].add_argument(
        "--fresh", action="store_true", help="start again, and move the old output aside"
    )
    sub["run"].add_argument("--quiet", action="store_true", help="print warnings and errors only")
    for name in ("summary",):
        sub[name].add_argument("folder", metavar="OUT", help="the output folder")
        sub[name].add_argument("--json", action="store_true", help="print JSON")
    return parser
