"""Whether a run has replicates enough for the precision that its scenario asks."""

import warnings

import numpy as np

from jaxcache.errors import InputError, JaxcacheWarning, suggest
from jaxcache.results.layout import Layout
from jaxcache.results.statistics import half_width
from jaxcache.results.store import Store


def check(precisions: dict[str, float], layout: Layout) -> None:
    measures = layout.guarded_by("done")
    for name in precisions.keys() - measures:
        raise InputError(f"precision: these results have no measure {name!r}; {suggest(name, measures)}")


def _widest(values: np.ndarray) -> float:
    """The largest half width of an interval, over the last axis. Empty replicates are left out, as in a summary."""
    values = values[~np.isinf(values).any(axis=-1)]  # an infinite mean gets no more precise
    counts = np.count_nonzero(~np.isnan(values), axis=-1)
    if np.any(counts < 2):
        return np.inf
    return half_width(np.nanstd(values, axis=-1, ddof=1), counts).max(initial=0) if len(values) else 0.0


def _cells(store: Store, layout: Layout, name: str, replicates: int) -> np.ndarray:
    """A row of replicates for each mean that a measure has."""
    values = np.moveaxis(store.read(name), layout.variables[name].dimensions.index("replicate"), -1)
    values = values[..., :replicates].reshape(-1, replicates).astype(float)
    applies = ~np.isnan(values).all(axis=-1)  # not to an item that a smaller point lacks, or to another policy
    return values if name in ("welfare", "cost") or not applies.any() else values[applies]


def reached(precisions: dict[str, float], store: Store, layout: Layout, replicates: int, most: int) -> bool:
    """Whether to stop: every precision is met, or, with a warning, there are `most` replicates."""
    widths = {name: _widest(_cells(store, layout, name, replicates)) for name in precisions}
    short = [name for name, width in widths.items() if width > precisions[name]]
    for name in short if replicates == most else ():
        finite = np.isfinite(widths[name])
        found = f"the widest interval is ±{widths[name]:.3g}" if finite else "a mean has too few values for an interval"
        warnings.warn(
            f"after {replicates} replicates {found}, short of the precision of {precisions[name]:g} for {name}; "
            "raise max_replicates and run again",
            JaxcacheWarning,
            stacklevel=5,
        )
    return not short or replicates == most
