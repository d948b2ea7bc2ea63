"""A scenario made ready to simulate: every point checked, every distinct setup prepared once, the results laid out."""

import hashlib
import math
from typing import Any

import jax
import numpy as np

from jaxcache.errors import InputError, suggest
from jaxcache.model.network import Network
from jaxcache.model.partition import Partition
from jaxcache.model.welfare import welfare
from jaxcache.results import variables
from jaxcache.results.layout import Layout
from jaxcache.results.variables import Variable
from jaxcache.scenario import limits, schema, timing
from jaxcache.scenario.build import Builder
from jaxcache.scenario.scenario import Scenario
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.policy import Policy
from jaxcache.simulation.prepare import set_up
from jaxcache.simulation.setup import Setup
from jaxcache.study.identity import layout_of
from jaxcache.theory import placements
from jaxcache.theory.cost.best_placement import best_placement


class Interner:
    """Tells equal pytrees from unequal ones, and keeps one copy of each array among them."""

    def __init__(self) -> None:
        self._arrays: dict[Any, np.ndarray] = {}
        self._keys: dict[int, Any] = {}  # of the arrays kept, by their identity: a trace is hashed once
        self.bytes = 0

    def _leaf(self, leaf: Any) -> tuple[Any, np.ndarray]:
        if id(leaf) in self._keys:
            return self._keys[id(leaf)], leaf
        array = np.asarray(leaf, order="C")
        content = array.tobytes() if array.nbytes < 64 else hashlib.sha256(array.data).digest()
        key = array.shape, array.dtype.str, content
        if key not in self._arrays:
            self._arrays[key], self._keys[id(array)] = array, key
            self.bytes += array.nbytes
        return key, self._arrays[key]

    def __call__(self, tree: Any) -> tuple[Any, Any]:
        """A key for the tree, and an equal tree made of the kept arrays."""
        leaves, structure = jax.tree.flatten(tree)
        keys, arrays = zip(*map(self._leaf, leaves), strict=True)
        return (structure, keys), jax.tree.unflatten(structure, arrays)


def network_bytes(study: DelayStudy | CostStudy) -> int:
    """Roughly the memory of one running network, under the most demanding built-in policy."""
    model: Any = study.network if isinstance(study, DelayStudy) else study.partition
    nodes, timeline = int(model.nodes.sum()), study.timeline
    times = timeline.times if timeline.record else 0
    series = 8 * times * model.items * (nodes if "votes" in timeline.record else 2)
    if isinstance(study, CostStudy):
        return 2**16 + nodes * (5 * model.items + 40 * int(min(model.cache.max(), model.items))) + series
    pairs = 0 if model.slot is None else 4 * nodes**2
    return 2**18 + nodes * (40 * model.items + 256) + 16 * (40 + times) * model.demand.size + pairs + series


def _events(study: DelayStudy | CostStudy) -> float:
    model: Any = study.network if isinstance(study, DelayStudy) else study.partition
    rate = model.nodes @ model.demand.sum(axis=1)
    if isinstance(study, DelayStudy):
        rate += model.nodes @ (model.contact_rate @ model.nodes / 2 + model.infrastructure_rate)
    return float(rate * study.timeline.horizon)


def best_welfare(network: Network) -> tuple[np.ndarray, float]:
    """The best whole copies, and their welfare."""
    copies = placements.optimal(network)
    return copies, float(welfare(network, copies / network.nodes[:, None]))


def _best_cost(partition: Partition, demands: np.ndarray, weights: np.ndarray) -> float:
    """The least cost of each epoch, weighted by the time that it counts for."""
    epochs = [(demand, weight) for demand, weight in zip(demands, weights, strict=True) if weight > 0]
    return float(sum(weight * best_placement(partition.replace(demand=demand)).cost for demand, weight in epochs))


class Plan:
    """`which[point, policy]` is the index of a cell's seed and setup in `setups`."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.first = scenario, scenario.points[0]
        self.labels = list(self.first.policies)
        self.measure = "welfare" if self.first.pricing is None else "cost"
        self.most_replicates = self.first.max_replicates if self.first.precision else self.first.replicates
        with scenario.blamed():
            if not self.labels:
                raise InputError("there is no policy to simulate; add one, such as [policies.qcr] or [policies.lru]")
            limits.check("cells", len(scenario.points) * len(self.labels) * self.most_replicates)
        self.setups: list[tuple[int, Setup]] = []
        self.which = np.empty((len(scenario.points), len(self.labels)), int)
        self.rebates = np.array([spec.pricing.rebate if spec.pricing else np.nan for spec in scenario.points])
        self.network_bytes = 0
        self._intern, self._numbers = Interner(), dict[Any, int]()
        self._models: list[tuple[Any, Any]] = []
        self._times: list[np.ndarray] = []
        measures = variables.DELAY if self.first.pricing is None else variables.COST
        self._variables = variables.COUNTS | measures
        self._recordable = {self.measure: variables.over_time(measures), "copies": variables.COPIES}
        for point, (spec, settings) in enumerate(scenario.each()):
            with scenario.blamed(settings):
                study = self._study(spec)
                policies = [schema.policy(spec, label) for label in self.labels]
                self._note_results(policies)
            for column, (label, policy) in enumerate(zip(self.labels, policies, strict=True)):
                with scenario.blamed(settings, f"policies.{label}"):
                    self.which[point, column] = self._number(spec.seed, set_up(study, policy))  # type: ignore[arg-type]

    def _study(self, spec: schema.Spec) -> DelayStudy | CostStudy:
        study = timing.study(Builder(self.scenario, spec))
        self.network_bytes = max(self.network_bytes, network_bytes(study))
        limits.check("bytes for one network", self.network_bytes)
        limits.check("events in one network", _events(study))
        self._times.append(study.timeline.recorded_at)
        if isinstance(study, DelayStudy):
            self._models.append(self._intern((study.network,)))
        else:
            timeline = study.timeline
            edges = np.clip([0, *(time for time, _ in study.changes), np.inf], timeline.warmup, timeline.horizon)
            self._models.append(self._intern((study.partition, study.demands, np.diff(edges) / np.ptp(edges))))
        return study

    def _note_results(self, policies: list[Policy]) -> None:
        for policy in policies:
            for name, dimensions in policy.records.items():
                self._recordable[name] = {name: Variable(name, (*variables.SERIES, *dimensions))}
            if getattr(policy, "selfish", None) is not None:
                self._variables |= variables.SELFISH

    def _number(self, seed: int, setup: Setup) -> int:
        key, setup = self._intern(setup)
        if (seed, key) not in self._numbers:
            limits.check("bytes of prepared inputs", self._intern.bytes)
            self._numbers[seed, key] = len(self.setups)
            self.setups.append((seed, setup))
        return self._numbers[seed, key]

    def layout(self) -> Layout:
        """All but the optimum."""
        layout, found = layout_of(self.scenario, "run"), dict(self._variables)
        layout.label("policy", self.labels)
        layout.label("replicate", np.arange(min(self.first.replicates, self.most_replicates)))
        for name in self.first.record:
            if name not in self._recordable:
                with self.scenario.blamed():
                    raise InputError(
                        f"record: these policies have no series {name!r}; {suggest(name, self._recordable)}"
                    )
            found |= self._recordable[name]
        dimensions = {dimension for variable in found.values() for dimension in variable.dimensions}
        if "time" in dimensions:
            layout.label_times(self._times)
        for dimension in sorted(dimensions & {"item", "node"}):
            layout.label(dimension, np.arange(max(getattr(setup, f"{dimension}s") for _, setup in self.setups)))
        for name, variable in found.items():
            layout.add(name, variable)
        return layout

    def optima(self) -> list[float]:
        """The optimal welfare or cost at each point."""
        best = (lambda network: best_welfare(network)[1]) if self.first.pricing is None else _best_cost
        known = {key: best(*model) for key, model in dict(self._models).items()}  # type: ignore[operator]
        return [known[key] for key, _ in self._models]

    def mean_events(self) -> float:
        return math.fsum(setup.events() for _, setup in self.setups) / len(self.setups)
