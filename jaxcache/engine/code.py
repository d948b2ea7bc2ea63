"""Which pytrees may share compiled code.

The package's own code never changes within a process, so its pytrees share code if they differ in numbers alone. A
user's may be edited between two runs. Such a pytree carries an `Edition`, and is known by its traced program.
"""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxcache.model import fingerprint


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Edition:
    """Stands for a user's code during one run."""

    token: str


def signature(tree: Any) -> Any:
    """Equal for pytrees that differ in their numbers alone."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)


def has_edition(tree: Any) -> bool:
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Edition))
    return any(isinstance(part, Edition) for part in parts)


def tracing(tree: Any) -> contextlib.AbstractContextManager[None]:
    """The context in which to trace a function of the tree: for a user's code, with none of JAX's earlier traces."""
    return fingerprint.afresh() if has_edition(tree) else contextlib.nullcontext()


def content_digest(tree: Any) -> str:
    """Of the numbers in a tree."""
    digest = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()


@functools.lru_cache(maxsize=256)
def _traced_digest(function: Callable[[Any], Any], form: Any) -> str:
    structure, leaves = form
    program, results = fingerprint.trace(function, structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves))
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(results)]
    return " ".join([fingerprint.of_program(program), *names])


def traced_digest(function: Callable[[Any], Any], tree: Any) -> str:
    """What `function` computes from the leaves of such a tree, and what it names its results."""
    return _traced_digest(function, signature(tree))


def program_key(function: Callable[[Any], Any], tree: Any) -> Hashable:
    """Equal where one compiled `function`, which takes the leaves, serves both trees."""
    form = signature(tree)
    return function, (_traced_digest(function, form), form[1]) if has_edition(tree) else form
