"""Delimited text to columns, by the C parser of pandas, a block of lines at a time."""

import io
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxcache.traces.buffers import Data, keep_freed_memory
from jaxcache.traces.bulk import threaded
from jaxcache.traces.gathering import TooNarrowError, gatherer

BLOCK_BYTES = 4_000_000

COMMENT = r"""[ \t]*"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//)"""  # a spreadsheet's #N/A or #DIV/0! is a cell
_COMMENTS = re.compile(rf"""\n{COMMENT}[^\n]*|[ \t]#[ \t][^\n"]*(?=\n)""".encode())


class MisshapenError(Exception):
    """Some line has too many cells, or a quote that is never closed."""


@dataclass
class Body:
    """The lines of a table from its first row on, which is at `offset` in `data`."""

    data: Data
    offset: int
    delimiter: str  # a space stands for any run of spaces and tabs
    header: bytes = b""  # without its line end

    def text(self) -> bytes:
        """All lines, after one blank line. Comments are blank too, so that the others keep their numbers."""
        return self._lines(self.offset, len(self.data), b"").replace(b"\r\n", b"\n")

    def _lines(self, start: int, end: int, opening: bytes) -> bytes:
        text = b"".join([opening, b"\n", memoryview(self.data)[start:end], b"\n"])
        # Files joined end to end repeat the header. Looking for one of its letters is the quicker test.
        if self.header and max(self.header) in text and b"\n" + self.header in text:
            text = re.sub(rb"\n%b\r?(?=\n)" % re.escape(self.header), b"\n", text)
        if b"#" in text or b"%" in text or (b"/" in text and b"//" in text):
            text = _COMMENTS.sub(lambda found: b"\n" if found[0].startswith(b"\n") else b"", text)
        return text

    def parse(self, width: int, types: Mapping[int, str], decimal: str, ragged: bool) -> pd.DataFrame:
        """The columns in `types`. One of type "number" with a cell that pandas cannot read comes back as text."""
        if decimal == self.delimiter:  # pandas has no such setting, and would take a point for the decimal mark
            types = {at: "object" if kind == "number" else kind for at, kind in types.items()}
        cuts = [self.offset]
        while (cut := self.data.find(b"\n", cuts[-1] + BLOCK_BYTES) + 1) and cut < len(self.data):
            cuts.append(cut)
        spans = list(pairwise([*cuts, len(self.data)]))
        codes = np.frombuffer(self.data, np.uint8)
        lines = threaded(lambda span: int(np.count_nonzero(codes[slice(*span)] == ord("\n"))), spans)
        columns = {at: gatherer(kind, lines) for at, kind in types.items()}
        # A first row as wide as the table makes pandas object to any that is wider, and fill any that is narrower.
        opening = self.delimiter.join("0" * width).encode()

        def fill(block: int) -> None:
            frame = self._block(self._lines(*spans[block], opening), width, types, decimal, ragged)
            for at, column in columns.items():
                column.put(block, frame[at])

        keep_freed_memory()
        try:
            threaded(fill, range(len(spans)))
        except TooNarrowError as error:
            narrow, wider = error.args
            return self.parse(
                width, {at: wider if kind == narrow else kind for at, kind in types.items()}, decimal, ragged
            )
        whole = threaded(lambda column: column.whole(), columns.values(), len(spans) > 1)
        return pd.DataFrame(dict(zip(types, whole, strict=True)), copy=False)

    def _block(self, text: bytes, width: int, types: Mapping[int, str], decimal: str, ragged: bool) -> pd.DataFrame:
        if self.delimiter != " ":
            return self._columns(text, self.delimiter, width, types, decimal, ragged)
        # One space parses faster than any run of them, and a stray one leaves a row too wide or a number empty.
        if b"\t" not in text and not ragged and "number" in types.values():
            with suppress(MisshapenError, TooNarrowError):
                return self._columns(text, " ", width, types, decimal, ragged)
        return self._columns(text, r"\s+", width, types, decimal, ragged)

    def _columns(
        self, text: bytes, delimiter: str, width: int, types: Mapping[int, str], decimal: str, ragged: bool
    ) -> pd.DataFrame:
        try:
            frame = pd.read_csv(
                io.BytesIO(text),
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
            raise TooNarrowError("number", "object")
        return frame
