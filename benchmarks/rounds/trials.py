"""Makes the runs of the benchmark, keeps them on request, and compares them with the answers."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.harness import kept
from benchmarks.rounds.cases import CASES, Answer
from benchmarks.rounds.samplers import SAMPLERS, Trial


def trial(sampler: str, case: str, seed: int) -> Trial:
    """Makes one run, or reads it from DREAM_MPI_TRIALS."""
    answer, *rest = kept(f"{sampler}; {case}; {seed}", lambda: SAMPLERS[sampler](CASES[case], seed))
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
