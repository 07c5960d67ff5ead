"""Makes the runs of the benchmark, keeps them on request, and holds them against the answers."""

from __future__ import annotations

import json
import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.rounds.cases import CASES, Answer
from benchmarks.rounds.samplers import SAMPLERS, Trial


def trial(sampler: str, case: str, seed: int) -> Trial:
    """Makes one run. The peers take hours, so runs are kept in the folder DREAM_MPI_TRIALS."""
    if (folder := os.environ.get("DREAM_MPI_TRIALS")) is None:
        return SAMPLERS[sampler](CASES[case], seed)
    path = Path(folder, f"{sampler}; {case}; {seed}.json")
    if not path.exists():
        path.write_text(json.dumps(SAMPLERS[sampler](CASES[case], seed)))
    answer, *rest = json.loads(path.read_text())
    return Trial(Answer(*answer), *rest)


@cache
def truth(case: str) -> Answer:
    return CASES[case].exact or trial("long run", case, 1).answer


class Errors(NamedTuple):
    """Holds the largest errors of an answer."""

    mean: float  # in sds
    sd: float  # as a share
    weight: float
    log_z: float  # in reported errors; NaN if it is not defined

    @classmethod
    def of(cls, found: Answer, true: Answer) -> Errors:
        return cls(
            float(np.abs(np.subtract(found.mean, true.mean) / true.sd).max()),
            float(np.abs(np.divide(found.sd, true.sd) - 1).max()),
            float(np.abs(np.subtract(found.weights, true.weights)).max(initial=0)),
            abs(found.log_z - true.log_z)
            / (np.hypot(found.log_z_error, true.log_z_error) or np.nan),
        )

    @property
    def is_right(self) -> bool:
        return self.mean <= 0.2 and self.sd <= 0.2 and self.weight <= 0.05
