"""The reaction function of Query Counting Replication, derived from the utility."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcache.errors import InputError, suggest
from jaxcache.model.network import Network
from jaxcache.model.precision import double, floats
from jaxcache.model.pytree import is_traced

FORMS = ("dedicated", "p2p")
_PEAK_COUNTS = 512
_FAINTEST_PEAK = -200.0  # logarithms, well inside float64
_LARGEST = 400.0


def check_form(form: str) -> None:
    if form not in FORMS:
        raise InputError(f"the reaction has no form {form!r}; {suggest(form, FORMS)}")


def servers(network: Network) -> Array:
    """How many nodes have a cache."""
    return jnp.sum(jnp.where(network.cache > 0, network.nodes, 0))


def server_rate(network: Network) -> Array:
    """The mean rate at which a node of each class meets one server other than itself."""
    others = jnp.where(network.cache > 0, jnp.maximum(network.nodes - jnp.eye(network.classes), 0), 0)
    count = others.sum(axis=1)
    return (network.rates()[0] * others).sum(axis=1) / jnp.where(count > 0, count, 1)


def log_reaction(network: Network, counts: Any, form: str) -> Array:
    """`ln psi` at positive `counts`, which broadcast with (classes, items)."""
    utility, slot = network.utility, network.slot
    meeting = server_rate(network)[:, None]
    reached = meeting > 0
    meeting = jnp.where(reached, meeting, 1) * jnp.maximum(servers(network), 1) / counts
    rate = network.rates()[1][:, None] + meeting
    value = jnp.log(meeting) + utility.log_slope(rate, slot)
    if form == "p2p":
        # A share 1 / y of the requesters holds the item: they gain nothing from meetings, and all of h(0) - H.
        holds = jnp.minimum(1 / counts, 1 - jnp.finfo(value.dtype).epsneg)
        parts = value + jnp.log1p(-holds), jnp.log(holds) + utility.log_shortfall(rate, slot)
        value = jnp.where(network.cache[:, None] > 0, jnp.logaddexp(*parts), value)
    value = jnp.where(reached, value, -jnp.inf)
    # A class that asks for nothing copies one that does, so that it cannot set the peak.
    asks = network.demand.sum(axis=1) > 0
    return jnp.take(value, jnp.where(asks, jnp.arange(network.classes), jnp.argmax(asks)), axis=-2)


def peak_counts(network: Network) -> Array:
    """The counts from 1 to the number of servers: all of them up to 512 servers, and a fine selection beyond."""
    most, rank = jnp.maximum(servers(network), 1), np.arange(1, _PEAK_COUNTS + 1)
    geometric = jnp.round(most ** (rank / _PEAK_COUNTS))
    return jnp.minimum(jnp.maximum(rank, geometric), most)


@functools.partial(jax.jit, static_argnames="form")
def _table(network: Network, counts: Array, form: str) -> Array:
    both = jnp.concatenate([peak_counts(network), jnp.where(counts > 0, counts, 1)])
    logs = log_reaction(network, both[:, None, None], form)
    peak = jax.lax.stop_gradient(logs[:_PEAK_COUNTS].max(axis=0))
    lift = jnp.where(jnp.isfinite(peak.max()), jnp.maximum(_FAINTEST_PEAK - peak.max(), 0), 0)
    values = jnp.exp(jnp.minimum(logs[_PEAK_COUNTS:] + lift, _LARGEST))
    return jnp.where(counts > 0, jnp.moveaxis(values, 0, -1), 0)


@double
def reaction(network: Network, counts: ArrayLike, form: str = "dedicated") -> Array:
    """The mandates that a request served after each of `counts` queries leaves, up to a constant factor.

        psi(y) = x phi(x)  at  x = servers / y
        phi(x) = d/dx H(mu + m x)                                             form="dedicated"
        phi(x) = d/dx [x / servers h(0) + (1 - x / servers) H(mu + m x)]      form="p2p"

    This is Theorem 4 and appendix A.5 of Reich and Chaintreau's technical report. Servers are the nodes with a cache,
    `m` is the mean rate at which the requester meets one, and `mu` its infrastructure rate. A count of 0 leaves none.

    The shape is (classes, items, counts), with an axis of length 1 where nothing differs. If a deadline is so long that
    `psi` would underflow at every count up to `servers`, the whole table is scaled up.
    """
    check_form(form)
    queries = floats(counts, "counts")
    if queries.ndim != 1 or (not is_traced(queries) and not np.all(np.isfinite(queries) & (queries >= 0))):
        raise InputError("counts must be a list of numbers of queries, finite and not negative")
    table: Any = _table(network, queries, form)
    if not is_traced(table):
        table = np.asarray(table)
        for axis in (0, 1):
            first = table.take([0], axis=axis)
            table = first if np.allclose(table, first, rtol=1e-12, atol=0) else table
    return table
