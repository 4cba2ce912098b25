"""Observations as rings laid end to end."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._common._arrays import (
    FloatArray,
    IntArray,
    as_lengths,
    as_observations,
    offsets_of,
    place,
    refuse,
)

UNKNOWN = -1


class Layout(NamedTuple):
    """How the caller arranged the rings."""

    node_shape: tuple[int, ...]
    ring_shape: tuple[int, ...]
    n_features: int
    lengths: IntArray  # of every ring, in order

    @classmethod
    def of(cls, shape: tuple[int, ...], lengths: Any) -> Layout:
        if not shape:
            raise ValueError("X must have shape (n,) or (..., n, m); pass text as list(text)")
        if len(shape) > 1 and not shape[-1]:
            raise ValueError(
                f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required."
            )
        *batch, n, m = shape if len(shape) > 1 else (*shape, 1)
        if lengths is not None:
            lengths = as_lengths(lengths, n)
            return cls((*batch, n), (*batch, len(lengths)), m, np.tile(lengths, math.prod(batch)))
        if not n:
            raise ValueError(f"X has shape {shape}; a ring needs at least one node")
        return cls((*batch, n), tuple(batch), m, np.full(math.prod(batch), n, np.int64))


class Rings(NamedTuple):
    """Whole rings, end to end: all of the data or a part."""

    X: FloatArray  # (nodes, m)
    lengths: IntArray
    known: IntArray | None  # (nodes,), UNKNOWN where the state is hidden
    covariates: FloatArray | None  # (nodes, p)
    node_shape: tuple[int, ...]  # of all the data, to name a place in it
    first_node: int = 0
    first_ring: int = 0
    columns: IntArray | None = None  # of the caller's X, if these are only some

    def of_columns(self, columns: IntArray) -> Rings:
        return self._replace(X=self.X.take(columns, axis=1), columns=columns)

    def as_batch(self) -> tuple[tuple[int, ...], IntArray | None]:
        """The node shape and lengths for `DiscreteRing`, which is quicker without lengths."""
        if len(self.X) == self.lengths.max() * len(self.lengths):
            return (len(self.lengths), int(self.lengths[0])), None
        return (len(self.X),), self.lengths

    def place(self, name: str, row: int, column: int) -> str:
        return place(name, (*np.unravel_index(self.first_node + row, self.node_shape), column))

    def refuse(self, bad: Any, rule: str) -> None:
        """Raise for the first value of X where `bad` holds, if there is one."""
        if bad.any():
            row, column = divmod(int(np.argmax(bad)), self.X.shape[1])
            shown = self.place("X", row, column if self.columns is None else self.columns[column])
            raise ValueError(f"{shown} is {self.X[row, column]}; {rule}")

    def split(self, nodes: int, rings: int) -> Iterator[Rings]:
        """Parts of about that many nodes, and at most that many rings."""
        offsets = offsets_of(self.lengths)
        by_nodes = np.searchsorted(offsets, np.arange(0, offsets[-1], nodes))
        count = len(self.lengths)
        for first, last in pairwise(np.union1d(by_nodes, [*range(0, count, rings), count])):
            rows = slice(offsets[first], offsets[last])
            yield Rings(
                self.X[rows],
                self.lengths[first:last],
                None if self.known is None else self.known[rows],
                None if self.covariates is None else self.covariates[rows],
                self.node_shape,
                self.first_node + int(offsets[first]),
                self.first_ring + int(first),
            )

    def pin(self, log_evidence: FloatArray) -> None:
        """Rule out the other states of each node whose state is known."""
        if self.known is not None:
            known = self.known[:, None]
            log_evidence[(known != UNKNOWN) & (known != np.arange(log_evidence.shape[1]))] = -np.inf


def check_known_shape(found: tuple[int, ...], node_shape: tuple[int, ...]) -> None:
    if found != node_shape:
        raise ValueError(
            f"known_states must have shape {node_shape}, one entry a node, not {found}"
        )


def as_known(value: Any, node_shape: tuple[int, ...], states: int) -> IntArray | None:
    """Known states in one row; the caller marks the others with -1, NaN or a mask."""
    if value is None:
        return None
    array = as_observations("known_states", value)
    check_known_shape(array.shape, node_shape)
    array = np.where(np.isnan(array), UNKNOWN, array)
    bad = (array < UNKNOWN) | (array >= states) | (np.rint(array) != array)
    refuse("known_states", array, bad, f"a state is 0 to {states - 1}, or -1 or NaN if unknown")
    return array.astype(np.int64).ravel()


def as_covariates(value: Any, node_shape: tuple[int, ...] | None) -> FloatArray:
    """(..., n, p), to broadcast against the nodes of X. Its values are not checked."""
    array = as_observations("covariates", value)
    return array.reshape(covariate_shape(array.shape, node_shape))


def covariate_shape(shape: tuple[int, ...], node_shape: tuple[int, ...] | None) -> tuple[int, ...]:
    """The shape with its last axis, which one covariate may leave out."""
    for full in (shape, (*shape, 1)):
        nodes = full[:-1]
        if not (nodes and full[-1]):
            continue
        if node_shape is None:
            return full
        if len(nodes) <= len(node_shape) and nodes[-1] == node_shape[-1]:
            sizes = zip(nodes[::-1], node_shape[::-1], strict=False)
            if all(size in (1, wanted) for size, wanted in sizes):
                return full
    wanted = ", ".join(map(str, node_shape or ("...", "n")))
    raise ValueError(f"covariates must have shape ({wanted}, p), one row a node, not {shape}")


def rings_of(values: FloatArray, layout: Layout, known: Any, covariates: Any, states: int) -> Rings:
    """Lay checked observations end to end, with the caller's known states and covariates."""
    nodes = layout.node_shape
    if covariates is not None:
        covariates = as_covariates(covariates, nodes)
        p = covariates.shape[-1]
        covariates = np.broadcast_to(covariates, (*nodes, p)).reshape(-1, p)
    rows = values.reshape(-1, layout.n_features)
    return Rings(rows, layout.lengths, as_known(known, nodes, states), covariates, nodes)
