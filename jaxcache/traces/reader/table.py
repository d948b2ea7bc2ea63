"""A table before its columns have roles."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcache.errors import suggest
from jaxcache.traces.reader.cells import as_text
from jaxcache.traces.reader.headings import Roles, from_header, heading, named_roles
from jaxcache.traces.reading import Reading


@dataclass
class Table:
    """The columns of `frame` are numbered from 0. Its index names each line or row for messages."""

    frame: pd.DataFrame
    reading: Reading
    header: list[str] = field(default_factory=list)
    preamble: str = ""  # the comments and titles above the rows
    delimiter: str | None = None
    decimal: str | None = None  # where the format settles it
    has_points: bool = False  # two columns were written as one, like POINT(41.9 12.5)
    counted_in: str = "line"

    @classmethod
    def of(cls, frame: pd.DataFrame, reading: Reading) -> "Table":
        if frame.empty:
            raise reading.error("has no rows")
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True).set_axis(frame.index)
        header = list(map(str, frame.columns)) if any(isinstance(name, str) for name in frame.columns) else []
        frame = frame.set_axis(range(frame.shape[1]), axis=1).infer_objects()
        return cls(frame, reading, header, counted_in="row")

    @property
    def width(self) -> int:
        return self.frame.shape[1]

    @cached_property
    def sample(self) -> list[list[str]]:
        """Each column's cells, in the first rows and in others from all over."""
        rows = np.zeros(len(self.frame), bool)
        rows[:300] = rows[300 :: max(len(rows) // 500, 1)] = True
        return [list(map(as_text, column.array[rows].astype(object))) for _, column in self.frame.items()]

    def find_column(self, column: str | int, option: str) -> int:
        """The column that an option names by its heading, or by its number from 1."""
        if isinstance(column, str):
            for same in (str.strip, lambda name: heading(name)[0]):
                if same(column) in map(same, self.header):
                    return [*map(same, self.header)].index(same(column))
            column = int(column) if column.strip().isdecimal() else column
        if isinstance(column, str) or not 1 <= column <= self.width:
            mend = suggest(str(column), self.header) if self.header else f"use a number from 1 to {self.width}"
            raise self.reading.error(f"{option}: there is no column {column!r}; {mend}")
        return column - 1

    def given_roles(self, names: Mapping[str, tuple[str, ...]]) -> Roles:
        """The roles in the `columns` option."""
        roles: Roles = {}
        for word, column in named_roles(self.reading.options.columns or {}):
            role = word if word in names else next(iter(from_header([word], names)), None)
            if role is None or role in roles:
                problem = "is given twice" if role else f"is unknown; {suggest(word, names)}"
                raise self.reading.error(f"columns: {word!r} {problem}")
            roles[role] = self.find_column(column, "columns")
            if len(set(roles.values())) < len(roles):
                raise self.reading.error(f"columns: column {column!r} is given two roles; give it one")
        return roles

    def headed_roles(self, names: Mapping[str, tuple[str, ...]], taken: Iterable[int] = ()) -> Roles:
        """The roles that the header gives the columns that are not `taken`."""
        return from_header([name if at not in taken else "" for at, name in enumerate(self.header)], names)


def text_frame(records: Iterable[tuple], width: int) -> pd.DataFrame:
    """Records of a line's number and then its cells, held compactly."""
    record = pa.struct([("line", pa.int64()), *((str(at), pa.string()) for at in range(width))])
    records = iter(records)
    batches = iter(lambda: list(islice(records, 5000)), [])
    lines, *columns = pa.chunked_array(batches, record).flatten()
    return pd.DataFrame(dict(enumerate(map(pd.arrays.ArrowExtensionArray, columns))), lines.to_numpy())
