"""Compares the protocols for delay, and writes the tables of docs/comparison.md between their markers."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr
from tabulate import tabulate

import jaxcache as jc

PAGE = Path(__file__).parents[1] / "docs/comparison.md"
POLICIES: dict[str, Any] = {name: {} for name in ("marginal", "qcr", "lru", "lfu", "random", "sqrt", "dominant")}
DEMAND = {"items": 50, "zipf": 1.0, "rate": 0.1}
PAPER = {
    "seed": 1,
    "replicates": 16,
    "horizon": 10000,
    "warmup": 5000,
    "network": {"nodes": 50, "cache": 5, "contact_rate": 0.05},
    "demand": DEMAND,
    "utility": {"kind": "step", "tau": 10},
    "policies": POLICIES,
}
COMMUNITIES = PAPER | {
    "replicates": 8,
    "horizon": 20000,
    "warmup": 10000,
    "network": {
        "nodes": [60, 40],
        "cache": [3, 5],
        "contact_rate": [[0.02, 0.004], [0.004, 0.04]],
        "infrastructure_rate": [0.1, 0.05],
    },
    "demand": {"rate": [0.5, 0.25], "popularity": [jc.zipf(20), jc.zipf(20)[::-1]]},
    "utility": {"kind": "exponential", "nu": 0.5},
    "policies": POLICIES | {"psephos": {}},
}
REVERSAL, STEP = 3000, 40


def percent(figures: xr.Dataset, digits: int = 1) -> str:
    return f"{100 * figures['mean']:.{digits}f}% ± {100 * (figures['high'] - figures['mean']):.{digits}f}%"


def table(rows: list[list[str]], headings: list[str]) -> str:
    return tabulate(rows, headings, "github", disable_numparse=True)


def losses(results: xr.Dataset, **more: dict[str, str]) -> str:
    """Each policy's loss and the copies that it makes."""
    loss, copies = jc.loss(results), jc.summarize(results, "copies_made")["mean"]
    rows = [
        [
            f"`{name}`",
            percent(loss.sel(policy=name)),
            f"{copies.sel(policy=name):.2g}",
            *(c[name] for c in more.values()),
        ]
        for name in results["policy"].values
    ]
    return table(rows, ["policy", "loss", "copies a request", *(name.replace("_", " ") for name in more)])


def deadlines() -> str:
    policies = {"marginal": {}, "qcr": {}, "kept": {"kind": "optimal", "min_copies": 1}}
    results = jc.run(PAPER | {"policies": policies, "sweep": {"utility.tau": [1, 3, 10, 32, 100]}})
    loss = jc.loss(results)
    kept = results["expected_welfare"].sel(policy="kept").mean("replicate")
    against_kept = jc.loss(results.assign(optimal_welfare=kept)).sel(policy="marginal")
    columns = loss.sel(policy="marginal"), against_kept, loss.sel(policy="qcr")
    rows = [[str(tau), *(percent(own.sel(tau=tau), 2) for own in columns)] for tau in results["tau"].values]
    return table(rows, ["deadline", "`marginal`", "against the best that keeps every item", "`qcr`"])


def powers() -> str:
    sweep = {"policies": {"marginal": {}, "qcr": {}}, "sweep": {"utility.alpha": [-2, -1, 0, 0.5, 0.9]}}
    loss = jc.loss(jc.run(PAPER | sweep | {"utility": {"kind": "power"}}))
    rows = [
        [f"{alpha:g}", *(percent(loss.sel(alpha=alpha, policy=name), 2) for name in ("marginal", "qcr"))]
        for alpha in loss["alpha"].values
    ]
    return table(rows, ["`alpha`", "`marginal`", "`qcr`"])


def reversed_ranking() -> str:
    """The time to adapt is that in which a policy wins back nine tenths of what it will after the first step."""
    demand = DEMAND | {"changes": [{"time": REVERSAL, "popularity": jc.zipf(50)[::-1]}]}
    span = {"horizon": 2 * REVERSAL, "warmup": REVERSAL, "record": ["welfare"], "record_times": 2 * REVERSAL // STEP}
    results = jc.run(PAPER | span | {"demand": demand})
    after = results["expected_welfare_series"].mean("replicate").sel(time=slice(REVERSAL + 1, None))
    times = {}
    for name in POLICIES:
        path = after.sel(policy=name).values
        settled = path[-len(path) // 4 :].mean()
        reached = np.argmax(path >= settled - 0.1 * (settled - path[0]))
        times[name] = "never" if np.ptp(path) < 1e-9 else f"{STEP * (reached + 1)}"
    return losses(results, time_to_adapt=times)


def on_trace(path: Path, **options: Any) -> str:
    network = {"trace": path, "top": 50, "cache": 5, **options}
    tables = {"network": network, "demand": DEMAND | {"rate": 0.001}, "utility": {"kind": "step", "tau": 3600}}
    results = jc.run(PAPER | tables | {"horizon": None, "warmup": 86400})
    best, bound = results["optimal_welfare"], results["welfare_bound"]
    return f"{losses(results)}\n\nThe optimum is {best:.3f}, and its bound {bound:.3f}."


def tables(hospital: Path | None, infocom: Path | None) -> Iterator[tuple[str, Any]]:
    yield "deadlines", deadlines
    yield "powers", powers
    yield "communities", lambda: losses(jc.run(COMMUNITIES))
    yield "paper", lambda: losses(jc.run(PAPER))
    yield "reversal", reversed_ranking
    turnover = {"demand.turnover": {"every": 100, "source": 0}}
    yield "turnover", lambda: losses(jc.run(PAPER, overrides=turnover))
    churn = {"network.churn": {"online": 300, "offline": 100}}
    yield "churn", lambda: losses(jc.run(PAPER, overrides=churn))
    if hospital:
        yield "hospital", lambda: on_trace(hospital)
    if infocom:
        yield "infocom", lambda: on_trace(infocom, ids="21-98")


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--hospital", type=click.Path(exists=True, path_type=Path), help="SocioPatterns' hospital ward.")
@click.option("--infocom", type=click.Path(exists=True, path_type=Path), help="Haggle's Infocom 2006.")
@click.option("--write-docs", is_flag=True, help="Put the tables in the page, besides printing them.")
def main(names: tuple[str, ...], hospital: Path | None, infocom: Path | None, write_docs: bool) -> None:
    for name, make in tables(hospital, infocom):
        if names and name not in names:
            continue
        text = make()
        click.echo(f"{name}\n{text}\n")
        if write_docs:
            block = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.S)
            PAGE.write_text(block.sub(lambda _, text=text: f"\n{text}\n\n", PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
