"""What a quick run does to a scenario. Compiling is nearly all that it costs, so studies share their loops."""

import gc
import os
from typing import Any

import jax

Keys = dict[str, Any]
SHRINK = 0.005
_SERIES = {"record": ["welfare"], "record_times": 4}

# For each scenario: the policy that stands in for all of its own, and the keys that give its studies one shape.
# With one class of caches, the optimum needs no search.
_SHARED: dict[str, tuple[Keys, Keys]] = {
    "impatience": ({"kind": "uniform"}, {}),
    "trace": ({"kind": "uniform"}, {"demand.items": 10, "network.by_class": True} | _SERIES),
    "two-communities": ({"kind": "psephos"}, {"network.cache": [3, 0]} | _SERIES),
    "split-cache": ({"kind": "split", "selfish": 1}, {"demand.items": 100, "record": ["copies"], "record_times": 2}),
}


def compile_hastily() -> None:
    """Trade the speed of compiled code for that of compiling. Call this before JAX computes anything."""
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if jax.__version__.startswith("0.10."):  # the older code generator takes half the time; JAX 0.12 refuses the flag
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
    gc.set_threshold(100_000)  # tracing makes many objects, and few cycles


def _labels(tables: Keys, keys: Keys) -> list[str]:
    added = [key.split(".")[1] for key in keys if key.startswith("policies.")]
    return [*keys.get("policies", tables["policies"]), *added]


def simplified(scenario: str, tables: Keys, keys: Keys, own: Keys) -> Keys:
    """The keys of a quick run. `own` come last; among them, `stand_in` is another policy to run under every label."""
    stand_in, shared = _SHARED[scenario]
    own = dict(own)
    policies = dict.fromkeys(_labels(tables, keys), own.pop("stand_in", stand_in))
    others = {key: value for key, value in keys.items() if not key.startswith("policies") and key not in shared}
    spans = {key: (tables | keys)[key] * SHRINK for key in ("horizon", "warmup") if "horizon" in tables}
    return {"policies": policies} | shared | others | {"replicates": 2} | spans | own
