"""The study of delay. Every request waits in a list until it is served or the run ends."""

import collections
import heapq
import itertools
import math

import jax
import numpy as np

from jaxcache.engine.batch import Batch
from jaxcache.model import utility as utilities
from jaxcache.policies.psephos import Psephos
from jaxcache.policies.qcr import QCR
from jaxcache.simulation.sources import CHANGES, CONTACTS, SWITCHES, VISITS
from jaxcache.theory.reaction import reaction
from plain import draws
from plain.measures import Asked, Copy, measures


def curve(utility, shape, place):
    """`h` for one class and item, and its jumps as `(time, drop)`."""

    def own(parameter):
        return np.broadcast_to(parameter, shape)[place].item()

    def table(t):
        points = list(zip(utility.times, utility.values, strict=True))
        for (start, high), (end, low) in itertools.pairwise(points):
            if start < t <= end:
                return high + (low - high) * (t - start) / (end - start)
        return points[0][1] if t <= points[0][0] else points[-1][1]

    def custom(t):
        with jax.enable_x64(True):
            return float(utility.function(t, **utility.parameters))

    match utility:
        case utilities.Mixed():
            return curve(utility.parts[own(utility.choice)], shape, place)
        case utilities.Step():
            tau = own(utility.tau)
            return lambda t: float(t <= tau + 1e-12), [(tau, 1.0)]
        case utilities.Exponential():
            nu = own(utility.nu)
            return lambda t: math.exp(-nu * t), []
        case utilities.Power():
            alpha = own(utility.alpha)
            return lambda t: t ** (1 - alpha) / (alpha - 1), []
        case utilities.Log():
            return lambda t: -math.log(t), []
        case utilities.Table():
            steps = zip(utility.times, np.diff(utility.times), -np.diff(utility.values), strict=False)
            return table, [(time, drop) for time, width, drop in steps if width == 0]
    return custom, []


class Still:
    """Caches that never change. Subclasses add a protocol."""

    def __init__(self, study, policy, seed, replicate):
        self.study, self.policy, self.network = study, policy, study.network
        self.events = draws.merged(study.sources(), seed, replicate)
        self.uniforms = draws.uniforms(seed, replicate)
        network = study.network
        self.kind = [k for k, size in enumerate(network.nodes) for _ in range(int(size))]
        self.nodes, self.items = range(len(self.kind)), range(network.items)
        self.online, self.demand, self.epoch = [True] * len(self.kind), network.demand, 0
        if study.churn is not None:
            online, switches = draws.switches(study.churn, self.kind, seed, replicate)
            self.online, self.events = list(online), heapq.merge(self.events, switches, key=lambda event: event[0])
        shape = network.demand.shape
        self.curves = {place: curve(network.utility, shape, place) for place in np.ndindex(shape)}
        batched = policy.overrides("initial_batch")
        start = policy.initial_batch(Batch(study)).first if batched else policy.initial(network)
        dealt = self.deal(start.shuffle)
        self.cache = [[item for item in start.slots[node].tolist() if item >= 0] for node in dealt]
        locked = network.permanent.sum(axis=1)[self.kind] if start.locked is None else start.locked
        self.locked = [int(locked[node]) for node in dealt]
        self.waiting = [[] for _ in self.nodes]
        self.scores, self.made, self.now, self.open = [], [], 0.0, 0
        self.start()

    def deal(self, shuffle):
        """Whose first cache each node gets. Alike one-node classes shuffle theirs."""
        network, dealt = self.network, list(self.nodes)
        if list(network.nodes).count(1) < 2:
            return dealt
        pools = collections.defaultdict(list)
        for node, k in enumerate(self.kind):
            if shuffle and network.nodes[k] == 1:
                pools[min(network.cache[k], network.items), *network.permanent[k], *network.blacklist[k]].append(node)
        for _, pool in sorted(pools.items()):
            for place, node in enumerate(pool):
                other = pool[self.below(place + 1)]
                dealt[node], dealt[other] = dealt[other], dealt[node]
        for _ in range(len(dealt) - sum(map(len, pools.values()))):
            self.uniform()
        return dealt

    def uniform(self):
        return next(self.uniforms)

    def below(self, count):
        return int(self.uniform() * count)

    def h(self, node, item, delay):
        return self.curves[self.kind[node], item][0](delay)

    def whole_slots(self, delay):
        slot = self.network.slot
        return delay if slot is None else max(round(delay / slot), 1) * float(slot)

    def score(self, time, node, item, source):
        delay = self.whole_slots(self.now - time) if source else None
        if time < self.study.timeline.horizon - self.study.cooldown:
            self.scores.append(
                Asked(time, node, item, source, self.h(node, item, delay if source else math.inf), delay)
            )

    def copied(self, node, item):
        if self.now < self.study.timeline.horizon - self.study.cooldown:
            self.made.append(Copy(self.now, node, item))

    def ask(self, node, item):
        if item in self.cache[node]:
            self.score(self.now, node, item, "local")
        else:
            self.waiting[node].append({"item": item, "time": self.now, "queries": 0})
            self.open += self.now < self.study.timeline.horizon

    def serve(self, node, offer, source="remote"):
        """Ask once more for everything. The lowest item is served first, and its newest request first."""
        for request in self.waiting[node]:
            request["queries"] += 1
        served = [request for request in self.waiting[node] if request["item"] in offer]
        self.waiting[node] = [request for request in self.waiting[node] if request["item"] not in offer]
        for request in sorted(served, key=lambda request: (request["item"], -request["time"], request["queries"])):
            self.score(request["time"], node, request["item"], source)
            self.open -= request["time"] < self.study.timeline.horizon
            self.served(node, request["item"], request["queries"])

    def meet(self, a, b):
        for node, other, offer in (a, b, set(self.cache[b])), (b, a, set(self.cache[a])):
            if self.network.cache[self.kind[other]] > 0:
                self.serve(node, offer)

    def visit(self, node):
        self.serve(node, self.items, "infrastructure")

    def switch(self, node):
        self.online[node] = not self.online[node]
        if self.study.churn.loses_cache and not self.online[node]:
            del self.cache[node][self.locked[node] :]

    def change(self):
        self.epoch += 1
        if self.study.changes:
            self.demand = self.study.changes[self.epoch - 1][1]
            return
        self.demand, item = np.roll(self.demand, -1, axis=1), self.items[-self.epoch % len(self.items)]
        for node, cache in enumerate(self.cache):
            if item in cache and not self.network.permanent[self.kind[node], item]:
                if (slot := cache.index(item)) < self.locked[node]:
                    self.locked[node] -= 1
                    cache[slot], slot = cache[self.locked[node]], self.locked[node]
                cache[slot] = cache[-1]
                cache.pop()

    def start(self):
        pass

    def served(self, node, item, queries):
        pass

    def advance(self, time):
        self.now = time

    def observe(self):
        copies = np.zeros(self.network.demand.shape, int)
        for node in self.nodes:
            copies[self.kind[node], self.cache[node]] += 1
        return {"copies": copies.sum(axis=0), "allocation": copies / self.network.nodes[:, None], "demand": self.demand}

    def run(self):
        timeline, series, contacts, seen = self.study.timeline, [], 0, set()
        marks, end = list(timeline.recorded_at), timeline.horizon + self.study.overtime()
        for time, kind, fields in itertools.chain(self.events, [(math.inf, None, None)]):
            while marks and marks[0] <= time:
                self.advance(marks.pop(0))
                series.append(self.observe())
            if time >= end or (time >= timeline.horizon and not self.open):
                break
            present = fields[:2] if kind == CONTACTS else [] if kind in (CHANGES, SWITCHES) else fields[:1]
            if not all(self.online[node] for node in present):
                continue
            if self.network.slot is not None and kind in (CONTACTS, VISITS):
                if (time, frozenset(fields)) in seen:
                    continue
                seen.add((time, frozenset(fields)))
            self.advance(time)
            contacts += kind == CONTACTS and time < timeline.horizon
            handlers = {CONTACTS: self.meet, VISITS: self.visit, CHANGES: self.change, SWITCHES: self.switch}
            handlers.get(kind, self.ask)(*fields)
        for node in self.nodes:
            for request in self.waiting[node]:
                self.score(request["time"], node, request["item"], None)

        def step_of(time):
            return int(time / timeline.horizon * len(series))

        study = self.study
        return {
            **measures(study, self.network, self.scores, self.made, step_of, study.sizes, study.wanted_delays()),
            "unserved": sum(not asked.source for asked in self.scores if asked.time >= timeline.warmup),
            "contacts": contacts,
            **{name: np.array([moment[name] for moment in series]) for name in (series[0] if series else ())},
        }


class Counting(Still):
    """Query Counting Replication."""

    def start(self):
        policy, network = self.policy, self.network
        self.mandates = [collections.Counter() for _ in self.nodes]
        self.keeper = {
            item: node
            for node in self.nodes
            for item in self.cache[node][: self.locked[node]]
            if not network.permanent[self.kind[node], item]
        }
        counts, given = np.arange(1.0, 2000), policy.reaction
        if derived := given in ("dedicated", "p2p"):
            psi = reaction(network, counts, given)
        elif isinstance(given, list):
            psi = np.array(given + given[-1:] * len(counts))[: len(counts)]
        else:
            psi = given(counts) if callable(given) else {"path": counts, "constant": counts**0}[given]
        gain = 0.25 if derived and policy.gain is None else policy.gain
        if gain is not None:
            psi = psi * gain / psi[..., : sum(network.cache[k] > 0 for k in self.kind)].max()
        self.psi = np.broadcast_to(psi, (*network.demand.shape, len(counts)))

    def store(self, node, item):
        cache, room, locked = self.cache[node], int(self.network.cache[self.kind[node]]), self.locked[node]
        if item in cache or self.network.blacklist[self.kind[node], item] or locked == room:
            return False
        slot = locked + self.below(room - locked)
        if len(cache) < room:
            cache.append(item)
        else:
            cache[slot] = item
        self.copied(node, item)
        return True

    def served(self, node, item, queries):
        fresh = int(self.psi[self.kind[node], item, queries - 1] + self.uniform())
        if fresh and not self.policy.routing and self.store(node, item):
            fresh -= 1
        self.mandates[node][item] += fresh

    def meet(self, a, b):
        super().meet(a, b)
        items = sorted(self.mandates[a] + self.mandates[b])
        if self.policy.routing:
            for item in items:
                self.route(a, b, item)
        else:
            for item in [item for item in items if self.payer(a, b, item) is not None]:
                if (payer := self.payer(a, b, item)) is not None:
                    other = a + b - payer
                    self.mandates[payer][item] -= item in self.cache[other] or self.store(other, item)

    def payer(self, a, b, item):
        """Without routing, the node whose mandate may act at this meeting."""
        for node, other in (a, b), (b, a):
            useful = self.policy.rewriting or item not in self.cache[other]
            if self.mandates[node][item] and item in self.cache[node] and useful:
                return node
        return None

    def route(self, a, b, item):
        left = self.mandates[a][item] + self.mandates[b][item]
        holders = [node for node in (a, b) if item in self.cache[node]]
        if len(holders) == 2 and self.policy.rewriting:
            left -= 1
        elif len(holders) == 1 and self.store(a + b - holders[0], item):
            left, holders = left - 1, [a, b]
        if len(holders) == 1:
            share = float(holders == [a])
        elif self.keeper.get(item) in holders:
            share = 2 / 3 if self.keeper[item] == a else 1 / 3
        else:
            share = 1 / 2
        self.mandates[a][item] = int(left * share + self.uniform())
        self.mandates[b][item] = left - self.mandates[a][item]

    def observe(self):
        return super().observe() | {"mandates": [sum(own[item] for own in self.mandates) for item in self.items]}


class Voting(Still):
    """PSEPHOS. Every vote decays at every event."""

    def start(self):
        self.luck = [[self.uniform() for _ in self.items] for _ in self.nodes]
        self.votes = np.zeros((len(self.nodes), len(self.items)))
        self.chances = [[[0.0] for _ in self.items] for _ in self.nodes]

    def advance(self, time):
        self.votes *= math.exp(-self.policy.vote_gain * (time - self.now))
        self.now = time

    def interval(self, node, item, so_far):
        chances = self.chances[node][item]
        return self.whole_slots(chances[-1] - chances[-2] if len(chances) > 1 else max(so_far, 1e-12))

    def chance(self, node, items):
        for item in items:
            if self.chances[node][item][-1] < self.now:
                self.chances[node][item].append(self.now)

    def slope(self, node, item, t):
        if (slot := self.network.slot) is not None:
            return (self.h(node, item, t + slot) - self.h(node, item, t)) / slot
        low, high = t * (1 - 1e-6), t + max(1e-6 * t, 1e-9)
        return (self.h(node, item, high) - self.h(node, item, low)) / (high - low)

    def ask(self, node, item):
        gain = self.h(node, item, self.whole_slots(0.0)) - self.h(node, item, self.interval(node, item, self.now))
        self.votes[node, item] += self.policy.vote_gain * gain
        super().ask(node, item)

    def report(self, node, other):
        for request in self.waiting[node]:
            t = self.interval(node, request["item"], request["time"])
            self.votes[other, request["item"]] -= self.policy.vote_gain * t * self.slope(node, request["item"], t)
        for item in self.items if self.network.slot is None else ():
            for time, drop in self.curves[self.kind[node], item][1]:
                if item not in self.cache[node] and time < self.interval(node, item, self.now):
                    self.votes[other, item] += self.policy.vote_gain * self.demand[self.kind[node], item] * time * drop

    def meet(self, a, b):
        self.report(a, b)
        self.report(b, a)
        self.chance(a, self.cache[b])
        self.chance(b, self.cache[a])
        super().meet(a, b)

    def visit(self, node):
        super().visit(node)
        self.chance(node, self.items)
        if self.uniform() < self.policy.reshuffle:
            k, permanent = self.kind[node], self.cache[node][: self.locked[node]]
            free = [item for item in self.items if item not in permanent and not self.network.blacklist[k, item]]
            votes = [float(f"{vote:.11e}") for vote in self.votes[node]]  # equal sums tie, however they were rounded
            free.sort(key=lambda item: (votes[item], self.luck[node][item]), reverse=True)
            old, self.cache[node] = self.cache[node], (permanent + free)[: int(self.network.cache[k])]
            for item in set(self.cache[node]) - set(old):
                self.copied(node, item)

    def observe(self):
        return super().observe() | {"votes": self.votes.copy()}


def simulate(study, policy, seed, replicate):
    return {QCR: Counting, Psephos: Voting}.get(type(policy), Still)(study, policy, seed, replicate).run()
