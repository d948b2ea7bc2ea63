"""Plain versions of the options of QCR and Split Cache, and of the classic policies in a study of delay."""

import collections
import math

from jaxcache.policies import DelayLFU, DelayRandom
from plain import checks, cost, delay


def assert_plain_as(plain, cases, monkeypatch, executors=("loop",), **options):
    """`checks.assert_plain`, with a class of the caller's choice as the plain version."""
    module = delay if issubclass(plain, delay.Still) else cost
    monkeypatch.setattr(module, "simulate", lambda *arguments: plain(*arguments).run())
    return checks.assert_plain(cases, executors=executors, **options)


class Uncounted(float):
    """The time of a search that no user waits for. It is before no end of the counted time."""

    def __lt__(self, other):
        return False


class Searching(delay.Counting):
    """QCR in which being served gives no copy, and holders search too."""

    def ask(self, node, item):
        if item in self.cache[node]:
            self.waiting[node].append({"item": item, "time": Uncounted(self.now), "queries": 0})
        super().ask(node, item)

    def served(self, node, item, queries):
        self.mandates[node][item] += int(self.psi[self.kind[node], item, queries - 1] + self.uniform())


class Storing(delay.Still):
    def room(self, node):
        return int(self.network.cache[self.kind[node]])

    def accepts(self, node, item):
        banned = self.network.blacklist[self.kind[node], item]
        return item not in self.cache[node] and not banned and self.locked[node] < self.room(node)

    def put(self, node, item, slot):
        if len(self.cache[node]) < self.room(node):
            self.cache[node].append(item)
        else:
            self.cache[node][slot] = item
        self.copied(node, item)


class Passive(Storing):
    """LRU, LFU and random eviction."""

    def start(self):
        self.used_at = collections.defaultdict(lambda: -math.inf)
        self.uses = collections.Counter()

    def use(self, node, item):
        self.used_at[node, item] = self.now
        self.uses[node, item] += 1

    def ask(self, node, item):
        if item in self.cache[node]:
            self.use(node, item)
        super().ask(node, item)

    def served(self, node, item, queries):
        cache, locked = self.cache[node], self.locked[node]

        def rank(slot):
            uses = self.uses[node, cache[slot]] if isinstance(self.policy, DelayLFU) else 0
            return uses, self.used_at[node, cache[slot]], cache[slot]

        if self.accepts(node, item):
            at_random = isinstance(self.policy, DelayRandom)
            slot = locked + self.below(self.room(node) - locked) if at_random else None
            self.put(node, item, slot if at_random else min(range(locked, len(cache)), key=rank, default=None))
            self.uses[node, item] = 0
        self.use(node, item)


class StrictSplitting(cost.Splitting):
    """Split Cache in which what was stored in a smaller partition goes first, and selfish holders answer first."""

    def answer(self, search):
        node, item, slots = search.node, search.item, self.slots[search.node]
        self.sizes_seen[node].append(search.size)
        if search.local:
            return
        among = range(len(slots) - self.segment(node) if search.remote else 0, len(slots))
        empty = [slot for slot in among if slots[slot] is None]
        full = [slot for slot in among if slots[slot]]
        stale = [slot for slot in full if slots[slot]["tag"] < search.size]
        less_popular = [slot for slot in full if self.total[slots[slot]["item"]] < self.total[item]]
        ranked = sorted(stale or less_popular, key=lambda slot: (slots[slot]["tag"], self.total[slots[slot]["item"]]))
        if victims := (empty + ranked)[:1]:
            self.keep(node, victims, item=item, tag=search.size)

    def results(self, log):
        def answering(holders):
            return [node for node in holders if node < self.policy.selfish] or holders

        return super().results([(time, search._replace(holders=answering(search.holders))) for time, search in log])
