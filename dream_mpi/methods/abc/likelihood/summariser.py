"""Turns observed or simulated data into one vector of all their summaries."""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Bools, Floats
from dream_mpi.config.schema import AbcSettings
from dream_mpi.errors import InputError, SettingError, suggest
from dream_mpi.methods.abc.likelihood.summaries import SUMMARIES, Context, Labelled
from dream_mpi.problem.likelihoods.base import WrongShape
from dream_mpi.problem.observations import Observations
from dream_mpi.user_code import UserCode, user_traceback

KEY = "abc.summary"


class Summariser:
    """Computes the summaries that `abc.summary` names.

    A simulation that has the shape of the data loses the values that are missing in the data.
    """

    def __init__(self, settings: AbcSettings, observations: Observations, code: UserCode) -> None:
        assert observations.values is not None
        self._settings, self._rain = settings, observations.inputs.get("rain")
        self._shape, self._known = observations.values.shape, ~np.isnan(observations.values)
        for name in settings.summary:
            if ":" not in name and name not in SUMMARIES:
                raise SettingError(KEY, f"{name!r} is not known. {suggest(name, SUMMARIES)}")
            if name == "signatures" and (self._rain is None or self._rain.shape != self._shape[:1]):
                raise SettingError(
                    "data.inputs.rain", "is needed for the signatures. Name its column."
                )
        self._widths: dict[str, int] = {}  # how many values each of the user's summaries gives
        self.bind(code)
        try:
            self.labels, observed = self._summarise(observations.values[None])
        except InputError:
            raise
        except Exception as error:
            raise SettingError(
                KEY, f"failed on the observations. Fix this error:\n{user_traceback(error)}"
            ) from None
        self.observed: Floats = observed[0]
        if not self.labels:
            raise SettingError(KEY, "gave no values for the observations. Return at least one.")
        if not np.isfinite(self.observed).all():
            label = self.labels[int(np.isfinite(self.observed).argmin())]
            raise SettingError(KEY, f"{label} is not finite for the observations. Choose another.")
        # With nothing to do, the model's output is compared as it is.
        self.is_identity = settings.summary == ["identity"] and bool(self._known.all())
        if self.is_identity:
            self.observed = observations.values.ravel()

    def bind(self, code: UserCode) -> None:
        """Finds the user's summary functions, which each process must do for itself."""
        named = (name for name in self._settings.summary if ":" in name)
        self._functions = {name: code.function(KEY, name) for name in named}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_functions": {}}

    def __call__(self, simulated: Floats) -> Floats:
        """Returns a row per simulation: its summaries, and then its values.

        A simulation that does not have the data's shape has NaN in place of its values.
        """
        found = np.full((len(simulated), len(self.observed) + self._known.size), np.nan)
        whole = found[:, len(self.observed) :]
        if simulated[0].size == self._known.size and simulated.shape[1] in (len(self._known), 1):
            whole[...] = simulated.reshape(len(simulated), -1)
            simulated = simulated.reshape(-1, *self._shape)
            simulated = simulated if self._known.all() else np.where(self._known, simulated, np.nan)
        elif self._known.ndim == 1 and simulated.shape[1:] == (self._known.sum(),):
            whole[:, self._known] = simulated
        elif simulated.shape[2:] != self._shape[1:] and self._shape[1:] and not self._widths:
            raise WrongShape(
                f"the model returned shape {simulated.shape[1:]}, and the observed have "
                f"{self._shape}. Return a row for each time and a column for each series."
            )
        summaries = self._summarise(simulated)[1]
        if summaries.shape[1] != len(self.observed):
            raise WrongShape(
                f"the simulated data, of shape {simulated.shape[1:]}, have {summaries.shape[1]:,} "
                f"summaries, and the observed {len(self.observed):,}. Make the model return data "
                "like the observed."
            )
        found[:, : len(self.observed)] = summaries
        return found

    def _summarise(self, x: Floats) -> tuple[list[str], Floats]:
        """Returns the labels and the summaries. Only the first call, on the data, makes labels."""
        known = self._known if x.shape[1:] == self._shape else np.ones(x.shape[1:], dtype=bool)
        labels, parts, needs_labels = [], [], not hasattr(self, "labels")
        per_series: list[Labelled]
        for name in self._settings.summary:
            is_users = name in self._functions
            if is_users:
                per_series = [([], self._user_summary(name, x, known))]
            else:
                per_series = self._built_in(name, x, known)
            for number, (names, values) in enumerate(per_series, start=1):
                parts.append(values)
                if needs_labels:
                    prefix = f"series {number} " if len(per_series) > 1 else ""
                    stem = "summary" if is_users else name.replace("identity", "value")
                    names = names or [f"{stem}[{i}]" for i in range(values.shape[1])]
                    labels += [prefix + label for label in names]
        return labels, np.hstack(parts)

    def _built_in(self, name: str, x: Floats, known: Bools) -> list[Labelled]:
        """Computes a built-in summary of each series."""
        if name == "identity":  # row by row, in the order of the data
            x, known = x.reshape(len(x), -1), known.ravel()
        series, masks = x.reshape(len(x), x.shape[1], -1), known.reshape(len(known), -1).T
        columns = (np.ascontiguousarray(series[..., j]) for j in range(len(masks)))
        contexts = (Context(self._settings, mask, self._rain) for mask in masks)
        with np.errstate(all="ignore"):
            return list(map(SUMMARIES[name], columns, contexts))

    def _user_summary(self, name: str, x: Floats, known: Bools) -> Floats:
        """Calls the user's function on each simulation, less the rows that are wholly missing."""
        rows, function, found = known.reshape(len(known), -1).any(axis=1), self._functions[name], []
        for one in x:
            try:
                found.append(np.array(function(one[rows]), dtype=np.float64).ravel())
            except Exception:
                if name not in self._widths:  # these are the observations
                    raise
                found.append(np.full(self._widths[name], np.nan))  # `error_for` reports it
            if (size := len(found[-1])) != self._widths.setdefault(name, size):
                raise WrongShape(
                    f"abc.summary gave {size:,} values for a simulation, and "
                    f"{self._widths[name]:,} for the observed. Make them agree."
                )
        return np.array(found)

    def error_for(self, data: Floats) -> str | None:
        """Returns the error that the user's functions raise on a simulation, if there is one.

        A simulation that could not be kept is all NaN, and gives None.
        """
        rows = self._known.reshape(len(data), -1).any(axis=1)
        try:
            for function in () if np.isnan(data).all() else self._functions.values():
                function(np.where(self._known, data, np.nan)[rows])
        except Exception as error:
            return f"abc.summary failed:\n{user_traceback(error)}"
        return None
