"""A path to the text in it: through compression, archives and folders, within limits."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from jaxcache.errors import InputError, suggest
from jaxcache.traces.buffers import Data, line_number, read_plain
from jaxcache.traces.reading import Reading
from jaxcache.traces.text import decode, unreadable

LINE_LIMIT = 100_000  # bytes
SIZE_LIMIT = 2000  # megabytes, unpacked
RATIO_LIMIT = 200  # unpacked over packed, once past RATIO_FLOOR bytes
RATIO_FLOOR = 32_000_000
DEPTH_LIMIT = 3

_CODECS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_ASIDE = re.compile(r"[._]|(readme|licen[cs]e|copying|citation|thumbs\.db|desktop\.ini|meta\.|ent\.)", re.IGNORECASE)


def read_files(path: str | os.PathLike[str], reading: Reading) -> dict[str, Data]:
    """The data files at `path` by name, each as UTF-8 with LF line ends, or as a map of plain text."""
    unpacker = _Unpacker(reading)
    root = Path(path)
    try:
        paths = [root]
        if root.is_dir():
            paths = [file for file in sorted(root.iterdir()) if file.is_file() and unpacker.wants(file.name)]
        for file in paths:
            with open(file, "rb") as stream:
                unpacker.take(file.name, stream)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    member = reading.options.member
    if not unpacker.files:
        raise reading.error(f"has no member {member!r}; {suggest(member, unpacker.seen)}" if member else "has no data")
    files: dict[str, Data] = {}
    for name, raw in unpacker.files.items():
        if not isinstance(raw, bytes):
            files[name] = raw
            reading.facts.setdefault("encoding", "utf-8")
            continue
        text = decode(raw, reading.name, reading.options.encoding)
        files[name] = text.data
        if not reading.guessed_encoding:
            reading.facts["encoding"], reading.guessed_encoding = text.encoding, text.guessed
    return files


def only_file(files: dict[str, Data], reading: Reading) -> Data:
    if len(files) > 1:
        names = ", ".join(list(files)[:5]) + (", ..." if len(files) > 5 else "")
        raise reading.error(f"holds {len(files)} files ({names}); set member to the one to read")
    return next(iter(files.values()))


class _Unpacker:
    """Gathers files by their content, not their suffix, counting every byte against the limits."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.files: dict[str, Data] = {}
        self.seen: list[str] = []
        self.unpacked = 0
        self.packed = 0

    def wants(self, name: str) -> bool:
        self.seen.append(name)
        base = PurePosixPath(name).name
        if self.reading.options.member:
            return self.reading.options.member in (name, base)
        return not _ASIDE.match(base)

    def take(self, name: str, file: IO[bytes]) -> None:
        stream = io.BufferedReader(_Counted(file, self))
        try:
            self._open(name, stream, 0, plain=file if file.seekable() and os.fstat(file.fileno()).st_size else None)
        except _DAMAGE as error:
            raise self.reading.error(f"cannot be unpacked ({error}); fetch or pack it again") from None

    def _open(self, name: str, stream: Any, depth: int, plain: IO[bytes] | None = None) -> None:
        """`plain` is the file itself, where `stream` has unpacked nothing."""
        if depth > DEPTH_LIMIT:
            raise self.reading.error(f"is packed more than {DEPTH_LIMIT} times over; unpack it first")
        head = stream.peek(512)
        for codec, (magic, opener) in _CODECS.items():
            if re.match(magic, head):
                self.reading.facts["compression"] = codec
                with opener(stream) as inner:
                    return self._open(re.sub(r"\.(gz|bz2|xz)$", "", name), inner, depth + 1)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            self._zip(self._slurp(stream, lines=False), depth)
        elif head[257:262] == b"ustar":
            with tarfile.open(fileobj=io.BytesIO(self._slurp(stream, lines=False)), mode="r:") as archive:
                for entry in archive:
                    if entry.isfile() and self.wants(entry.name):
                        self._open(entry.name, archive.extractfile(entry), depth + 1)
        elif plain is not None:
            self.files[name] = self._read_whole(plain)
        else:
            self.files[name] = self._slurp(stream, lines=True)

    def _zip(self, packed: bytes, depth: int) -> None:
        self.reading.facts["compression"] = "zip"
        with zipfile.ZipFile(io.BytesIO(packed)) as archive:
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                raise self.reading.error("is a workbook or document; save it as CSV")
            for entry in archive.infolist():
                if not entry.is_dir() and self.wants(entry.filename):
                    with archive.open(entry) as inner:
                        self._open(entry.filename, inner, depth + 1)

    def _read_whole(self, file: IO[bytes]) -> Data:
        size = os.fstat(file.fileno()).st_size
        self.packed += size
        self._count(size)
        file.seek(0)
        self._check_lines(file.read(2 * LINE_LIMIT), 0)  # the head first, to refuse an endless line at once
        file.seek(0)
        data = (None if self.reading.options.encoding else read_plain(file, size)) or file.read(size)
        self._check_lines(data, 0)
        return data

    def _slurp(self, stream: IO[bytes], lines: bool) -> bytes:
        whole, open_line, lines_before = io.BytesIO(), b"", 0
        while chunk := stream.read(10 * LINE_LIMIT):
            if lines:
                open_line = self._check_lines(open_line + chunk, lines_before)
                lines_before += chunk.count(b"\n")
            whole.write(chunk)
            self._count(len(chunk))
        return whole.getvalue()

    def _check_lines(self, data: Data, lines_before: int) -> bytes:
        """Refuse a line over the limit, leaping from line end to line end. Returns the last line, still open."""
        start = 0
        while True:
            stop = start + LINE_LIMIT + 1
            end = data.rfind(b"\n", start, stop)
            end = end if end >= 0 else data.rfind(b"\r", start, stop)
            if end < 0 and stop <= len(data):
                number = lines_before + line_number(data, start)
                raise self.reading.error(
                    f"line {number}: is longer than the limit of {LINE_LIMIT:,} bytes; a trace has one record a line"
                )
            if end < 0:
                return data[start:]
            start = end + 1

    def _count(self, size: int) -> None:
        self.unpacked += size
        limit = self.reading.options.size_limit
        if self.unpacked > (limit or SIZE_LIMIT) * 1e6:
            raise self.reading.error(f"is over the limit of {limit or SIZE_LIMIT:g} MB; raise size_limit to read it")
        if limit is None and self.unpacked > max(RATIO_FLOOR, RATIO_LIMIT * self.packed):
            raise self.reading.error(
                f"unpacks to more than the limit of {RATIO_LIMIT} times its size, like a decompression bomb; "
                "if it is a real trace, set size_limit to its size in MB"
            )


class _Counted(io.RawIOBase):
    """Tells the unpacker how much of a file has been consumed, which a pipe cannot."""

    def __init__(self, file: IO[bytes], unpacker: _Unpacker) -> None:
        self.file, self.unpacker = file, unpacker

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = self.file.readinto(buffer)  # type: ignore[attr-defined]
        self.unpacker.packed += size
        return size
