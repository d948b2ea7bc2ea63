"""The best allocation when copies may be fractional."""

import functools
import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.model.network import Network, spread
from jaxcache.model.precision import double
from jaxcache.model.pytree import is_traced
from jaxcache.model.welfare import item_welfare, service_rate
from jaxcache.theory.ascent import Point, allowed_gap, ascend, frank_wolfe_gap
from jaxcache.theory.feasible import Feasible
from jaxcache.theory.implicit import optimal_allocation, optimal_welfare

_BATCH_SHARES = 2**13  # shares solved side by side: few enough to stay in the processor's cache
_TIE = 1e-9
_FEWEST_BATCHED = 512  # a shorter sweep does not repay a second compilation


class Optimum(NamedTuple):
    """What a solve found. It is an optimum only if `converged`, and known to be the best only if `proved_global`.

    Attributes:
        allocation: the share of each class that holds each item, (classes, items).
        welfare: its welfare.
        gap: the Frank-Wolfe gap. Where the welfare is concave, no allocation is better by more than this.
        converged: whether the gap is within the tolerance. It is false for a traced network that breaks a rule.
        proved_global: whether it converged and the welfare is concave.
        steps: gradient steps taken, over all starts.
    """

    allocation: Any
    welfare: Any
    gap: Any
    converged: Any
    proved_global: Any
    steps: Any


class Settings(NamedTuple):
    """When a solve stops."""

    tolerance: Any
    max_steps: Any
    starts: Any


def has_one_holder(network: Network) -> bool:
    """Whether it is known, before any tracing ends, that at most one class has slots to fill."""
    if network.classes == 1:
        return True
    if is_traced(network.cache, network.permanent):
        return False
    return bool(np.sum(np.asarray(network.cache) > np.asarray(network.permanent).sum(axis=1)) <= 1)


def _concave(network: Network) -> Array:
    """A class's term is concave unless both its own share and that of another class that it meets can move."""
    movable = Feasible.of(network).movable()
    between_classes = jnp.where(jnp.eye(network.classes, dtype=bool), 0, network.contact_rate)
    meets_a_mover = between_classes @ jnp.where(movable, 1.0, 0.0) > 0
    return ~jnp.any(movable & (network.demand > 0) & meets_a_mover)


def _start(feasible: Feasible, attempt: Array) -> Array:
    """A scrambled allocation, the same on every run, which lies off the stationary points of a symmetric network."""
    index = jnp.arange(1.0, feasible.low.size + 1).reshape(feasible.low.shape) + attempt * feasible.low.size
    noise = jnp.mod(43758.5453 * jnp.sin(index), 1)
    centre, reach = feasible.centre(), jnp.where(attempt == 0, 0.1, 0.9)
    return jnp.where(feasible.movable(), centre + reach * (feasible.corner(noise) - centre), centre)


def _self_reliant(network: Network) -> Network:
    """Make permanent what a class must hold for a finite welfare: the items that it cannot get from anyone."""
    feasible = Feasible.of(network)
    unreachable = service_rate(network, jnp.where(feasible.movable(), 1, feasible.centre())) <= 0
    would_starve = unreachable & jnp.isinf(network.utility.limit()) & (network.demand > 0)
    needed = network.permanent | (would_starve & (feasible.high > 0))
    fits = needed.sum(axis=1, keepdims=True) <= feasible.total
    return network.replace(permanent=jnp.where(fits, needed, network.permanent))


def _without_traces(shares: Array) -> Array:
    """A class at a corner keeps a trace of rounding in one share, which would give it a wild gap and elasticity."""
    whole = jnp.round(shares)
    return jnp.where(jnp.abs(shares - whole).max(axis=1, keepdims=True) < 1e-14, whole, shares)


@functools.partial(jax.jit, static_argnames="single")
def search(network: Network, settings: Settings, single: bool, given: Array | None) -> Optimum:
    network = _self_reliant(network)
    feasible, concave = Feasible.of(network), _concave(network)

    def verdict(point: Point, steps: Array) -> Optimum:
        point = point._replace(shares=_without_traces(point.shares))
        gap = frank_wolfe_gap(feasible, point)
        converged = gap <= allowed_gap(feasible, point, settings.tolerance) + settings.tolerance * jnp.abs(point.value)
        return Optimum(point.shares, point.value, gap, converged, converged & concave, steps)

    def again(state: tuple[Array, Optimum]) -> tuple[Array, Optimum]:
        attempt, best = state
        start = jnp.where(concave, feasible.centre(), _start(feasible, attempt))
        if given is not None:
            start = jnp.where(attempt == settings.starts, feasible.project(given)[0], start)
        found = verdict(*ascend(network, start, settings.tolerance, settings.max_steps, momentum=True))
        # Within the gaps, a start that converged beats one that did not.
        margin = (found.gap + best.gap) * (1.0 * best.converged - 1.0 * found.converged)
        if given is not None:  # but the result is never worse than the caller's own start
            margin = jnp.where(attempt == settings.starts, jnp.minimum(margin, _TIE * jnp.abs(best.welfare)), margin)
        better = (attempt == 0) | (found.welfare > best.welfare + margin)
        kept = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)
        return attempt + 1, kept._replace(steps=best.steps + found.steps)

    if single:
        best = verdict(*ascend(network, feasible.centre(), settings.tolerance, settings.max_steps, momentum=False))
    else:
        zero, no, count = jnp.zeros(()), jnp.array(False), jnp.zeros((), int)
        attempts = jnp.where(concave, 1, settings.starts + (given is not None))
        nothing = Optimum(feasible.centre(), zero, zero, no, no, count)
        _, best = jax.lax.while_loop(lambda state: state[0] < attempts, again, (count, nothing))
    return best._replace(welfare=item_welfare(network, best.allocation).sum())


@jax.jit
def _solve_batch(networks: Network, settings: Settings) -> Optimum:
    return jax.vmap(lambda network: search(network, settings, True, None))(networks)


def _settings(tolerance: float, max_steps: int, starts: int) -> Settings:
    if not is_traced(tolerance, max_steps, starts) and not (tolerance > 0 and max_steps >= 1 and starts >= 1):
        raise InputError("tolerance must be positive, and max_steps and starts at least 1")
    return Settings(tolerance, max_steps, starts)


def _warn_if_unfinished(found: Optimum) -> None:
    if not found.converged:
        warnings.warn(
            f"the solve did not converge: its gap is {found.gap:.3g} after {found.steps} steps, so the result is not "
            "an optimum; raise max_steps or tolerance",
            JaxcacheWarning,
            stacklevel=4,
        )


@double
def optimum(
    network: Network,
    *,
    tolerance: float = 1e-10,
    max_steps: int = 20_000,
    starts: int = 4,
    start: ArrayLike | None = None,
) -> Optimum:
    """The shares that maximise the welfare (Ioannidis, Massoulié and Chaintreau, problem 10).

        max W(x)   with   0 <= x_iw <= 1,   sum_w x_iw <= cache_i,   permanent items at 1 and blacklisted ones at 0

    One class of holders takes a few Newton steps. Several take projected gradient ascent with momentum, from `starts`
    scrambled allocations unless the welfare is concave. The allocation and the welfare are differentiated implicitly.

    Args:
        tolerance: the gap that counts as converged, relative to `|W|` plus `<x, dW/dx>`.
        max_steps: the most steps from one start. A solve that runs out warns, and returns `converged=False`.
        starts: how many local optima to compare.
        start: one more allocation to climb from, such as the best placement of whole copies.

    >>> network = Network(nodes=50, cache=5, contact_rate=0.05, demand=zipf(50), utility=Step(10))
    >>> print(f"{optimum(network).welfare:.8f}")
    0.95789216
    """
    settings, single = _settings(tolerance, max_steps, starts), has_one_holder(network)
    given = None if start is None else spread(start, network.demand.shape, "start", "a share for each class and item")
    if is_traced(network, settings, given):
        frozen, settings, given = jax.lax.stop_gradient((network, settings, given))
        found = search(frozen, settings, single, given)
        shares, valid = found.allocation, frozen.is_valid()
        found = found._replace(converged=found.converged & valid, proved_global=found.proved_global & valid)
        return found._replace(allocation=optimal_allocation(network, shares), welfare=optimal_welfare(network, shares))
    found = search(network, settings, single, given)
    _warn_if_unfinished(found)
    return found


def near_optimum(network: Network) -> np.ndarray:
    """Shares that are good enough to round, with no warning if the solve stops short."""
    return double(search)(network, Settings(1e-6, 2000, 4), has_one_holder(network), None).allocation


def in_chunks(count: int, size: int) -> np.ndarray:
    """The places of `count` things in rows of `size`. The last thing is repeated to fill the last row."""
    places = np.arange(math.ceil(count / size) * size)
    return np.minimum(places, count - 1).reshape(-1, size)


def _optima(networks: Sequence[Network], settings: Settings) -> dict[int, Optimum]:
    groups: dict[Any, list[tuple[int, list[Any]]]] = defaultdict(list)
    for place, network in enumerate(networks):
        leaves, structure = jax.tree.flatten(network)
        groups[structure, tuple(map(np.shape, leaves)), has_one_holder(network)].append((place, leaves))
    results = {}
    for (structure, _, single), members in groups.items():
        places, rows = zip(*members, strict=True)
        if not single or len(members) < _FEWEST_BATCHED:
            results.update({place: double(search)(networks[place], settings, single, None) for place in places})
            continue
        size = max(1, _BATCH_SHARES // networks[places[0]].demand.size)
        stacks = [np.array(column) for column in zip(*rows, strict=True)]
        chunks = in_chunks(len(members), size)
        parts = [_solve_batch(structure.unflatten(stack[chunk] for stack in stacks), settings) for chunk in chunks]
        fields = map(np.concatenate, zip(*parts, strict=True))
        results.update(zip(places, map(Optimum, *fields), strict=False))
    return results


def optima(
    networks: Sequence[Network], *, tolerance: float = 1e-10, max_steps: int = 20_000, starts: int = 4
) -> list[Optimum]:
    """The `optimum` of each network of a sweep, in batches where that is quicker. Their shapes and kinds may differ."""
    with jax.core.eval_context(), jax.enable_x64(True):
        results = _optima(networks, _settings(tolerance, max_steps, starts))
    ordered = [results[place] for place in range(len(networks))]
    for found in ordered:
        _warn_if_unfinished(found)
    return ordered
