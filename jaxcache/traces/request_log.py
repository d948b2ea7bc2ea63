"""Requests of numbered clients for numbered items, and what is estimated from them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from jaxcache.errors import InputError
from jaxcache.traces import summaries
from jaxcache.traces.arrays import Codes, Floats


@dataclass(frozen=True, eq=False)
class RequestLog:
    """Request `k` is by `client[k]` for `item[k]` at `time[k]`, in order. Item 0 is the most requested.

    Times are seconds since `origin`, which is on the file's clock. `sizes` has the bytes of each item.
    """

    time: Floats
    client: Codes
    item: Codes
    clients: tuple[str, ...]
    items: tuple[str, ...]
    sizes: Floats | None
    origin: float
    duration: float
    reading: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"RequestLog({len(self.clients)} clients, {len(self.items)} items, {len(self.time):,} requests)"

    @cached_property
    def digest(self) -> str:
        """Equal for logs that simulate alike, whatever their files' layout, order or clock."""
        sizes = [] if self.sizes is None else [self.sizes]
        return summaries.digest([self.clients, self.items, self.duration], self.time, self.client, self.item, *sizes)

    def demand(self) -> Floats:
        """Requests a second, with a row for each client and a column for each item."""
        shape = len(self.clients), len(self.items)
        cell = self.client.astype(np.int64) * shape[1] + self.item
        return summaries.rates(np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape), self.duration)

    def zipf_exponent(self) -> float:
        """The likeliest `s` if the item of rank `r` is requested in proportion to `r ** -s`.

        Ranks are taken from the log itself, which biases the fit when most items are requested only a few times.
        """
        if len(self.items) < 2:
            raise InputError("a Zipf exponent needs at least two items; keep more of the log")
        log_rank = np.log(np.arange(1, len(self.items) + 1))
        observed = np.bincount(self.item, minlength=len(self.items)) @ log_rank / len(self.item)

        def excess(exponent: float) -> float:
            return softmax(-exponent * log_rank) @ log_rank - observed

        return float(brentq(excess, 0, 64)) if excess(0) > 1e-12 else 0.0

    def summary(self) -> dict[str, Any]:
        """What the log holds and how it was read, ready for JSON. `start` and `end` are on the file's clock."""
        return {
            "kind": "requests",
            "nodes": len(self.clients),
            "clients": len(self.clients),
            "items": len(self.items),
            "requests": len(self.time),
            "contacts": 0,
            "start": self.origin,
            "end": round(self.origin + self.duration, 6),
            "duration": self.duration,
            "zipf_exponent": self.zipf_exponent() if len(self.items) > 1 else None,
            "inter_request_time": summaries.spread(np.diff(self.time)),
            "item_size": None if self.sizes is None else summaries.spread(self.sizes),
            "digest": self.digest,
            "reading": self.reading,
        }
