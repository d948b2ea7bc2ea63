"""Cells of text to numbers and dates. A cell that is neither becomes NaN, for the caller to name."""

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.tseries.api import guess_datetime_format

from jaxcache.traces.arrays import Floats, spaced
from jaxcache.traces.reading import Reading

SPACERS = "[ '\u2019\u00a0\u202f]"
_NUMBER = re.compile(rf"[-+\u2212]?(\d+|\d{{1,3}}(([.,]|{SPACERS})\d{{3}})+|(?=[.,]\d))([.,]\d*)?([eE][-+]?\d+)?")
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(r"\d+:\d\d(:\d\d([.,]\d+)?)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"([a-z]{{3,9}},? )?(\d{{4}}([-/.])\d\d?\3\d\d?|\d\d?([-/.])\d\d?\4(\d\d){{1,2}}|\d\d?[-/ ]{_MONTH}[-/ ]\d{{2,4}}"
    rf"|{_MONTH} +\d\d?,?( \d{{4}})?)([-T:, ]+\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_DAYS = ("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%d/%m/%Y", "%m/%d/%Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_OTHER_FORMATS = ["%Y/%m/%d-%H:%M:%S", "%d/%b/%Y:%H:%M:%S %z", "%d/%b/%Y:%H:%M:%S"]  # ION's, and web servers'
_OTHER_FORMATS += [day + clock for day in _DAYS for clock in _CLOCKS]


def as_text(cell: object) -> str:
    """A DataFrame's cell as it would be written. pandas turns whole numbers into floats, so 7.0 is 7."""
    if isinstance(cell, str):
        return cell.strip().replace("\u00a0", " ")
    if pd.isna(cell) is True:
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def is_number(cell: str) -> bool:
    return cell.isdecimal() or _NUMBER.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell) or _CLOCK.fullmatch(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def decimal_mark(cells: list[str]) -> tuple[str, list[str]]:
    """The decimal mark of these numbers, and the marked ones if none settles it: 21574 may be written 21.574."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if settling := next((cell for cell in marked if not _EITHER_MARK.fullmatch(cell)), None):
        mark, other = ",." if settling.rfind(",") > settling.rfind(".") else ".,"
        return other if settling.count(mark) > 1 else mark, []
    ungrouped = any(re.fullmatch(r"[-+]?\d{4,}", cell) for cell in cells)
    return "," if marked and "," in marked[0] else ".", [] if ungrouped else marked


def to_numbers(cells: pa.Array, decimal: str) -> Floats:
    if decimal == ".":
        with suppress(pa.ArrowInvalid):
            return np.asarray(cells.cast(pa.float64()))
    thousands = "," if decimal == "." else r"\."
    cells = pc.replace_substring_regex(cells, rf"\b(?:{thousands}|{SPACERS})(\d{{3}})\b", r"\1")
    cells = pc.replace_substring(cells, "\u2212", "-")
    valid = pc.match_substring_regex(cells, rf"^[-+]?(\d+[{decimal}]?\d*|[{decimal}]\d+)([eE][-+]?\d+)?$")
    return np.asarray(pc.if_else(valid, pc.replace_substring(cells, decimal, "."), None).cast(pa.float64()))


def to_microseconds(moments: pd.Series) -> Floats:
    """Dates since 1970, or lengths of time. A date without a zone counts as UTC."""
    if moments.dtype.kind == "M":
        moments = pd.to_datetime(moments, utc=True).dt.tz_localize(None)
    return np.where(moments.isna(), np.nan, moments.dt.as_unit("us").to_numpy().view(np.int64))


def to_dates(cells: pa.Array, reading: Reading) -> Floats:
    """Microseconds since 1970, or since midnight for times of day."""
    for zone in () if reading.options.date_format else (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            moments = cells.cast(pa.timestamp("us", zone))
            reading.facts["date_format"] = "ISO8601"
            return np.asarray(moments.cast(pa.int64()), np.float64)
    codes, distinct = pd.factorize(cells.fill_null("").to_pandas())
    return _by_best_format(pd.Series(distinct, dtype=object), reading)[codes]


def _by_best_format(cells: pd.Series, reading: Reading) -> Floats:
    """By the one format that fits the most cells. Two that fit as well and differ are an error."""
    cells = cells.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    if reading.options.date_format:
        try:
            return _by_format(cells, reading.options.date_format)
        except (ValueError, re.error) as error:
            raise reading.error(f"date_format: {error}; write it like '%d/%m/%Y %H:%M'") from None
    sample = cells.iloc[spaced(cells, 50)]
    sample = sample[sample.map(is_date).astype(bool)]
    if sample.empty:
        return np.full(len(cells), np.nan)
    if _CLOCK.fullmatch(sample.iloc[0]):
        clocks = cells.where(cells.str.count(":") == 2, cells + ":00")
        return to_microseconds(pd.to_timedelta(clocks, errors="coerce"))
    candidates = _fittest(sample, _formats(sample))
    (best, times), *rivals = _fittest(cells, candidates).items()
    for rival, other in rivals:
        if len(unclear := cells[np.abs(other - times) > 0]):
            mend = f"set date_format to {best!r} or {rival!r}"
            raise reading.error(f"the date {unclear.iloc[0]!r} may have its day or its month first; {mend}")
    reading.facts["date_format"] = best
    return times


def _fittest(cells: pd.Series, forms: Iterable[str]) -> dict[str, Floats]:
    """The formats that tie for the most cells read, and the times that each gives."""
    readings = {form: _by_format(cells, form) for form in forms}
    fewest = min(np.isnan(times).sum() for times in readings.values())
    return {form: times for form, times in readings.items() if np.isnan(times).sum() == fewest}


def _formats(sample: pd.Series) -> list[str]:
    if sample.str.match(r"\d{4}-\d\d-\d\d").mean() > 0.5:
        return ["ISO8601"]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that a guess goes against `dayfirst`
        guesses = [guess_datetime_format(cell, dayfirst=day) for cell in sample.iloc[:5] for day in (True, False)]
    return list(dict.fromkeys([*(form for form in guesses if form and not re.match("%Y.%d", form)), *_OTHER_FORMATS]))


def _by_format(cells: pd.Series, form: str) -> Floats:
    return to_microseconds(pd.to_datetime(cells, format=form, utc=True, errors="coerce"))
