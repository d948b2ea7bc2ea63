"""The keys of a scenario, their types, and the message for a wrong one."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from jaxcache.errors import InputError, suggest
from jaxcache.traces.options import ContactOptions, RequestOptions

Flag = Annotated[bool, Field(strict=True)]
Amount = Annotated[float, Field(strict=True, ge=0, allow_inf_nan=False)]
Positive = Annotated[Amount, Field(gt=0)]
Tail = Annotated[Amount, Field(gt=1)]
Index = Annotated[int, Field(strict=True, ge=0)]
Count = Annotated[Index, Field(gt=0)]
Items = list[Index] | list[list[Index]]
Weights = list[Amount] | list[list[Amount]]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class ChurnSection(Section):
    online: Positive | list[Positive]
    offline: Amount | list[Amount]
    tail: Tail | list[Tail] | None = None
    lose_cache: Flag = False


class NetworkSection(ContactOptions):
    nodes: Count | list[Count] | None = None
    cache: Amount | list[Amount]
    contact_rate: Amount | list[list[Amount]] | None = None
    infrastructure_rate: Amount | list[Amount] = 0.0
    permanent: Items = Field(default_factory=list)
    blacklist: Items = Field(default_factory=list)
    trace: Any = None
    by_class: Flag = False
    memoryless: Flag = False
    cyclic: Flag = False
    hops: Count | None = None
    search_loss: Annotated[Amount, Field(le=1)] = 0.0
    churn: ChurnSection | None = None


class Change(Section):
    time: Amount
    swap: list[Annotated[list[Index], Field(min_length=2, max_length=3)]] | None = None
    zipf: Amount | list[Amount] | None = None
    popularity: Weights | None = None


class TurnoverSection(Section):
    every: Positive
    source: Index | None = None


class DemandSection(RequestOptions):
    items: Count | None = None
    zipf: Amount | list[Amount] | None = None
    popularity: Weights | None = None
    rate: Amount | list[Amount] = 1.0
    shuffle: Index = 0
    sizes: list[Positive] | Literal["trace"] | None = None
    changes: list[Change] = Field(default_factory=list)
    turnover: TurnoverSection | None = None
    trace: Any = None
    replay: Flag = True
    join: Literal["id", "position"] | None = None
    clock: Literal["shared", "own"] | None = None


class PricingSection(Section):
    rebate: Annotated[Amount, Field(le=1)]


class SolveSection(Section):
    tolerance: Positive = 1e-10
    max_steps: Count = 20_000
    starts: Count = 4
    allocation_sensitivity: Flag = False


class FluidSection(Section):
    lyapunov: Flag = False
    smoothing: Amount = 0.0


class Spec(Section):
    """One point of a sweep."""

    seed: Index = 0
    replicates: Count = 16
    precision: Positive | Annotated[dict[str, Positive], Field(min_length=1)] | None = None
    max_replicates: Count = 1024
    horizon: Positive | None = None
    warmup: Amount = 0.0
    cooldown: Amount | None = None
    slot: Positive | None = None
    record: list[str] = Field(default_factory=list)
    record_times: Count = 100
    delays: Annotated[list[Amount], Field(min_length=1)] | None = None
    network: NetworkSection
    demand: DemandSection
    utility: dict[str, Any] | None = None
    pricing: PricingSection | None = None
    policies: dict[str, dict[str, Any]] = Field(default_factory=dict)
    solve: SolveSection = Field(default_factory=SolveSection)
    fluid: FluidSection = Field(default_factory=FluidSection)


_SECTIONS: dict[str, type[BaseModel]] = {
    "": Spec,
    "network": NetworkSection,
    "demand": DemandSection,
    "demand.changes": Change,
    "demand.turnover": TurnoverSection,
    "network.churn": ChurnSection,
    "pricing": PricingSection,
    "solve": SolveSection,
    "fluid": FluidSection,
}
_ONLY_DELAY = (
    "network.contact_rate",
    "network.infrastructure_rate",
    "network.permanent",
    "network.blacklist",
    "network.memoryless",
    "network.cyclic",
    "network.churn",
    "demand.turnover",
    "slot",
    "cooldown",
    "delays",
)
_ONLY_COST = ("network.hops", "network.search_loss")


def unknown_key(section: str, name: str, known: Iterable[str]) -> InputError:
    homes = [home for home, model in _SECTIONS.items() if name in model.model_fields]
    mend = suggest(name, known) if known else "this table takes no other key"
    if homes and not (section.startswith("policies") and "did you mean" in mend):
        mend = f"it belongs under [{homes[0]}]" if homes[0] else "it belongs at the top, before the first [section]"
    return InputError(f"unknown key {f'{section}.{name}'.lstrip('.')}; {mend}")


def _short(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) < 60 else text[:56] + " ..."


def wrong_value(key: str, problems: list[Any]) -> InputError:
    """Of the forms that a key may take, speak of those that the value came closest to."""
    close = [p for p in problems if not p["type"].endswith(("_type", "literal_error"))]
    deepest = max(len(p["loc"]) for p in problems)
    chosen = close[:1] or [p for p in problems if len(p["loc"]) == deepest]
    rules = dict.fromkeys(p["msg"].removeprefix("Input should be ").removeprefix("Value error, ") for p in chosen)
    verb = "it should be " if chosen[0]["msg"].startswith("Input should be") else ""
    has = "holds" if any(isinstance(part, int) for part in chosen[0]["loc"]) else "is"
    return InputError(f"{key} {has} {_short(chosen[0]['input'])}; {verb}{' or '.join(rules)}")


def _explain(error: ValidationError) -> InputError:
    def place(problem: Any) -> tuple[str, str]:
        parts, depth = [part for part in problem["loc"] if isinstance(part, str)], 0
        while depth + 1 < len(parts) and ".".join(parts[: depth + 1]) in _SECTIONS:
            depth += 1
        return ".".join(parts[:depth]), parts[depth] if parts else ""

    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    section, name = place(problems[0])
    key = f"{section}.{name}".lstrip(".")
    if problems[0]["type"] == "extra_forbidden":
        return unknown_key(section, name, [*_SECTIONS[section].model_fields, *["sweep", "sample"] * (not section)])
    if problems[0]["type"] == "missing":
        return InputError(f"{key} is missing; add it")
    if key == "policies":
        return InputError("each policy must be a table: write [policies.qcr], with its keys below that line")
    return wrong_value(key, [problem for problem in problems if place(problem) == (section, name)])


def given(spec: Spec, key: str) -> bool:
    """Whether a key has been set to something other than its default."""
    section, _, name = key.rpartition(".")
    model = getattr(spec, section) if section else spec
    return bool(getattr(model, name) != type(model).model_fields[name].get_default(call_default_factory=True))


def _refuse(spec: Spec, keys: Iterable[str], why: str) -> None:
    for key in keys:
        if given(spec, key):
            raise InputError(f"{key} {why}")


def validate(data: dict[str, Any]) -> Spec:
    """The checked keys of one point."""
    try:
        spec = Spec.model_validate(data)
    except ValidationError as error:
        raise _explain(error) from None
    if (spec.utility is None) == (spec.pricing is None):
        raise InputError("give either [utility], for a study of delay, or [pricing], for one of cost")
    if spec.pricing is None:
        _refuse(spec, _ONLY_COST, "belongs to a study of cost, and [utility] makes this one of delay; remove it")
    else:
        _refuse(spec, _ONLY_DELAY, "belongs to a study of delay, and [pricing] makes this one of cost; remove it")
    if spec.network.trace is None:
        keys = [*ContactOptions.model_fields, "by_class", "memoryless", "cyclic", "hops"]
        _refuse(spec, (f"network.{key}" for key in keys), "applies to a trace; remove it, or give network.trace")
    else:
        _refuse(spec, ("network.nodes", "network.contact_rate"), "comes from network.trace; remove one of the two")
    if spec.demand.trace is None:
        keys = [*RequestOptions.model_fields, "replay"]
        _refuse(spec, (f"demand.{key}" for key in keys), "applies to a log; remove it, or give demand.trace")
    else:
        keys = ["items", "zipf", "popularity", "rate", "shuffle", *["changes", "turnover"] * spec.demand.replay]
        _refuse(spec, (f"demand.{key}" for key in keys), "comes from demand.trace; remove one of the two")
    if spec.demand.changes:
        _refuse(spec, ["demand.turnover"], "cannot go with demand.changes; remove one of the two")
    if spec.demand.trace is None or spec.network.trace is None:
        _refuse(spec, ("demand.join", "demand.clock"), "applies to a log beside a trace of contacts; remove it")
    for key, source in (("network.trace", spec.network.trace), ("demand.trace", spec.demand.trace)):
        if isinstance(source, bool | int | float | list | dict):
            raise InputError(f"{key} is {_short(source)}; it should be the path of a file")
    return spec
