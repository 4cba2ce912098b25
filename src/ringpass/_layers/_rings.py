"""A padded batch of discrete rings, cut into the calls that `DiscreteRing` takes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common._arrays import first_true, place, refuse
from ..discrete import DiscreteRing
from ._operation import Array, Shape, padded, shapes_of

_PART_ENTRIES = 1 << 20  # bounds the float64 copies that one call makes
# Chains are smoothed in place from so many states and chains on, and up to so many entries each.
_FEWEST_IN_PLACE, _FEWEST_CHAINS, _LONGEST_IN_PLACE = 12, 3, 1 << 17


def check_shapes(operands: Sequence[Any]) -> None:
    """Refuse whatever is wrong with the shapes of the operands, the batch axes apart."""
    evidence, edges, closing, _, mask, states = shapes_of(operands)
    if len(evidence) < 2 or evidence[-2] == 0 or evidence[-1] == 0:
        raise ValueError(
            "log_evidence must have shape (..., n, D), with at least one node and one state, "
            f"not {evidence}"
        )
    n, size = evidence[-2:]
    for name, shape in ("log_edges", edges), ("closing", closing):
        if shape is not None and shape[-2:] != (size, size):
            raise ValueError(
                f"{name} must have shape (..., {size}, {size}) for the {size} states of "
                f"log_evidence, not {shape}"
            )
    stacked = n if closing is None else n - 1
    if len(edges) > 2 and edges[-3] != 1 and edges[-3] != stacked:
        raise ValueError(
            f"log_edges has shape {edges}, but rings of {n} nodes "
            f"{'without' if closing is None else 'with'} closing take (..., {stacked}, {size}, "
            f"{size}) for a matrix an edge, or (..., 1, {size}, {size}) for a matrix a ring"
        )
    for name, shape in ("mask", mask), ("states", states):
        if shape is not None and shape[-1:] != (n,):
            raise ValueError(
                f"{name} must have shape (..., {n}) for the {n} nodes of log_evidence, not {shape}"
            )


def refuse_used(name: str, array: Array, bad: Array, rule: str) -> None:
    """`refuse`, where a mask has given `bad` batch axes that `array` lacks."""
    if bad.any():
        found = first_true(bad)[bad.ndim - array.ndim :]
        index = tuple(min(i, size - 1) for i, size in zip(found, array.shape, strict=True))
        raise ValueError(f"{place(name, index)} is {array[index]}; {rule}") from None


def _as_mask(mask: Array) -> Array | None:
    """The mask as booleans, or None if it hides nothing."""
    if mask.dtype != bool:
        refuse("mask", mask, (mask != 0) & (mask != 1), "a mask holds only true and false")
        mask = mask != 0
    if mask.all():
        return None
    bad = ~mask
    bad[..., 1:-1] &= mask[..., 2:]
    bad[..., -1] &= mask.shape[-1] == 1
    refuse("mask", mask, bad, "each ring needs at least one node, and its padding comes last")
    return mask


class Part(NamedTuple):
    """Rings that go through one call: of one length, or else end to end with `lengths`."""

    model: DiscreteRing
    evidence: Array
    rings: Any  # their index in the batch
    lengths: Array | None = None
    mask: Array | None = None
    anchored: bool = False  # whether an extra node comes first

    def store(self, padded: Array, values: Array) -> None:
        """Put a result for each node in its place."""
        if self.mask is None:
            values = values[:, 1:] if self.anchored else values
            padded[self.rings, : values.shape[1]] = values
        else:
            padded[self.rings][self.mask] = values


class Rings:
    """The operands, C-ordered and with one batch axis, which has length one for shared edges.

    `ends` (..., 2, D) is further evidence for the first and the last node of each ring. Inside a
    ``with`` block, a bad value is named by its place in the caller's array, and not in a part's.
    """

    def __init__(
        self,
        batch: Shape,
        evidence: Array,
        edges: Array,
        closing: Array | None,
        ends: Array | None,
        mask: Array | None,
    ) -> None:
        self.batch, self.count = batch, math.prod(batch)
        self.nodes, self.states = evidence.shape[-2:]
        self.given = evidence, edges, closing, ends
        self.given_mask = None if mask is None else _as_mask(mask)
        self.mask = None if self.given_mask is None else self.each(self.given_mask, 1)
        self.lengths = None if self.mask is None else self.mask.sum(axis=1)
        # Indexes the last node of every ring.
        self.last: Any = np.s_[:, -1]
        if self.lengths is not None:
            self.last = np.arange(self.count), self.lengths - 1
        self.edges = self._shared_or_each(edges, 3)
        self.closing = None if closing is None else self._shared_or_each(closing, 2)
        self.per_edge = self.edges.shape[1] != 1
        self.evidence = self.each(evidence, 2)
        self.ends = None if ends is None else self._shared_or_each(ends, 2)

    def smooth_in_place(self, marginals: Array | None, counts: Array | None, workers: int) -> Any:
        """The log partitions of chains that suit the kernel which needs no copies, or None."""
        closing, real = self.closing, self.evidence.dtype
        if (
            closing is None
            or self.states < _FEWEST_IN_PLACE
            or self.count < _FEWEST_CHAINS
            or self.nodes * self.states > _LONGEST_IN_PLACE
            or (len(closing), *self.edges.shape[:2]) != (1, 1, 1)
            or real not in (np.float32, np.float64)
            or any(result is not None and result.dtype != real for result in (marginals, counts))
            or (marginals is None and counts is not None)
        ):
            return None
        self.evidence = np.require(self.evidence, None, ["C", "A"])
        ends = None if self.ends is None else self.ends.astype(np.float64, copy=False)
        model = DiscreteRing.from_log(self.edges[0, 0], closing[0])
        return model._smooth_padded(self.evidence, self.lengths, ends, marginals, counts, workers)

    def _widen(self) -> None:
        """Make the evidence float64, and move the ends into it."""
        ends, self.ends = self.ends, None
        self.evidence = self.evidence.astype(np.float64, "C", copy=ends is not None)
        if ends is not None:
            self.evidence[:, 0] += ends[:, 0]
            self.evidence[self.last] += ends[:, 1]

    def each(self, array: Array, rank: int) -> Array:
        """An operand with one entry a ring."""
        core = padded(array.shape, rank)[-rank:]
        if array.shape != self.batch + core:
            array = np.broadcast_to(array, self.batch + core)
        return array.reshape(self.count, *core)

    def _shared_or_each(self, array: Array, rank: int) -> Array:
        if math.prod(array.shape[:-rank]) == 1:
            array = array.reshape(padded(array.shape[-rank:], rank + 1))
        else:
            array = self.each(array, rank)
        # A large stack is widened a part at a time.
        narrow = array.dtype == np.float32 and array.size > _PART_ENTRIES
        return np.ascontiguousarray(array, np.float32 if narrow else np.float64)

    def parts(self, anchor: bool = False) -> Iterator[Part]:
        """The calls to make. With `anchor`, chains of stacked edges lose their closing pair."""
        self._widen()
        closing = self.closing
        anchor = (
            anchor and self.per_edge and closing is not None and (closing == closing[:, :1]).all()
        )
        make = self._anchored if anchor else self._plain
        step = 1 + _PART_ENTRIES // (self.nodes * self.states ** (1 + self.per_edge))
        blocks = (slice(start, start + step) for start in range(0, self.count, step))
        shared = len(self.edges) == 1 and (closing is None or len(closing) == 1)
        if self.mask is None or self.lengths is None:
            for block in blocks:
                yield make(block, self.nodes)
        elif shared and not self.per_edge:
            for block in blocks:
                model, mask = (
                    DiscreteRing.from_log(*self._edges(block, self.nodes)),
                    self.mask[block],
                )
                yield Part(model, self.evidence[block][mask], block, self.lengths[block], mask)
        else:
            # A model's batch axes cannot be paired with `lengths`, so each length has its own call.
            for n in np.unique(self.lengths).tolist():
                alike = np.flatnonzero(self.lengths == n)
                for start in range(0, len(alike), step):
                    yield make(alike[start : start + step], n)

    def _plain(self, rings: Any, n: int) -> Part:
        return Part(DiscreteRing.from_log(*self._edges(rings, n)), self.evidence[rings, :n], rings)

    def _anchored(self, rings: Any, n: int) -> Part:
        """Chains that start from an extra node, which has one possible state.

        Otherwise the pairs of every edge include that of a chain's two ends, which costs D chains.
        """
        (edges, closing), evidence = self._edges(rings, n), self.evidence[rings, :n]
        batch = np.broadcast_shapes(edges.shape[:-3], closing.shape[:-2])
        stack = np.empty((*batch, n, self.states, self.states))
        stack[..., 0, :, :], stack[..., 1:, :, :] = closing, edges
        first = np.full((len(evidence), 1, self.states), -np.inf)
        first[..., 0] = 0
        model = DiscreteRing.from_log(stack, np.zeros((self.states, self.states)))
        return Part(model, np.concatenate([first, evidence], axis=1), rings, anchored=True)

    def _edges(self, rings: Any, n: int) -> tuple[Array, Any]:
        edges, closing = self.edges, self.closing
        if self.per_edge:
            edges = edges[:, : n - (closing is not None)]
        if len(edges) > 1:
            edges = edges[rings]
        elif self.per_edge:
            edges = edges[0]
        else:
            edges = edges[0, 0]
        if closing is not None:
            closing = closing[rings] if len(closing) > 1 else closing[0]
        return edges, closing

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if not isinstance(error, ValueError):
            return
        evidence, edges, closing, ends = self.given
        nodes: Any = True
        stacked: Any = True
        if self.given_mask is not None:
            nodes = self.given_mask[..., None]
            if self.per_edge:
                stacked = nodes[..., int(closing is not None) :, :, None]
        for name, array, used in (
            ("log_evidence", evidence, nodes),
            ("log_edges", edges, stacked),
            ("closing", closing, True),
            ("start_transitions", None if ends is None else ends[..., 0, :], True),
            ("end_transitions", None if ends is None else ends[..., 1, :], True),
        ):
            if array is not None:
                bad = ~(array < np.inf) & used
                refuse_used(name, array, bad, "a logarithm must be finite or -inf")
