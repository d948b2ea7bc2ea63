"""The plan of a run: its chunks, its tasks, and how one is simulated."""

import logging
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxcache.engine import executors
from jaxcache.engine.executors import Job
from jaxcache.engine.memo import Memo
from jaxcache.errors import InputError
from jaxcache.policies.optimal import Optimal
from jaxcache.results.layout import Layout
from jaxcache.results.store import Store
from jaxcache.scenario import keys, limits, timing
from jaxcache.scenario.build import Builder
from jaxcache.scenario.families import Family
from jaxcache.scenario.scenario import Scenario
from jaxcache.simulation.cost.setup import priced
from jaxcache.simulation.policy import is_built_in
from jaxcache.simulation.prepare import Prepared, examine, prepare
from jaxcache.study import precision, sizing, tasks, trial, yardstick
from jaxcache.study.measures import Measures
from jaxcache.study.plan import Plan, Values, fill, shaped
from jaxcache.study.tasks import Task

_CHUNK_EVENTS = 1e8  # about a second's work on a core, against some ten milliseconds to write it
_LEAST_EVENTS = 2e6
_CHUNK_BYTES = 2**26
_CHUNK_CELLS = 2**15
_PREPARED_BYTES = 2**30  # for the points of one task


class RunPlan(Plan):
    command, counted = "run", ("done", " cells")

    def __init__(self, scenario: Scenario, executor: str = "auto", progress: bool = False) -> None:
        first = scenario.first
        self.executor, self.labels, self.measures = executor, list(first.policies), Measures(first)
        self.most_replicates = first.max_replicates if first.precision else first.replicates
        self.replicates = min(first.replicates, self.most_replicates)
        with scenario.blamed():
            if not self.labels:
                raise InputError("there is no policy to simulate; add one, such as [policies.qcr] or [policies.lru]")
            limits.check("cells", scenario.sweep.size * len(self.labels) * self.most_replicates)
        self.state_bytes = self._input_bytes = 0
        self._events: list[float] = []
        self._trace = yardstick.TraceNotes()
        self._sharing = dict.fromkeys(self.labels, False)
        self._prepared = Memo(4)  # tasks that differ only in their replicates follow each other
        self._tried, self._progress = Memo(1), progress
        self._own_python: dict[str, None] = {}
        super().__init__(scenario, progress)
        for label in self._own_python if scenario.sweep.size > 1 else ():
            self.prepared(np.unique(self.stand_ins(self.tried_points(), label)), label)

    def examine(self, builder: Builder) -> Any:
        study = timing.study(builder)
        self.state_bytes = max(self.state_bytes, sizing.state_bytes(study))
        self._input_bytes = max(self._input_bytes, sizing.input_bytes(study))
        self._events.append(sizing.events(study))
        limits.check("bytes for one network", self.state_bytes)
        limits.check("events in one network", self._events[-1])
        self.measures.note_study(study)
        self._trace.note(study)
        return study

    def examine_policy(self, label: str, policy: Any, model: Any) -> None:
        self.measures.note_policy(policy)
        if isinstance(policy, Optimal):
            policy.check_fit(model)
        self._sharing[label] |= examine(model, policy)
        hooks = (getattr(policy, hook) for hook in ("prepare", "initial") if hasattr(policy, hook))
        if not all(is_built_in(hook) for hook in hooks):
            self._own_python[label] = None

    def reserved(self) -> set[str]:
        return self.measures.variables().keys() | self.measures.dimensions()

    def lay_out(self, layout: Layout) -> None:
        layout.label("policy", self.labels)
        layout.label("replicate", np.arange(self.replicates))
        self.measures.lay_out(layout)
        self.add_variables(
            layout, f"optimal_{self.measures.main}", *(yardstick.ON_TRACE if self._trace.replayed else ())
        )
        if self._trace.replayed:
            yardstick.mark_as_poisson(layout, "expected_welfare", "expected_welfare_series")
        self._trace.label(layout)
        precision.check(self._precisions(), layout)

    def most_bytes(self) -> int:
        return self.layout.bytes() * self.most_replicates // self.layout.sizes["replicate"]

    def chosen(self, seed: int) -> executors.Executor:
        """The executor. For "auto" on a machine with an accelerator, each process first tries both."""
        undecided = self.executor == "auto" and executors.has_accelerator()
        return executors.choose(self._tried(None, self._try_both) if undecided else self.executor, seed)

    def _try_both(self) -> str:
        def setups() -> list[Any]:
            return [self.prepared(np.array([0]), label)[0][2].setups.first for label in self.labels]

        name, why = trial.quicker(setups, self.total() // len(self.labels), self.total() * float(np.mean(self._events)))
        message = f"The executor is {name}: {why}."
        tqdm.write(message, sys.stderr) if self._progress else logging.getLogger("jaxcache").info(message)
        return name

    def threads(self) -> int:
        return self.chosen(0).threads

    def _dimensions_of(self, belongs: Any) -> list[str]:
        return [axis.name for axis in self.scenario.sweep.axes if axis.columns and all(map(belongs, axis.columns))]

    def _ignored(self, label: str) -> list[str]:
        """The dimensions whose keys cannot reach a policy."""

        def foreign(path: keys.Path) -> bool:
            return path[0] in ("solve", "fluid") or (path[0] == "policies" and path[1] != label)

        return self._dimensions_of(foreign)

    def _shared(self, label: str) -> list[str]:
        """The dimensions along which one simulation of a policy serves all points."""
        scored = self._dimensions_of(lambda path: path[0] in ("utility", "pricing"))
        return self._ignored(label) + (scored if self._sharing[label] else [])

    def _most_points(self) -> int:
        return max(_PREPARED_BYTES // self._input_bytes, 1)

    def block(self, points: int) -> dict[str, int]:
        """A block of points that lies first along the dimensions that some policy can share."""
        shared = dict.fromkeys(dimension for label in self.labels for dimension in self._shared(label))
        return tasks.block_of(min(points, self._most_points()), self.swept_sizes, list(shared))

    def _chunk_cells(self, threads: int) -> int:
        executor = self.chosen(0)
        share = self.total() / threads
        if executor.name == "vmap":
            cells = min(executor.networks_at_once(self.state_bytes), math.ceil(share))
        else:
            events = max(float(np.mean(self._events)), 1.0)
            cells = np.clip(share / 8, _LEAST_EVENTS / events, _CHUNK_EVENTS / events)
            cells = min(cells, _CHUNK_CELLS)
        return int(max(min(cells, _CHUNK_BYTES * self.total() / self.layout.bytes()), 1))

    def chunk_shape(self, threads: int, chunk_size: int | None) -> dict[str, int]:
        """Replicates fill a chunk first, and then points. A chunk has one policy."""
        cells = chunk_size or self._chunk_cells(threads)
        block = self.block(cells // self.replicates)
        replicates = max(cells // math.prod(block.values()), 1)
        return block | {"policy": 1, "replicate": replicates}

    def _steps(self, label: str) -> list[int]:
        """The points of a policy's task: a chunk's, and those of all the chunks that its simulations serve too."""
        steps = {dimension: self.layout.chunks[dimension] for dimension in self.layout.swept}
        cell_bytes = self.layout.bytes() / self.total()
        most = min(self._most_points(), int(4 * _CHUNK_BYTES / cell_bytes / self.layout.chunks["replicate"]))
        for dimension in self._shared(label):
            chunks = min(most // math.prod(steps.values()), -(-self.layout.sizes[dimension] // steps[dimension]))
            steps[dimension] *= max(chunks, 1)
        return list(steps.values())

    def _regions(self, column: int) -> Iterator[tasks.Region]:
        shape = (*self.scenario.sweep.shape, self.replicates)
        steps = (*self._steps(self.labels[column]), self.layout.chunks["replicate"])
        return ((*block, slice(column, column + 1), span) for *block, span in tasks.regions(shape, steps))

    def tasks(self, store: Store) -> list[Task]:
        done = store.read("done")
        queues = [list(tasks.lacking("done", done, self._regions(column))) for column in range(len(self.labels))]
        queues.append(super().tasks(store))
        # Taking turns, the policies compile side by side, and those of one point find its optimum once.
        turns = [(place / len(queue), task) for queue in queues for place, task in enumerate(queue)]
        return [task for _, task in sorted(turns, key=lambda turn: turn[0])]

    def total(self) -> int:
        return self.scenario.sweep.size * len(self.labels) * self.replicates

    def _precisions(self) -> dict[str, float]:
        wanted = self.scenario.first.precision
        return wanted if isinstance(wanted, dict) else {} if wanted is None else {self.measures.main: wanted}

    def goes_on(self, store: Store) -> bool:
        if precision.reached(self._precisions(), store, self.layout, self.replicates, self.most_replicates):
            return False
        self.replicates = min(2 * self.replicates, self.most_replicates)
        self.layout.label("replicate", np.arange(self.replicates))
        return True

    def solve_family(self, family: Family) -> Values:
        return yardstick.optima(family.studies())

    def stand_ins(self, points: np.ndarray, label: str) -> np.ndarray:
        """For each point, the first that differs from it only in keys that cannot reach the policy."""
        sweep, ignored = self.scenario.sweep, self._ignored(label)
        if not ignored:
            return points
        entries = zip(sweep.dimensions, sweep.entries(points), strict=True)
        return np.ravel_multi_index([entry * (name not in ignored) for name, entry in entries], sweep.shape)

    def prepared(self, points: np.ndarray, label: str) -> list[tuple[np.ndarray, Family, Prepared]]:
        """The setups of a policy for some points: their places among those, their family, and the setups."""

        def of_family(family: Family) -> list[Prepared]:
            return prepare(family.studies(), family.policies(label))

        def work() -> list[tuple[np.ndarray, Family, Prepared]]:
            return [
                (places[ready.points], family.part(ready.points), ready)
                for places, family in self.families.among(points)
                for ready in family.blaming(of_family, f"policies.{label}")
            ]

        return self._prepared((points.tobytes(), label), work)

    def perform(self, task: Task, thread: int) -> Values:
        if task.flag != "done":
            return super().perform(task, thread)
        *block, column, span = task.region
        label, cells = self.labels[column.start], np.flatnonzero(task.missing)
        in_block, replicates = np.divmod(cells, span.stop - span.start)
        own_points = self.scenario.sweep.points_in(tuple(block)).ravel()[in_block]
        points, point_of_cell = np.unique(self.stand_ins(own_points, label), return_inverse=True)
        values = self.blank(task, task.missing.size)
        for places, family, ready in self.prepared(points, label):
            mine = np.isin(point_of_cell, places)
            members = np.searchsorted(places, point_of_cell[mine])
            results = self._simulate(family, ready, members, span.start + replicates[mine], thread)
            fill(values, cells[mine], results)
        return shaped(values, task)

    def _simulate(
        self, family: Family, ready: Prepared, members: np.ndarray, replicates: np.ndarray, thread: int
    ) -> Values:
        """The results of cells, given by their place in a family and their replicate. Equal networks run once."""
        spec = family.first.spec
        networks, network_of_cell = np.unique([ready.rows[members], replicates], axis=1, return_inverse=True)
        results = self.chosen(spec.seed).run(Job(ready.setups, *networks), thread)
        index = network_of_cell.ravel(), *([] if ready.scorings is None else [ready.scorings[members]])
        results = {name: rows[index] for name, rows in results.items()}
        if spec.pricing is None:
            return results
        rebates = family.numbers.get(("pricing", "rebate"), np.full(len(family), spec.pricing.rebate))
        return priced(results, rebates[members])
