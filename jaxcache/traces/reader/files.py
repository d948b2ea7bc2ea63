"""A path to the files in it: through compression, archives and folders, within limits."""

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
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from jaxcache.errors import InputError, suggest
from jaxcache.text import unreadable
from jaxcache.traces.reader.lines import refuse_long_lines
from jaxcache.traces.reading import Reading

SIZE_LIMIT = 2000  # megabytes, unpacked
RATIO_LIMIT = 200  # unpacked over packed, once past RATIO_FLOOR bytes
RATIO_FLOOR = 32_000_000
DEPTH_LIMIT = 3

Files = dict[str, bytes | pd.DataFrame]

_CODECS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", lambda packed: pa.CompressedInputStream(packed, "zstd")),
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_ASIDE = re.compile(r"(?i)[._]|readme|licen[cs]e|copying|citation|thumbs\.db|desktop\.ini|meta\.|ent\.|.*\.pdf$")


def read_files(path: str | os.PathLike[str], reading: Reading) -> Files:
    """The data files at `path` by name. A folder with none of its own gives those of the folders in it."""
    unpacker, root = _Unpacker(reading), Path(path)

    def wanted(pattern: str) -> dict[str, Path]:
        found = {file.relative_to(root).as_posix(): file for file in sorted(root.glob(pattern)) if file.is_file()}
        return {name: file for name, file in found.items() if unpacker.wants(name)}

    try:
        paths = (wanted("*") or wanted("**/*")) if root.is_dir() else {root.name: root}
        for name, file in reading.steps(paths.items(), "opening", "files"):
            unpacker.add(name, file)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    member = reading.options.member
    if not unpacker.files:
        raise reading.error(f"has no member {member!r}; {suggest(member, unpacker.seen)}" if member else "has no data")
    return unpacker.files


class _Unpacker:
    """Knows files by their content, not their suffix, and counts every byte against the limits."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.files: Files = {}
        self.seen: set[str] = set()
        self.packed = self.unpacked = 0

    def wants(self, name: str) -> bool:
        self.seen.add(name)
        base, member = PurePosixPath(name).name, self.reading.options.member
        return member in (name, base) if member else not _ASIDE.match(base)

    def add(self, name: str, path: Path) -> None:
        self._check_size(path.stat().st_size)
        with path.open("rb") as file:
            data = file.read() if path.is_file() else self._read(file, self._check_size)
        self.packed += len(data)
        try:
            self._open(name, data, 0)
        except (*_DAMAGE, pa.ArrowException) as error:
            raise self.reading.error(f"cannot be unpacked ({error}); fetch or pack it again") from None

    def _open(self, name: str, data: bytes, depth: int) -> None:
        if depth > DEPTH_LIMIT:
            raise self.reading.error(f"is packed more than {DEPTH_LIMIT} times over; unpack it first")
        packed = io.BytesIO(data)

        def unpack(name: str, stream: Any) -> None:
            def check(size: int) -> None:
                self._check_ratio(size, unread=0 if depth else len(data) - packed.tell())

            inner = self._read(stream, check)
            self.unpacked += len(inner)
            self._open(name, inner, depth + 1)

        if codec := next((codec for codec, (magic, _) in _CODECS.items() if re.match(magic, data)), None):
            self.reading.facts["compression"] = codec
            unpack(re.sub(r"\.(gz|bz2|xz|zst)$", "", name), _CODECS[codec][1](packed))
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            self.reading.facts["compression"] = "zip"
            archive = zipfile.ZipFile(packed)
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                raise self.reading.error("is a workbook or document; save it as CSV")
            for entry in sorted(archive.infolist(), key=lambda entry: entry.header_offset):
                if not entry.is_dir() and self.wants(entry.filename):
                    unpack(entry.filename, archive.open(entry))
        elif data[257:262] == b"ustar":
            counted = self.unpacked
            self.unpacked -= len(data) if depth else 0  # its members are the same bytes again
            with tarfile.open(fileobj=packed, mode="r:") as tar:
                for member in tar:
                    if member.isfile() and self.wants(member.name):
                        unpack(member.name, tar.extractfile(member))
            self.unpacked = max(self.unpacked, counted)
        elif data.startswith(b"PAR1\x15"):
            self.files[name] = self._parquet(data)
        else:
            self.files[name] = data
            self.unpacked += 0 if depth else len(data)

    def _read(self, stream: Any, check: Callable[[int], None]) -> bytes:
        whole = io.BytesIO()
        for chunk in self.reading.steps(iter(lambda: stream.read(1_000_000), b""), "unpacking", "MB"):
            if not whole.tell():  # so that an endless line is refused at once
                refuse_long_lines(chunk, self.reading, ends=b"\n\r >\0")
            whole.write(chunk)
            check(whole.tell())
        return whole.getvalue()

    def _parquet(self, data: bytes) -> pd.DataFrame:
        self.reading.facts["compression"] = "parquet"
        file, batches = parquet.ParquetFile(pa.BufferReader(data)), []
        self._check_ratio(sum(file.metadata.row_group(at).total_byte_size for at in range(file.num_row_groups)))
        for batch in file.iter_batches(4096, use_threads=False):
            self._check_ratio(batch.nbytes)
            self.unpacked += batch.nbytes
            batches.append(batch)
        return pa.Table.from_batches(batches, file.schema_arrow).to_pandas(integer_object_nulls=True)

    def _check_size(self, more: int) -> None:
        limit = self.reading.options.size_limit or SIZE_LIMIT
        if self.unpacked + more > limit * 1e6:
            raise self.reading.error(f"is over the limit of {limit:g} MB; raise size_limit to read it")

    def _check_ratio(self, more: int, unread: int = 0) -> None:
        self._check_size(more)
        most = max(RATIO_FLOOR, RATIO_LIMIT * (self.packed - unread))
        if self.reading.options.size_limit is None and self.unpacked + more > most:
            raise self.reading.error(
                f"unpacks to more than the limit of {RATIO_LIMIT} times its size, like a decompression bomb; "
                "if it is a real trace, set size_limit to its size in MB"
            )
