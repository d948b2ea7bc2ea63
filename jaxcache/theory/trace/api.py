"""The welfare and the optimum on a trace, from what `read_contacts` and `read_requests` return."""

import functools
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxcache.errors import InputError
from jaxcache.model.network import Network
from jaxcache.model.precision import floats
from jaxcache.model.pytree import is_traced
from jaxcache.theory.trace.layout import lay_out
from jaxcache.theory.trace.optimum import TraceOptimum, best_on_trace, fitted_placement, whole_welfare
from jaxcache.theory.trace.replay import Log, TraceReplay
from jaxcache.theory.trace.welfare import evaluate


def _network(contacts: Any, requests: Any, network: Network | None, keywords: dict[str, Any]) -> Network:
    if not hasattr(contacts, "meetings"):
        raise InputError(f"contacts is a {type(contacts).__name__}; give what read_contacts returns")
    if requests is not None and not hasattr(requests, "clients"):
        raise InputError(f"requests is a {type(requests).__name__}; give what read_requests returns")
    if requests is not None and len(requests.clients) > contacts.nodes:
        raise InputError(
            f"the log has {len(requests.clients)} clients but the trace has {contacts.nodes} nodes; "
            f"read it with top_clients={contacts.nodes}"
        )
    if network is not None:
        if keywords:
            raise InputError(f"{min(keywords)} is given beside a network; give a network or its keywords, not both")
        return network
    if requests is not None:
        if "demand" in keywords:
            raise InputError("demand is given beside a log of requests, which takes its place; leave one out")
        rates = requests.demand()
        keywords = keywords | {"demand": np.pad(rates, [(0, contacts.nodes - len(rates)), (0, 0)])}
    if missing := {"cache", "demand", "utility"} - keywords.keys():
        raise InputError(f"{min(missing)} is missing; give a network, or cache, demand and utility")
    return Network(nodes=np.ones(contacts.nodes), contact_rate=0.0, **keywords)


def _numbers(contacts: Any, network: Network) -> np.ndarray:
    """The network's number for each node of the trace."""
    if is_traced(network.nodes):
        raise InputError("on a trace, network.nodes must be plain numbers; build the network inside your function")
    if network.classes in (1, contacts.nodes) and network.nodes.sum() == contacts.nodes:
        return np.arange(contacts.nodes)
    classes = contacts.class_rates()
    if not np.array_equal(network.nodes, classes.sizes):
        raise InputError(
            f"network.nodes is {network.nodes.tolist()}; give one class of {contacts.nodes} nodes, a class for each "
            f"node, or the trace's own classes of {classes.sizes.tolist()}"
        )
    return np.argsort(np.argsort(classes.index, kind="stable"))


@functools.lru_cache(maxsize=2)  # the same replay again finds its layout ready
def _cached_replay(
    contacts: Any, requests: Any, numbers: tuple[int, ...], warmup: float, until: float | None, cyclic: bool
) -> TraceReplay:
    number = np.array(numbers)
    if until is None:  # just past the end, so that a request at that moment counts
        until = np.nextafter(min(trace.duration for trace in (contacts, requests) if trace is not None), np.inf)
    elif not cyclic and until > np.nextafter(contacts.duration, np.inf):
        raise InputError(f"until is {until:g} but the trace ends at {contacts.duration:.10g}; lower it, or set cyclic")
    time, first, second = contacts.meetings()
    period = float(np.nextafter(contacts.duration, np.inf)) if cyclic else None
    log = None if requests is None else Log(requests.time, number[requests.client], requests.item)
    return TraceReplay(time, number[first], number[second], warmup, float(until), period, log)


def _replay(contacts: Any, requests: Any, number: np.ndarray, warmup: Any, until: Any, cyclic: bool) -> TraceReplay:
    if is_traced(warmup, until):
        raise InputError("warmup and until decide which requests count; give them as plain numbers")
    until = None if until is None else float(until)
    return _cached_replay(contacts, requests, tuple(number.tolist()), float(warmup), until, bool(cyclic))


def trace_welfare(
    contacts: Any,
    placement: ArrayLike,
    network: Network | None = None,
    *,
    requests: Any = None,
    warmup: float = 0.0,
    until: float | None = None,
    cyclic: bool = False,
    sample: int | None = None,
    seed: int = 0,
    return_error: bool = False,
    **keywords: Any,
) -> Any:
    """The mean worth of a request on a replayed trace, if the caches never change. It is what `run` would measure.

    It works under `jit`, `vmap` and `grad`, in the placement, the demand, the infrastructure rate and the utility.

    Args:
        contacts: what `read_contacts` returns.
        placement: for each node of the trace and each item, 1 if it holds it and 0 if not, or the chance that it does.
            It is taken as it is, whatever the size of the caches.
        network: a `Network` with one class, with a class for each node, or with the trace's own classes. Its contact
            rate is not used. In its place, give its `keywords` but for `nodes` and `contact_rate`.
        requests: what `read_requests` returns, to replay in place of Poisson requests. Client `k` is node `k`.
        warmup, until: requests count from the one up to the other, by default the end of the trace.
        cyclic: whether the trace starts again when it ends.
        sample, seed: how many request times to draw, and from which seed. By default none are, unless the trace is too
            large to do exactly.
        return_error: whether to return the standard error too, as `(welfare, error)`. It is 0 without sampling.

    >>> contacts = read_contacts(pd.DataFrame({"t": [0, 100], "i": ["a", "a"], "j": ["b", "b"]}))
    >>> print(f"{trace_welfare(contacts, [[1], [0]], cache=1, demand=[1], utility=Step(30), until=80):.4f}")
    0.5625
    """
    network = _network(contacts, requests, network, keywords)
    number = _numbers(contacts, network)
    shares = floats(placement, "placement")
    if shares.shape != (contacts.nodes, network.items):
        raise InputError(f"placement has shape {shares.shape}; give {contacts.nodes} nodes by {network.items} items")
    if not is_traced(shares) and not ((shares >= -1e-9) & (shares <= 1 + 1e-9)).all():
        raise InputError("placement holds the chance that a node has an item; give numbers from 0 to 1")
    layout = lay_out(network, _replay(contacts, requests, number, warmup, until, cyclic), sample, seed)
    found = evaluate(network, layout, shares[np.argsort(number)])
    return found if return_error else found.welfare


def trace_optimum(
    contacts: Any,
    network: Network | None = None,
    *,
    requests: Any = None,
    warmup: float = 0.0,
    until: float | None = None,
    cyclic: bool = False,
    min_copies: int = 0,
    fit: tuple[float, float] | None = None,
    sample: int | None = None,
    seed: int = 0,
    **keywords: Any,
) -> TraceOptimum:
    """The best fixed placement on a replayed trace, its welfare, and a bound that no fixed placement exceeds.

    The arguments are those of `trace_welfare`, and:

    Args:
        min_copies: the fewest copies of each item.
        fit: two times. The placement is then the best for the contacts between them alone. The welfare and the bound
            are still those of the requests from `warmup` up to `until`.
    """
    network = _network(contacts, requests, network, keywords)
    number = _numbers(contacts, network)
    replay = _replay(contacts, requests, number, warmup, until, cyclic)
    fitted = None if fit is None else fitted_placement(network, replay, fit, min_copies, sample, seed)
    best = best_on_trace(network, replay, min_copies, sample, seed)
    if fitted is not None:
        welfare, error = whole_welfare(network, replay, fitted, sample, seed)
        best = TraceOptimum(fitted, welfare, max(best.bound, welfare), error)
    return best._replace(placement=best.placement[number])
