"""The lines of a text, and the cells of a line."""

import csv
import re
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from jaxcache.traces.reading import Reading

LINE_LIMIT = 100_000  # bytes
COMMENT = re.compile(r"""[ \t]*"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//)""")  # a spreadsheet's #N/A or #DIV/0! is a cell


def line_at(text: bytes, offset: int) -> int:
    return text.count(b"\n", 0, offset) + 1


def matches(text: bytes, pattern: str | bytes) -> bool:
    """By RE2, which searches a long text far faster than `re`, and has no lookahead."""
    return pc.match_substring_regex(pa.scalar(text, pa.large_binary()), pattern).as_py()


def refuse_long_lines(text: bytes, reading: Reading, ends: bytes = b"\n") -> None:
    """Leaps from one of `ends` to the last within reach."""
    start = 0
    while start + LINE_LIMIT < len(text):
        end = max(text.rfind(mark, start, start + LINE_LIMIT + 1) for mark in ends)
        if end < 0:
            why = f"is longer than the limit of {LINE_LIMIT:,} bytes; a trace has one record a line"
            raise reading.error(f"line {line_at(text, start)}: {why}")
        start = end + 1


def first_lines(text: bytes, count: int, start: int = 0) -> list[str]:
    """The first lines from `start` that are neither blank nor comments."""
    lines = (found[0].decode() for found in re.compile(rb"(?m)^.+").finditer(text, start))
    return list(islice((line for line in lines if line.strip() and not COMMENT.match(line)), count))


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without padding and without empty ones at its end. A space stands for any run of blanks."""
    line = re.sub(r'[ \t]#[ \t][^"]*$', "", line) if "#" in line else line
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells
