"""Cells of text to numbers and dates. A cell that is neither becomes NaN, for the caller to name."""

import re
import warnings

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.api import guess_datetime_format

from jaxcache.traces.bulk import spaced
from jaxcache.traces.reading import Reading

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

SECOND = 1_000_000  # times are whole microseconds until the end, so that "touching" is exact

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
_OTHER_FORMATS = (
    "%Y/%m/%d-%H:%M:%S",
    "%d/%b/%Y:%H:%M:%S %z",
    "%d/%b/%Y:%H:%M:%S",
    *(
        day + clock
        for day in ("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%d/%m/%Y", "%m/%d/%Y")
        for clock in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
    ),
)


def is_number(cell: str) -> bool:
    return cell.isdecimal() or _NUMBER.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell) or _CLOCK.fullmatch(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def decimal_mark(cells: list[str], delimiter: str | None) -> str | None:
    """The decimal mark of these numbers, or None where it could as well group thousands."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    for cell in marked:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if cell.count(mark) > 1:
            return "." if mark == "," else ","
        if not _EITHER_MARK.fullmatch(cell):
            return mark
    if not marked:
        return "."
    mark = "," if "," in marked[0] else "."
    if not may_be_grouped(cells):
        return mark
    # Whole numbers beside others that all have three decimals are how a spreadsheet writes 980 and 1.020.
    mixed = len(marked) < len(cells) and (delimiter == ";" or len(set(marked)) >= 5)
    return None if mark == "," or (mixed and delimiter != ",") else mark


def may_be_grouped(cells: list[str]) -> str | None:
    """One of these numbers, if none shows that their mark is decimal: 21.574 is also how 21574 is written."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if (
        marked
        and all(map(_EITHER_MARK.fullmatch, marked))
        and not any(re.fullmatch(r"[-+]?\d{4,}", cell) for cell in cells)
    ):
        return marked[0]
    return None


def to_numbers(cells: pd.Series, decimal: str) -> Floats:
    group = re.escape("," if decimal == "." else ".")
    plain = cells.str.replace(rf"(?<=\d)(?:{group}|{SPACERS})(?=\d{{3}}(?:\D|$))", "", regex=True)
    if decimal == ",":
        plain = plain.str.replace(".", "?").str.replace(",", ".")
    return pd.to_numeric(plain.str.replace("\u2212", "-"), errors="coerce").to_numpy(np.float64, na_value=np.nan)


def to_microseconds(moments: pd.Series) -> Floats:
    """Dates since 1970, or lengths of time. A date without a zone counts as UTC."""
    if moments.dtype.kind == "M":
        moments = pd.to_datetime(moments, utc=True).dt.tz_localize(None)
    return np.where(moments.isna(), np.nan, moments.dt.as_unit("us").to_numpy().view(np.int64))


def to_dates(cells: pd.Series, reading: Reading) -> Floats:
    """Microseconds, by the one format that fits the most cells. Two that fit as well and differ are an error."""
    cells = cells.fillna("").str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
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
    fits = {form: int(np.isfinite(_by_format(sample, form)).sum()) for form in _formats(sample)}
    readings = {form: _by_format(cells, form) for form, fit in fits.items() if fit == max(fits.values())}
    best = max(readings, key=lambda form: np.isfinite(readings[form]).sum())
    for form, other in readings.items():
        differ = np.flatnonzero(np.abs(other - readings[best]) > 0)
        if len(differ) and np.isfinite(other).sum() == np.isfinite(readings[best]).sum():
            raise reading.error(
                f"the date {cells.iloc[differ[0]]!r} may have its day or its month first; "
                f"set date_format to {best!r} or {form!r}"
            )
    reading.facts["date_format"] = best
    return readings[best]


def _formats(sample: pd.Series) -> list[str]:
    if sample.str.match(r"\d{4}-\d\d-\d\d").mean() > 0.5:
        return ["ISO8601"]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that a guess goes against `dayfirst`
        guesses = [guess_datetime_format(cell, dayfirst=day) for cell in sample.iloc[:5] for day in (True, False)]
    return list(dict.fromkeys([*(form for form in guesses if form and not re.match("%Y.%d", form)), *_OTHER_FORMATS]))


def _by_format(cells: pd.Series, form: str) -> Floats:
    return to_microseconds(pd.to_datetime(cells, format=form, utc=True, errors="coerce"))
