"""Rough sizes of one point of a study, known before any policy is prepared."""

import numpy as np

from jaxcache.simulation.cost.setup import cost_bytes
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.delay.setup import delay_bytes
from jaxcache.simulation.delay.study import DelayStudy

_REACTION_COUNTS = 4096


def state_bytes(study: DelayStudy | CostStudy) -> int:
    """The memory of one running network."""
    return delay_bytes(study) if isinstance(study, DelayStudy) else cost_bytes(study)


def input_bytes(study: DelayStudy | CostStudy) -> int:
    """The memory of the arrays that a policy is given at one point, and that another point does not share."""
    if isinstance(study, CostStudy):
        return 2**12 + 40 * study.demands.size
    network, nodes = study.network, int(study.network.nodes.sum())
    by_item = any(shape[-1:] == (network.items,) for shape in network.utility.shapes().values())
    reaction = 8 * max(_REACTION_COUNTS, 16 * nodes) * network.classes * (network.items if by_item else 1)
    demands = (1 + len(study.changes)) * network.demand.size
    return 3 * reaction + 40 * (demands + network.contact_rate.size) + 3 * nodes * network.items


def events(study: DelayStudy | CostStudy) -> float:
    """The events of one network up to the horizon."""
    model = study.network if isinstance(study, DelayStudy) else study.partition
    rate = model.nodes @ model.demand.sum(axis=1)
    if isinstance(study, DelayStudy):
        network = study.network
        rate += network.nodes @ (network.contact_rate @ network.nodes / 2 + network.infrastructure_rate)
        if study.churn is not None:
            rate += network.nodes @ study.churn.switch_rate
        if study.turnover is not None:  # a new item looks at every node
            rate += network.nodes.sum() / study.turnover
    return float(np.multiply(rate, study.timeline.horizon))
