"""What the values in a table's columns look like."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcache.traces.arrays import Floats, spaced
from jaxcache.traces.reader.cells import decimal_mark, is_date, is_number, to_numbers
from jaxcache.traces.reader.table import Table


class Column(NamedTuple):
    """A sample of one column. Its `kind` is "text", "date", "whole" or "real"."""

    kind: str
    cells: list[str]
    distinct: set[str]
    values: Floats

    @property
    def is_number(self) -> bool:
        return self.kind in ("whole", "real")

    @property
    def size(self) -> float:
        """The order of magnitude of its larger values."""
        return float(np.log10(np.quantile(np.abs(self.values), 0.9, method="higher") + 1))

    @property
    def is_unix(self) -> bool:
        typical = np.median(self.values)
        return any(3e8 * scale < typical < 4e9 * scale for scale in (1, 1e3, 1e6, 1e9))

    @property
    def is_dated(self) -> bool:
        return self.kind == "date" or self.is_unix

    @property
    def is_padded(self) -> bool:
        return any(re.fullmatch(r"0\d+", cell) for cell in self.distinct)

    @property
    def on_grid(self) -> bool:
        """Whether its values are all a step of 10 or more apart, as the times of snapshots are."""
        steps = np.diff(np.unique(np.clip(self.values, -1e18, 1e18))).astype(np.int64)
        grid = np.gcd.reduce(steps) if len(steps) else 0
        return bool(grid >= 10 and (len(steps) >= 3 or grid % 10 == 0))

    @property
    def like_addresses(self) -> bool:
        return 2 * sum(cell.startswith(("/", "http://", "https://")) for cell in self.cells) > len(self.cells)

    def overlap(self, other: "Column") -> float:
        return len(self.distinct & other.distinct) / len(self.distinct | other.distinct)

    def share_below(self, other: "Column") -> float:
        """The share of rows in which `other` is at least as great."""
        return float(np.mean(other.values >= self.values)) if "text" not in (self.kind, other.kind) else 0.0

    def rises_with(self, other: "Column") -> bool:
        varied = len(self.cells) >= 5 and np.ptp(self.values) and np.ptp(other.values)
        return bool(varied and pd.Series(self.values).rank().corr(pd.Series(other.values).rank()) > 0.8)


def distinct_rows(*columns: list[str]) -> int:
    return len(set(zip(*columns, strict=True)))


def describe(table: Table) -> list[Column]:
    """Each column over the distinct rows of the sample, less those with a stray cell."""
    return _described(tuple(zip(*table.sample, strict=True)), table.reading.options.decimal)


@lru_cache(maxsize=1)  # several formats ask about the same table
def _described(sample: tuple[tuple[str, ...], ...], decimal: str | None) -> list[Column]:
    rows, kinds = list(dict.fromkeys(sample)), []
    for column in zip(*rows[spaced(rows, 300)], strict=True):
        filled = list(filter(None, column))
        numbers, dates = sum(map(is_number, filled)), sum(map(is_date, filled))
        kinds.append("date" if 2 * dates > len(filled) else "whole" if 2 * numbers >= len(filled) > 0 else "text")
    numeric = [at for at, kind in enumerate(kinds) if kind == "whole"]
    rows = [row for row in rows if all(is_number(row[at]) for at in numeric)] or rows
    columns = []
    for kind, cells in zip(kinds, map(list, zip(*rows, strict=True)), strict=True):
        values = np.zeros(len(rows))
        if kind == "whole":
            values = np.nan_to_num(to_numbers(pa.array(cells), decimal or decimal_mark(cells)[0]), posinf=0, neginf=0)
            kind = "real" if (values % 1).any() else kind
        columns.append(Column(kind, cells, set(cells), values))
    return columns
