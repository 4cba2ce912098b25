"""Observations in the order of x, gathered where x is tied and where the phase is."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._common._arrays import FloatArray, IntArray
from ._knots import Knots
from ._sums import fold, lag_sums


class Design:
    """What the series have in common. A visit is a distinct x, and a knot a distinct phase."""

    def __init__(self, x: np.ndarray[Any, Any], phases: FloatArray, order: int) -> None:
        known = np.flatnonzero(~np.isnan(phases))
        self.sorting = known[np.argsort(x[known], kind="stable")]
        x, phases = x[self.sorting], phases[self.sorting]
        fresh = np.ones(len(x), bool)
        fresh[1:] = x[1:] != x[:-1]
        self.visit: IntArray = np.cumsum(fresh, dtype=np.int64) - 1
        self.visit_phases = phases[fresh]
        self.knots, self.knot_of_visit = Knots.through(self.visit_phases, order)
        self.has_ties = not fresh.all()
        self.knot = self.knot_of_visit[self.visit] if self.has_ties else self.knot_of_visit

    def by_visit(self, values: FloatArray) -> FloatArray:
        return fold(values, self.visit, len(self.visit_phases))

    def by_knot(self, values: FloatArray) -> FloatArray:
        return fold(values, self.knot, len(self.knots.phases))


def mean_of(sums: FloatArray, weights: FloatArray) -> FloatArray:
    """Zero where there is no weight."""
    means: FloatArray = np.divide(sums, weights, out=np.zeros(sums.shape), where=weights > 0)
    return means


class Folded:
    """Series of shape (curves, coordinates, n), with zero in both arrays at a gap."""

    def __init__(self, design: Design, y: FloatArray, weights: FloatArray) -> None:
        self.design, self.y, self.weights = design, y, weights
        self.coordinates = y.shape[1]
        self.visit_weights, self.visit_y = weights, y
        if design.has_ties:
            self.visit_weights = design.by_visit(weights)
            self.visit_y = mean_of(design.by_visit(weights * y), self.visit_weights)
        self.knot_weights = design.by_knot(weights)
        self.knot_y = mean_of(design.by_knot(weights * y), self.knot_weights)
        self.visit_roots = np.sqrt(self.visit_weights)
        self.total_weights = self.knot_weights.sum(axis=2)
        # These are for whole curves. Each coordinate's level takes one degree of freedom.
        self.freedom = np.count_nonzero(weights, axis=(1, 2)) - self.coordinates
        self.visits = np.count_nonzero(self.visit_weights, axis=(1, 2))
        self.phases = np.count_nonzero(self.knot_weights, axis=2).max(axis=1)

    def lag_sums(self, curve: IntArray, fitted: FloatArray) -> FloatArray:
        """Those of the visits' weighted residuals from each fit."""
        series = curve[:, None] * self.coordinates + np.arange(self.coordinates)
        y, roots, fitted = _rows(self.visit_y), _rows(self.visit_roots), _rows(fitted)
        sums = lag_sums(y, roots, series.ravel(), self.design.knot_of_visit, fitted)
        total: FloatArray = sums.reshape(3, *series.shape).sum(axis=2)
        return total


def _rows(array: FloatArray) -> FloatArray:
    return np.ascontiguousarray(array).reshape(-1, array.shape[-1])
