"""The log partition function of padded rings with its gradients, and their best states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from ._operation import Array, Operation
from ._paths import weigh
from ._rings import Part, Rings, refuse_used

Gradients = Sequence["Array | None"]  # in the evidence, the edges and the closing edge
_LARGEST_SINGLE = float(np.finfo(np.float32).max)


def _expect(rings: Rings, part: Part, gradients: Gradients, workers: int) -> Any:
    """Give a part's log partitions, and write their gradients."""
    d_evidence, d_edges, d_closing = gradients

    def smooth(pairs: Literal["each", "sum", "transitions"] | None) -> Any:
        return part.model.smooth(
            part.evidence, pairs, lengths=part.lengths, workers=workers, on_impossible="mark"
        )

    if d_edges is None and d_closing is None:
        found = smooth(None)
    elif rings.per_edge:
        found = smooth("each")
        if d_edges is not None:
            part.store(d_edges, found.pair_marginals[:, : None if rings.closing is None else -1])
        if d_closing is not None:
            d_closing[part.rings] = found.pair_marginals[:, -1]
    else:
        found = smooth("sum" if rings.closing is None else "transitions")
        if d_edges is not None:
            d_edges[part.rings, 0] = found.pair_counts
        if d_closing is not None:
            pair = smooth("sum").pair_counts - found.pair_counts
            d_closing[part.rings] = _within_bounds(pair, rings, part, found.marginals)
    if d_evidence is not None:
        part.store(d_evidence, found.marginals)
    return found.log_partition


def _expect_all(rings: Rings, gradients: Gradients, workers: int) -> Any:
    d_evidence, d_edges, d_closing = gradients
    logs = rings.smooth_in_place(d_evidence, d_edges, workers) if d_closing is None else None
    if logs is None:
        logs = np.empty(rings.count)
        for part in rings.parts(anchor=d_edges is not None and d_closing is None):
            logs[part.rings] = _expect(rings, part, gradients, workers)
    return logs


def _within_bounds(pair: Array, rings: Rings, part: Part, marginals: Array) -> Any:
    """The closing pair's probabilities, less the rounding that would hide their exact zeros."""
    if part.lengths is None:
        first, last = marginals[:, 0], marginals[:, -1]
    else:
        ends = np.cumsum(part.lengths)
        first, last = marginals[ends - part.lengths], marginals[ends - 1]
    assert rings.closing is not None
    closing = rings.closing[part.rings] if len(rings.closing) > 1 else rings.closing
    return pair.clip(0, np.minimum(last[:, :, None], first[:, None, :]) * (closing > -np.inf))


def _subtract_weights(rings: Rings, states: Array, logs: Array, gradients: Gradients) -> None:
    paths = np.ascontiguousarray(rings.each(states, 1), np.int64)
    operands = rings.evidence, rings.edges, rings.closing, rings.ends
    if not weigh(paths, rings.lengths, operands, gradients, logs):
        bad = (states < 0) | (states >= rings.states)
        bad = bad if rings.given_mask is None else bad & rings.given_mask
        refuse_used("states", states, bad, f"a tag or state lies in 0 to {rings.states - 1}")


def _log_partition(
    results: Sequence[Array],
    evidence: Array,
    edges: Array,
    closing: Array | None,
    ends: Array | None,
    mask: Array | None,
    states: Array | None,
    workers: int,
) -> None:
    """The log partition function; with `states`, less the logarithm of their weight."""
    rings = Rings(results[0].shape, evidence, edges, closing, ends, mask)
    *gradients, d_ends = (
        result.reshape(rings.count, *result.shape[len(rings.batch) :]) if result.size else None
        for result in results[1:]
    )
    if d_ends is not None and gradients[0] is None:
        gradients[0] = np.empty(rings.evidence.shape, d_ends.dtype)
    if rings.mask is not None:
        for gradient in gradients[: 1 + rings.per_edge]:
            if gradient is not None:
                gradient.fill(0)
    with rings:
        logs = _expect_all(rings, gradients, workers)
    if states is not None:
        _subtract_weights(rings, states, logs, gradients)
    if np.abs(logs).max() > _LARGEST_SINGLE:
        for gradient in gradients:
            if gradient is not None:
                gradient[np.isinf(logs)] = 0
        # Sums of float32's lowest number, a usual stand-in for -inf, overflow it.
        with np.errstate(over="ignore"):
            logs = logs.astype(results[0].dtype)
    results[0].reshape(-1)[:] = logs
    if d_ends is not None and gradients[0] is not None:
        d_ends[:, 0], d_ends[:, 1] = gradients[0][:, 0], gradients[0][rings.last]


def _decode(
    results: Sequence[Array],
    evidence: Array,
    edges: Array,
    closing: Array | None,
    ends: Array | None,
    mask: Array | None,
    workers: int,
) -> None:
    """Zeros, which only a fault replaces; and the best states, with -1 in the padding."""
    rings = Rings(results[0].shape, evidence, edges, closing, ends, mask)
    states = results[1].reshape(rings.count, rings.nodes)
    results[0].fill(0)
    states.fill(-1)
    with rings:
        for part in rings.parts():
            best = part.model.decode(
                part.evidence, lengths=part.lengths, workers=workers, on_impossible="mark"
            )
            part.store(states, best.states)


_OPERANDS = {"log_evidence": 2, "log_edges": 3, "closing": 2, "ends": 2, "mask": 1}
LOG_PARTITION = Operation.with_gradients(
    "log_partition", {**_OPERANDS, "states": 1}, 4, _log_partition
)
DECODE = Operation("decode", _OPERANDS, "fi", lambda shapes, _: [(), shapes[0][-2:-1]], _decode)
# The gradient in the evidence alone.
MARGINALS = (True, False, False, False)
