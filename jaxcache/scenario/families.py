"""Families: the points of a sweep that differ only in continuous keys, and so are checked and built as arrays."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcache.engine.batch import Batch, distinct
from jaxcache.errors import InputError
from jaxcache.model.pytree import is_traced
from jaxcache.scenario import keys, timing, utilities
from jaxcache.scenario.build import Builder
from jaxcache.scenario.policies import make_policy
from jaxcache.scenario.scenario import Point, Scenario
from jaxcache.scenario.sweep import UNSET, Axis, Settings
from jaxcache.simulation.delay.study import DelayStudy, delay_grid
from jaxcache.simulation.prepare import Policies

T = TypeVar("T")

_OF_THE_MODEL = {
    ("slot",),
    ("network", "contact_rate"),
    ("network", "infrastructure_rate"),
    ("demand", "rate"),
    ("demand", "zipf"),
    ("pricing", "rebate"),
}
_OF_THE_STUDY = {
    *(("horizon",), ("warmup",), ("cooldown",), ("network", "search_loss"), ("demand", "turnover", "every")),
    *(("network", "churn", name) for name in ("online", "offline", "tail")),
}
_NOT_PARAMETERS = {"choice", "times", "values"}  # these keys of a utility decide its form
_FEW_ROWS, _MANY_ROWS = 16, 1024  # models are built in lots of these sizes, since each size is compiled anew
_MANY_ROWS_ENTRIES = 2**13


def _in_model(path: keys.Path) -> bool:
    if path[0] == "utility":
        return len(path) > 1 and not _NOT_PARAMETERS.intersection(path)
    return path[:2] in _OF_THE_MODEL


def _is_continuous(path: keys.Path) -> bool:
    return _in_model(path) or path in _OF_THE_STUDY or (path[0] == "policies" and len(path) == 3)


def _regimes(path: keys.Path, numbers: np.ndarray) -> np.ndarray:
    """Equal for numbers that a check or the form of a simulation cannot tell apart, except by their order."""
    regimes = np.where(np.isfinite(numbers), np.sign(numbers), 2)
    if "alpha" in path:
        return regimes + 4 * np.nan_to_num(np.sign(numbers - 1))
    return regimes


class _Coded:
    """An axis as arrays. Entries with equal `codes` differ only in their `numbers`, which are NaN where not set."""

    def __init__(self, axis: Axis) -> None:
        self.numbers: dict[keys.Path, np.ndarray] = {}
        self.codes = np.zeros(axis.size, np.int64)
        for path, values in axis.columns.items():
            own = self._code_column(path, values)
            self.codes = np.unique(self.codes * (own.max() + 1) + own, return_inverse=True)[1]

    def _code_column(self, path: keys.Path, values: Any) -> np.ndarray:
        sampled = isinstance(values, np.ndarray)
        numeric = np.full(len(values), True) if sampled else np.array([type(v) in (int, float) for v in values])
        continuous = numeric & _is_continuous(path)
        codes, seen = np.zeros(len(values)), dict[Any, int]()
        if continuous.any():
            self.numbers[path] = np.array(
                values if sampled else [v if type(v) in (int, float) else np.nan for v in values], float
            )
            codes = _regimes(path, self.numbers[path])
            if path[0] == "policies" and not sampled:  # a field may take whole numbers only
                codes = codes + 16 * (self.numbers[path] % 1 == 0) + 32 * np.array([type(v) is int for v in values])
        for entry in np.flatnonzero(~continuous):
            value = values[entry]
            plain = value is UNSET or isinstance(value, str | int | float)
            codes[entry] = 100 + seen.setdefault((type(value), value) if plain else id(value), len(seen))
        return np.unique(codes, return_inverse=True)[1]


class Family:
    """Some `points` of a sweep. `numbers` has the value at each for the keys in which they differ."""

    def __init__(
        self, scenario: Scenario, points: np.ndarray, numbers: dict[keys.Path, np.ndarray], delays: Callable[[], Any]
    ) -> None:
        self.scenario, self.points, self._delays = scenario, points, delays
        self.numbers = {path: column for path, column in numbers.items() if np.ptp(column) > 0}

    def __len__(self) -> int:
        return len(self.points)

    def part(self, rows: Any) -> "Family":
        numbers = {path: column[rows] for path, column in self.numbers.items()}
        return Family(self.scenario, self.points[rows], numbers, self._delays)

    @functools.cached_property
    def first(self) -> Point:
        return self.scenario.point(self.points[0])

    @functools.cached_property
    def builder(self) -> Builder:
        return Builder(self.scenario, self.first.spec)

    def _typed(self, path: keys.Path, number: float) -> int | float:
        return int(number) if type(self.first.settings[path]) is int and number % 1 == 0 else float(number)

    def _corners(self) -> Iterator[Settings]:
        """Corners of the box around the points: all keys high or low, and each key against all the others."""
        count = len(self.numbers)
        highs = np.vstack([np.zeros(count), np.ones(count), np.eye(count), 1 - np.eye(count)])
        for corner in np.unique(highs, axis=0):
            columns = zip(self.numbers.items(), corner, strict=True)
            ends = {path: column.max() if high else column.min() for (path, column), high in columns}
            yield self.first.settings | {path: self._typed(path, end) for path, end in ends.items()}

    def check(self, examine: Callable[[Point], None]) -> None:
        """Raise what `examine` raises at a bad point, if there is one, without looking at every point.

        Every rule bounds a key, or a sum or product of keys, so it holds throughout a box if it holds at the corners.
        Where a corner fails, the halves of the family are checked in turn, down to single points.
        """
        if len(self) <= 2 * len(self.numbers) + 2:
            for point in self.points:
                examine(self.scenario.point(point))
            return
        examine(self.first)
        try:
            for corner in self._corners():
                examine(self.scenario.at(corner))
        except InputError:
            pass
        else:
            return
        for half in np.array_split(np.arange(len(self)), 2):
            self.part(half).check(examine)

    def blaming(self, work: Callable[["Family"], T], within: str = "") -> T:
        """`work` on all the points. Bad input is raised with the point that has it."""
        if len(self) == 1:
            with self.scenario.blamed(self.first.settings, within):
                return work(self)
        try:
            return work(self)
        except InputError:
            for half in np.array_split(np.arange(len(self)), 2):
                self.part(half).blaming(work, within)
            raise

    def models(self) -> Batch[Any]:
        """The network or the partition at each point."""
        numbers = {path: column for path, column in self.numbers.items() if _in_model(path)}
        of_utility = {path: column for path, column in numbers.items() if path[0] == "utility"}
        if not (of_utility and utilities.has_function(self.first.spec.utility)):
            return self._traced_models(numbers)
        networks = self._traced_models({path: numbers[path] for path in numbers.keys() - of_utility.keys()})
        return networks.apply(lambda network, utility: network.replace(utility=utility), self._surveyed(of_utility))

    def _surveyed(self, numbers: dict[keys.Path, np.ndarray]) -> Batch[Any]:
        """A utility with a user's function, which is surveyed and checked for each distinct value of its parameters."""

        def widened(*leaves: Any) -> np.ndarray:
            """A function with more jumps has more panels. The others get empty ones."""
            shape = np.max([np.shape(leaf) for leaf in leaves], axis=0)
            gaps = ([(0, size - own) for size, own in zip(shape, np.shape(leaf), strict=True)] for leaf in leaves)
            return np.array(
                [np.pad(leaf, gap, "edge") if gap else leaf for leaf, gap in zip(leaves, gaps, strict=True)]
            )

        firsts, rows = distinct(list(numbers.values()), len(self))
        values = ({path: float(column[row]) for path, column in numbers.items()} for row in firsts)
        made = [self.builder.with_numbers(own).utility() for own in values]
        return Batch.from_rows(jax.tree.map(widened, *made)).rows(rows)

    def _traced_models(self, numbers: dict[keys.Path, np.ndarray]) -> Batch[Any]:
        first = self.builder.model()
        if not numbers:
            return Batch(first, len(self))

        def differing(row: dict[keys.Path, Any]) -> dict[int, Any]:
            leaves = jax.tree.leaves(self.builder.with_numbers(row).model())
            return {place: leaf for place, leaf in enumerate(leaves) if is_traced(leaf)}

        # Without `jit` no operations are fused, so the numbers are to the bit those of a point built alone.
        small = sum(map(np.size, jax.tree.leaves(first))) <= _MANY_ROWS_ENTRIES
        lot = _MANY_ROWS if small and len(self) > 4 * _FEW_ROWS else _FEW_ROWS
        lots = np.minimum(np.arange(-(-len(self) // lot) * lot), len(self) - 1).reshape(-1, lot)
        with jax.enable_x64(True):
            parts = [jax.vmap(differing)({path: column[rows] for path, column in numbers.items()}) for rows in lots]
        columns = {place: np.concatenate([part[place] for part in parts])[: len(self)] for place in parts[0]}
        return Batch(first, len(self), columns)

    def horizons(self) -> Any:
        """The horizon: one for all the points, or one for each."""
        return self.numbers.get(("horizon",), timing.horizon(self.builder))

    def studies(self) -> Batch[Any]:
        studies = self._studies()
        first = studies.first
        if isinstance(first, DelayStudy) and first.delays is None and "delay" in first.timeline.measured:
            return studies.apply(lambda study: dataclasses.replace(study, delays=self._delays()))
        return studies

    def _studies(self) -> Batch[Any]:
        if self.first.spec.demand.changes and any(path[0] == "demand" for path in self.numbers):
            specs = (self.scenario.point(point).spec for point in self.points)
            return Batch.stack([timing.study(Builder(self.scenario, spec)) for spec in specs])
        first = timing.study(self.builder)
        if not self.numbers:
            return Batch(first, len(self))
        timed = self.builder.with_numbers({path: self.numbers[path] for path in _OF_THE_STUDY & self.numbers.keys()})
        models = self.models()
        if isinstance(first, DelayStudy):
            first = dataclasses.replace(first, network=models.first)
        return Batch.of(first, timing.assemble(timed, models, self.horizons()), len(self))

    def policies(self, label: str) -> Policies:
        own = {path: column for path, column in self.numbers.items() if path[:2] == ("policies", label)}

        def make(row: int) -> Any:
            changes = {path[2]: self._typed(path, column[row]) for path, column in own.items()}
            return make_policy(self.first.spec, label, self.builder.rank, **changes)

        return Policies(make, {path[2]: column for path, column in own.items()}, self.scenario.edition)


class Families:
    """Sorts the points of a scenario into families."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._axes = [_Coded(axis) for axis in scenario.sweep.axes]
        self._delays: np.ndarray | None = None

    def default_delays(self) -> np.ndarray:
        """The one grid of delays for the whole sweep. It covers those of all the points that a check looks at."""

        def note(point: Point) -> None:
            study: Any = timing.study(Builder(self.scenario, point.spec))
            ranges.append(study.delay_range())

        if self._delays is None:
            ranges: list[tuple[float, float]] = []
            for family in self:
                family.check(note)
            self._delays = delay_grid(ranges)
        return self._delays

    def among(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, Family]]:
        """Each family among some points, with the places that its own have there."""
        entries = self.scenario.sweep.entries(points)
        codes = np.zeros(len(points), np.int64)
        for axis, entry in zip(self._axes, entries, strict=True):
            codes = codes * len(axis.codes) + axis.codes[entry]
        order = np.argsort(codes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        for places in sorted(groups, key=lambda places: places[0]) if len(points) else ():
            numbers = {
                path: column[entry[places]]
                for axis, entry in zip(self._axes, entries, strict=True)
                for path, column in axis.numbers.items()
            }
            yield places, Family(self.scenario, points[places], numbers, self.default_delays)

    def __iter__(self) -> Iterator[Family]:
        return (family for _, family in self.among(np.arange(self.scenario.sweep.size)))
