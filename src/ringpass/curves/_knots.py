"""A periodic smoothing spline as a Gaussian ring, with a node at each phase that has data.

The period is 1, and the state is the curve and its derivatives below `order`. The next derivative
is white noise of unit intensity, so a weight w under the penalty L is an observation whose variance
is L / w.
"""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import Any

import numpy as np

from .._common._arrays import FloatArray, IntArray
from ..gaussian import kinematic
from ..gaussian._dynamics import Periodic, sample
from ..gaussian._dynamics._solving import solve
from ..gaussian._observed import Observed
from ._blocks import poll


class Knots:
    """`phases` increase, by less than 1 in all."""

    def __init__(self, phases: FloatArray, order: int) -> None:
        self.phases, self.order = phases, order
        self.steps = np.diff(phases, append=phases[0] + 1)

    @classmethod
    def through(cls, phases: FloatArray, order: int) -> tuple[Knots, IntArray]:
        """Knots at some phases, and the knot of each. A ring closes best across its widest gap."""
        distinct, index = np.unique(phases % 1, return_inverse=True)
        if not len(distinct):
            distinct = np.zeros(1)
        first = int(np.diff(distinct, prepend=distinct[-1] - 1).argmax())
        knots = cls(np.concatenate([distinct[first:], distinct[:first] + 1]), order)
        return knots, (index.astype(np.int64) - first) % len(distinct)

    @cached_property
    def _ring(self) -> Periodic:
        return Periodic(*kinematic(self.steps, 1.0, self.order), len(self.steps))

    def prepare(self) -> None:
        """Build the ring now. That briefly takes twice its memory, so it goes before the data."""
        _ = self._ring

    def _observed(self, values: Any, variances: FloatArray) -> tuple[Observed, Any, IntArray]:
        """Also the unit in which each row's states will come, and how many knots it observes.

        In that unit a value of 1 is one deviation of the best observation, as the engine expects
        when it judges its rounding.
        """
        unit = variances.min(axis=1, keepdims=True) ** -0.5
        y, gaps = values / unit, variances == np.inf
        counts = np.full(len(variances), len(self.steps))
        if gaps.any():
            y, variances = np.where(gaps, np.nan, y), np.where(gaps, 1, variances)
            counts -= np.count_nonzero(gaps, axis=1)
        y, first = np.broadcast_to(y, variances.shape), np.eye(1, self.order)[None, None]
        y, noise = (np.ascontiguousarray(a)[..., None] for a in (y, variances))
        return Observed(len(self.steps), (len(y),), None, y, first, noise), unit, counts

    def _smooth(
        self, values: Any, variances: FloatArray, workers: int
    ) -> tuple[FloatArray, FloatArray]:
        """The curve, and what neither the values nor the noise alone add to -2 log-likelihood."""
        poll()
        observed, unit, counts = self._observed(values, variances)
        states = np.empty((*variances.shape, self.order))
        volumes = solve(self._ring, observed, workers, states).outcomes["volume"][:, 0]
        assert observed.noise is not None
        volumes -= np.log(observed.noise).sum(axis=(1, 2)) + counts * math.log(2 * math.pi)
        return states[..., 0] * unit, volumes

    def smooth(
        self, values: FloatArray, weights: FloatArray, penalty: FloatArray, workers: int
    ) -> tuple[FloatArray, FloatArray]:
        """The fitted values, and log det(W + L K) - log det(L K) with the level left flat."""
        variances = variances_of(weights, penalty).reshape(-1, len(self.steps))
        fitted, volumes = self._smooth(values.reshape(variances.shape), variances, workers)
        volumes = volumes.reshape(penalty.shape) + np.log(penalty) - _prior_volume(self.order)
        return fitted.reshape(values.shape), volumes

    def posterior(
        self, values: Any, variances: FloatArray, workers: int
    ) -> tuple[FloatArray, FloatArray]:
        """The mean states of each row of observations, and the variances of the curve."""
        observed, unit, _ = self._observed(values, variances)
        states = np.empty((*variances.shape, self.order))
        covariances = np.empty((*states.shape, self.order))
        solve(self._ring, observed, workers, states, covariances)
        states *= unit[..., None]
        # Beside a gap a million cutoffs long, rounding can exceed an observation's own variance.
        return states, np.minimum(covariances[..., 0, 0], variances)

    def draw(
        self, variances: FloatArray, size: int, rng: np.random.Generator, workers: int
    ) -> FloatArray:
        """Errors of the curve, of shape (size, rows, knots)."""
        return sample(self._ring, self._observed(0.0, variances)[0], (size,), rng, workers)[..., 0]

    def including(
        self, phases: FloatArray, variances: FloatArray
    ) -> tuple[Knots, FloatArray, IntArray]:
        """Add knots that have no data. Gives the variances on all the knots, and the new ones."""
        knots, index = Knots.through(np.concatenate([self.phases, phases]), self.order)
        spread = np.full((len(variances), len(knots.phases)), np.inf)
        spread[:, index[: len(self.phases)]] = variances
        return knots, spread, index[len(self.phases) :]

    def interpolate(self, states: FloatArray, phases: FloatArray, derivative: int) -> FloatArray:
        """Between two knots the mean is the polynomial that their states determine."""
        phases = np.where(phases < self.phases[0], phases + 1, phases)
        left = np.searchsorted(self.phases, phases, side="right") - 1
        step = self.steps[left]
        basis = np.polynomial.polynomial.polyval(
            (phases - self.phases[left]) / step, _hermite(self.order, derivative)
        )
        result = np.zeros((len(states), len(phases)))
        for j in range(self.order):
            ends = states[:, left, j] * basis[j]
            ends += states[:, (left + 1) % len(self.phases), j] * basis[self.order + j]
            result += ends * step ** (j - derivative)
        return result


def variances_of(weights: FloatArray, penalty: FloatArray) -> FloatArray:
    """Infinite where there is no weight."""
    with np.errstate(divide="ignore", over="ignore"):
        return penalty[..., None] / weights


@cache
def _prior_volume(order: int) -> float:
    """The ring's density is not normalised, but its integral depends on the period alone.

    Under a flat level a lone value tells nothing, so its likelihood is that integral.
    """
    return float(Knots(np.zeros(1), order)._smooth(0.0, np.ones((1, 1)), 1)[1][0])


@cache
def _hermite(order: int, derivative: int) -> FloatArray:
    """In columns, the polynomials on [0, 1] for each derivative at 0, and then for each at 1."""
    conditions = [
        [math.perm(power, j) * end ** max(power - j, 0) for power in range(2 * order)]
        for end in (0, 1)
        for j in range(order)
    ]
    halves = np.rint(2 * np.linalg.inv(conditions))  # the coefficients are exactly such
    return np.polynomial.polynomial.polyder(halves / 2, derivative)
