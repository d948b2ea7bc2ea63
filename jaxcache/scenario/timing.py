"""The span of a study and its replayed events: what the simulator needs beyond the model."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcache.engine.batch import Batch
from jaxcache.engine.source import Replay
from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.model.network import spread
from jaxcache.model.utility import Utility
from jaxcache.policies import KINDS
from jaxcache.scenario import changing
from jaxcache.scenario.build import Builder
from jaxcache.scenario.schema import Spec
from jaxcache.simulation.cost.study import CostStudy, link_events
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.setup import Timeline

_SETTLED = 1e-3  # of its whole fall, what a utility may have left to lose once a trace has ended


def horizon(builder: Builder) -> float:
    """The scenario's horizon, or else the end of the shorter trace."""
    spec = builder.spec
    contacts_end = None if builder.contacts is None else builder.contacts.duration
    log_end = None if builder.log is None else float(np.round(builder.log_start + builder.log.duration, 6))
    spans = [end for end in (contacts_end, log_end) if end is not None]
    ends = {
        "network.trace": None if spec.network.memoryless or spec.network.cyclic else contacts_end,
        "demand.trace": log_end if spec.demand.replay else None,
    }
    if spec.horizon is None and not spans:
        raise InputError("horizon is missing; add the time to simulate, at the top of the file")
    for key, end in ends.items():
        if end is not None and (spec.horizon or 0) > end:
            raise InputError(f"horizon is {spec.horizon:g} but {key} ends at {end:.10g} s; lower or remove it")
    span = spec.horizon or float(np.nextafter(min(spans), np.inf))  # so that the last event is within it
    if spec.warmup >= span:
        raise InputError(f"warmup is {spec.warmup:g}, which is not before the horizon of {span:g}; shorten it")
    return span


def _settling_time(utility: Utility) -> Any:
    """The delay past which waiting on makes no difference, by bisection; huge for a utility without a floor."""
    top = jnp.where(jnp.isfinite(utility.at_zero()), utility.at_zero(), utility(1.0))

    def halve(_: Any, bounds: Any) -> Any:
        middle = jnp.sqrt(bounds[0] * bounds[1])
        left = (utility(middle) - utility.limit()) / (top - utility.limit())
        settled = jnp.all(jnp.isfinite(utility.limit()) & ~(left > _SETTLED))
        return jnp.where(settled, bounds[0], middle), jnp.where(settled, middle, bounds[1])

    return jax.lax.fori_loop(0, 48, halve, (1e-9, 1e15))[1]


def _cooldown(builder: Builder, utilities: Batch[Utility], timeline: Timeline) -> Any:
    """On a trace that ends, requests stop counting while there is still time for their utility to settle."""
    spec, window = builder.spec, timeline.horizon - timeline.warmup
    if spec.cooldown is not None:
        if np.any(spec.cooldown >= window):
            raise InputError(f"cooldown is {spec.cooldown:g}, which leaves no time after the warm-up; shorten it")
        return spec.cooldown
    if builder.contacts is None or spec.network.memoryless or spec.network.cyclic:
        return 0.0
    needed = utilities.map(_settling_time).tree - (builder.contacts.duration - timeline.horizon)
    if np.any(needed > window / 2):
        warnings.warn(
            "the trace ends before this utility has settled, so a request that still waits then gets the worst value; "
            "set network.cyclic = true to replay it until all are served, or choose a cooldown",
            JaxcacheWarning,
            stacklevel=2,
        )
    return np.clip(needed, 0, window / 2)


@functools.lru_cache(maxsize=4)
def _replayed_requests(log: Any, start: float) -> Replay:
    return Replay(np.round(log.time + start, 6) if start else log.time, log.client, log.item)


@functools.lru_cache(maxsize=4)
def _replayed_contacts(trace: Any, form: str, rank: bytes) -> Replay:
    """A trace's events, shared by all the points that replay it."""
    number = np.frombuffer(rank, np.int64)
    if form == "links":
        return link_events(trace.start, trace.end, number[trace.first], number[trace.second])
    time, first, second = trace.meetings()
    period = float(np.nextafter(trace.duration, np.inf)) if form == "cycle" else None
    return Replay(time, number[first], number[second], period=period)


def _replays(builder: Builder) -> tuple[Replay | None, Replay | None]:
    spec, contacts, requests = builder.spec, None, None
    if builder.contacts is not None and not spec.network.memoryless:
        form = "links" if spec.pricing else "cycle" if spec.network.cyclic else "meetings"
        contacts = _replayed_contacts(builder.contacts, form, builder.rank.astype(np.int64).tobytes())
    if builder.log is not None and spec.demand.replay:
        requests = _replayed_requests(builder.log, builder.log_start)
    return contacts, requests


def _own_series(spec: Spec) -> tuple[str, ...]:
    """The names in `record` that a policy has among its `records`."""
    kinds = [keys.get("kind", label) for label, keys in spec.policies.items()]
    classes = [KINDS.get(kind) if isinstance(kind, str) else kind for kind in kinds]
    return tuple(name for name in spec.record if any(name in getattr(kind, "records", ()) for kind in classes))


def study(builder: Builder) -> DelayStudy | CostStudy:
    """The study at one point, checked."""
    return assemble(builder, Batch(builder.model()), horizon(builder))


def assemble(builder: Builder, models: Batch[Any], span: Any) -> DelayStudy | CostStudy:
    """The study of some models. The horizon `span`, and the builder's other times, may have an entry for each."""
    spec = builder.spec
    timeline = Timeline(span, spec.warmup, tuple(spec.record), spec.record_times, _own_series(spec))
    if spec.pricing is not None:
        hops, search_loss = spec.network.hops, spec.network.search_loss
        return CostStudy(
            models.tree, timeline, *_replays(builder), hops, search_loss, builder.changes(), builder.member
        )
    cooldown = _cooldown(builder, models.apply(lambda network: network.utility), timeline)
    sizes = builder.sizes()
    if sizes is not None:
        sizes = spread(sizes, (builder.items,), "demand.sizes", f"an entry for each of the {builder.items} items")
    delays = None if spec.delays is None else np.unique(spec.delays)
    steady = DelayStudy(models.tree, timeline, *_replays(builder), cooldown, sizes, delays, builder.member)
    return dataclasses.replace(
        steady,
        changes=changing.changes(builder, span),
        turnover=changing.turnover(builder, models.first, span),
        churn=changing.churn(builder),
    )
