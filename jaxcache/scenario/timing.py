"""The span of a study and its replayed events: what the simulator needs beyond the model."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcache.engine.source import Replay
from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.model.precision import double
from jaxcache.model.utility import Utility
from jaxcache.scenario.build import Builder
from jaxcache.simulation.cost.study import CostStudy, link_events
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.setup import Timeline

_SETTLED = 1e-3  # of its whole fall, what a utility may have left to lose once a trace has ended


def horizon(builder: Builder) -> float:
    """The scenario's horizon, or else the end of the shorter trace."""
    spec = builder.spec
    spans = [trace.duration for trace in (builder.contacts, builder.log) if trace is not None]
    ends = {
        "network.trace": None if spec.network.memoryless or spec.network.cyclic else builder.contacts,
        "demand.trace": builder.log if spec.demand.replay else None,
    }
    if spec.horizon is None and not spans:
        raise InputError("horizon is missing; add the time to simulate, at the top of the file")
    for key, trace in ends.items():
        if trace is not None and (spec.horizon or 0) > trace.duration:
            raise InputError(
                f"horizon is {spec.horizon:g} but {key} ends at {trace.duration:.10g} s; lower or remove it"
            )
    span = spec.horizon or float(np.nextafter(min(spans), np.inf))  # so that the last event is within it
    if spec.warmup >= span:
        raise InputError(f"warmup is {spec.warmup:g}, which is not before the horizon of {span:g}; shorten it")
    return span


@double
@jax.jit
def _settling_time(utility: Utility) -> Any:
    """The delay past which waiting on makes no difference, by bisection; huge for a utility without a floor."""
    top = jnp.where(jnp.isfinite(utility.at_zero()), utility.at_zero(), utility(1.0))

    def halve(_: Any, bounds: Any) -> Any:
        middle = jnp.sqrt(bounds[0] * bounds[1])
        left = (utility(middle) - utility.limit()) / (top - utility.limit())
        settled = jnp.all(jnp.isfinite(utility.limit()) & ~(left > _SETTLED))
        return jnp.where(settled, bounds[0], middle), jnp.where(settled, middle, bounds[1])

    return jax.lax.fori_loop(0, 48, halve, (1e-9, 1e15))[1]


def _cooldown(builder: Builder, utility: Utility, span: float) -> float:
    """On a trace that ends, requests stop counting while there is still time for their utility to settle."""
    spec, window = builder.spec, span - builder.spec.warmup
    if spec.cooldown is not None:
        if spec.cooldown >= window:
            raise InputError(f"cooldown is {spec.cooldown:g}, which leaves no time after the warm-up; shorten it")
        return spec.cooldown
    if builder.contacts is None or spec.network.memoryless or spec.network.cyclic:
        return 0.0
    needed = float(_settling_time(utility)) - (builder.contacts.duration - span)
    if needed > window / 2:
        warnings.warn(
            "the trace ends before this utility has settled, so a request that still waits then gets the worst value; "
            "set network.cyclic = true to replay it until all are served, or choose a cooldown",
            JaxcacheWarning,
            stacklevel=2,
        )
    return float(np.clip(needed, 0, window / 2))


@functools.lru_cache(maxsize=4)
def _replay(trace: Any, form: str, rank: bytes = b"") -> Replay:
    """A trace's events, shared by all the points that replay it."""
    if form == "requests":
        return Replay(trace.time, trace.client, trace.item)
    number = np.frombuffer(rank, np.int64)
    if form == "links":
        return link_events(trace.start, trace.end, number[trace.first], number[trace.second])
    time, first, second = trace.meetings()
    period = float(np.nextafter(trace.duration, np.inf)) if form == "cycle" else None
    return Replay(time, number[first], number[second], period=period)


def study(builder: Builder) -> DelayStudy | CostStudy:
    spec, span = builder.spec, horizon(builder)
    timeline = Timeline(span, spec.warmup, tuple(spec.record), spec.record_times)
    requests = _replay(builder.log, "requests") if builder.log is not None and spec.demand.replay else None
    form = "links" if spec.pricing else "cycle" if spec.network.cyclic else "meetings"
    replayed = builder.contacts is not None and not spec.network.memoryless
    contacts = _replay(builder.contacts, form, builder.rank.astype(np.int64).tobytes()) if replayed else None
    if spec.pricing is None:
        network = builder.network()
        return DelayStudy(network, timeline, contacts, requests, _cooldown(builder, network.utility, span))
    section = spec.network
    return CostStudy(
        builder.partition(), timeline, contacts, requests, section.hops, section.search_loss, builder.changes()
    )
