"""What a quick run does to a scenario. Compiling is nearly all that it costs, so studies share their loops."""

from typing import Any

Keys = dict[str, Any]
SHRINK = 0.02

# For each scenario: the policy that stands in for all of its own, and the keys that give its studies one shape.
_SHARED: dict[str, tuple[Keys, Keys]] = {
    "impatience": ({"kind": "uniform"}, {}),
    "trace": ({"kind": "uniform"}, {"demand.items": 10, "record": ["welfare"], "record_times": 4}),
    "two-communities": ({"kind": "psephos"}, {"record": ["welfare"], "record_times": 4}),
    "split-cache": ({"kind": "split", "selfish": 1}, {"record": ["copies"], "record_times": 2}),
}


def _labels(tables: Keys, keys: Keys) -> list[str]:
    added = [key.split(".")[1] for key in keys if key.startswith("policies.")]
    return [*keys.get("policies", tables["policies"]), *added]


def simplified(scenario: str, tables: Keys, keys: Keys, own: Keys) -> Keys:
    """The keys of a quick run. `own` come last; among them, `stand_in` is another policy to run under every label."""
    stand_in, shared = _SHARED[scenario]
    own = dict(own)
    policies = dict.fromkeys(_labels(tables, keys), own.pop("stand_in", stand_in))
    others = {key: value for key, value in keys.items() if not key.startswith("policies")}
    spans = {key: (tables | keys)[key] * SHRINK for key in ("horizon", "warmup") if "horizon" in tables}
    return {"policies": policies} | others | {"replicates": 2} | spans | shared | own
