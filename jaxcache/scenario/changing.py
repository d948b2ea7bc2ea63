"""The keys of a study of delay whose world changes, checked: `demand.changes`, `demand.turnover`, `network.churn`."""

from typing import Any

import numpy as np

from jaxcache.errors import InputError
from jaxcache.model.network import Network
from jaxcache.scenario.build import Builder
from jaxcache.simulation.delay.churn import Churn

_MOST_REPLAYED_EPOCHS = 10_000  # each has an optimum of its own


def changes(builder: Builder, horizon: Any) -> tuple[tuple[float, np.ndarray], ...]:
    found = builder.changes() if builder.spec.demand.changes else ()
    for time, demand in found:
        if np.any(time >= horizon):
            raise InputError(
                f"demand.changes has the time {time:g}, which is not before the horizon of {np.min(horizon):g}; "
                "remove it, or lengthen horizon"
            )
        builder.network(demand)
    return found


def turnover(builder: Builder, network: Network, horizon: Any) -> Any:
    """The time between two new items, or None."""
    section = builder.spec.demand.turnover
    if section is None:
        return None
    if not (network.infrastructure_rate.any() or network.permanent.any(axis=0).all()):
        raise InputError(
            "new items need a place to appear; name a node as demand.turnover.source, or make "
            "network.infrastructure_rate positive"
        )
    replayed = builder.contacts is not None and not builder.spec.network.memoryless
    if replayed and (epochs := np.max(horizon / section.every)) > _MOST_REPLAYED_EPOCHS:
        raise InputError(
            f"{epochs:,.0f} new items on a replayed trace is past the limit of {_MOST_REPLAYED_EPOCHS:,}; "
            "raise demand.turnover.every, which is in seconds"
        )
    return section.every


def churn(builder: Builder) -> Churn | None:
    """None also where no node ever leaves."""
    section = builder.spec.network.churn
    if section is None:
        return None

    def of_classes(name: str) -> Any:
        value = getattr(section, name)
        at_each_point = isinstance(value, np.ndarray)
        numbers = value[:, None] if at_each_point else builder.by_class(value, f"network.churn.{name}")
        return numbers + np.zeros(len(builder.nodes))

    online, offline = of_classes("online"), of_classes("offline")
    tail = None if section.tail is None else of_classes("tail")
    return Churn(online, offline, tail, section.lose_cache) if offline.any() else None
