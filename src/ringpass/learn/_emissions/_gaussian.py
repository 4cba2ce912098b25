"""Gaussian emissions, with diagonal or full covariances."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from ..._common._arrays import FloatArray, IntArray, as_finite, check_symmetric, refuse
from ..._common._errors import NotPositiveDefiniteError
from .._data import Rings
from .._summary import Summary
from ._family import Family, Parameters, check_table, ratio
from ._floor import LARGEST_VALUE, ON_FLOOR, SMALLEST_VARIANCE, TOO_LARGE, as_floor, floor_for
from ._kernels import normal_log_density, normal_moments

_BLOCK_ENTRIES = 1 << 15
# A covariance in which one direction has less than this share of a variance cannot be factored.
_SINGULAR = 1e-13


class DiagonalGaussian(Family):
    """Components that are independent given the state."""

    names = ("means", "covariances")
    median: FloatArray  # of each column, once adapted
    scale: FloatArray

    def __init__(self, min_variance: Any) -> None:
        self.floor: Any = as_floor(min_variance)
        self.is_default = min_variance is None

    def check(self, name: str, label: str, value: Any, states: int) -> FloatArray:
        array = as_finite(label, value)
        if name == "covariances":
            return self._check_covariances(label, array, states)
        refuse(label, array, np.abs(array) > LARGEST_VALUE, TOO_LARGE)
        return check_table(label, array, states)

    def _check_covariances(self, label: str, array: FloatArray, states: int) -> FloatArray:
        refuse(label, array, array < SMALLEST_VARIANCE, "a variance must be positive")
        return check_table(label, array, states)

    def validate(self, rings: Rings) -> None:
        rings.refuse(np.abs(rings.X) > LARGEST_VALUE, f"{TOO_LARGE}, or NaN if missing")

    def adapt(self, summary: Summary, given: Parameters) -> Family:
        adapted = copy.copy(self)
        # Collinear components sit on the floor, and a narrow one would leave them no digits.
        alone = type(self) is DiagonalGaussian or summary.rows.shape[1] == 1
        adapted.floor = floor_for(self.floor, summary, narrow=alone)
        adapted.median, adapted.scale = summary.median_and_scale()
        return adapted

    def _raised(self, covariances: FloatArray) -> FloatArray:
        return np.asarray(np.maximum(covariances, self.floor))

    def feasible(self, parameters: Parameters) -> Parameters:
        return parameters | {"covariances": self._raised(parameters["covariances"])}

    def floored(self, parameters: Parameters, frozen: Set[str]) -> FloatArray | float:
        return 0.0 if "covariances" in frozen else self._floored(parameters["covariances"])

    def _floored(self, covariances: FloatArray) -> FloatArray:
        return np.asarray(covariances < ON_FLOOR * self.floor, float)

    def reports(self, parameters: Parameters, sums: Parameters) -> Parameters:
        return {"min_variance": self.floor}

    def initial(self, X: FloatArray, weights: FloatArray, summary: Summary) -> Parameters:
        centre = np.tile(self.median[:, None], weights.shape[1])
        count, first, _ = normal_moments(X, centre, weights)
        means = centre + ratio(first, count, 0.0)
        # A little of the whole spread stops a small cluster starting as a spike.
        second = normal_moments(X, means, weights)[2] + self.scale[:, None] ** 2 / (count + 1)
        variances = np.maximum((second / np.maximum(count, 1)).T, self.floor)
        return {"means": means.T, "covariances": variances}

    def log_density(self, parameters: Parameters, data: Any, out: FloatArray) -> FloatArray:
        means, variances = (np.ascontiguousarray(parameters[name].T) for name in self.names)
        peaks = -0.5 * (math.log(2 * math.pi) + np.log(variances))
        normal_log_density(data, means, np.sqrt(0.5 / variances), peaks, out)
        return out

    def statistics(self, parameters: Parameters, data: Any, weights: FloatArray) -> Parameters:
        moments = normal_moments(data, np.ascontiguousarray(parameters["means"].T), weights)
        return dict(zip(("count", "first", "second"), moments.swapaxes(1, 2), strict=True))

    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        shift = ratio(sums["first"], sums["count"], 0.0) * ("means" not in frozen)
        spread = ratio(sums["second"], sums["count"], parameters["covariances"]) - shift**2
        return {"means": parameters["means"] + shift, "covariances": self._raised(spread)}

    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        return rng.normal(parameters["means"][states], np.sqrt(parameters["covariances"])[states])


class _Group(NamedTuple):
    """The nodes that miss the same components."""

    seen: IntArray
    rows: IntArray | None  # None for all
    values: FloatArray  # (seen components, nodes)

    def deviations(self, means: FloatArray) -> Iterator[tuple[Any, FloatArray]]:
        """Blocks that fit the cache: their rows, and (D, seen, rows) deviations from the means."""
        centres = means[:, self.seen, None]
        step = max(_BLOCK_ENTRIES // centres.size, 128)
        for start in range(0, self.values.shape[1], step):
            block = slice(start, start + step)
            yield block if self.rows is None else self.rows[block], self.values[:, block] - centres

    def marginal(self, covariances: FloatArray) -> FloatArray:
        return covariances[:, self.seen[:, None], self.seen]


class FullGaussian(DiagonalGaussian):
    """Correlated components. Missing ones are integrated out."""

    def _check_covariances(self, label: str, array: FloatArray, states: int) -> FloatArray:
        if array.shape in ((states,), (states, 1)):
            array = array.reshape(states, 1, 1)
        if not array.size or array.shape != (states, *array.shape[-1:] * 2):
            raise ValueError(f"{label} must have shape ({states}, m, m), not {array.shape}")
        check_symmetric(label, array)
        for state, matrix in enumerate(array):
            try:
                np.linalg.cholesky(matrix)
            except np.linalg.LinAlgError:
                raise NotPositiveDefiniteError(
                    f"{label}[{state}] is not positive definite"
                ) from None
        return array

    def _in_units_of_the_floor(self, covariances: FloatArray) -> tuple[Any, Any, Any]:
        """Eigenvalues, eigenvectors and the unit. An outlier can dwarf the default floor."""
        variances = np.diagonal(covariances, axis1=1, axis2=2)
        root = np.sqrt(np.maximum(self.floor, _SINGULAR * self.is_default * variances))
        unit = root[:, :, None] * root[:, None]
        return *np.linalg.eigh(covariances / unit), unit

    def _floored(self, covariances: FloatArray) -> FloatArray:
        values, vectors, _ = self._in_units_of_the_floor(covariances)
        return np.asarray((vectors**2 * (values < 1.1)[:, None]).sum(axis=2))

    def _raised(self, covariances: FloatArray) -> FloatArray:
        """The likeliest covariances that exceed ``diag(floor)`` in every direction."""
        values, vectors, unit = self._in_units_of_the_floor(covariances)
        lacking = (vectors * np.maximum(1 - values, 0)[:, None]) @ vectors.swapaxes(1, 2)
        raised = covariances + lacking * unit
        return np.asarray((raised + raised.swapaxes(1, 2)) / 2)

    def initial(self, X: FloatArray, weights: FloatArray, summary: Summary) -> Parameters:
        start = super().initial(X, weights, summary)
        return {**start, "covariances": start["covariances"][:, None] * np.eye(X.shape[1])}

    def prepare(self, rings: Rings, parameters: Parameters) -> list[_Group]:
        X, seen = rings.X, ~np.isnan(rings.X)
        if seen.all():
            return [_Group(np.arange(X.shape[1]), None, np.ascontiguousarray(X.T))]
        order = np.lexsort(np.packbits(seen, axis=1).T)
        borders = np.flatnonzero((seen[order[1:]] != seen[order[:-1]]).any(axis=1)) + 1
        groups = ((np.flatnonzero(seen[rows[0]]), rows) for rows in np.split(order, borders))
        return [_Group(at, rows, X.T[np.ix_(at, rows)]) for at, rows in groups if at.size]

    def log_density(self, parameters: Parameters, data: Any, out: FloatArray) -> FloatArray:
        out[...] = 0
        for group in data:
            try:
                factors = np.linalg.cholesky(group.marginal(parameters["covariances"]))
            except np.linalg.LinAlgError:
                raise NotPositiveDefiniteError(
                    "a state's covariance is singular to rounding, since components of X are "
                    "collinear in it; raise min_variance, or leave a component out"
                ) from None
            widths = math.sqrt(2 * math.pi) * np.diagonal(factors, axis1=1, axis2=2)
            peaks = -np.log(widths).sum(axis=1)
            whitening = np.linalg.inv(factors) * math.sqrt(0.5)
            for rows, deviations in group.deviations(parameters["means"]):
                white = whitening @ deviations
                out[rows] = (peaks[:, None] - np.einsum("sjk,sjk->sk", white, white)).T
        return out

    def statistics(self, parameters: Parameters, data: Any, weights: FloatArray) -> Parameters:
        means, covariances = parameters["means"], parameters["covariances"]
        states, m = means.shape
        shapes = {"count": (1, 1), "first": (m, 1), "second": (m, m)}
        sums = {name: np.zeros((states, *shape)) for name, shape in shapes.items()}
        for group in data:
            count: Any = 0.0
            first = second = count
            for rows, deviations in group.deviations(means):
                shares = np.ascontiguousarray(weights[rows].T)[:, None]
                count = count + shares.sum(axis=2, keepdims=True)
                first = first + deviations @ shares.swapaxes(1, 2)
                second = second + (deviations * shares) @ deviations.swapaxes(1, 2)
            if len(group.seen) < m:
                # Missing components follow their regression on the others, with its residual.
                cross = covariances[:, group.seen]
                slopes = np.linalg.solve(group.marginal(covariances), cross)
                slopes[:, :, group.seen] = np.eye(len(group.seen))
                lift = slopes.swapaxes(1, 2)
                first = lift @ first
                second = lift @ second @ slopes + count * (covariances - lift @ cross)
            for name, term in zip(shapes, (count, first, second), strict=True):
                sums[name] += term
        return sums

    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        shift = ratio(sums["first"], sums["count"], 0.0) * ("means" not in frozen)
        spread = ratio(sums["second"], sums["count"], parameters["covariances"])
        return {
            "means": parameters["means"] + shift[:, :, 0],
            "covariances": self._raised(spread - shift * shift.swapaxes(1, 2)),
        }

    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        draws = rng.standard_normal((len(states), parameters["means"].shape[1]))
        for state, factor in enumerate(np.linalg.cholesky(parameters["covariances"])):
            rows = states == state
            draws[rows] = parameters["means"][state] + draws[rows] @ factor.T
        return draws

    def count(self, parameters: Parameters, given: Parameters) -> Mapping[str, int]:
        states, m = parameters["means"].shape
        return {"means": states * m, "covariances": states * m * (m + 1) // 2}
