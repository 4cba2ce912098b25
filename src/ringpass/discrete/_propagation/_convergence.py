"""Each ring's record of residuals, and the warning for those that did not converge."""

from __future__ import annotations

import warnings

import numpy as np

from ..._common._arrays import FloatArray, IntArray
from ..._common._errors import ConvergenceWarning
from .._batch import Batch


def gather_residuals(
    rounds: list[tuple[IntArray, FloatArray]], count: int
) -> tuple[FloatArray, IntArray, FloatArray]:
    """Each ring's residuals, their number, and the last of them."""
    residuals = np.full((count, 1 + sum(moved.shape[1] for _, moved in rounds)), np.nan)
    start = 1
    for rings, moved in rounds:
        residuals[rings, start : start + moved.shape[1]] = moved
        start += moved.shape[1]
    iterations = np.count_nonzero(residuals >= 0, axis=1).astype(np.int64)
    last = residuals[np.arange(count), iterations]
    return residuals[:, 1 : 1 + iterations.max(initial=0)].copy(), iterations, last


def warn_unconverged(
    batch: Batch, rings: IntArray, last: FloatArray, limit: int, tol: float
) -> None:
    ring = int(rings[0])
    warnings.warn(
        f"belief propagation on {batch.ring_name(ring)}"
        + (f" and {len(rings) - 1} more" if len(rings) > 1 else "")
        + f" stopped after {limit} iterations with residual {last[ring]:.3g}, above tol={tol:g}; "
        "diagnose() tells whether more would help, and smooth() is exact",
        ConvergenceWarning,
        stacklevel=4,
    )
