"""The optimum and its sensitivities at each point of a scenario, with no simulation."""

import copy
import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxcache.model.network import Network
from jaxcache.model.partition import Partition
from jaxcache.model.precision import double
from jaxcache.model.utility import Custom, Mixed, Utility
from jaxcache.results.store import Location, Store, save
from jaxcache.results.variables import RESERVED
from jaxcache.scenario import schema
from jaxcache.scenario.build import Builder
from jaxcache.scenario.describe import describe
from jaxcache.scenario.scenario import Scenario, Source
from jaxcache.study.identity import layout_of
from jaxcache.study.plan import best_welfare
from jaxcache.theory.cost.best_placement import best_placement
from jaxcache.theory.cost.split import best_split, relaxed_split
from jaxcache.theory.implicit import optimal_allocation, optimal_welfare
from jaxcache.theory.optimum import optima, optimum

_CONTINUOUS = {
    "network": ("contact_rate", "infrastructure_rate", "cache"),
    "demand": ("zipf", "rate"),
    "pricing": ("rebate",),
}
_MOST_ENTRIES = 100  # a longer list gets no derivative for each of its entries
Parameters = dict[str, Any]


def _utility_parameters(utility: Utility, key: str = "utility") -> Parameters:
    if isinstance(utility, Mixed):
        parts = (_utility_parameters(part, f"{key}.parts[{k}]") for k, part in enumerate(utility.parts))
        return {name: value for part in parts for name, value in part.items()}
    own = (
        utility.parameters
        if isinstance(utility, Custom)
        else {name: getattr(utility, name) for name in utility.varying}
    )
    return {f"{key}.{name}": value for name, value in own.items()}


def _utility_with(utility: Utility, given: Parameters, key: str = "utility") -> Utility:
    if isinstance(utility, Mixed):
        return utility.replace(
            parts=tuple(_utility_with(p, given, f"{key}.parts[{k}]") for k, p in enumerate(utility.parts))
        )
    if isinstance(utility, Custom):
        return utility.replace(parameters={name: given[f"{key}.{name}"] for name in utility.parameters})
    return utility.replace(**{name: given[f"{key}.{name}"] for name in utility.varying})


def _parameters(builder: Builder, model: Network | Partition) -> Parameters:
    """The continuous keys in force at a point."""
    spec, found = builder.spec, {}
    for section, names in _CONTINUOUS.items():
        for name in names:
            value = getattr(getattr(spec, section), name, None)
            unused = (name == "infrastructure_rate" and spec.pricing) or (name == "rate" and builder.log)
            if value is not None and not unused:
                found[f"{section}.{name}"] = np.asarray(value, float)
    if builder.contacts is None and spec.network.nodes is not None and len(builder.nodes) == builder.groups:
        found["network.nodes"] = np.asarray(spec.network.nodes, float)
    return found | (_utility_parameters(model.utility) if isinstance(model, Network) else {})


def _rebuilt(builder: Builder, utility: Utility | None, given: Parameters) -> Any:
    """The point's model with other values, which may be tracers, for its continuous keys."""
    other, sections = copy.copy(builder), {}
    for section, names in _CONTINUOUS.items():
        if changed := {name: given[f"{section}.{name}"] for name in names if f"{section}.{name}" in given}:
            sections[section] = getattr(builder.spec, section).model_copy(update=changed)
    other.spec = builder.spec.model_copy(update=sections)
    if "network.nodes" in given:
        other.nodes = jnp.atleast_1d(given["network.nodes"])
    return other.partition() if utility is None else other.network(_utility_with(utility, given))


class _Derivatives:
    """Compiled once for all the points that differ only in their continuous keys."""

    def __init__(self) -> None:
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def __call__(self, builder: Builder, model: Any, given: Parameters, value: Callable[..., Any], *rest: Any) -> Any:
        apart: Any = {section: {*names, "nodes", "trace"} for section, names in _CONTINUOUS.items()}
        shape = builder.spec.model_dump(include={"seed", "slot", "network", "demand"}, exclude=apart)
        key = value, json.dumps(describe(shape)), id(builder.contacts), id(builder.log), builder.member.tobytes()
        if key not in self._compiled:
            differentiate = jax.jacfwd if value is optimal_allocation else jax.grad
            function = differentiate(lambda given, utility, *rest: value(_rebuilt(builder, utility, given), *rest))
            self._compiled[key] = double(jax.jit(function))
        return self._compiled[key](given, getattr(model, "utility", None), *rest)


def _entries(given: Parameters, slopes: Parameters) -> dict[str, tuple[float, Any]]:
    """The value of and the derivative in each number. The two halves of a symmetric matrix move together."""
    entries = {}
    for key, value in given.items():
        for index in np.ndindex(value.shape if value.size <= _MOST_ENTRIES else (0,)):
            slope = np.asarray(slopes[key])[(..., *index)]
            if key == "network.contact_rate" and len(set(index)) == 2:
                if index[0] > index[1]:
                    continue
                slope = slope + slopes[key][(..., *index[::-1])]
            place = "".join(f"[{k}]" for k, size in zip(index, value.shape, strict=True) if size > 1)
            entries[key + place] = float(value[index]), slope
    return entries


def _relaxed_cost(partition: Partition) -> Any:
    return relaxed_split(partition).cost


def _solve_cost(builder: Builder, partition: Partition, derivatives: _Derivatives) -> dict[str, Any]:
    best = best_placement(partition)
    row = {
        "optimal_cost": best.cost,
        "optimal_copies": best.copies,
        "allocation": best.copies / partition.nodes[:, None],
    }
    if np.ptp(partition.cache) > 0:  # the split's formulas need one size of cache
        return row
    split, relaxed, given = best_split(partition), relaxed_split(partition), _parameters(builder, partition)
    row |= {
        "split_slots": split.slots,
        "split_cost": split.cost,
        "relaxed_cost": relaxed.cost,
        "relaxed_share": relaxed.share,
    }
    return row | _sensitivities(_entries(given, derivatives(builder, partition, given, _relaxed_cost)), relaxed.cost)


def _sensitivities(entries: dict[str, tuple[float, Any]], value: Any) -> dict[str, Any]:
    usable = value if np.isfinite(value) and value != 0 else np.inf
    return {
        "sensitivity": {key: slope for key, (_, slope) in entries.items()},
        "elasticity": {key: slope * number / usable for key, (number, slope) in entries.items()},
    }


def _solve_delay(builder: Builder, network: Network, found: Any, derivatives: _Derivatives) -> dict[str, Any]:
    copies, whole = best_welfare(network)
    if found.converged and not found.proved_global and found.welfare < whole - 1e-9 * abs(whole):
        settings = builder.spec.solve.model_dump(exclude={"allocation_sensitivity"})
        found = optimum(network, start=copies / network.nodes[:, None], **settings)  # it was only a local one
    row = {"optimal_welfare": whole, "optimal_copies": copies, "gap": found.gap}
    row |= {"converged": found.converged, "proved_global": found.proved_global}
    if not found.converged:
        return row | {"relaxed_welfare": np.nan, "allocation": np.nan * found.allocation}
    given = _parameters(builder, network)
    row |= {"relaxed_welfare": found.welfare, "allocation": found.allocation}
    row |= _sensitivities(
        _entries(given, derivatives(builder, network, given, optimal_welfare, found.allocation)), found.welfare
    )
    if builder.spec.solve.allocation_sensitivity:
        slopes = derivatives(builder, network, given, optimal_allocation, found.allocation)
        row["allocation_sensitivity"] = {key: slope for key, (_, slope) in _entries(given, slopes).items()}
    return row


def models(scenario: Scenario) -> list[tuple[Builder, Any]]:
    """Each point's builder and model. Policies are checked too, so that a misspelt key never passes."""
    built = []
    for spec, settings in scenario.each():
        with scenario.blamed(settings):
            builder = Builder(scenario, spec)
            built.append((builder, builder.model()))
            for label in spec.policies:
                schema.policy(spec, label)
    return built


def solve(
    scenario: Source = None, output: Location | None = None, *, overrides: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """The best placement, the optimum with fractional copies, and its derivative in every continuous key.

    The arguments are those of `run`. Where a solve does not converge it warns, and `relaxed_welfare` is NaN.
    """
    study = Scenario(scenario, overrides, RESERVED)
    built, derivatives = models(study), _Derivatives()
    layout = layout_of(study, "solve")
    Store(output).check(layout)
    if study.points[0].pricing is not None:
        rows = [_solve_cost(builder, partition, derivatives) for builder, partition in built]
    else:
        settings = [spec.solve.model_dump_json(exclude={"allocation_sensitivity"}) for spec in study.points]
        found: dict[int, Any] = {}
        for setting in set(settings):
            places = [place for place, own in enumerate(settings) if own == setting]
            found.update(zip(places, optima([built[k][1] for k in places], **json.loads(setting)), strict=True))
        rows = [_solve_delay(*built[place], found[place], derivatives) for place in range(len(built))]
    parameters = list(dict.fromkeys(key for row in rows for key in row.get("sensitivity", ())))
    if parameters:
        layout.label("parameter", parameters)
    for name, sample in {name: value for row in rows for name, value in row.items()}.items():
        if isinstance(sample, dict):
            blanks = [np.nan * row["allocation"] if name == "allocation_sensitivity" else np.nan for row in rows]
            values = [
                [row.get(name, {}).get(key, blank) for key in parameters]
                for row, blank in zip(rows, blanks, strict=True)
            ]
        else:
            values = [row.get(name, np.nan) for row in rows]
        layout.fill(name, values)
    return save(layout, output)
