"""A column from its blocks, which threads parse in any order. The first row of each is the parser's own."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

SHORT = "S8"  # text of up to seven bytes, which is numbered as one integer without ever becoming a string
_SPREAD = 0x9E3779B97F4A7C15  # such integers collide in the hash table of pandas, unless multiplied by an odd number


class TooNarrowError(Exception):
    """A cell does not fit the first of two types, and the second will hold it."""


class _Cells:
    def __init__(self, lines: list[int]) -> None:
        self.parts: list[Any] = [None] * len(lines)

    def put(self, block: int, cells: pd.Series) -> None:
        self.parts[block] = cells.array[1:]

    def whole(self) -> Any:
        if isinstance(self.parts[0], pd.Categorical):
            return union_categoricals(
                [pd.Categorical.from_codes(part.codes, part.categories.astype(object)) for part in self.parts]
            )
        return np.concatenate([np.asarray(part) for part in self.parts])


class _ShortText(_Cells):
    def put(self, block: int, cells: pd.Series) -> None:
        words = np.ascontiguousarray(cells.to_numpy()[1:], SHORT).view("<u8")
        if words.max(initial=0) >> 56:  # the eighth byte is in use
            raise TooNarrowError(SHORT, "category")
        codes, values = pd.factorize(words * _SPREAD, size_hint=1 << 14)
        self.parts[block] = codes.astype(np.min_scalar_type(len(values))), values

    def whole(self) -> Any:
        blocks, values = zip(*self.parts, strict=True)
        numbers, words = pd.factorize(np.concatenate(values))
        maps = np.split(numbers.astype(np.min_scalar_type(-len(words) - 2)), np.cumsum(list(map(len, values))))
        codes = np.concatenate([numbering.take(block) for numbering, block in zip(maps, blocks, strict=False)])
        names = (words * pow(_SPREAD, -1, 2**64)).astype("<u8").view(SHORT).tolist()
        return pd.Categorical.from_codes(codes, pd.Index(map(bytes.decode, names), dtype=object), validate=False)


class _Numbers(_Cells):
    """Each block goes straight to its place in the whole, as integers or as floats."""

    def __init__(self, lines: list[int]) -> None:
        super().__init__(lines)
        self.starts = np.cumsum([0, *lines])
        self.words = np.empty(self.starts[-1] + 1, np.int64)  # the last line may lack its end

    def put(self, block: int, cells: pd.Series) -> None:
        values = cells.to_numpy()[1:]
        self.parts[block] = self.words[self.starts[block] :][: len(values)].view(values.dtype)
        self.parts[block][:] = values

    def whole(self) -> Any:
        if len({part.dtype for part in self.parts}) > 1:
            return np.concatenate(self.parts)
        rows = np.cumsum([0, *map(len, self.parts)])
        values = self.words[: rows[-1]].view(self.parts[0].dtype)
        for part, start, row in zip(self.parts, self.starts, rows, strict=False):
            if row < start:  # blank lines have left a gap
                values[row : row + len(part)] = part
        return values


def gatherer(kind: str, lines: list[int]) -> _Cells:
    """For a column of this type, in blocks with these numbers of line ends."""
    return {"number": _Numbers, SHORT: _ShortText}.get(kind, _Cells)(lines)
