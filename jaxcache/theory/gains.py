"""The best whole copies for one class, while the other classes keep theirs. It can be traced, in float64.

An item's gain falls with each copy, so the best choice takes every copy whose gain is above some price (Reich and
Chaintreau, Theorem 2). Bisection finds that price, with no sort of all the gains.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.model.network import Network
from jaxcache.model.pytree import is_traced, repeat
from jaxcache.model.welfare import item_parts
from jaxcache.theory.rounding import Limits

_RESCUE = 1e200  # ending starvation outranks any finite gain
_PRICES = 1e-300, 1e300
_TIE = 1e-13  # gains within this share of each other count as equal
_TABLE_DEPTH = 64
_MOST_TABLED = 2**20

Gains = Callable[[Any], Any]
"""From the copies of each item to the gain from one more."""


class _Bracket(NamedTuple):
    """Two prices on either side of the one that fills the caches, and the copies that are bought at each."""

    cheap: Any
    dear: Any
    high: Any
    low: Any


def ranked_gain(terms: Any, starving: Any) -> Array:
    """One figure for a change in the finite terms and in the share of requests that starve."""
    return jnp.where(starving < 0, -_RESCUE * starving, terms)


def _chooser(limits: Limits) -> Any:
    """The class with the most slots to fill."""
    return (limits.totals - limits.fewest.sum(axis=1)).argmax()


def table_depth(network: Network, limits: Limits) -> int | None:
    """How many copies of an item to list the gains of, or None where it is quicker to find each when it is needed."""
    shallow = limits.most[_chooser(limits)].max() <= _TABLE_DEPTH
    return _TABLE_DEPTH if shallow and _TABLE_DEPTH * network.demand.size <= _MOST_TABLED else None


@jax.jit
def _next_gain(network: Network, copies: Array, index: Array, row: Array) -> Array:
    """Each item's gain from one more copy in class `index`, if that class has `row`."""
    mine = jnp.arange(network.classes)[:, None] == index

    def parts(row: Array) -> tuple[Array, Array]:
        # With one class, one count may stand for all items, and a utility that they share is then evaluated once.
        placed = row if network.classes == 1 else jnp.where(mine, row, copies)
        return item_parts(network, placed / network.nodes[:, None])

    (terms, starving), (next_terms, next_starving) = parts(row), parts(row + 1)
    return ranked_gain(next_terms - terms, next_starving - starving)


@functools.partial(jax.jit, static_argnames="depth")
def _gain_table(network: Network, copies: Array, index: Array, depth: int) -> Array:
    return jax.vmap(lambda count: _next_gain(network, copies, index, count))(jnp.arange(depth))


def _gains(numbers: Any, network: Network, copies: Any, index: Any, depth: int | None) -> Gains:
    if depth is None:
        return lambda row: numbers.asarray(_next_gain(network, copies, index, row))
    table = numbers.asarray(_gain_table(network, copies, index, depth)).ravel()
    items = numbers.arange(network.items, dtype=np.int32)
    return lambda row: table.take(row * network.items + items, mode="clip")


def _first_refused(numbers: Any, accepts: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """For each entry, the least whole number from `low` that is not accepted, or `high` if all below it are."""

    def halve(ends: tuple[Any, Any]) -> tuple[Any, Any]:
        low, high = ends
        middle = (low + high) >> 1
        accepted = accepts(middle)
        return numbers.where((low < high) & accepted, middle + 1, low), numbers.where(accepted, high, middle)

    return repeat(numbers, lambda ends: (ends[0] < ends[1]).any(), halve, (low, high))[0]


def _narrow(numbers: Any, gains: Gains, low: Any, high: Any, total: Any) -> _Bracket:
    """Close in on the price until at most one copy of each item is in doubt, or all those in doubt tie."""

    def is_wide(bracket: _Bracket) -> Any:
        undecided = (bracket.low.sum() < total) & (total < bracket.high.sum())
        return undecided & (bracket.dear > bracket.cheap * (1 + _TIE)) & (bracket.high - bracket.low > 1).any()

    def halve(bracket: _Bracket) -> _Bracket:
        price = numbers.sqrt(bracket.cheap) * numbers.sqrt(bracket.dear)
        bought = _first_refused(numbers, lambda row: gains(row) > price, bracket.low, bracket.high)
        raised, lowered = bracket._replace(cheap=price, high=bought), bracket._replace(dear=price, low=bought)
        return jax.tree.map(functools.partial(numbers.where, bought.sum() > total), raised, lowered)

    cheap, dear = np.array(_PRICES)
    return repeat(numbers, is_wide, halve, _Bracket(cheap, dear, high, low))


def best_row(network: Network, copies: Any, index: Any, low: Any, high: Any, total: Any, depth: int | None) -> Any:
    """The best `total` copies for class `index`, between `low` and `high`. `depth` is that of `table_depth`.

    Items whose gains tie take a copy each in turn, from the first item on.
    """
    # For one network, NumPy has finished long before XLA would have compiled the loops.
    numbers: Any = jnp if is_traced(network, copies, index, low, high, total) else np
    gains = _gains(numbers, network, copies, index, depth)
    if depth is not None:
        low, high = low.astype(np.int32), high.astype(np.int32)
    _, _, high, low = _narrow(numbers, gains, low, high, total)
    room, left = high - low, total - low.sum()

    def next_round_fits(rounds: Any) -> Any:
        return numbers.minimum(room, rounds + 1).sum() <= left

    full_rounds = _first_refused(numbers, next_round_fits, numbers.zeros((), room.dtype), room.max())
    row = low + numbers.minimum(room, full_rounds)
    claim = numbers.where(room.max() == 1, gains(low), 0)
    order = numbers.argsort(numbers.where(row < high, -claim, np.inf), stable=True)
    rank = np.argsort(order) if numbers is np else jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))
    return row + (rank < total - row.sum())


def best_copies(network: Network, limits: Limits, depth: int | None) -> Any:
    """The best whole copies within `limits` that leave at most one class a choice, (classes, items)."""
    fewest, most, totals = limits
    index = _chooser(limits)
    row = best_row(network, fewest, index, fewest[index], most[index], totals[index], depth)
    mine = (index == np.arange(network.classes))[:, None]
    return fewest + mine * (row - fewest)
