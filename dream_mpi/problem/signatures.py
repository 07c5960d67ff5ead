"""Computes four signatures of a discharge record (Vrugt and Sadegh 2013), as the toolbox does."""

from __future__ import annotations

from typing import Any

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.errors import InputError
from dream_mpi.native import core

NAMES = ("runoff_coefficient", "baseflow_index", "duration_alpha", "duration_n")


def streamflow_signatures(discharge: Any, rain: Any) -> Floats:
    """Returns four signatures of a daily discharge record.

    A signature is one number that describes how a river behaves. These four are those of Vrugt and
    Sadegh (2013), and can be used as summaries in ABC.

    Parameters
    ----------
    discharge : array_like
        The discharge of each day, in mm. Days on which it is NaN are left out, so set it to NaN
        during spin-up.
    rain : array_like
        The rain of the same days, in mm.

    Returns
    -------
    numpy.ndarray
        The runoff coefficient, the baseflow index, and the coefficients `alpha` (in days per mm)
        and `n` of the flow duration curve `p(y) = (1 + (alpha y)^n)^(1/n - 1)`. The last two are
        NaN if the discharge never varies.

    Raises
    ------
    InputError
        If the two series are not one-dimensional and of the same length.

    Examples
    --------
    >>> import dream_mpi
    >>> discharge = [1.0, 4.0, 2.0, 1.5, 1.0, 0.5]
    >>> rain = [0.0, 12.0, 4.0, 0.0, 4.0, 0.0]
    >>> dream_mpi.streamflow_signatures(discharge, rain).round(2).tolist()
    [0.5, 0.32, 0.95, 2.92]
    """
    discharge = np.ascontiguousarray(discharge, dtype=np.float64)
    rain = np.ascontiguousarray(rain, dtype=np.float64)
    if discharge.ndim != 1 or discharge.shape != rain.shape:
        raise InputError("Give discharge and rain as two series of the same length.")
    known, signatures = ~np.isnan(discharge), np.empty(4)
    flows = discharge[known]
    with np.errstate(all="ignore"):
        signatures[0] = flows.sum() / rain[known].sum()
        core.flow_signatures(discharge, np.log(np.sort(np.maximum(flows, 0))), signatures[1:])
    return signatures
