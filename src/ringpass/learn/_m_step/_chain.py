"""The M-step for a chain's transitions."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._common._arrays import BoolArray, FloatArray
from .._emissions._family import ratio

_RIDGE = 1e-10  # collinear covariates leave directions without information


def normalised(counts: FloatArray, otherwise: Any) -> FloatArray:
    """Rows that sum to one, and `otherwise` for a row without any count."""
    return ratio(counts, counts.sum(axis=-1, keepdims=True), otherwise)


def lasting(edges: FloatArray, most_leaving: FloatArray | None) -> FloatArray:
    """The likeliest transitions for counts in these proportions that leave no more often."""
    if most_leaving is None:
        return edges
    stay = np.eye(edges.shape[-1])
    moves, limit = edges * (1 - stay), most_leaving[:, None]
    leaving = moves.sum(axis=-1, keepdims=True)
    bounded = moves * (limit / np.maximum(leaving, limit)) + stay * (1 - limit)
    return np.where(leaving > limit, bounded, edges)


def logit_step(
    gradient: FloatArray, information: FloatArray, free: BoolArray, reach: FloatArray
) -> FloatArray:
    """A Newton step of one state's multinomial logit, (D, 1 + p), that is sure to gain.

    If the step moves no two logits apart by more than R, the third derivative along it is at most
    R times the second. The share ``log(1 + R) / R`` of it maximises the lower bound that follows.
    `reach` is the largest size of the intercept and of each centred covariate.
    """
    step, scales = np.zeros(gradient.size), np.sqrt(np.maximum(np.diagonal(information), 0))
    at = np.flatnonzero(free.ravel() & (scales > 1e-140))
    unit = information[np.ix_(at, at)] / np.outer(scales[at], scales[at])
    right = gradient.ravel()[at] / scales[at]
    step[at] = np.linalg.solve(unit + _RIDGE * np.eye(len(at)), right) / scales[at]
    table = step.reshape(gradient.shape)
    apart = np.ptp(table, axis=0) @ reach
    return table * (np.log1p(apart) / apart) if apart > 0 else table
