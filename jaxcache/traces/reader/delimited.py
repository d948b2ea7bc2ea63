"""Delimited text to a table: its delimiter, what stands above its rows, and the rows through pyarrow's CSV reader."""

import io
import re
from collections import Counter
from collections.abc import Callable

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from jaxcache.traces.reader import headings
from jaxcache.traces.reader.cells import is_value
from jaxcache.traces.reader.lines import COMMENT, LINE_LIMIT, first_lines, line_at, refuse_long_lines, split
from jaxcache.traces.reader.table import Table, text_frame
from jaxcache.traces.reading import Reading

_COMMENTS = re.compile(rf"""(?m)^{COMMENT.pattern}.*|[ \t]#[ \t][^\n"]*$""".encode())
_UNDER_HEADER = re.compile(r"[-=+|:]*|[(\[].*|m?s|seconds|m|deg(rees)?|\u00b0|bytes")  # a rule, or a unit
_DATE = re.compile(rb"(?<!\S)(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}) +(\d\d?:\d\d\S*(?: [AP]M\b| [-+]\d\d:?\d\d\b)?)")
_POINT = re.compile(rb'"?POINT ?\(([-+\d.eE]+) +([-+\d.eE]+)\)"?')
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_ALL_BUT_QUOTES = bytes(set(range(256)) - set(b'"\n'))

IsHeader = Callable[[list[str]], bool]


def read_table(text: bytes, reading: Reading, is_header: IsHeader | None = None, width: int = 0) -> Table:
    """A table that is no trace may have just two columns, and brings `is_header` to know its header by its names.

    With a `width`, the text is rows alone, and any cells past that many are passed over.
    """
    refuse_long_lines(text, reading)
    if (at := text.find(b"\0")) >= 0:
        raise reading.error(f"line {line_at(text, at)}: has a zero byte, so the file is damaged; mend or remove it")
    if not reading.options.delimiter and re.search(rb"(?m)^\d+(::[\d.]+){2,}$", text[:10_000]):  # MovieLens
        text = text.replace(b"::", b"\t")
    if not (lines := _surely_rows(text)):
        raise reading.error("has no data")
    table = Table(pd.DataFrame(), reading)
    table.delimiter = delimiter = _delimiter(lines, reading, narrowest=2 if is_header else 3)
    points = [split(line, delimiter) for line in lines if "POINT" in line]
    if 2 * sum(len(row) == 3 and bool(_POINT.fullmatch(row[2].encode())) for row in points) > len(lines):
        text, table.has_points = _POINT.sub(lambda found: delimiter.encode().join(found.groups()), text), True
    if delimiter == " " and any(_DATE.search(line.encode()) for line in lines):
        text = _DATE.sub(rb'"\1 \2"', text)
    rows = [split(line, delimiter) for line in _surely_rows(text)]
    usual, with_empty_cells = _usual_width(rows)[0], len(lines[-1].split(delimiter)) if delimiter != " " else 0
    if not width:
        rows = [row for row in rows if len(row) == usual]
        text = _without_preamble(text, rows, with_empty_cells, is_header or headings.is_header, table)
    columns = width or max(usual, len(table.header), 1)
    if with_empty_cells > columns and not width:  # as a spreadsheet pads its rows
        text = text.replace(delimiter.encode() * (with_empty_cells - columns) + b"\n", b"\n")
    table.frame = _parse(_plain(text, delimiter.encode(), reading), delimiter, columns, bool(width), reading)
    if table.frame.empty:
        raise reading.error("has no rows of data; a row needs a time and two nodes, or an item")
    reading.facts["delimiter"] = {"\t": "tab", " ": "space"}.get(delimiter, delimiter)
    return table


def _surely_rows(text: bytes) -> list[str]:
    """Lines from the middle, or from all but the top of a short text."""
    lines = first_lines(text, 90, len(text) // 2)
    return lines if len(lines) >= 60 else (lines := first_lines(text, 200))[len(lines) // 4 :]


def _usual_width(rows: list[list[str]]) -> tuple[int, float]:
    """The commonest number of cells, and the share of rows that have it. Later rows win a tie, as titles come first."""
    counts = Counter(len(row) for row in reversed(rows) if row)
    width, count = counts.most_common(1)[0] if counts else (0, 0)
    return width, count / max(counts.total(), 1)


def _delimiter(lines: list[str], reading: Reading, narrowest: int) -> str:
    if given := reading.options.delimiter:
        given = _DELIMITERS.get(given.lower(), given)
        if len(given) != 1 or not given.isascii() or given in '"\r\n\0':
            raise reading.error(f"delimiter = {given!r}: give one character, 'tab' or 'space'")
        return given
    scores = {}
    for delimiter in (mark for mark in ";\t|, " if mark == " " or any(mark in line for line in lines)):
        rows = [split(line, delimiter) for line in lines]
        width, share = _usual_width(rows)
        if width >= narrowest:
            # KONECT mixes tabs and spaces, and decimal commas look like delimiters: both leave numbers side by side.
            crowded = sum(any(re.fullmatch(r"[-+\d.,]+([ \t]+[-+\d.,]+)+", cell) for cell in row) for row in rows)
            scores[delimiter] = share - (2 * crowded > len(rows)) / 2 + (delimiter != " ") / 3
    return max(scores, key=scores.__getitem__, default=next((mark for mark in ";\t|," if mark in lines[-1]), " "))


def _without_preamble(text: bytes, rows: list[list[str]], padded: int, is_header: IsHeader, table: Table) -> bytes:
    """Moves comments, titles and the header to `table`, and leaves blank lines. `rows` are some of the data."""
    width, delimiter, above, header_line, titles = len(rows[0]) if rows else 0, table.delimiter or " ", [], b"", []
    for raw in io.BytesIO(text):
        line = raw.decode().rstrip("\n")
        cells = split(line, delimiter)
        if COMMENT.match(line):
            names = split(re.sub(r"^[#%/ \t]+(\w+:[ \t]+)?", "", line), delimiter)  # perhaps after "Format:"
            table.header = names if len(names) in (width, padded) and is_header(names) else table.header
        elif cells and is_header(cells):
            table.header = [""] * (width - len(cells)) + cells  # R leaves its row names without a heading
            header_line = line.encode()
        elif not cells or (table.header and all(map(_UNDER_HEADER.fullmatch, cells))):
            pass
        elif header_line or _like_data(cells, rows):
            break
        elif width <= len(cells) <= max(width, padded) and not any(map(is_value, cells)):
            table.header = cells
        else:
            titles.append(line.strip()[:80])
        above.append(raw)
    table.header = table.header if delimiter != " " or len(table.header) == width else []
    table.preamble = b"".join(above).decode()
    table.reading.facts |= {key: fact for key, fact in (("header", table.header), ("titles", titles[:5])) if fact}
    text = text.replace(b"".join(above), b"\n" * len(above), 1)
    repeated = rb"\n%b(?=\n|$)" % re.escape(header_line)  # in files joined end to end
    return re.sub(repeated, b"\n", text) if header_line else text


def _like_data(cells: list[str], rows: list[list[str]]) -> bool:
    """Whether a line is much like `rows`, and so is data, even if broken."""
    valued = [2 * sum(map(is_value, column)) >= len(column) for column in zip(*rows[:50], strict=True)]
    values = [is_value(cell) for cell in cells]
    if len(valued) == 4 and len(cells) in (6, 8) and all(values):  # the bounds above the ONE simulator's positions
        return False
    in_place = sum(value and wanted for value, wanted in zip(values, valued, strict=False))
    others = (row for row in rows if row != cells)
    familiar = any(cell and cell == other for row in others for cell, other in zip(cells, row, strict=False))
    if len(cells) == len(valued) and (2 * in_place >= sum(valued) or (familiar and not all(valued))):
        return True
    return 2 * sum(values) > len(cells) or (len(cells) == 1 and familiar) or (values[0] and len(cells) == 2)


def _plain(text: bytes, delimiter: bytes, reading: Reading) -> bytes:
    """The same lines, with comments blank, one delimiter between cells, and every quote closed on its line."""
    if b"#" in text or b"%" in text or (b"/" in text and b"//" in text):
        text = _COMMENTS.sub(b"", text)
    aligned = any(blanks in text[:LINE_LIMIT] for blanks in (b"  ", b" \n", b"\n "))  # if not, few lines will be uneven
    if delimiter == b" " and (aligned or b"\t" in text):
        text = text.replace(b"\t", b" ").strip(b" ")
        while b"  " in text:
            text = text.replace(b"  ", b" ")
        text = text.replace(b" \n", b"\n").replace(b"\n ", b"\n")
    elif delimiter != b" " and b'"' in text and b' "' in text:
        text = re.sub(rb'(?m)(^|%b) +"' % re.escape(delimiter), rb'\1"', text)
    if b'"' not in text or b'"' not in text.translate(None, _ALL_BUT_QUOTES).replace(b'""', b""):
        return text
    opened = rb'(?m)(?:^|%b)"(?:[^"\n]|"")*+$' % re.escape(delimiter)
    spanning = re.compile(opened + rb'(?:[^"]|"")*+"(?=%b|$).*' % re.escape(delimiter))
    while spanning.search(text):  # a cell's line ends move behind its row, so that later lines keep their numbers
        text = spanning.sub(lambda row: row[0].replace(b"\n", b"\v") + b"\n" * row[0].count(b"\n"), text)
    lines = text.split(b"\n")
    for at in (at for at, line in enumerate(lines) if line.count(b'"') % 2 and re.search(opened, line)):
        reading.broken(f"line {at + 1}", "has a quote that is never closed")
        lines[at] = b""
    return b"\n".join(lines)


def _parse(text: bytes, delimiter: str, width: int, ragged: bool, reading: Reading) -> pd.DataFrame:
    """Text in `width` columns, by line. pyarrow reads the lines that have as many cells, and sets the others aside."""
    uneven: dict[int, str] = {}
    types = dict.fromkeys(map(str, range(width)), pa.string())
    convert = csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True)
    parse = csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False)

    def read(threads: bool) -> pa.Table:
        with reading.watched(text if text.endswith(b"\n") else text + b"\n") as file:
            return csv.read_csv(file, csv.ReadOptions(column_names=list(types), use_threads=threads), parse, convert)

    try:
        even = read(threads=True)
    except pa.ArrowInvalid:  # only on one thread does it know the numbers of the lines
        parse.invalid_row_handler = lambda row: uneven.update({row.number: row.text}) or "skip"
        even = read(threads=False)
    frame = even.to_pandas(types_mapper=pd.ArrowDtype).rename(columns=int)
    frame.index = pd.RangeIndex(1, len(frame) + len(uneven) + 1).difference(list(uneven))
    rows = {number: split(line, delimiter) for number, line in uneven.items()}
    if wide := [number for number, row in rows.items() if len(row) > width and not ragged]:
        reading.broken(f"line {wide[0]}", f"has {len(rows[wide[0]])} columns where the others have {width}", len(wide))
    if rows:
        filled = text_frame(((number, *(row + [None] * width)[:width]) for number, row in rows.items()), width)
        frame = pd.concat([frame, filled.drop(wide)]).sort_index()
    return frame.loc[frame.first_valid_index() :].dropna(how="all")  # the first step spares most tables a copy
