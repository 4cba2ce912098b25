"""The base of families in which each column has its own law, evaluated on its distinct values."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._common._arrays import FloatArray, as_finite, offsets_of, refuse
from .._data import Rings
from .._summary import Summary
from ._family import Family, Parameters, check_table

_DIFFERENCE = 1e-3  # in the logarithm of a stepped parameter
_STARTING_UPDATES = 4


class _Column(NamedTuple):
    values: Any  # the distinct ones
    indicators: Any  # sparse (nodes, values); a missing node's row is empty
    transposed: Any

    @classmethod
    def of(cls, column: Any) -> _Column:
        seen = ~np.isnan(column)
        values, which = np.unique(column[seen], return_inverse=True)
        starts = offsets_of(seen)
        indicators = csr_array((np.ones(len(which)), which, starts), (len(column), len(values)))
        return cls(values, indicators, indicators.T)


class Univariate(Family):
    """Every parameter is (D, m). The hooks get one column's values, (u,), and its (D, 1) slices."""

    # The lowest and the highest value that each parameter may be given.
    ranges: ClassVar[Mapping[str, tuple[float, float]]]

    @abstractmethod
    def density(self, x: Any, *parameters: FloatArray) -> FloatArray:
        """(D, u) logarithms."""

    @abstractmethod
    def terms(self, x: Any, *parameters: FloatArray) -> dict[str, Any]:
        """What to sum over the nodes with each state's weights; "count" is added."""

    @abstractmethod
    def pooled(self, summary: Summary) -> tuple[Any, ...]:
        """Rough parameters for all the data together."""

    def interior(self, parameters: Parameters, summary: Summary) -> Parameters:
        """Move starting values off the boundary, which EM cannot leave."""
        return parameters

    def columns(self, X: FloatArray) -> Any:
        return X.T

    def check(self, name: str, label: str, value: Any, states: int) -> FloatArray:
        array, (low, high) = as_finite(label, value), self.ranges[name]
        refuse(label, array, (array < low) | (array > high), f"it must be from {low:g} to {high:g}")
        return check_table(label, array, states)

    def initial(self, X: FloatArray, weights: FloatArray, summary: Summary) -> Parameters:
        data = [_Column.of(column) for column in self.columns(X)]
        shape = weights.shape[1], len(data)
        values = (np.broadcast_to(value, shape) for value in self.pooled(summary))
        parameters = dict(zip(self.names, values, strict=True))
        weights = weights + 0.1 / len(X)  # a little of all the data keeps a small cluster wide
        for _ in range(_STARTING_UPDATES if self.stepped else 1):
            sums = self.statistics(parameters, data, weights)
            parameters = self.update(parameters, sums, frozenset())
        return self.interior(parameters, summary)

    def prepare(self, rings: Rings, parameters: Parameters) -> list[_Column]:
        return [_Column.of(column) for column in self.columns(rings.X)]

    def _slices(self, parameters: Parameters, column: int) -> list[FloatArray]:
        return [parameters[name][:, column, None] for name in self.names]

    def log_density(self, parameters: Parameters, data: Any, out: FloatArray) -> FloatArray:
        out[...] = 0
        with np.errstate(divide="ignore", over="ignore"):
            for j, column in enumerate(data):
                table = self.density(column.values, *self._slices(parameters, j))
                out += column.indicators @ table.T
        return out

    def statistics(self, parameters: Parameters, data: Any, weights: FloatArray) -> Parameters:
        sums: dict[str, list[FloatArray]] = {}
        for j, column in enumerate(data):
            shares = np.ascontiguousarray((column.transposed @ weights).T)
            # A value that a state rules out has no weight there, and may have no finite term.
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                terms = {"count": 1.0, **self.terms(column.values, *self._slices(parameters, j))}
                for name, term in terms.items():
                    sums.setdefault(name, []).append(np.nansum(shares * term, axis=1))
        return {name: np.array(columns).T for name, columns in sums.items()}

    def derivatives(self, x: Any, *parameters: FloatArray) -> dict[str, FloatArray]:
        """Of the log density in the logarithm of the last parameter, for `newton_step`."""
        *others, last = parameters
        below, at, above = (
            self.density(x, *others, last * np.exp(step * _DIFFERENCE)) for step in (-1, 0, 1)
        )
        return {
            "slope": (above - below) / (2 * _DIFFERENCE),
            "curvature": (2 * at - above - below) / _DIFFERENCE**2,
        }


def newton_step(value: FloatArray, sums: Parameters, low: Any, high: float) -> FloatArray:
    """A damped step in the logarithm, by a factor of e at most, and not out of bounds."""
    damping = np.abs(sums["slope"]) + 1e-9 * sums["count"] + 1e-300
    moved = value * np.exp(sums["slope"] / (np.maximum(sums["curvature"], 0) + damping))
    return np.asarray(np.clip(moved, np.minimum(value, low), np.maximum(value, high)))
