"""What a protocol can do with caches and sets, against plain Python."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import variants
from plain.checks import assert_fast_path
from plain.setups import set_up
from policies.test_delay_events import changes, classes

import jaxcache as jc
from jaxcache.engine import bits, random
from jaxcache.engine.machine import Machine

ITEMS = 70


@dataclasses.dataclass
class Juggler(jc.DelayPolicy):
    """At each request, does one thing at random to the node's cache, whether it makes sense or not."""

    records = {"slots": ("node", "item")}  # noqa: RUF012

    def on_request(self, sim, node, item):
        action, other = sim.below(16), sim.caches.slots[node, sim.below(sim.caches.width)]
        sim.store(node, item, evict=other, condition=action < 7)
        sim.store(node, jnp.where(item % 2, -1, sim.items), evict=other, condition=action == 7)
        sim.when((action == 8) | (action == 9))(lambda: sim.caches.drop(node, other))
        sim.when((action == 10) | (action == 11))(lambda: sim.caches.lock(node, other))
        sim.when((action >= 12) & (action < 15))(lambda: sim.caches.unlock(node, other))
        sim.when(action == 15)(lambda: sim.caches.clear(node))

    def series(self, sim):
        """For each item that a node holds, 1 + its slot, negative if it is locked."""

        def row(node):
            place = jax.vmap(lambda item: sim.caches.find(node, item))(jnp.arange(sim.items)) + 1
            signed = jnp.where(sim.as_booleans(sim.caches.unlocked(node)), place, -place)
            return jnp.where(sim.as_booleans(sim.holds[node]), signed, 0)

        return {
            "slots": jnp.stack(
                [sim.look(functools.partial(row, node)) for node in range(3, 6)]
                + [jnp.zeros(sim.items, int)] * (sim.nodes - 3)
            )
        }


class PlainJuggler(variants.Storing):
    def ask(self, node, item):
        action, slot = self.below(16), self.below(int(self.network.cache.max()))
        cache, locked = self.cache[node], self.locked[node]
        unlocked = locked <= slot < len(cache)
        if action < 7 and self.accepts(node, item) and (unlocked or len(cache) < self.room(node)):
            self.put(node, item, slot)
        elif action in (8, 9) and unlocked:
            cache[slot] = cache[-1]
            cache.pop()
        elif action in (10, 11) and unlocked:
            cache[slot], cache[locked] = cache[locked], cache[slot]
            self.locked[node] += 1
        elif action in (12, 13, 14) and slot < locked and not self.network.permanent[self.kind[node], cache[slot]]:
            cache[slot], cache[locked - 1] = cache[locked - 1], cache[slot]
            self.locked[node] -= 1
        elif action == 15:
            del cache[locked:]
        super().ask(node, item)

    def observe(self):
        slots = np.zeros((len(self.nodes), len(self.items)), int)
        for row, node in zip(slots, range(3, 6), strict=False):
            for slot, item in enumerate(self.cache[node]):
                row[item] = -(slot + 1) if slot < self.locked[node] else slot + 1
        return super().observe() | {"slots": slots}


def test_storing_dropping_locking_and_clearing_in_any_order(monkeypatch):
    cases = [(classes(0, jc.Step(3), ["slots"], ITEMS, (4, 3, 0), infrastructure=0.3), Juggler())]
    rows = variants.assert_plain_as(PlainJuggler, cases, monkeypatch, executors=("loop", "vmap"), replicates=range(4))
    assert all(changes(row) > 30 and (row["slots"][:, 1:] < 0).any() for row in rows)
    assert_fast_path(set_up(*cases[0]))


@pytest.fixture(scope="module")
def sim():
    """A simulation at rest, whose functions work on plain arrays."""
    utility = jc.Mixed([jc.Step([[1], [2], [3]]), jc.Exponential(np.linspace(1, 2, 9))], np.arange(9) % 2)
    setup = set_up(classes(0, utility, ()), jc.Uniform())
    with jax.enable_x64(True):
        yield jc.DelaySimulation(jax.tree.map(jnp.asarray, setup), Machine(False), random.root(0), 0, 4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int32])
def test_best_and_worst_are_those_of_plain_python(sim, dtype):
    rng = np.random.default_rng(0)
    values = [-3, 0, 2, 7] if dtype == np.int32 else [-np.inf, -2.5, -0.0, 0.0, 1, np.nextafter(dtype(1), 2), np.inf]
    pick = jax.jit(lambda members, scores: (sim.best(members, scores), sim.worst(sim.as_set(members), scores)))
    for share in np.repeat([0, 0.02, 0.1, 1], 25):
        members, scores = rng.random(ITEMS) < share, rng.choice(values, ITEMS).astype(dtype)
        for choice, extreme, nothing in zip(pick(members, scores), (max, min), (-np.inf, np.inf), strict=True):
            member = extreme(np.flatnonzero(members), key=scores.__getitem__, default=None)
            assert choice.found == (member is not None)
            assert (
                choice.score == nothing if member is None else (choice.member, choice.score) == (member, scores[member])
            )


def test_scores_by_slot_for_a_set_of_items_are_refused(sim):
    with pytest.raises(jc.InputError, match="a score for each possible member"):
        sim.best(bits.pack(np.ones(ITEMS, bool)), jnp.zeros(3))


def test_the_utilities_of_a_node_are_those_of_each_of_its_items(sim):
    rates = np.linspace(0.2, 1, 9)
    means = jax.jit(lambda node: sim.utilities(node, jnp.float32).mean(rates.astype(np.float32)))
    for node, tau in (0, 1), (8, 3):
        np.testing.assert_allclose(means(node)[::2], 1 - np.exp(-rates * tau)[::2], rtol=1e-5)
        np.testing.assert_allclose(means(node)[1::2], (rates / (rates + np.linspace(1, 2, 9)))[1::2], rtol=1e-5)
