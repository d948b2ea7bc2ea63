"""Projected gradient ascent on the welfare, scaled by its curvature.

No second derivative of the welfare is positive, so the row sums of the Hessian bound it from below, and one
Hessian-vector product gives each share a safe step. With one class of holders the Hessian is diagonal, and this is
Newton's method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.model.network import Network, request_shares
from jaxcache.model.welfare import item_parts, service_rate
from jaxcache.theory.feasible import Feasible

_ROUNDING = 1e-14
_LONGEST_STEP = 1e3  # in shares, before projection: a longer one would lose digits there
_SHORTEST_STRIDE = 1e-12


class Point(NamedTuple):
    """An allocation, with the objective, the number of items that starve, the gradient and the curvature there."""

    shares: Array
    value: Array
    starving: Array
    gradient: Array
    curvature: Array


class _State(NamedTuple):
    point: Point
    velocity: Array
    run: Array  # steps since the momentum was last dropped
    stride: Array
    steps: Array
    done: Array


def gradient(network: Network, shares: Array) -> Array:
    """The marginal welfare of each share."""
    return jax.grad(lambda shares: item_parts(network, shares)[0].sum())(shares)


def frank_wolfe_gap(feasible: Feasible, point: Point) -> Array:
    """The most that a move to any other allocation would gain if the objective were linear."""
    return _dual_gap(feasible, point, feasible.threshold(point.gradient))


def allowed_gap(feasible: Feasible, point: Point, tolerance: Any) -> Array:
    """`tolerance` times the marginal worth of the shares below 1, plus rounding. One at 1 may be worth any amount."""
    counted = feasible.movable() & (point.shares < 1 - 1e-6)
    worth = jnp.sum(jnp.where(counted, jnp.abs(point.gradient) * point.shares, 0))
    return tolerance * worth + _ROUNDING * jnp.abs(point.value)


def _dual_gap(feasible: Feasible, point: Point, price: Array) -> Array:
    """A bound on the Frank-Wolfe gap from any price. At the threshold of the top items it is that gap."""
    excess = jnp.where(feasible.movable(), point.gradient - price, 0)
    return jnp.sum(excess * (jnp.where(excess > 0, feasible.high, feasible.low) - point.shares))


def _fragile(network: Network, feasible: Feasible) -> Array:
    """The items whose marginal welfare is infinite once their last copy goes."""
    utility, rates = network.utility, jnp.array([1e-30, 1e-20])[:, None, None]
    nearer, near = utility.log_slope(rates, network.slot)
    steep = (nearer > near + 1e-3) | jnp.isinf(utility.limit())
    return jnp.any(steep & (service_rate(network, feasible.low) <= 0) & (request_shares(network) > 0), axis=0)


def ascend(
    network: Network, start: Array, tolerance: Any, max_steps: Any, momentum: bool, tilt: Any = 0.0
) -> tuple[Point, Array]:
    """Climb `W(x) - <tilt, x>` from `start` until the Frank-Wolfe gap is small, and count the steps."""
    feasible = Feasible.of(network)
    movable, fragile = feasible.movable(), _fragile(network, feasible)

    def objective(shares: Array) -> tuple[Array, Array]:
        terms, starving = item_parts(network, shares)
        return terms.sum() - jnp.sum(tilt * shares), jnp.sum(jnp.where(starving > 0, 1.0, 0.0))

    def visit(shares: Array, moving: Array) -> Point:
        both = jax.value_and_grad(objective, has_aux=True)
        ((value, starving), slopes), (_, bends) = jax.jvp(both, (shares,), (jnp.where(moving, 1.0, 0.0),))
        return Point(shares, value, starving, slopes, -bends)

    def step(state: _State) -> _State:
        point = state.point
        slopes = jnp.where(movable, point.gradient, 0)
        steepest = jnp.abs(slopes).max(axis=1, keepdims=True)
        flattest = jnp.abs(slopes) / _LONGEST_STEP + 1e-30 * steepest + 1e-100  # the least curvature that counts
        give = state.stride / jnp.maximum(point.curvature, flattest)
        target = point.shares + give * slopes
        if momentum:
            import optax

            optimiser = optax.trace(decay=state.run / (state.run + 3))
            updates, _ = optimiser.update(give * slopes, optax.TraceState(state.velocity))
            target = jnp.asarray(optax.apply_updates(point.shares, updates))
        # A fragile item loses at most nine tenths of a share in a step, until other classes hold nearly all of it.
        copies = network.nodes[:, None] * point.shares
        kept = jnp.where(fragile & (copies > 1e-3 * copies.sum(axis=0)), point.shares / 10, 0)
        shares, price = feasible._replace(low=jnp.maximum(feasible.low, kept)).project(target, give)
        shares = jnp.where(movable, shares, start)
        move = shares - point.shares
        # Shares that rest on a bound do not count towards the curvature of the others.
        resting = (move == 0) & ((shares == feasible.low) | (shares == feasible.high))
        trial = visit(shares, movable & ~resting if momentum else movable)

        # Near the top, values differ by less than their rounding, and the slopes at both ends tell the gain.
        rise = trial.value - point.value
        moved = jnp.abs(move) > _ROUNDING
        estimate = jnp.sum(jnp.where(moved, (point.gradient + trial.gradient) / 2 - price, 0) * move)
        better = jnp.where(jnp.abs(rise) > 100 * _ROUNDING * jnp.abs(point.value), rise > 0, estimate >= 0)
        better &= jnp.isfinite(trial.value) & (trial.starving <= point.starving)
        point = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, point)
        coasting = momentum & (state.run > 0)
        stride = jnp.where(better, jnp.minimum(2 * state.stride, 1), state.stride / jnp.where(coasting, 1, 4))
        gap = frank_wolfe_gap(feasible, point) if momentum else _dual_gap(feasible, point, price)
        at_rest = ~coasting & jnp.all(jnp.abs(move) <= _ROUNDING * shares)
        stalled = (stride < _SHORTEST_STRIDE) | at_rest
        done = stalled | (gap <= allowed_gap(feasible, point, tolerance) / 2)
        return _State(point, move, jnp.where(better, state.run + 1, 0), stride, state.steps + 1, done)

    zero = jnp.zeros(())
    first = _State(visit(start, movable), 0 * start, zero, zero + 1, jnp.zeros((), int), jnp.array(False))
    last = jax.lax.while_loop(lambda state: ~state.done & (state.steps < max_steps), step, first)
    return last.point, last.steps
