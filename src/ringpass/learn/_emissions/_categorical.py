"""Emissions of symbols. Components are independent given the state."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._common._arguments import as_count
from ..._common._arrays import FloatArray, IntArray, allocate, as_nonnegative, offsets_of, refuse
from ..._common._logmatrix import log_of
from .._data import Rings
from .._summary import Summary
from ._family import EVEN_SHARE, Family, Parameters, ratio, refuse_other_than_whole

_EMBEDDING = 32  # clustering sees larger alphabets through this many random coordinates


def as_distributions(label: str, array: FloatArray) -> FloatArray:
    """Refuse rows that do not sum to one."""
    with np.errstate(over="ignore"):
        sums = array.sum(axis=-1)
    refuse(f"the sum of {label}", sums, np.abs(sums - 1) > 1e-6, "it must be one")
    # Single precision needs the division; a fitted table must come through bit for bit.
    return np.asarray(array / np.where(np.abs(sums - 1) < 1e-13, 1.0, sums)[..., None])


def _indicators(X: FloatArray, symbols: int) -> Any:
    """A sparse (nodes, m * symbols) table with a one for each symbol that was seen."""
    seen = ~np.isnan(X)
    columns = (X + symbols * np.arange(X.shape[1]))[seen].astype(np.int64)
    starts = offsets_of(seen.sum(axis=1))
    return csr_array((np.ones(len(columns)), columns, starts), (len(X), X.shape[1] * symbols))


class Categorical(Family):
    """`categories` are each column's labels or None, and `unseen` is for symbols beyond them."""

    names = ("probabilities",)
    sizes: IntArray  # of each column's alphabet, once adapted

    def __init__(
        self, n_symbols: Any, pseudocount: float, categories: Sequence[Any], unseen: Any
    ) -> None:
        self.symbols: Any = None if n_symbols is None else as_count("n_symbols", n_symbols, 1)
        self.pseudocount, self.categories, self.unseen = pseudocount, categories, unseen
        self.is_open = self.symbols is None  # whether new data may hold further symbols

    def check(self, name: str, label: str, value: Any, states: int) -> FloatArray:
        array = as_nonnegative(label, value)
        if array.ndim not in (2, 3) or len(array) != states or not array.size:
            raise ValueError(f"{label} must have shape ({states}, m, symbols), not {array.shape}")
        if self.symbols not in (None, array.shape[-1]):
            raise ValueError(f"{label} has {array.shape[-1]} symbols; n_symbols is {self.symbols}")
        labels = max((len(each) for each in self.categories if each is not None), default=0)
        coded = not self.categories or any(each is None for each in self.categories)
        if labels > array.shape[-1] or (labels < array.shape[-1] and not (coded or self.symbols)):
            raise ValueError(
                f"{label} has {array.shape[-1]} symbols, but there are {labels} categories; a "
                "pandas categorical column can declare them all, in their order"
            )
        return as_distributions(label, array).reshape(states, -1, array.shape[-1])

    def validate(self, rings: Rings) -> None:
        refuse_other_than_whole(rings, "a symbol")

    def adapt(self, summary: Summary, given: Parameters) -> Family:
        adapted = copy.copy(self)
        if "probabilities" in given:
            adapted.is_open = False
            return adapted
        sizes = np.maximum(summary.moments.high, 0).astype(np.int64) + 1
        if self.symbols is not None:
            if sizes.max() > self.symbols:
                raise ValueError(
                    f"X holds the symbol {sizes.max() - 1}, but n_symbols is {self.symbols}"
                )
            sizes[:] = self.symbols
        for column, labels in enumerate(self.categories):
            sizes[column] = sizes[column] if labels is None else max(len(labels), 1)
        adapted.symbols, adapted.sizes = max(self.symbols or 0, int(sizes.max())), sizes
        return adapted

    def features(self, X: FloatArray, summary: Summary, rng: np.random.Generator) -> FloatArray:
        present, codes = np.unique(X, return_inverse=True)
        points = np.eye(len(present), _EMBEDDING)[:, : len(present)] * 2
        if len(present) > _EMBEDDING:
            points = rng.standard_normal(points.shape) / 4
        points[np.isnan(present)] = np.nan
        return points[codes.ravel()].reshape(len(X), -1)

    def initial(self, X: FloatArray, weights: FloatArray, summary: Summary) -> Parameters:
        counts = allocate((weights.shape[1], X.shape[1], self.symbols))
        counts[...] = (_indicators(X, self.symbols).T @ weights).T.reshape(counts.shape)
        sizes = self.sizes[:, None]
        overall = counts.sum(axis=0) + (np.arange(self.symbols) < sizes) / sizes
        overall /= overall.sum(axis=-1, keepdims=True)
        own = ratio(counts, counts.sum(axis=-1, keepdims=True), overall)
        return {"probabilities": own + EVEN_SHARE * (overall - own)}

    def prepare(self, rings: Rings, parameters: Parameters) -> Any:
        X, symbols = rings.X, parameters["probabilities"].shape[-1]
        if self.unseen is not None:
            return _indicators(np.minimum(X, symbols), symbols + 1), None
        rings.refuse(
            symbols <= X,
            f"the model knows the symbols 0 to {symbols - 1}; one that is fitted with a "
            "pseudocount, and with neither n_symbols nor given probabilities, allows any",
        )
        indicators = _indicators(X, symbols)
        return indicators, indicators.T

    def log_density(self, parameters: Parameters, data: Any, out: FloatArray) -> FloatArray:
        table = parameters["probabilities"]
        if self.unseen is not None:
            table = np.pad(table, [(0, 0), (0, 0), (0, 1)])
            table = np.where(table.any(axis=0), table, np.asarray(self.unseen)[..., None])
        return np.asarray(data[0] @ log_of(table.reshape(len(table), -1).T))

    def statistics(self, parameters: Parameters, data: Any, weights: FloatArray) -> Parameters:
        return {"counts": (data[1] @ weights).T.reshape(parameters["probabilities"].shape)}

    def _counts(self, parameters: Parameters, sums: Parameters) -> FloatArray:
        return sums["counts"] + self.pseudocount * (parameters["probabilities"] > 0)

    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        counts = self._counts(parameters, sums)
        totals = counts.sum(axis=-1, keepdims=True)
        return {"probabilities": ratio(counts, totals, parameters["probabilities"])}

    def log_prior(self, parameters: Parameters) -> float:
        table = parameters["probabilities"]
        return self.pseudocount and self.pseudocount * float(np.log(table[table > 0]).sum())

    def reports(self, parameters: Parameters, sums: Parameters) -> Parameters:
        if not (self.pseudocount and self.is_open):
            return {}
        totals = self._counts(parameters, sums).sum(axis=-1)
        return {"unseen_probabilities": self.pseudocount / totals}

    def order_keys(self, parameters: Parameters, states: int) -> FloatArray:
        table = parameters["probabilities"]
        means = table @ np.arange(table.shape[-1])
        return 1 + np.hstack([means, -0.5 * table.reshape(len(table), -1)])

    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        table = parameters["probabilities"]
        draws = np.empty((len(states), table.shape[1]), np.int64)
        for state, columns in enumerate(table):
            rows = np.flatnonzero(states == state)
            for column, law in enumerate(columns):
                draws[rows, column] = rng.choice(len(law), len(rows), p=law)
        return draws

    def count(self, parameters: Parameters, given: Parameters) -> Mapping[str, int]:
        table = parameters["probabilities"]
        # Unless zeros were given, a column's alphabet is the symbols that occur in it.
        allowed = given.get("probabilities", np.broadcast_to(table.any(axis=0), table.shape)) > 0
        return {"probabilities": int((allowed.sum(axis=-1) - 1).sum())}
