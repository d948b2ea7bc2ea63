"""What `show` prints: the tables that fit what a dataset holds and what was asked of it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from jaxcache.errors import InputError
from jaxcache.results import printing, selection, statistics, tables
from jaxcache.results.overview import SCREENFUL, overview, rows_of
from jaxcache.results.quantity import Quantity, optimum_notes

_FIRST = ("optimal", "welfare_bound", "relaxed", "split")


class _Subject(NamedTuple):
    """Of one table: quantities that have the same dimensions, or, beside the first, only some of them."""

    title: str
    results: xr.Dataset
    quantities: list[Quantity]


def _of_solve(results: xr.Dataset) -> list[_Subject]:
    swept = results["allocation"].dims[:-2]
    names = sorted(str(name) for name, variable in results.items() if variable.dims == swept and name != "solved")
    names.sort(
        key=lambda name: next((rank for rank, start in enumerate(_FIRST) if name.startswith(start)), len(_FIRST))
    )
    found = [_Subject("the optimum", results, list(map(Quantity, names)))]
    if "sensitivity" in results:
        title = "sensitivities of the optimum" if "welfare_bound" in results else "sensitivities of the relaxed optimum"
        found.append(_Subject(title, results, [Quantity("sensitivity"), Quantity("elasticity")]))
    return found


def _at_horizon(results: xr.Dataset) -> xr.Dataset:
    return results.isel(time=-1, drop=True) if "time" in results.dims else results


@dataclasses.dataclass
class Report:
    """The fields after `results` are the options of `show`."""

    results: xr.Dataset
    measures: Sequence[str] = ()
    against: str | None = None
    slope: str | None = None
    confidence: float = 0.95
    select: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    shares: bool = False
    everything: bool = False

    def __post_init__(self) -> None:
        if self.against and self.slope:
            raise InputError("give only one of --against and --slope")
        if self.shares and self.slope:
            raise InputError("give only one of --shares and --slope")
        statistics.check_confidence(self.confidence)
        named = (Quantity.named(self.results, name) for name in dict.fromkeys(self.measures) or [None])
        self._quantities = [dataclasses.replace(one, against=self.against, slope=self.slope) for one in named]
        for quantity in self._quantities:
            if self.against or self.slope or ("done" in self.results and not self.shares):
                statistics.check_replicated(self.results, quantity.measure)
            quantity.check(self.results)
        choices = dict(self.select)
        if self.against and "policy" in choices:
            choices["policy"] = [*choices["policy"], self.against]
        self.results = selection.select(self.results, choices)

    def _subjects(self) -> list[_Subject]:
        results = self.results
        if not self.measures and "fluid_welfare" in results:
            quantities = [Quantity("fluid_welfare"), Quantity("relaxed_welfare")]
            if "time" in self.select:
                return [_Subject("welfare, and the optimum", results, quantities)]
            return [_Subject("welfare at the horizon, and the optimum", _at_horizon(results), quantities)]
        if not self.measures and "done" not in results:
            return _of_solve(results)
        alike: dict[tuple[str, ...], list[Quantity]] = {}
        for quantity in self._quantities:
            alike.setdefault(tuple(quantity.dimensions(results)), []).append(quantity)
        return [
            _Subject(group[0].long_name(results) if len(group) == 1 else self._title(), results, group)
            for group in alike.values()
        ]

    def _title(self) -> str:
        if self.against or self.slope:
            return f"differences from {self.against}" if self.against else f"slopes in {self.slope}"
        return "means" if "done" in self.results else "values"

    def _table(self, subject: _Subject) -> str:
        title, results, quantities = subject
        first, dimensions = quantities[0], quantities[0].dimensions(results)
        if not self.everything and rows_of(results, dimensions) > SCREENFUL and dimensions != ["policy"]:
            if len(quantities) == 1 and (beside := tables.yardsticks(results, first)):
                optima = [Quantity(beside[column]) for column in ("optimum", "bound") if column in beside]
                quantities = [first, *optima, Quantity(first.measure, loss=True)]
            return overview(results, title, quantities, self.confidence)
        if not first.replicated(results):
            return tables.of_values(results, title, quantities)
        if len(quantities) == 1:
            return tables.of_one(results, first, self.confidence)
        return tables.side_by_side(results, title, quantities, self.confidence)

    def _for_shares(self) -> xr.Dataset:
        return self.results if self.measures or "time" in self.select else _at_horizon(self.results)

    def _shares_beside(self, quantity: Quantity) -> str:
        """Shares that were not asked for neither fail nor flood the screen."""
        results = self._for_shares()
        others = [name for name in quantity.dimensions(results) if name != "point"]
        if (rows := rows_of(results, others) * len(selection.sampled(results))) > SCREENFUL and not self.everything:
            return f"The shares of the variance take {rows:,} rows; `jaxcache show OUT.zarr --shares` prints them."
        try:
            return tables.of_shares(results, quantity, self.confidence)
        except InputError as error:
            return f"No shares are given: {error}."

    def text(self) -> str:
        if self.shares:
            return "\n\n".join(tables.of_shares(self._for_shares(), one, self.confidence) for one in self._quantities)
        parts = [self._table(subject) for subject in self._subjects()]
        if len(selection.sampled(self.results)) > 1 and not self.slope:
            parts += map(self._shares_beside, self._quantities)
        return "\n\n".join(dict.fromkeys(parts))

    def csv(self) -> tuple[str, list[str]]:
        """One table, and the notes that it has no place for."""
        notes = [note for quantity in self._quantities for note in quantity.notes(self.results)]
        if self.shares:
            found = [tables.shares(self._for_shares(), quantity, self.confidence) for quantity in self._quantities]
            rows, notes = _stacked([rows for rows, _ in found]), [note for _, own in found for note in own]
        elif "done" in self.results:
            rows = _stacked([tables.means(self.results, quantity, self.confidence) for quantity in self._quantities])
            for quantity in (one for one in self._quantities if tables.yardsticks(self.results, one)):
                notes += optimum_notes(self.results, quantity.measure)
        else:
            rows, *others = (tables.values(results, quantities) for _, results, quantities in self._subjects())
            for other in others:
                rows = rows.merge(other, how="inner" if set(rows) & set(other) else "cross")
            notes += [] if self.measures else optimum_notes(self.results)
        return printing.as_csv(rows), list(dict.fromkeys(notes))


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The rows of one measure after those of another. What a measure has no column for is blank."""
    if len(frames) == 1:
        return frames[0]
    labels = [name for frame in frames for name in frame.columns[: list(frame).index("measure")]]
    names = list(dict.fromkeys([*labels, *(name for frame in frames for name in frame)]))
    return pd.concat([frame.astype(object).reindex(columns=names, fill_value="") for frame in frames])
