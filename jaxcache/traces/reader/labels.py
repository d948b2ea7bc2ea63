"""Columns of text, and the numbering of the ids in them."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal

import numpy as np
import pandas as pd

from jaxcache.traces.arrays import Codes
from jaxcache.traces.reader.cells import as_text
from jaxcache.traces.reading import Reading

_FLOAT_ID = re.compile(r"[0-9]{1,18}(\.0+)?|[0-9](\.[0-9]+[eE]\+?|[eE]\+)[01]?[0-9]")


def natural_order(labels: Iterable[str]) -> list[str]:
    """Sorted with runs of digits by value, so that n2 comes before n10."""
    labels = sorted(labels)
    if all(label.isascii() and label.isdecimal() and len(label) < 100 for label in labels):
        return sorted(labels, key=int)

    def key(label: str) -> list[tuple[int, str]]:
        parts = re.split(r"(?<![0-9])0*([0-9]+)", label)
        return [(len(part) * (at % 2), part) for at, part in enumerate(parts)]

    return sorted(labels, key=key)


def as_labels(column: pd.Series, spell: Callable[[str], str] = str) -> pd.Categorical:
    """A column as text, each distinct cell passed through `spell`. A missing cell is empty."""
    codes, cells = pd.factorize(column)
    names = [spell(unicodedata.normalize("NFC", as_text(cell))) for cell in np.asarray(cells, object)]
    merged, distinct = pd.factorize(np.array([*names, ""], object))  # the code of a missing cell is -1
    return pd.Categorical.from_codes(merged.astype(np.int32)[codes], pd.Index(distinct, dtype=object), validate=False)


def numbered(*columns: pd.Series) -> tuple[list[Codes], tuple[str, ...]]:
    """The number of each row's label among the labels of all `columns`, and those labels in natural order.

    They stay as written, unless all are whole numbers and some were saved as floats, like 7.0 or 7.00e+00.
    """
    used = {name for column in columns for name in column.cat.categories[pd.unique(column.array.codes)].tolist()}
    marked = [name for name in used if not name.isdecimal()]
    if marked and all(_FLOAT_ID.fullmatch(name) and Decimal(name) % 1 == 0 for name in marked):
        return numbered(*(pd.Series(as_labels(column, _as_whole)) for column in columns))
    labels = pd.Index(natural_order(used), object)
    return [column.array.set_categories(labels).codes.astype(np.int32) for column in columns], tuple(labels)


def _as_whole(name: str) -> str:
    return name if name.isdecimal() else str(int(Decimal(name)))


def doubt_odd_ids(kind: str, labels: tuple[str, ...], mend: str, reading: Reading) -> None:
    """One or two ids such as -1 or NaN among many plain numbers are more often a fault than a name."""
    odd = [label for label in labels if not (label.isascii() and label.isdecimal())]
    if 0 < len(odd) <= 2 and len(labels) >= 12:
        reading.doubt(f"{kind} are numbers but for {' and '.join(map(repr, odd))}, kept too; {mend}")


def doubt_case(labels: tuple[str, ...], reading: Reading) -> None:
    spellings: dict[str, str] = {}
    for label in labels:
        if (other := spellings.setdefault(label.casefold(), label)) != label:
            reading.doubt(f"{other!r} and {label!r} differ only in case, and were kept apart; if one, spell them alike")
            return
