"""Iterate in rounds until each ring's messages converge, then form the beliefs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._common._arguments import as_count, as_number, check_choice
from ..._common._arrays import FloatArray, IntArray, first_true
from ..._common._logmatrix import log_of
from .._batch import Batch
from .._dense._schedule import finish_beliefs, scale_evidence
from .._edges import Edges
from .._results import Propagation
from ._convergence import gather_residuals, warn_unconverged
from ._messages import initial_messages

_DEFAULT_ITERATIONS = {"sweep": 1_000, "parallel": 10_000}
_SMALLEST_PLAIN_MESSAGE = 1e-100
_FIRST_ROUND = 16
_VANISHED = -1.0


def propagate(
    edges: Edges,
    batch: Batch,
    schedule: str,
    tol: float,
    max_iter: int | None,
    initial: Any,
    workers: int,
    on_impossible: str,
) -> Propagation:
    """The body of `DiscreteRing.propagate`."""
    check_choice("schedule", schedule, ("sweep", "parallel"))
    tol = as_number("tol", tol, 0)
    limit = _DEFAULT_ITERATIONS[schedule] if max_iter is None else as_count("max_iter", max_iter)
    forward, backward = initial_messages(initial, batch.values.shape)
    log = not edges.mixing or (
        initial is not None
        and min(forward.min(initial=1), backward.min(initial=1)) < _SMALLEST_PLAIN_MESSAGE
    )
    if log:
        forward, backward = log_of(forward), log_of(backward)

    evidence, rows = np.empty_like(forward), (-1, edges.states)
    suspect = scale_evidence(batch.values.reshape(rows), evidence.reshape(rows), log)
    possible = np.ones(batch.count, bool)
    if suspect or not edges.mixing:
        # Messages can converge on an impossible ring, so only exact inference can tell.
        log_partition = edges.log_partition(batch, workers)
        batch.check_possible(log_partition, on_impossible)
        possible = log_partition > -math.inf

    messages = evidence, forward, backward
    rounds: list[tuple[IntArray, FloatArray]] = []
    rings, done = np.flatnonzero(possible).astype(np.int64), 0
    # Rounds of growing length, so that the record takes room only for iterations that happen.
    while len(rings) and done < limit:
        moved = np.full((len(rings), min(max(done, _FIRST_ROUND), limit - done)), np.nan)
        edges.iterate(
            batch, messages, log, schedule == "parallel", tol or -1.0, rings, moved, workers
        )
        if (moved == _VANISHED).any():
            raise _vanished(batch, rings[first_true(moved == _VANISHED)[0]])
        rounds.append((rings, moved))
        rings, done = rings[moved[:, -1] > (tol or -1.0)], done + moved.shape[1]

    beliefs = evidence
    if finish_beliefs(evidence.reshape(rows), forward.reshape(rows), backward.reshape(rows), log):
        lost = np.isnan(beliefs[..., 0]) & batch.per_node(possible)
        if lost.any():
            owners = np.repeat(np.arange(batch.count), batch.ring_lengths())
            raise _vanished(batch, owners[np.argmax(lost)])
    if not possible.all():
        for array in messages:
            array[batch.per_node(~possible)] = np.nan

    residuals, iterations, last = gather_residuals(rounds, batch.count)
    converged = last <= tol
    if tol and (possible & ~converged).any():
        warn_unconverged(batch, np.flatnonzero(possible & ~converged), last, limit, tol)
    single = not batch.shape
    return Propagation(
        beliefs,
        forward,
        backward,
        bool(converged[0]) if single else batch.per_ring(converged),
        int(iterations[0]) if single else batch.per_ring(iterations),
        residuals.reshape(*batch.shape, residuals.shape[1]),
    )


def _vanished(batch: Batch, ring: Any) -> ValueError:
    return ValueError(
        f"the zeros in initial leave no state that {batch.ring_name(int(ring))} allows; "
        "start from positive messages"
    )
