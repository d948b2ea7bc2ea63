"""A table's rows as labels, times and numbers, with broken ones named."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcache.traces import cells
from jaxcache.traces.bulk import by_blocks, extremes, spaced
from jaxcache.traces.cells import SECOND, Floats, Ints
from jaxcache.traces.labels import Labelled, remove_thousands_marks
from jaxcache.traces.roles import Roles, heading
from jaxcache.traces.table import Table, as_text

_TIMES = ("time", "start", "end", "duration")
_PLACES = ("latitude", "longitude", "x", "y")
_IDS = ("first", "second", "id", "client", "item")
_NUMBERS = (*_PLACES, "size")
_LATEST = 2.0**61  # microseconds; sums and differences of two times stay within 64 bits
UNITS = {"ns": 1e-3, "us": 1.0, "ms": 1e3, "s": 1e6, "min": 6e7, "h": 3.6e9, "d": 8.64e10}


class Rows:
    """The sound rows of a table: `text`, `ticks` and `number` hold their columns by role.

    A `tick` is the file's unit of time where all times are whole numbers of it, and otherwise a microsecond.
    """

    def __init__(self, table: Table, roles: Roles, only: Mapping[int, Sequence[str]] | None = None) -> None:
        """`only` picks the rows whose given columns hold certain keywords, out of lines of any length."""
        self.table, self.reading, self.roles = table, table.reading, roles
        self.numeric = {role for role in roles if role in _PLACES or (role in _TIMES and not self._dated(role))}
        self.decimal = self._decimal()
        types = {at: "object" if role in (*_TIMES, "date") else "category" for role, at in roles.items()}
        types |= {roles[role]: "number" for role in self.numeric} | dict.fromkeys(only or (), "category")
        self.frame = table.load(types, self.decimal, ragged=only is not None)
        self.others = self.frame[:0]  # the rows that `only` leaves out
        self.faults: list[tuple[str, NDArray[np.bool_]]] = []
        if only:
            self._pick(only)

        self.text = {role: self._labels(role) for role in roles if role not in (*_TIMES, *_NUMBERS, "date")}
        remove_thousands_marks([self.text[role] for role in _IDS if role in roles], self.decimal, self.reading)
        self.number = {role: self._numbers(role) for role in roles if role in _NUMBERS}
        self.scales: dict[str, float] = {}  # microseconds in the unit of each numeric time
        times = self._times()
        for role, values in (self.number | times).items():
            most = _LATEST / self.scales.get(role, 1)
            if role != "size" and len(values) and not all(abs(extreme) < most for extreme in extremes(values)):
                self.faults.append((role, ~(np.abs(values) < most)))
        if self.faults:
            keep = self._sound()
            self.text = {role: Labelled(column.codes[keep], column.names) for role, column in self.text.items()}
            self.number = {role: values[keep] for role, values in self.number.items()}
            times = {role: values[keep] for role, values in times.items()}
        scales = {self.scales.get(role, 1) if values.dtype.kind == "i" else 1 for role, values in times.items()}
        self.tick = max(int(scales.pop()), 1) if len(scales) == 1 else 1  # microseconds
        self.ticks = {role: _whole(values, self.scales.get(role, 1) / self.tick) for role, values in times.items()}
        del self.frame
        names = table.header or range(1, table.width + 1)
        self.reading.facts["columns"] = {
            role: names[at] for role, at in sorted(roles.items(), key=lambda pair: pair[1])
        }

    def microseconds(self, role: str) -> Ints:
        return self.ticks[role] * self.tick

    def _dated(self, role: str) -> bool:
        sample = [cell for cell in self.table.sample[self.roles[role]][:200] if cell]
        if self.reading.options.date_format and role != "duration":
            return True
        return sum(map(cells.is_date, sample)) > sum(map(cells.is_number, sample))

    def _decimal(self) -> str:
        written = [role for role in sorted(self.numeric) if self.table.is_text(self.roles[role])]
        sample = [cell for role in written for cell in self.table.sample[self.roles[role]] if cells.is_number(cell)]
        decimal = self.reading.options.decimal or cells.decimal_mark(sample, self.table.delimiter)
        if decimal is None:
            example = next(cell for cell in sample if "," in cell or "." in cell)
            raise self.reading.error(
                f"the mark in {example!r} may be decimal or may group thousands; set decimal to '.' or ','"
            )
        settled = self.reading.options.decimal or "latitude" in written  # degrees do not run to thousands
        if not settled and (cell := cells.may_be_grouped(sample)):
            self.reading.doubts.append(
                f"the mark in {cell!r} was read as decimal, but may group thousands; set decimal to '.' or ','"
            )
        if decimal != ".":
            self.reading.facts["decimal"] = decimal
        return decimal

    def _pick(self, only: Mapping[int, Sequence[str]]) -> None:
        keep = np.logical_and.reduce([Labelled.of(self.frame[at]).among(words) for at, words in only.items()])
        if not keep.all():
            self.others = self.frame[~keep]
            self.frame = self.frame[keep]

    def _labels(self, role: str) -> Labelled:
        column = Labelled.of(self.frame[self.roles[role]])
        if role == "state":
            bad = np.array([name.lower() not in ("up", "down") for name in column.names])
        else:  # a name spans lines when a stray quote has swallowed them
            bad = np.array([(not name and "class" not in role) or "\n" in name for name in column.names])
        if (bad[:-1].any() or column.codes.min(initial=0) < 0) and bad[column.codes].any():
            self.faults.append((role, bad[column.codes]))
        return column

    def _numbers(self, role: str) -> Floats:
        column = self.frame[self.roles[role]]
        if column.dtype == np.int64 and role in _TIMES:
            return column.to_numpy()
        if column.dtype.kind in "iuf":
            return column.to_numpy(np.float64, na_value=np.nan)
        text = Labelled.of(column)
        names = pd.Series(text.names, dtype=object)
        if role != "size":
            values = cells.to_numbers(names, self.decimal)
        else:  # bytes are whole, so a mark before three digits groups thousands
            values = cells.to_numbers(names.str.replace(r"[.,](?=\d{3}\b)", "", regex=True).str.replace(",", "."), ".")
            unknown = np.array([name.lower() in ("", "-", "na", "n/a", "nan", "null") for name in text.names])
            self.faults.append((role, (~unknown & ~((values >= 0) & (values < _LATEST)))[text.codes]))
        return values[text.codes]

    def _times(self) -> dict[str, Floats]:
        times: dict[str, Floats] = {}
        unit = None
        dated = []
        for role in (role for role in _TIMES if role in self.roles):
            column = self.frame[self.roles[role]]
            if column.dtype.kind in "mM":
                times[role] = cells.to_microseconds(column)
            elif role in self.numeric:
                values = self._numbers(role)
                named = heading(self.table.header[self.roles[role]])[1] if self.table.header else None
                unit = self.reading.options.time_unit or named or unit or _unit_by_size(values)
                self.reading.facts.setdefault("time_unit", unit)
                if role in ("time", "start") and not (self.reading.options.time_unit or named) and _like_days(values):
                    self.reading.doubts.append(
                        "times were read as seconds, but look like a spreadsheet's dates; set time_unit to 's' or 'd'"
                    )
                times[role], self.scales[role] = values, UNITS[unit]
            elif role == "duration":
                times[role] = self._dates([role])[0]
            else:
                dated.append(role)
        if dated and any(role != "duration" for role in self.scales):
            self.reading.doubts.append(
                "one column of times has dates, so the numbers in the other count from 1970; write both alike"
            )
        if dated:
            times.update(zip(dated, self._dates(dated), strict=True))
        self.reading.facts.setdefault("time_unit", "dates")
        return times

    def _dates(self, roles: list[str]) -> list[Floats]:
        """Parsed together, so that a day past the 12th in one column settles the order for both."""
        columns = [self.frame[self.roles[role]] for role in roles]
        clocks = all(len(cell) < 16 and ":" in cell for cell in self.table.sample[self.roles[roles[0]]][:5])
        if "date" in self.roles and clocks and roles != ["duration"]:
            days = self.frame[self.roles["date"]].map(as_text).str.removesuffix(" 00:00:00")
            columns = [days + " " + column.map(as_text) for column in columns]
        text = Labelled.of(pd.concat(columns))
        return np.split(cells.to_dates(pd.Series(text.names, dtype=object), self.reading)[text.codes], len(roles))

    def _sound(self) -> NDArray[np.bool_]:
        """Which rows to keep. Rows that are empty throughout, as spreadsheets leave them, are no fault."""
        bad = np.logical_or.reduce([mask for _, mask in self.faults])
        filled = np.logical_or.reduce([~Labelled.of(self.frame[at][bad]).among([""]) for at in self.frame])
        broken = np.flatnonzero(bad)[filled]
        if len(broken):
            row = broken[0]
            role = next(role for role, mask in self.faults if mask[row])
            cell = as_text(self.frame[self.roles[role]].iloc[row])[:60]
            kind = "a time" if role in _TIMES else "a number" if role in _NUMBERS else "an id"
            why = f"{cell!r} is not {'up or down' if role == 'state' else kind}" if cell else "is missing"
            where = self.table.where(self.frame.index[row])
            self.reading.broken(where, f"column {self.roles[role] + 1} ({role}) {why}", len(broken))
        return ~bad


def _whole(times: NDArray, scale: float) -> Ints:
    if times.dtype.kind == "i" and scale >= 1:
        return times if scale == 1 else times * int(scale)
    return by_blocks(lambda part: [np.rint(part * scale).astype(np.int64)], times)[0]


def _like_days(times: Floats) -> bool:
    """Whether these may be days since 1900, within a year or so, and finer than any clock that counts seconds."""
    sample = times[spaced(times)]
    if len(sample) < 2 or not 30_000 < sample.min() < sample.max() < min(sample.min() + 400, 60_000):
        return False
    return bool(np.abs(sample - sample.round(3)).max() > 1e-6)


def _unit_by_size(times: Floats) -> str:
    """Seconds, unless that would be past the year 5000: then the finer unit that gives a Unix time."""
    sample = times[spaced(times)]
    sample = sample[np.isfinite(sample)]
    typical = float(np.median(sample)) if len(sample) else 0
    return next((unit for unit in ("s", "ms", "us") if typical * UNITS[unit] < 1e11 * SECOND), "ns")
