"""Several classes change their whole copies at once, by dynamic programming over the items.

The welfare is a sum over items, which are tied together only by the slots that they use. So the best copies are a
longest path that takes one step for each item, through states that count the slots used in each class. Over all classes
and all their choices this is exact. A larger network takes it for a few classes at a time, near the copies they have.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.model.network import Network, request_shares
from jaxcache.model.welfare import request_worth, service_rate
from jaxcache.theory.rounding import Limits

# Work is counted in steps tried from one state. It does not depend on the machine, so neither does the result.
_ITEM_WORK = 2000  # Python's own, for each item
_SETUP_ITEMS = 10  # listing the states takes as long as this many items
_WORTH_WORK = 3  # to evaluate the utility once
_EXACT_WORK = 40_000_000
_GROUP_WORK = 2_000_000
_SEARCH_WORK = 5_000_000
_SEARCH_WORK_A_CLASS = 400_000
_GROUP = 3
_REACHES = (8, 4, 2, 1)  # how far the copies of an item may move in one exchange
_LEAST_GAIN = 1e-12  # as a share of the welfare; anything less may be rounding


class _Choices(NamedTuple):
    """The placements that one exchange compares: for each item, a `group` of classes adds a step to `origin`.

    A step is from `least` to `greatest` in each class. The steps' running sum goes from `start` to `end`, and stays
    from 0 to below `states`.
    """

    group: np.ndarray
    origin: np.ndarray
    least: np.ndarray
    greatest: np.ndarray
    states: np.ndarray
    start: np.ndarray
    end: np.ndarray

    def work(self, network: Network) -> int:
        steps, states = math.prod((self.greatest - self.least + 1).tolist()), math.prod(self.states.tolist())
        return (network.items + _SETUP_ITEMS) * (_ITEM_WORK + steps * (states + _WORTH_WORK * network.classes))

    def steps(self) -> np.ndarray:
        return np.array(list(itertools.product(*map(range, self.least, self.greatest + 1))))


def _all_choices(group: np.ndarray, limits: Limits) -> _Choices:
    fewest, most, totals = (limit[group] for limit in limits)
    free = totals - fewest.sum(axis=1)
    return _Choices(group, fewest, 0 * free, (most - fewest).max(axis=1), free + 1, 0 * free, free)


def _near_choices(group: np.ndarray, copies: np.ndarray, reach: int) -> _Choices:
    step = np.full(len(group), reach)
    drift = 2 * step
    return _Choices(group, copies[group], -step, step, 2 * drift + 1, drift, drift)


@jax.jit
def _parts(network: Network, copies: Array, rate: Array, group: Array, rows: Array) -> tuple[Array, Array]:
    """Each item's term and starving share, for each of several `rows` of copies in `group`.

    `rate` is the service rate without that group.
    """
    weight, contact_rate = request_shares(network), network.rates()[0][:, group]

    def parts(rows: Array) -> tuple[Array, Array]:
        shares = copies.at[group].set(rows) / network.nodes[:, None]
        worth, starving = request_worth(network, shares, rate + contact_rate @ rows)
        return jnp.sum(weight * worth, axis=0), jnp.sum(weight * starving, axis=0)

    return jax.vmap(parts)(rows)


def _rate_without(network: Network, copies: np.ndarray, group: np.ndarray) -> Array:
    others = copies.copy()
    others[group] = 0
    return _service_rate(network, others)


@jax.jit
def _service_rate(network: Network, copies: Array) -> Array:
    return service_rate(network, copies / network.nodes[:, None])


def _sources(shape: tuple[int, ...], steps: np.ndarray) -> np.ndarray:
    """The state from which each step leads to each state, (steps, states). One past the last stands for none."""
    count = math.prod(shape)
    source, inside = np.zeros((len(steps), count), int), np.ones((len(steps), count), bool)
    for size, used, step in zip(shape, np.unravel_index(np.arange(count), shape), steps.T, strict=True):
        before = used - step[:, None]
        source = source * size + before
        inside &= (before >= 0) & (before < size)
    return np.where(inside, source, count)


def _longest_path(gains: np.ndarray, choices: _Choices, least_gain: float) -> np.ndarray | None:
    """The step that each item takes when it brings `gains[step, item]`, or None if no path gains enough."""
    shape = tuple(choices.states)
    source, items = _sources(shape, choices.steps()), range(gains.shape[1])
    best = np.full((len(items) + 1, source.shape[1] + 1), -np.inf)  # the most that is gained before each item
    best[0, np.ravel_multi_index(tuple(choices.start), shape)] = 0
    for item in items:
        best[item + 1, :-1] = (best[item].take(source) + gains[:, item, None]).max(axis=0)

    state, path = np.ravel_multi_index(tuple(choices.end), shape), np.zeros(len(items), int)
    if not best[-1, state] > least_gain:
        return None
    for item in reversed(items):
        path[item] = np.argmax(best[item, source[:, state]] + gains[:, item])
        state = source[path[item], state]
    return path


def _exchange(network: Network, copies: np.ndarray, choices: _Choices, limits: Limits, min_copies: int) -> np.ndarray:
    """The best of `choices`, which include `copies`. That same array comes back unless another is better."""
    group = choices.group
    wanted = choices.origin + choices.steps()[:, :, None]
    rows = np.clip(wanted, limits.fewest[group], limits.most[group])
    elsewhere = copies.sum(axis=0) - copies[group].sum(axis=0)
    allowed = (rows == wanted).all(axis=1) & (elsewhere + rows.sum(axis=1) >= min_copies)
    terms, starving = map(np.asarray, _parts(network, copies, _rate_without(network, copies, group), group, rows))

    items = np.arange(network.items)
    present = (wanted == copies[group]).all(axis=1).argmax(axis=0)
    starving_now = starving[present, items]

    def better_path(values: np.ndarray) -> np.ndarray | None:
        now = values[present, items]
        return _longest_path(values - now, choices, _LEAST_GAIN * np.abs(now).sum())

    path = better_path(np.where(allowed, -starving, -np.inf)) if starving_now.any() else None
    if path is None:
        path = better_path(np.where(allowed & (starving <= starving_now), terms, -np.inf))
    if path is None:
        return copies
    better = copies.copy()
    better[group] = rows[path, :, items].T
    return better


def _groups(network: Network, movable: np.ndarray) -> Iterator[np.ndarray]:
    """Each class with those whose copies serve the same requests: first with the closest, and then with the next."""
    if len(movable) <= _GROUP:
        yield movable
        return
    contact_rate = np.asarray(network.contact_rate)
    meetings = contact_rate @ np.asarray(network.nodes)
    serves = (contact_rate / np.where(meetings > 0, meetings, 1)[:, None] + np.eye(network.classes))[:, movable]
    requests = np.asarray(network.nodes) * np.asarray(network.demand).sum(axis=1)
    overlap = serves.T @ (requests[:, None] * serves)
    np.fill_diagonal(overlap, -np.inf)
    closest = np.argsort(-overlap.astype(np.float32), axis=1, kind="stable")  # so that rounding decides no tie
    seen = set()
    for second in range(1, len(movable) - 1):
        for first, (member, partners) in itertools.product(reversed(range(second)), enumerate(closest)):
            if (group := frozenset((member, partners[first], partners[second]))) not in seen:
                seen.add(group)
                yield movable[sorted(group)]


def _widest_choices(network: Network, group: np.ndarray, copies: np.ndarray, limits: Limits) -> _Choices:
    """The most choices for a group that are worth their work, or else the fewest."""
    everything = _all_choices(group, limits)
    options = [everything, *(_near_choices(group, copies, reach) for reach in _REACHES)]
    affordable = (choices for choices in options if choices.work(network) <= _GROUP_WORK)
    return next(affordable, min(options, key=lambda choices: choices.work(network)))


def exchanged(network: Network, copies: np.ndarray, limits: Limits, min_copies: int) -> np.ndarray:
    """The best copies of a small network, and those after some exchanges of a larger one; `copies` if none gains."""
    movable = limits.movable()
    everything = _all_choices(movable, limits)
    if everything.work(network) <= _EXACT_WORK:
        fed = _exchange(network, copies, everything, limits, min_copies)  # it may only end starvation
        return copies if fed is copies else _exchange(network, fed, everything, limits, min_copies)

    work_left = _SEARCH_WORK + _SEARCH_WORK_A_CLASS * len(movable)
    while True:
        before = copies
        for group in _groups(network, movable):
            choices = _widest_choices(network, group, copies, limits)
            work_left -= choices.work(network)
            if work_left < 0:
                return copies
            copies = _exchange(network, copies, choices, limits, min_copies)
        if copies is before:
            return copies
