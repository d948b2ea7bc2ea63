"""Where the text of a file is held. Filling fresh memory page by page can cost a third as much as parsing it."""

import codecs
import mmap
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import numpy as np

from jaxcache.traces.bulk import threaded

PIECE = 2 << 20  # bytes: a huge page
_CR, _LF = b"\r\n"

# The two share `len`, slices, `find`, `rfind` and regular expressions. On a map, `in` does not find a substring.
# A map always holds plain text: ASCII with LF or CRLF line ends, and no zero byte or end-of-file mark.
Data = bytes | mmap.mmap


def read_plain(file: IO[bytes], size: int) -> mmap.mmap | None:
    """A copy of a large file of plain text, in huge pages. None for any other file, or a system that has none.

    A map of the file itself would crash the process if the file were cut short meanwhile.
    """
    if size <= PIECE or not hasattr(mmap, "MADV_HUGEPAGE"):
        return None
    mark = len(codecs.BOM_UTF8) if os.pread(file.fileno(), 3, 0) == codecs.BOM_UTF8 else 0
    data = mmap.mmap(-1, size - mark, flags=mmap.MAP_PRIVATE)
    with suppress(OSError):  # a kernel may be built without them
        data.madvise(mmap.MADV_HUGEPAGE)

    codes = np.frombuffer(data, np.int8)

    def fill(at: int) -> bool:
        piece = codes[at : at + PIECE]
        os.preadv(file.fileno(), [piece.data], mark + at)  # what a short read leaves is zero, and so not plain
        if data.find(b"\r", at, at + PIECE) >= 0 and ((piece[:-1] == _CR) > (piece[1:] == _LF)).any():
            return False
        return piece.min() > 0

    if not fill(0) or not all(threaded(fill, range(PIECE, len(data), PIECE))) or data[-1:] in b"\r\x1a":
        return None
    lone_at_a_seam = (codes[PIECE - 1 : -1 : PIECE] == _CR) & (codes[PIECE::PIECE] != _LF)
    return None if lone_at_a_seam.any() else data


def keep_freed_memory() -> None:
    """glibc keeps freed blocks up to the largest yet freed, and would else give back the parser's after every call."""
    np.empty(30_000_000, np.uint8)  # it ignores those over 32 MiB


def lines_of(data: Data) -> Iterator[bytes]:
    """Each line with its end."""
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + 10_000) + 1 or len(data)
        yield from data[start:end].splitlines(keepends=True)
        start = end


def line_number(data: Data, offset: int) -> int:
    """Of the line that holds the byte at `offset`, from 1."""
    return data[:offset].count(b"\n") + 1
