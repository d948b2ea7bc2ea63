"""Which variables a run has for each cell, and the coordinates that they need."""

from typing import Any

import numpy as np

from jaxcache.errors import InputError, suggest
from jaxcache.results import variables
from jaxcache.results.layout import Layout
from jaxcache.results.variables import Variable
from jaxcache.scenario.schema import Spec
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.policy import Policy


class Measures:
    """Learns them from the studies and policies at some points of each family of the sweep, its extremes among them."""

    def __init__(self, first: Spec) -> None:
        self.main = "welfare" if first.pricing is None else "cost"
        always = variables.DELAY if first.pricing is None else variables.COST
        self._record, self._variables = first.record, variables.COUNTS | always
        self._recordable = {self.main: variables.over_time(always), "copies": variables.COPIES}
        self._times: dict[bytes, np.ndarray] = {}
        self._sizes = {"item": 0, "node": 0}

    def note_study(self, study: DelayStudy | CostStudy) -> None:
        model: Any = study.network if isinstance(study, DelayStudy) else study.partition
        self._times[study.timeline.recorded_at.tobytes()] = study.timeline.recorded_at
        sizes = {"item": model.items, "node": int(model.nodes.sum())}
        self._sizes = {name: max(size, sizes[name]) for name, size in self._sizes.items()}

    def note_policy(self, policy: Policy) -> None:
        for name, dimensions in policy.records.items():
            self._recordable[name] = {name: Variable(name, (*variables.SERIES, *dimensions))}
        if getattr(policy, "selfish", None) is not None:
            self._variables |= variables.SELFISH

    def variables(self) -> dict[str, Variable]:
        found = dict(self._variables)
        for name in self._record:
            if name not in self._recordable:
                raise InputError(f"record: these policies have no series {name!r}; {suggest(name, self._recordable)}")
            found |= self._recordable[name]
        return found

    def dimensions(self) -> set[str]:
        return {dimension for variable in self.variables().values() for dimension in variable.dimensions}

    def lay_out(self, layout: Layout) -> None:
        if "time" in self.dimensions():
            layout.label_times(list(self._times.values()))
        for dimension in sorted(self.dimensions() & self._sizes.keys()):
            layout.label(dimension, np.arange(self._sizes[dimension]))
        for name, variable in self.variables().items():
            layout.add(name, variable)
