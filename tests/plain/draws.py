"""The events and the protocol's random numbers of one replicate, as Python iterators."""

import heapq
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxcache.engine import random
from jaxcache.engine.source import Draw
from jaxcache.simulation.sources import CHANGES, CONTACTS, PROTOCOL, REQUESTS, SWITCHES, VISITS

CHUNK = 4096
ORDER = (CONTACTS, VISITS, CHANGES, REQUESTS)  # of events at the same time


def events(source, seed, replicate, kind):
    """Each event of a source, as `(time, *fields)`."""
    clock = 0.0

    def accumulate(gaps):
        nonlocal clock
        totals = np.cumsum([clock, *np.asarray(gaps)])[1:]
        clock = totals[-1]
        return jnp.asarray(totals)

    for start in itertools.count(0, CHUNK):
        with jax.enable_x64(True):
            key, index = random.stream(random.root(seed), replicate, kind), jnp.asarray(start + np.arange(CHUNK))
            times, fields = jax.tree.map(jnp.asarray, source).events(Draw(key, index, accumulate))
        for event in zip(times.tolist(), *(field.tolist() for field in fields), strict=True):
            if event[0] == np.inf:
                return
            yield event


def merged(sources, seed, replicate):
    """The events of all sources in order of time, as `(time, kind, fields)`."""

    def tagged(kind):
        return ((time, kind, fields) for time, *fields in events(sources[kind], seed, replicate, kind))

    return heapq.merge(*(tagged(kind) for kind in ORDER if kind in sources), key=lambda event: event[0])


def switches(churn, classes, seed, replicate):
    """Whether each node is on at first, and then each switch as `(time, SWITCHES, [node])`."""

    def chances(node):
        for start in itertools.count(0, CHUNK):
            with jax.enable_x64(True):
                key = random.stream(random.root(seed), replicate, SWITCHES)
                numbers = random.uniform(random.word(key, (start + np.arange(CHUNK)) * len(classes) + node)).tolist()
            yield from numbers

    def of_node(node, k, on, numbers):
        time = 0.0
        while churn.offline[k]:
            mean, longer = (churn.online if on else churn.offline)[k], 1 - next(numbers)
            if churn.tail is None:
                time -= mean * math.log(longer)
            else:  # what is left of the first period has a tail that is heavier by 1
                time += mean * (churn.tail[k] - 1) * (longer ** (-1 / (churn.tail[k] - (time == 0))) - 1)
            on = not on
            yield time, SWITCHES, [node]

    numbers = [chances(node) for node in range(len(classes))]
    online = [
        next(own) < churn.online[k] / (churn.online[k] + churn.offline[k])
        for own, k in zip(numbers, classes, strict=True)
    ]
    return online, heapq.merge(*map(of_node, itertools.count(), classes, online, numbers))


def uniforms(seed, replicate):
    for start in itertools.count(0, CHUNK):
        with jax.enable_x64(True):
            key = random.stream(random.root(seed), replicate, PROTOCOL)
            numbers = random.uniform(random.word(key, start + np.arange(CHUNK))).tolist()
        yield from numbers
