"""The `[policies]` of a scenario, as objects of their classes."""

import dataclasses
import functools
import inspect
import typing
from typing import Any

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from jaxcache.errors import InputError, suggest
from jaxcache.policies import COST_KINDS, DELAY_KINDS, KINDS, Fixed
from jaxcache.scenario.schema import Spec, unknown_key, wrong_value
from jaxcache.simulation.cost.hooks import CostPolicy
from jaxcache.simulation.delay.hooks import DelayPolicy
from jaxcache.simulation.policy import Policy


@functools.cache
def _fields(kind: type) -> dict[str, TypeAdapter[Any]]:
    if not dataclasses.is_dataclass(kind):
        return {}
    hints = typing.get_type_hints(kind, include_extras=True)
    config = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    return {field.name: TypeAdapter(hints[field.name], config=config) for field in dataclasses.fields(kind)}


def _required(kind: type) -> list[str]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [field.name for field in fields if field.init and field.default is field.default_factory]


def _kind(name: Any, section: str, of_delay: bool) -> type[Policy]:
    """The class that a name stands for in this kind of study."""
    fitting, base = (DELAY_KINDS, DelayPolicy) if of_delay else (COST_KINDS, CostPolicy)
    kind = (KINDS | fitting).get(name) if isinstance(name, str) else name
    if not (isinstance(kind, type) and issubclass(kind, DelayPolicy | CostPolicy)):
        raise InputError(
            f"{section}: there is no kind of policy {name!r}; set its kind, or {suggest(str(name), fitting)}"
        )
    if not issubclass(kind, base):
        own, other = ("delay", "cost") if of_delay else ("cost", "delay")
        raise InputError(
            f"{section} is a policy for {other}, but this is a study of {own}; use one of: {', '.join(fitting)}"
        )
    return kind


def _class_by_class(rows: list[Any], rank: np.ndarray | None, section: str) -> list[Any]:
    """Rows for the nodes of a trace, in the model's order. A wrong number of them is left for the policy to refuse."""
    if rank is None:
        raise InputError(f"{section}.holdings has a row for each node of the trace; remove network.by_class")
    return [rows[node] for node in np.argsort(rank)] if len(rows) == len(rank) else rows


def make_policy(spec: Spec, label: str, rank: np.ndarray | None = None, /, **changes: Any) -> Policy:
    """The policy of a label, with its keys checked against the fields of its class. `rank` is that of a `Builder`."""
    keys, section = spec.policies[label] | changes, f"policies.{label}"
    kind = _kind(keys.pop("kind", label), section, of_delay=spec.pricing is None)
    fields = _fields(kind)  # type: ignore[arg-type]
    for key, value in keys.items():
        if key not in fields and key in inspect.get_annotations(kind) and "__dataclass_fields__" not in vars(kind):
            raise InputError(f"{section}.{key} is no field of {kind.__name__}; put @dataclass above the class")
        if key not in fields:
            raise unknown_key(section, key, fields)
        try:
            keys[key] = fields[key].validate_python(value, strict=type(value) in (bool, str))
        except ValidationError as error:
            raise wrong_value(f"{section}.{key}", error.errors()) from None
    if missing := [name for name in _required(kind) if name not in keys]:
        raise InputError(f"{section}.{missing[0]} is missing; add it")
    if issubclass(kind, Fixed) and spec.network.by_class and "holdings" in keys:
        keys["holdings"] = _class_by_class(keys["holdings"], rank, section)
    try:
        return kind(**keys)
    except TypeError as error:
        raise InputError(f"{section}: {error}") from None
