"""The fluid models: what PSEPHOS and Query Counting Replication do on average in a large network."""

import functools
import math
import warnings
from collections.abc import Callable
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
from jaxcache.model.snapshot import Elementwise
from jaxcache.model.welfare import item_parts, item_welfare
from jaxcache.theory.ascent import ascend, gradient
from jaxcache.theory.feasible import Feasible
from jaxcache.theory.reaction import check_form, log_reaction, peak_counts

_FEWEST_STEPS = 20_000
_MOST_STEPS = 5_000_000
_TURNOVER = 0.005  # the share of a cache that one step may replace
_PSEPHOS_SPANS = 20  # default horizons, in units of the slowest time constant
_QCR_SPANS = 100


class Trajectory(NamedTuple):
    """A fluid model at evenly spaced times, from 0 to the horizon.

    Attributes:
        time: (samples,).
        welfare: (samples,).
        allocation: the share of each class that holds each item, (samples, classes, items).
        lyapunov: on request, equation 42 of PSEPHOS, which cannot rise if the welfare is concave and all classes
            reshuffle at one rate.
        energy: with it, a function that cannot rise in any network.
    """

    time: Any
    welfare: Any
    allocation: Any
    lyapunov: Any = None
    energy: Any = None


def _positive(value: Any, name: str) -> Any:
    number = spread(value, (), name, "a number")
    if not is_traced(number) and number == 0:
        raise InputError(f"{name} is 0; it must be positive")
    return number


def _check_counts(samples: int, steps: int | None) -> None:
    if samples < 2 or (steps is not None and steps < 1):
        raise InputError("samples must be at least 2, and steps at least 1")


def _initial(network: Network, start: ArrayLike | None) -> Any:
    if start is None:
        return None
    shares = spread(start, network.demand.shape, "start", "a share for each class and item, or one row")
    if not is_traced(shares, network):
        low, high, total = double(Feasible.of)(network)
        if np.any((shares < low) | (shares > high)) or not np.allclose(shares.sum(axis=1), total[:, 0], atol=1e-6):
            raise InputError("start must hold shares from 0 to 1 that fill each cache and honour its item lists")
    return shares


def _substeps(turnovers: Any, samples: int, steps: int | None, reversible: bool) -> tuple[int | None, Any]:
    """Steps between two samples: a fixed count, which reverse-mode differentiation needs, or else a computed one."""
    if steps is None and reversible:
        steps = _FEWEST_STEPS
    if steps is not None:
        count = math.ceil(steps / (samples - 1))
        return (count, None) if reversible else (None, np.int64(count))
    numbers: Any = jnp if is_traced(turnovers) else np
    needed = turnovers / _TURNOVER
    if numbers is np and needed > _MOST_STEPS:
        warnings.warn(
            f"the fluid model needs {needed:.2g} steps for this horizon and takes {_MOST_STEPS:,}, so it is coarse; "
            "shorten the horizon or give steps",
            JaxcacheWarning,
            stacklevel=4,
        )
    return None, numbers.ceil(numbers.clip(needed, _FEWEST_STEPS, _MOST_STEPS) / (samples - 1)).astype(int)


def _integrate(step: Callable[[Any], Any], first: Any, samples: int, substeps: Any) -> Any:
    """The state at each sample. Differentiation keeps only those, and finds the states between them again."""

    @jax.checkpoint
    def advance(state: Any, _: None) -> tuple[Any, Any]:
        return jax.lax.fori_loop(0, substeps, lambda _, state: step(state), state), state

    last, earlier = jax.lax.scan(advance, first, length=samples - 1)
    return jax.tree.map(lambda earlier, last: jnp.concatenate([earlier, last[None]]), earlier, last)


def _trajectory(network: Network, horizon: Array, shares: Array) -> Trajectory:
    welfare = jax.lax.map(lambda shares: item_welfare(network, shares).sum(), shares)
    return Trajectory(jnp.linspace(0, horizon, len(shares)), welfare, shares)


def _lyapunov(network: Network, shares: Array, votes: Array, ratios: Array) -> tuple[Array, Array]:
    """Equation 42, and the energy. `ratios` is each class's reshuffling rate over the vote gain."""
    feasible = Feasible.of(network)
    value = item_parts(network, shares)[0].sum()
    # F*(v) = min <y, v> - W(y). The envelope theorem lets its derivative ignore how y moves.
    frozen, tilt = jax.lax.stop_gradient((network, votes))
    best = ascend(frozen, Feasible.of(frozen).centre(), 1e-10, 2000, momentum=network.classes > 1, tilt=tilt)[0].shares
    conjugate = jnp.sum(best * votes) - item_parts(network, best)[0].sum()
    top = feasible.corner(votes)
    lag = jnp.sum(shares * votes) - value - conjugate
    paper = jnp.sum(top * votes) - conjugate + lag / jnp.average(ratios[:, 0], weights=network.nodes)
    return paper, jnp.sum(ratios * (top - shares) * votes) - value


@functools.partial(jax.jit, static_argnames=("samples", "fixed", "lyapunov"))
def _psephos(
    network: Network,
    start: Array | None,
    rates: tuple[Array, Array],
    horizon: Array,
    smoothing: Array | None,
    computed: Array | None,
    *,
    samples: int,
    fixed: int | None,
    lyapunov: bool,
) -> Trajectory:
    feasible, substeps = Feasible.of(network), computed if fixed is None else fixed
    reshuffling, voting = rates[0][:, None], rates[1]
    interval = horizon / (samples - 1) / jnp.asarray(substeps)
    reshuffled, forgotten = -jnp.expm1(-reshuffling * interval), -jnp.expm1(-voting * interval)
    choice = feasible.high > feasible.low

    def marginal(shares: Array) -> Array:
        return jnp.where(choice, gradient(network, shares), 0)

    typical = marginal(feasible.centre()).mean(axis=1, keepdims=True)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shares, votes = state
        votes += forgotten * (marginal(shares) - votes)
        if smoothing is None:
            chosen = feasible.corner(votes)
        else:
            chosen, _ = feasible.project(votes / (smoothing * jnp.where(typical > 0, typical, 1)))
        return shares + reshuffled * (chosen - shares), votes

    first = feasible.centre() if start is None else start
    shares, votes = _integrate(step, (first, 0 * first), samples, substeps)
    trajectory = _trajectory(network, horizon, shares)
    if not lyapunov:
        return trajectory
    paper, energy = jax.lax.map(
        lambda state: _lyapunov(network, state[0], state[1], reshuffling / voting), (shares, votes)
    )
    return trajectory._replace(lyapunov=paper, energy=energy)


@double
def psephos_fluid(
    network: Network,
    *,
    reshuffle: ArrayLike = 1.0,
    vote_gain: ArrayLike = 0.001,
    horizon: ArrayLike | None = None,
    samples: int = 201,
    steps: int | None = None,
    start: ArrayLike | None = None,
    lyapunov: bool = False,
    smoothing: ArrayLike = 0.0,
) -> Trajectory:
    """Integrate equation 18 of Ioannidis, Massoulié and Chaintreau, from votes of 0.

        dx_i/dt = reshuffle mu_i (G(v_i) - x_i)          G: the items with the most votes
        dv_i/dt = vote_gain (dW/dx_i - v_i)

    The right-hand side jumps where votes tie, so the steps are fixed and exponential, which keeps `x` feasible.

    Args:
        reshuffle: the chance that a node reshuffles when it reaches the infrastructure, which it does at rate `mu_i`.
        vote_gain: the rate at which votes forget.
        horizon: by default 20 times the slowest of the time constants `1 / (reshuffle mu_i)` and `1 / vote_gain`.
        samples: how many times are recorded.
        steps: by default so many that one replaces at most 0.5% of a cache; 20,000 if smoothed and traced.
        start: the first allocation; uniform by default.
        lyapunov: whether to record `lyapunov` and `energy`.
        smoothing: if positive, `G` ramps from 0 to 1 over this share of a typical vote. Derivatives need it.
    """
    _check_counts(samples, steps)
    chance, gain = _positive(reshuffle, "reshuffle"), _positive(vote_gain, "vote_gain")
    width = spread(smoothing, (), "smoothing", "a number")
    rates = chance * network.infrastructure_rate
    numbers: Any = jnp if is_traced(rates, gain) else np
    if numbers is np and not rates.any():
        raise InputError("PSEPHOS reshuffles only at the infrastructure; make network.infrastructure_rate positive")
    slowest = numbers.where(rates > 0, numbers.minimum(rates, gain), gain).min()
    end = _PSEPHOS_SPANS / slowest if horizon is None else _positive(horizon, "horizon")
    smooth = is_traced(width) or bool(width > 0)
    first = _initial(network, start)
    reversible = smooth and is_traced(network, rates, gain, end, width, first)
    fixed, computed = _substeps(rates.max() * end, samples, steps, reversible)
    options = {"samples": samples, "fixed": fixed, "lyapunov": lyapunov}
    return _psephos(network, first, (rates, gain), end, width if smooth else None, computed, **options)


def _replicator(network: Network, gain: Any, form: str, reaction: Any) -> Callable[[Array], Array]:
    """The new copies for each node in unit time, as a function of the allocation."""
    meetings = network.rates()[0] * jnp.where(network.cache > 0, network.nodes, 0)
    with_servers, visits = meetings.sum(axis=1, keepdims=True), network.rates()[1][:, None]
    destinations = meetings / jnp.where(with_servers > 0, with_servers, 1)  # where a class's mandates go
    queries = with_servers + visits
    at_infrastructure = visits / jnp.where(queries > 0, queries, 1)  # the share of queries, which all succeed
    requests = network.nodes[:, None] * network.demand

    def log_mandates(counts: Array) -> Array:
        if reaction is None:
            return log_reaction(network, counts, form)
        values = reaction(counts)
        return jnp.where(values > 0, jnp.log(jnp.where(values > 0, values, 1)), -jnp.inf)

    scale: Any = 0.0
    if gain is not None:
        peak = log_mandates(peak_counts(network)[:, None, None]).max()
        scale = jnp.log(gain) - jnp.where(jnp.isfinite(peak), peak, 0)

    def replicate(shares: Array) -> Array:
        success = at_infrastructure + (1 - at_infrastructure) * (destinations @ shares)
        counts = 1 / jnp.maximum(success, 1e-30)
        mandates = jnp.exp(jnp.minimum(log_mandates(counts) + scale, 100))
        created = destinations.T @ jnp.where(success > 0, requests * mandates, 0) / network.nodes[:, None]
        return jnp.where(Feasible.of(network).movable(), created, 0)

    return replicate


@functools.partial(jax.jit, static_argnames=("form", "reaction", "samples", "fixed"))
def _qcr(
    network: Network,
    first: Array,
    gain: Any,
    horizon: Array,
    computed: Array | None,
    *,
    form: str,
    reaction: Any,
    samples: int,
    fixed: int | None,
) -> Trajectory:
    feasible, substeps = Feasible.of(network), computed if fixed is None else fixed
    interval = horizon / (samples - 1) / jnp.asarray(substeps)
    replicate = _replicator(network, gain, form, reaction)

    def step(shares: Array) -> Array:
        # Add the new copies, then evict the same share of every item. Its points of rest are exactly the equation's.
        grown = shares + interval * replicate(shares)
        return jnp.where(feasible.movable(), feasible.project(grown, grown)[0], shares)

    return _trajectory(network, horizon, _integrate(step, first, samples, substeps))


@functools.partial(jax.jit, static_argnames=("form", "reaction"))
def _turnover(network: Network, gain: Any, form: str, reaction: Any) -> tuple[Array, Array, Array]:
    """The uniform allocation, and the least and the greatest rate at which a class replaces its cache there."""
    feasible = Feasible.of(network)
    slots = (feasible.total - feasible.low.sum(axis=1, keepdims=True))[:, 0]
    rates = _replicator(network, gain, form, reaction)(feasible.centre()).sum(axis=1) / jnp.where(slots > 0, slots, 1)
    fastest = rates.max()
    slowest = jnp.where(rates > 0, rates, jnp.where(fastest > 0, fastest, 1)).min()  # of the classes that move at all
    return feasible.centre(), slowest, fastest


@double
def qcr_fluid(
    network: Network,
    *,
    gain: ArrayLike | None = 0.25,
    form: str = "dedicated",
    reaction: Callable[[Array], Array] | None = None,
    horizon: ArrayLike | None = None,
    samples: int = 201,
    steps: int | None = None,
    start: ArrayLike | None = None,
) -> Trajectory:
    """Integrate equation 7 of Reich and Chaintreau's technical report, for the copies `x_w` among `S` servers.

        dx_w/dt = D_w psi(S / x_w) - x_w / (cache S) sum_v D_v psi(S / x_v)          D: the whole network's demand

    No item grows past one copy a server. With classes, a requester's mandates go to the servers as often as it meets
    them, and its count is one over the share of its queries that succeed. A visit to the infrastructure is a query too.

    Args:
        gain: the peak of `psi` over counts from 1 to `S`. None leaves `psi` unscaled.
        form: which `psi` to derive from the utility, "dedicated" or "p2p".
        reaction: a `psi` of your own instead: a function of real counts, written with `jax.numpy`.
        horizon: by default 100 times the time in which the caches turn over under the uniform allocation.
        samples: how many times are recorded.
        steps: by default so many that one replaces at most 0.5% of a cache there; 20,000 if traced.
        start: the first allocation; uniform by default.
    """
    _check_counts(samples, steps)
    check_form(form)
    peak = None if gain is None else _positive(gain, "gain")
    first = _initial(network, start)
    reaction = None if reaction is None else Elementwise(reaction, {})
    uniform, slowest, fastest = double(_turnover)(network, peak, form, reaction)
    end = _QCR_SPANS / slowest if horizon is None else _positive(horizon, "horizon")
    fixed, computed = _substeps(fastest * end, samples, steps, is_traced(network, peak, end, first))
    options = {"form": form, "reaction": reaction, "samples": samples, "fixed": fixed}
    return _qcr(network, uniform if first is None else first, peak, end, computed, **options)
