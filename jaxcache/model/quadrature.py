"""A quadrature rule for the mean of a user's utility over an exponential delay, good for every rate at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Panel edges in ln t. Unit panels resolve exp(-rate t) for rates from 1e-9 to 1e9; the wide ones catch a pole at 0.
_EDGES = np.concatenate([-21.0 - np.arange(12, 0, -1) ** 2, np.arange(-21.0, 26.0)])
_MOST_PANELS = 2048


def _rule(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = (right - left)[:, None] / 2
    times = np.exp(left[:, None] + half * (1 + _POINTS))
    return times, half * _WEIGHTS * times


def quadrature(function: Callable[[np.ndarray], Any] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights for integrals over all delays, with panels halved around the jumps and kinks of `function`."""
    edges = _EDGES
    while function is not None and len(edges) < _MOST_PANELS:
        left, right = edges[:-1], edges[1:]
        middle = (left + right) / 2
        # A polynomial through the panel's points foretells the values at its ends only if nothing breaks inside it.
        inside, ends = function(_rule(left, right)[0]), function(np.exp(np.stack([left, right], axis=1)))
        foretold = np.polynomial.legendre.legval([-1, 1], np.polynomial.legendre.legfit(_POINTS, inside.T, 7))
        miss = np.abs(foretold - ends).max(axis=1) * (right - left)
        rough = (miss > 1e-7 * np.maximum(np.abs(ends).max(axis=1), np.abs(function(np.ones(1))))) & (left >= -21)
        rough &= (right - left > 1e-9) & (miss > 1e-12)
        if not rough.any():
            break
        edges = np.sort(np.concatenate([edges, middle[rough]]))
    # Empty panels round the size up, so that similar functions share compiled code.
    edges = np.pad(edges, (0, -(len(edges) - 1) % 32), mode="edge")
    times, weights = _rule(edges[:-1], edges[1:])
    return times.ravel(), weights.ravel()
