"""The `[policies]` of a scenario, as objects of their classes."""

import dataclasses
import functools
import typing
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError

from jaxcache.errors import InputError, suggest
from jaxcache.policies import KINDS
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


def make_policy(spec: Spec, label: str, **changes: Any) -> Policy:
    """The policy of a label, with its keys checked against the fields of its class."""
    keys, section = spec.policies[label] | changes, f"policies.{label}"
    name = keys.pop("kind", label)
    kind: Any = KINDS.get(name) if isinstance(name, str) else name
    if not (isinstance(kind, type) and issubclass(kind, DelayPolicy | CostPolicy)):
        raise InputError(
            f"{section}: there is no kind of policy {name!r}; set its kind, or {suggest(str(name), KINDS)}"
        )
    base, own, other = (DelayPolicy, "delay", "cost") if spec.pricing is None else (CostPolicy, "cost", "delay")
    if not issubclass(kind, base):
        fitting = ", ".join(name for name, kind in KINDS.items() if issubclass(kind, base))
        raise InputError(f"{section} is a policy for {other}, but this is a study of {own}; use one of: {fitting}")
    fields = _fields(kind)  # type: ignore[arg-type]
    for key, value in keys.items():
        if key not in fields:
            raise unknown_key(section, key, fields)
        try:
            keys[key] = fields[key].validate_python(value, strict=type(value) in (bool, str))
        except ValidationError as error:
            raise wrong_value(f"{section}.{key}", error.errors()) from None
    try:
        return kind(**keys)
    except TypeError as error:
        raise InputError(f"{section}: {error}") from None
