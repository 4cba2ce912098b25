"""Perron and Frobenius, by way of Birkhoff's contraction."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common import _logmatrix as lm
from .._common._arguments import as_number
from .._common._arrays import FloatArray
from .._common._errors import ConvergenceWarning, warn
from .._common._results import Result
from ._matrix import as_pattern, as_system


@dataclass(frozen=True, repr=False, eq=False)
class Perron(Result):
    """The positive eigenvector of a primitive matrix.

    Attributes
    ----------
    vector : ndarray, shape (D,)
        ``A @ vector = eigenvalue * vector``, with sum one.
    eigenvalue : float
        The spectral radius.
    error_bound : float
        A bound on the Hilbert distance from `vector` to the true one, rounding included. Each
        entry that does not underflow is right to within a factor ``exp(error_bound)``.
    eigenvalue_bounds : tuple of float
        An interval that holds the true eigenvalue.
    iterations : int
        The power of ``A`` that was applied to a vector of ones.
    converged : bool
        Whether `error_bound` reached the tolerance.
    """

    vector: FloatArray
    eigenvalue: float
    error_bound: float
    eigenvalue_bounds: tuple[float, float]
    iterations: int
    converged: bool


def is_primitive(A: Any) -> bool:
    """Whether some power of `A` is positive throughout.

    It is decided on the graph of the non-zero entries, in time linear in their number, so their
    size plays no part.

    Parameters
    ----------
    A : array_like or sparse array, shape (D, D)
        Non-negative.

    Returns
    -------
    bool
    """
    return _obstacle(as_pattern(A)) is None


def _obstacle(pattern: Any) -> str | None:
    """What keeps a zero pattern from being primitive."""
    count = len(lm.classes(pattern))
    if count > 1:
        return f"its states fall into {count} classes that do not all lead to one another"
    period = lm.period(pattern)
    return {0: "it is zero", 1: None}.get(period, f"it has period {period}")


def perron(A: Any, tol: float = 1e-10) -> Perron:
    """The Perron vector, by the iteration ``x ← A x``, with a certified error.

    The matrix is squared to double the number of steps, so the work is O(D³ log(steps)) however
    slow the iteration is. The certificate is Banach's: if ``Aᵐ`` contracts the Hilbert metric by
    ``k``, the distance from ``x`` to the fixed point is at most ``m d(x, A x) / (1 - k)``.

    Parameters
    ----------
    A : array_like or sparse array, shape (D, D)
        Non-negative and primitive. A sparse one is made dense. Pass ``A.T`` for the left vector.
    tol : float
        The Hilbert distance to reach.

    Returns
    -------
    Perron

    Warns
    -----
    ConvergenceWarning
        If rounding keeps the bound above `tol`, which takes a second eigenvalue near the first.
    """
    matrix = as_system(A)
    tol = as_number("tol", tol, 0)
    obstacle = _obstacle(matrix > 0)
    if obstacle:
        raise ValueError(f"A is not primitive: {obstacle}")
    mantissa, exponent = np.frexp(matrix)
    shift = int(exponent[matrix > 0].max())
    logs = lm.log_of(mantissa) + math.log(2) * (exponent - shift)

    amplification = math.inf  # the least m / (1 - k) so far
    drift = 0.0  # a bound on the rounding in each logarithm of the power
    previous = math.inf
    for count, (power, _) in enumerate(lm.squarings(logs)):
        steps = 2**count
        drift = 2 * drift + _rounding(power)
        spread = lm.column_spread(power)
        diameter = 2 * spread + 4 * drift
        amplification = min(amplification, steps * (1 + float(lm.exp_of(diameter / 2))) / 2)
        vector = lm.total(power)
        vector -= vector.max()
        gains = lm.total(logs + vector) - vector
        slack = _rounding(logs) + 2 * _rounding(vector)
        bound = amplification * (float(np.ptp(gains)) + 2 * slack) + slack
        if bound <= tol or previous < lm.LAST_SPREAD:
            break
        previous = spread

    if not bound <= tol:
        warn(
            f"the Perron vector is certified only to {bound:.3g}, not to tol={tol:g}",
            ConvergenceWarning,
        )
    # Collatz and Wielandt: the eigenvalue lies between the least and the greatest gain.
    weights = lm.shares(vector)
    levels = np.array([gains.min() - slack, weights @ gains, gains.max() + slack])
    whole = np.floor(levels / math.log(2))
    with np.errstate(over="ignore", under="ignore"):
        values = np.ldexp(np.exp(levels - whole * math.log(2)), whole.astype(np.intc) + shift)
    low, middle, high = values.tolist()
    return Perron(weights, middle, bound, (low, high), steps, bound <= tol)


def _rounding(logs: FloatArray) -> float:
    """A bound on the error in a logarithm of a sum of D products of these weights."""
    size = float(np.abs(logs).max(where=logs > -np.inf, initial=0.0))
    return lm.EPS * (len(logs) / 2 + 4 + 4 * size)
