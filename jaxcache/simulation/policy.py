"""What all protocols share, and how one passes through JAX."""

import dataclasses
import numbers
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxcache.model.pytree import Pytree


class Policy:
    """What both kinds of protocol share. Subclasses are dataclasses whose fields are their scenario keys.

    In the hooks, numbers among the attributes are traced, so sweeping one compiles nothing new. Booleans, text and
    None stay as they are, and `if` may test them.
    """

    records: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The series that `series` can record, each with its dimensions: none, "item", "node", or both."""

    def series(self, sim: Any) -> dict[str, Array]:
        """The present value of each of `records`."""
        return {}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.ndarray | jax.Array) and not isinstance(value, bool)


class Packed(Pytree):
    """A policy as a pytree, so that a user's class needs no registration."""

    static = ("kind",)

    def __init__(self, policy: Policy) -> None:
        self.kind = type(policy)
        self.state = jax.tree.map(lambda leaf: leaf if _is_number(leaf) else _Static(leaf), vars(policy))

    def unpack(self) -> Any:
        policy = object.__new__(self.kind)
        state = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Static) else leaf,
            self.state,
            is_leaf=lambda leaf: isinstance(leaf, _Static),
        )
        vars(policy).update(state)
        return policy
