"""Warnings about a fit, and the counts of its free parameters."""

from __future__ import annotations

import numpy as np

from .._common._arrays import BoolArray, FloatArray
from .._common._errors import ConvergenceWarning, warn
from ._data import Layout
from ._e_step import Statistics
from ._m_step._normaliser import on_cycles
from ._m_step._ring import whitening
from ._settings import Settings

EMPTY_BELOW = 0.01  # expected nodes
_FEW_COLUMNS = 4


class EmptyStateWarning(UserWarning):
    """A fitted state explains none of the data."""


class VarianceFloorWarning(UserWarning):
    """A fitted state has shrunk onto the variance floor, which then decides its likelihood."""


def warn_of_unusable_moves(edges: FloatArray) -> None:
    unusable = np.argwhere((edges > 0) & ~on_cycles(edges > 0))
    if len(unusable):
        moves = ", ".join(f"{i} -> {j}" for i, j in unusable[:6]) + ", ..." * (len(unusable) > 6)
        warn(
            f"no ring can use the moves {moves}, since no allowed path leads back; for a "
            'left-to-right model pass topology="chain"'
        )


def warn_of_rows_that_look_like_sequences(layout: Layout) -> None:
    n, m = layout.node_shape[-1], layout.n_features
    if not layout.ring_shape and m > max(n, _FEW_COLUMNS):
        warn(
            f"X has shape ({n}, {m}), so it is read as one sequence of {n} nodes with {m} "
            f"components; if each row is a sequence, pass the shape ({n}, {m}, 1)"
        )


def warn_of_fit(
    complaint: str, occupancy: FloatArray, on_floor: BoolArray, names: list[str] | None
) -> None:
    if complaint:
        warn(complaint, ConvergenceWarning)
    empty = occupancy < EMPTY_BELOW
    if empty.any():
        warn(
            f"no node is in state {', '.join(map(str, np.flatnonzero(empty)))}, so the data say "
            "nothing of its parameters; fit fewer states, or start from other values",
            EmptyStateWarning,
        )
    places = [
        f"state {state} in column {repr(names[column]) if names else column}"
        for state, column in np.argwhere(on_floor & ~empty[:, None])
    ]
    if places:
        warn(
            f"the variance is at its floor for {', '.join(places[:6])}"
            f"{', ...' * (len(places) > 6)}, so the floor decides the likelihood, AIC and BIC. "
            "The values there are all but equal, or collinear with other columns: give a column "
            "of codes or counts such an emission, set min_variance to the square of the data's "
            "resolution, mark outliers as missing, or fit fewer states",
            VarianceFloorWarning,
        )


def free_coefficients(settings: Settings, sums: Statistics) -> int:
    """The number of edge coefficients that the data can tell apart."""
    allowed, moves = settings.allowed("edges"), sums.moves
    covariates = int(whitening(moves["gram"]).shape[1]) - 1
    if settings.chain:
        return max(covariates, 0) * int(allowed.sum() - len(allowed))
    # A ring does not notice a factor for each state and node, put on the edge in and taken off the
    # edge out. That stays within the model for each mix of covariates that the next row determines.
    predictable = 2 * covariates + 1 - int(whitening(moves["lagged_gram"]).shape[1])
    return covariates * int(on_cycles(allowed).sum() - 1) - predictable * (len(allowed) - 1)
