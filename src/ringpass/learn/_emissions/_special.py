"""Loader's saddle-point form of the Poisson law, from which its relatives follow.

``log Poisson(x; mean) = log_peak(x) - deviance(x, mean)``. Both terms are as small as the result,
where the textbook's ``x log(mean) - mean - log(x!)`` cancels fifteen digits at counts of 1e15.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from ..._common._arrays import FloatArray

_SERIES_FROM = 30.0  # four terms of Stirling's series are then exact to rounding


def log_peak(x: Any) -> Any:
    """``log Poisson(x; x)``, for any real x from zero up."""
    small, large = np.minimum(x, _SERIES_FROM), np.maximum(x, _SERIES_FROM)
    r = large**-2.0
    series = (1 / 12 - (1 / 360 - (1 / 1260 - r / 1680) * r) * r) / large
    direct = xlogy(small, small) - small - gammaln(small + 1)
    return np.where(x < _SERIES_FROM, direct, -0.5 * np.log(2 * math.pi * large) - series)


def deviance(x: Any, mean: Any) -> Any:
    """``x log(x / mean) + mean - x``."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        excess = (mean - x) / x
        logs = np.where(excess > -0.5, np.log1p(excess), np.log(mean / x))
        return np.where(x > 0, x * (excess - logs), mean)


def log_binomial(successes: Any, failures: Any, p: Any, q: Any) -> FloatArray:
    """The log probability of those counts, where ``p + q = 1``."""
    trials = successes + failures
    peak = log_peak(successes) + log_peak(failures) - log_peak(trials)
    return np.asarray(peak - deviance(successes, trials * p) - deviance(failures, trials * q))
