"""What a run would take, from preparing a sample of its points."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcache.engine import executors
from jaxcache.engine.code import signature
from jaxcache.host import cores
from jaxcache.scenario.scenario import Scenario, Source
from jaxcache.study import tasks
from jaxcache.study.simulating import RunPlan

_EVENT_SECONDS, _COMPILE_SECONDS = 3e-8, 3.0  # typical of one core of a recent CPU
_SAMPLE_SECONDS = 2.0
_BLOCK_POINTS = 256
_SLOW_POINT_SECONDS = 0.2


class Estimate(NamedTuple):
    """What a run would take. Memory is that of the simulation itself; time is rough, and for this machine's cores."""

    cells: int
    networks: int
    """Fewer than the cells where a swept key does not affect a policy."""
    events: float
    memory_bytes: int
    store_bytes: int
    seconds: float
    """For preparing the points, compiling and simulating."""


class _Sample(NamedTuple):
    """What preparing some points gave and took."""

    points: int
    setups: int
    events: float
    signatures: set[Any]
    seconds: float


def _prepare(plan: RunPlan, points: np.ndarray) -> _Sample:
    start = time.perf_counter()
    batches = [
        ready.setups
        for label in plan.labels
        for _, _, ready in plan.prepared(np.unique(plan.stand_ins(points, label)), label)
    ]
    for _, family in plan.families.among(points):
        family.blaming(plan.solve_family)
    seconds = time.perf_counter() - start
    events = sum(setup.events() for batch in batches for setup in batch)
    return _Sample(len(points), sum(map(len, batches)), events, {signature(b.first) for b in batches}, seconds)


def _samples(plan: RunPlan) -> list[_Sample]:
    """Blocks of points from all over the sweep: all of them, or as many as a few seconds allow."""
    sweep = plan.scenario.sweep
    _prepare(plan, np.array([0]))  # this compiles
    slow = _prepare(plan, np.array([sweep.size - 1])).seconds > _SLOW_POINT_SECONDS
    block = plan.block(1 if slow else _BLOCK_POINTS)
    regions = list(tasks.regions(sweep.shape, [block[name] for name in sweep.dimensions]))
    samples: list[_Sample] = []
    for place in np.random.default_rng(0).permutation(len(regions)):
        samples.append(_prepare(plan, sweep.points_in(regions[place]).ravel()))
        if sum(sample.seconds for sample in samples[1:]) > _SAMPLE_SECONDS:
            break
    return samples


def estimate(
    scenario: Source = None, *, overrides: Mapping[str, Any] | None = None, executor: str = "auto", workers: int = 1
) -> Estimate:
    """Check a scenario and size it up, without simulating. With a precision, the figures are for `max_replicates`.

    For a large sweep, all but the cells and the store's size are scaled up from a sample of its points.
    """
    chosen, plan = executors.choose(executor, 0), RunPlan(Scenario(scenario, overrides), executor)
    plan.check_size(in_memory=False)
    samples, points = _samples(plan), plan.scenario.sweep.size
    scale = plan.most_replicates * points / sum(sample.points for sample in samples)
    networks = round(scale * sum(sample.setups for sample in samples))
    events = scale * sum(sample.events for sample in samples)
    preparing = points * float(np.median([sample.seconds / sample.points for sample in samples]))
    compiling = _COMPILE_SECONDS * len(set().union(*(sample.signatures for sample in samples)))
    threads = min(max(cores(), workers), networks)
    at_once = min(chosen.threads * chosen.networks_at_once(plan.state_bytes), networks)
    return Estimate(
        cells=points * len(plan.labels) * plan.most_replicates,
        networks=networks,
        events=events,
        memory_bytes=at_once * plan.state_bytes,
        store_bytes=plan.most_bytes(),
        seconds=events * _EVENT_SECONDS / threads + preparing / workers + compiling,
    )
