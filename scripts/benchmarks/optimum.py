"""The fractional optimum: a sweep against SciPy's SLSQP at equal accuracy, and the memory of a large solve."""

import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np
from common import Row, middle, peak_megabytes
from scipy.optimize import minimize

from jaxcache.model.demand import zipf
from jaxcache.model.network import Network
from jaxcache.model.utility import Exponential, Step
from jaxcache.theory.optimum import optima, optimum
from jaxcache.theory.sweep import optimum_over

NODES, CACHE, CONTACT_RATE, ITEMS = 50, 5, 0.05, 50
ACCURACY = 1e-9  # in welfare, for both solvers


def slsqp(popularity: np.ndarray, tau: float, tolerance: float) -> float:
    """The same problem in plain NumPy, with exact derivatives."""
    exposure = CONTACT_RATE * NODES * tau

    def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
        missed = popularity * np.exp(-exposure * shares)
        return missed @ (1 - shares), -missed * (1 + exposure * (1 - shares))

    filled = {"type": "eq", "fun": lambda shares: shares.sum() - CACHE, "jac": np.ones_like}
    options = {"ftol": tolerance, "maxiter": 2000}
    start, bounds = np.full(ITEMS, CACHE / ITEMS), [(0, 1)] * ITEMS
    return 1 - minimize(loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=filled, options=options).fun


def sweep(count: int, compared: int) -> Iterator[Row]:
    popularity, taus = zipf(ITEMS), np.geomspace(1, 32, count)
    fixed = {"nodes": NODES, "cache": CACHE, "contact_rate": CONTACT_RATE, "demand": popularity}

    def build(tau: float) -> Network:
        return Network(**fixed, utility=Step(tau))

    start = time.perf_counter()
    found = optimum_over(build, taus, tolerance=ACCURACY)
    first = time.perf_counter() - start
    if not (found.proved_global.all() and found.gap.max() <= ACCURACY):
        raise RuntimeError("a solve of the sweep missed the accuracy")
    ours = middle(lambda: optimum_over(build, taus, tolerance=ACCURACY))
    networks = [build(tau) for tau in taus]
    listed = middle(lambda: optima(networks, tolerance=ACCURACY))

    # SLSQP gets the loosest tolerance at which it is as accurate.
    sample = np.linspace(0, count - 1, compared).astype(int)
    tolerance = next(
        tolerance
        for tolerance in 10.0 ** -np.arange(8, 16)
        if all(abs(slsqp(popularity, taus[k], tolerance) - found.welfare[k]) <= ACCURACY for k in sample)
    )
    theirs = middle(lambda: [slsqp(popularity, taus[k], tolerance) for k in sample]) / compared
    note = f"{theirs / (ours / count):.0f} times SLSQP, both within {ACCURACY:g}; {first - ours:.1f} s to compile"
    yield Row(f"{count:,} optima of {ITEMS} items", 1e6 * ours / count, 1e6 * theirs, "us an optimum", note)
    note = f"{theirs / (listed / count):.0f} times SLSQP"
    yield Row("the same from a list of networks", 1e6 * listed / count, 1e6 * theirs, "us an optimum", note)


def large(items: int) -> None:
    """Solve ten classes, and print the seconds taken, the gap and the peak memory in MB."""
    rng = np.random.default_rng(0)
    rates = 0.002 * rng.random((10, 10))
    network = Network(
        nodes=[100] * 10,
        cache=50,
        contact_rate=rates + rates.T + 0.01 * np.eye(10),
        infrastructure_rate=0.01,
        demand=zipf(items, 0.8) * rng.lognormal(0, 1, (10, items)),
        utility=Exponential(0.1),
    )
    start = time.perf_counter()
    found = optimum(network)
    if not found.converged:
        raise RuntimeError("the large solve did not converge")
    print(time.perf_counter() - start, found.gap, peak_megabytes())


def run(quick: bool) -> Iterator[Row]:
    items = 1000 if quick else 10_000
    # In a process of its own, so that the peak is this solve's alone.
    printed = subprocess.run([sys.executable, __file__, str(items)], capture_output=True, text=True, check=True).stdout
    seconds, gap, peak = map(float, printed.split())
    yield Row(f"optimum of 10 classes and {items:,} items", peak, None, "MB", f"{seconds:.0f} s, gap {gap:.0e}")
    yield from sweep(1000, 5) if quick else sweep(10_000, 20)


if __name__ == "__main__":
    large(int(sys.argv[1]))
