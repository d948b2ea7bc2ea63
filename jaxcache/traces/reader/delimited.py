"""Delimited text to a table: its delimiter, what stands above its rows, and the rows through pyarrow's CSV reader."""

import io
import re
from collections.abc import Callable
from statistics import mode

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from jaxcache.traces.reader import headings
from jaxcache.traces.reader.cells import is_value
from jaxcache.traces.reader.lines import COMMENT, LINE_LIMIT, first_lines, line_at, matches, refuse_long_lines, split
from jaxcache.traces.reader.table import Table, text_frame
from jaxcache.traces.reading import Reading

_COMMENTS = re.compile(rf"""(?m)^{COMMENT.pattern}.*|[ \t]#[ \t][^\n"]*$""".encode())
_UNDER_HEADER = re.compile(r"[-=+|:]*|[(\[].*|m?s|seconds|m|deg(rees)?|\u00b0|bytes")  # a rule, or a unit
_DATE = re.compile(rb"(?<!\S)(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}) +(\d\d?:\d\d\S*(?: [AP]M\b| [-+]\d\d:?\d\d\b)?)")
_POINT = re.compile(rb'"?POINT ?\(([-+\d.eE]+) +([-+\d.eE]+)\)"?')
_SIDE_BY_SIDE = re.compile(r"[-+\d.,]+([ \t]+[-+\d.,]+)+")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}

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
    delimiter = _delimiter(lines, reading, narrowest=2 if is_header else 3)
    reading.facts["delimiter"] = {"\t": "tab", " ": "space"}.get(delimiter, delimiter)
    mark = delimiter.encode()

    has_points = 2 * sum(_ends_in_a_point(line, delimiter) for line in lines) > len(lines)
    if has_points:
        text = _POINT.sub(lambda found: mark.join(found.groups()), text)
    if delimiter == " " and any(_DATE.search(line.encode()) for line in lines):
        text = _DATE.sub(rb'"\1 \2"', text)
    table = Table(pd.DataFrame(), reading, delimiter=delimiter, has_points=has_points)

    usual = _usual([split(line, delimiter) for line in _surely_rows(text)])
    padded = 0 if delimiter == " " else lines[-1].count(delimiter) + 1  # its width with any empty cells at the end
    if not width:
        text = _without_preamble(text, usual, padded, is_header or headings.is_header, table)
    columns = max(width, len(table.header), len(usual[0]), 1)
    if padded > columns:  # as a spreadsheet pads its rows
        text = text.replace(mark * (padded - columns) + b"\n", b"\n")
    text = _with_quotes_closed(_plain(text, mark), mark, reading)
    table.frame = _parse(text, delimiter, columns, bool(width), reading)
    if table.frame.empty:
        raise reading.error("has no rows of data; a row needs a time and two nodes, or an item")
    return table


def _surely_rows(text: bytes) -> list[str]:
    """Lines from the middle, or from all but the top of a short text."""
    if len(lines := first_lines(text, 90, len(text) // 2)) >= 60:
        return lines
    lines = first_lines(text, 200)
    return lines[len(lines) // 4 :]


def _usual(rows: list[list[str]]) -> list[list[str]]:
    """The rows that have the commonest number of cells. Later rows win a tie, as titles come first."""
    width = mode([len(row) for row in reversed(rows) if row] or [0])
    return [row for row in rows if len(row) == width]


def _ends_in_a_point(line: str, delimiter: str) -> bool:
    return "POINT" in line and len(cells := split(line, delimiter)) == 3 and bool(_POINT.fullmatch(cells[2].encode()))


def _delimiter(lines: list[str], reading: Reading, narrowest: int) -> str:
    if given := reading.options.delimiter:
        given = _DELIMITERS.get(given.lower(), given)
        if len(given) != 1 or not given.isascii() or given in '"\r\n\0':
            raise reading.error(f"delimiter = {given!r}: give one character, 'tab' or 'space'")
        return given
    scores, sample = {}, "".join(lines) + " "
    for delimiter in (mark for mark in ";\t|, " if mark in sample):
        rows = [split(line, delimiter) for line in lines]
        usual = _usual(rows)
        if len(usual[0]) >= narrowest:
            share = len(usual) / sum(map(bool, rows))
            # KONECT mixes tabs and spaces, and decimal commas look like delimiters: both leave numbers side by side.
            crowded = sum(any(map(_SIDE_BY_SIDE.fullmatch, row)) for row in rows)
            scores[delimiter] = share - (2 * crowded > len(rows)) / 2 + (delimiter != " ") / 3
    return max(scores, key=scores.__getitem__, default=next((mark for mark in ";\t|," if mark in lines[-1]), " "))


def _without_preamble(text: bytes, rows: list[list[str]], padded: int, is_header: IsHeader, table: Table) -> bytes:
    """Moves comments, titles and the header to `table`, and leaves blank lines. `rows` are some of the data."""
    width, delimiter = len(rows[0]), table.delimiter or " "
    widths = range(width, max(width, padded) + 1)  # a header may name columns that are mostly empty
    header: list[str] = []
    header_line, above, titles = "", [], []
    for line in map(bytes.decode, io.BytesIO(text)):
        cells = split(line, delimiter)
        if COMMENT.match(line):
            names = split(re.sub(r"^[#%/ \t]+(\w+:[ \t]+)?", "", line), delimiter)  # perhaps after "Format:"
            if len(names) in widths and is_header(names):
                header = names
        elif cells and is_header(cells):
            header = [""] * (width - len(cells)) + cells  # R leaves its row names without a heading
            header_line = line.rstrip("\n")
        elif not cells or (header and all(map(_UNDER_HEADER.fullmatch, cells))):
            pass
        elif header_line or _like_data(cells, rows):
            break
        elif len(cells) in widths and not any(map(is_value, cells)):
            header = cells
        else:
            titles.append(line.strip()[:80])
        above.append(line)
    if header and (delimiter != " " or len(header) == width):
        table.header = table.reading.facts["header"] = header
    if titles:
        table.reading.facts["titles"] = titles[:5]
    table.preamble = "".join(above)
    text = text.replace(table.preamble.encode(), b"\n" * len(above), 1)
    if header_line:  # it comes again in files joined end to end
        text = re.sub(rf"(?m)\n{re.escape(header_line)}$".encode(), b"\n", text)
    return text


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
    cut_short = (len(cells) == 1 and familiar) or (len(cells) == 2 and values[0])
    return cut_short or 2 * sum(values) > len(cells)


def _plain(text: bytes, delimiter: bytes) -> bytes:
    """The same lines, with comments blank and one delimiter between cells. Each step is taken only if needed."""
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
    return text


def _with_quotes_closed(text: bytes, delimiter: bytes, reading: Reading) -> bytes:
    """The same lines, none of which ends within quotes: pyarrow would take the lines below for part of the cell."""
    mark, opened = re.escape(delimiter), rb'"(?:[^"\n]|"")*'
    cell = rb'(?:%b")?(?:[^"%b\n][^%b\n]*)?' % (opened, mark, mark)  # a quote opens only at the start of a cell
    unclosed = rb"(?m)^(?:%b%b)*%b$" % (cell, mark, opened)
    if b'"' not in text or not matches(text, unclosed):
        return text
    spanning = re.compile(unclosed + rb'(?:[^"]|"")*+"(?=%b|$).*' % mark)
    while spanning.search(text):  # a cell's line ends move behind its row, so that later lines keep their numbers
        text = spanning.sub(lambda row: row[0].replace(b"\n", b"\v") + b"\n" * row[0].count(b"\n"), text)
    refuse_long_lines(text, reading)
    if left := [line.start() for line in re.finditer(unclosed, text)]:
        reading.broken(f"line {line_at(text, left[0])}", "has a quote that is never closed", len(left))
    return re.sub(unclosed, b"", text)


def _parse(text: bytes, delimiter: str, width: int, ragged: bool, reading: Reading) -> pd.DataFrame:
    """Text in `width` columns, by line. pyarrow reads the lines that have as many cells, and sets the others aside."""
    uneven: dict[int, list[str]] = {}

    def set_aside(row: csv.InvalidRow) -> str:
        uneven[row.number] = split(row.text, delimiter)
        return "skip"

    types = dict.fromkeys(map(str, range(width)), pa.string())
    convert = csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True)
    parse = csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False)

    def read(threads: bool) -> pa.Table:
        with reading.watched(text if text.endswith(b"\n") else text + b"\n") as file:
            return csv.read_csv(file, csv.ReadOptions(column_names=list(types), use_threads=threads), parse, convert)

    try:
        even = read(threads=True)
    except pa.ArrowInvalid:  # only on one thread does it know the numbers of the lines
        parse.invalid_row_handler = set_aside
        even = read(threads=False)
    frame = even.to_pandas(types_mapper=pd.ArrowDtype).rename(columns=int)
    frame.index = pd.RangeIndex(1, len(frame) + len(uneven) + 1).difference(list(uneven))
    if wide := [line for line, row in uneven.items() if len(row) > width and not ragged]:
        why = f"has {len(uneven[wide[0]])} columns where the others have {width}"
        reading.broken(f"line {wide[0]}", why, len(wide))
    if uneven:
        filled = text_frame(((line, *(row + [None] * width)[:width]) for line, row in uneven.items()), width)
        frame = pd.concat([frame, filled.drop(wide)]).sort_index()
    blank = len(re.findall(rb"\A\n*", text[:LINE_LIMIT])[0])
    frame = frame.iloc[blank:]  # the preamble's lines; to drop them would copy the table
    return frame.dropna(how="all") if frame[0].hasnans else frame
