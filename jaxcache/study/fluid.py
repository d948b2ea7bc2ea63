"""The fluid model of each QCR and PSEPHOS policy of a scenario."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxcache.errors import InputError
from jaxcache.model.network import Network
from jaxcache.policies import QCR, Psephos
from jaxcache.results.store import Location, Store, save
from jaxcache.results.variables import RESERVED
from jaxcache.scenario import limits, schema, timing
from jaxcache.scenario.scenario import Scenario, Source
from jaxcache.study.identity import layout_of
from jaxcache.study.solve import models
from jaxcache.theory.fluid import Trajectory, psephos_fluid, qcr_fluid
from jaxcache.theory.optimum import optima


def _integrate(network: Network, policy: Any, spec: schema.Spec, horizon: float) -> Trajectory:
    span: dict[str, Any] = {"horizon": horizon, "samples": spec.record_times + 1}
    if isinstance(policy, Psephos):
        return psephos_fluid(
            network, reshuffle=policy.reshuffle, vote_gain=policy.vote_gain, **span, **dict(spec.fluid)
        )
    given = policy.given_reaction()
    return qcr_fluid(
        network, gain=policy.peak(), form="dedicated" if given else policy.reaction, reaction=given, **span
    )


def fluid(
    scenario: Source = None, output: Location | None = None, *, overrides: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Integrate the fluid models from the uniform allocation up to the horizon. The arguments are those of `run`."""
    study = Scenario(scenario, overrides, RESERVED)
    built, first = models(study), study.points[0]
    with study.blamed():
        labels = [
            label
            for label in first.policies
            if all(isinstance(schema.policy(spec, label), QCR | Psephos) for spec in study.points)
        ]
        if not labels:
            raise InputError("only qcr and psephos have fluid models; add a policy of one of these kinds")
        horizons = [timing.horizon(builder) for builder, _ in built]
        shares = sum(network.demand.size for _, network in built) * len(labels) * (first.record_times + 1)
        limits.check("bytes of results in memory", 8 * shares)
    layout = layout_of(study, "fluid")
    Store(output).check(layout)
    paths = []
    for (spec, settings), (_, network), horizon in zip(study.each(), built, horizons, strict=True):
        with study.blamed(settings):
            paths.append([_integrate(network, schema.policy(spec, label), spec, horizon) for label in labels])
    layout.label("policy", labels)
    layout.label_times([point[0].time for point in paths])
    layout.fill("fluid_welfare", [[path.welfare for path in point] for point in paths])
    layout.fill("fluid_allocation", [[path.allocation for path in point] for point in paths])
    if any(spec.fluid.lyapunov for spec in study.points):
        layout.fill(
            "lyapunov", [[np.nan * p.time if p.lyapunov is None else p.lyapunov for p in point] for point in paths]
        )
    best = optima([network for _, network in built])
    layout.fill("relaxed_welfare", [found.welfare if found.converged else np.nan for found in best])
    return save(layout, output)
