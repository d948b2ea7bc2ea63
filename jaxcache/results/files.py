"""Where the files of a store lie: in a folder, at a URL, in a zip archive or in memory. A key is a path within it."""

import contextlib
import errno
import functools
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import fsspec

from jaxcache.errors import InputError

Location = str | os.PathLike[str]
PARTIAL = ".partial"  # the ending of a file that is still being written


class Files:
    """Files in memory, and what all kinds can do."""

    shared = False  # whether another process can write them
    writable = True
    readers = 1  # how many files are best read at once

    def __init__(self) -> None:
        self._held: dict[str, bytes] = {}

    def read(self, key: str) -> bytes | None:
        """None if there is no such file."""
        return self._held.get(key)

    def write(self, key: str, content: bytes) -> None:
        """Replace a file in one step. On return it would survive a loss of power."""
        self._held[key] = content

    def listing(self) -> Iterator[str]:
        return iter(list(self._held))

    def remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._held.pop(key, None)


def _flush_folder(folder: Path) -> None:
    if os.name == "nt":  # Windows cannot open a folder
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not every network file system has it
            raise
    finally:
        os.close(descriptor)


class Folder(Files):
    shared = True

    def __init__(self, path: str) -> None:
        self.path = Path(os.path.realpath(path))
        self._durable: set[Path] = set()

    def read(self, key: str) -> bytes | None:
        try:
            return (self.path / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def _make(self, folder: Path) -> None:
        if folder in self._durable:
            return
        if folder != self.path:
            self._make(folder.parent)
        folder.mkdir(exist_ok=True)
        with contextlib.suppress(PermissionError):  # the folder above the store may be closed to reading
            _flush_folder(folder.parent)
        self._durable.add(folder)

    def write(self, key: str, content: bytes) -> None:
        path = self.path / key
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
        self._make(path.parent)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        except OSError:
            partial.unlink(missing_ok=True)
            raise
        _flush_folder(path.parent)

    def listing(self) -> Iterator[str]:
        if self.path.is_file():
            yield ""
        for folder, _, names in os.walk(self.path):
            within = Path(folder).relative_to(self.path).parts
            yield from ("/".join((*within, name)) for name in names)

    def remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            (self.path / key).unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # up to the first folder that is not empty
                for folder in Path(key).parents[:-1]:
                    (self.path / folder).rmdir()
        self._durable.clear()


class Remote(Files):
    """Behind an fsspec file system. Whatever its library raises becomes an `OSError` of one line."""

    readers = 8

    def __init__(self, url: str, system: Any, path: str) -> None:
        self.url, self.system, self.path = url, system, path.rstrip("/")
        self.shared = "memory" not in system.protocol

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise
        except Exception as error:
            raise OSError(f"cannot use {self.url}: {error or type(error).__name__}") from None

    def _whole(self, key: str) -> str:
        return f"{self.path}/{key}" if self.path else key

    def read(self, key: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError), self._reaching():
            return self.system.cat_file(self._whole(key))
        return None

    def write(self, key: str, content: bytes) -> None:
        with self._reaching():
            self.system.pipe_file(self._whole(key), content)

    def listing(self) -> Iterator[str]:
        with contextlib.suppress(FileNotFoundError), self._reaching():
            found = self.system.find(self.path)
            yield from (path.removeprefix(self.path).lstrip("/") for path in found if not path.endswith("/"))

    def remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            with contextlib.suppress(FileNotFoundError), self._reaching():
                self.system.rm_file(self._whole(key))

    def is_file(self) -> bool:
        with self._reaching():
            return self.system.isfile(self.path)


class Archive(Files):
    """A zip file of a store's folder, or of what is in it."""

    writable = False

    def __init__(self, system: Any, path: str) -> None:
        self._system, self._path = system, path

    def __reduce__(self) -> Any:
        return Archive, (self._system, self._path)

    @functools.cached_property
    def _archive(self) -> zipfile.ZipFile:
        try:
            return zipfile.ZipFile(self._path if "file" in self._system.protocol else self._system.open(self._path))
        except zipfile.BadZipFile:
            raise InputError(f"{self._path} is not a whole zip archive; copy it again") from None

    @functools.cached_property
    def _folder(self) -> str:
        roots = (name for name in self._archive.namelist() if name.rpartition("/")[2] == "zarr.json")
        return min(roots, key=len, default="").removesuffix("zarr.json")

    def read(self, key: str) -> bytes | None:
        try:
            return self._archive.read(self._folder + key)
        except KeyError:
            return None
        except (zipfile.BadZipFile, zlib.error, EOFError):
            return b""  # which no check passes

    def listing(self) -> Iterator[str]:
        names = (name for name in self._archive.namelist() if name.startswith(self._folder))
        return (name.removeprefix(self._folder) for name in names if not name.endswith("/"))


def files_at(location: str) -> Files:
    try:
        system, path = fsspec.url_to_fs(location, use_listings_cache=False)  # others write here too
    except (ImportError, ValueError) as error:
        raise InputError(f"{location}: {error}; install the fsspec package for this kind of URL") from None
    if "file" in system.protocol:
        zipped = os.path.isfile(path) and (path.endswith(".zip") or zipfile.is_zipfile(path))
        return Archive(system, os.path.realpath(path)) if zipped else Folder(path)
    remote = Remote(location, system, path)
    return Archive(system, path) if path.endswith(".zip") and remote.is_file() else remote
