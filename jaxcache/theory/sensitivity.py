"""Derivatives and elasticities in the parameters that a network is built from."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcache.errors import InputError, suggest
from jaxcache.model.network import Network
from jaxcache.model.partition import Partition
from jaxcache.model.precision import double, floats
from jaxcache.model.pytree import is_traced
from jaxcache.model.welfare import welfare
from jaxcache.theory.cost.rates import hit_rates
from jaxcache.theory.cost.split import relaxed_split
from jaxcache.theory.implicit import optimal_allocation, optimal_welfare
from jaxcache.theory.optimum import optimum

_SUBJECTS = ("optimum", "allocation")


class Sensitivities(NamedTuple):
    """A value and, by the name of each parameter `p`, `d value / d p` and the elasticity `p / value * d value / d p`.

    Each has the shape of the value, followed by that of the parameter. An elasticity is 0 where the value is 0 or
    infinite. `converged` is false if the value comes from a solve that did not converge.
    """

    value: Any
    derivatives: dict[str, Any]
    elasticities: dict[str, Any]
    converged: Any


def _subject(model: Network | Partition, of: Any, options: dict[str, Any]) -> tuple[Callable[[Any], Any], Any, Any]:
    """The value as a function of the model, what it is for `model`, and whether that converged."""
    if isinstance(model, Network) and isinstance(of, str):
        found = optimum(model, **options)
        if of == "optimum":
            return lambda model: optimal_welfare(model, found.allocation), found.welfare, found.converged
        return lambda model: optimal_allocation(model, found.allocation), found.allocation, found.converged

    def evaluate(model: Any) -> Any:
        if isinstance(of, str):
            return relaxed_split(model).cost if of == "optimum" else relaxed_split(model).share
        return welfare(model, of) if isinstance(model, Network) else hit_rates(model, of).cost

    return evaluate, evaluate(model), True


@double
def sensitivities(
    build: Callable[[dict[str, Any]], Network | Partition],
    parameters: Mapping[str, ArrayLike],
    of: str | ArrayLike = "optimum",
    **options: Any,
) -> Sensitivities:
    """How a result moves with each of the `parameters` that `build` turns into a network or a partition.

    Args:
        build: called with a dictionary like `parameters`, whose entries may be JAX tracers. It is never compiled.
        parameters: numbers or arrays, by name.
        of: for a network, "optimum" is the optimal welfare, "allocation" the optimal shares, and an array of shares
            the welfare of that fixed allocation. For a partition they are the cost of the relaxed best split, its
            duplicate share, and the cost of an array of copies.
        options: passed to `optimum`.

    >>> def build(given):
    ...     return Network(nodes=50, cache=5, contact_rate=0.05, demand=zipf(50), utility=Step(given["tau"]))
    >>> print(f"{sensitivities(build, {'tau': 10}).derivatives['tau']:.6f}")
    0.010521
    """
    if isinstance(of, str) and of not in _SUBJECTS:
        raise InputError(f"there are no sensitivities of {of!r}; give a fixed allocation, or {suggest(of, _SUBJECTS)}")
    given = {name: floats(value, name)[()] for name, value in parameters.items()}
    model = build(given)
    if not isinstance(model, Network | Partition):
        raise InputError(f"build returned a {type(model).__name__}; it must return a Network or a Partition")
    evaluate, value, converged = _subject(model, of, options)
    differentiate = jax.jacfwd if np.ndim(value) else jax.grad
    derivatives = differentiate(lambda given: evaluate(build(given)))(given) if given else {}
    numbers: Any = jnp if is_traced(derivatives) else np
    usable = numbers.where(numbers.isfinite(value) & (value != 0), value, np.inf)
    elasticities = {
        name: numbers.asarray(slope) * given[name] / usable.reshape(usable.shape + (1,) * np.ndim(given[name]))
        for name, slope in derivatives.items()
    }
    return Sensitivities(value, derivatives, elasticities, converged)
