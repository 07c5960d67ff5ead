"""Four signatures of a discharge record (Vrugt and Sadegh 2013), as the toolbox computes them."""

from __future__ import annotations

from typing import Any

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.errors import InputError
from dream_mpi.native import core

NAMES = ("runoff_coefficient", "baseflow_index", "duration_alpha", "duration_n")


def streamflow_signatures(discharge: Any, rain: Any) -> Floats:
    """The runoff coefficient, the baseflow index, and alpha and n of the flow duration curve.

    Both series are daily and in mm. Days on which the discharge is NaN are left out, so mark
    spin-up in that way. The last two are NaN if the discharge never varies.
    """
    discharge, rain = (
        np.ascontiguousarray(series, dtype=np.float64) for series in (discharge, rain)
    )
    if discharge.ndim != 1 or discharge.shape != rain.shape:
        raise InputError("Give discharge and rain as two series of the same length.")
    known, signatures = ~np.isnan(discharge), np.empty(4)
    flows = discharge[known]
    with np.errstate(all="ignore"):
        signatures[0] = flows.sum() / rain[known].sum()
        core.flow_signatures(discharge, np.log(np.sort(np.maximum(flows, 0))), signatures[1:])
    return signatures
