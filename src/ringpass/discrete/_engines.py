"""Which engine serves a call. That follows the matrix; the results follow the form it came in."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._common._arrays import FloatArray, IntArray, is_sparse, output
from ._batch import Batch
from ._dense import DenseEdges
from ._edges import Edges, Potentials
from ._sparse import Kronecker, SparseEdges
from ._sparse._kernels import Model
from ._sparse._layouts import stacked_edge
from ._sparse._matrix import Csr, compressed

# The sparse engine serves if D² exceeds its cost in dense multiplications: this many for each of
# its own, and this many for each state.
_CHAIN_COSTS = 3, 20
_RING_COSTS = 6, 32
_MAXIMUM_COSTS = 2, 12
# A ring with no more cuts than this costs what a chain costs.
_FEW_CUTS = 8
# Pairs for each node stay sparse if dense ones would take this many times the memory.
_MOST_PAIR_GROWTH = 8
# A ring's prior comes from powers of the dense matrix up to this many states, from this many nodes
# for each state on.
_MOST_SQUARED_STATES, _NODES_A_STATE = 512, 30
# The dense engine reads evidence for each state, which is made for this many entries at a time.
_UNTIED_AT_ONCE = 1 << 20


class Engines:
    """A model's edges, and the same edges for the other engine once a call needs them.

    `forced` is "dense" or "sparse" for tests and benchmarks that must stay on one engine.
    """

    def __init__(self, given: Potentials, forced: str | None = None) -> None:
        self.given, self.forced = given, forced
        self.own: Edges = given.engine
        # Edges without zeros stay dense. A model that is built for one call should not have to ask.
        if forced is None and self.own.mixing and isinstance(self.own, DenseEdges):
            self.sums = self.maxima = self.own

    @cached_property
    def _has_one_matrix(self) -> bool:
        own = self.own
        return not isinstance(own, DenseEdges) or not (own.per_edge or own.batch_shape)

    @cached_property
    def _work(self) -> float:
        """The multiplications in a sparse step."""
        if isinstance(self.own, SparseEdges):
            return self.own.work
        assert isinstance(self.own, DenseEdges)
        absent = -math.inf if self.own.log else 0
        return int(np.count_nonzero(self.own.potentials(self.own.log)[0] > absent))

    @cached_property
    def _dense(self) -> Edges:
        own = self.own
        if not isinstance(own, SparseEdges):
            return own
        # The entries of a Kronecker product may lie outside the range of a double.
        log = own.log_closing or any(isinstance(m, Kronecker) for m in (own.edges, own.closing))
        edges, closing = (_filled(matrix, log) for matrix in own.potentials(log))
        return DenseEdges(edges, closing, log)

    @cached_property
    def _sparse(self) -> SparseEdges:
        own = self.own
        if isinstance(own, SparseEdges):
            return own
        assert isinstance(own, DenseEdges)
        edges, closing = own.potentials(own.log)
        absent = -math.inf if own.log else 0
        last = None if closing is None else compressed(closing, absent)
        return SparseEdges.from_checked(compressed(edges, absent), last, None, own.log, own.log)

    def _choose(self, costs: tuple[int, int]) -> Edges:
        states, (a_move, a_state) = self.own.states, costs
        if not self._has_one_matrix:
            return self.own
        if self.forced is not None:
            return self._sparse if self.forced == "sparse" else self._dense
        pays = states > a_state and states**2 > a_move * self._work + a_state * states
        return self._sparse if pays else self._dense

    @cached_property
    def sums(self) -> Edges:
        """The engine for every call but `decode` and `top_k`."""
        engine = self._choose(_CHAIN_COSTS)
        is_ring = isinstance(engine, SparseEdges) and engine.cuts > _FEW_CUTS
        return self._choose(_RING_COSTS) if is_ring else engine

    @cached_property
    def maxima(self) -> Edges:
        """The engine for `decode`."""
        return self._choose(_MAXIMUM_COSTS)

    @cached_property
    def _axes(self) -> list[Engines]:
        return [Engines(axis, self.forced) for axis in self._sparse.axes]

    def prior_log_partition(self, batch: Batch, workers: int) -> FloatArray | float:
        source: Potentials = self.sums if self.given is self.own else self.given
        if isinstance(source, SparseEdges):
            if self._axes:
                return sum(axis.prior_log_partition(batch, workers) for axis in self._axes)
            # Without evidence no cut can be dropped, so a sparse ring may take a pass for each.
            is_ring = source.log_initial is None and self.forced is None
            is_long = batch.nodes > _NODES_A_STATE * source.states
            if is_ring and is_long and source.states <= _MOST_SQUARED_STATES:
                source = self._dense
        return source.prior_log_partition(batch, workers)

    def _blocks(self, engine: Edges, batch: Batch) -> Iterator[tuple[slice, slice, Batch]]:
        """The batch as the engine reads it, in pieces with their shares of the rings and nodes."""
        if _reads(engine, batch):
            yield slice(None), slice(None), batch
        elif not batch.count or _edges_differ(engine, batch):
            yield slice(None), slice(None), batch.untied()
        else:
            for rings, nodes, block in batch.blocks(_UNTIED_AT_ONCE // engine.states):
                yield rings, nodes, block.untied()

    def _fill(
        self, engine: Edges, call: Callable[..., FloatArray], batch: Batch, *results: Any
    ) -> FloatArray:
        """``call(block, *its results)`` for each block; `results` have an entry for each node."""
        if _reads(engine, batch):
            return call(batch, *results)
        logs = [
            call(block, *(_share(r, batch.node_shape, nodes, block.node_shape) for r in results))
            for _, nodes, block in self._blocks(engine, batch)
        ]
        return np.concatenate(logs)

    def log_partition(self, batch: Batch, workers: int) -> FloatArray:
        return self._fill(self.sums, partial(self.sums.log_partition, workers=workers), batch)

    def decode(self, batch: Batch, states: IntArray, workers: int) -> FloatArray:
        return self._fill(self.maxima, partial(self.maxima.decode, workers=workers), batch, states)

    def filter(
        self, batch: Batch, marginals: FloatArray, ends: FloatArray | None, workers: int
    ) -> FloatArray:
        call = partial(self.sums.filter, workers=workers)
        return self._fill(self.sums, call, batch, marginals, ends)

    def sample(self, batch: Batch, states: IntArray, workers: int) -> FloatArray:
        logs = []
        for _, nodes, block in self._blocks(self.sums, batch):
            part = np.ascontiguousarray(states[:, nodes])
            logs.append(self.sums.sample(block, part, workers))
            states[:, nodes] = part
        return np.concatenate(logs)

    def top_k(self, batch: Batch, states: IntArray, workers: int) -> FloatArray:
        """(rings, k) log weights. The sparse kernels serve every model."""
        if self._has_one_matrix:
            return self._sparse.decoding_model.top_k(batch, (None, None), states, workers)
        own, anywhere = self.own, np.ones(self.own.states, bool)
        assert isinstance(own, DenseEdges)
        edges, closing = own.potentials(log=True)
        last = None if closing is None else stacked_edge(closing)
        model = Model(stacked_edge(edges), last, anywhere, anywhere, per_edge=own.per_edge)
        return model.top_k(batch, own._matrix_numbers(batch), states, workers)

    def _smooth_on(
        self,
        engine: Edges,
        batch: Batch,
        marginals: FloatArray,
        log_marginals: FloatArray | None,
        pairs: str | None,
        out: Any,
        workers: int,
    ) -> tuple[FloatArray, Any]:
        """The log partitions, and the pairs in the engine's own form: dense ones are in `out`."""
        if _reads(engine, batch):
            return engine.smooth(batch, marginals, log_marginals, pairs, out, workers)
        logs = []
        for rings, nodes, block in self._blocks(engine, batch):
            by_node = batch.node_shape, nodes, block.node_shape
            by_pair = by_node if pairs == "each" else (batch.shape, rings, block.shape)
            results = _share(marginals, *by_node), _share(log_marginals, *by_node)
            found = self._smooth_on(engine, block, *results, pairs, _share(out, *by_pair), workers)
            logs.append(found[0])
        return np.concatenate(logs), out

    def smooth(
        self,
        batch: Batch,
        marginals: FloatArray,
        log_marginals: FloatArray | None,
        pairs: str | None,
        out: Any,
        workers: int,
    ) -> tuple[FloatArray, Any]:
        own, engine = self.own, self.sums
        if engine is own and batch.columns is None and isinstance(own, DenseEdges):
            return engine.smooth(batch, marginals, log_marginals, pairs, out, workers)
        if isinstance(own, SparseEdges):
            if out is not None:
                raise ValueError("out[1] must be None: the pairs of sparse edges come back sparse")
            if pairs == "each" and own.states**2 > _MOST_PAIR_GROWTH * own.work and not self.forced:
                engine = own
            if pairs == "sum" and own.initial is not None:
                pairs = "transitions"
        elif pairs not in (None, "transitions") and engine is not own:
            # The pairs of a chain's closing edge cost what a ring costs.
            engine = self._choose(_RING_COSTS)
        if pairs is not None and not (isinstance(own, SparseEdges) and engine is own):
            leading = batch.node_shape if pairs == "each" else batch.shape
            out = output("out[1]", out, (*leading, own.states, own.states), marginals=marginals)

        logs, paired = self._smooth_on(engine, batch, marginals, log_marginals, pairs, out, workers)
        if pairs is None or engine is own:
            return logs, paired
        impossible = (logs == -math.inf).reshape(batch.shape)
        if pairs == "each":
            impossible = batch.per_node(impossible.ravel())
        if not isinstance(own, SparseEdges):
            paired.toarray(out=out.reshape(-1, own.states))
            out[impossible] = math.nan
            return logs, out
        paired[impossible] = 0
        if pairs == "each" and own.initial is not None:
            paired.reshape(-1, own.states, own.states)[np.cumsum(batch.ring_lengths()) - 1] = 0
        return logs, compressed(paired.reshape(-1, own.states), 0)


def _reads(engine: Edges, batch: Batch) -> bool:
    """Only the sparse kernels read tied evidence."""
    return batch.columns is None or isinstance(engine, SparseEdges)


def _edges_differ(engine: Edges, batch: Batch) -> bool:
    """Whether a ring's place in the batch decides which matrices it has."""
    return isinstance(engine, DenseEdges) and engine._matrix_numbers(batch)[0] is not None


def _share(results: Any, axes: tuple[int, ...], part: slice, new_axes: tuple[int, ...]) -> Any:
    """A view of a run of the entries along the leading `axes`, shaped as `new_axes`."""
    if results is None:
        return None
    entry = results.shape[len(axes) :]
    return results.reshape(math.prod(axes), *entry)[part].reshape(new_axes + entry)


def _filled(matrix: Csr | FloatArray | None, log: bool) -> Any:
    """A dense matrix, with weight zero where a sparse one has no entry."""
    if not is_sparse(matrix):
        return matrix
    entries = matrix.tocoo()  # type: ignore[union-attr]
    dense = np.full(entries.shape, -math.inf if log else 0.0)
    dense[entries.row, entries.col] = entries.data
    return dense
