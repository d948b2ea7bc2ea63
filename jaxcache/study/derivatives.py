"""Derivatives of an optimum in the continuous keys of a scenario, for a family of points at once."""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcache.engine.batch import Batch
from jaxcache.engine.code import signature
from jaxcache.engine.memo import Memo
from jaxcache.scenario import keys, utilities
from jaxcache.scenario.build import Builder
from jaxcache.scenario.describe import describe
from jaxcache.scenario.families import Family

Parameters = dict[keys.Path, Any]

_CONTINUOUS = {
    "network": ("contact_rate", "infrastructure_rate", "cache"),
    "demand": ("zipf", "rate"),
    "pricing": ("rebate",),
}
_MOST_ENTRIES = 100  # a longer list gets no derivative for each of its entries
_functions = Memo(8)  # each is compiled once, for all the points that differ only in their continuous keys


def parameters(builder: Builder) -> Parameters:
    """The continuous keys in force at a point, each in the shape in which the scenario writes it."""
    spec = builder.spec
    found: Parameters = {}
    for section, names in _CONTINUOUS.items():
        for name in names:
            value = getattr(getattr(spec, section), name, None)
            unused = (name == "infrastructure_rate" and spec.pricing) or (name == "rate" and builder.log)
            if value is not None and not unused:
                found[section, name] = value
    if builder.contacts is None and spec.network.nodes is not None and len(builder.nodes) == builder.groups:
        found["network", "nodes"] = spec.network.nodes
    if spec.utility is not None:
        found |= utilities.parameters(spec.utility)
    return {path: np.asarray(value, float) for path, value in found.items()}


def entries(given: Parameters) -> dict[str, tuple[keys.Path, list[tuple[int, ...]]]]:
    """By its label, each number's key and its places there. The two halves of a symmetric matrix move together."""
    found = {}
    for path, value in given.items():
        key = "".join(f"[{part}]" if part.isdigit() else f".{part}" for part in path)[1:]
        for index in np.ndindex(value.shape if value.size <= _MOST_ENTRIES else (0,)):
            mirrored = key == "network.contact_rate" and len(set(index)) == 2
            if not (mirrored and index[0] > index[1]):
                place = "".join(f"[{k}]" for k, size in zip(index, value.shape, strict=True) if size > 1)
                found[key + place] = path, [index, index[::-1]] if mirrored else [index]
    return found


def _of_family(family: Family) -> Batch[Parameters]:
    first = parameters(family.builder)
    columns: Parameters = {}
    for swept, numbers in family.numbers.items():
        for path in (path for path in first if swept[: len(path)] == path):
            column = columns.setdefault(path, np.repeat(first[path][None], len(family), axis=0))
            column[(slice(None), *map(int, swept[len(path) :]))] = numbers
    return Batch.of(first, first | columns, len(family))


def _differentiated(
    builder: Builder, model: Any, value: Callable[..., Any], of_array: bool
) -> Callable[[Any], Parameters]:
    def value_at(given: Parameters, utility: Any, *rest: Any) -> Any:
        traced = builder.with_numbers(given)
        if utility is not None:
            traced = traced.with_numbers({("utility",): utilities.following(traced.spec.utility or {}, utility)})
        return value(traced.model(), *rest)

    def slopes(point: tuple[Parameters, Any, tuple[Any, ...]]) -> Parameters:
        given, utility, rest = point
        return (jax.jacfwd if of_array else jax.grad)(value_at)(given, utility, *rest)

    spec = builder.with_numbers(dict.fromkeys(parameters(builder), np.zeros(()))).spec
    apart: Any = {"network": {"trace"}, "demand": {"trace"}}
    fixed = spec.model_dump(include={"seed", "slot", "network", "demand", "utility"}, exclude=apart, warnings=False)
    traces = builder.contacts, builder.log
    key = value, json.dumps(describe(fixed)), traces, builder.member.tobytes(), signature(model)
    return _functions(key, lambda: slopes)


def derivatives(
    family: Family, models: Batch[Any], value: Callable[..., Any], *rest: Any, of_array: bool = False
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The numbers' labels, and at each point their values and the derivatives of `value(model, *rest)` in them."""
    given = _of_family(family)
    own = utilities.has_function(family.first.spec.utility)
    arguments = Batch.zip(
        given,
        models.apply(lambda model: model.utility if own else None),
        Batch.from_rows(rest) if rest else Batch((), len(family)),
    )
    function = _differentiated(family.builder, models.first, value, of_array)
    slopes, numbers = arguments.map(function, side_by_side=True).full(), given.full()
    found = entries(given.first)
    return (
        list(found),
        np.stack([numbers[path][(..., *places[0])] for path, places in found.values()], axis=1),
        np.stack([sum(slopes[path][(..., *place)] for place in places) for path, places in found.values()], axis=1),
    )
