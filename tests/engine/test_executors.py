import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import delay
from plain.checks import SEED, assert_plain, impatience, run, split_cache, two_communities
from plain.setups import job, set_up

from jaxcache.engine import xla
from jaxcache.engine.executors import Executor, choose
from jaxcache.errors import JaxcacheWarning
from jaxcache.model.demand import zipf
from jaxcache.model.network import Network
from jaxcache.model.partition import Partition
from jaxcache.model.utility import Step
from jaxcache.policies.benefit import Benefit
from jaxcache.policies.classic import LRU
from jaxcache.policies.fixed import Dominant, Uniform
from jaxcache.policies.psephos import Psephos
from jaxcache.policies.qcr import QCR
from jaxcache.policies.split import Split
from jaxcache.simulation.cost.hooks import CostPolicy
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.delay.hooks import DelayPolicy
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.setup import Timeline


def small(rate=1.0):
    network = Network(nodes=5, cache=2, contact_rate=0.1, demand=rate * zipf(6), utility=Step(3))
    return DelayStudy(network, Timeline(30.0))


def test_results_depend_on_the_seed_and_replicate_alone():
    setup = set_up(small(), Uniform())
    whole = choose("loop", SEED).run(job([setup], np.arange(200)))
    part = choose("loop", SEED).run(job([setup], np.array([199, 3, 70])))
    other = choose("loop", SEED + 1).run(job([setup], np.array([199, 3, 70])))
    for name in whole:
        np.testing.assert_array_equal(whole[name][[199, 3, 70]], part[name])
    assert np.all(other["welfare"] != part["welfare"])
    assert not jax.config.jax_enable_x64


def test_sweeping_a_number_compiles_nothing_new():
    def sweep(k):
        network = Network(nodes=50, cache=5, contact_rate=0.01 * k, demand=k * zipf(50, k / 2), utility=Step(k))
        yield DelayStudy(network, Timeline(10 * k, k)), QCR(gain=k)
        yield DelayStudy(network, Timeline(10 * k, k)), Uniform() if k == 1 else Dominant()
        yield two_communities(horizon=10 * k), Psephos(reshuffle=k // 2, vote_gain=k)
        yield split_cache(k / 4, horizon=10 * k, search_loss=k // 2), Split("optimal" if k == 1 else k / 5)

    first = [run(*case, 2) for case in sweep(1)]
    compilations = Executor.compilations
    for earlier, case in zip(first, sweep(1.5), strict=True):
        assert np.all(run(*case, 3)["requests"][:2] > earlier["requests"])
    assert Executor.compilations == compilations


@pytest.mark.parametrize("name", ["loop", "vmap"])
def test_a_pool_that_is_too_small_grows_and_changes_nothing(name, monkeypatch):
    kind, cases = type(choose(name, SEED)), [(small(rate), Uniform()) for rate in (0.2, 8.0)]
    monkeypatch.setattr(kind, "programs", {})
    monkeypatch.setattr(kind, "least_pool_size", 100)
    assert_plain(cases, executors=[name])
    assert choose(name, SEED).program_of(set_up(cases[0][0], Uniform())).pool_size > 100


@pytest.mark.parametrize(
    ("study", "policy"),
    [(impatience(Step(10)), QCR()), (two_communities(), Psephos()), (split_cache(), Split()), (split_cache(), LRU())],
    ids=["qcr", "psephos", "split", "lru"],
)
def test_the_lockstep_program_lowers_for_cuda_without_the_host(study, policy):
    with jax.enable_x64(True):
        function, arguments = choose("vmap", SEED).program(job([set_up(study, policy)], np.arange(8)), 1024)
        leaves, structure = jax.tree.flatten(arguments)
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", text)


def test_benefit_alone_needs_a_run_for_each_rebate():
    def same(policy):
        one, other = (jax.tree.leaves(set_up(split_cache(rebate), policy)) for rebate in (0.5, 0.8))
        return all(map(np.array_equal, one, other))

    assert same(LRU())
    assert same(Split(0.5))
    assert not same(Benefit())


def test_the_search_for_copies_finds_a_table_that_is_read_after_its_update():
    def program(table, count):
        def step(k, state):
            old, _ = state
            return jax.lax.dynamic_update_slice(old, old[:1] + k, (k,)), old

        def network(_, state):
            return jax.lax.fori_loop(0, count, step, state)

        return jax.lax.fori_loop(0, count, network, (table, table))

    assert "f32[77]" in xla.copies_in_loops(jax.jit(program).lower(jnp.zeros(77), 5).compile().as_text())


@dataclasses.dataclass
class KeepsTheLeast(DelayPolicy):
    """After a meeting, one node stores the lowest item of the other, which `least` finds."""

    least: object

    def after_contact(self, sim, a, b):
        sim.store(a, self.least(sim.caches.slots[b]))


class PlainKeepsTheLeast(delay.Counting):
    def start(self):
        pass

    def served(self, node, item, queries):
        pass

    def meet(self, a, b):
        delay.Still.meet(self, a, b)
        self.store(a, min(self.cache[b]))


def on_host(row):
    return jax.pure_callback(np.min, jax.ShapeDtypeStruct((), row.dtype), row)


def by_algebra(row):
    return jnp.round(jnp.linalg.eigvalsh(jnp.diag(1.0 * row))[0]).astype(row.dtype)


@pytest.mark.parametrize("least", [lambda row: jnp.sort(row)[0], on_host, by_algebra], ids=["sort", "host", "algebra"])
def test_a_policy_that_no_kernel_can_hold_warns_and_is_still_right(least):
    with pytest.warns(JaxcacheWarning, match="off its fast path: the policy or utility uses"):
        results = run(small(), KeepsTheLeast(least), 2)
    for replicate in range(2):
        plain = PlainKeepsTheLeast(small(), KeepsTheLeast(least), SEED, replicate).run()
        for name in "welfare", "requests", "unserved", "contacts":
            assert results[name][replicate] == pytest.approx(plain[name], rel=1e-12)


class Watches(CostPolicy):
    records = {"changed": ()}  # noqa: RUF012

    def start(self, sim):
        self.changed = sim.table(0.0)

    def on_change(self, sim):
        self.changed[...] = sim.now

    def series(self, sim):
        return {"changed": self.changed[...]}


@pytest.mark.parametrize("name", ["loop", "vmap"])
def test_a_users_policy_sees_when_popularity_changes_and_records_it(name):
    partition = Partition(nodes=2, cache=1, demand=[1, 2], rebate=0.5)
    changes = tuple((time, partition.demand) for time in (1.5, 2.25))
    study = CostStudy(partition, Timeline(4.0, 0.0, ("changed",), 4), changes=changes)
    assert run(study, Watches(), 1, name)["changed"].tolist() == [[0, 1.5, 2.25, 2.25]]
