"""The best placement on a trace, and its bound, against enumeration and on a real trace."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxcache as jc
from jaxcache.theory.trace.api import trace_optimum

NODES, ITEMS, END = 5, 4, 40
TIMES = np.arange(END) + 0.5  # at whole meeting times and deadlines, a step or a power of 0 is linear in between


def contacts_of(rows):
    frame = pd.DataFrame(rows, columns=["start", "i", "j"])
    return jc.read_contacts(frame.assign(end=frame["start"]))


def made_up(generator):
    first = generator.integers(NODES, size=20)
    second = (first + generator.integers(1, NODES, size=20)) % NODES
    rows = zip(generator.integers(END, size=20), first, second, strict=True)
    return contacts_of([(0, 0, 1), (17, 1, 4), (END, 2, 3), *rows])


def delays(contacts, times, cyclic=False):
    """How long each node waits for each node from each of the times."""
    found = np.full((len(times), NODES, NODES), np.inf)
    found[:, range(NODES), range(NODES)] = 0
    for (when, a, b), turn in itertools.product(zip(*contacts.meetings(), strict=True), range(1 + cyclic)):
        delay = when + turn * END - times
        found[:, a, b] = found[:, b, a] = np.minimum(found[:, a, b], np.where(delay > 0, delay, np.inf))
    return found


def enumerated(waits, weights, utility, cache, min_copies=0, permanent=(), blacklist=()):
    """The welfare of every placement that fills the caches. `weights` is by time, node and item."""
    terms = np.zeros((2**NODES, ITEMS))
    for code, item in np.ndindex(terms.shape):
        delay = waits[:, :, [node for node in range(NODES) if code >> node & 1]].min(axis=2, initial=np.inf)
        asked = weights[:, :, item] > 0
        terms[code, item] = utility(delay[asked], item) @ weights[:, :, item][asked] / weights.sum()
    rows = [
        [
            np.isin(range(ITEMS), held)
            for held in itertools.combinations(range(ITEMS), cache[node])
            if {*(permanent and permanent[node])} <= {*held} and not {*(blacklist and blacklist[node])} & {*held}
        ]
        for node in range(NODES)
    ]
    every = np.array(list(itertools.product(*rows)), int)
    every = every[every.sum(axis=1).min(axis=1) >= min_copies]
    values = terms[2 ** np.arange(NODES) @ every, range(ITEMS)].sum(axis=1)
    return {placement.tobytes(): value for placement, value in zip(every, values, strict=True)}


def step_or_delay(tau):
    """A step, or for None minus the delay, in one form so that they share their compiled code."""
    return jc.Mixed([jc.Step(np.broadcast_to(1 if tau is None else tau, ITEMS)), jc.Power(0)], int(tau is None))


def assert_best(found, welfares):
    assert found.welfare == pytest.approx(welfares[found.placement.tobytes()], abs=1e-9)
    assert found.welfare == pytest.approx(max(welfares.values()), abs=1e-9)
    assert found.bound > found.welfare  # so the bound was not merely raised to it
    assert found.error == 0


LIMITS = [
    {"cache": [1] * NODES},
    {"cache": [2, 1, 0, 2, 1], "permanent": [[3], [], [], [], []], "blacklist": [[0], [0, 1], [], [], [2]]},
    {"cache": [1] * NODES, "min_copies": 1},
    {"cache": [2, 2, 1, 2, 1], "min_copies": 2, "blacklist": [[], [3], [], [], []]},
]


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_equals_enumeration(seed):
    generator, limits = np.random.default_rng(seed), LIMITS[seed]
    contacts, taus = made_up(generator), generator.integers(2, 15, ITEMS)
    demand = jc.zipf(ITEMS) * generator.uniform(0.3, 1, (NODES, ITEMS))
    found = trace_optimum(contacts, demand=demand, utility=step_or_delay(taus), **limits)
    weights = np.broadcast_to(demand, (END, NODES, ITEMS))
    assert_best(found, enumerated(delays(contacts, TIMES), weights, lambda delay, item: delay <= taus[item], **limits))
    assert found.bound < 1.15 * found.welfare


def test_the_optimum_for_a_log_equals_enumeration(seed=1):
    generator = np.random.default_rng(seed)
    contacts, draw = made_up(generator), generator.integers
    columns = {"time": [0, END, *draw(END, size=58)], "client": draw(NODES, size=60), "item": draw(ITEMS, size=60)}
    log = jc.read_requests(pd.DataFrame(columns))
    weights = np.zeros((60, NODES, ITEMS))
    weights[range(60), log.client, log.item] = 1
    found = trace_optimum(contacts, requests=log, utility=jc.Exponential(0.1), **LIMITS[seed])
    assert_best(found, enumerated(delays(contacts, log.time), weights, lambda t, _: np.exp(-0.1 * t), **LIMITS[seed]))


def test_no_request_starves_if_that_can_be_helped():
    contacts, demand = made_up(np.random.default_rng(0)), jc.zipf(ITEMS, 4)
    weights, cache = np.broadcast_to(demand, (END, NODES, ITEMS)), [2] * NODES
    found = trace_optimum(contacts, cache=cache, demand=demand, utility=step_or_delay(None), cyclic=True)
    assert np.isfinite(found.welfare)
    assert_best(found, enumerated(delays(contacts, TIMES, cyclic=True), weights, lambda delay, _: -delay, cache))
    assert trace_optimum(contacts, cache=cache, demand=demand, utility=step_or_delay(None)).welfare == -np.inf


def test_a_fit_knows_only_its_span():
    """Node 0 meets node 1 until time 20, and node 2 from then on. The others cannot help."""
    contacts = contacts_of([(0, 3, 4), *((time, 0, 1 if time < 20 else 2) for time in range(0, END + 1, 2))])
    demand = np.outer([1, 1e-3, 1e-3, 0, 0], [4, 3, 0, 0]) + np.outer([0, 1e-2, 1e-2, 0, 0], [0, 0, 1, 0])
    settings = {"cache": [0, 1, 1, 0, 0], "demand": demand, "utility": step_or_delay(2), "warmup": 20}
    hindsight, fitted = trace_optimum(contacts, **settings), trace_optimum(contacts, fit=(0, 20), **settings)
    assert hindsight.placement[1:3].argmax(axis=1).tolist() == [2, 0]
    assert fitted.placement[1:3].argmax(axis=1).tolist() == [0, 2]
    assert fitted.welfare == pytest.approx((4e-3 + 1e-2) / demand.sum()) and fitted.bound == hindsight.bound


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"min_copies": 2}, "no room"),
        ({"min_copies": 0.5}, "whole number"),
        ({"fit": (5, 5)}, "give two times"),
        ({"fit": (50, 60)}, "no meeting in that span"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(jc.InputError, match=message):
        trace_optimum(
            made_up(np.random.default_rng(0)), cache=1, demand=jc.zipf(ITEMS), utility=step_or_delay(2), **changes
        )


def test_the_hospital(shared):
    contacts = jc.read_contacts(shared / "traces/hospital.dat.gz", top=50)
    span = {"warmup": 86400, "until": contacts.duration - 21600}
    found = trace_optimum(contacts, cache=5, demand=jc.zipf(50), utility=jc.Step(21600), **span)
    assert 0.605 <= found.welfare < found.bound < 1.02 * found.welfare
    assert (found.placement.sum(axis=1) == 5).all()
