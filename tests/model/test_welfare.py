import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcache.errors import InputError
from jaxcache.model.demand import zipf
from jaxcache.model.network import Network
from jaxcache.model.utility import Custom, Exponential, Log, Power, Step
from jaxcache.model.welfare import welfare

DOMINANT = np.arange(50) < 5


def impatience(utility, **changes):
    return Network(**{"nodes": 50, "cache": 5, "contact_rate": 0.05, "demand": zipf(50), "utility": utility} | changes)


@pytest.mark.parametrize(
    ("utility", "uniform", "dominant"),
    [
        (Step(1), 0.2990793, 0.5074970),
        (Step(10), 0.9261235, 0.5074970),
        (Exponential(0.1), 0.7428571, 0.5074970),
        (Power(0), -3.6, -np.inf),
        (Power(-2), -115.2, -np.inf),
        (Custom(lambda t: -t), -3.6, -np.inf),
    ],
)
def test_reference_values(utility, uniform, dominant):
    assert welfare(impatience(utility), 0.1) == pytest.approx(uniform, abs=1e-6)
    assert welfare(impatience(utility), DOMINANT) == pytest.approx(dominant, abs=1e-6)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("utility", [Step(1), Exponential(1), Power(0), Power(-9), Custom(lambda t, k: -(t**k), k=2)])
@pytest.mark.parametrize("slot", [None, 0.5])
def test_gradient_at_an_item_nobody_holds_points_to_it_and_is_not_nan(utility, slot):
    with jax.enable_x64(True):
        by_network, by_share = jax.grad(welfare, (0, 1), allow_int=True)(impatience(utility, slot=slot), 1.0 * DOMINANT)
    assert np.all(np.asarray(by_share)[5:] > 0)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(by_network) if leaf.dtype == np.float64)


@given(st.integers(0, 2**32))
def test_classes_equal_one_class_a_node(seed):
    rng = np.random.default_rng(seed)
    member = np.repeat([0, 1], [3, 2])
    rates, demand, holds = rng.random((2, 2)), rng.random((2, 4)), rng.random((5, 4)) < 0.4
    rates += rates.T
    network = Network(
        nodes=[3, 2], cache=4, contact_rate=rates, demand=demand, utility=Step(2), infrastructure_rate=0.1
    )
    total = 0.0
    for node, item in np.ndindex(5, 4):
        rate = 0.1 + sum(rates[member[node], member[other]] for other in range(5) if holds[other, item])
        total += demand[member[node], item] * (1 if holds[node, item] else 1 - np.exp(-2 * rate))
    shares = [holds[:3].mean(axis=0), holds[3:].mean(axis=0)]
    assert welfare(network, shares) == pytest.approx(total / demand[member].sum(), rel=1e-12)


def test_slotted_welfare_is_equation_4_and_tends_to_the_continuous_one():
    slots, copies = np.arange(1, 2000), 5
    drops = np.exp(-0.1 * slots) - np.exp(-0.1 * (slots + 1))
    equation = np.exp(-0.1) - 0.9 * np.sum(0.95 ** (copies * slots) * drops)
    assert welfare(impatience(Exponential(0.1), slot=1), 0.1) == pytest.approx(equation, rel=1e-12)
    for utility in (Step(10), Exponential(0.1), Power(0.5)):
        errors = [abs(welfare(impatience(utility, slot=s), 0.1) - welfare(impatience(utility), 0.1)) for s in (1, 1e-6)]
        assert errors[1] < errors[0] / 500


def test_dedicated_servers_allow_log():
    network = impatience(Log(), nodes=[10, 40], cache=[5, 0], demand=[np.zeros(50), zipf(50)])
    assert welfare(network, [[0.1] * 50, [0] * 50]) == pytest.approx(np.log(0.05) + np.euler_gamma)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"utility": Log()}, "infinite at delay 0"),
        ({"utility": Power(1.5)}, "dedicated servers"),
        ({"utility": Step([1, 2])}, "utility.tau has shape"),
        ({"contact_rate": -1}, "contact_rate holds -1"),
        ({"infrastructure_rate": np.nan}, "infrastructure_rate holds nan"),
        ({"nodes": [2, 2], "contact_rate": [[1, 2], [3, 1]]}, "not symmetric"),
        ({"cache": [1, 2]}, "each of the 1 classes"),
        ({"permanent": range(6)}, "6 items for class 0"),
        ({"permanent": [1], "blacklist": [[1]]}, "item 1 is in both"),
        ({"blacklist": [50]}, "0 to 49"),
        ({"slot": 20}, "below 1"),
    ],
)
def test_impossible_networks_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        impatience(**{"utility": Step(1)} | changes)


def test_a_class_that_holds_an_item_on_every_node_does_not_starve_by_rounding():
    def everywhere(nodes):
        network = Network(nodes=nodes, cache=8, contact_rate=0, demand=np.ones(8), utility=Power(0))
        return welfare(network, np.full(8, 49.0) / nodes)

    with jax.enable_x64(True):
        assert jax.jit(everywhere)(49.0) == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cache": [2, 0]}, "2 items on a node of class 1, which has 0 slots"),
        ({"permanent": [[], [3]]}, "item 3 a share of 0.5 in class 1, where network.permanent"),
        ({"blacklist": [1]}, "item 1 a share of 0.5 in class 0, where network.blacklist"),
    ],
)
def test_an_allocation_that_the_caches_cannot_hold_is_refused(changes, message):
    given = {"nodes": [4, 4], "cache": 2, "contact_rate": 1, "demand": np.ones(4), "utility": Step(1)}
    with pytest.raises(InputError, match=message):
        welfare(Network(**given | changes), 0.5)
