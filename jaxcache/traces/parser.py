"""Delimited text to columns, by the C parser of pandas, a block of lines at a time."""

import io
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from jaxcache.traces.bulk import threaded

BLOCK_BYTES = 4_000_000
SHORT = "S8"  # text of up to seven bytes, which is numbered as one integer without ever becoming a string

COMMENT = r"""[ \t]*"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//)"""  # a spreadsheet's #N/A or #DIV/0! is a cell
_COMMENTS = re.compile(rf"""\n{COMMENT}[^\n]*|[ \t]#[ \t][^\n"]*(?=\n)""".encode())


class MisshapenError(Exception):
    """Some line has too many cells, or a quote that is never closed."""


class _TooNarrowError(Exception):
    """A cell does not fit the first of two types, and the second will hold it."""


@dataclass
class Body:
    """The lines of a table from its first row on, which is at `offset` in `data`."""

    data: bytes
    offset: int
    delimiter: str  # a space stands for any run of spaces and tabs
    header: bytes = b""

    def text(self, start: int | None = None, end: int | None = None) -> bytes:
        """Whole lines, after one blank line. Comments are blank too, so that the others keep their numbers."""
        text = b"".join([b"\n", memoryview(self.data)[self.offset if start is None else start : end], b"\n"])
        if self.header:  # files joined end to end repeat it
            text = text.replace(b"\n" + self.header, b"\n\n")
        if b"#" in text or b"%" in text or (b"/" in text and b"//" in text):
            text = _COMMENTS.sub(lambda found: b"\n" if found[0].startswith(b"\n") else b"", text)
        return text

    def parse(self, width: int, types: Mapping[int, str], decimal: str, ragged: bool) -> pd.DataFrame:
        """The columns in `types`. One of type "number" with a cell that pandas cannot read comes back as text."""
        cuts = [self.offset]
        while (cut := self.data.find(b"\n", cuts[-1] + BLOCK_BYTES) + 1) and cut < len(self.data):
            cuts.append(cut)
        spans = list(zip(cuts, [*cuts[1:], None], strict=True))

        try:
            blocks = threaded(lambda span: self._block(self.text(*span), width, types, decimal, ragged), spans)
        except _TooNarrowError as error:
            narrow, wider = error.args
            return self.parse(
                width, {at: wider if kind == narrow else kind for at, kind in types.items()}, decimal, ragged
            )
        columns = threaded(lambda at: _joined([block.pop(at) for block in blocks]), types, len(blocks) > 1)
        return pd.DataFrame(dict(zip(types, columns, strict=True)), copy=False)

    def _block(self, text: bytes, width: int, types: Mapping[int, str], decimal: str, ragged: bool) -> dict:
        if self.delimiter != " ":
            return self._columns(text, self.delimiter, width, types, decimal, ragged)
        # One space parses faster than any run of them, and a stray one leaves a row too wide or a number empty.
        if b"\t" not in text and not ragged and "number" in types.values():
            with suppress(MisshapenError, _TooNarrowError):
                return self._columns(text, " ", width, types, decimal, ragged)
        return self._columns(text, r"\s+", width, types, decimal, ragged)

    def _columns(
        self, text: bytes, delimiter: str, width: int, types: Mapping[int, str], decimal: str, ragged: bool
    ) -> dict:
        # A first row as wide as the table makes pandas object to any that is wider, and fill any that is narrower.
        opening = self.delimiter.join("0" * width).encode()
        try:
            frame = pd.read_csv(
                io.BytesIO(opening + text),
                sep=delimiter,
                header=None,
                usecols=list(types) if ragged else None,
                dtype={at: types.get(at, "S1") for at in range(width) if types.get(at) != "number"},
                decimal="." if decimal == delimiter else decimal,
                na_filter=False,
                skipinitialspace=self.delimiter != " " and b" " in text,
                low_memory=False,
            )
        except pd.errors.ParserError as error:
            raise MisshapenError(str(error).strip()) from None
        if any(kind == "number" and frame[at].dtype.kind not in "if" for at, kind in types.items()):
            raise _TooNarrowError("number", "object")
        return {at: _numbered(frame[at]) if kind == SHORT else frame[at].array[1:] for at, kind in types.items()}


def _numbered(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    codes, values = pd.factorize(np.ascontiguousarray(column.to_numpy()[1:], SHORT).view(np.uint64), size_hint=4096)
    if values.view(np.uint8)[7::8].any():
        raise _TooNarrowError(SHORT, "category")
    return codes.astype(np.min_scalar_type(len(values))), values


def _joined(parts: list) -> object:
    if isinstance(parts[0], pd.Categorical):
        return union_categoricals(
            [pd.Categorical.from_codes(part.codes, part.categories.astype(object)) for part in parts]
        )
    if not isinstance(parts[0], tuple):
        return np.concatenate([np.asarray(part) for part in parts])
    numbers, values = pd.factorize(np.concatenate([values for _, values in parts]))
    maps = np.split(numbers.astype(np.min_scalar_type(-len(values) - 2)), np.cumsum([len(part[1]) for part in parts]))
    codes = np.concatenate([numbering.take(part[0]) for numbering, part in zip(maps, parts, strict=False)])
    names = pd.Index([value.decode() for value in values.view(SHORT).tolist()], dtype=object)
    return pd.Categorical.from_codes(codes, names, validate=False)
