"""Runs of equal states."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common._arguments import as_flag
from .._common._arrays import IntArray, as_items, is_missing
from .._common._results import Result

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, repr=False, eq=False)
class Segments(Result):
    """The runs of one sequence, in the order of their starts, from `ringpass.segments`.

    Attributes
    ----------
    starts : ndarray of int64, shape (runs,)
        The first node of each run.
    lengths : ndarray of int64, shape (runs,)
        They add up to n. A run crosses the origin if its start and length add up to more.
    states : ndarray, shape (runs,)
    """

    starts: IntArray
    lengths: IntArray
    states: NDArray[Any]

    def __len__(self) -> int:
        return len(self.starts)


def segments(states: ArrayLike, closed: bool = True) -> Segments:
    """Find the runs of equal states.

    Parameters
    ----------
    states : array_like, shape (n,)
        Numbers, truth values or labels, such as the states that ``decode`` finds.
    closed : bool
        Whether the last node meets the first, so that a run across the origin is one run.

    Returns
    -------
    Segments

    Examples
    --------
    >>> runs = segments([1, 0, 0, 0, 1, 1])
    >>> runs.starts, runs.lengths, runs.states
    (array([1, 4]), array([3, 3]), array([0, 1]))
    """
    closed = as_flag("closed", closed)
    if isinstance(states, Result):
        raise ValueError(f"states must be an array, not a {type(states).__name__}; pass a field")
    values = as_items("states", states)
    if values.ndim != 1:
        raise ValueError(f"states must be one sequence, of shape (n,), not {values.shape}")
    missing = np.ma.getmask(values) | _gaps(np.asarray(values))
    if missing.any():
        raise ValueError(f"states[{np.argmax(missing)}] is missing; every node needs a state")
    values = np.asarray(values)
    changes = values != np.roll(values, 1)
    if not (closed and changes.any()):
        changes[:1] = True
    starts = np.flatnonzero(changes).astype(np.int64)
    return Segments(starts, np.diff(starts, append=starts[:1] + len(values)), values[starts])


def _gaps(values: NDArray[Any]) -> Any:
    if values.dtype != object:
        return values != values
    return np.array([is_missing(value) for value in values], bool)
