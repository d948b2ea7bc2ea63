"""Being the only run that writes a store."""

import contextlib
import os
import uuid
from collections.abc import Iterator

import filelock

from jaxcache.errors import InputError
from jaxcache.results.files import Files, Folder, Remote


class Claim:
    """A lock beside the store turns a second run away.

    Where there can be none, as at a URL, the later run takes over: each write first looks at who owns the store, which
    also stops the workers that a killed run leaves behind.
    """

    def __init__(self, name: str, files: Files) -> None:
        self._name, self._files, self._token = name, files, uuid.uuid4().hex.encode()
        self._beside, self._stem = Files(), ""
        if isinstance(files, Folder):
            self._beside, self._stem = Folder(str(files.path.parent)), files.path.name
        elif isinstance(files, Remote):
            above, _, self._stem = files.path.rpartition("/")
            self._beside = Remote(name, files.system, above)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        if not self._files.writable:
            raise InputError(f"{self._name} is a zip archive, which cannot be added to; unpack it, and name the folder")
        if isinstance(self._files, Remote) and "/" not in self._files.path:
            example = f"{self._name.rstrip('/')}/study.zarr"
            raise InputError(f"{self._name} is a whole bucket; name a store within it, like {example}")
        with contextlib.ExitStack() as stack:
            try:
                if isinstance(self._files, Folder):
                    self._lock(self._files, stack)
                self._beside.write(f"{self._stem}.owner", self._token)
            except OSError as error:
                raise InputError(f"cannot write {self._name}: {error.strerror or error}; choose another path") from None
            stack.callback(self._disown)
            yield

    def _lock(self, folder: Folder, stack: contextlib.ExitStack) -> None:
        os.makedirs(folder.path.parent, exist_ok=True)
        try:
            stack.enter_context(filelock.FileLock(f"{folder.path}.lock", timeout=0))
        except filelock.Timeout:
            raise self.contested() from None
        except NotImplementedError:  # a file system without locks
            return
        stack.callback(self._remove, ".lock")

    def contested(self) -> InputError:
        return InputError(f"another run is writing {self._name}; wait for it, or choose another path")

    def _remove(self, ending: str) -> None:
        with contextlib.suppress(OSError):
            self._beside.remove([self._stem + ending])

    def _owned(self) -> bool:
        return self._beside.read(f"{self._stem}.owner") == self._token

    def _disown(self) -> None:
        with contextlib.suppress(OSError):
            if self._owned():
                self._remove(".owner")

    def confirm(self) -> None:
        if not self._owned():
            raise InputError(
                f"this run no longer owns {self._name}: another has taken it over, or this worker cannot see it. "
                "Workers need a shared file system or a URL"
            )
