"""Delimited text or a DataFrame, as columns whose rows can be named in a message."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice

import pandas as pd

from jaxcache.traces import bulk
from jaxcache.traces.buffers import Data, line_number, lines_of
from jaxcache.traces.cells import is_number, is_value
from jaxcache.traces.gathering import SHORT
from jaxcache.traces.parser import COMMENT, Body, MisshapenError
from jaxcache.traces.reading import Reading

SAMPLE_ROWS = 1000

_COMMENT = re.compile(COMMENT)
_UNDER_HEADER = re.compile(r"[-=+|:]*|[(\[].*|m?s|seconds|m|deg(rees)?|\u00b0|bytes")  # a rule, or a unit
_SPLIT_DATE = re.compile(
    rb"""(?<![^\s])(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}) +(\d\d?:\d\d[^\s]*(?: [AP]M\b| [-+]\d\d:?\d\d\b)?)"""
)
_POINT = re.compile(rb'"?POINT ?\(([-+\d.eE]+) +([-+\d.eE]+)\)"?')
_DOUBLE_COLONS = re.compile(r"\d+(::[\d.]+){2,}")  # MovieLens
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class Table:
    """What is known before the whole is parsed: a sample of cells from all over it, and what stands above them."""

    reading: Reading
    sample: list[list[str]]  # by column
    header: list[str] | None = None
    comments: list[str] = field(default_factory=list)
    delimiter: str | None = None
    has_bounds: bool = False  # the first line of the ONE simulator's movement files
    has_points: bool = False  # two columns were written as one, like POINT(41.9 12.5)

    @property
    def width(self) -> int:
        return len(self.sample)

    def load(self, types: Mapping[int, str], decimal: str, ragged: bool) -> pd.DataFrame:
        """The columns in `types`, labelled by number, as "category", "number" or "object" where they can be."""
        raise NotImplementedError

    def is_text(self, column: int) -> bool:
        """Whether its cells are as somebody wrote them, and not numbers already."""
        return True

    def where(self, row: int) -> str:
        raise NotImplementedError


class FrameTable(Table):
    def __init__(self, frame: pd.DataFrame, reading: Reading) -> None:
        if frame.empty:
            raise reading.error("has no rows")
        self.index = frame.index
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        self.frame = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(drop=True)
        self.sampled = self.frame.iloc[bulk.spaced(frame, SAMPLE_ROWS)]
        sample = [[as_text(cell) for cell in self.sampled[column]] for column in self.sampled]
        named = any(isinstance(name, str) for name in frame.columns)
        super().__init__(reading, sample, [str(name) for name in frame.columns] if named else None)

    def load(self, types: Mapping[int, str], decimal: str, ragged: bool) -> pd.DataFrame:
        return self.frame[list(types)]

    def is_text(self, column: int) -> bool:
        return any(isinstance(cell, str) for cell in self.sampled[column])

    def where(self, row: int) -> str:
        return f"row {self.index[row]}"


class TextTable(Table):
    def __init__(
        self,
        data: Data,
        reading: Reading,
        is_header: Callable[[list[str]], bool],
        narrowest: int = 3,
        like: re.Pattern[str] | None = None,
    ) -> None:
        """`is_header` knows a header by its names; one above numbers is known without it.

        With `like`, the table starts at the first line that matches, and only such lines are sampled.
        """

        def sampled(text: Data, offset: int) -> list[str]:
            return [line for line in sample_lines(text, offset) if like is None or like.match(line)]

        lines = sampled(data, 0)
        if like and not lines:
            lines = sampled(data, first_match(like, data))
        if not lines:
            raise reading.error("has no data")
        if colons := not reading.options.delimiter and any(map(_DOUBLE_COLONS.fullmatch, lines[-20:])):
            data = data[:].replace(b"::", b"\t")
            lines = sampled(data, 0)
        super().__init__(reading, [], delimiter=_delimiter(lines, reading, narrowest))
        if 2 * sum(map(self._ends_in_a_point, lines[-20:])) > len(lines[-20:]):
            data = _POINT.sub(lambda found: (self.delimiter or " ").encode().join(found.groups()), data)
            lines, self.has_points = sampled(data, 0), True
        if self.delimiter == " " and any(_SPLIT_DATE.search(line.encode()) for line in lines[-20:]):
            data = _SPLIT_DATE.sub(rb'"\1 \2"', data)
            lines = sampled(data, first_match(like, data) if like else 0)
        rows = [row for row in map(self._cells, lines) if row]
        if not rows:
            raise reading.error("has no data")
        width = _usual_width(rows[len(rows) // 4 :])[0]
        body = [row for row in rows[len(rows) // 4 :] if len(row) == width]
        self.body = Body(data, first_match(like, data) if like else 0, self.delimiter or " ")
        if like is None:
            self._skip_preamble(body[-200:], is_header, lines[-1])
        self.skipped = line_number(data, self.body.offset) - 1
        rows = [row for row in map(self._cells, sampled(data, self.body.offset)) if row]
        if not rows:
            raise reading.error("has no rows of data; a row needs a time and two nodes, or a client and an item")
        width = max(width, len(self.header or ()))
        self.sample = [[row[at] if at < len(row) else "" for row in rows] for at in range(width)]
        words = {"\t": "::" if colons else "tab", " ": "space"}
        reading.facts["delimiter"] = words.get(self.delimiter or "", self.delimiter)

    def _cells(self, line: str) -> list[str]:
        return split(line, self.delimiter or " ")

    def _ends_in_a_point(self, line: str) -> bool:
        cells = self._cells(line)
        return len(cells) == 3 and _POINT.fullmatch(cells[2].encode()) is not None

    def _skip_preamble(self, body: list[list[str]], is_header: Callable[[list[str]], bool], last_line: str) -> None:
        """Step over comments, titles and the header. A line that is much like those of `body` is data, even broken."""
        columns = list(zip(*body, strict=True))
        width = len(columns)
        with_empty_cells = width if self.delimiter == " " else len(last_line.split(self.delimiter))
        valued = [2 * sum(map(is_value, column)) >= len(column) for column in columns]

        def like_data(cells: list[str]) -> bool:
            values = [is_value(cell) for cell in cells]
            in_place = sum(value and wanted for value, wanted in zip(values, valued, strict=False))
            others = (row for row in body if row != cells)
            familiar = any(cell and cell == other for row in others for cell, other in zip(cells, row, strict=False))
            if len(cells) == width and (2 * in_place >= sum(valued) or (familiar and not all(valued))):
                return True
            return 2 * sum(values) > len(cells) or (len(cells) == 1 and familiar) or (values[0] and len(cells) == 2)

        header_line = b""
        titles = []
        for raw in lines_of(self.body.data):
            line = raw.decode().rstrip("\r\n")
            cells = self._cells(line)
            if _COMMENT.match(line):
                self.comments.append(line)
                names = self._cells(re.sub(r"^[#%/ \t]+(\w+:[ \t]+)?", "", line))  # perhaps after "Format:"
                if len(names) in (width, with_empty_cells) and is_header(names):
                    self.header = names
            elif width == 4 and len(cells) in (6, 8) and all(map(is_number, cells)) and not self.has_bounds:
                self.has_bounds = True
            elif cells and is_header(cells):
                self.header = [""] * (width - len(cells)) + cells  # R leaves its row names without a heading
                header_line = raw
            elif header_line:
                if not all(map(_UNDER_HEADER.fullmatch, cells)):
                    break
            elif cells:
                if like_data(cells):
                    break
                if len(cells) == width and not any(map(is_value, cells)):
                    self.header = cells
                else:
                    titles.append(line.strip()[:80])
            self.body.offset += len(raw)
        if self.header and self.delimiter == " " and len(self.header) != width:
            self.header = None
        if self.header:
            self.reading.facts["header"] = self.header
        if titles:
            self.reading.facts["titles"] = titles[:5]
        self.body.header = header_line.rstrip(b"\r\n")

    def load(self, types: Mapping[int, str], decimal: str, ragged: bool) -> pd.DataFrame:
        if isinstance(self.body.data, bytes) and (at := self.body.data.find(b"\0")) >= 0:
            number = line_number(self.body.data, at)
            raise self.reading.error(f"line {number}: has a zero byte, so the file is damaged; mend or remove the line")
        short = [at for at, kind in types.items() if kind == "category" and max(map(len, self.sample[at])) < 8]
        types = {**types, **dict.fromkeys(short, SHORT)}
        try:
            return self.body.parse(self.width, types, decimal, ragged)
        except MisshapenError:
            self._remove_misshapen(ragged)
        try:
            return self.body.parse(self.width, types, decimal, ragged)
        except MisshapenError as error:
            raise self.reading.error(f"is not a table ({error}); check its delimiter and quotes") from None

    def _remove_misshapen(self, ragged: bool) -> None:
        kept, bad = [], []
        for number, line in enumerate(self.body.text().decode().split("\n"), self.skipped):
            if line.count('"') % 2:
                bad.append((number, "has a quote that is never closed"))
            elif not ragged and (width := len(self._cells(line))) > self.width:
                bad.append((number, f"has {width} columns where the others have {self.width}"))
            kept.append("" if bad and bad[-1][0] == number else line.rstrip(f" {self.delimiter}"))
        if bad:
            self.reading.broken(f"line {bad[0][0]}", bad[0][1], len(bad))
        self.body = Body("\n".join(kept[1:]).encode(), 0, self.body.delimiter)

    def where(self, row: int) -> str:
        return f"line {next(islice(self._row_starts(), row, None), '?')}"

    def _row_starts(self) -> Iterator[int]:
        blank = b" \n" if self.delimiter == "\t" else b" \t\n"
        quoted = False
        for number, line in enumerate(io.BytesIO(self.body.text()), self.skipped):
            if not quoted and line.strip(blank):
                yield number
            quoted ^= line.count(b'"') % 2 == 1


def as_text(cell: object) -> str:
    """A DataFrame's cell as it would be written. pandas turns whole numbers into floats, so 7.0 is 7."""
    if isinstance(cell, str):
        return cell.strip().replace("\u00a0", " ")
    if pd.isna(cell) is True:
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def first_match(pattern: re.Pattern[str], data: Data) -> int:
    """Where the first line that matches begins, or the length of `data`."""
    found = re.search(b"(?im)^" + pattern.pattern.encode(), data)
    return found.start() if found else len(data)


def sample_lines(data: Data, offset: int = 0) -> list[str]:
    """Lines that are not blank or comments: all of a small file; the head and an even spread of a large one."""
    head = offset + 20 * SAMPLE_ROWS
    if len(data) <= head + 40 * SAMPLE_ROWS:
        lines = data[offset:].split(b"\n")
    else:
        lines = data[offset:head].split(b"\n")[:-1]
        starts = {data.find(b"\n", at) + 1 for at in range(head, len(data), (len(data) - head) // SAMPLE_ROWS)}
        lines += [data[start : data.find(b"\n", start)] for start in sorted(starts) if 0 < start <= data.rfind(b"\n")]
    texts = (line.decode().rstrip("\r") for line in lines if line.strip())
    return [text for text in texts if not _COMMENT.match(text)]


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without padding and without empty ones at its end."""
    line = re.sub(r'[ \t]#[ \t][^"]*$', "", line) if "#" in line else line
    if '"' in line:
        spaced = line.replace("\t", " ").strip() if delimiter == " " else line
        cells = next(csv.reader([spaced], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.replace("\t", " ").split(" ") if delimiter == " " else line.split(delimiter)
        cells = list(filter(None, cells)) if delimiter == " " else cells
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _usual_width(rows: list[list[str]]) -> tuple[int, float]:
    """The commonest number of cells, and the share of rows that have it. Later rows win a tie, as titles come first."""
    counts = Counter(len(row) for row in reversed(rows) if row)
    width, count = counts.most_common(1)[0] if counts else (0, 0)
    return width, count / max(counts.total(), 1)


def _delimiter(lines: list[str], reading: Reading, narrowest: int) -> str:
    if given := reading.options.delimiter:
        given = _DELIMITERS.get(given.lower(), given)
        if len(given) != 1 or not given.isascii() or given in '"\r\n':
            raise reading.error(f"delimiter = {given!r}: give one character, 'tab' or 'space'")
        return given
    lines = lines[len(lines) // 4 :][-300:]
    shares = {}
    for delimiter in ";\t|, ":
        rows = [split(line, delimiter) for line in lines]
        width, share = _usual_width(rows)
        # KONECT mixes tabs and spaces, and decimal commas look like delimiters: both leave numbers side by side.
        crowded = sum(any(re.fullmatch(r"[-+\d.,]+([ \t]+[-+\d.,]+)+", cell) for cell in row) for row in rows)
        if width >= narrowest:
            shares[delimiter] = share - (2 * crowded > len(rows)) / 2 + (delimiter != " ") / 3
    return max(shares, key=shares.__getitem__, default=next((mark for mark in ";\t|," if mark in lines[-1]), " "))
