"""Tables with a row for each entry of some quantities: as frames with every digit, and as text."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxcache.results import printing, statistics, variance
from jaxcache.results.printing import Columns
from jaxcache.results.quantity import Quantity, finished, optimum_notes, optimum_of

_BOUND = "No fixed placement can exceed the bound."


def frame(figures: xr.Dataset, dimensions: Sequence[str]) -> pd.DataFrame:
    """A row for each entry: its labels, then its figures."""
    if not dimensions:
        return pd.DataFrame({name: [value.item()] for name, value in figures.data_vars.items()})
    rows = figures.to_dataframe(list(dimensions)).reset_index()
    return rows[[*(name for name in rows if name not in figures.data_vars), *figures.data_vars]]


def _labels(rows: pd.DataFrame, first_figure: str) -> pd.DataFrame:
    return rows.iloc[:, : list(rows).index(first_figure)]


def left_out(missing: int, total: int, what: str = "cells") -> list[str]:
    return [f"{missing:,} of {total:,} {what} are unfinished or empty, and left out."] if missing else []


def yardsticks(results: xr.Dataset, quantity: Quantity) -> dict[str, str]:
    """The variables that stand beside a quantity, by their columns: the optimum, and on a trace its bound."""
    optimum = optimum_of(results, quantity.measure)
    plain = quantity == Quantity(quantity.measure) and quantity.measure in ("welfare", "expected_welfare", "cost")
    if optimum is None or not plain:
        return {}
    on_trace = {"bound": "welfare_bound", "optimum_stderr": f"{optimum}_stderr"} if optimum == "optimal_welfare" else {}
    return {"optimum": optimum} | {column: name for column, name in on_trace.items() if name in results}


def means(results: xr.Dataset, quantity: Quantity, confidence: float) -> pd.DataFrame:
    """The statistics of a quantity with replicates, and for the welfare or cost its optimum and its loss."""
    figures = statistics.figures(results, quantity, confidence)
    undefined, figures = figures["undefined"], figures.drop_vars("undefined")
    if beside := yardsticks(results, quantity):
        lost = statistics.figures(results, Quantity(quantity.measure, loss=True), confidence)
        figures["optimum"] = finished(results, beside.pop("optimum"))
        figures = figures.assign(loss=lost["mean"], loss_low=lost["low"], loss_high=lost["high"])
        figures = figures.assign({column: finished(results, name) for column, name in beside.items()})
        figures["loss_undefined"] = lost["undefined"]
    rows = frame(figures.assign(undefined=undefined), quantity.dimensions(results))
    rows.insert(list(rows).index("mean"), "measure", quantity.name)
    return rows


def _optimum_columns(results: xr.Dataset, quantity: Quantity, rows: pd.DataFrame) -> tuple[Columns, list[str]]:
    """The optimum, the bound and the loss, and what must be said of them."""
    if "optimum" not in rows:
        return {}, []
    margins = 2 * rows["optimum_stderr"].fillna(0) if "optimum_stderr" in rows else np.zeros(len(rows))
    names = [name for name in ("optimum", "bound") if name in rows]
    columns = {name: list(map(printing.number, rows[name], margins)) for name in names}
    margins = rows["loss_high"] - rows["loss"]
    columns["loss"] = printing.numbers(rows["loss"], margins, rows["loss_undefined"], percent=True)
    notes = [_BOUND] if "bound" in rows else []
    if rows["loss_undefined"].any():
        notes.append(Quantity(quantity.measure, loss=True).why_undefined)
    return columns, notes + optimum_notes(results, quantity.measure)


def _notes(results: xr.Dataset, quantity: Quantity, rows: pd.DataFrame, what: str) -> list[str]:
    missing = rows["missing"].sum()
    notes = left_out(missing, missing + rows["count"].sum(), what)
    return notes + [quantity.why_undefined] * bool(rows["undefined"].any()) + quantity.notes(results)


def _written(rows: pd.DataFrame, name: str, quantity: Quantity) -> list[str]:
    return printing.numbers(rows[name], rows["high"] - rows["mean"], rows["undefined"], quantity.loss)


def of_one(results: xr.Dataset, quantity: Quantity, confidence: float) -> str:
    """A mean with its interval and the band of single replicates."""
    rows = means(results, quantity, confidence)
    columns = {"mean": _written(rows, "mean", quantity)}
    for header, name in {"low": "low", "high": "high", "5%": "band_low", "95%": "band_high"}.items():
        columns[header] = _written(rows.assign(undefined=False), name, quantity)
    columns["replicates"] = list(map(str, rows["count"]))
    beside, notes = _optimum_columns(results, quantity, rows)
    title = f"{quantity.long_name(results)}, with {100 * confidence:g}% intervals"
    notes = _notes(results, quantity, rows, "cells") + notes
    return printing.table(title, _labels(rows, "measure"), columns | beside, notes)


def side_by_side(results: xr.Dataset, title: str, quantities: Sequence[Quantity], confidence: float) -> str:
    """Means of the same dimensions, each with the half width of its interval."""
    columns, notes = Columns(), list[str]()
    for quantity in quantities:
        rows = means(results, quantity, confidence)
        margins = (rows["high"] - rows["mean"]).tolist()
        halves = printing.numbers(margins, margins, rows["undefined"], quantity.loss)
        columns[quantity.name] = [
            f"{mean} ± {half}" if np.isfinite(margin) else mean
            for mean, half, margin in zip(_written(rows, "mean", quantity), halves, margins, strict=True)
        ]
        notes += _notes(results, quantity, rows, f"cells of {quantity.name}")
    return printing.table(f"{title}, with {100 * confidence:g}% intervals", _labels(rows, "measure"), columns, notes)


def values(results: xr.Dataset, quantities: Sequence[Quantity]) -> pd.DataFrame:
    """Quantities without replicates, of the same dimensions. If any point is unfinished, `solved` tells which."""
    figures = xr.Dataset()
    for quantity in quantities:
        figures[quantity.name] = quantity.cells(results).values if quantity.loss else results[quantity.measure]
    if "solved" in results and not results["solved"].all():
        figures["solved"] = results["solved"]
    return frame(figures, quantities[0].dimensions(results))


def of_values(results: xr.Dataset, title: str, quantities: Sequence[Quantity]) -> str:
    rows, names = values(results, quantities), [quantity.name for quantity in quantities]
    notes = [note for quantity in quantities for note in quantity.notes(results)]
    if "solved" in rows and "solved" not in names:
        solved = results["solved"].values
        rows, notes = rows[rows["solved"]], left_out(int(np.sum(~solved)), solved.size, "points") + notes
    columns = printing.exact(rows[names])
    if "optimal_welfare" in columns and "optimal_welfare_stderr" in columns:
        margins = 2 * rows["optimal_welfare_stderr"].fillna(0)
        columns["optimal_welfare"] = list(map(printing.number, rows["optimal_welfare"], margins))
    for quantity in (quantity for quantity in quantities if quantity.loss):
        lost, present = quantity.cells(results)
        undefined = (lost.isnull() & present).transpose(*quantity.dimensions(results)).values.ravel()[rows.index]
        columns["loss"] = printing.numbers(rows["loss"], np.zeros(len(rows)), undefined, percent=True)
        notes += [quantity.why_undefined] * bool(undefined.any())
    return printing.table(title, _labels(rows, names[0]), columns, notes)


def shares(results: xr.Dataset, quantity: Quantity, confidence: float) -> tuple[pd.DataFrame, list[str]]:
    """The shares of variance, and what must be said of them."""
    found = variance.shares_of(results, quantity, confidence)
    rows = frame(found, list(map(str, found["total"].dims)))
    rows.insert(list(rows).index("first_order"), "measure", quantity.name)
    return rows, [found.attrs[name] for name in ("caution", "optimum_note") if name in found.attrs]


def of_shares(results: xr.Dataset, quantity: Quantity, confidence: float) -> str:
    (rows, notes), columns = shares(results, quantity, confidence), Columns()
    for order in variance.ORDERS:
        low, high = rows[f"{order}_low"], rows[f"{order}_high"]
        margins = ((high - low) / 2).tolist()
        columns[order.replace("_", " ")] = printing.numbers(rows[order], margins, rows["undefined"], percent=True)
        ends = zip(map(printing.percentage, low, margins), map(printing.percentage, high, margins), strict=True)
        columns[f"its interval{' ' * (order == 'total')}"] = ["-" if a == "-" else f"{a} to {b}" for a, b in ends]
    if rows["noise"].notna().any():
        columns["noise"] = [printing.percentage(noise, np.nan) for noise in rows["noise"]]
    title = f"shares of the variance in {quantity.long_name(results)}, with {100 * confidence:g}% intervals"
    return printing.table(title, _labels(rows, "measure"), columns, notes)
