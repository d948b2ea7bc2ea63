"""What the measures add to an event: each beside the same simulator with only the sums of welfare or cost."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import studies
from common import Row, middle_row

from jaxcache.engine.batch import Batch
from jaxcache.engine.executors import Job, choose
from jaxcache.scenario.scenario import Scenario
from jaxcache.simulation.cost.state import CostSimulation
from jaxcache.simulation.delay.scores import Scores
from jaxcache.simulation.delay.state import RunningNetwork
from jaxcache.study.simulating import RunPlan

RECORDS = ["by_class"], ["by_class", "by_node", "by_item", "over_time"], ["delay"]


class WelfareOnly(Scores):
    def _add(self, entry: Any, also: Any = None, **amounts: Any) -> None:
        super()._add(entry, **{name: amounts[name] for name in ("requests", "unserved", "worth") if name in amounts})


class BareNetwork(RunningNetwork):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._scores.__class__ = WelfareOnly


class BarePartition(CostSimulation):
    def _add(self, node: Any, item: Any, **amounts: Any) -> None:
        super()._add(node, item, **{name: amounts[name] for name in ("local", "remote") if name in amounts})


def setup_of(scenario: studies.Scenario) -> Any:
    plan = RunPlan(Scenario(scenario))
    return plan.prepared(np.zeros(1, int), plan.labels[0])[0][2].setups.first


def nanoseconds(setups: list[Any], networks: int, rounds: int) -> np.ndarray:
    """The processor time for an event of each setup in each round, on one core. They take turns, to share noise."""

    def timed(setup: Any) -> float:
        start = time.process_time()
        choose("loop", 0).run(Job(Batch(setup), np.zeros(networks, int), np.arange(networks)))
        return 1e9 * (time.process_time() - start) / networks / setup.events()

    return np.transpose([list(map(timed, setups)) for _ in range(1 + rounds)][1:])


def run(quick: bool) -> Iterator[Row]:
    horizon, networks, rounds = (200, 2, 1) if quick else (10000, 8, 21)
    cases = [
        ("fixed placement", studies.impatience("uniform", horizon), BareNetwork, RECORDS),
        ("QCR", studies.impatience("qcr", horizon), BareNetwork, ()),
        ("PSEPHOS", studies.communities(horizon / 10), BareNetwork, ()),
        ("LRU", studies.partition("lru", horizon), BarePartition, RECORDS[:1]),
        ("Split Cache", studies.partition("split", horizon), BarePartition, ()),
    ]
    for name, scenario, bare, records in cases[:1] if quick else cases:
        always = setup_of(scenario)
        asked = [setup_of(scenario | {"record": record}) for record in records]
        baseline, *times = nanoseconds([always.replace(simulation=bare), always, *asked], networks, rounds)
        for record, measured in zip([["always on"], *records], times, strict=True):
            case = f"{name}: {', '.join(record)}"
            yield middle_row(Row(case, *pair, "ns/event") for pair in zip(measured, baseline, strict=True))
