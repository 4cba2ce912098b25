"""The variance floor, without which a state on a few equal values has unbounded likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._common._arrays import FloatArray, as_finite, refuse
from ..._common._logmatrix import EPS
from .._summary import Summary
from ._family import FLOOR_SHARE

LARGEST_VALUE = 1e140  # sums of squares must not overflow
SMALLEST_VARIANCE = 1e-300
TOO_LARGE = f"values must be finite and within ±{LARGEST_VALUE:g}"
ON_FLOOR = 1 + 1e-3  # the ratio to the floor below which a variance is on it
_NORMAL_STEP = 0.1777  # a tenth of the differences of two standard normals are smaller


def as_floor(min_variance: Any) -> FloatArray | None:
    if min_variance is None:
        return None
    floor = as_finite("min_variance", min_variance)
    if floor.ndim > 1:
        raise ValueError(f"min_variance must be a number or a vector, not {floor.shape}")
    refuse("min_variance", floor, floor < SMALLEST_VARIANCE, "it must be positive")
    return floor


def floor_for(floor: FloatArray | None, summary: Summary, narrow: bool) -> FloatArray:
    """Each column's floor: the caller's, or else a small share of its robust variance.

    With `narrow`, the scale falls to that of the smaller steps between neighbours, which is the
    noise of the quietest state, however wide or far apart the others are.
    """
    m = summary.rows.shape[1]
    if floor is not None:
        if floor.shape not in ((), (m,)):
            raise ValueError(
                f"min_variance must be a number or have shape ({m},), not {floor.shape}"
            )
        return np.broadcast_to(floor, m).copy()
    median, scale = summary.median_and_scale()
    for j, column in enumerate(summary.rows.T if narrow else ()):
        seen = column[~np.isnan(column)]
        steps = np.abs(seen - np.roll(seen, 1))
        if len(steps := steps[steps > 0]):
            step = np.partition(steps, len(steps) // 10)[len(steps) // 10]
            scale[j] = np.clip(step / _NORMAL_STEP, 1e-4 * scale[j], scale[j])
    rounding = np.maximum((4 * EPS * median) ** 2, SMALLEST_VARIANCE)
    return np.asarray(np.maximum(FLOOR_SHARE * scale**2, rounding))
