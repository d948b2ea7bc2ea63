"""The fluid model of each QCR and PSEPHOS policy of a scenario."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.host import cores
from jaxcache.model.network import Network
from jaxcache.policies import QCR, Psephos
from jaxcache.results.layout import Layout
from jaxcache.results.store import Location
from jaxcache.scenario import schema, timing
from jaxcache.scenario.build import Builder
from jaxcache.scenario.families import Family
from jaxcache.scenario.scenario import Scenario, Source
from jaxcache.simulation.delay.optimum import best_copies, welfare_of
from jaxcache.study import tasks
from jaxcache.study.conduct import Options, conduct
from jaxcache.study.plan import Plan, Values
from jaxcache.study.relaxed import relaxed_optima
from jaxcache.study.yardstick import STILL_NOTE, add_note, changes_in_time
from jaxcache.theory.fluid import Trajectory, psephos_fluid, qcr_fluid

_CHUNK_SHARES = 2**12  # classes times items, over the points of a chunk: a few seconds' work


def _integrate(network: Network, policy: Any, spec: schema.Spec, horizon: float) -> Trajectory:
    span: dict[str, Any] = {"horizon": horizon, "samples": spec.record_times + 1}
    if isinstance(policy, Psephos):
        rates: dict[str, Any] = {"reshuffle": policy.reshuffle, "vote_gain": policy.vote_gain}
        return psephos_fluid(network, **rates, **span, **dict(spec.fluid))
    given = policy.given_reaction()
    form = "dedicated" if given else policy.reaction
    return qcr_fluid(network, gain=policy.peak(), form=form, reaction=given, **span)


class FluidPlan(Plan):
    command = "fluid"

    def __init__(self, scenario: Scenario, progress: bool = False) -> None:
        self.labels = list(scenario.first.policies)
        self._horizons: set[float] = set()
        self._lyapunov = self._on_trace = self._changing = False
        super().__init__(scenario, progress)

    def examine(self, builder: Builder) -> Any:
        model = builder.model()
        self.note_sizes(node_class=model.classes, item=model.items)
        self._horizons.add(timing.horizon(builder))
        self._lyapunov |= builder.spec.fluid.lyapunov
        self._on_trace |= builder.contacts is not None
        self._changing |= changes_in_time(builder.spec)
        return model

    def examine_policy(self, label: str, policy: Any, model: Any) -> None:
        if not isinstance(policy, QCR | Psephos):
            self.labels = [other for other in self.labels if other != label]
        elif isinstance(policy, Psephos) and not (policy.reshuffle * model.infrastructure_rate).any():
            raise InputError(
                "the fluid model of PSEPHOS moves only at the infrastructure; make reshuffle and "
                "network.infrastructure_rate positive"
            )
        elif isinstance(policy, QCR) and policy.gain == 0:
            raise InputError("gain is 0; it must be positive")
        elif type(policy) not in (QCR, Psephos):
            message = f"the fluid model of {label} is that of its built-in base class; only a run follows its own rules"
            warnings.warn(message, JaxcacheWarning, stacklevel=2)

    def lay_out(self, layout: Layout) -> None:
        if not self.labels:
            raise InputError("only qcr and psephos have fluid models; add a policy of one of these kinds")
        if self._on_trace:
            add_note(layout, "The fluid models and their optimum assume Poisson contacts at the trace's rates.")
        if self._changing:
            add_note(layout, STILL_NOTE)
        layout.label("policy", self.labels)
        samples = self.scenario.first.record_times + 1
        layout.label_times([np.linspace(0, horizon, samples) for horizon in sorted(self._horizons)])
        self.add_variables(
            layout, "fluid_welfare", "fluid_allocation", *["lyapunov"] * self._lyapunov, "relaxed_welfare"
        )

    def threads(self) -> int:
        return cores()

    def chunk_shape(self, threads: int, chunk_size: int | None) -> dict[str, int]:
        most = _CHUNK_SHARES // (self.sizes["node_class"] * self.sizes["item"])
        return tasks.block_of(chunk_size or min(self.total() // (4 * threads), most), self.swept_sizes)

    def solve_family(self, family: Family) -> Values:
        networks, spec = family.models(), family.first.spec
        horizons = np.broadcast_to(family.horizons(), len(family))
        makers = [family.policies(label).make for label in self.labels]
        paths = [
            [_integrate(network, make(row), spec, horizons[row]) for make in makers]
            for row, network in enumerate(networks)
        ]
        rows = {
            "fluid_welfare": np.array([[path.welfare for path in point] for point in paths]),
            "fluid_allocation": np.array([[path.allocation for path in point] for point in paths]),
        }
        if spec.fluid.lyapunov:
            none = np.full(spec.record_times + 1, np.nan)
            rows["lyapunov"] = np.array([[none if p.lyapunov is None else p.lyapunov for p in own] for own in paths])
        copies = best_copies(networks)
        best = relaxed_optima(networks, spec.solve, copies, welfare_of(networks, copies))
        return rows | {"relaxed_welfare": np.where(best.converged, best.welfare, np.nan)}


def fluid(
    scenario: Source = None,
    output: Location | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Integrate the fluid models from the uniform allocation up to the horizon. The arguments are those of `solve`."""
    options = Options(workers, scheduler, client, chunk_size, progress).checked()
    return conduct(FluidPlan(Scenario(scenario, overrides, progress), progress), output, options)
