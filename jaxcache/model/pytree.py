"""A base class for the records that pass through `jit`, `vmap` and `grad`."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np

State = TypeVar("State")


def is_traced(*values: Any) -> bool:
    """Whether a JAX transformation hides the numbers in any of `values`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def repeat(numbers: Any, unfinished: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """A loop for code that is written once for either module of `numbers`, NumPy or `jax.numpy`."""
    if numbers is not np:
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


class Pytree:
    """Attributes are leaves, so that changing a number compiles nothing new; those named in `static` are not.

    JAX rebuilds an instance without calling `__init__`, which is therefore free to check and convert its arguments.
    """

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(self: Pytree) -> tuple[list[Any], Any]:
            names = tuple(sorted(name for name in vars(self) if name not in cls.static))
            leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
            return leaves, (names, tuple(getattr(self, name) for name in cls.static))

        def unflatten(fixed: Any, leaves: Any) -> Pytree:
            self = object.__new__(cls)
            vars(self).update(zip(fixed[0], leaves, strict=True))
            vars(self).update(zip(cls.static, fixed[1], strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed. They are taken as they are: unchecked, and in full shape."""
        if unknown := changes.keys() - vars(self).keys():
            raise TypeError(f"{type(self).__name__} has no {min(unknown)!r}; it has {', '.join(vars(self))}")
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"
