"""Edges stored as dense matrices: shared, stacked along the ring, or one set a ring."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._common._arrays import (
    FloatArray,
    IntArray,
    as_floats,
    as_nonnegative,
    check_logarithms,
    frozen,
    is_sparse,
    offsets_of,
    output,
    refuse,
)
from ..._common._logmatrix import exp_of, log_of, times_power, total
from ..._common._stored import Arrays
from .._batch import Batch
from .._edges import Edges
from ._kernels import Model, Rings
from ._schedule import iterate

_LARGEST_LOG = 1e280
_CACHED_PRIORS = 1 << 16


def _as_matrices(name: str, value: Any) -> FloatArray:
    array = as_floats(name, value.toarray() if is_sparse(value) else value)
    shape = array.shape
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(
            f"{name} must hold square matrices over at least one state, not shape {shape}"
        )
    return array


def _check_potentials(name: str, array: FloatArray, log: bool) -> None:
    if log:
        check_logarithms(name, array)
        refuse(name, array, array > _LARGEST_LOG, "a sum of such logarithms would overflow")
    else:
        as_nonnegative(name, array)


class DenseEdges(Edges):
    """The `Edges` protocol on the dense kernels."""

    kind = "DiscreteRing"

    def __init__(self, edges: Any, closing: Any = None, log: bool = False) -> None:
        name = "log_edges" if log else "edges"
        self.log = log
        given = _as_matrices(name, edges)
        self.edges: FloatArray = np.empty_like(given)
        self.states: int = self.edges.shape[-1]
        self.closing: FloatArray | None = None
        self.batch_shape: tuple[int, ...] = self.edges.shape[:-3]
        if closing is not None:
            self.closing = self._as_closing(name, closing)
        one_a_ring = self.edges.ndim > 3 and self.edges.shape[-3] == 1
        self.per_edge = self.edges.ndim > 2 and not one_a_ring
        if self.per_edge and self.edges.shape[-3] == 0 and closing is None:
            raise ValueError(f"{name} has shape {self.edges.shape}; a ring needs at least one edge")
        self._priors: dict[Any, float] = {}  # only of rings that have passed `match`
        self._model = Model(self.states, self.per_edge, given, self.edges, self.closing, log)
        self.edges.flags.writeable = False
        # The kernels read every value anyway; NumPy only finds the one to name.
        if not self._model.valid or self._model.log_largest > _LARGEST_LOG:
            _check_potentials(name, self.edges, log)
            if self.closing is not None:
                _check_potentials("closing", self.closing, log)
        self.mixing: bool = self._model.mixing

    def _as_closing(self, name: str, value: Any) -> FloatArray:
        closing: FloatArray = frozen(_as_matrices("closing", value))
        if closing.shape[-1] != self.states:
            raise ValueError(f"closing has {closing.shape[-1]} states, {name} has {self.states}")
        if closing.ndim == 2:
            return closing
        try:
            self.batch_shape = np.broadcast_shapes(self.batch_shape, closing.shape[:-2])
        except ValueError:
            raise ValueError(
                f"the batch axes of closing, {closing.shape[:-2]}, do not broadcast with those of "
                f"{name}, {self.batch_shape}"
            ) from None
        return closing

    @classmethod
    def from_markov(cls, initial: Any, transition: Any) -> DenseEdges:
        transition = _as_matrices("transition", transition)
        initial, states = as_floats("initial", initial), transition.shape[-1]
        if initial.shape[-1:] != (states,):
            raise ValueError(
                f"initial must have shape (..., {states}) to match transition, not {initial.shape}"
            )
        try:
            return cls(transition, initial[..., None, :].repeat(states, axis=-2))
        except ValueError as error:
            refusal = error
        # A bad value is named by the argument that it came in.
        as_nonnegative("transition", transition)
        as_nonnegative("initial", initial)
        raise refusal

    def to_arrays(self) -> Arrays:
        """The keys edges and closing, or log_edges and log_closing."""
        arrays = {"edges": self.edges, "closing": self.closing}
        prefix = "log_" if self.log else ""
        return {prefix + name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> DenseEdges:
        prefix = "log_" if "log_edges" in arrays else ""
        if f"{prefix}edges" not in arrays:
            raise ValueError("the stored model lacks edges")
        return cls(arrays[f"{prefix}edges"], arrays.get(f"{prefix}closing"), log=bool(prefix))

    def take(self, batch: tuple[slice, ...]) -> DenseEdges:
        if not self.batch_shape:
            return self

        def share(array: Any, core: int) -> Any:
            if array is None or array.ndim <= core:
                return array
            axes = zip(array.shape[:-core], batch[core - array.ndim :], strict=True)
            return array[tuple(part if size != 1 else slice(None) for size, part in axes)]

        return DenseEdges(share(self.edges, 3), share(self.closing, 2), self.log)

    def runs_along(self, nodes: int, rings: int) -> bool:
        return self.per_edge and self.edges.shape[-3] == nodes - rings * (self.closing is not None)

    def describe(self) -> str:
        words = [f"{self.edges.shape[-3]} stacked edges" if self.per_edge else "shared edges"]
        if self.closing is not None:
            words.append("open chain" if self._model.is_chain else "own closing edge")
        if self.batch_shape:
            words.append(f"batch {self.batch_shape}")
        return ", ".join(words)

    def potentials(self, log: bool) -> tuple[Any, Any]:
        if log == self.log:
            return self.edges, self.closing
        convert = log_of if log else exp_of
        return convert(self.edges), None if self.closing is None else convert(self.closing)

    def match(self, batch: Batch) -> Batch:
        if self.per_edge and not self._is_concatenated(batch):
            n = self.edges.shape[-3] + (self.closing is not None)
            if batch.lengths is None or np.any(batch.lengths != n):
                raise ValueError(
                    f"the model has {n} edges, so it fits rings of {n} nodes, but log_evidence has "
                    f"{batch.nodes} nodes"
                    + ("" if batch.lengths is None else " in lengths that match neither way")
                )
        if not self.batch_shape:
            return batch
        leading = batch.values.shape[:-2]
        try:
            both = np.broadcast_shapes(self.batch_shape, leading)
        except ValueError:
            raise ValueError(
                f"the batch axes of log_evidence, {leading}, do not broadcast with those of the "
                f"model, {self.batch_shape}"
            ) from None
        return batch if both == leading else batch.broadcast_to(both)

    def _is_concatenated(self, batch: Batch) -> bool:
        """Whether the stack runs the whole length of the node axis."""
        return self.runs_along(batch.nodes, 1 if batch.lengths is None else len(batch.lengths))

    def _matrix_numbers(self, batch: Batch) -> tuple[IntArray | None, IntArray | None]:
        """For each ring its first edge and its closing edge; None where all are zero."""
        concatenated = self.per_edge and batch.lengths is not None and self._is_concatenated(batch)
        if not self.batch_shape and not concatenated:
            return None, None

        def numbered(shape: tuple[int, ...]) -> IntArray:
            numbers = np.arange(math.prod(shape), dtype=np.int64).reshape(shape)
            return numbers if batch.lengths is None else numbers[..., None]

        first = numbered(self.edges.shape[:-3]) * (self.edges.shape[-3] if self.per_edge else 1)
        if concatenated and batch.lengths is not None:
            stacked = batch.lengths - (self.closing is not None)
            first = first + np.cumsum(stacked) - stacked
        closing = numbered(() if self.closing is None else self.closing.shape[:-2])
        return (
            np.broadcast_to(first, batch.shape).flatten(),
            np.broadcast_to(closing, batch.shape).flatten(),
        )

    def _rings(self, batch: Batch) -> Rings:
        if not self.per_edge and not self.batch_shape:
            return Rings(batch.count, batch.nodes, batch.offsets, batch, None, None)
        first, closing = self._matrix_numbers(batch)
        return Rings(batch.count, batch.nodes, batch.offsets, batch, first, closing)

    def prior_log_partition(self, batch: Batch, workers: int) -> FloatArray | float:
        if batch.lengths is None and batch.nodes in self._priors:
            return self._priors[batch.nodes]
        first, closing = self._matrix_numbers(batch)
        if first is not None and closing is not None:
            columns = batch.ring_lengths().tolist(), first.tolist(), closing.tolist()
            return np.array(self._kept_priors(list(zip(*columns, strict=True)), workers))
        if batch.lengths is None:
            return self._kept_priors([batch.nodes], workers)[0]
        priors = np.array(self._kept_priors(batch.lengths.tolist(), workers))
        return priors if batch.count == len(priors) else np.resize(priors, batch.count)

    def _kept_priors(self, keys: list[Any], workers: int) -> list[float]:
        """Each key is a length, or that with the numbers of the first and the closing edge."""
        missing = sorted(key for key in set(keys) if key not in self._priors)
        found: dict[Any, float] = {}
        if missing:
            given, kinds = (
                np.atleast_2d(np.transpose(missing)),
                np.zeros((3, len(missing)), np.int64),
            )
            kinds[: len(given)] = given
            found = dict(zip(missing, self._prior(kinds, workers).tolist(), strict=True))
            if len(self._priors) + len(found) <= _CACHED_PRIORS:
                self._priors.update(found)
        return [found[key] if key in found else self._priors[key] for key in keys]

    def _prior(self, kinds: IntArray, workers: int) -> FloatArray:
        """The log partition without evidence, for columns of (length, first edge, closing edge)."""
        lengths, first, closing = np.ascontiguousarray(kinds, np.int64)
        # A pass round the ring beats repeated squaring if it is short, or a chain of many states.
        passes = 1 if self._model.is_chain else self.states
        work = float(lengths.sum()) * passes * (self.states**2 + 200)
        squaring = 30 * len(lengths) * self.states**3 + 1e6
        if self.per_edge or work < squaring:
            offsets = np.concatenate([[0], np.cumsum(lengths)])
            rings = Rings(len(lengths), 0, offsets, None, first, closing)
            return self._model.smooth(rings, None, None, None, None, workers)
        log_edges, log_closing = self.potentials(log=True)
        square = (-1, self.states, self.states)
        priors = np.empty(len(lengths))
        step = 2**20 // self.states**2 + 1
        for start in range(0, len(lengths), step):
            part = slice(start, start + step)
            base = log_edges if log_edges.ndim == 2 else log_edges.reshape(square)[first[part]]
            last = base if log_closing is None else log_closing.reshape(square)[closing[part]]
            loops = times_power(last, base, lengths[part] - 1)
            priors[part] = total(np.diagonal(loops, axis1=1, axis2=2))
        return priors

    def log_partition(self, batch: Batch, workers: int) -> FloatArray:
        return self._model.smooth(self._rings(batch), None, None, None, None, workers)

    def smooth(
        self,
        batch: Batch,
        marginals: FloatArray,
        log_marginals: FloatArray | None,
        pairs: str | None,
        out: Any,
        workers: int,
    ) -> tuple[FloatArray, Any]:
        if pairs is not None:
            leading = marginals.shape[:-1] if pairs == "each" else batch.shape
            shape = (*leading, self.states, self.states)
            out = output("out[1]", out, shape, marginals=marginals)
        rings = self._rings(batch)
        return self._model.smooth(rings, marginals, log_marginals, pairs, out, workers), out

    def smooth_short(
        self, log_evidence: object, pairs: str | None, mark: bool
    ) -> tuple[FloatArray, Any, Any] | None:
        if self.per_edge or self.batch_shape:
            return None
        return self._model.smooth_short(log_evidence, pairs, mark)

    def smooth_padded(
        self, evidence: Any, lengths: Any, ends: Any, marginals: Any, counts: Any, workers: int
    ) -> FloatArray | None:
        """See `DiscreteRing._smooth_padded`."""
        if not (self.log and self._model.is_chain) or self.per_edge or self.batch_shape:
            return None
        offsets = None if lengths is None else offsets_of(lengths)
        rings = Rings(len(evidence), evidence.shape[1], offsets, None, None, None)
        logs = self._model.smooth_padded(rings, evidence, ends, marginals, counts, workers)
        return logs if np.isfinite(logs).all() else None

    def filter(
        self, batch: Batch, marginals: FloatArray, ends: FloatArray | None, workers: int
    ) -> FloatArray:
        destinations = None
        if ends is not None:
            edges = self.edges if self.closing is None else self.closing
            destinations = np.flatnonzero((edges > (-math.inf if self.log else 0)).any(axis=1))
        return self._model.filter(self._rings(batch), marginals, destinations, ends, workers)

    def decode(self, batch: Batch, states: IntArray, workers: int) -> FloatArray:
        return self._model.decode(self._rings(batch), states, workers)

    def sample(self, batch: Batch, states: IntArray, workers: int) -> FloatArray:
        return self._model.sample(self._rings(batch), states, workers)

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
        rows = [array.reshape(-1, self.states) for array in messages]
        iterate(
            self._model, self._rings(batch), rows, log, parallel, tol, rings, residuals, workers
        )
