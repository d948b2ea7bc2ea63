"""What the tests of the engine and of the policies share: ways to run and compare, and the reference scenarios."""

import numpy as np

from jaxcache.engine import xla
from jaxcache.engine.code import signature
from jaxcache.engine.executors import choose
from jaxcache.model.demand import zipf
from jaxcache.model.network import Network
from jaxcache.model.partition import Partition
from jaxcache.model.utility import Exponential
from jaxcache.model.welfare import welfare
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.setup import Timeline
from plain import cost, delay
from plain.setups import job, set_up

SEED = 7
ENDINGS = {"cost": "hit_rate_series", "over_time": "_series", "delay": "delay_cdf"}  # of what `record` must give


def run(study, policy, replicates, executor="loop"):
    return choose(executor, SEED).run(job([set_up(study, policy)], np.arange(replicates)))


def assert_mean(samples, expected, error=0.0):
    """Within four standard errors, of the samples and of the expected value together."""
    samples = np.asarray(samples)
    spread = np.hypot(samples.std(axis=0, ddof=1) / np.sqrt(len(samples)), error)
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= 4 * spread), (samples.mean(axis=0), expected, spread)


def assert_above(high, low):
    """By more than four standard errors, replicate against replicate."""
    gap = np.asarray(high) - low
    assert gap.mean() > 4 * gap.std(ddof=1) / np.sqrt(len(gap)), gap


def assert_fast_path(setup, scratch=()):
    """The loop that has run this setup is one kernel, and copies nothing at each event but rows of `scratch` types."""
    programs = choose("loop", SEED).program_of(setup).compiled.values()
    assert programs
    for text in (program.as_text() for program in programs):
        assert "xla_cpu_small_call" in text
        assert set(xla.copies_in_loops(text)) <= set(scratch)


def assert_plain(cases, replicates=(0, 5), executors=("loop", "vmap")):
    """Run pairs of a study and a policy as one batch, hold all results against the plain version, and return its."""
    setups = [set_up(study, policy) for study, policy in cases]
    assert len(set(map(signature, setups))) == 1
    plain = [
        [(delay if isinstance(study, DelayStudy) else cost).simulate(study, policy, SEED, k) for k in replicates]
        for study, policy in cases
    ]
    for executor in executors:
        results = choose(executor, SEED).run(job(setups, replicates))
        networks = [(study, row) for (study, _), rows in zip(cases, plain, strict=True) for row in rows]
        for k, (study, row) in enumerate(networks):
            _compare(study, {name: values[k] for name, values in results.items()}, row, executor)
    return [row for rows in plain for row in rows]


def _compare(study, result, row, executor):
    assert all(any(name.endswith(ENDINGS.get(asked, asked)) for name in result) for asked in study.timeline.record)
    result.pop("expected_welfare", None)
    if "expected_welfare_series" in result:
        moments = zip(row["demand"][::10], row["allocation"][::10], strict=True)
        formula = [welfare(study.network.replace(demand=demand), allocation) for demand, allocation in moments]
        np.testing.assert_allclose(result.pop("expected_welfare_series")[::10], formula, rtol=1e-9)
    for name, value in result.items():
        rtol, atol = (1e-6, 1e-9) if name == "votes" else (1e-9, 1e-12)  # plain slopes are differences
        rtol = 1 / 32 if name.startswith("delay_percentile") else rtol
        np.testing.assert_allclose(value, row[name], rtol=rtol, atol=atol, err_msg=f"{name} on {executor}")


def impatience(utility, horizon=10_000.0):
    network = Network(nodes=50, cache=5, contact_rate=0.05, demand=0.1 * zipf(50), utility=utility)
    return DelayStudy(network, Timeline(horizon, horizon / 2))


def two_communities(horizon=20_000.0, slot=None):
    network = Network(
        nodes=[60, 40],
        cache=[3, 5],
        contact_rate=[[0.02, 0.004], [0.004, 0.04]],
        infrastructure_rate=[0.1, 0.05],
        demand=[0.5 * zipf(20), 0.25 * zipf(20)[::-1]],
        utility=Exponential(0.5),
        slot=slot,
    )
    return DelayStudy(network, Timeline(horizon, horizon / 2))


def split_cache(rebate=0.8, horizon=10_000.0, record=(), **options):
    partition = Partition(nodes=40, cache=50, demand=zipf(5000, 0.8), rebate=rebate)
    return CostStudy(partition, Timeline(horizon, horizon / 2, record, 20), **options)
