"""What a store holds, as its root says: the attributes, and the metadata of every array."""

import json
from typing import Any

from jaxcache.errors import InputError
from jaxcache.results.arrays import Metadata, StoredArray, View
from jaxcache.results.files import PARTIAL, Files

FORMAT_VERSION = 2
ROOT = "zarr.json"
SPARE_ROOT = "solved/root.json"  # within an array's folder, where no reader of Zarr looks
FLAGS = ("done", "solved")


def encoded(metadata: Metadata) -> bytes:
    return json.dumps(metadata).encode()


def root_of(attributes: dict[str, Any], arrays: dict[str, StoredArray] | None) -> bytes:
    """Without `arrays`, a root that only marks the folder as a store."""
    root: Metadata = {"attributes": attributes, "zarr_format": 3, "node_type": "group"}
    if arrays is not None:
        listed = {name: arrays[name].metadata for name in sorted(arrays)}
        root["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": listed}
    return encoded(root)


class Contents:
    """Raises one of `UNREADABLE` for a root that is not a whole store's."""

    def __init__(self, files: Files, root: bytes) -> None:
        parsed = json.loads(root)
        self.root, self.view, self.attributes = root, View(files), parsed["attributes"]
        self.view.overlay[ROOT] = root
        listed = parsed["consolidated_metadata"]["metadata"]
        self.arrays = {name: StoredArray(self.view, name, metadata) for name, metadata in listed.items()}
        self.sizes: dict[str, int] = {}
        for array in self.arrays.values():
            for dimension, size in zip(array.dimensions, array.shape, strict=True):
                if self.sizes.setdefault(dimension, size) != size:
                    raise ValueError(f"{dimension} has two sizes")
        named = (array.metadata["attributes"].get("coordinates", "").split() for array in self.arrays.values())
        self.labels = self.arrays.keys() & set(self.sizes).union(*named)

    @property
    def swept(self) -> tuple[str, ...]:
        """The dimensions of the points. Format 1 has no `solved` to tell them, but it has an optimum at each."""
        names = ("solved", "optimal_welfare", "optimal_cost", "relaxed_welfare")
        return next((self.arrays[name].dimensions for name in names if name in self.arrays), ())

    def flag_of(self, name: str) -> str | None:
        """The flag that says where an array is complete, unless it always is."""
        dimensions = self.arrays[name].dimensions
        if name in self.labels:
            return None
        if "replicate" in dimensions:
            done = self.arrays.get("done")
            return "done" if done and dimensions[: len(done.dimensions)] == done.dimensions else None
        return "solved" if dimensions[: len(self.swept)] == self.swept else None


UNREADABLE = (ValueError, KeyError, TypeError, AttributeError)


def _format_of(root: bytes | None) -> int | None:
    try:
        attributes = json.loads(root or b"")["attributes"]
        return int(attributes["format_version"]) if attributes["format"] == "jaxcache" else None
    except UNREADABLE:
        return None


def _holds_results(files: Files) -> bool:
    return any(key.startswith(FLAGS) and key.rpartition("/")[2].isdigit() for key in files.listing())


def read_contents(files: Files, name: str) -> Contents | None:
    """None where nothing is laid out yet. The spare root stands in for a damaged one. What is not ours is refused."""
    marked = False
    for key in (ROOT, SPARE_ROOT):
        root = files.read(key)
        if root is None or (version := _format_of(root)) is None:
            continue
        if version > FORMAT_VERSION:
            raise InputError(f"{name} has format {version}, and this jaxcache reads up to {FORMAT_VERSION}; upgrade it")
        try:
            return Contents(files, root)
        except UNREADABLE:
            marked = True
    if marked and _holds_results(files):
        raise InputError(f"{name} is damaged: {ROOT} does not describe its arrays; restore that file from a copy")
    if not marked and not all(key.startswith("zarr.") and key.endswith(PARTIAL) for key in files.listing()):
        raise InputError(f"{name} is not a jaxcache store, and was left as it is; choose another path")
    return None
