"""The welfare of a placement on a replayed trace.

A wait adds its worth times the chance that it serves the request, which is the chance that the circle before it lacks
the item less that of the circle after it. Gathered by circle,

    W(x) = - sum_cw  share_cw  stake_cw  prod_{m in c} (1 - x_mw)

where `share` is that of the circle's node and the item in all requests. A circle's *stake* is the worth that its
requests lose while they wait for it to grow. Only the empty circle's is negative: it is minus that of a hit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.model.network import Network
from jaxcache.model.precision import double
from jaxcache.theory.trace.layout import CircleBlocks, Layout, WaitBlocks
from jaxcache.theory.trace.waits import Circles
from jaxcache.theory.trace.worth import Worth, shared_edges

_STEEP = 1e20  # stands for the infinite slope towards an item whose requests starve


class Estimate(NamedTuple):
    """A welfare and its standard error, which is 0 unless request times were sampled."""

    welfare: Any
    error: Any


@jax.jit
def by_node(network: Network, node_class: Array) -> tuple[Array, Array]:
    """By node and item: the share of all requests, and whether one that no meeting serves is worth minus infinity."""
    demand = network.demand[node_class]
    starves = jnp.isinf(network.utility.limit()) & (network.infrastructure_rate[:, None] == 0)
    return demand / demand.sum(), jnp.broadcast_to(starves, network.demand.shape)[node_class]


def wait_worths(network: Network, blocks: WaitBlocks, edges: Array, stand_in: Any, logged: bool) -> Array:
    """Each wait's weight times its worth under each utility. Requests that starve count as a delay of `stand_in`."""

    @jax.checkpoint
    def of_block(block: WaitBlocks) -> Array:
        waits = block.waits
        meets = (waits.longest > 0) & jnp.isfinite(waits.longest)
        longest = jnp.where(meets, waits.longest, stand_in)

        def of_item(item: Array) -> Array:
            utility = network.utility.at(block.node_class, item)
            worth = Worth(utility, network.infrastructure_rate[block.node_class], network.slot, edges)
            later = worth.after(longest) if logged else worth.between(waits.shortest, longest)
            otherwise = jnp.where(waits.longest == 0, worth.at_once(), worth.never(stand_in))
            return waits.weight * jnp.where(meets, later, otherwise)

        return of_item(block.items[0])[:, None] if len(block.items) == 1 else jax.lax.map(of_item, block.items).T

    return jax.lax.map(of_block, blocks)


def _stakes(network: Network, layout: Layout) -> Array:
    """The stake of each circle under each utility, by block."""
    worth = wait_worths(network, layout.wait_blocks, shared_edges(network.utility), layout.stand_in, layout.logged)
    waits, shape = layout.wait_blocks.waits, layout.circle_blocks.circles.stranded.shape
    totals = jnp.zeros((shape[0] * shape[1] + 1, worth.shape[-1]))  # the last row is that of `EVERYONE`
    return totals.at[waits.after].add(worth).at[waits.before].add(-worth)[:-1].reshape(*shape, -1)


def _lacking(circles: Circles, placement: Array, logged: bool) -> Array:
    """The chance that no node of each circle holds each item, or its own item if the requests are a log's."""
    members = circles.members.astype(float)
    shares = placement[circles.partners, circles.item[:, None]] if logged else placement[circles.partners]

    def total(values: Array) -> Array:
        if logged:
            return jnp.sum(members * values, axis=1, keepdims=True)
        return jnp.matmul(members, values, precision="highest")

    # A sure holder has no logarithm, so those are counted. Only a lone one matters to the slope.
    sure = shares >= 1
    others = jnp.exp(total(jnp.log1p(-jnp.where(sure, 0, shares))))
    holders = total(jnp.where(sure, 1 + jax.lax.stop_gradient(shares) - shares, 0))
    return others * jnp.where(holders < 0.5, 1, jnp.where(holders < 1.5, holders - jax.lax.stop_gradient(holders), 0))


@double
@jax.jit
def evaluate(network: Network, layout: Layout, placement: Any) -> Estimate:
    """The welfare when each node holds each item with the chance in `placement`, independently.

    It is differentiable in the placement and in the network's demand, infrastructure rate and utility. The span in
    which requests count stays as it is, even where a scenario derives it from the utility.
    """
    shares, starves = by_node(network, layout.node_class)

    @jax.checkpoint
    def of_block(both: tuple[CircleBlocks, Array]) -> Array:
        (node, _, circles), stake = both
        items = circles.item[:, None] if layout.logged else slice(None)
        share = 1 if layout.logged else shares[node]  # a log has it in the weights of its waits
        missed = share * _lacking(circles, placement, layout.logged)
        stake = stake if stake.shape[1] == 1 else stake[:, layout.column]
        starving = jnp.where(starves[node, items], missed * circles.stranded[:, None], 0)
        return jnp.stack([-jnp.sum(missed * stake), starving.sum()])

    welfare, starving = jax.lax.map(of_block, (layout.circle_blocks, _stakes(network, layout))).T
    cliff = jnp.where(starving.sum() > 0, jnp.inf, 0) + _STEEP * (starving - jax.lax.stop_gradient(starving)).sum()
    if layout.samples == 1:
        return Estimate(welfare.sum() - cliff, jnp.zeros(()))
    by_sample = jax.ops.segment_sum(jax.lax.stop_gradient(welfare), layout.circle_blocks.sample, layout.samples)
    return Estimate(welfare.sum() - cliff, by_sample.std(ddof=1) * layout.samples**0.5)
