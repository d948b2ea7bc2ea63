"""Each sampled key's share of the variance in a measure: Sobol' indices, from the blocks of points of `[sample]`.

A block is two points A and B, and then A with each key in turn taken from B. An array of blocks has those as its last
two axes: the block, and the place within it.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.results import selection
from jaxcache.results.quantity import Quantity
from jaxcache.results.statistics import check_confidence, half_width

ORDERS = ("first_order", "total")
_LEAST_BLOCKS, _FEW_BLOCKS = 8, 64
_MOST_BATCHES = 512  # of blocks, for the bootstrap
_MOST_GROUPS = 8  # of replicates, for the jackknife
_MUCH_NOISE = 0.1
_ROUNDING = 1e-12


def _blocks(results: xr.Dataset, keys: list[str]) -> np.ndarray:
    """The places along `point` of each block that is whole. With one key, a block is one point."""
    size = len(keys) + 2 if len(keys) > 1 else 1
    numbers, places = np.unique(results["point"].values, return_index=True)
    _, block, members = np.unique(numbers // size, return_inverse=True, return_counts=True)
    blocks = places[members[block] == size].reshape(-1, size)
    if len(blocks) < _LEAST_BLOCKS:
        raise InputError(
            f"shares of variance need at least {_LEAST_BLOCKS} whole blocks of {size} neighbouring points, and these "
            f"results have {len(blocks)}; raise sample.points, or select fewer of them away"
        )
    for number, key in enumerate(keys if size > 1 else ()):
        source = np.zeros(size, int)
        source[[1, 2 + number]] = 1  # where the key has B's value; elsewhere it has A's
        values = results[key].values[blocks] if key in results.coords else None
        if values is None or not np.array_equal(values, values[:, source]):
            raise InputError("these points are not numbered and labelled as they were drawn; keep their coordinates")
    return blocks


def _means(results: xr.Dataset, quantity: Quantity) -> xr.DataArray:
    """Along `left_out`, the mean of all replicates and then that without each group of them. Undefined is infinite."""
    values, present = quantity.cells(results)
    values = values.fillna(np.inf).where(present)
    if "replicate" not in values.dims:
        return values.expand_dims("left_out")
    mean = values.mean("replicate").where(abs(values).max("replicate") != np.inf, np.inf)
    count = values.sizes["replicate"]
    groups = min(count, _MOST_GROUPS)
    rests = [np.arange(count) % groups != group for group in range(groups) if groups > 1]
    others = [values.isel(replicate=rest).mean("replicate").fillna(mean) for rest in rests]
    return xr.concat([mean, *others], "left_out")


def _indices(blocks: np.ndarray) -> np.ndarray:
    """Saltelli's estimates, by order and key.

    SciPy takes only a power of two of blocks. Centred values are padded with zeros, which add nothing to its sums.
    """
    from scipy.stats import sobol_indices

    size = 1 << (len(blocks) - 1).bit_length()
    padded = np.zeros((blocks.shape[1], 1, size))
    padded[:, 0, : len(blocks)] = (blocks - blocks[:, :2].mean()).T
    found = sobol_indices(func={"f_A": padded[0], "f_B": padded[1], "f_AB": padded[2:]}, n=size)
    return np.array([found.first_order, found.total_order])


def _sampling_margins(blocks: np.ndarray, confidence: float) -> np.ndarray:
    """How far the indices' intervals reach down and up, from a bootstrap over blocks.

    The indices are ratios of sums over blocks, so the terms are first summed within random batches, and batches are
    resampled. A million points then cost little more than a thousand.
    """
    from scipy.stats import bootstrap

    rng = np.random.default_rng(0)
    a, b, *mixed = (blocks - blocks[:, :2].mean()).T
    changes = np.array(mixed) - a
    terms = np.vstack([(a**2 + b**2) / 2, b * changes, changes**2 / 2])
    batches = rng.permutation(len(blocks)) % _MOST_BATCHES
    sums = np.array([np.bincount(batches, term) for term in terms])

    def ratios(chosen: np.ndarray, axis: int = -1) -> np.ndarray:
        variance, *parts = (row[chosen].sum(axis) for row in sums)
        return np.array(parts) / variance

    every = np.arange(sums.shape[1])
    options: Any = {"n_resamples": 999, "confidence_level": confidence, "method": "percentile", "random_state": rng}
    low, high = bootstrap((every,), ratios, vectorized=True, **options).confidence_interval
    return np.array([ratios(every) - low, high - ratios(every)]).reshape(2, len(ORDERS), -1)


class _Estimate(NamedTuple):
    shares: np.ndarray
    """The estimates, their lows and their highs, by order and key."""
    noise: float
    blocks: int
    missing: int
    undefined: bool = False


def _estimate(means: np.ndarray, keys: int, confidence: float) -> _Estimate:
    """From the blocks of each of `_means`."""
    complete = ~np.isnan(means[0]).any(-1)
    blocks, *others = means[:, complete]
    blank = _Estimate(np.full((3, len(ORDERS), keys), np.nan), np.nan, len(blocks), len(complete) - len(blocks))
    if np.isinf(means[0]).any():
        return blank._replace(undefined=True)
    if len(blocks) < _LEAST_BLOCKS:
        return blank
    if blocks[:, :2].std() <= _ROUNDING * abs(blocks).max():
        return blank._replace(undefined=True)
    groups = len(others)
    noise = (groups - 1) * np.mean([(other - blocks).var() for other in others]) / blocks.var() if others else np.nan
    if keys == 1:
        return blank._replace(shares=np.ones_like(blank.shares), noise=noise)
    shares, (down, up) = _indices(blocks), _sampling_margins(blocks, confidence)
    if others:  # the jackknife takes out the bias that noise brings, and tells how much other replicates would differ
        pseudovalues = groups * shares - (groups - 1) * np.array([_indices(other) for other in others])
        shares, margin = pseudovalues.mean(0), half_width(pseudovalues.std(0, ddof=1), groups, confidence)
        down, up = np.hypot(down, margin), np.hypot(up, margin)
    return blank._replace(shares=np.array([shares, shares - down, shares + up]), noise=noise)


def _cautions(results: xr.Dataset, quantity: Quantity, found: xr.Dataset) -> list[str]:
    points, defined = results["point"].values, found["total"].notnull().any("key")
    replicates = results[quantity.measure].sizes.get("replicate")
    cautions = {
        "Shares are undefined where a value is infinite or undefined, or the measure does not vary.": (
            found["undefined"].any()
        ),
        "Blocks with an unfinished or empty point are left out, which skews the shares if that depends on the keys.": (
            found["missing"].any()
        ),
        "Points were selected. The shares describe what is left, and hold only if it was chosen by ranges of keys.": (
            len(np.unique(points)) <= points.max()
        ),
        f"With fewer than {_FEW_BLOCKS} blocks the intervals are rough; raise sample.points.": (
            found.sizes["key"] > 1 and (defined & (found["blocks"] < _FEW_BLOCKS)).any()
        ),
        "With one replicate, its noise counts as the keys' doing, and the intervals leave it out.": replicates == 1,
        f"Over {_MUCH_NOISE:.0%} of the variance is noise, too much to correct for in full; raise replicates.": (
            (found["noise"] > _MUCH_NOISE).any()
        ),
    }
    return [caution for caution, applies in cautions.items() if applies]


def shares_of(results: xr.Dataset, quantity: Quantity, confidence: float) -> xr.Dataset:
    """What `variance_shares` returns, with no warning."""
    check_confidence(confidence)
    if not (keys := selection.sampled(results)):
        raise InputError("shares of variance need sampled points; give the scenario a [sample] table, and keep `point`")
    quantity.check(results)
    blocks = _blocks(results, keys)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # of empty or infinite cells, which are reported in the result
        pieces = (_means(slab, quantity) for slab in selection.slabs(results, quantity.measure, ["point"]))
        shares, *others = xr.apply_ufunc(
            lambda means: _estimate(means[:, blocks], len(keys), confidence),
            xr.concat(list(pieces), "point"),
            input_core_dims=[["left_out", "point"]],
            output_core_dims=[["end", "order", "key"], [], [], [], []],
            vectorize=True,
            keep_attrs=False,
        )
    variables = {
        order + ending: shares.isel(order=row, end=end)
        for row, order in enumerate(ORDERS)
        for end, ending in enumerate(("", "_low", "_high"))
    }
    variables |= dict(zip(_Estimate._fields[1:], others, strict=True))
    labels = {name: results[name].variable for name in shares.coords}
    found = xr.Dataset(variables).assign_coords({**labels, "key": np.array(keys, object)})
    found.attrs = {"long_name": f"share of the variance in {quantity.long_name(results)}", "confidence": confidence}
    notes = {"caution": _cautions(results, quantity, found), "optimum_note": quantity.notes(results)}
    return found.assign_attrs({name: " ".join(sentences) for name, sentences in notes.items() if sentences})


def variance_shares(results: xr.Dataset, measure: str | None = None, confidence: float = 0.95) -> xr.Dataset:
    """Each key's share of the variance in a measure, over the points of a scenario's `[sample]`.

    Args:
        results: those of `run`, `solve` or `fluid`.
        measure: any variable, or "loss"; by default the welfare or cost, or the optimum of a solve.
        confidence: the level of the intervals.

    Returns:
        Along `key` and the measure's other dimensions, `first_order` (what the key explains alone) and `total` (with
        its interactions), each with `_low` and `_high`. Without `key`: `noise`, the share of the variance that comes
        from having few replicates; `blocks` and `missing`, the blocks of points used and left out; and `undefined`.
        Whatever makes the shares doubtful is a warning, and the attribute `caution`.
    """
    found = shares_of(results, Quantity.named(results, measure), confidence)
    if "caution" in found.attrs:
        warnings.warn(found.attrs["caution"], JaxcacheWarning, stacklevel=2)
    return found
