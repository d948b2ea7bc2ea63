"""Numbers and tables as text: for a terminal with the digits that mean something, and as CSV with all."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
from tabulate import tabulate

Columns = dict[str, list[str]]
_MOST_DIGITS = 6
_UNKNOWN_DIGITS = 3
_MOST_DECIMALS = 8


def number(value: float, margin: float = 0) -> str:
    """A value down to the first digit of its interval's half width, or the second if the first is 1 or 2.

    A margin of 0 means that the value is exact, and NaN that its error is not known.
    """
    if math.isnan(value):
        return "-"
    if not math.isfinite(margin):
        return f"{float(f'{value:.{_UNKNOWN_DIGITS}g}'):g}"
    if math.isinf(value) or margin <= abs(value) * 10**-_MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g}"
    decimals = -math.floor(math.log10(margin / 3) + 1e-9)
    rounded = round(value, decimals) + 0.0  # which turns -0 into 0
    if abs(decimals) <= _MOST_DECIMALS:
        return f"{rounded:.{max(decimals, 0)}f}"
    return f"{rounded:.{math.floor(math.log10(abs(rounded)) + 1e-9) + decimals}e}" if rounded else "0"


def percentage(share: float, margin: float = 0) -> str:
    """As `number`, and to a hundredth of a percent at most."""
    if math.isinf(share):
        return "infinite" if share > 0 else "-infinite"
    if math.isnan(share):
        return "-"
    return number(100 * share, max(100 * margin, 0.03) if math.isfinite(margin) else 0.3) + "%"


def numbers(
    values: Iterable[float], margins: Iterable[float], undefined: Iterable[bool], percent: bool = False
) -> list[str]:
    write = percentage if percent else number
    return ["undefined" if no else write(*pair) for *pair, no in zip(values, margins, undefined, strict=True)]


def exact(frame: pd.DataFrame) -> Columns:
    """Labels, and numbers that have no sampling error."""
    return {
        str(name): [number(value) if isinstance(value, float) else str(value) for value in column.tolist()]
        for name, column in frame.items()
    }


def _printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def table(title: str, labels: pd.DataFrame, columns: Mapping[str, list[str]], notes: Sequence[str] = ()) -> str:
    """Columns of labels, then those of figures, with a title above and notes below."""
    sides = ["right" if column.dtype.kind in "iuf" else "left" for _, column in labels.items()]
    sides += ["right"] * len(columns)
    rows = [list(map(_printable, row)) for row in zip(*exact(labels).values(), *columns.values(), strict=True)]
    headers = [_printable(str(name)) for name in (*labels, *columns)]
    body = tabulate(rows, headers, disable_numparse=True, colalign=sides if rows else None)
    return "\n".join([_printable(title[0].upper() + title[1:]), body, *map(_printable, dict.fromkeys(notes))])


def as_cell(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    formula = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r"))
    return f"'{value}" if formula else value


def as_csv(frame: pd.DataFrame) -> str:
    columns = (column.tolist() if column.dtype.kind in "biuf" else map(as_cell, column) for _, column in frame.items())
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_cell, frame))
    writer.writerows(zip(*columns, strict=True))
    return text.getvalue()
