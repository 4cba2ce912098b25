"""Emissions of counts. Components are independent given the state."""

from __future__ import annotations

from collections.abc import Mapping, Set
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaln

from ..._common._arrays import BoolArray, FloatArray, IntArray, as_integers, as_nonnegative, refuse
from .._data import Rings
from .._summary import Summary
from ._family import EVEN_SHARE, Family, Parameters, check_table, ratio, refuse_other_than_whole
from ._special import deviance, log_binomial, log_peak
from ._univariate import Univariate, newton_step

_LARGEST_MEAN = 2.0**54
_LARGE_COUNT = 1e4  # up to here the textbook's Poisson density is right to 1e-10
_LEAST_EXCESS = 1e-6  # of a negative binomial's variance over the Poisson's, as a share


class Poisson(Family):
    names = ("rates",)

    def check(self, name: str, label: str, value: Any, states: int) -> FloatArray:
        array = as_nonnegative(label, value)
        refuse(label, array, array > _LARGEST_MEAN, "a rate must be at most 2**54")
        return check_table(label, array, states)

    def validate(self, rings: Rings) -> None:
        refuse_other_than_whole(rings, "a count")

    def features(self, X: FloatArray, summary: Summary, rng: np.random.Generator) -> FloatArray:
        return np.sqrt(X)  # the noise is then alike at any rate

    def initial(self, X: FloatArray, weights: FloatArray, summary: Summary) -> Parameters:
        events, exposure = weights.T @ np.nan_to_num(X), weights.T @ ~np.isnan(X)
        mean = summary.moments.mean
        return {"rates": np.maximum(ratio(events, exposure, mean), EVEN_SHARE * mean.clip(max=1))}

    def prepare(self, rings: Rings, parameters: Parameters) -> tuple[FloatArray, bool]:
        """Columns of counts, ones where seen, and a constant; and whether the counts are large."""
        counts = np.nan_to_num(rings.X)
        large = bool(counts.max(initial=0) > _LARGE_COUNT)
        constant = (log_peak(counts) if large else -gammaln(counts + 1)).sum(axis=1)
        return np.column_stack([counts, ~np.isnan(rings.X), constant]), large

    def log_density(self, parameters: Parameters, data: Any, out: FloatArray) -> FloatArray:
        rates, (table, large) = parameters["rates"].T, data
        if large:
            out[...] = table[:, -1:]
            for j, rate in enumerate(rates):
                out -= deviance(table[:, j, None], rate * table[:, len(rates) + j, None])
            return out
        silent = rates == 0
        slopes = np.vstack([np.log(rates + silent), -rates, np.ones(rates.shape[1])])
        np.matmul(table, slopes, out=out)
        if silent.any():
            out[table[:, : len(rates)] @ silent > 0] = -np.inf
        return out

    def statistics(self, parameters: Parameters, data: Any, weights: FloatArray) -> Parameters:
        sums, m = weights.T @ data[0], parameters["rates"].shape[1]
        return {"events": sums[:, :m], "exposure": sums[:, m:-1]}

    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        return {"rates": ratio(sums["events"], sums["exposure"], parameters["rates"])}

    def order_keys(self, parameters: Parameters, states: int) -> FloatArray:
        return 1 + parameters["rates"]  # rates on their way to zero are then tied

    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        return rng.poisson(parameters["rates"][states])

    def count(self, parameters: Parameters, given: Parameters) -> Mapping[str, int]:
        return {"rates": int(np.count_nonzero(given.get("rates", parameters["rates"] + 1)))}


class NegativeBinomial(Univariate):
    """The variance is ``mean + dispersion * mean**2``."""

    ranges: ClassVar = {"count_means": (0, _LARGEST_MEAN), "dispersions": (1e-24, 1e12)}
    names = tuple(ranges)
    stepped = frozenset({"dispersions"})

    def validate(self, rings: Rings) -> None:
        refuse_other_than_whole(rings, "a count")

    def features(self, X: FloatArray, summary: Summary, rng: np.random.Generator) -> FloatArray:
        return np.log1p(X)

    def pooled(self, summary: Summary) -> tuple[Any, ...]:
        return summary.moments.mean, 0.3

    def interior(self, parameters: Parameters, summary: Summary) -> Parameters:
        least = EVEN_SHARE * summary.moments.mean.clip(max=1)
        return parameters | {"count_means": np.maximum(parameters["count_means"], least)}

    def density(self, x: Any, *parameters: FloatArray) -> FloatArray:
        mean, size = parameters[0], 1 / parameters[1]
        binomial = log_binomial(size, x, size / (size + mean), mean / (size + mean))
        return np.asarray(binomial - np.log1p(x / size))

    def terms(self, x: Any, *parameters: FloatArray) -> dict[str, Any]:
        return {"events": x, **self.derivatives(x, *parameters)}

    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        least = _LEAST_EXCESS / np.maximum(parameters["count_means"], 1)
        return {
            "count_means": ratio(sums["events"], sums["count"], parameters["count_means"]),
            "dispersions": newton_step(parameters["dispersions"], sums, least, 1e8),
        }

    def order_keys(self, parameters: Parameters, states: int) -> FloatArray:
        return 1 + super().order_keys(parameters, states)

    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        mean, dispersion = (parameters[name][states] for name in self.names)
        return rng.poisson(rng.gamma(1 / dispersion, mean * dispersion))


class Binomial(Univariate):
    """Successes out of `n_trials`, or out of the next column where `is_trials` marks that."""

    ranges: ClassVar = {"success_probabilities": (0, 1)}
    names = tuple(ranges)

    def __init__(self, n_trials: Any, is_trials: BoolArray | None = None) -> None:
        self.trials, self.is_trials = as_integers("n_trials", n_trials), is_trials
        refuse("n_trials", self.trials, self.trials < 0, "it must not be negative")

    def _roles(self, m: int) -> tuple[IntArray, IntArray, Any]:
        """The columns of successes and of trials, and every column's own number of trials."""
        if self.trials.shape not in ((), (m,)):
            raise ValueError(
                f"n_trials must be a number or have shape ({m},), not {self.trials.shape}"
            )
        marks = np.zeros(m, bool) if self.is_trials is None else self.is_trials
        return np.flatnonzero(~marks), np.flatnonzero(marks), np.broadcast_to(self.trials, m)

    def _trials(self, X: FloatArray) -> FloatArray:
        """Shaped like X; a column of trials is its own limit."""
        _, marked, fixed = self._roles(X.shape[1])
        trials = np.tile(fixed.astype(float), (len(X), 1))
        trials[:, marked - 1] = trials[:, marked] = X[:, marked]
        return trials

    def width(self, value: FloatArray) -> int:
        return int(value.shape[1] + (0 if self.is_trials is None else self.is_trials.sum()))

    def validate(self, rings: Rings) -> None:
        refuse_other_than_whole(rings, "a count")
        rings.refuse(
            ~(self._trials(rings.X) >= rings.X) & ~np.isnan(rings.X),
            "successes need at least as many trials; set n_trials, or give each node's in the "
            'next column, with emission=["binomial", "trials"]',
        )

    def columns(self, X: FloatArray) -> Any:
        """Successes and failures as one complex number, so that equal pairs are found."""
        return (X + 1j * (self._trials(X) - X)).T[self._roles(X.shape[1])[0]]

    def features(self, X: FloatArray, summary: Summary, rng: np.random.Generator) -> FloatArray:
        pairs = self.columns(X).T
        return np.asarray(3 * np.arctan2(np.sqrt(pairs.real + 0.4), np.sqrt(pairs.imag + 0.4)))

    def pooled(self, summary: Summary) -> tuple[Any, ...]:
        return (0.5,)

    def interior(self, parameters: Parameters, summary: Summary) -> Parameters:
        return {name: value.clip(1e-9, 1 - 1e-9) for name, value in parameters.items()}

    def density(self, x: Any, *parameters: FloatArray) -> FloatArray:
        return log_binomial(x.real, x.imag, parameters[0], 1 - parameters[0])

    def terms(self, x: Any, *parameters: FloatArray) -> dict[str, Any]:
        return {"successes": x.real, "failures": x.imag}

    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        (name,), trials = self.names, sums["successes"] + sums["failures"]
        return {name: ratio(sums["successes"], trials, parameters[name])}

    def order_keys(self, parameters: Parameters, states: int) -> FloatArray:
        return 1 + super().order_keys(parameters, states)

    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        chances = parameters["success_probabilities"]
        successes, marked, fixed = self._roles(self.width(chances))
        draws = np.tile(fixed, (len(states), 1))
        draws[:, marked] = draws[:, marked - 1]
        draws[:, successes] = rng.binomial(draws[:, successes], chances[states])
        return draws
