"""The optimum and its sensitivities at each point of a scenario, with no simulation."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxcache.engine.batch import Batch
from jaxcache.errors import JaxcacheWarning
from jaxcache.host import cores
from jaxcache.model.network import Network
from jaxcache.model.partition import Partition
from jaxcache.results.layout import Layout
from jaxcache.results.store import Location
from jaxcache.scenario import timing
from jaxcache.scenario.build import Builder
from jaxcache.scenario.families import Family
from jaxcache.scenario.scenario import Scenario, Source
from jaxcache.simulation.delay.optimum import best_copies, welfare_of, why_not_on_trace
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.study import derivatives, on_trace, tasks, yardstick
from jaxcache.study.conduct import Options, conduct
from jaxcache.study.plan import Plan, Values
from jaxcache.study.relaxed import relaxed_optima
from jaxcache.theory.cost.best_placement import best_placement
from jaxcache.theory.cost.split import best_split, relaxed_split
from jaxcache.theory.implicit import optimal_allocation, optimal_welfare

_OF_DELAY = "optimal_welfare", "optimal_copies", "gap", "converged", "proved_global", "relaxed_welfare", "allocation"
_ON_TRACE = "welfare_bound", "optimal_welfare_stderr"
_OF_COST = "optimal_cost", "optimal_copies", "allocation"
_OF_SPLIT = "split_slots", "split_cost", "relaxed_cost", "relaxed_share"
_SENSITIVITIES = "sensitivity", "elasticity"
_CHUNK_SHARES = 2**19  # classes times items, over the points of a chunk: about a second's work where one class holds
_SEARCH_FACTOR = 2**9  # how much longer a point takes where several do


def _has_one_cache(partition: Partition) -> bool:
    """Whether the formulas of the split apply."""
    return bool(np.ptp(partition.cache) == 0)


def _replays(builder: Builder) -> bool:
    """Whether this is a study of delay on a replayed trace."""
    return builder.spec.pricing is None and builder.contacts is not None and not builder.spec.network.memoryless


def _relaxed_cost(partition: Partition) -> Any:
    return relaxed_split(partition).cost


def _stacked(rows: list[Values]) -> Values:
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}


class SolvePlan(Plan):
    command = "solve"

    def __init__(self, scenario: Scenario, progress: bool = False) -> None:
        self._names: dict[str, None] = {}
        self._parameters: dict[str, None] = {}
        self._effort, self._changing = 1, False
        self._trace = yardstick.TraceNotes()
        super().__init__(scenario, progress)

    def examine(self, builder: Builder) -> Any:
        model = builder.model()
        if _replays(builder):
            self._trace.note(timing.study(builder))
        self._changing |= yardstick.changes_in_time(builder.spec)
        self.note_sizes(node_class=model.classes, item=model.items)
        if isinstance(model, Network):
            names = _OF_DELAY + _SENSITIVITIES + ("allocation_sensitivity",) * builder.spec.solve.allocation_sensitivity
        else:
            names = _OF_COST + (_OF_SPLIT + _SENSITIVITIES) * _has_one_cache(model)
        self._names |= dict.fromkeys(names)
        if "sensitivity" in names:
            self._parameters |= dict.fromkeys(derivatives.entries(derivatives.parameters(builder)))
        searched = np.count_nonzero(model.cache) > 1
        effort = _CHUNK_SHARES if _replays(builder) else model.demand.size * (_SEARCH_FACTOR if searched else 1)
        self._effort = max(self._effort, effort)
        return model

    def lay_out(self, layout: Layout) -> None:
        if self._parameters:
            layout.label("parameter", list(self._parameters))
        self.add_variables(layout, *self._names, *(_ON_TRACE if self._trace.replayed else ()))
        self._trace.label(layout)
        if self._changing:
            yardstick.add_note(layout, yardstick.STILL_NOTE)

    def threads(self) -> int:
        return cores()

    def chunk_shape(self, threads: int, chunk_size: int | None) -> dict[str, int]:
        most = _CHUNK_SHARES // self._effort
        points = np.clip(self.total() // (4 * threads), most // 8, most)
        return tasks.block_of(chunk_size or int(points), self.swept_sizes)

    def solve_family(self, family: Family) -> Values:
        if _replays(family.builder):
            return _stacked([self._on_trace(family.part([row])) for row in range(len(family))])
        models = family.models()
        return self._delay(family, models) if isinstance(models.first, Network) else self._cost(family, models)

    def _by_parameter(self, labels: list[str], columns: np.ndarray) -> np.ndarray:
        """Columns in the order of the coordinate, which may have the parameters of other families too."""
        spread = np.full((len(columns), len(self._parameters), *columns.shape[2:]), np.nan)
        spread[:, [list(self._parameters).index(label) for label in labels]] = columns
        return spread

    def _sensitivities(
        self, family: Family, models: Batch[Any], values: np.ndarray, value: Any, *rest: np.ndarray
    ) -> Values:
        labels, numbers, slopes = derivatives.derivatives(family, models, value, *rest)
        usable = np.where(np.isfinite(values) & (values != 0), values, np.inf)
        elasticities = slopes * numbers / usable[:, None]
        return {
            "sensitivity": self._by_parameter(labels, slopes),
            "elasticity": self._by_parameter(labels, elasticities),
        }

    def _allocation_sensitivity(self, family: Family, models: Batch[Any], allocation: Any, *rest: Any) -> Values:
        labels, _, slopes = derivatives.derivatives(family, models, allocation, *rest, of_array=True)
        return {"allocation_sensitivity": self._by_parameter(labels, slopes)}

    def _delay(self, family: Family, networks: Batch[Network]) -> Values:
        section, copies = family.first.spec.solve, best_copies(networks)
        whole = welfare_of(networks, copies)
        found = relaxed_optima(networks, section, copies, whole)
        relaxed = {"relaxed_welfare": found.welfare, "allocation": found.allocation}
        relaxed |= self._sensitivities(family, networks, found.welfare, optimal_welfare, found.allocation)
        if section.allocation_sensitivity:
            relaxed |= self._allocation_sensitivity(family, networks, optimal_allocation, found.allocation)
        relaxed = {name: np.where(found.converged, rows.T, np.nan).T for name, rows in relaxed.items()}
        verdict = {"gap": found.gap, "converged": found.converged, "proved_global": found.proved_global}
        return {"optimal_welfare": whole, "optimal_copies": copies} | verdict | relaxed

    def _on_trace(self, point: Family) -> Values:
        study, section = point.studies().first, point.first.spec.solve
        assert isinstance(study, DelayStudy)
        networks = Batch(study.network)
        if why_not_on_trace(study):
            return self._delay(point, networks) | dict.fromkeys(_ON_TRACE, np.array([np.nan]))
        found, rest = jax.tree.map(lambda leaf: np.asarray(leaf)[None], on_trace.solved(study, section.tolerance))
        found |= self._sensitivities(point, networks, found["optimal_welfare"], on_trace.welfare_on_trace, *rest)
        if section.allocation_sensitivity:
            found |= self._allocation_sensitivity(point, networks, on_trace.allocation_on_trace, *rest)
        return found

    def _cost(self, family: Family, partitions: Batch[Partition]) -> Values:
        copies, costs, _ = map(np.array, zip(*map(best_placement, partitions), strict=True))
        rows = {"optimal_cost": costs, "optimal_copies": copies, "allocation": copies / partitions.first.nodes[:, None]}
        if not _has_one_cache(partitions.first):
            return rows
        rows["split_slots"], rows["split_cost"] = np.array([best_split(partition) for partition in partitions]).T
        rows["relaxed_share"], rows["relaxed_cost"] = partitions.map(relaxed_split, side_by_side=True).full()
        return rows | self._sensitivities(family, partitions, rows["relaxed_cost"], _relaxed_cost)


def solve(
    scenario: Source = None,
    output: Location | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """The best placement, the optimum with fractional copies, and its derivative in every continuous key.

    The arguments are those of `run`, and a chunk holds points. Where a solve does not converge it warns, and
    `relaxed_welfare` is NaN.
    """
    options = Options(workers, scheduler, client, chunk_size, progress).checked()
    results = conduct(SolvePlan(Scenario(scenario, overrides, progress), progress), output, options)
    if "converged" in results and (unfinished := int((~results["converged"]).sum())):
        warnings.warn(
            f"the solve did not converge at {unfinished:,} of {results['converged'].size:,} points, which have no "
            "relaxed_welfare; raise solve.max_steps or solve.tolerance",
            JaxcacheWarning,
            stacklevel=2,
        )
    return results
