"""Which variables a run has for each cell, and the coordinates that they need."""

from typing import Any

import numpy as np

from jaxcache.errors import InputError, suggest
from jaxcache.results import variables
from jaxcache.results.layout import Layout
from jaxcache.results.variables import Variable
from jaxcache.scenario.schema import Spec
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.delay.distribution import PERCENTILES
from jaxcache.simulation.delay.study import DelayStudy, delay_grid
from jaxcache.simulation.policy import Policy
from jaxcache.simulation.tally import total_name
from jaxcache.study.yardstick import add_note

_CHURN_NOTE = (
    "The optimum and the expected welfare take every node to be always on, so a loss of welfare includes what churn "
    "itself costs."
)


class Measures:
    """Learns them from the studies and policies at some points of each family of the sweep, its extremes among them."""

    def __init__(self, first: Spec) -> None:
        of_delay = first.pricing is None
        self.main = "welfare" if of_delay else "cost"
        self._record, self._headline = first.record, variables.DELAY if of_delay else variables.COST
        self._measures = self._headline | (variables.MORE_OF_DELAY if of_delay else variables.MORE_OF_COST)
        self._selfish: dict[str, Variable] = {}
        self._own_series: dict[str, Variable] = {}
        self._own_totals: dict[str, Variable] = {}
        self._own_names: set[tuple[str, ...]] = set()  # at each point, what `record` takes from the policies
        self._times: dict[bytes, np.ndarray] = {}
        self._delays: set[float] = set()
        self._churns = False
        self._listed_delays = first.delays is not None
        self._sizes = {"item": 0, "node": 0, "node_class": 0}

    def note_study(self, study: DelayStudy | CostStudy) -> None:
        model: Any = study.network if isinstance(study, DelayStudy) else study.partition
        self._times[study.timeline.recorded_at.tobytes()] = study.timeline.recorded_at
        self._own_names.add(study.timeline.own)
        classes = model.classes if study.member is None else int(study.member.max()) + 1
        sizes = {"item": model.items, "node": int(model.nodes.sum()), "node_class": classes}
        self._sizes = {name: max(size, sizes[name]) for name, size in self._sizes.items()}
        if (study if isinstance(study, DelayStudy) else model).sizes is not None:
            self._measures |= variables.BYTES
        self._churns |= isinstance(study, DelayStudy) and study.churn is not None
        if isinstance(study, DelayStudy) and (delays := study.wanted_delays()) is not None:
            self._delays.update(delays)

    def note_policy(self, policy: Policy) -> None:
        for name, dimensions in policy.records.items():
            self._own_series[name] = Variable(name, (*variables.SERIES, *dimensions))
        for name, dimensions in policy.records_totals.items():
            if not (isinstance(dimensions, tuple | list) and set(dimensions) <= {"item", "node"}):
                raise InputError(
                    f"records_totals gives {name!r} the dimensions {dimensions!r}; "
                    'use (), ("item",), ("node",) or ("node", "item")'
                )
            total = Variable(f"{name} in the counted time", (*variables.CELL, *dimensions))
            if self._own_totals.setdefault(total_name(policy, name), total) != total:
                raise InputError(f"two policies have {name!r} in records_totals with other dimensions; rename one")
        if getattr(policy, "selfish", None) is not None:
            self._selfish = variables.SELFISH

    def _recordable(self) -> dict[str, dict[str, Variable]]:
        """The variables that each name in `record` adds, the policies' own series apart."""
        distribution = variables.DISTRIBUTION if self._delays else {}
        divisible = {"requests": variables.COUNTS["requests"]} | self._measures | distribution
        divisible.pop("expected_welfare", None)
        singly = {name: variables.over_time({name: self._measures[name]}) for name in self._measures.keys() & divisible}
        return singly | {
            self.main: variables.over_time(self._headline),
            "over_time": variables.over_time(self._headline | divisible),
            "copies": variables.COPIES,
            **({"delay": variables.DISTRIBUTION} if self.main == "welfare" else {}),
            **{name: variables.along(divisible, name, along) for name, along in variables.BREAKDOWNS.items()},
        }

    def variables(self) -> dict[str, Variable]:
        found, recordable = variables.COUNTS | self._measures | self._selfish, self._recordable()
        for name in self._record:
            if name not in self._own_series and name not in recordable:
                mend = suggest(name, recordable | self._own_series)
                raise InputError(f"record: these policies have no series {name!r}; {mend}")
            if name in self._own_series and name in recordable and any(name not in own for own in self._own_names):
                raise InputError(f"record: {name!r} is a policy's series at only some points of the sweep; rename it")
            found |= {} if name in self._own_series else recordable[name]
        found |= {name: self._own_series[name] for name in self._record if name in self._own_series}
        for name in self._own_totals.keys() & {*found, *variables.RESERVED, *variables.COORDINATES}:
            raise InputError(f"records_totals has {name!r}, which is the name of another result; rename it")
        return found | self._own_totals

    def dimensions(self) -> set[str]:
        return {dimension for variable in self.variables().values() for dimension in variable.dimensions}

    def lay_out(self, layout: Layout) -> None:
        if self._churns:
            add_note(layout, _CHURN_NOTE)
        if "time" in self.dimensions():
            layout.label_times(list(self._times.values()))
        for dimension in sorted(self.dimensions() & self._sizes.keys()):
            layout.label(dimension, np.arange(self._sizes[dimension]))
        if self._delays:
            delays = sorted(self._delays)
            layout.label("delay", delays if self._listed_delays else delay_grid([(delays[0], delays[-1])]))
            layout.label("percentile", PERCENTILES)
        for name, variable in self.variables().items():
            layout.add(name, variable)
