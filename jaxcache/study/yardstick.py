"""The optimum that a run's losses are taken against."""

import warnings
from typing import Any

import numpy as np

from jaxcache.engine.batch import Batch
from jaxcache.errors import JaxcacheWarning
from jaxcache.results.layout import Layout
from jaxcache.scenario.schema import Spec
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.delay.optimum import best_copies, best_on_replay, welfare_of, why_not_on_trace
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.theory.cost.best_placement import best_placement

ON_TRACE = "welfare_bound", "optimal_welfare_stderr", "poisson_optimal_welfare"
STILL_NOTE = "These results are for the first popularity, with every node on; only a run follows changes and churn."


def _least_cost(study: CostStudy) -> float:
    """The least cost of each epoch, weighted by the time that it counts for."""
    timeline = study.timeline
    edges = np.clip([0, *(time for time, _ in study.changes), np.inf], timeline.warmup, timeline.horizon)
    epochs = zip(study.demands, np.diff(edges) / np.ptp(edges), strict=True)
    return sum(share * best_placement(study.partition.replace(demand=demand)).cost for demand, share in epochs if share)


def _on_trace(study: DelayStudy, poisson: float) -> tuple[float, float, float]:
    """The optimum, its bound and its standard error. Where a trace is not covered, the optimum is `poisson`."""
    if why_not_on_trace(study):
        return poisson, np.nan, np.nan
    best = best_on_replay(study)
    return best.welfare, best.bound, best.error


def _of_steady(studies: Batch[DelayStudy]) -> dict[str, np.ndarray]:
    networks = studies.apply(lambda study: study.network)
    poisson = welfare_of(networks, best_copies(networks))
    if studies.first.contacts is None:
        return {"optimal_welfare": poisson, "poisson_optimal_welfare": poisson}
    welfare, bound, error = np.transpose(list(map(_on_trace, studies, poisson)))
    found = {"optimal_welfare": welfare, "welfare_bound": bound, "optimal_welfare_stderr": error}
    return found | {"poisson_optimal_welfare": poisson}


def _of_epochs(studies: Batch[DelayStudy]) -> dict[str, np.ndarray]:
    """The mean of each study's epochs, weighted by the time that they count for."""
    epochs = [(row, share, epoch) for row, study in enumerate(studies) for share, epoch in study.epochs()]
    rows, shares, steady = zip(*epochs, strict=True)
    weighted = {name: np.array(shares) * values for name, values in _of_steady(Batch.stack(steady)).items()}
    means = {name: np.bincount(rows, values) for name, values in weighted.items()}
    if "optimal_welfare_stderr" in means:
        means["optimal_welfare_stderr"] = np.sqrt(np.bincount(rows, weighted["optimal_welfare_stderr"] ** 2))
    return means


def optima(studies: Batch[Any]) -> dict[str, np.ndarray]:
    """The optimal cost of each study, or its optimal welfare with what goes beside that on a trace."""
    if isinstance(studies.first, DelayStudy):
        steady = not studies.first.changes and studies.first.turnover is None
        return _of_steady(studies) if steady else _of_epochs(studies)
    firsts, rows = studies.apply(lambda study: (study.partition, study.timeline, study.changes)).distinct()
    return {"optimal_cost": np.array([_least_cost(studies[row]) for row in firsts])[rows]}


class TraceNotes:
    """Learns from the points that are checked whether they replay a trace, and whether its optimum covers them."""

    def __init__(self) -> None:
        self.replayed = False
        self._obstacle: str | None = None

    def note(self, study: DelayStudy | CostStudy) -> None:
        if isinstance(study, DelayStudy) and study.contacts is not None:
            self.replayed = True
            obstacles = (why_not_on_trace(epoch) for _, epoch in study.epochs())
            self._obstacle = self._obstacle or next(filter(None, obstacles), None)

    def label(self, layout: Layout) -> None:
        """Warn, and tell tables and figures, where the optimum falls back on Poisson contacts."""
        if self._obstacle:
            note = (
                f"Where there is no bound, the optimum assumes Poisson contacts at the trace's rates: {self._obstacle}."
            )
            warnings.warn(note, JaxcacheWarning, stacklevel=2)
            add_note(layout, note)


def mark_as_poisson(layout: Layout, *names: str) -> None:
    """Say in the long names of these variables that they come from the model, and not from the trace."""
    for name in layout.variables.keys() & names:
        variable = layout.variables[name]
        layout.variables[name] = variable._replace(long_name=f"{variable.long_name}, if contacts were Poisson")


def changes_in_time(spec: Spec) -> bool:
    return bool(spec.demand.changes or spec.demand.turnover or spec.network.churn)


def add_note(layout: Layout, note: str) -> None:
    """Add a sentence to what tables and figures say beside the optimum."""
    layout.attributes["optimum_note"] = f"{layout.attributes.get('optimum_note', '')} {note}".strip()
