"""Runs the command `compare OUT...`, which ranks models."""

from __future__ import annotations

import sys
from argparse import Namespace

from dream_mpi.errors import FINISHED
from dream_mpi.marginal_likelihood.compare import compare
from dream_mpi.storage.files import to_json


def main(arguments: Namespace) -> int:
    ranking = compare(arguments.folders, forest=arguments.forest)
    print(to_json(vars(ranking)) if arguments.json else ranking)
    if arguments.report is not None:
        from dream_mpi.reporting.write import write_report  # loads matplotlib

        path = write_report(ranking, arguments.report, arguments.figures)
        print(f"The report is {path}.", file=sys.stderr if arguments.json else sys.stdout)
    elif arguments.figures:
        print("Warning: no figures were saved. Add --report to get them.", file=sys.stderr)
    return FINISHED
