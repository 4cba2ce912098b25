"""Gamma, von Mises and Student's t emissions. Components are independent given the state."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Set
from typing import Any, ClassVar

import numpy as np
from scipy.special import digamma, i0e, i1e, zeta

from ..._common._arrays import FloatArray, IntArray
from .._data import Rings
from .._summary import Summary
from ._family import FLOOR_SHARE, LEAST_WEIGHT, Parameters, ratio
from ._floor import LARGEST_VALUE, ON_FLOOR, TOO_LARGE, as_floor, floor_for
from ._special import log_peak
from ._univariate import Univariate, newton_step

_TINY = 1e-300
# A gamma's shape and a von Mises' concentration are inverse variances, so this is their floor.
_SHARPEST = 1 / FLOOR_SHARE
_NEWTON_STEPS = 4
_ASYMPTOTIC = 1e5  # beyond it first guesses are right to 1e-10, and Newton's steps are noise


def _log_excess(x: Any, mean: Any) -> FloatArray:
    """``t - 1 - log(t)`` for ``t = x / mean``."""
    t = x / mean
    return np.asarray(t - 1 - np.log(np.clip(t, _TINY, 1 / _TINY)))


def _gamma_shape(gap: FloatArray) -> Any:
    """Solve ``log(shape) - digamma(shape) = gap``."""
    gap = np.maximum(gap, 0.25 / _SHARPEST)
    guess = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    shape = np.minimum(guess, _ASYMPTOTIC)
    for _ in range(_NEWTON_STEPS):
        error = np.log(shape) - digamma(shape) - np.maximum(gap, 0.25 / _ASYMPTOTIC)
        shape = 1 / (1 / shape + error / (shape - shape**2 * zeta(2, shape)))
    return np.where(guess < _ASYMPTOTIC, shape, np.minimum(guess, _SHARPEST))


class Gamma(Univariate):
    """Exactly zero with some probability, and otherwise gamma with a mean and a shape."""

    ranges: ClassVar = {
        "gamma_means": (_TINY, LARGEST_VALUE),
        "gamma_shapes": (1e-8, 1e12),
        "zero_probabilities": (0, 1),
    }
    names = tuple(ranges)

    def validate(self, rings: Rings) -> None:
        X = rings.X
        rings.refuse(X < 0, "a gamma emission gives no negative values")
        rings.refuse(X > LARGEST_VALUE, f"{TOO_LARGE}, or NaN if missing")

    def features(self, X: FloatArray, summary: Summary, rng: np.random.Generator) -> FloatArray:
        least = np.where(X > 0, X, LARGEST_VALUE).min(axis=0)
        return np.asarray(np.log(np.maximum(X, least / 2)))

    def pooled(self, summary: Summary) -> tuple[Any, ...]:
        return np.where(summary.moments.mean > 0, summary.moments.mean, 1), 1.0, 0.0

    def interior(self, parameters: Parameters, summary: Summary) -> Parameters:
        zeros = parameters["zero_probabilities"].clip(1e-3, 1 - 1e-3) * (summary.moments.low == 0)
        return parameters | {"zero_probabilities": zeros}

    def feasible(self, parameters: Parameters) -> Parameters:
        return parameters | {"gamma_shapes": np.minimum(parameters["gamma_shapes"], _SHARPEST)}

    def density(self, x: Any, *parameters: FloatArray) -> FloatArray:
        mean, shape, zero = parameters
        peak = np.log1p(-zero) + np.log(shape) + log_peak(shape)
        table = peak - np.log(x + (x == 0)) - shape * _log_excess(x, mean)
        table[:, x == 0] = np.log(zero)
        return np.asarray(table)

    def terms(self, x: Any, *parameters: FloatArray) -> dict[str, Any]:
        excess = _log_excess(x, parameters[0]) * (x > 0)
        return {"zeros": x == 0, "positive": x > 0, "total": x, "excess": excess}

    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        old, positive = parameters["gamma_means"], sums["positive"]
        mean = old if "gamma_means" in frozen else ratio(sums["total"], positive, old).clip(_TINY)
        gap = ratio(sums["excess"], positive, np.nan) - _log_excess(mean, old)
        zeros = ratio(sums["zeros"], sums["zeros"] + positive, parameters["zero_probabilities"])
        shape = np.where(np.isnan(gap), parameters["gamma_shapes"], _gamma_shape(gap))
        return {"gamma_means": mean, "gamma_shapes": shape, "zero_probabilities": zeros}

    def floored(self, parameters: Parameters, frozen: Set[str]) -> FloatArray | float:
        sharp = parameters["gamma_shapes"] * ON_FLOOR > _SHARPEST
        return 0.0 if "gamma_shapes" in frozen else sharp * (1 - parameters["zero_probabilities"])

    def order_keys(self, parameters: Parameters, states: int) -> FloatArray:
        means = parameters["gamma_means"] * (1 - parameters["zero_probabilities"])
        return np.hstack([means, parameters["gamma_shapes"]])

    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        mean, shape, zero = (parameters[name][states] for name in self.names)
        return np.maximum(rng.gamma(shape, mean / shape), _TINY) * (rng.random(zero.shape) >= zero)

    def count(self, parameters: Parameters, given: Parameters) -> Mapping[str, int]:
        """A column without zeros has no mass there to estimate."""
        zeros = parameters["zero_probabilities"]
        free = given.get("zero_probabilities", np.broadcast_to(zeros.any(axis=0), zeros.shape))
        return {**super().count(parameters, given), "zero_probabilities": int((free > 0).sum())}


def _concentration(length: FloatArray) -> FloatArray:
    """Solve ``I1(concentration) / I0(concentration) = length``."""
    length = length.clip(0, 1 - 0.25 / _SHARPEST)
    sharp = 0.5 / (1 - length) + 0.25
    length = np.minimum(length, 1 - 0.25 / _ASYMPTOTIC)
    value = length * (2 - length**2) / (1 - length**2)
    for _ in range(_NEWTON_STEPS):
        found = i1e(value) / i0e(value)
        value = value - (found - length) / (1 - found**2 - ratio(found, value, 0.5))
    return np.where(sharp < _ASYMPTOTIC, np.maximum(value, 0), np.minimum(sharp, _SHARPEST))


class VonMises(Univariate):
    """Angles in radians."""

    ranges: ClassVar = {"directions": (-7, 7), "concentrations": (0, 1e12)}
    names = tuple(ranges)

    def validate(self, rings: Rings) -> None:
        rings.refuse(
            np.abs(rings.X) > 6.3,  # two pi, however it was rounded
            "an angle is in radians, from -2 pi to 2 pi; convert degrees with numpy.radians",
        )

    def features(self, X: FloatArray, summary: Summary, rng: np.random.Generator) -> FloatArray:
        return np.hstack([np.cos(X), np.sin(X)])

    def pooled(self, summary: Summary) -> tuple[Any, ...]:
        return 0.0, 1.0

    def feasible(self, parameters: Parameters) -> Parameters:
        return parameters | {"concentrations": np.minimum(parameters["concentrations"], _SHARPEST)}

    def density(self, x: Any, *parameters: FloatArray) -> FloatArray:
        direction, concentration = parameters
        if concentration.max() > _ASYMPTOTIC:  # the cosine's last digits would then matter
            drop = 2 * np.sin((x - direction) / 2) ** 2
        else:
            drop = 1 - np.cos(direction) * np.cos(x) - np.sin(direction) * np.sin(x)
        return np.asarray(-np.log(2 * math.pi * i0e(concentration)) - concentration * drop)

    def terms(self, x: Any, *parameters: FloatArray) -> dict[str, Any]:
        return {"cosines": np.cos(x), "sines": np.sin(x)}

    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        direction, seen = parameters["directions"], sums["count"] > LEAST_WEIGHT
        if "directions" not in frozen:
            direction = np.where(seen, np.arctan2(sums["sines"], sums["cosines"]), direction)
        along = sums["cosines"] * np.cos(direction) + sums["sines"] * np.sin(direction)
        concentration = _concentration(ratio(along, sums["count"], 0.0))
        return {
            "directions": direction,
            "concentrations": np.where(seen, concentration, parameters["concentrations"]),
        }

    def floored(self, parameters: Parameters, frozen: Set[str]) -> FloatArray | float:
        sharp = parameters["concentrations"] * ON_FLOOR > _SHARPEST
        return 0.0 if "concentrations" in frozen else sharp.astype(float)

    def order_keys(self, parameters: Parameters, states: int) -> FloatArray:
        return np.hstack([parameters["concentrations"], parameters["directions"]])

    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        return rng.vonmises(parameters["directions"][states], parameters["concentrations"][states])


class StudentT(Univariate):
    """A Gaussian whose precision is drawn afresh at each node, so that outliers weigh little."""

    ranges: ClassVar = {
        "locations": (-LARGEST_VALUE, LARGEST_VALUE),
        "scales": (1e-150, 10 * LARGEST_VALUE),
        "degrees_of_freedom": (1e-3, 1e12),
    }
    names = tuple(ranges)
    stepped = frozenset({"degrees_of_freedom"})
    start: tuple[Any, ...]  # pooled parameters, once adapted

    def __init__(self, min_variance: Any) -> None:
        self.floor: Any = as_floor(min_variance)

    def validate(self, rings: Rings) -> None:
        rings.refuse(np.abs(rings.X) > LARGEST_VALUE, f"{TOO_LARGE}, or NaN if missing")

    def adapt(self, summary: Summary, given: Parameters) -> StudentT:
        adapted = copy.copy(self)
        adapted.floor = floor_for(self.floor, summary, narrow=True)
        adapted.start = *summary.median_and_scale(), 5.0
        return adapted

    def pooled(self, summary: Summary) -> tuple[Any, ...]:
        return self.start

    def feasible(self, parameters: Parameters) -> Parameters:
        return parameters | {"scales": np.maximum(parameters["scales"], np.sqrt(self.floor))}

    def density(self, x: Any, *parameters: FloatArray) -> FloatArray:
        location, scale, freedom = parameters
        # The ratio of two gamma functions, in a form that keeps its digits near the Gaussian limit.
        half = freedom / 2
        excess = (half - 0.5) * np.log1p(0.5 / half) - 0.5 + log_peak(half) - log_peak(half + 0.5)
        peak = excess - np.log(math.sqrt(2 * math.pi) * scale)
        tail = np.log1p(((x - location) / scale) ** 2 / freedom)
        return np.asarray(peak - (freedom + 1) / 2 * tail)

    def terms(self, x: Any, *parameters: FloatArray) -> dict[str, Any]:
        location, scale, freedom = parameters
        z = (x - location) / scale
        precision = (freedom + 1) / (freedom + z**2)
        moments = {"precision": precision, "first": precision * z, "second": precision * z * z}
        return moments | self.derivatives(x, *parameters)

    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        location, scale, freedom = (parameters[name] for name in self.names)
        shift = ratio(sums["first"], sums["precision"], 0.0) * ("locations" not in frozen)
        spread = ratio(sums["second"] - shift * sums["first"], sums["count"], 1.0)
        return {
            "locations": location + shift * scale,
            "scales": np.sqrt(np.maximum(spread * scale**2, self.floor)),
            "degrees_of_freedom": newton_step(freedom, sums, 0.5, 1e6),
        }

    def floored(self, parameters: Parameters, frozen: Set[str]) -> FloatArray | float:
        narrow = parameters["scales"] ** 2 < ON_FLOOR * self.floor
        return 0.0 if "scales" in frozen else narrow.astype(float)

    def reports(self, parameters: Parameters, sums: Parameters) -> Parameters:
        return {"min_variance": self.floor}

    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        location, scale, freedom = (parameters[name][states] for name in self.names)
        return location + scale * rng.standard_t(freedom)
