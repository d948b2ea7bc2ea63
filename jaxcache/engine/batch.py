"""Many pytrees that differ in their numbers alone, such as the points of a sweep, held as arrays."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcache.engine.code import program_key, signature, tracing
from jaxcache.engine.machine import put, take
from jaxcache.engine.memo import Memo

T = TypeVar("T")
U = TypeVar("U")

_ROWS = 64  # trees that one call of compiled code takes
_ROW_BYTES = 2**17  # a larger tree gets a call to itself


class Batch(Generic[T]):
    """`size` trees. For each leaf of `first` that they do not share, `columns` has a row for each tree."""

    def __init__(self, first: T, size: int = 1, columns: dict[int, np.ndarray] | None = None) -> None:
        self.first, self.size, self.columns = first, size, columns or {}
        self.structure: Any
        self.leaves, self.structure = jax.tree.flatten(first)

    def __len__(self) -> int:
        return self.size

    @classmethod
    def of(cls, first: T, tree: T, size: int) -> "Batch[T]":
        """From a tree in which the leaves that differ have one more axis, at the front, than those of `first`."""
        leaves = enumerate(zip(jax.tree.leaves(first), jax.tree.leaves(tree), strict=True))
        columns = {place: np.asarray(leaf) for place, (one, leaf) in leaves if np.ndim(leaf) > np.ndim(one)}
        return cls(first, size, columns)

    @classmethod
    def stack(cls, trees: Sequence[T]) -> "Batch[T]":
        """From trees of one signature."""
        columns = {}
        for place, leaves in enumerate(zip(*map(jax.tree.leaves, trees), strict=True)):
            if not all(leaf is leaves[0] or np.array_equal(leaf, leaves[0]) for leaf in leaves):
                columns[place] = np.array(leaves)
        return cls(trees[0], len(trees), columns)

    @classmethod
    def from_rows(cls, tree: T) -> "Batch[T]":
        """From a tree in which every leaf has a row for each."""
        columns = dict(enumerate(map(np.asarray, jax.tree.leaves(tree))))
        differing = {place: column for place, column in columns.items() if np.any(column != column[:1])}
        return cls(jax.tree.map(lambda column: np.asarray(column)[0, ...], tree), len(columns[0]), differing)

    @staticmethod
    def zip(first: "Batch[Any]", *others: "Batch[Any]") -> "Batch[Any]":
        return first.apply(lambda *trees: trees, *others)

    def _with(self, leaves: dict[int, Any]) -> T:
        return self.structure.unflatten(leaves.get(place, leaf) for place, leaf in enumerate(self.leaves))

    @property
    def tree(self) -> T:
        """One tree, with a leading axis on the leaves that differ."""
        return self._with(self.columns)

    def lifted(self) -> T:
        """One tree with a leading axis on every leaf, of length 1 on those that are shared."""
        return self._with({place: np.asarray(leaf)[None] for place, leaf in enumerate(self.leaves)} | self.columns)

    def full(self) -> T:
        """One tree in which every leaf has a row for each."""
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (self.size, *leaf.shape[1:])), self.lifted())

    def __getitem__(self, row: int) -> T:
        return self._with({place: column[row, ...] for place, column in self.columns.items()})

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(self.size))

    def rows(self, rows: np.ndarray) -> "Batch[T]":
        return Batch(self[rows[0]], len(rows), {place: column[rows] for place, column in self.columns.items()})

    def apply(self, function: Callable[..., U], *others: "Batch[Any]") -> "Batch[U]":
        """`function` of each tree and those of the `others`, for NumPy code that carries leading axes through."""
        batches = self, *others
        first = function(*(batch.first for batch in batches))
        if not any(batch.columns for batch in batches):
            return Batch(first, self.size)
        return Batch.of(first, function(*(batch.tree for batch in batches)), self.size)

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The first row of each distinct tree, and for each row the number of its tree among those."""
        return distinct(list(self.columns.values()), self.size)

    def padded(self, capacity: int) -> Callable[[np.ndarray], list[Any]]:
        """A function from some rows to the leaves of those trees, each with a leading axis of length `capacity`."""
        shared = {place: np.asarray(leaf) for place, leaf in enumerate(self.leaves) if place not in self.columns}
        shared = jax.device_put(jax.tree.map(lambda leaf: np.broadcast_to(leaf, (capacity, *leaf.shape)), shared))

        def leaves(rows: np.ndarray) -> list[Any]:
            rows = np.pad(rows, (0, capacity - len(rows)), mode="edge")
            return [shared[k] if k in shared else self.columns[k][rows] for k in range(len(self.leaves))]

        return leaves

    def map(self, function: Callable[[T], U], side_by_side: bool = False) -> "Batch[U]":
        """`function`, which JAX can trace, of each tree in float64. A row's result does not depend on the others.

        It is compiled once for each function and signature. The rows take turns, or go `side_by_side` under `vmap`.
        """
        with jax.enable_x64(True):
            compiled, capacity, structure = _mapped(function, self.first, side_by_side)
            leaves, parts = self.padded(capacity), []
            size = self.size if self.columns else 1
            for start in range(0, size, capacity):
                rows = np.arange(start, min(start + capacity, size))
                parts.append([np.asarray(part)[: len(rows)] for part in compiled(leaves(rows), np.int32(len(rows)))])
        results = Batch.from_rows(structure.unflatten(np.concatenate(column) for column in zip(*parts, strict=True)))
        return Batch(results.first, self.size, results.columns)


def distinct(columns: Sequence[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct combination of the columns' rows, and for each row the number of its own."""
    firsts, numbers = np.zeros(1, int), np.zeros(size, int)
    for column in sorted(columns, key=lambda column: column.nbytes):
        if len(firsts) == size:
            break
        seen: dict[bytes, int] = {}
        codes = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in column])
        _, firsts, numbers = np.unique(numbers * len(seen) + codes, return_index=True, return_inverse=True)
    return firsts, numbers


def capacity_for(*trees: Any) -> int:
    """How many such trees one call takes."""
    size = sum(np.prod(shape) * dtype.itemsize for shape, dtype in signature(trees)[1])
    return _ROWS if size <= _ROW_BYTES else 1


def in_turn(function: Callable[[Any], Any], count: Any, capacity: int) -> Any:
    """The results of `function(0)`, `function(1)` and so on up to `count`, in arrays with `capacity` rows."""
    once = jax.jit(function)
    shapes = once.eval_shape(jnp.int32(0))
    blank = jax.tree.map(lambda row: jnp.zeros((capacity, *row.shape), row.dtype), shapes)

    def step(row: Any, results: Any) -> Any:
        return jax.tree.map(lambda rows, result: put(rows, result, row), results, once(row))

    return jax.lax.fori_loop(jnp.int32(0), count, step, blank)


_compiled = Memo(256)


@functools.lru_cache(maxsize=256)
def _results(function: Callable[[Any], Any], form: Any) -> Any:
    example = form[0].unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in form[1])
    with tracing(example):
        return jax.eval_shape(lambda tree: function(tree), example)


def _mapped(function: Callable[[Any], Any], tree: Any, side_by_side: bool) -> tuple[Any, int, Any]:
    """The compiled code for `Batch.map`, the rows that it takes, and the structure of a result."""
    structure: Any = jax.tree.structure(tree)

    def flat(leaves: list[Any]) -> list[Any]:
        return [jnp.asarray(leaf) for leaf in jax.tree.leaves(function(structure.unflatten(leaves)))]

    def several(leaves: list[Any], count: Any) -> list[Any]:
        if side_by_side and capacity > 1:
            return jax.vmap(flat)(leaves)
        return in_turn(lambda row: flat([take(leaf, row) for leaf in leaves]), count, capacity)

    def build() -> Any:
        shapes = [jax.ShapeDtypeStruct((capacity, *shape), dtype) for shape, dtype in signature(tree)[1]]
        with tracing(tree):
            return jax.jit(several).lower(shapes, np.int32(0)).compile()

    results = _results(function, signature(tree))
    capacity = capacity_for(tree, results)
    key = program_key(function, tree), side_by_side, jnp.zeros(()).device
    return _compiled(key, build), capacity, jax.tree.structure(results)
