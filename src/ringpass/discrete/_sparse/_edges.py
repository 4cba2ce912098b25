"""Edges stored as one sparse matrix or Kronecker product, with a closing edge or initial law."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..._common._arrays import BoolArray, FloatArray, IntArray, allocate, as_nonnegative, frozen
from ..._common._logmatrix import exp_of, log_of
from .._batch import Batch
from .._edges import Edges
from ._kernels import Model
from ._kronecker import (
    Kronecker,
    Matrix,
    as_matrix,
    axes_in_words,
    expanded,
    factors_of,
    matrix_from_arrays,
    matrix_to_arrays,
)
from ._layouts import chain_end, kernel_edge, merged_model, short_axes_joined
from ._matrix import Arrays, Csr, new_csr, with_data

_CACHED_PRIORS = 1024
# What rounding leaves of the difference between one and the sum of a normalized row.
_ROW_SUM_ROUNDING = 4 * np.finfo(np.float64).eps


class SparseEdges(Edges):
    """The `Edges` protocol on the sparse kernels.

    Attributes
    ----------
    edges : the shared edge, as logarithms if `log_edges`.
    closing : the closing edge, as logarithms if `log_closing`; None if there is no separate one.
    initial : (D,) potentials of the first node, if the model is a chain.
    """

    kind = "DiscreteRing.sparse"
    mixing = False

    def __init__(self, edges: Any, closing: Any = None) -> None:
        checked = as_matrix("edges", edges)
        states = checked.shape[0]
        self._hold(checked, None if closing is None else as_matrix("closing", closing, states))

    def _hold(
        self,
        edges: Matrix,
        closing: Matrix | None,
        initial: FloatArray | None = None,
        log_closing: bool = False,
        log_edges: bool = False,
    ) -> None:
        self.edges, self.closing, self.initial = edges, closing, initial
        self.log_edges, self.log_closing = log_edges, log_closing
        self.states: int = edges.shape[0]
        self._priors: dict[int, float] = {}

    @classmethod
    def from_checked(
        cls,
        edges: Matrix,
        closing: Matrix | None,
        initial: FloatArray | None = None,
        log_closing: bool = False,
        log_edges: bool = False,
    ) -> SparseEdges:
        """Take over arrays that are already in canonical form."""
        model = cls.__new__(cls)
        model._hold(edges, closing, initial, log_closing, log_edges)
        return model

    @classmethod
    def from_markov(cls, initial: Any, transition: Any) -> SparseEdges:
        edges, initial = as_matrix("transition", transition), as_nonnegative("initial", initial)
        if initial.shape != edges.shape[:1]:
            raise ValueError(
                f"initial must have shape {edges.shape[:1]} to match a sparse transition, "
                f"not {initial.shape}"
            )
        return cls.from_checked(edges, None, frozen(initial))

    def to_arrays(self) -> Arrays:
        """The keys edges_{...}, with either closing_{...} or initial if any."""
        arrays = matrix_to_arrays("edges", self.edges)
        if self.closing is not None:
            arrays |= matrix_to_arrays("closing", self.closing)
        if self.initial is not None:
            arrays["initial"] = self.initial.copy()
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> SparseEdges:
        edges = matrix_from_arrays("edges", arrays)
        closed = any(key.startswith("closing_") for key in arrays)
        if "initial" in arrays:
            if closed:
                raise ValueError("a model cannot have both initial and a closing edge")
            return cls.from_markov(arrays["initial"], edges)
        closing = matrix_from_arrays("closing", arrays, edges.shape[0]) if closed else None
        return cls.from_checked(edges, closing)

    @cached_property
    def work(self) -> int:
        """The multiplications in one step."""
        factors = short_axes_joined(_logs(self.edges, self.log_edges))
        return sum(f.nnz * (self.states // f.shape[0]) for f in factors)

    @property
    def cuts(self) -> int:
        """The most states that inference has to condition on."""
        if self.log_initial is not None:
            return 1
        ends = _ends_allowed(self.edges if self.closing is None else self.closing)
        return min(int(allowed.sum()) for allowed in ends)

    @cached_property
    def log_initial(self) -> FloatArray | None:
        """A chain's first law, also where the caller wrote it into every row of `closing`."""
        if self.closing is None:
            return None if self.initial is None else log_of(self.initial)
        rows = [_only_row(factor) for factor in _logs(self.closing, self.log_closing)]
        if any(row is None for row in rows):
            return None
        return np.ravel(reduce(np.add.outer, rows))

    @cached_property
    def _stochastic(self) -> bool:
        with np.errstate(over="ignore"):
            sums: list[Any] = [
                (with_data(factor, exp_of(factor.data)) if self.log_edges else factor).sum(axis=1)
                for factor in factors_of(self.edges)
            ]
        return bool(np.all(np.abs(np.concatenate(sums) - 1) <= _ROW_SUM_ROUNDING))

    def _build(self, log_initial: FloatArray | None, decoding: bool = False) -> Model:
        def edge(matrix: Matrix, log: bool) -> Any:
            # The entries of joined factors may lie outside the range of a double.
            if decoding or isinstance(matrix, Kronecker):
                return kernel_edge(short_axes_joined(_logs(matrix, log)), True)
            return kernel_edge((matrix,), log)

        shared = edge(self.edges, self.log_edges)
        if log_initial is not None:
            anywhere = np.ones(self.states, bool)
            end = chain_end(self.states) if decoding else None
            return Model(shared, end, anywhere, anywhere, log_initial, self._stochastic)
        if self.closing is None:
            return Model(shared, None, *_ends_allowed(self.edges))
        return Model(shared, edge(self.closing, self.log_closing), *_ends_allowed(self.closing))

    @cached_property
    def model(self) -> Model:
        """The kernels' view of the potentials."""
        return self._build(self.log_initial)

    @cached_property
    def ring_model(self) -> Model:
        """As `model`, but with a given closing edge kept whole even if its rows are equal."""
        return self.model if self.closing is None or self.log_initial is None else self._build(None)

    @cached_property
    def decoding_model(self) -> Model:
        """As `model`, for maxima instead of sums."""
        logs, merged = _logs(self.edges, self.log_edges), None
        if len(logs) == 1 and (self.closing is None or self.log_initial is not None):
            merged = merged_model(logs[0], self.log_initial)
        return merged or self._build(self.log_initial, decoding=True)

    @cached_property
    def _move_by_move(self) -> SparseEdges:
        """The same model without Kronecker products, since pairs have an entry for each move."""
        if not isinstance(self.edges, Kronecker) and not isinstance(self.closing, Kronecker):
            return self
        edges, closing = self.potentials(log=True)
        closing = None if self.closing is None else closing
        return self.from_checked(edges, closing, self.initial, log_closing=True, log_edges=True)

    def describe(self) -> str:
        if isinstance(self.edges, Kronecker):
            words = f"Kronecker edges on {axes_in_words(self.edges)}"
        else:
            words = f"sparse edges with {self.edges.nnz} moves"
        if self.log_initial is not None:
            return f"{words}, open chain"
        return words if self.closing is None else f"{words}, own closing edge"

    def potentials(self, log: bool) -> tuple[Any, Any]:
        """Sparse logarithms leave out -inf. A chain's closing edge is a view of its one row."""

        def form(matrix: Matrix, is_log: bool) -> Matrix:
            if log:
                return expanded(_logs(matrix, is_log), np.add)
            if isinstance(matrix, Kronecker):
                return matrix
            return with_data(matrix, exp_of(matrix.data) if is_log else matrix.data.copy())

        edges = form(self.edges, self.log_edges)
        if self.initial is not None:
            row = log_of(self.initial) if log else frozen(self.initial)
            return edges, np.broadcast_to(row, self.edges.shape)
        return edges, None if self.closing is None else form(self.closing, self.log_closing)

    @cached_property
    def axes(self) -> list[SparseEdges]:
        """The independent rings of which this is the product; none if it is not one."""
        edges = factors_of(self.edges)
        closing = edges if self.closing is None else factors_of(self.closing)
        alike = [factor.shape for factor in edges] == [factor.shape for factor in closing]
        if len(edges) == 1 or self.initial is not None or not alike:
            return []
        pairs = zip(edges, closing, strict=True)
        return [self.from_checked(a, None if a is b else b) for a, b in pairs]

    def prior_log_partition(self, batch: Batch, workers: int) -> FloatArray | float:
        if batch.lengths is None:
            return self._prior(batch.nodes) if batch.count else 0.0
        lengths, inverse = np.unique(batch.ring_lengths(), return_inverse=True)
        return np.array([self._prior(int(nodes)) for nodes in lengths])[inverse]

    def _prior(self, nodes: int) -> float:
        if self.log_initial is not None and self._stochastic:
            nodes = 1
        prior = self._priors.get(nodes)
        if prior is None:
            prior = self.model.prior_log_partition(nodes)
            if len(self._priors) < _CACHED_PRIORS:
                self._priors[nodes] = prior
        return prior

    def log_partition(self, batch: Batch, workers: int) -> FloatArray:
        return self.model.log_partition(batch, workers)

    def smooth(
        self,
        batch: Batch,
        marginals: FloatArray,
        log_marginals: FloatArray | None,
        pairs: str | None,
        out: Any,
        workers: int,
    ) -> tuple[FloatArray, Any]:
        paired, results = None, (marginals, log_marginals)
        if pairs is None:
            logs = self.model.smooth(batch, results, (None, None), pairs, workers)
        else:
            logs, paired = self._move_by_move._smooth_pairs(batch, results, pairs, workers)
        for result in results:
            if result is not None:
                batch.mark_impossible(logs, result, math.nan)
        return logs, paired

    def _smooth_pairs(
        self, batch: Batch, results: Any, pairs: str, workers: int
    ) -> tuple[FloatArray, Csr]:
        each, (edges,) = pairs == "each", factors_of(self.edges)
        count = results[0].size // self.states if each else batch.count
        closed = self.closing is not None and pairs != "transitions"
        (closing,) = factors_of(self.edges if self.closing is None else self.closing)
        inner, last = _zeros(count, edges.nnz), _zeros(batch.count * closed, closing.nnz)
        model = self.ring_model if closed else self.model
        logs = model.smooth(batch, results, (inner, last), pairs, workers)
        # A log partition that overflows to -inf leaves pairs behind.
        impossible = logs == -math.inf
        inner[batch.per_node(impossible).ravel() if each else impossible] = 0
        paired = _stack(edges, inner, np.arange(count), count)
        if closed:
            last[impossible] = 0
            places = np.cumsum(batch.ring_lengths()) - 1 if each else np.arange(count)
            paired = paired + _stack(closing, last, places, count)
        return logs, paired

    def filter(
        self, batch: Batch, marginals: FloatArray, ends: FloatArray | None, workers: int
    ) -> FloatArray:
        model = self.model if ends is None else self.ring_model
        return model.filter(batch, marginals, ends, workers)

    def decode(self, batch: Batch, states: IntArray, workers: int) -> FloatArray:
        logs = self.decoding_model.decode(batch, states, workers)
        batch.mark_impossible(logs, states, -1)
        return logs

    def sample(self, batch: Batch, states: IntArray, workers: int) -> FloatArray:
        logs = self.model.sample(batch, states, workers)
        if np.any(logs == -math.inf):
            states[:, batch.per_node(logs == -math.inf).ravel()] = -1
        return logs

    def iterate(
        self,
        batch: Batch,
        messages: tuple[FloatArray, FloatArray, FloatArray],
        log: bool,
        parallel: bool,
        tol: float,
        rings: IntArray,
        residuals: FloatArray,
        workers: int,
    ) -> None:
        self.model.iterate(batch, messages, parallel, tol, rings, residuals, workers)


def _logs(matrix: Matrix, is_log: bool) -> tuple[Csr, ...]:
    """The factors as logarithms."""
    return tuple(f if is_log else with_data(f, np.log(f.data)) for f in factors_of(matrix))


def _only_row(logs: Csr) -> Any:
    """The row of logarithms that every row equals, or None."""
    states, width = logs.shape[0], logs.indptr[1]
    if np.any(np.diff(logs.indptr) != width):
        return None
    columns, values = logs.indices.reshape(states, width), logs.data.reshape(states, width)
    if np.any(columns != columns[0]) or np.any(values != values[0]):
        return None
    row = np.full(states, -math.inf)
    row[columns[0]] = values[0]
    return row


def _ends_allowed(closing: Matrix) -> tuple[BoolArray, BoolArray]:
    """The states that a closing edge lets a ring start in, and end in."""
    may_start = may_end = np.ones(1, bool)
    for factor in factors_of(closing):
        entered = np.bincount(factor.indices, minlength=factor.shape[0]) > 0
        may_start = np.logical_and.outer(may_start, entered).ravel()
        may_end = np.logical_and.outer(may_end, np.diff(factor.indptr) > 0).ravel()
    return may_start, may_end


def _zeros(rows: int, columns: int) -> FloatArray:
    values: FloatArray = allocate((rows, columns))
    values.fill(0)
    return values


def _stack(pattern: Csr, values: FloatArray, places: IntArray, count: int) -> Csr:
    """`count` matrices, one below the other; those at `places` hold a row of `values` each."""
    states = pattern.shape[0]
    widths = np.zeros((count, states), np.int64)
    widths[places] = np.diff(pattern.indptr)
    indptr = np.concatenate([[0], np.cumsum(widths)])
    stack = new_csr(values.ravel(), np.tile(pattern.indices, len(places)), indptr, states)
    stack.eliminate_zeros()
    return stack
