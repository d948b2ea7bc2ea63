"""The study of cost. A cache is a list of slots, each None or a dict that describes its copy."""

import collections
import functools
import math

import numpy as np

from jaxcache.policies.benefit import Benefit
from jaxcache.policies.classic import LFU, LRU, Random
from jaxcache.policies.split import Split
from jaxcache.simulation.sources import CONTACTS
from jaxcache.theory.cost.split import best_split_slots
from plain import draws
from plain.measures import Asked, Copy, measures
from plain.setups import set_up

Search = collections.namedtuple("Search", "node item local remote holders size")


class Phones:
    def __init__(self, study, policy, seed, replicate):
        self.study, self.policy, partition = study, policy, study.partition
        self.events = draws.merged(set_up(study, LRU()).sources, seed, replicate)
        self.uniforms = draws.uniforms(seed, replicate)
        self.kind = [k for k, size in enumerate(partition.nodes) for _ in range(int(size))]
        self.nodes = range(len(self.kind))
        self.sized = partition.sizes is not None
        self.size = partition.sizes.tolist() if self.sized else [1] * partition.items
        self.room = [partition.cache[k] if self.sized else int(partition.cache[k]) for k in self.kind]
        self.width = max(sum(total <= max(self.room) for total in np.cumsum(sorted(self.size))), 1)
        self.slots = [[None] * (self.width if self.sized else min(room, self.width)) for room in self.room]
        self.links = [set() for _ in self.nodes]
        self.asked = [collections.Counter() for _ in self.nodes]
        self.sizes_seen = [[] for _ in self.nodes]
        self.epochs = [(0, partition.demand), *study.changes]
        self.count, self.made = 0, []

    def copy(self, node, item):
        return next((copy for copy in self.slots[node] if copy and copy["item"] == item), None)

    def reach(self, node):
        if self.study.links is None:
            return set(self.nodes)
        reached = {node}
        for _ in range(len(self.nodes) if self.study.hops is None else self.study.hops):
            further = reached.union(*(self.links[other] for other in reached))
            if further == reached:
                break
            reached = further
        return reached

    def victims(self, node, item, rank, among=None, room=math.inf):
        """The slots to empty, lowest `rank(slot)` first, so that the item fits; None if it cannot."""
        slots = self.slots[node]
        among = range(len(slots)) if among is None else among
        if not self.sized:
            empty = [slot for slot in among if slots[slot] is None]
            return empty[:1] or sorted(among, key=rank)[:1] or None
        queue, gone = sorted((slot for slot in among if slots[slot]), key=rank), []

        def used(some):
            return self.size[item] + sum(self.size[slots[s]["item"]] for s in some if slots[s] and s not in gone)

        while used(range(len(slots))) > self.room[node] or used(among) > room:
            if not queue:
                return None
            gone.append(queue.pop(0))
        return gone

    def loss(self, node, victims, worth):
        return math.inf if victims is None else sum(worth(self.slots[node][s]) for s in victims if self.slots[node][s])

    def keep(self, node, victims, **copy):
        slots = self.slots[node]
        for slot in victims:
            slots[slot] = None
        self.made.append(Copy(self.now, node, copy["item"]))
        slots[slots.index(None) if self.sized else victims[0]] = copy

    def run(self):
        study, timeline = self.study, self.study.timeline
        marks, copies, log, contacts = list(timeline.recorded_at), [], [], 0
        for time, kind, fields in self.events:
            if time >= timeline.horizon:
                break
            while marks and marks[0] <= time:
                marks.pop(0)
                copies.append(self.copies())
            if kind == CONTACTS:
                a, b, up = fields
                contacts += up
                for one, other in (a, b), (b, a):
                    (self.links[one].add if up else self.links[one].discard)(other)
                continue
            node, item, lost = fields
            self.now, self.count = time, self.count + 1
            self.demand = [demand for start, demand in self.epochs if start <= time][-1]
            self.total = study.partition.nodes @ self.demand
            reached, local = self.reach(node), self.copy(node, item) is not None
            holders = [] if local or lost else [other for other in sorted(reached) if self.copy(other, item)]
            search = Search(node, item, local, bool(holders), holders, len(reached))
            log.append((time, search))
            self.answer(search)
        copies += [self.copies() for _ in marks]
        return self.results(log) | {"contacts": contacts, "unserved": 0, "copies": np.array(copies)}

    def copies(self):
        held = collections.Counter(copy["item"] for slots in self.slots for copy in slots if copy)
        return [held[item] for item in range(len(self.size))]

    def results(self, log):
        def rates(searches, name):
            return {
                name.format(where): sum(getattr(s, where) for s in searches) / len(searches) if searches else math.nan
                for where in ("local", "remote")
            }

        timeline = self.study.timeline
        counted = [search for time, search in log if time >= timeline.warmup]
        asked = [Asked(time, s.node, s.item, "local" if s.local else s.remote and "remote") for time, s in log]
        partition, steps = self.study.partition, timeline.recorded_at
        step_of = functools.partial(np.searchsorted, steps, side="right")
        results = measures(self.study, partition, asked, self.made, step_of, partition.sizes)
        if (selfish := self.policy.selfish) is not None:
            for name, group in ("selfish", self.nodes[:selfish]), ("cooperative", self.nodes[selfish:]):
                results |= rates([search for search in counted if search.node in group], name + "_{}_hit_rate")
                served = sum(1 / len(s.holders) for s in counted for holder in s.holders if holder in group)
                results[f"{name}_served"] = served / len(group) / (len(counted) / len(self.nodes))
        return results


class Classic(Phones):
    def answer(self, search):
        node, item, slots = search.node, search.item, self.slots[search.node]
        lots = [next(self.uniforms) for _ in range(self.width)]
        if search.local:
            copy = self.copy(node, item)
            copy.update(used=self.count, uses=copy["uses"] + 1)
            return
        rank = {
            LRU: lambda slot: slots[slot]["used"],
            LFU: lambda slot: (slots[slot]["uses"], slots[slot]["used"]),
            Random: lots.__getitem__,
        }[type(self.policy)]
        if (victims := self.victims(node, item, rank)) is not None:
            self.keep(node, victims, item=item, used=self.count, uses=1)


class Splitting(Phones):
    def segment(self, node):
        policy, partition, seen = self.policy, self.study.partition, self.sizes_seen[node]
        share = policy.selfish_share if node < (policy.selfish or 0) else policy.duplicate_share
        if share == "optimal":
            cache = max(self.room[node] // np.mean(self.size), 1)
            size = round(sum(seen) / len(seen))
            share = best_split_slots(partition.nodes @ partition.demand, cache, partition.rebate, size) / cache
        return share * self.room[node] if self.sized else round(share * self.room[node])

    def answer(self, search):
        node, item, slots = search.node, search.item, self.slots[search.node]
        self.sizes_seen[node].append(search.size)
        if search.local:
            return

        def worth(copy):
            return self.total[copy["item"]]

        def rank(slot):
            copy = slots[slot]
            if self.policy.partition_tag and self.study.links is not None:
                return copy["tag"] if worth(copy) < self.total[item] else math.inf, worth(copy)
            return worth(copy) / self.size[copy["item"]]

        segment, everywhere, duplicate = self.segment(node), range(len(slots)), False
        if self.sized:
            inside = [slot for slot in everywhere if slots[slot] and slots[slot]["duplicate"]]
            victims = self.victims(node, item, rank, *((inside, segment) if search.remote else ()))
            staying = [slots[s]["item"] for s in everywhere if slots[s] and s not in inside + (victims or [])]
            duplicate = search.remote or sum(self.size[w] for w in [*staying, item]) > self.room[node] - segment
        else:
            victims = self.victims(node, item, rank, everywhere[len(slots) - segment :] if search.remote else None)
        if self.loss(node, victims, worth) < self.total[item]:
            self.keep(node, victims, item=item, tag=search.size, duplicate=duplicate)


class Benefiting(Phones):
    def rate(self, node, item):
        known = self.policy.rates == "known"
        return self.demand[self.kind[node], item] if known else self.asked[node][item] / self.now

    def answer(self, search):
        node, item, rebate, slots = search.node, search.item, self.study.partition.rebate, self.slots[search.node]
        self.asked[node][item] += 1
        if search.local:
            return

        def benefit(copy):
            return copy["primary"] * (1 - rebate) * self.total[copy["item"]] + rebate * self.rate(node, copy["item"])

        provider = next((other for other in search.holders if self.copy(other, item)["primary"]), None)
        handed = provider is not None and self.rate(node, item) > self.rate(provider, item)
        new = {"item": item, "primary": handed or not search.remote}
        victims = self.victims(node, item, lambda slot: benefit(slots[slot]) / self.size[slots[slot]["item"]])
        if self.loss(node, victims, benefit) < benefit(new):
            self.keep(node, victims, **new)
            if handed:
                self.copy(provider, item)["primary"] = False


def simulate(study, policy, seed, replicate):
    return {Split: Splitting, Benefit: Benefiting}.get(type(policy), Classic)(study, policy, seed, replicate).run()
