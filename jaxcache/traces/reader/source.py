"""What a format is given to read."""

import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PurePosixPath

import pandas as pd

from jaxcache.text import decode
from jaxcache.traces.reader.delimited import read_table
from jaxcache.traces.reader.files import Files
from jaxcache.traces.reader.headings import roles_in
from jaxcache.traces.reader.lines import COMMENT, LINE_LIMIT, line_at, matches, refuse_long_lines
from jaxcache.traces.reader.rows import Rows, read_rows
from jaxcache.traces.reader.table import Table, text_frame
from jaxcache.traces.reading import Reading

INDENT = r"""["\t ]*+"""  # before the first word of a line, however the file was saved
APART = r"""["\t ,;|]+"""  # between two words


@dataclass
class Source:
    """The files at a path, or a DataFrame. `head` and `tracks` suit several files; the rest need an only one."""

    files: Files
    reading: Reading

    @cached_property
    def content(self) -> bytes | pd.DataFrame:
        if len(self.files) > 1:
            names = ", ".join(list(self.files)[:5]) + (", ..." if len(self.files) > 5 else "")
            raise self.reading.error(f"holds {len(self.files)} files ({names}); set member to the one to read")
        ((name, raw),) = self.files.items()
        if isinstance(raw, bytes):
            self.files[name], encoding, guessed = decode(raw, self.reading.name, self.reading.options.encoding)
            if guessed:
                self.reading.guessed_encodings.append(encoding)
            self.reading.facts["encoding"] = next(iter(self.reading.guessed_encodings), encoding)
        return self.files[name]

    @property
    def text(self) -> bytes:
        """UTF-8, with LF line ends."""
        if not isinstance(self.content, bytes):
            raise self.reading.error("is a table, and this format is text; leave format out, or set columns")
        return self.content

    @cached_property
    def head(self) -> str:
        """How the largest file starts."""
        content = (self.largest if len(self.files) > 1 else self).content
        if isinstance(content, bytes):
            return content[:LINE_LIMIT].decode(errors="ignore")
        return content[:9].to_csv(index=False)

    @cached_property
    def table(self) -> Table:
        if not isinstance(self.content, bytes):
            return Table.of(self.content, self.reading)
        if re.match(r'\s*(<[?!]|\{\s*"|\[\s*\{)', self.head):
            raise self.reading.error("is XML or JSON; if not GPX or SUMO's, which take no columns, save it as CSV")
        return read_table(self.content, self.reading)

    def table_of(self, wanted: str, others: str, width: int, example: str) -> Table:
        """The lines that start like `wanted`. After the first of them, any other must start like `others`."""
        if not isinstance(self.content, bytes) or self.reading.options.columns:
            return self.table
        if not (first := re.search(f"(?im)^{INDENT}{wanted}".encode(), self.text)):
            raise self.reading.error(f"has no line like {example!r}; check format")
        if matches(self.text, rf"(?i)^(?:{wanted}.*\n)*$"):  # nothing to take out
            return read_table(self.text, self.reading, width=width)
        unknown = re.compile(rf"(?im)\n(?!{INDENT}(?:{wanted}|{others}|(?:{APART})?$)|{COMMENT.pattern})".encode())
        if odd := [found.end() for found in unknown.finditer(self.text, first.start())]:
            self.reading.broken(f"line {line_at(self.text, odd[0])}", "is not a line of this format", len(odd))
        unwanted = rf"(?i)\n(?:(?!{INDENT}{wanted}).+|[ \t]+)".encode()  # another line, or a wanted one's indent
        return read_table(re.sub(unwanted, b"\n", b"\n" + self.text)[1:], self.reading, width=width)

    def lines(self, ends: bytes = b"\n") -> Iterator[tuple[int, str]]:
        """The lines that are not blank, with their numbers. The limit on their length runs between `ends`."""
        refuse_long_lines(self.text, self.reading, ends)
        lines = (raw.decode().strip() for raw in self.reading.steps(io.BytesIO(self.text), "reading", "lines"))
        return ((number, line) for number, line in enumerate(lines, 1) if line)

    def rows(self, records: Iterable[tuple], columns: str, needed: str) -> Rows:
        """For a format that splits its own lines. A record is a line's number, then the text of each column."""
        frame = text_frame(records, columns.count(",") + 1)
        if frame.empty:
            raise self.reading.error(f"has no {needed}; check format")
        return read_rows(Table(frame, self.reading, columns.split(","), decimal="."), roles_in(columns))

    @cached_property
    def largest(self) -> "Source":
        return self._part(max(self.files, key=lambda name: len(self.files[name])))

    def _part(self, name: str) -> "Source":
        """One of the files. It shares the record of the reading, and is named in errors."""
        own = replace(self.reading, name=f"{self.reading.name}/{name}", progress=False)
        return Source({name: self.files[name]}, own)

    def tracks(self, node_of: Callable[[PurePosixPath], str], read: Callable[["Source"], Rows | None]) -> Rows:
        """The positions in all files. Each is of the node that its path names, and is forgotten once it is read."""
        nodes, tracks = [], []
        for name in self.reading.steps(list(self.files), "reading", "files"):
            file = self.largest if name in self.largest.files else self._part(name)  # that one has been parsed
            if (rows := read(file)) is not None:
                nodes.append(node_of(PurePosixPath(name)))
                tracks.append(rows)
            self.files[name] = b""
        if len(set(nodes)) < 2 or len({frozenset(rows) for rows in tracks}) > 1:
            raise self.reading.error("needs a file of positions for each of two nodes or more, all with like columns")
        rows = pd.concat(tracks, ignore_index=True)
        rows["id"] = pd.Categorical(nodes).repeat(list(map(len, tracks)))
        return rows
