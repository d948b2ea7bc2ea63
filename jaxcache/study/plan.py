"""What `run`, `solve` and `fluid` share: a scenario is checked and laid out, and then done a block at a time."""

from typing import Any, ClassVar

import numpy as np
from tqdm import tqdm

from jaxcache.results.layout import Layout
from jaxcache.results.store import Store
from jaxcache.results.variables import OTHERS
from jaxcache.scenario import limits, utilities
from jaxcache.scenario.build import Builder
from jaxcache.scenario.families import Families, Family
from jaxcache.scenario.policies import make_policy
from jaxcache.scenario.scenario import Point, Scenario
from jaxcache.study import tasks
from jaxcache.study.identity import layout_of
from jaxcache.study.tasks import Task

Values = dict[str, np.ndarray]
_TRIED_POINTS = 256


class Plan:
    """A checked scenario, with the layout of its results. It travels to the workers, which do its tasks.

    Nothing of the size of the sweep is prepared here: a task builds its own points, where it runs.
    """

    command: ClassVar[str]
    counted: ClassVar[tuple[str, str]] = "solved", " points"  # the flag that a progress bar counts, and its unit

    def __init__(self, scenario: Scenario, progress: bool = False) -> None:
        self.scenario, self.families = scenario, Families(scenario)
        self.sizes: dict[str, int] = {}  # of the dimensions that the points bring, such as `item`: the largest
        self.examples: list[int] = []  # a point of each family
        with tqdm(total=scenario.sweep.size, desc="Checking", delay=3, leave=False, disable=not progress) as bar:
            for family in self.families:
                family.check(self._examine_point)
                self.examples.append(family.points[0])
                bar.update(len(family))
        if utilities.has_function(scenario.first.utility) and scenario.sweep.size > 1:
            for _, family in self.families.among(self.tried_points()):
                family.blaming(Family.models)
        with scenario.blamed():
            self.layout = layout_of(scenario, self.command, self.reserved())
            self.lay_out(self.layout)

    def tried_points(self) -> np.ndarray:
        """Points at which to try a user's code, whose rules need not hold between the corners of a family."""
        return np.unique(np.linspace(0, self.scenario.sweep.size - 1, _TRIED_POINTS).round().astype(int))

    def _examine_point(self, point: Point) -> None:
        with self.scenario.blamed(point.settings):
            builder = Builder(self.scenario, point.spec)
            model = self.examine(builder)
            policies = {label: make_policy(point.spec, label, builder.rank) for label in point.spec.policies}
        for label, policy in policies.items():
            with self.scenario.blamed(point.settings, f"policies.{label}"):
                self.examine_policy(label, policy, model)

    def examine(self, builder: Builder) -> Any:
        """Check a point, and note what its results need. What it returns goes to `examine_policy`."""
        raise NotImplementedError

    def examine_policy(self, label: str, policy: Any, model: Any) -> None:
        pass

    def note_sizes(self, **sizes: int) -> None:
        self.sizes |= {name: max(size, self.sizes.get(name, 0)) for name, size in sizes.items()}

    def reserved(self) -> set[str]:
        """Names of these results that a swept key must not take."""
        return set()

    def lay_out(self, layout: Layout) -> None:
        """Add the variables and their coordinates."""
        raise NotImplementedError

    def add_variables(self, layout: Layout, *names: str) -> None:
        """Add variables that have no replicates, and the flag that says where they are complete."""
        for name in (*names, "solved"):
            for dimension in OTHERS[name].dimensions:
                if dimension not in layout.sizes:
                    layout.label(dimension, np.arange(self.sizes[dimension]))
            layout.add(name, OTHERS[name])

    def check_size(self, in_memory: bool) -> None:
        with self.scenario.blamed():
            limits.check("bytes of results in memory" if in_memory else "bytes in the store", self.most_bytes())

    def most_bytes(self) -> int:
        return self.layout.bytes()

    @property
    def swept_sizes(self) -> dict[str, int]:
        return dict(zip(self.scenario.sweep.dimensions, self.scenario.sweep.shape, strict=True))

    def threads(self) -> int:
        """How many tasks this machine does at once."""
        raise NotImplementedError

    def chunk_shape(self, threads: int, chunk_size: int | None) -> dict[str, int]:
        """The chunks of a new store, for so many threads in all."""
        raise NotImplementedError

    def tasks(self, store: Store) -> list[Task]:
        """What the store lacks."""
        steps = [self.layout.chunks[dimension] for dimension in self.layout.swept]
        return list(tasks.lacking("solved", store.read("solved"), tasks.regions(self.scenario.sweep.shape, steps)))

    def total(self) -> int:
        """How many of what a progress bar counts there are."""
        return self.scenario.sweep.size

    def goes_on(self, store: Store) -> bool:
        """Once no task is left: whether the layout has been extended, so that there are more."""
        return False

    def blank(self, task: Task, count: int) -> Values:
        """For each variable that the task writes, a row for each of `count` entries."""
        names = self.layout.guarded_by(task.flag)
        return {name: self.layout.blank(name, (count, *self.layout.shape(name)[task.missing.ndim :])) for name in names}

    def perform(self, task: Task, thread: int) -> Values:
        """The values of a task's region. Those that it does not lack are blank."""
        points = self.scenario.sweep.points_in(task.region).ravel()
        wanted, values = np.flatnonzero(task.missing), self.blank(task, len(points))
        for places, family in self.families.among(points[wanted]):
            fill(values, wanted[places], family.blaming(self.solve_family))
        return shaped(values, task)

    def solve_family(self, family: Family) -> Values:
        """The variables without replicates, with a row for each point."""
        raise NotImplementedError


def fill(values: Values, places: np.ndarray, rows: Values) -> None:
    """Put in their places the rows of the variables that are kept. Where sizes differ, blanks pad the smaller."""
    for name in rows.keys() & values.keys():
        index: Any = places, *map(slice, np.shape(rows[name])[1:])
        values[name][index] = rows[name]


def shaped(values: Values, task: Task) -> Values:
    return {name: rows.reshape(task.missing.shape + rows.shape[1:]) for name, rows in values.items()}
