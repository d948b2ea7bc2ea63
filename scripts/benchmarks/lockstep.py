"""What one step of the `vmap` executor's loop does, counted in the traced program, so alike for every device.

An inner loop counts once. Bytes are those that the operations produce for one network; an update in place counts
only what it writes.
"""

from collections import Counter
from collections.abc import Iterator

import jax
import numpy as np
import studies
from common import Row
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxcache.engine.executors import Job, choose
from jaxcache.scenario.scenario import Scenario
from jaxcache.study.plan import Plan

NETWORKS = 1024
FREE = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "bitcast_convert_type"}


def loops(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """The bodies of the outermost loops."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield equation.params["body_jaxpr"].jaxpr
        else:
            for inner in jaxprs_in_params(equation.params):
                yield from loops(inner)


def tally(jaxpr: Jaxpr) -> Counter[str]:
    counts: Counter[str] = Counter()
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if inner and name != "scatter":
            counts += sum(map(tally, inner), Counter(loops=name == "while"))
        elif name not in FREE:
            made = (equation.invars[2] if name == "scatter" else equation.outvars[0]).aval
            counts.update(operations=1, moves=name in ("gather", "scatter"), bytes=made.size * made.dtype.itemsize)
    return counts


def run(quick: bool) -> Iterator[Row]:
    cases = {
        "QCR": studies.impatience(),
        "fixed placement": studies.impatience("uniform"),
        "PSEPHOS": studies.communities(),
        "Split Cache": studies.partition("split"),
        "LRU": studies.partition("lru"),
    }
    for name, scenario in list(cases.items())[: 1 if quick else None]:
        job = Job(Plan(Scenario(scenario)).setups[0][1], np.arange(NETWORKS))
        with jax.enable_x64(True):
            function, arguments = choose("vmap", 0).program([job], 1024)  # type: ignore[attr-defined]
            traced = function.trace(*arguments).jaxpr.jaxpr
        steps = (tally(step) for marks in loops(traced) for step in loops(marks))
        counts = max(steps, key=lambda counts: counts["operations"])
        note = f"{counts['moves']} gathers and scatters, {counts['loops']} inner loops, "
        note += f"{counts['bytes'] / NETWORKS:,.0f} bytes"
        yield Row(name, counts["operations"], None, "operations a step", note)
