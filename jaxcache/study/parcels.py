"""What travels to the workers of a cluster and back, as bytes that the scheduler never opens."""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import pickle
import sys
import traceback
import typing
import uuid
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

import jaxcache
from jaxcache.engine.memo import Memo
from jaxcache.errors import InputError
from jaxcache.simulation.policy import Policy, is_built_in

Answer = tuple[str, Any]  # of built-in types alone


@functools.cache
def release() -> str:
    """The version, with a digest of the source, since two checkouts of one version may give different numbers."""
    source = hashlib.sha256()
    for path in sorted(Path(jaxcache.__file__).parent.rglob("*.py"), key=lambda path: path.parts):
        source.update(b"\n".join(path.read_bytes().splitlines()))
    return f"jaxcache {jaxcache.__version__} (source {source.hexdigest()[:8]})"


def _is_users(name: str, module: ModuleType) -> bool:
    """Whether a module is plain Python that no package has installed, so that a worker may lack it."""
    file, package = vars(module).get("__file__"), name.partition(".")[0]
    if not isinstance(file, str) or not file.endswith(".py") or vars(module).get("__name__") != name:
        return False
    if package == "jaxcache" or package in sys.stdlib_module_names:
        return False
    folders, depth = Path(file).parents, name.count(".") + file.endswith("__init__.py")
    return not (depth < len(folders) and _holds_packages(folders[depth])) and not _is_installed(package)


@functools.cache
def _is_installed(package: str) -> bool:
    return any(importlib.metadata.distributions(name=package))


@functools.cache
def _holds_packages(folder: Path) -> bool:
    return folder.name in ("site-packages", "dist-packages") or any(folder.glob("*.dist-info"))


@contextlib.contextmanager
def _by_value() -> Iterator[None]:
    """Send the functions and classes of the user's own modules whole, as they are now."""
    modules = {name: module for name, module in sys.modules.copy().items() if type(module) is ModuleType}
    known = cloudpickle.list_registry_pickle_by_value()
    own = [module for name, module in modules.items() if name not in known and _is_users(name, module)]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):
    """Notes the types of the fields of a user's policies, which a worker could not look up in their module."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.hints: dict[type, dict[str, Any]] = {}

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and issubclass(value, Policy) and not is_built_in(value):
            with contextlib.suppress(NameError):
                hints = typing.get_type_hints(value, include_extras=True)
                self.hints[value] = {name: hints[name] for name in vars(value).get("__annotations__", ())}
        return super().reducer_override(value)


def _pickled(contents: Any) -> bytes:
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.dump(contents)
    pickler.dump(dict(pickler.hints))
    return file.getvalue()


def _unpickled(sealed: bytes) -> Any:
    unpickler = pickle.Unpickler(io.BytesIO(sealed))
    try:
        contents = unpickler.load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"a worker lacks code that the scenario uses ({error}); install it there") from None
    for kind, hints in unpickler.load().items():
        kind.__annotations__ = hints
    return contents


_packed_here: "weakref.WeakValueDictionary[str, Parcel]" = weakref.WeakValueDictionary()
_opened = Memo(2)


class Parcel:
    """What many tasks need. A worker opens it once."""

    def __init__(self, *contents: Any) -> None:
        self.token, self.contents = uuid.uuid4().hex, contents
        _packed_here[self.token] = self

    def sealed(self) -> bytes:
        with contextlib.suppress(pickle.PicklingError, TypeError), _by_value():
            return _pickled(self.contents)
        try:  # a module that holds a lock or an open file may yet be one that workers can import
            return _pickled(self.contents)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(f"the scenario cannot be sent to workers ({error}); keep that out of its code") from None


def serve(token: str, sealed: bytes, request: bytes) -> Answer:
    """On a worker: call the requested function with the contents of a parcel and the request's arguments."""
    try:
        # Unpickling a user's class in the process that defined it would cut its methods off from their globals.
        own = _packed_here.get(token)
        contents = own.contents if own else _opened(token, lambda: _unpickled(sealed))
        function, *arguments = pickle.loads(request)
        return "result", pickle.dumps(function(*contents, *arguments))
    except Exception as error:
        if not isinstance(error, InputError):
            error.add_note(f"On a worker:\n{traceback.format_exc()}")
        try:
            return "error", cloudpickle.dumps(cloudpickle.loads(cloudpickle.dumps(error)))
        except Exception:
            return "error", pickle.dumps(RuntimeError(traceback.format_exc()))


def courier() -> Callable[[str, bytes, bytes], Answer]:
    """The function that Dask runs. It is pickled whole and names nothing of the package, so any scheduler takes it."""
    callers = release()

    def carry(token: str, sealed: bytes, request: bytes):  # type: ignore[no-untyped-def]
        try:
            from jaxcache.study import parcels
        except ImportError as error:
            return "stranger", f"no usable jaxcache ({error})"
        return (
            parcels.serve(token, sealed, request) if parcels.release() == callers else ("stranger", parcels.release())
        )

    return carry


def opened(answer: Answer) -> Any:
    """The result of a request, or its exception."""
    kind, content = answer
    if kind == "stranger":
        raise InputError(
            f"a worker has {content}, and could give other numbers than this {release()}; "
            "install the same on every worker, and restart them"
        )
    if kind == "error":
        raise pickle.loads(content)
    return pickle.loads(content)
