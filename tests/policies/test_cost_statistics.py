"""The policies for cost against reference values and theory."""

import dataclasses

import numpy as np
import pytest
from plain.checks import assert_above, assert_fast_path, assert_mean, run, split_cache
from plain.setups import set_up

from jaxcache.model.demand import zipf
from jaxcache.model.partition import Partition
from jaxcache.policies.benefit import Benefit
from jaxcache.policies.classic import LFU, LRU, Random
from jaxcache.policies.split import Split
from jaxcache.simulation.cost.setup import priced
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.setup import Timeline
from jaxcache.theory.cost.best_placement import best_placement
from jaxcache.theory.cost.selfish import selfishness


def costs(study, policy, replicates=8):
    results = priced(run(study, policy, replicates), study.partition.rebate)
    assert_fast_path(set_up(study, policy))
    return results


@pytest.mark.parametrize(
    ("rebate", "expected"), [(0.5, 0.53450007), (0.7, 0.63357463), (0.8, 0.67306838), (0.9, 0.70293871)]
)
def test_split_meets_equation_11(rebate, expected):
    assert costs(split_cache(rebate), Split())["cost"].mean() == pytest.approx(expected, abs=0.002)


def test_split_keeps_items_on_every_node_on_one_or_on_none():
    copies = costs(split_cache(record=("cost", "copies")), Split(), 4)["copies"][:, -1]
    last = 34 + 40 * 16
    assert np.all(copies.sum(axis=1) == 40 * 50)
    assert np.all(copies[:, :34] == 40)
    assert np.all(copies[:, 45 : last - 100] == 1)
    assert np.all(copies[:, last:] == 0)


def test_lru_meets_its_reference_values():
    results = costs(split_cache(), LRU())
    rounding = 0.001 / np.sqrt(12)  # the standard error of a value given to three decimals
    assert_mean(results["cost"], 0.772, rounding)
    assert_mean(results["local_hit_rate"], 0.136, rounding)


def test_no_policy_beats_the_best_placement_and_benefit_comes_closest():
    rng = np.random.default_rng(0)
    demand = [rate * zipf(300, 0.8)[rng.permutation(300)] for rate in (0.5, 1, 1, 2)]
    partition = Partition(nodes=[3, 2, 4, 1], cache=10, demand=demand, rebate=0.6)
    study, bound = CostStudy(partition, Timeline(8000.0, 4000.0)), best_placement(partition).cost
    benefit = costs(study, Benefit(), 16)["cost"]
    assert benefit.mean() > bound - 4 * benefit.std(ddof=1) / 4
    assert benefit.mean() < 1.02 * bound
    for policy in Split(), LRU(), LFU(), Random():
        cost = costs(study, policy, 16)["cost"]
        assert_above(cost, bound)
        assert_above(cost, benefit)


def test_cost_surges_and_recovers_after_a_change_of_popularity():
    study = split_cache(record=("cost", "copies"))
    swapped = study.partition.demand[:, np.r_[1000:1010, 10:1000, 0:10, 1010:5000]]
    study = dataclasses.replace(study, timeline=Timeline(8000.0, 6000.0, ("cost",), 400), changes=((4000.0, swapped),))
    results = costs(study, Split(), 16)
    assert_above(results["cost_series"][:, 200], results["cost_series"][:, 150:200].mean(axis=1))
    assert results["cost"].mean() == pytest.approx(0.67306838, abs=0.002)


def test_lost_searches_raise_duplication_and_cost():
    exact, lossy = (costs(split_cache(0.5, record=("cost", "copies"), search_loss=p), Split(), 4) for p in (0, 0.05))
    assert_above(lossy["cost"], exact["cost"])
    assert_above(lossy["local_hit_rate"], exact["local_hit_rate"])
    assert_above(*(np.sum(results["copies"][:, -1] > 1, axis=1) for results in (lossy, exact)))


def selfish(nodes, slots):
    study = split_cache()
    results = priced(run(study, Split(selfish=nodes, selfish_share=slots / 50), 16), 0.8)
    return results, selfishness(study.partition, nodes, slots)


@pytest.mark.parametrize(("nodes", "slots"), [(1, 50), (1, 0), (10, 50), (10, 0), (10, 34)])
def test_with_selfish_nodes_cost_meets_the_formula_and_every_rebate_is_earned_by_someone(nodes, slots):
    results, formula = selfish(nodes, slots)
    assert results["cost"].mean() == pytest.approx(formula.cost, abs=0.002)
    earned = nodes * results["selfish_rebate"] + (40 - nodes) * results["cooperative_rebate"]
    np.testing.assert_allclose(earned, 40 * 0.8 * results["remote_hit_rate"], rtol=1e-9)


def test_nodes_that_run_the_common_split_earn_alike_and_a_little_less_than_the_formula():
    results, formula = selfish(10, 34)
    assert_mean(results["selfish_rebate"] - results["cooperative_rebate"], 0)
    earned = 0.8 * results["remote_hit_rate"]
    assert_above(formula.cooperative_rebate, earned)
    assert earned.mean() > 0.95 * formula.cooperative_rebate


@pytest.mark.parametrize("slots", [0, 50])
def test_a_lone_selfish_node_gains_but_less_than_equations_22_to_28_promise(slots):
    """They deal unique items evenly over slots. Split Cache leaves each with whoever downloaded it first."""
    results, formula = selfish(1, slots)
    assert_above(results["selfish_rebate"], results["cooperative_rebate"])
    assert_above(formula.selfish_rebate, results["selfish_rebate"])


def test_selfishness_stops_paying_once_many_nodes_duplicate_everything():
    results, formula = selfish(10, 50)
    assert formula.selfish_rebate < formula.cooperative_rebate
    assert_above(results["cooperative_rebate"], results["selfish_rebate"])
