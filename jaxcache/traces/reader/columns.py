"""What the values in a table's columns look like."""

import re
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
    values: Floats

    @property
    def size(self) -> float:
        """The order of magnitude of its larger values."""
        return float(np.log10(np.quantile(np.abs(self.values), 0.9, method="higher") + 1))

    @property
    def is_unix(self) -> bool:
        return any(3e8 * scale < np.median(self.values) < 4e9 * scale for scale in (1, 1e3, 1e6, 1e9))

    @property
    def is_dated(self) -> bool:
        return self.kind == "date" or self.is_unix

    @property
    def is_padded(self) -> bool:
        return any(re.fullmatch(r"0\d+", cell) for cell in self.cells)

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
        return len(set(self.cells) & set(other.cells)) / len(set(self.cells) | set(other.cells))

    def share_below(self, other: "Column") -> float:
        """The share of rows in which `other` is at least as great."""
        return float(np.mean(other.values >= self.values)) if "text" not in (self.kind, other.kind) else 0.0

    def rises_with(self, other: "Column") -> bool:
        varied = len(self.cells) >= 5 and np.ptp(self.values) and np.ptp(other.values)
        return bool(varied and pd.Series(self.values).rank().corr(pd.Series(other.values).rank()) > 0.8)

    def like_sizes_of(self, items: "Column") -> bool:
        """Whether items recur, each always with the same number, and those numbers are seldom items."""
        distinct, rows = len(set(items.cells)), len(items.cells)
        fixed = len(set(zip(items.cells, self.cells, strict=True))) == distinct <= rows - max(4, rows / 50)
        return self.kind == "whole" and fixed and len(set(self.cells)) >= 3 and self.overlap(items) < 0.15


def describe(table: Table) -> list[Column]:
    """Each column over the distinct rows of the sample, less those with a stray cell."""
    rows = list(dict.fromkeys(zip(*table.sample, strict=True)))
    kinds = []
    for at in range(table.width):
        filled = [row[at] for row in rows[spaced(rows, 300)] if row[at]]
        numbers, dates = sum(map(is_number, filled)), sum(map(is_date, filled))
        kinds.append("date" if 2 * dates > len(filled) else "whole" if 2 * numbers >= len(filled) > 0 else "text")
    numeric = [at for at, kind in enumerate(kinds) if kind == "whole"]
    rows = [row for row in rows if all(is_number(row[at]) for at in numeric)] or rows
    columns = []
    for kind, cells in zip(kinds, map(list, zip(*rows, strict=True)), strict=True):
        values = np.zeros(len(rows))
        if kind == "whole":
            decimal = table.reading.options.decimal or decimal_mark(cells)[0]
            values = np.nan_to_num(to_numbers(pa.array(cells), decimal), posinf=0, neginf=0)
            kind = "real" if (values % 1).any() else kind
        columns.append(Column(kind, cells, values))
    return columns
