"""Calls a model server over the UM-Bridge protocol (Seelinger et al. 2023)."""

from __future__ import annotations

import itertools
import math
import time
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.errors import SettingError, suggest
from dream_mpi.models.base import Model, ModelFailure, ModelUnavailable
from dream_mpi.problem.definition import Problem

KEY = "model.url"
ANSWER_SECONDS = 5.0  # for a server to list its models
RETURN_SECONDS = 30.0  # for a lost server to come back, before the run is stopped


class ServerModel:
    """Cuts x into the server's input vectors, and joins its output vectors."""

    def __init__(self, url: str, problem: Problem) -> None:
        """Connects to the server, and checks its model against the problem."""
        try:
            import requests
            import umbridge
        except ImportError:
            raise SettingError(
                KEY,
                "needs the package umbridge. In your clone of dream_mpi, run "
                '`pip install ".[umbridge]"`.',
            ) from None
        for name in problem.observations.inputs:
            raise SettingError(f"data.inputs.{name}", "cannot be sent to a server. Remove it.")
        self._requests, self._url = requests, _checked(url)
        self._config, self._shape = problem.model.options, problem.plain_shape
        self._shown = self._url.replace(urlsplit(url).netloc.rpartition("@")[0] + "@", "")
        if (reason := self._why_unreachable()) is not None:
            raise SettingError(
                KEY, f"no UM-Bridge server answers at {self._shown} ({reason}). Start it first."
            )
        try:
            name = _choose(problem.model.name, umbridge.supported_models(self._url))
            self._model = umbridge.HTTPModel(self._url, name)
            sizes = self._model.get_input_sizes(self._config)
        except (OSError, LookupError, TypeError, ValueError, RuntimeWarning) as error:
            raise SettingError(
                KEY, f"the server did not describe its model ({error!r}). Check model.options."
            ) from None
        if not self._model.supports_evaluate():
            raise SettingError("model.name", f"{name!r} cannot be evaluated. Choose another.")
        if sum(sizes) != (count := problem.layout.of_x.dimensions):
            raise SettingError(
                "parameters",
                f"have {count} values, and the server's model takes {sum(sizes)}. List a parameter "
                "for each input, in the server's order, and fix known ones with { value = ... }.",
            )
        self._edges = list(itertools.accumulate(sizes, initial=0))

    def as_model(self, stochastic: bool) -> Model:
        return Model(self, KEY, stochastic=stochastic)

    def __call__(self, x: Floats) -> Floats:
        vectors = [x[first:stop].tolist() for first, stop in itertools.pairwise(self._edges)]
        try:
            outputs = self._model(vectors, self._config)
        except (self._requests.ConnectionError, self._requests.exceptions.ChunkedEncodingError):
            self._wait_for_server()
            raise ModelFailure("crash", f"the connection to {self._shown} was lost.") from None
        except ValueError:  # such as the page of an internal error
            self._wait_for_server()  # since that may come from a proxy whose server is gone
            raise ModelFailure("status", "the server gave no result. See its log.") from None
        except Exception as error:  # the package has no class of its own for the server's errors
            raise ModelFailure("status", f"the server refused: {error}") from None
        return self._shaped([np.array(vector, dtype=np.float64) for vector in outputs])

    def _shaped(self, vectors: list[Floats]) -> Floats:
        """Takes each vector as a series if there is one for each, and otherwise joins them."""
        shape = self._shape
        if len(shape) == 2 and [len(vector) for vector in vectors] == [shape[0]] * shape[1]:
            return np.column_stack(vectors)
        joined = np.concatenate([np.empty(0), *vectors])
        return joined.reshape(shape) if joined.size == math.prod(shape) else joined

    def _why_unreachable(self) -> str | None:
        """Returns why the server does not list its models, or None if it does."""
        try:
            answer: Any = self._requests.get(f"{self._url}/Info", timeout=ANSWER_SECONDS).json()
        except self._requests.Timeout:
            return f"no reply came in {ANSWER_SECONDS:g} seconds"
        except self._requests.ConnectionError:
            return "there is no connection"
        except (OSError, ValueError):
            answer = None
        return None if isinstance(answer, dict) and "models" in answer else "it lists no models"

    def _wait_for_server(self) -> None:
        """Waits for the server. Without it, every point would be rejected, so the run must stop."""
        until = time.monotonic() + RETURN_SECONDS
        while (reason := self._why_unreachable()) is not None:
            if time.monotonic() > until:
                raise ModelUnavailable(
                    f"The model server at {self._shown} was lost, and has not come back in "
                    f"{RETURN_SECONDS:g} seconds ({reason}). Start it again."
                )
            time.sleep(0.5)


def _checked(url: str) -> str:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url.rstrip("/")
    except ValueError:
        pass
    raise SettingError(KEY, 'is not a web address. Write it like "http://localhost:4242".')


def _choose(name: str | None, offered: list[str]) -> str:
    if name in offered or (name is None and len(offered) == 1):
        return name or offered[0]
    problem = "is missing" if name is None else f"the server has no model {name!r}"
    raise SettingError("model.name", f"{problem}. {suggest(name or '', offered)}")
