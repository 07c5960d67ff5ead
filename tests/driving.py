"""Samplers built and driven by hand, with no engine and no files."""

from collections import defaultdict

import numpy as np

from dream_mpi.config.resolve import resolve
from dream_mpi.config.validate import validate
from dream_mpi.problem.definition import define_problem
from dream_mpi.samplers.dream_zs import DreamZS
from dream_mpi.samplers.initial import Initial


def make_problem(parameters, **tables):
    return define_problem(validate({"model": {}, "parameters": parameters, **tables}))


def make_sampler(parameters, seed=1, in_step=False, **sampler):
    if sampler.get("tries", 1) > 1:
        sampler["method"] = "mt-dream-zs"
    sampler.setdefault("method", "dream-zs")
    settings = validate({"seed": seed, "model": {}, "parameters": parameters, "sampler": sampler})
    problem = define_problem(settings)
    resolved = resolve(settings, problem.layout.dimensions, None).sampler
    prior = problem.prior()
    initial = Initial(resolved.initial, prior, problem.layout, resolved.chains)
    return DreamZS(resolved, prior, initial, seed, in_step)


class Streams:
    def __init__(self):
        self._parts = defaultdict(list)

    def take_from(self, sampler):
        for name, rows in sampler.drain().items():
            self._parts[name].append(rows.copy())

    def __getitem__(self, name):
        return np.concatenate(self._parts[name])

    def names(self):
        return sorted(self._parts)


def drive(sampler, log_likelihood):
    """To the end, answering each request at once. `log_likelihood` takes rows."""
    while (requests := sampler.ask()).size:
        sampler.tell(requests.tickets, log_likelihood(requests.points))
    streams = Streams()
    streams.take_from(sampler)
    return streams
