"""Means over replicates, with Student-t intervals. Every public function here returns a dataset of the same form:

`mean`, `low` and `high` (its interval), `stderr`, `band_low` and `band_high` (the 5% and 95% points of single
replicates), `count`, `missing` (the cells left out because they are unfinished or had no request), and `undefined`:
whether the mean is NaN although it has cells, as the difference of two infinite values is.
"""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from jaxcache.errors import InputError, JaxcacheWarning, suggest
from jaxcache.results.quantity import Quantity, usual_measure


def half_width(deviation: Any, count: Any, confidence: float = 0.95) -> Any:
    counts, places = np.unique(count, return_inverse=True)  # the quantile is slow, and few counts differ
    quantile = stdtrit(counts - 1, (1 + confidence) / 2)[places].reshape(np.shape(count))
    return quantile * deviation / np.sqrt(count)


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise InputError(f"confidence is {confidence}; it must be between 0 and 1, like 0.95")


def check_replicated(results: xr.Dataset, measure: str) -> None:
    if "done" not in results:
        raise InputError("these results have no replicates to average; statistics are for those of `run`")
    known = [str(name) for name, variable in results.data_vars.items() if "replicate" in variable.dims]
    if measure not in known:
        raise InputError(f"there is no measure {measure!r}; {suggest(measure, known)}")


def _quantile(ordered: np.ndarray, count: np.ndarray, share: float) -> np.ndarray:
    """Of the first `count` values of each sorted row. NumPy's is NaN next to an infinity, and slow where any is NaN."""
    position = share * np.maximum(count - 1, 0)[..., None]
    below, above = (np.take_along_axis(ordered, end(position).astype(int), -1) for end in (np.floor, np.ceil))
    weight = position % 1
    return np.where(below == above, below, (1 - weight) * below + weight * above)[..., 0]


def _over_replicates(values: np.ndarray, present: np.ndarray, confidence: float) -> dict[str, np.ndarray]:
    """Over the last axis."""
    count = present.sum(-1)
    mean = np.where(present, values, 0).sum(-1) / count
    squares = np.where(present, (values - mean[..., None]) ** 2, 0).sum(-1)
    deviation = np.where(np.isfinite(mean), np.sqrt(squares / (count - 1)), np.nan)
    half = half_width(deviation, count, confidence)
    defined = ~(present & np.isnan(values)).any(-1, keepdims=True)
    ordered = np.sort(np.where(defined, values, np.nan))
    return {
        "mean": mean,
        "low": mean - half,
        "high": mean + half,
        "stderr": deviation / np.sqrt(count),
        "band_low": _quantile(ordered, count, 0.05),
        "band_high": _quantile(ordered, count, 0.95),
        "count": count,
        "missing": values.shape[-1] - count,
        "undefined": np.isnan(mean) & (count > 0),
    }


def figures(results: xr.Dataset, quantity: Quantity, confidence: float) -> xr.Dataset:
    """The statistics of a quantity. One that has no replicates gets only `mean` and `undefined`."""
    check_confidence(confidence)
    quantity.check(results)
    attributes: dict[str, Any] = {"long_name": quantity.long_name(results)}
    with np.errstate(all="ignore"):  # one replicate, none, or an infinite one: NaN says it
        values, present = quantity.cells(results)
        values = values.drop_attrs(deep=False)
        if quantity.replicated(results):
            values = values.transpose(..., "replicate")
            arrays = _over_replicates(values.values, present.transpose(*values.dims).values, confidence)
            labelled = values.isel(replicate=0, drop=True)
            found = xr.Dataset({name: labelled.copy(False, array) for name, array in arrays.items()})
            attributes["confidence"] = confidence
        else:
            found = xr.Dataset({"mean": values, "undefined": values.isnull() & present})
    found["mean"].attrs = {"long_name": attributes["long_name"]}
    if notes := quantity.notes(results):
        attributes["optimum_note"] = " ".join(notes)
    return found.assign_attrs(attributes)


def _summary(results: xr.Dataset, quantity: Quantity, confidence: float) -> xr.Dataset:
    check_replicated(results, quantity.measure)
    found = figures(results, quantity, confidence)
    if undefined := int(found["undefined"].sum()):
        where = f"{undefined:,} of {found['mean'].size:,} means are NaN for that reason, and marked in `undefined`."
        warnings.warn(f"{quantity.why_undefined} {where}", JaxcacheWarning, stacklevel=3)
    return found


def summarize(results: xr.Dataset, measure: str | None = None, confidence: float = 0.95) -> xr.Dataset:
    """The mean of a measure: by default `welfare`, or `cost`."""
    return _summary(results, Quantity(measure or usual_measure(results)), confidence)


def compare(results: xr.Dataset, against: str, measure: str | None = None, confidence: float = 0.95) -> xr.Dataset:
    """Each policy minus the one labelled `against`, replicate by replicate, which cancels the noise that they share."""
    return _summary(results, Quantity(measure or usual_measure(results), against=against), confidence)


def loss(results: xr.Dataset, measure: str | None = None, confidence: float = 0.95) -> xr.Dataset:
    """How far a welfare falls short of the optimum, or a cost exceeds it, as a share of the optimum's size.

    Where the optimum rests on an assumption, the attribute `optimum_note` says so.
    """
    return _summary(results, Quantity(measure or usual_measure(results), loss=True), confidence)


def slope(results: xr.Dataset, key: str, measure: str | None = None, confidence: float = 0.95) -> xr.Dataset:
    """The derivative of a measure in a swept key, midway between neighbouring values, on common random numbers."""
    return _summary(results, Quantity(measure or usual_measure(results), slope=key), confidence)
