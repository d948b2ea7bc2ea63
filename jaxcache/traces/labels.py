"""Columns of text, and the numbering of the ids in them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcache.traces.bulk import BLOCK, by_blocks
from jaxcache.traces.cells import SPACERS
from jaxcache.traces.reading import Reading
from jaxcache.traces.table import as_text

Codes = NDArray[np.int32]

_FLOAT_ID = re.compile(r"[0-9]{1,18}(\.0+)?|[0-9](\.[0-9]+[eE]\+?|[eE]\+)[01]?[0-9]")
_GROUPED_ID = re.compile(rf"[1-9][0-9]{{0,2}}([.,]|{SPACERS})[0-9]{{3}}(\1[0-9]{{3}})?")  # never an IP address


def natural_order(labels: Iterable[str]) -> list[str]:
    """Sorted with runs of digits by value, so that n2 comes before n10."""
    labels = sorted(labels)
    if all(label.isascii() and label.isdecimal() and len(label) < 100 for label in labels):
        return sorted(labels, key=int)

    def key(label: str) -> list[tuple[int, str]]:
        parts = re.split(r"(?<![0-9])0*([0-9]+)", label)
        return [(len(part) * (at % 2), part) for at, part in enumerate(parts)]

    return sorted(labels, key=key)


@dataclass
class Labelled:
    """A column of text, as an index into its distinct values."""

    codes: Codes
    names: list[str]

    @classmethod
    def of(cls, column: pd.Series) -> "Labelled":
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, values = column.array.codes, column.cat.categories
        else:
            codes, values = pd.factorize(column)
        # A missing cell has the code -1, and so the last name.
        return cls(codes, [*(unicodedata.normalize("NFC", as_text(value)) for value in values), ""])

    def among(self, wanted: Iterable[str]) -> NDArray[np.bool_]:
        """Which rows hold one of `wanted`, in any case."""
        wanted = set(wanted)
        return np.array([name.lower() in wanted for name in self.names])[self.codes]


def numbered(column: Labelled) -> tuple[Codes, tuple[str, ...]]:
    """The number of each row's name among the names used, and those names."""
    (numbers,), labels = number_together(column)
    return by_blocks(lambda part: [numbers[part]], column.codes)[0], labels


def number_together(*columns: Labelled) -> tuple[list[Codes], tuple[str, ...]]:
    """Number the names used in any of `columns`, in natural order. Gives each column's number for each of its codes.

    Names stay as written, unless all are whole numbers and some were saved as floats, like 7.0 or 7.00e+00.
    """
    used: set[str] = set()
    for column in columns:
        present = np.zeros(len(column.names), bool)
        for at in range(0, len(column.codes), BLOCK):
            present[column.codes[at : at + BLOCK]] = True
            if present[:-1].all():  # the last name stands for a missing cell, which no kept row has
                break
        used.update(column.names[at] for at in np.flatnonzero(present))
    plain = {name: name for name in used}
    if all(name.isdecimal() or (_FLOAT_ID.fullmatch(name) and Decimal(name) % 1 == 0) for name in used):
        plain = {name: str(int(Decimal(name))) if not name.isdecimal() else name for name in used}
    labels = natural_order(set(plain.values()))
    numbers = {label: number for number, label in enumerate(labels)}
    numbers = {name: numbers[label] for name, label in plain.items()}
    return [np.array([numbers.get(name, -1) for name in column.names], np.int32) for column in columns], tuple(labels)


def remove_thousands_marks(columns: list[Labelled], decimal: str, reading: Reading) -> None:
    """Where all ids are whole numbers, 1 157 is 1157. One with the decimal mark stays as it is written."""
    written = [name for column in columns for name in column.names if name and not name.isdecimal()]
    if not written or not all(map(_GROUPED_ID.fullmatch, written)):
        return
    if not (doubtful := [name for name in written if decimal in name]):
        for column in columns:
            column.names = [re.sub(r"\D", "", name) for name in column.names]
    elif not reading.options.decimal:
        reading.doubts.append(
            f"the mark in the id {doubtful[0]!r} was not taken to group thousands; set decimal to '.' or ','"
        )


def odd_ids(labels: tuple[str, ...]) -> str:
    """One or two ids such as -1 or NaN among many plain numbers are more often a fault than a name. Lists any such."""
    odd = [label for label in labels if not (label.isascii() and label.isdecimal())]
    return " and ".join(map(repr, odd)) if len(odd) <= 2 and len(labels) >= 12 else ""
