"""Reads the output of a run back as a `Result`."""

from __future__ import annotations

import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import Tables
from dream_mpi.errors import InputError
from dream_mpi.methods.registry import method_of_checkpoint
from dream_mpi.results.derived import WithDerived
from dream_mpi.results.diagnosis import diagnose
from dream_mpi.results.reader import Index, ResultSource, read_attributes, read_group
from dream_mpi.results.summary import summarise
from dream_mpi.results.summary_text import format_summary
from dream_mpi.results.writer import split_stats, split_variables
from dream_mpi.stats.circular import Circles
from dream_mpi.storage.checkpoint import Checkpoint, read_checkpoint
from dream_mpi.storage.folder import OutputFolder
from dream_mpi.storage.records import Summary


class Result:
    """Holds the draws, the summary and the other output of one run.

    `run`, `sample` and `load` return a `Result`, so you never make one yourself. `print(result)`
    gives the table of estimates and the verdict. Each array is read on first use, from `result.nc`
    or, for an unfinished run, from the checkpoint. An attribute that does not apply to the run is
    None or an empty dictionary. Every variable is described in :doc:`output`.

    Attributes
    ----------
    folder : pathlib.Path or None
        The output folder, or None if the run kept none.
    summary : dict
        The estimates, diagnostics and counts of `summary.json`.
    settings : dict
        The settings, with all defaults filled in.
    status : str
        Either "finished" or "stopped".
    converged : bool
        Whether the draws meet the criteria of convergence.
    mode : dict of str to float, or None
        The stored draw with the highest posterior density.
    posterior : dict of str to numpy.ndarray
        The draws after warm-up, by parameter.
    sample_stats : dict of str to numpy.ndarray
        The log densities of those draws.
    observed : numpy.ndarray or None
        The data that were fitted.
    inputs : dict of str to numpy.ndarray
        The model's inputs from the data files.
    labels : dict of str to numpy.ndarray
        The dates, times and names of the observations, and the names of their series.
    simulations : numpy.ndarray or None
        The model's output per draw, if `model.store` was set.
    log_likelihood : numpy.ndarray or None
        The log-likelihood per draw and observation.
    prediction : dict of str to numpy.ndarray
        The mean simulation and its intervals.
    abc : dict of str to numpy.ndarray
        The observed and simulated summaries of approximate Bayesian computation (ABC).
    particles : dict of str to numpy.ndarray
        The weighted ABC particles.
    posterior_predictive : dict of str to numpy.ndarray
        New data simulated from an ABC posterior, and their summaries.
    factors : dict of str to numpy.ndarray
        The factors of piecewise ABC.
    density : dict of str to numpy.ndarray
        The posterior density of piecewise ABC.
    history : dict of str to dict
        How the sampler's tuning and its convergence changed during the run.

    Raises
    ------
    InputError
        If an attribute is used and the file that holds it cannot be read.

    Examples
    --------
    >>> import dream_mpi
    >>> result = dream_mpi.sample(
    ...     lambda x: -0.5 * (x[0] - 3) ** 2,
    ...     {"a": (-10, 10)},
    ...     chains=4, generations=1000, seed=1, quiet=True,
    ... )
    >>> result.status, result.folder
    ('finished', None)
    >>> result.posterior["a"].shape
    (4, 500)
    >>> sorted(result.sample_stats)
    ['log_prior', 'lp', 'total_log_likelihood']
    >>> round(result.mode["a"])
    3
    """

    def __init__(self, folder: Path, summary: Summary) -> None:
        self.folder: Path | None = folder
        self.summary = summary
        self._files = OutputFolder(folder)
        self._source: ResultSource = self._files.result

    @property
    def status(self) -> str:
        """Returns "finished", or "stopped" for a run that is unfinished or still going on."""
        return self.summary["status"]

    @property
    def converged(self) -> bool:
        """Says whether the draws meet the criteria of convergence. The verdict gives reasons."""
        return self.summary["converged"]

    @cached_property
    def posterior(self) -> dict[str, Floats]:
        """Returns the draws after warm-up by name, as (chain, draw) or (chain, draw, entry)."""
        return self._read_draws("posterior")

    @cached_property
    def sample_stats(self) -> dict[str, Floats]:
        """Returns `lp`, `log_prior` and `total_log_likelihood` per draw, as (chain, draw)."""
        return self._read_draws("sample_stats")

    @cached_property
    def simulations(self) -> Floats | None:
        """Returns the model's output per draw, as (chain, draw, ...).

        It is None unless the run is finished and has `model.store`.
        """
        return self._read("simulations").get("output")

    @property
    def mode(self) -> dict[str, float] | None:
        """Returns the stored draw with the highest posterior density, by parameter label.

        It is None if the summary names no best draw, as before the first draw is stored.
        """
        return self.summary["best"]["parameters"] if self.summary["best"] else None

    @cached_property
    def prediction(self) -> dict[str, Floats]:
        """Returns the `mean` simulation and the ends of the intervals, per data row.

        It is empty unless the run is finished and has a prediction.
        """
        return self._read("prediction")

    @cached_property
    def log_likelihood(self) -> Floats | None:
        """Returns the log-likelihood per fitted observation, as (chain, draw, observation).

        The draws are those of the prediction. It is None unless the run is finished and has these
        values.
        """
        return self._read("log_likelihood").get("observed")

    @cached_property
    def observed(self) -> Floats | None:
        """Returns the data, with NaN wherever they are not fitted.

        It is None unless the run is finished and has data.
        """
        return self._read("observed_data").get("observed")

    @cached_property
    def inputs(self) -> dict[str, Floats]:
        """Returns the `data.inputs` by name. It is empty until the run is finished."""
        return self._read("constant_data")

    @cached_property
    def labels(self) -> dict[str, NDArray[Any]]:
        """Returns the `date`, `time` and `name` of the observations, and each `series_name`.

        It has only the labels that `[data]` gives, and is empty until the run is finished.
        """
        found: dict[str, NDArray[Any]] = dict(self._read("labels"))
        for name, values in found.items():
            if name == "date":
                found[name] = values.astype("M8[s]")
            elif values.dtype == object:
                found[name] = np.strings.decode(values.astype(bytes), "utf-8")
        return found

    @cached_property
    def abc(self) -> dict[str, Floats]:
        """Returns the `observed` summaries, and those `simulated` for some of the draws.

        It is empty unless the run is finished and compares summaries by ABC.
        """
        return self._read("abc", coordinates=True)

    @cached_property
    def particles(self) -> dict[str, Floats]:
        """Returns the `point`, `weight` and `distance` of each particle.

        It is empty unless the run is finished and its method keeps weighted ABC particles.
        """
        return self._read("particles")

    @cached_property
    def posterior_predictive(self) -> dict[str, Floats]:
        """Returns new data from the posterior as `observed`, and their `summaries`.

        It is empty unless the run is finished, uses ABC and has a prediction.
        """
        return self._read("posterior_predictive")

    @cached_property
    def factors(self) -> dict[str, Floats]:
        """Returns the statistics of each factor of the posterior, and the samples of all factors.

        It is empty unless the run is finished and its method samples factor by factor.
        """
        return self._read("factors")

    @cached_property
    def density(self) -> dict[str, Floats]:
        """Returns the posterior density on the cells of a lattice, or in closed form.

        It is empty unless the run is finished and its method samples factor by factor.
        """
        return self._read("density")

    @cached_property
    def history(self) -> dict[str, dict[str, Floats]]:
        """Returns the groups `sampler` and `convergence` of result.nc, with their coordinates.

        Both are empty until the run is finished.
        """
        return {name: self._read(name, coordinates=True) for name in ("sampler", "convergence")}

    def diagnose(
        self, quantile: float = 0.025, accuracy: float = 0.01, probability: float = 0.95
    ) -> dict[str, dict[str, Floats]]:
        """Computes the diagnostics of each single chain, for each parameter.

        Parameters
        ----------
        quantile : float, optional
            The level of the quantile for which Raftery and Lewis's run length is wanted.
        accuracy : float, optional
            The error that is allowed in that level.
        probability : float, optional
            The probability with which the error must stay within `accuracy`.

        Returns
        -------
        dict of str to dict of str to numpy.ndarray
            Per parameter label, arrays whose first axis is the chain. `autocorrelation` goes from
            lag 0 to lag 50, and `geweke` is Geweke's score. `burn_in` and `needed` are Raftery and
            Lewis's numbers of draws, and `dependence` is `needed` over the number of independent
            draws that would be enough. These three are NaN if a chain is too short to tell.

        Raises
        ------
        InputError
            If the run has no draws, or an argument is not between 0 and 1.

        References
        ----------
        Geweke, J. (1992). Evaluating the accuracy of sampling-based approaches to the calculation
        of posterior moments. Bayesian Statistics 4, 169-193.

        Raftery, A. E. and Lewis, S. M. (1992). How many iterations in the Gibbs sampler? Bayesian
        Statistics 4, 763-773.

        Examples
        --------
        >>> import dream_mpi
        >>> result = dream_mpi.sample(
        ...     lambda x: -0.5 * (x[0] - 3) ** 2,
        ...     {"a": (-10, 10)},
        ...     chains=4, generations=1000, seed=1, quiet=True,
        ... )
        >>> found = result.diagnose()["a"]
        >>> list(found)
        ['autocorrelation', 'geweke', 'burn_in', 'needed', 'dependence']
        >>> found["autocorrelation"].shape, found["geweke"].shape
        ((4, 51), (4,))
        """
        if not self.posterior:
            raise InputError(f"There are no draws to diagnose. {self.summary['verdict']}")
        draws = (
            (name, values) if values.ndim == 2 else (f"{name}[{i}]", values[..., i])
            for name, values in self.posterior.items()
            for i in range(values[0, 0].size)
        )
        ends = self.summary.get("periodic", {})
        draws = (
            (label, Circles.from_ends(ends, [label]).unwrap(values[..., None])[..., 0])
            for label, values in draws
        )
        return diagnose(draws, quantile, accuracy, probability)

    @cached_property
    def settings(self) -> Tables:
        """Returns the settings with all defaults filled in. `run` repeats the run from them."""
        if self.status == "finished":
            return dict(json.loads(read_attributes(self._source)["settings"]))
        return dict(self._checkpoint.record["settings"])

    def __str__(self) -> str:
        return format_summary(self.summary)

    def __repr__(self) -> str:
        return f"<Result, {self.status}>\n{self}"

    @cached_property
    def _checkpoint(self) -> Checkpoint:
        if (checkpoint := read_checkpoint(self._files.checkpoint)) is None:
            raise InputError(
                f"{self.folder} has neither result.nc nor a checkpoint. Repeat the run."
            )
        return checkpoint

    def _saved_posterior(self) -> WithDerived:
        """Returns the history of an unfinished run, with the posterior so far as its draws."""
        record, history = self._checkpoint.record, self._checkpoint.history
        return WithDerived(method_of_checkpoint(record).posterior(history, record), record)

    def _read(self, name: str, coordinates: bool = False, index: Index = ...) -> dict[str, Floats]:
        """Reads a group of result.nc, or returns an empty dictionary for an unfinished run."""
        is_finished = self.status == "finished"
        return read_group(self._source, name, coordinates, index) if is_finished else {}

    def _read_draws(self, name: str) -> dict[str, Floats]:
        """Reads the group "posterior" or "sample_stats", from the checkpoint if need be."""
        if self.status == "finished":
            return read_group(self._source, name)
        rows = (history := self._saved_posterior()).read("draws")[: self.summary["draws"]]
        if not len(rows):
            return {}
        rows, layout = rows.swapaxes(0, 1), history.layout
        return dict(split_variables(rows, layout) if name == "posterior" else split_stats(rows))

    def _detach(self) -> None:
        """Reads everything into memory, because the folder is about to be removed."""
        if self.status == "finished":
            self._source = self._files.result.read_bytes()
        else:
            _ = self.posterior, self.sample_stats
        del self.settings["output"]
        self.__dict__.pop("_checkpoint", None)
        self.folder = None


def load(folder: str | os.PathLike[str]) -> Result:
    """Reads a run back from its output folder.

    Parameters
    ----------
    folder : str or os.PathLike
        The output folder. The run may be unfinished, or still going on.

    Returns
    -------
    Result
        The finished result, or else the state of the run at its last checkpoint.

    Raises
    ------
    InputError
        If the folder holds neither a summary nor a checkpoint, or if they cannot be read.

    Examples
    --------
    >>> import dream_mpi
    >>> _ = dream_mpi.sample(
    ...     lambda x: -0.5 * (x[0] - 3) ** 2,
    ...     {"a": (-10, 10)},
    ...     chains=4, generations=1000, seed=1, quiet=True, output="out",
    ... )
    >>> result = dream_mpi.load("out")
    >>> result.status, result.posterior["a"].shape
    ('finished', (4, 500))
    """
    files = OutputFolder(Path(folder).absolute())
    try:
        latest = read_checkpoint(files.checkpoint, with_history=False)
    except InputError:
        if not files.result.exists():  # a finished result does not need its checkpoint
            raise
        latest = None
    summary = files.current_summary(latest.record["evaluations"] if latest else None)
    if summary is None or (summary["quick"] and latest):
        if (checkpoint := read_checkpoint(files.checkpoint)) is None:
            if Path(folder).suffix == ".toml":
                raise InputError(f"{folder} is a run file. Name the run's output folder instead.")
            raise InputError(
                f"{folder} holds no summary.json and no checkpoint. Name the output folder of a "
                "run. If the run has only just begun, wait for its first checkpoint."
            )
        record, method = checkpoint.record, method_of_checkpoint(checkpoint.record)
        history = method.posterior(checkpoint.history, record)
        summary = summarise(method, record, history, "stopped", method.diagnostics(history, record))
        WithDerived(history, record).add_estimates(summary, method)
    return Result(files.path, summary)
