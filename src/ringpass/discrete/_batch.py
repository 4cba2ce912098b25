"""Evidence for one ring or many, laid out as the kernels read it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._common._arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    allocate,
    as_lengths,
    as_log_evidence,
    check_logarithms,
)
from .._common._errors import ImpossibleEvidenceError
from ._ties import Ties


class Batch:
    """Rings stored one after another.

    Attributes
    ----------
    values : (..., nodes, D) C-ordered log-evidence. The kernels look for NaN and +inf.
    columns : (D,) int32, the column of `values` that each state reads; None if it reads its own.
    lengths : lengths of the rings along the node axis, or None if it holds one ring.
    shape : shape of a per-ring result.
    count : number of rings.
    offsets : (count + 1,) first row of each ring in `values`, or None without `lengths`.
    """

    __slots__ = ("columns", "count", "given", "lengths", "nodes", "offsets", "shape", "values")

    def __init__(self, values: FloatArray, lengths: IntArray | None = None) -> None:
        self.values = self.given = values
        self.lengths = lengths
        self.columns: Any = None
        axes = values.shape
        self.nodes: int = axes[-2]
        self.shape: tuple[int, ...] = axes[:-2]
        self.count = math.prod(self.shape) if self.shape else 1
        self.offsets: IntArray | None = None
        if lengths is not None:
            self.offsets = np.concatenate([[0], np.cumsum(np.tile(lengths, self.count))])
            self.shape += (len(lengths),)
            self.count *= len(lengths)

    def broadcast_to(self, leading: tuple[int, ...]) -> Batch:
        """The same evidence repeated over more batch axes."""
        values = allocate(leading + self.values.shape[-2:])
        values[...] = self.values
        return self._with(values, self.lengths, self.columns)

    def _with(self, values: FloatArray, lengths: IntArray | None, columns: Any) -> Batch:
        batch = Batch(values, lengths)
        batch.given, batch.columns = self.given, columns
        return batch

    def untied(self) -> Batch:
        """The same evidence with a column for each state."""
        if self.columns is None:
            return self
        return self._with(np.take(self.values, self.columns, axis=-1), self.lengths, None)

    def blocks(self, nodes: int) -> Iterator[tuple[slice, slice, Batch]]:
        """Runs of whole rings of about this many nodes, with their shares of rings and nodes."""
        rows, lengths = self.values.reshape(-1, self.values.shape[-1]), self.ring_lengths()
        starts = np.cumsum(lengths) - lengths
        firsts = np.unique(starts // max(nodes, 1), return_index=True)[1]
        for first, run in zip(firsts, np.split(lengths, firsts[1:]), strict=True):
            part = slice(starts[first], starts[first] + run.sum())
            if self.lengths is None:
                block = self._with(rows[part].reshape(len(run), self.nodes, -1), None, self.columns)
            else:
                block = self._with(rows[part], run, self.columns)
            yield slice(first, first + len(run)), part, block

    @property
    def node_shape(self) -> tuple[int, ...]:
        """The shape of a per-node result."""
        return tuple(self.values.shape[:-1])

    def ring_lengths(self) -> IntArray:
        """(count,) nodes in each ring."""
        if self.offsets is None:
            return np.full(self.count, self.nodes, np.int64)
        return np.diff(self.offsets)

    def per_ring(self, flat: np.ndarray[Any, Any]) -> Any:
        """Shape one value a ring for the caller: a scalar if there are no batch axes."""
        return flat.reshape(self.shape) if self.shape else flat[0]

    def per_node(self, flags: BoolArray) -> BoolArray:
        """Spread one flag a ring over that ring's nodes."""
        return np.repeat(flags, self.ring_lengths()).reshape(self.node_shape)

    def mark_impossible(self, logs: FloatArray, results: np.ndarray[Any, Any], mark: float) -> None:
        """Overwrite the per-node results of the rings whose logarithm is -inf."""
        impossible = logs == -math.inf
        if impossible.any():
            results[self.per_node(impossible)] = mark

    def without_evidence(self) -> Batch:
        """The same rings, holding none of the caller's arrays."""
        values = np.empty((*self.values.shape[:-1], 0))
        return Batch(values, None if self.lengths is None else self.lengths.copy())

    def check_values(self) -> None:
        """Raise for the first NaN or +inf."""
        check_logarithms("log_evidence", self.given)

    def check_overflow(self, logs: FloatArray) -> None:
        """Raise if a ring's logarithm is not finite only because its evidence is too large."""
        if np.isfinite(logs).all():
            return
        tops, lengths = self.values.max(axis=-1).ravel(), self.ring_lengths()
        starts = np.cumsum(lengths) - lengths
        with np.errstate(over="ignore"):
            overflows = np.add.reduceat(np.abs(tops), starts) == math.inf
        overflows &= ~np.isfinite(logs) & (np.minimum.reduceat(tops, starts) > -math.inf)
        if overflows.any():
            ring = self.ring_name(int(overflows.argmax()))
            raise ValueError(
                f"log_evidence is so large that its sum over {ring} overflows a double (subtract "
                "each node's largest value first)"
            )

    def ring_name(self, ring: int) -> str:
        """Name a ring in a message."""
        index = [int(i) for i in np.unravel_index(ring, self.shape)] if self.shape else []
        return f"ring {index[0] if len(index) == 1 else tuple(index)}" if index else "the ring"

    def check_possible(self, logs: FloatArray, on_impossible: str) -> None:
        """Raise for the first ring whose logarithm is -inf, unless such rings are to be marked."""
        if on_impossible == "mark" or self.count == 0:
            return
        if logs.item(logs.argmin()) > -math.inf:
            return
        impossible = logs == -math.inf
        ring = int(np.argmax(impossible))
        start = ring * self.nodes if self.offsets is None else int(self.offsets[ring])
        n = int(self.ring_lengths()[ring])
        rows = self.values.reshape(-1, self.values.shape[-1])[start : start + n]
        empty = rows.max(axis=1) == -math.inf
        if empty.any():
            cause = f"log_evidence rules out every state of node {np.argmax(empty)}"
        else:
            cause = f"no closed path of {n} nodes is allowed by both the edges and log_evidence"
        others = int(np.count_nonzero(impossible)) - 1
        raise ImpossibleEvidenceError(
            f"{self.ring_name(ring)} has probability zero: {cause}"
            + (f" (and {others} more in the batch)" if others else "")
            + ('; on_impossible="mark" keeps the other rings' if self.count > 1 else "")
        )


def as_batch(
    log_evidence: Any, states: int, lengths: Any = None, ties: Ties | None = None
) -> Batch:
    """Check the shape of the caller's evidence, and turn masked rows into zeros."""
    values = as_log_evidence("log_evidence", log_evidence)
    shape, width = values.shape, states if ties is None else ties.width
    if len(shape) < 2 or shape[-1] != width:
        meaning = (
            "one column for each of the model's states"
            if ties is None
            else "up to the last column that the model's states are tied to"
        )
        raise ValueError(f"log_evidence must have shape (..., n, {width}), {meaning}, not {shape}")
    if lengths is None and shape[-2] == 0:
        raise ValueError(f"log_evidence has shape {shape}; a ring needs at least one node")
    batch = Batch(values, None if lengths is None else as_lengths(lengths, shape[-2]))
    if ties is not None:
        batch.values, batch.columns = ties.without_unread(values), ties.columns
    return batch
