"""Defines the commands and their flags. It imports nothing heavy, so --help answers at once."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NoReturn

from dream_mpi import __version__
from dream_mpi.cli.init import STARTERS
from dream_mpi.engine.mpi.launcher import is_first_rank
from dream_mpi.errors import InputError, suggest

COMMANDS = {
    "run": "run, or resume from the output folder; the word `run` may be left out",
    "init": "write a commented starter project, a copy of an example, or an import from PEST",
    "check": "validate a run file, try the model, and estimate the cost",
    "status": "show the progress of a run, its slowest evaluation and where its time goes",
    "summary": "print the estimates of a run, finished or not",
    "diagnose": "print all convergence diagnostics, those of single chains included",
    "report": "write one HTML file with the verdict and the figures of a run or a campaign",
    "evidence": "add the marginal likelihood to a finished run",
    "compare": "rank models by their evidence, information criteria and cross-validation",
    "campaign": "make or resume the many runs of a campaign file, and write their table",
    "submit": "write a SLURM job that requeues itself until the run is done, and submit it",
    "doctor": "report on MPI, the launcher, HDF5, threads and cores",
    "schema": "print the JSON schema of a run file, with which an editor can check and explain it",
    "completion": "print the code that makes a shell complete these commands with the Tab key",
}
_EPILOG = """\
example: mpirun -n 4 python -m dream_mpi run.toml --set sampler.chains=16
exit status: 0 finished; 75 stopped, run again to continue; 2 bad input; 1 anything else"""


class _CommandParser(argparse.ArgumentParser):
    """Raises `InputError` for bad arguments, and prints help on the first rank only."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: IO[str] | Any = None) -> None:
        if is_first_rank():
            super()._print_message(message, file)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parses a command line. If it begins with no command, the command is `run`."""
    words = list(argv)
    if words and words[0] not in (*COMMANDS, "-h", "--help", "--version"):
        if (first := words[0]).isalpha() and not Path(first).exists():
            hint = suggest(first, COMMANDS)
            raise InputError(f"{first!r} is neither a command nor a run file. {hint}")
        words.insert(0, "run")
    if not words:
        raise InputError("name a run file or a command. See `dream-mpi --help`.")
    arguments = build_parser().parse_args(words)
    if "overrides" in arguments and arguments.run_file is None:
        # --set takes every word after it, and so also a run file that comes last.
        if not arguments.overrides or "=" in arguments.overrides[-1]:
            raise InputError("name a run file. See `dream-mpi --help`.")
        arguments.run_file = arguments.overrides.pop()
    return arguments


def build_parser() -> argparse.ArgumentParser:
    """Returns the parser of all commands, in which `run` has to be named too."""
    parser = _CommandParser(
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
    from_pest = "%(prog)s --from CASE.pst DIR [--free NAME] [--tie-groups]"
    sub["init"].usage = f"%(prog)s [EXAMPLE] DIR\n       {from_pest}"

    def add(names: str, *flags: str, **options: Any) -> None:
        """Adds one argument to each of the named commands."""
        for name in names.split():
            sub[name].add_argument(*flags, **options)

    add("run check submit evidence", "run_file", metavar="RUN.toml", nargs="?")
    add(
        "run check submit evidence",
        "--set",
        dest="overrides",
        metavar="KEY=VALUE",
        action="extend",
        nargs="+",
        default=[],
        help="override a key of the run file, as in sampler.chains=16",
    )
    about = "start again, and move the old output aside"
    add("run campaign", "--fresh", action="store_true", help=about)
    about = "print warnings and errors only"
    add("run campaign evidence", "--quiet", action="store_true", help=about)
    about = "resume although the model's source was edited; use it only if its results are the same"
    add("run campaign submit evidence", "--accept-model-change", action="store_true", help=about)
    add("status summary diagnose report", "folder", metavar="OUT", help="the output folder")
    add("status summary diagnose", "--json", action="store_true", help="print JSON")
    add("summary", "--csv", action="store_true", help="print the table of estimates as CSV")
    for flag, default in (("quantile", 0.025), ("accuracy", 0.01), ("probability", 0.95)):
        about = f"the {flag} for Raftery and Lewis's run length; default {default}"
        add("diagnose", f"--{flag}", type=float, default=default, help=about)
    add("check", "-n", "--ranks", type=int, help="recommend settings for this many ranks")
    starters = f"{STARTERS[0]} (the default), {', '.join(STARTERS[1:])}"
    about = f"{starters} or the name of an example; `init` alone lists them"
    add("init", "words", metavar="[EXAMPLE] DIR", nargs="*", help=about)
    about = "import this PEST control file, with the files beside it"
    add("init", "--from", dest="control_file", metavar="CASE.pst", help=about)
    about = "keep only this parameter or group adjustable; takes *, and may be repeated"
    add("init", "--free", metavar="NAME", action="append", default=[], help=about)
    about = "make one parameter of each group, whose members keep their ratios"
    add("init", "--tie-groups", action="store_true", help=about)
    add("report", "-o", "--output", metavar="FILE", help="default: OUT/report.html")
    about = "write an HTML report too"
    add("compare", "--report", metavar="FILE", nargs="?", const="compare.html", help=about)
    about = "save each figure too, in `figures` beside the report; may be repeated"
    formats = "png", "pdf", "svg"
    add("report compare", "--figures", action="append", default=[], choices=formats, help=about)
    add("compare", "folders", metavar="OUT", nargs="+", help="the output folders")
    add("compare", "--json", action="store_true", help="print JSON")
    about = "choose between ABC runs by a random forest on these simulations"
    add("compare", "--forest", choices=("prior", "posterior"), help=about)
    add("completion", "shell", choices=("bash", "zsh", "fish"))
    _add_campaign_flags(sub["campaign"])
    _add_submit_flags(sub["submit"])
    return parser


def _add_campaign_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("campaign_file", metavar="CAMPAIGN.toml")
    add("--check", action="store_true", help="list the runs and check each, but make none")
    add(
        "--task",
        type=int,
        metavar="I",
        help="split the runs into shares, and make only share I, counted from 0",
    )
    add("--tasks", type=int, metavar="N", help="the number of shares; default: the SLURM array's")


def _add_submit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "the number of ranks; default: as many as the settings can use"
    add("-n", "--ranks", "--ntasks", type=int, help=about)
    about = 'the time limit of each allocation, as "12h" or "1-00:00:00"; default 1h'
    add("-t", "--time", default="1h", help=about)
    add("-N", "--nodes", type=int, help="the number of nodes")
    add("-p", "--partition", help="the SLURM partition")
    add("-A", "--account", help="the account to charge")
    add("-J", "--job-name", help="the name of the job, and of its log")
    about = "any other option of sbatch, as in --sbatch=--mem-per-cpu=2G; may be repeated"
    add("--sbatch", action="append", default=[], metavar="OPTION", help=about)
    add("--launcher", help='such as "mpirun"; default: srun with the --mpi that suits the library')
    about = "how often the job may requeue itself; default 20"
    add("--max-restarts", type=int, default=20, help=about)
    add("--dry-run", action="store_true", help="print the script, and submit nothing")
