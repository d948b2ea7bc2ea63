"""Results as a table, for a terminal or a spreadsheet."""

import csv
import io
from typing import Any

import pandas as pd
import xarray as xr
from tabulate import tabulate

from jaxcache.errors import InputError, suggest
from jaxcache.results import statistics

_FIGURES = ["mean", "low", "high", "stderr", "band_low", "band_high", "count", "missing"]


def _frame(figures: xr.Dataset, order: tuple[Any, ...]) -> pd.DataFrame:
    """A row for each entry: its labels, then its figures."""
    dimensions = [
        *(name for name in order if name in figures.dims),
        *(name for name in figures.dims if name not in order),
    ]
    if not dimensions:
        return pd.DataFrame({name: [value.item()] for name, value in figures.data_vars.items()})
    frame = figures.to_dataframe(dimensions).reset_index()
    return frame[[*(name for name in frame if name not in figures.data_vars), *figures.data_vars]]


def _of_run(
    results: xr.Dataset, measure: str | None, against: str | None, slope: str | None, confidence: float
) -> tuple[str, pd.DataFrame]:
    kind = statistics.main_measure(results)
    if against and slope:
        raise InputError("give only one of --against and --slope")
    if against:
        summary = statistics.compare(results, against, measure, confidence)
    elif slope:
        summary = statistics.slope(results, slope, measure, confidence)
    else:
        summary = statistics.summarize(results, measure, confidence)
    title, summary = f"{summary.attrs['long_name']}, with {100 * confidence:g}% intervals", summary[_FIGURES]
    if not (against or slope) and measure in (None, kind, "expected_welfare"):
        lost = statistics.loss(results, measure, confidence)
        summary["optimum"] = results[f"optimal_{kind}"]
        summary = summary.assign(loss=lost["mean"], loss_low=lost["low"], loss_high=lost["high"])
    frame = _frame(summary, results["done"].dims)
    frame.insert(list(frame).index("mean"), "measure", measure or kind)
    return title, frame


def tables(
    results: xr.Dataset,
    measure: str | None = None,
    against: str | None = None,
    slope: str | None = None,
    confidence: float = 0.95,
) -> list[tuple[str, pd.DataFrame]]:
    """The tables that fit what a dataset holds, each with its title."""
    if "done" in results or against or slope:
        return [_of_run(results, measure, against, slope, confidence)]
    if measure is not None:
        if measure not in results.data_vars:
            raise InputError(f"there is no measure {measure!r}; {suggest(measure, map(str, results.data_vars))}")
        return [(results[measure].attrs["long_name"], _frame(results[[measure]], results[measure].dims))]
    if "fluid_welfare" in results:
        last = results[["fluid_welfare", "relaxed_welfare"]].isel(time=-1, drop=True)
        return [("welfare at the horizon, and the optimum", _frame(last, results["fluid_welfare"].dims))]
    order = results["allocation"].dims
    plain = sorted(str(name) for name, variable in results.data_vars.items() if variable.dims == order[:-2])
    plain = [name for name in plain if name != "solved"]
    plain.sort(key=lambda name: not name.startswith(("optimal", "relaxed", "split")))
    found = [("the optimum", _frame(results[plain], order))]
    if "sensitivity" in results:
        found.append(("sensitivities of the relaxed optimum", _frame(results[["sensitivity", "elasticity"]], order)))
    return found


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def as_text(title: str, frame: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else _printable(str(value))

    note = ""
    if "missing" in frame:
        if missing := frame["missing"].sum():
            note = f"\n{missing:,} of {missing + frame['count'].sum():,} cells are unfinished or empty, and left out."
        frame = frame.drop(columns=["measure", "stderr", "missing", "loss_low", "loss_high"], errors="ignore")
        frame = frame.rename(columns={"band_low": "5%", "band_high": "95%", "count": "replicates"})
        if "loss" in frame:
            frame["loss"] = [f"{share:.2%}" for share in frame["loss"]]
    rows = [[cell(value) for value in row] for row in frame.itertuples(index=False)]
    sides = ["right" if frame[name].dtype.kind in "if" or name == "loss" else "left" for name in frame]
    table = tabulate(rows, [cell(name) for name in frame], disable_numparse=True, colalign=sides)
    return f"{_printable(title[0].upper() + title[1:])}\n{table}{note}"


def as_csv(found: list[tuple[str, pd.DataFrame]]) -> str:
    """One table. Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        formula = isinstance(value, str) and (
            value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        )
        return f"'{value}" if formula else value

    frame = found[0][1]
    for _, other in found[1:]:
        frame = frame.merge(other, how="inner" if set(frame) & set(other) else "cross")
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in [frame, *frame.itertuples(index=False)])
    return text.getvalue()
