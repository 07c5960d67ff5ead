"""Runs the daily rainfall-runoff models of the C core.

They are HYMOD (with the soil store of Moore 1985), the hmodel (Schoups and Vrugt 2010) and NOAA's
SAC-SMA.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.values import is_number
from dream_mpi.errors import SettingError
from dream_mpi.native import core

M3_PER_S_FROM_MM_PER_DAY_KM2 = 1000 / 86400

# In the order of the C core; other spellings follow a slash.
PARAMETERS = {
    "hymod": ("Cmax", "b", "alpha", "Rs", "Rq"),
    "hmodel": ("Imax", "Smax/Sumax", "Qsmax", "aE", "aF", "Kf", "Ks"),
    "sacsma": (
        *("UZTWM", "UZFWM", "LZTWM", "LZFPM", "LZFSM", "ADIMP", "UZK", "LZPK", "LZSK"),
        *("ZPERC", "REXP", "PCTIM", "PFREE", "RQOUT/RRC", "SIDE", "RIVA", "RSERV"),
    ),
}
DEFAULTS = {"SIDE": 0.0, "RIVA": 0.0, "RSERV": 0.3}


def run_watershed(name: str, x: Floats, rain: Floats, evaporation: Floats) -> tuple[Floats, Floats]:
    """Returns the discharge, and the water lost, stored and made, in mm for each row of x."""
    discharge, balances = np.empty((len(x), len(rain))), np.empty((len(x), 3))
    core.watershed(name, x, rain, evaporation, discharge, balances)
    return discharge, balances


def watershed(
    name: str, rain: Floats, evaporation: Floats, area: float | None = None
) -> Callable[[Floats], Floats]:
    """Returns a simulator of discharge in mm/d, or in m3/s given the catchment's `area` in km2."""
    for key, series in (("rain", rain), ("evaporation", evaporation)):
        if series.min() < 0:
            raise SettingError(
                f"data.inputs.{key}",
                f"data row {series.argmin() + 1} is negative. {name} needs a value for every day.",
            )
    if area is not None and not (is_number(area) and 0 < area < math.inf):
        raise SettingError("model.options.area", f"must be a number of km2 above 0, not {area!r}.")

    def simulate(x: Floats) -> Floats:
        discharge = run_watershed(name, x, rain, evaporation)[0]
        if area is not None:
            discharge *= area * M3_PER_S_FROM_MM_PER_DAY_KM2
        return discharge

    return simulate
