"""What a setup refuses before anything is compiled."""

import dataclasses

import numpy as np
import pytest
from plain.setups import set_up

from jaxcache.engine.executors import choose
from jaxcache.engine.source import Replay
from jaxcache.errors import InputError
from jaxcache.model.network import Network
from jaxcache.model.partition import Partition
from jaxcache.model.utility import Custom, Step
from jaxcache.policies.classic import LRU
from jaxcache.policies.fixed import Uniform
from jaxcache.policies.psephos import Psephos
from jaxcache.policies.qcr import QCR
from jaxcache.policies.split import Split
from jaxcache.simulation.cost.setup import priced
from jaxcache.simulation.cost.study import CostStudy, link_events
from jaxcache.simulation.delay.caches import Start
from jaxcache.simulation.delay.hooks import DelayPolicy
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.setup import Timeline


def delay(**changes):
    settings = {"nodes": 2, "cache": 2, "contact_rate": 1, "demand": np.ones(4), "utility": Step(1)}
    return DelayStudy(Network(**settings | changes), Timeline(1.0))


def event(*fields):
    return Replay(np.zeros(1), *np.array(fields)[:, None])


COST = CostStudy(Partition(nodes=2, cache=2, demand=np.ones(4), rebate=0.5), Timeline(1.0))


@dataclasses.dataclass
class Given(DelayPolicy):
    slots: list

    def initial(self, network):
        return Start(np.array(self.slots))


@pytest.mark.parametrize(
    "slots",
    [[[0, 1]], [[0, 4], [0, 1]], [[0, 0], [0, 1]], [[-1, 0], [0, 1]], [[0, 1, 2], [0, 1, -1]], [[0, 3], [0, 1]]],
    ids=["rows", "unknown", "twice", "gap", "overfull", "blacklisted"],
)
def test_impossible_first_caches_are_refused(slots):
    with pytest.raises(InputError, match="initial caches"):
        set_up(delay(blacklist=[3]), Given(slots))


@pytest.mark.parametrize(
    ("study", "policy", "message"),
    [
        (delay(cache=1), QCR(), "4 sticky items do not fit in the 2"),
        (delay(), QCR(reaction=lambda y: 2 - y), "mandates for every count"),
        (delay(), Psephos(), "infrastructure"),
        (delay(infrastructure_rate=1, utility=Custom(lambda t: t < 2)), Psephos(), "jumps"),
        (dataclasses.replace(delay(), contacts=event(0, 2)), Uniform(), "node or item 2"),
        (dataclasses.replace(delay(), contacts=event(1, 1)), Uniform(), "node 1 meet itself"),
        (dataclasses.replace(delay(), requests=event(0, 4)), Uniform(), "node or item 4"),
        (dataclasses.replace(COST, requests=event(-1, 0)), LRU(), "node or item -1"),
        (dataclasses.replace(COST, links=link_events([0], [1], [0], [2])), LRU(), "node or item 2"),
        (dataclasses.replace(COST, changes=((2, np.ones((1, 4))), (1, np.ones((1, 4))))), LRU(), "rising order"),
        (COST, Split(selfish=3), "only 2 nodes"),
    ],
)
def test_bad_input_is_refused(study, policy, message):
    with pytest.raises(InputError, match=message):
        set_up(study, policy)


def test_an_unknown_executor_is_refused():
    with pytest.raises(InputError, match="auto, loop or vmap"):
        choose("gpu", 0)


@pytest.mark.parametrize(("study", "policy"), [(delay(), QCR(0.5, "path")), (COST, Split(selfish=1))])
def test_a_setup_leaves_its_policy_as_it_was(study, policy):
    before = dict(vars(policy))
    set_up(study, policy)
    assert vars(policy) == before


def test_prices_follow_from_hit_rates():
    counted = {"local_hit_rate": [0.2], "remote_hit_rate": [0.5], "selfish_served": [3.0]}
    results = priced({name: np.array(rows) for name, rows in counted.items()}, np.array([0.4]))
    assert (*results["cost"], *results["selfish_rebate"]) == pytest.approx((0.5 * 0.4 + 0.3, 1.2))
