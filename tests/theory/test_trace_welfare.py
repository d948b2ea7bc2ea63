"""The welfare on a trace against a plain Python version, closed forms, finite differences and the simulator."""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcache as jc
from jaxcache.theory.trace import layout
from jaxcache.theory.trace.api import trace_welfare
from jaxcache.theory.trace.replay import TraceReplay

NODES, ITEMS, END = 5, 4, 30
STEP, EXPONENTIAL, TABLE, POWER, LOG, CUSTOM = range(6)
TAUS = [3, 5, 4, 8]
RATES = np.array([0.05, 0, 0.2, 0.1, 0.07])
DEMAND = np.random.default_rng(0).uniform(0.1, 1, (NODES, ITEMS))
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(8)
POINTS, WEIGHTS = (POINTS + 1) / 2, WEIGHTS / 2


def made_up(seed):
    """Meetings at whole times, so that many fall together. The last node meets only the first."""
    generator = np.random.default_rng(seed)
    first = generator.integers(NODES - 1, size=24)
    second = (first + generator.integers(1, NODES - 1, size=24)) % (NODES - 1)
    rows = [(0, 0, 1), (END, 2, 3), (12, 0, 4), *zip(generator.integers(END, size=24), first, second, strict=True)]
    frame = pd.DataFrame(rows, columns=["start", "i", "j"])
    return jc.read_contacts(frame.assign(end=frame["start"]))


CONTACTS = made_up(0)
_draw = np.random.default_rng(1).integers
LOGGED = jc.read_requests(
    pd.DataFrame(
        {"time": [0, END, *_draw(END, size=38)], "client": _draw(NODES, size=40), "item": _draw(ITEMS, size=40)}
    )
)


def cliff(delay, patience):
    return jnp.where(delay <= 6, 1 / (1 + delay / patience), 0.25 * jnp.exp(-delay / 20))


def every_kind(choice, alpha=0.0):
    """All tests share one form of utility, and with it their compiled code."""
    parts = [jc.Step(TAUS), jc.Exponential(0.2), jc.Table([1, 4, 4, 9], [2, 1.5, 1, -1]), jc.Power(alpha), jc.Log()]
    return jc.Mixed([*parts, CLIFF], np.broadcast_to(choice, (NODES, ITEMS)))


# Made smooth and then swapped, since it takes long to fit the class model's quadrature to a jump.
CLIFF = jc.Custom(lambda delay, patience: -delay, patience=10).replace(function=cliff)


@functools.cache
def plain_utility(kind, item):
    return {
        STEP: lambda t: float(t <= TAUS[item]),
        EXPONENTIAL: lambda t: math.exp(-0.2 * t),
        TABLE: lambda t: 2 - max(t - 1, 0) / 6 if t <= 4 else max(1 - 0.4 * (t - 4), -1),
        POWER: lambda t: -t,
        CUSTOM: lambda t: 1 / (1 + t / 10) if t <= 6 else 0.25 * math.exp(-t / 20),
    }[kind]


@functools.cache
def by_visit(kind, item, rate, slot, delay):
    """The worth that visits to the infrastructure bring by this delay. Every jump and kink is at a whole time."""
    h = plain_utility(kind, item)
    if not rate or not delay:
        return 0
    if slot:
        return sum(h(k * slot) * rate * slot * (1 - rate * slot) ** (k - 1) for k in range(1, round(delay / slot) + 1))
    if delay > 100:
        return sum(by_unit(h, rate, start, start + 1) for start in range(int(delay)))
    start = math.ceil(delay) - 1
    return by_visit(kind, item, rate, slot, start) + by_unit(h, rate, start, delay)


def by_unit(h, rate, start, end):
    times = start + (end - start) * POINTS
    return (end - start) * sum(w * rate * math.exp(-rate * t) * h(t) for t, w in zip(times, WEIGHTS, strict=True))


def plain_worth(kind, item, rate, slot, meetings, node, shares, time):
    """Follow one request through the meetings."""
    h, seen = plain_utility(kind, item), {node}
    worth, waiting = shares[node] * h(slot or 0), 1 - shares[node]
    for when, other in meetings:
        if when > time and other not in seen:
            seen.add(other)
            delay = round(when - time, 12)
            no_visit = (1 - rate * slot) ** (delay / slot) if slot else math.exp(-rate * delay)
            worth += waiting * shares[other] * (by_visit(kind, item, rate, slot, delay) + no_visit * h(delay))
            waiting *= 1 - shares[other]
    return worth + (waiting and waiting * (by_visit(kind, item, rate, slot, 600) if rate else h(math.inf)))


def plain_welfare(contacts, placement, choice, rates, warmup, until, cyclic=False, log=None, slot=None):
    period = np.nextafter(END, np.inf)
    events = [
        (t + k * period, a, b) for k in range(5 if cyclic else 1) for t, a, b in zip(*contacts.meetings(), strict=True)
    ]
    if slot:
        events = [((t // slot + 1) * slot, a, b) for t, a, b in events]
    if log:
        times = log.time // slot * slot if slot else log.time
        requests = [(t, n, w, 1) for t, n, w in zip(times, log.client, log.item, strict=True)]
    else:
        grid = (
            [(k * slot, 1) for k in range(100)]
            if slot
            else [(k + p, w) for k in range(until) for p, w in zip(POINTS, WEIGHTS, strict=True)]
        )
        requests = [(t, n, w, weight * DEMAND[n, w]) for t, weight in grid for n, w in np.ndindex(NODES, ITEMS)]
    requests = [request for request in requests if warmup <= request[0] < until]
    own = [[(t, a + b - n) for t, a, b in events if n in (a, b)] for n in range(NODES)]
    choice = np.broadcast_to(choice, (NODES, ITEMS))
    total = sum(
        weight * plain_worth(choice[n, w], w, rates[n], slot, own[n], n, placement[:, w].tolist(), t)
        for t, n, w, weight in requests
    )
    return total / sum(weight for *_, weight in requests)


def random_shares(seed):
    """Some are 0, some 1 and some between."""
    return np.clip(np.random.default_rng(seed).uniform(-0.7, 1.3, (NODES, ITEMS)), 0, 1)


@pytest.mark.parametrize(
    ("seed", "infrastructure", "until", "more"),
    [
        (0, False, 26, {}),
        (1, True, 30, {}),
        (2, True, 40, {"cyclic": True}),
        (3, False, 26, {"log": LOGGED}),
        (4, True, 26, {"log": LOGGED, "cyclic": True}),
        (5, True, 27, {"slot": 0.7}),
        (6, False, 65, {"slot": 2.0, "cyclic": True}),
    ],
)
def test_welfare_is_that_of_following_each_request(seed, infrastructure, until, more):
    rates, contacts, placement = RATES * infrastructure, made_up(seed), random_shares(seed)
    choice = np.random.default_rng(seed).choice([STEP, EXPONENTIAL, TABLE, CUSTOM], (NODES, ITEMS))
    choice[rates > 0, 1] = POWER
    settings = {"cache": 2, "utility": every_kind(choice), "infrastructure_rate": rates, "slot": more.get("slot")}
    settings |= {"requests": LOGGED} if "log" in more else {"demand": DEMAND}
    found = trace_welfare(contacts, placement, warmup=3, until=until, cyclic="cyclic" in more, **settings)
    assert found == pytest.approx(plain_welfare(contacts, placement, choice, rates, 3, until, **more), abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "alpha", "mean"),
    [(LOG, 0, 1 - math.log(12)), (POWER, 1.9, 12**-0.9 / 0.09), (POWER, 0.5, -4 / 3 * 12**0.5)],
)
def test_utilities_that_are_steep_at_zero(kind, alpha, mean):
    """The last node asks from time 0 to 12, when it meets the first, so its delay is even between 0 and 12."""
    demand, placement = np.zeros((2, NODES, ITEMS))
    demand[4, 0] = placement[0, 0] = 1
    settings = {"cache": [1, 1, 1, 1, 0], "demand": demand, "utility": every_kind(kind, alpha)}
    assert trace_welfare(CONTACTS, placement, until=12, **settings) == pytest.approx(mean, rel=1e-8)
    starved = trace_welfare(CONTACTS, placement, until=13, **settings)
    assert starved == (pytest.approx(mean * 12 / 13, rel=1e-8) if alpha > 1 else -np.inf)


def test_gradients_match_finite_differences():
    """The second node has no infrastructure. Its requests for the last item starve unless it holds that itself."""

    @jax.jit
    @jax.value_and_grad
    def welfare(given):
        utility = jc.Mixed([jc.Step(given["tau"]), jc.Power(given["alpha"])], [0, 0, 0, 1])
        settings = {"demand": given["demand"], "infrastructure_rate": given["rate"], "utility": utility}
        return trace_welfare(CONTACTS, given["shares"], cache=2, warmup=2, until=END, **settings)

    given = {"tau": np.array(4.4), "alpha": np.array(0.2), "demand": DEMAND, "rate": RATES, "shares": random_shares(7)}
    given["shares"][:, 3] = [0.5, 1, 0, 0.3, 0]
    with jax.enable_x64(True):
        value, slopes = jax.device_get(welfare(given))
        for name, numbers in given.items():
            for index in np.ndindex(numbers.shape):
                step = np.zeros(numbers.shape)
                step[index] = -1e-7 if numbers[index] == 1 else 1e-7
                slope = (float(welfare(given | {name: numbers + step})[0]) - value) / step[index]
                if (name, index) == ("shares", (1, 3)):
                    assert slope == np.inf and 1e10 < slopes[name][index] < np.inf
                else:
                    assert slopes[name][index] == pytest.approx(slope, rel=1e-4, abs=1e-7)
    assert slopes["tau"] > 0


def test_sampling_has_no_bias_and_an_honest_error(monkeypatch):
    settings = {"cache": 2, "demand": DEMAND, "utility": jc.Exponential(0.2), "return_error": True}
    exact = plain_welfare(CONTACTS, random_shares(0), EXPONENTIAL, 0 * RATES, 0, END)
    monkeypatch.setattr(layout, "_MOST_WORK", 300)
    values, errors = np.array([trace_welfare(CONTACTS, random_shares(0), seed=k, **settings) for k in range(40)]).T
    assert abs(values.mean() - exact) < 4 * values.std(ddof=1) / 40**0.5
    assert abs(values.std(ddof=1) / errors.mean() - 1) < 4 / 78**0.5


@dataclasses.dataclass
class Given(jc.DelayPolicy):
    seed: int = 0

    def slots(self):
        return np.random.default_rng(self.seed).permuted(np.tile(np.arange(ITEMS), (NODES, 1)), axis=1)[:, :1]

    def initial(self, network):
        return jc.Start(self.slots(), shuffle=False)


@pytest.mark.parametrize(
    ("setting", "kind"),
    [*itertools.product(["plain", "infrastructure"], [STEP, EXPONENTIAL, TABLE]), ("cyclic log", TABLE)],
)
def test_the_simulator_agrees(setting, kind):
    policy, utility = Given(kind), every_kind(kind)
    network = {"cache": 1, "infrastructure_rate": RATES * (setting != "plain")}
    span = {"cyclic": "cyclic" in setting}
    demand = {"popularity": DEMAND.tolist(), "rate": DEMAND.sum(axis=1).tolist()}
    scenario = {
        "replicates": 400,
        "warmup": 3,
        "horizon": 28,
        "cooldown": 2,
        "network": {"trace": CONTACTS, **network, **span},
        "demand": {"trace": LOGGED, "replay": True} if "log" in setting else demand,
        "utility": jc.Mixed(utility.parts[: TABLE + 1], utility.choice),
        "policies": {"given": policy},
    }
    simulated = jc.run(scenario)["welfare"].values.ravel()
    span |= {"requests": LOGGED} if "log" in setting else {"demand": DEMAND}
    placement, until = np.eye(ITEMS)[policy.slots()[:, 0]], scenario["horizon"] - 2
    exact = trace_welfare(CONTACTS, placement, utility=utility, warmup=3, until=until, **network, **span)
    assert abs(simulated.mean() - exact) < 4 * simulated.std(ddof=1) / 20


def test_vmap_over_placements_on_a_network_of_the_traces_own_classes():
    contacts, of_node = dataclasses.replace(CONTACTS, classes=("e", "a", "d", "b", "a")), [3, 0, 2, 1, 0]
    common = {"nodes": [2, 1, 1, 1], "cache": 2, "contact_rate": 0, "utility": jc.Exponential(0.2)}
    network = jc.Network(demand=DEMAND[:4], infrastructure_rate=RATES[:4], **common)
    by_node = {"cache": 2, "demand": DEMAND[of_node], "infrastructure_rate": RATES[of_node]}
    placements = np.array([random_shares(0), random_shares(1)])
    expected = [trace_welfare(contacts, shares, utility=every_kind(EXPONENTIAL), **by_node) for shares in placements]
    found = jax.vmap(lambda shares: trace_welfare(contacts, shares, network))(placements)
    assert found.tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"placement": np.ones((4, ITEMS))}, "give 5 nodes by 4 items"),
        ({"placement": np.full((NODES, ITEMS), 2)}, "from 0 to 1"),
        ({"contacts": "trace.csv"}, "what read_contacts returns"),
        ({"requests": LOGGED}, "demand is given beside a log"),
        ({"warmup": 31}, "a later end"),
        ({"until": 31}, "set cyclic"),
        ({"sample": 0}, "whole number of request times"),
        ({"slot": 10, "warmup": 11, "until": 19}, "no slot starts"),
    ],
)
def test_bad_input_is_refused(changes, message):
    settings = {
        "contacts": CONTACTS,
        "placement": random_shares(0),
        "cache": 1,
        "demand": DEMAND,
        "utility": jc.Step(1),
    }
    with pytest.raises(jc.InputError, match=message):
        trace_welfare(**settings | changes)


def test_only_a_long_cyclic_trace_that_cannot_be_folded_is_not_covered():
    replay = TraceReplay(*CONTACTS.meetings(), warmup=0, until=1e9, period=END)
    network = jc.Network(nodes=NODES, cache=1, contact_rate=0, demand=DEMAND[0], utility=jc.Step(1))
    assert layout.uncovered(network, replay) is None
    assert "meetings to follow" in layout.uncovered(network.replace(slot=1.0), replay)
