"""Samplers built and driven by hand, with no engine and no files."""

from collections import defaultdict

import numpy as np

from dream_mpi.config.validate import validate
from dream_mpi.methods.mcmc.starting.initial import Initial
from dream_mpi.methods.mcmc.variants import make_chains
from dream_mpi.methods.registry import make_method, method_for, schema
from dream_mpi.methods.smc.guided import GuidedSmc
from dream_mpi.user_code import UserCode


def make_problem(parameters, **tables):
    settings = validate({"model": {}, "parameters": parameters, **tables}, schema())
    method = method_for(settings)
    return method.define_problem(method.resolve(settings, {}), UserCode())


def make_sampler(parameters, seed=1, in_step=False, ranked=False, prior=None, **sampler):
    if sampler.get("tries", 1) > 1:
        sampler["method"] = "mt-dream-zs"
    sampler.setdefault("method", "dream-zs")
    problem, method = make_problem(parameters, prior=prior or {}), make_method(sampler)
    assert sampler.keys() <= type(method.keys).model_fields.keys()
    method.resolve_keys(problem.layout.dimensions, {})
    keys, prior = method.keys, problem.prior()
    if method.name == "smc":
        return GuidedSmc(keys, prior, seed, in_step, ranked)
    initial = Initial(keys.initial, prior, problem.layout, keys.chains)
    return make_chains(keys, prior, initial, seed, in_step, 0.0 if ranked else None)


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


def assert_any_order_gives_the_same(make, log_likelihood, shuffle):
    """Answers a few requests at a time, and now and then goes on from the saved state."""
    expected = drive(make(), log_likelihood)
    rng, streams, sampler = np.random.default_rng(shuffle), Streams(), make()
    pending = sampler.ask()
    while pending.size:
        # Newest first, mostly, so that some chains fall as far behind as they can.
        order = np.argsort(-pending.tickets) if shuffle % 2 else rng.permutation(pending.size)
        count = rng.integers(1, max(pending.size // 2, 4))
        told, pending = pending.pick(order[:count]), pending.pick(order[count:])
        sampler.tell(told.tickets, log_likelihood(told.points))
        if rng.random() < 0.01:
            streams.take_from(sampler)
            state = {name: array.copy() for name, array in sampler.state().items()}
            sampler = make()
            sampler.restore(state, streams.__getitem__)
            assert sorted(sampler.unanswered().tickets) == sorted(pending.tickets)
            pending = sampler.unanswered()
        pending = pending.join(sampler.ask())
    streams.take_from(sampler)

    assert streams.names() == expected.names()
    for name in expected.names():
        assert np.array_equal(streams[name], expected[name]), name
    return streams
