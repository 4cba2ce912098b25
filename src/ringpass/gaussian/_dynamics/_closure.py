"""The constant that makes periodic dynamics a probability law.

With Φ the product of the transitions round the ring, the product of the steps' densities
integrates to ``1 / |det(I - Φ)|``, whatever the noise and the offsets.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._common._arrays import FloatArray
from ..._common._logmatrix import EPS
from .. import _engine
from .._observed import Observed
from ._form import Edges, ring_form
from ._models import Periodic

_MOST_GROWTH = 1e3  # beyond this, Φ has lost too many digits of its small modes
_IMPROPER = 0.05  # the relative error of the determinant from which it may well be zero


def _round_trip(transition: FloatArray, n: int) -> FloatArray:
    if len(transition) == 1:
        return np.linalg.matrix_power(transition[0], n)
    while len(transition) > 1:
        even = len(transition) // 2 * 2
        transition = np.concatenate([transition[1::2] @ transition[:even:2], transition[even:]])
    product: FloatArray = transition[0]
    return product


@np.errstate(all="ignore")
def _closure(ring: Periodic, n: int, workers: int) -> tuple[float, float]:
    trip = _round_trip(ring.transition, n)
    if not np.abs(trip * trip.T).max() < _MOST_GROWTH**2:
        form = ring_form(ring.d, Edges(ring.transition[None], root=ring.roots[None]))
        ((outcome,),) = _engine.run(form, Observed(n), workers)
        error = math.inf if outcome["free"] else float(outcome["root_error"])
        return outcome["volume"] / 2, error
    if not trip.any():
        return 0.0, 0.0
    gap = np.eye(ring.d) - trip
    sign, logarithm = np.linalg.slogdet(gap)
    if not sign:
        return math.nan, math.inf
    inverse: Any = np.linalg.inv(gap)
    return float(logarithm), EPS * n * float(np.abs(inverse.T * trip).sum())


def _judged(ring: Periodic, n: int, workers: int) -> tuple[float, float]:
    found = ring.closure if n == ring.n else None
    if found is None:
        found = _closure(ring, n, workers)
    if n == ring.n:
        ring.closure = found
    return found if found[1] < _IMPROPER else (math.nan, 0.0)


def log_closures(ring: Periodic, observed: Observed, workers: int) -> tuple[FloatArray, float]:
    """``log |det(I - Φ)|`` of each ring, NaN if it is improper, and the others' largest error."""
    lengths = observed.ring_lengths().tolist()
    found = {n: _judged(ring, n, workers) for n in set(lengths)}
    return np.array([found[n][0] for n in lengths]), max((e for _, e in found.values()), default=0)
