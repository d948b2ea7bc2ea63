"""The best fixed placement on a replayed trace, and a bound that shows how close it is."""

from typing import NamedTuple

import numpy as np

from jaxcache.errors import InputError
from jaxcache.model.network import Network, node_classes, whole_nodes
from jaxcache.model.pytree import is_traced
from jaxcache.theory.trace.ascent import ascend, upper_bound
from jaxcache.theory.trace.coverage import Coverage, coverage
from jaxcache.theory.trace.layout import lay_out
from jaxcache.theory.trace.limits import NodeLimits
from jaxcache.theory.trace.replay import TraceReplay
from jaxcache.theory.trace.search import Search
from jaxcache.theory.trace.welfare import Estimate, evaluate

# What starving costs a request, in units of all that is at stake. Ascent needs slopes of like sizes; search does not.
_MILD_PENALTY, _HARSH_PENALTY = 3.0, 1e6
_MOST_KICKS = 300
_KICK_WORK = 5_000_000  # kicks times the circles, and the nodes by items, that each one looks at


class TraceOptimum(NamedTuple):
    """The best placement found on a trace."""

    placement: np.ndarray
    """Whether each node holds each item, as 0 or 1."""
    welfare: float
    bound: float
    """No fixed placement has a higher welfare. If request times were sampled, that holds to within about `error`."""
    error: float
    """The standard error of `welfare`, which is 0 unless request times were sampled."""


def _coverage(network: Network, replay: TraceReplay, sample: int | None, seed: int) -> Coverage:
    if is_traced(network):
        raise InputError("the best placement is whole, and cannot be traced; differentiate its welfare instead")
    return coverage(network, lay_out(network, replay, sample, seed))


def _place(problem: Coverage, limits: NodeLimits) -> np.ndarray:
    generator = np.random.default_rng(0)
    start = ascend(problem.penalised(_MILD_PENALTY), limits, generator)
    search = Search(problem.penalised(_HARSH_PENALTY), limits, start)
    search.settle(locked=[])
    search.explore(min(_MOST_KICKS, _KICK_WORK // (len(problem) + start.size)), generator)
    return search.held.astype(np.int64)


def whole_welfare(
    network: Network, replay: TraceReplay, placement: np.ndarray, sample: int | None = None, seed: int = 0
) -> Estimate:
    """The welfare of a placement that a search found, with the code that the search has compiled if it is exact.

    A sample is drawn anew, since the one that the placement was made for would flatter it.
    """
    layout = lay_out(network, replay, sample, seed)
    if layout.samples == 1:
        return Estimate(coverage(network, layout).welfare(placement), 0.0)
    return Estimate(*map(float, evaluate(network, lay_out(network, replay, sample, seed + 1), placement * 1.0)))


def best_on_trace(
    network: Network, replay: TraceReplay, min_copies: int = 0, sample: int | None = None, seed: int = 0
) -> TraceOptimum:
    """The best placement with at least `min_copies` of each item. Equal arguments give equal results.

    Of placements whose welfare is minus infinity, one that starves fewer requests ranks higher.
    """
    problem, limits = _coverage(network, replay, sample, seed), NodeLimits.of(network, min_copies)
    placement = _place(problem, limits)
    bound = upper_bound(problem.penalised(_MILD_PENALTY), limits, np.random.default_rng(0))
    welfare, error = whole_welfare(network, replay, placement, sample, seed)
    return TraceOptimum(placement, welfare, max(bound, welfare), error)


def check_fit(replay: TraceReplay, fit: tuple[float, float]) -> None:
    if np.shape(fit) != (2,) or not 0 <= fit[0] < fit[1] < np.inf:
        raise InputError(f"fit is {fit}; give two times, from and to, the first 0 or more and the second later")
    needed = {"the trace has no meeting": replay.time}
    if replay.log is not None:
        needed["the log has no request"] = replay.log.time
    for lack, times in needed.items():
        if not np.any((times >= fit[0]) & (times < fit[1])):
            raise InputError(f"fit is {list(fit)}, and {lack} in that span; choose another")


def fitted_placement(
    network: Network,
    replay: TraceReplay,
    fit: tuple[float, float],
    min_copies: int = 0,
    sample: int | None = None,
    seed: int = 0,
) -> np.ndarray:
    """The best placement for a planner who knows only the span `fit`, and expects it to repeat.

    With a log, the planner expects Poisson requests at the rates of that span.
    """
    check_fit(replay, fit)
    start, end = fit
    if replay.log is not None:
        node_class = node_classes(whole_nodes(network.nodes))
        replay.check(len(node_class), network.items)
        time, node, item = replay.log
        known = (time >= start) & (time < end)
        counts = np.zeros(network.demand.shape)
        np.add.at(counts, (node_class[node[known]], item[known]), 1)
        network = network.replace(demand=counts / network.nodes[:, None] / (end - start))
    return _place(_coverage(network, replay.repeating(start, end), sample, seed), NodeLimits.of(network, min_copies))
