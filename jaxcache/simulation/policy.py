"""What all protocols share, and how one passes through JAX."""

import dataclasses
import numbers
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxcache.engine.code import Edition
from jaxcache.model.pytree import Pytree


class Policy:
    """What both kinds of protocol share. Subclasses are dataclasses whose fields are their scenario keys.

    In the hooks, numbers among the attributes are traced, so sweeping one compiles nothing new. Booleans, text and
    None stay as they are, and `if` may test them.
    """

    records: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The series that `series` can record, each with its dimensions: none, "item", "node", or both."""

    records_totals: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The values of `series` whose growth over the counted time is a result, with their dimensions likewise."""

    def series(self, sim: Any) -> dict[str, Array]:
        """The present value of each of `records`."""
        return {}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.ndarray | jax.Array) and not isinstance(value, bool)


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("jaxcache.")


class Packed(Pytree):
    """A policy as a pytree, so that a user's class needs no registration. A user's code keeps `edition`."""

    static = ("kind",)

    def __init__(self, policy: Policy, edition: Edition | None) -> None:
        self.kind = type(policy)
        self.state = jax.tree.map(lambda leaf: leaf if _is_number(leaf) else _Static(leaf), vars(policy))
        plain = all(_is_number(leaf) or isinstance(leaf, bool | str) for leaf in jax.tree.leaves(vars(policy)))
        self.edition = None if plain and is_built_in(self.kind) else edition

    def unpack(self) -> Any:
        policy = object.__new__(self.kind)
        state = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Static) else leaf,
            self.state,
            is_leaf=lambda leaf: isinstance(leaf, _Static),
        )
        vars(policy).update(state)
        return policy
