"""The reader that all formats share: a table's cells to labels, times and numbers, with broken rows named."""

import re
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcache.traces.arrays import LARGEST, SECOND, UNITS, Bools, Floats, spaced
from jaxcache.traces.reader import cells
from jaxcache.traces.reader.cells import SPACERS
from jaxcache.traces.reader.headings import Roles, heading
from jaxcache.traces.reader.labels import as_labels
from jaxcache.traces.reader.table import Table
from jaxcache.traces.reading import Reading

Rows: TypeAlias = pd.DataFrame  # a column for each role: labels, times in microseconds, places and sizes as floats

TIMES = ("time", "start", "end", "duration")
_PLACES = ("latitude", "longitude", "x", "y", "z")
_IDS = ("first", "second", "id", "client", "item")
_KINDS = dict.fromkeys(TIMES, "a time") | dict.fromkeys(_IDS, "an id") | {"state": "up or down"}
_GROUPED_ID = re.compile(rf"[1-9][0-9]{{0,2}}([.,]|{SPACERS})[0-9]{{3}}(\1[0-9]{{3}})?")  # never an IP address


def read_rows(table: Table, roles: Roles) -> Rows:
    """The sound rows."""
    reading, names = table.reading, table.header or range(1, table.width + 1)
    if max(roles.values()) >= table.width:
        raise reading.error(f"has {table.width} columns, too few for {reading.facts['format']}; set format or columns")
    if not table.decimal:
        reading.facts["columns"] = {role: names[roles[role]] for role in sorted(roles, key=roles.__getitem__)}
    dated = [role for role in TIMES if role in roles and _holds_dates(table, role, roles[role])]
    numeric = {role: roles[role] for role in _PLACES + TIMES if role in roles and role not in dated}
    labelled = [role for role in roles if role not in (*dated, *numeric, "size", "date")]
    decimal = table.decimal or _decimal_mark(table, numeric)

    labels = {role: as_labels(table.frame[roles[role]]) for role in reading.steps(labelled, "numbering", "columns")}
    labels |= _without_thousands_marks({role: labels[role] for role in _IDS if role in roles}, decimal, reading)
    numbers = _measures(table, numeric, decimal) | _dates(table, roles, dated)
    if "size" in roles:
        numbers["size"] = _sizes(table.frame[roles["size"]])

    faults = {role: _is_bad_label(role, column) for role, column in labels.items()}
    faults |= {role: ~((values > -LARGEST) & (values < LARGEST)) for role, values in numbers.items()}
    sound = _sound(table, roles, faults)
    rows = {role: column[sound] for role, column in (labels | numbers).items()}
    rows |= {role: rows[role].astype(np.int64) for role in TIMES if role in roles}
    return pd.DataFrame(rows, copy=False)


def _blocks(column: pd.Series) -> Iterator[pa.Array]:
    """The cells as text without padding, a part at a time."""
    if column.dtype == pd.ArrowDtype(pa.string()):
        return map(pc.utf8_trim_whitespace, column.array.__arrow_array__().chunks)
    return iter([pa.array(np.asarray(as_labels(column)), pa.string())])


def _strings(column: pd.Series) -> pa.ChunkedArray:
    return pa.chunked_array(_blocks(column))


def _holds_dates(table: Table, role: str, at: int) -> bool:
    if table.frame[at].dtype.kind in "mM" or (table.reading.options.date_format and role != "duration"):
        return True
    sample = table.sample[at][:200]
    return sum(map(cells.is_date, sample)) > sum(map(cells.is_number, sample))


def _decimal_mark(table: Table, roles: Roles) -> str:
    reading = table.reading
    written = [at for _, at in sorted(roles.items()) if table.frame[at].dtype.kind not in "iuf"]
    sample = [cell for at in written for cell in table.sample[at] if cells.is_number(cell)]
    decimal, unsettled = (reading.options.decimal, []) if reading.options.decimal else cells.decimal_mark(sample)
    if unsettled:
        message = f"the mark in {unsettled[0]!r} may be decimal or may group thousands; set decimal to '.' or ','"
        # Whole numbers beside others that all have three decimals are how a spreadsheet writes 980 and 1.020.
        mixed = len(unsettled) < len(sample) and (table.delimiter == ";" or len(set(unsettled)) >= 5)
        if decimal == "," or (mixed and table.delimiter != ","):
            raise reading.error(message)
        if "latitude" not in roles:  # degrees do not run to thousands
            reading.doubt(f"was read with decimal points, but {message}")
    if decimal != ".":
        reading.facts["decimal"] = decimal
    return decimal


def _without_thousands_marks(ids: dict[str, pd.Categorical], decimal: str, reading: Reading) -> dict:
    """Where all ids are whole numbers, 1 157 is 1157. One with the decimal mark stays as it is written."""
    marked = [name for column in ids.values() for name in column.categories if name and not name.isdecimal()]
    if not marked or not all(map(_GROUPED_ID.fullmatch, marked)):
        return ids
    if not (doubtful := [name for name in marked if decimal in name]):
        return {role: as_labels(column, lambda name: re.sub(r"\D", "", name)) for role, column in ids.items()}
    if not reading.options.decimal:
        reading.doubt(f"the mark in the id {doubtful[0]!r} was not taken to group thousands; set decimal to '.' or ','")
    return ids


def _is_bad_label(role: str, column: pd.Categorical) -> Bools:
    if role == "state":
        bad = [name.lower() not in ("up", "down") for name in column.categories]
    else:  # a label spans lines when a stray quote has swallowed them
        bad = [(not name and role in _IDS) or "\v" in name or "\n" in name for name in column.categories]
    return np.array(bad)[column.codes]


def _sizes(column: pd.Series) -> Floats:
    """Bytes, 0 where unknown, and NaN for a cell that is neither."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=0)
    # Bytes are whole, so a mark before three digits groups thousands.
    text = as_labels(column, lambda name: re.sub(r"[.,](?=\d{3}\b)", "", name).replace(",", "."))
    sizes = cells.to_numbers(pa.array(text.categories, pa.string()), ".")
    unknown = text.categories.str.lower().isin(["", "-", "na", "n/a", "nan", "null"])
    return np.select([unknown, sizes >= 0], [0, sizes], np.nan)[text.codes]


def _measures(table: Table, roles: Roles, decimal: str) -> dict[str, Floats]:
    """Places, and times in microseconds. A time whose heading has no unit shares that of the time before."""
    reading, measures, unit = table.reading, {}, None
    for role, at in roles.items():
        column = table.frame[at]
        if column.dtype.kind in "iuf":
            values = column.to_numpy(np.float64, copy=True, na_value=np.nan)
        else:
            values = np.concatenate([cells.to_numbers(block, decimal) for block in _blocks(column)])
        if role in TIMES:
            sample = values[spaced(values)]
            sample = sample[np.isfinite(sample)]
            named = reading.options.time_unit or (table.header and heading(table.header[at])[1])
            if not named and role != "duration" and _like_days(sample):
                reading.doubt("times were read as seconds, but look like a spreadsheet's; set time_unit to 's' or 'd'")
            unit = named or unit or _unit_by_size(sample)
            reading.facts.setdefault("time_unit", unit)
            values *= UNITS[unit]
            np.rint(values, out=values)
        measures[role] = values
    return measures


def _dates(table: Table, roles: Roles, dated: list[str]) -> dict[str, Floats]:
    """Microseconds, for the times that are `dated`."""
    reading, times, moments = table.reading, {}, {}
    reading.facts.setdefault("time_unit", "dates")
    if "end" in roles and ("start" in dated) != ("end" in dated):
        reading.doubt("one column has dates, so the numbers in the other count from 1970; write both alike")
    for role in dated:
        column = table.frame[roles[role]]
        if column.dtype.kind in "mM":
            times[role] = cells.to_microseconds(column)
        elif role == "duration":
            times[role] = cells.to_dates(_strings(column), reading)
        elif "date" in roles and all(len(cell) < 16 and ":" in cell for cell in table.sample[roles[role]][:5]):
            days = pc.replace_substring(_strings(table.frame[roles["date"]]), " 00:00:00", "")
            moments[role] = pc.binary_join_element_wise(days, _strings(column), " ")
        else:
            moments[role] = _strings(column)
    if moments:  # parsed together, so that a day past the 12th in one column settles the order for both
        together = pa.chunked_array(chunk for column in moments.values() for chunk in column.chunks)
        times.update(zip(moments, np.split(cells.to_dates(together, reading), len(moments)), strict=True))
    return times


def _like_days(times: Floats) -> bool:
    """Whether these may be days since 1900, within a year or so, and finer than any clock that counts seconds."""
    in_season = len(times) > 1 and 30_000 < times.min() < times.max() < min(times.min() + 400, 60_000)
    return bool(in_season and np.abs(times - times.round(3)).max() > 1e-6)


def _unit_by_size(times: Floats) -> str:
    """Seconds, unless that would be past the year 5000: then the finer unit that gives a Unix time."""
    typical = float(np.median(times)) if len(times) else 0
    return next((unit for unit in ("s", "ms", "us") if typical * UNITS[unit] < 1e11 * SECOND), "ns")


def _sound(table: Table, roles: Roles, faults: dict[str, Bools]) -> Bools | slice:
    """Which rows to keep. Rows that are empty throughout, as spreadsheets leave them, are no fault."""
    bad = np.logical_or.reduce(list(faults.values()))
    if not bad.any():
        return slice(None)
    filled = np.logical_or.reduce([as_labels(table.frame[at][bad]) != "" for at in roles.values()])
    if len(broken := np.flatnonzero(bad)[filled]):
        row = broken[0]
        role = next(role for role in faults if faults[role][row])
        cell = cells.as_text(table.frame.iat[row, roles[role]])[:60]
        column = f"the {role}" if table.decimal else f"column {roles[role] + 1} ({role})"
        why = f"{column} {cell!r} is not {_KINDS.get(role, 'a number')}" if cell else f"{column} is missing"
        table.reading.broken(f"{table.counted_in} {table.frame.index[row]}", why, len(broken))
    return ~bad
