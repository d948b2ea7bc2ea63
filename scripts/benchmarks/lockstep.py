"""What the `vmap` executor does for one event of one network: counted, not timed, and so alike for every device.

The traced program is run with counters on its loops, so inner loops, waiting for the slowest network and overtime all
count. Operations are those of the trace, before XLA fuses them, without those that only reshape. The baseline is the
same program with an event to a step, and with inner loops that wait for the slowest network.
"""

from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import studies
from common import Row
from jax.extend.core import Literal, jaxprs_in_params

from jaxcache.engine import executors, xla
from jaxcache.engine.machine import Machine
from jaxcache.scenario.scenario import Scenario
from jaxcache.study.simulating import RunPlan

FREE = {
    "reshape",
    "squeeze",
    "broadcast_in_dim",
    "convert_element_type",
    "bitcast_convert_type",
    "optimization_barrier",
}
WRITES = {"scatter", "scatter-add"}


def operations(equation: Any) -> int:
    """Of an equation without a loop."""
    inner = [] if equation.primitive.name in WRITES else list(jaxprs_in_params(equation.params))
    if not inner:
        return int(equation.primitive.name not in FREE)
    return equation.params.get("length", 1) * sum(operations(own) for jaxpr in inner for own in jaxpr.eqns)


def counted(program: Any, *arguments: Any) -> tuple[list[Any], Any]:
    """The results of a closed jaxpr, and its operations and loop turns."""
    jaxpr, counts = program.jaxpr, jnp.zeros(2, int)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))
    reads: dict[Any, list[Any]] = {}  # of each array, since it was last written
    plain = 0

    def value(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, list(map(value, equation.invars))
        if name == "while":
            results, inner = counted_loop(equation.params, inputs)
            counts += inner
        elif name == "optimization_barrier" and len(inputs) == 2:
            results = inputs
            reads[equation.outvars[1]] = [*reads.get(equation.invars[1], []), inputs[0]]
        else:
            if name in WRITES and equation.invars[0] in reads:  # or a CPU would copy the whole table
                inputs[1] = inputs[1] + xla.zero_after(reads[equation.invars[0]]).astype(inputs[1].dtype)
            bound = equation.primitive.get_bind_params(equation.params)
            functions, parameters = bound if isinstance(bound, tuple) else ([], bound)
            results = equation.primitive.bind(*functions, *inputs, **parameters)
            results = results if equation.primitive.multiple_results else [results]
            plain += operations(equation)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(value, jaxpr.outvars)), counts + jnp.array([plain, 0])


def counted_loop(parameters: dict[str, Any], inputs: list[Any]) -> tuple[list[Any], Any]:
    split, end = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]

    def test(state: list[Any]) -> tuple[Any, Any]:
        (holds,), counts = counted(parameters["cond_jaxpr"], *inputs[:split], *state)
        return holds.any(), counts

    def turn(carried: Any) -> Any:
        state, counts = counted(parameters["body_jaxpr"], *inputs[split:end], *carried[0])
        holds, testing = test(state)
        return state, holds, carried[2] + counts + testing + jnp.array([0, 1])

    state, _, counts = jax.lax.while_loop(lambda carried: carried[1], turn, (inputs[end:], *test(inputs[end:])))
    return state, counts


def per_event(scenario: studies.Scenario, networks: int) -> tuple[np.ndarray, Any]:
    """Operations and loop turns for an event of one network, and the results."""
    plan = RunPlan(Scenario(scenario))
    ((_, _, ready),) = plan.prepared(np.array([0]), plan.labels[0])
    job = executors.Job(ready.setups, np.zeros(networks, int), np.arange(networks))
    with jax.enable_x64(True):
        function, arguments = executors.choose("vmap", 0).program(job, 1024)
        traced = function.trace(*arguments)
        lowered = jax.jit(lambda *leaves: counted(traced.jaxpr, *leaves)).lower(*jax.tree.leaves(arguments))
        results, counts = lowered.compile({"xla_disable_hlo_passes": "fusion"})(*jax.tree.leaves(arguments))
    return np.asarray(counts) / ready.setups.first.events(), results


def run(quick: bool) -> Iterator[Row]:
    networks, horizon = (8, 20) if quick else (1024, 200)
    leaping = {"QCR": studies.impatience("qcr", horizon), "fixed placement": studies.impatience("uniform", horizon)}
    others = {
        "PSEPHOS": studies.communities(horizon / 5),
        "Split Cache": studies.partition("split", horizon / 5),
        "LRU": studies.partition("lru", horizon / 5),
    }
    for name, scenario in list((leaping | others).items())[: 1 if quick else None]:
        counts, results = per_event(scenario, networks)
        before = None, None
        if name in leaping:
            with mock.patch.object(executors, "Lockstep", lambda: Machine(lockstep=True)):
                before, expected = per_event(scenario, networks)
            jax.tree.map(np.testing.assert_allclose, results, expected)
        note = f"{networks} networks, horizon {scenario['horizon']:g}"
        yield Row(name, counts[0], before[0], "operations an event", note)
        yield Row(name, counts[1], before[1], "loop turns an event", note)
