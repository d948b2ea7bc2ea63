"""The optimum that a run's losses are taken against."""

from typing import Any

import numpy as np

from jaxcache.engine.batch import Batch
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.delay.optimum import best_copies, welfare_of
from jaxcache.theory.cost.best_placement import best_placement


def _least_cost(study: CostStudy) -> float:
    """The least cost of each epoch, weighted by the time that it counts for."""
    timeline = study.timeline
    edges = np.clip([0, *(time for time, _ in study.changes), np.inf], timeline.warmup, timeline.horizon)
    epochs = zip(study.demands, np.diff(edges) / np.ptp(edges), strict=True)
    return sum(share * best_placement(study.partition.replace(demand=demand)).cost for demand, share in epochs if share)


def optima(studies: Batch[Any]) -> dict[str, np.ndarray]:
    """The optimal welfare or cost of each study."""
    if isinstance(studies.first, CostStudy):
        firsts, rows = studies.apply(lambda study: (study.partition, study.timeline, study.changes)).distinct()
        return {"optimal_cost": np.array([_least_cost(studies[row]) for row in firsts])[rows]}
    networks = studies.apply(lambda study: study.network)
    return {"optimal_welfare": welfare_of(networks, best_copies(networks))}
