"""`compare OUT...`: ranks models."""

from __future__ import annotations

from argparse import Namespace

from dream_mpi.errors import FINISHED
from dream_mpi.job.compare import compare
from dream_mpi.storage.files import to_json


def main(arguments: Namespace) -> int:
    ranking = compare(arguments.folders, forest=arguments.forest)
    print(to_json(vars(ranking)) if arguments.json else ranking)
    return FINISHED
