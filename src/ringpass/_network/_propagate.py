"""Running the message kernel to a tolerance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common._arguments import as_count, as_number, check_choice
from .._common._arrays import FloatArray, IntArray, as_nonnegative
from .._common._errors import ConvergenceWarning, ImpossibleEvidenceError, warn
from .._common._logmatrix import exp_of, log_of
from .._common._results import Result
from ._graph import Graph
from ._passing import Passing
from ._ragged import checked_log_evidence, join, split

# Residuals are recorded this many at a time, so a generous max_iter costs no memory.
_ITERATIONS_PER_CALL = 4096


@dataclass(frozen=True, repr=False, eq=False)
class NetworkPropagation(Result):
    """Belief propagation on a `PairwiseNetwork`.

    Where the nodes differ in their number of states, `beliefs` and `messages` are tuples of
    vectors; they are indexed in the same way.

    Attributes
    ----------
    beliefs : ndarray, shape (n, D)
        The estimate of each marginal; exact on a tree.
    messages : ndarray, shape (2 m, D)
        Row ``2e`` goes from ``network.edges[e, 0]`` to ``network.edges[e, 1]``, and row ``2e + 1``
        comes back. Each has sum one.
    converged : bool
        Whether the last residual is within the tolerance.
    iterations : int
        How often every message was updated.
    residuals : ndarray, shape (iterations,)
        The largest Hilbert distance between a message and its update, before any damping.
    """

    beliefs: Any
    messages: Any
    converged: bool
    iterations: int
    residuals: FloatArray


def propagate(
    graph: Graph,
    log_evidence: Any,
    schedule: str,
    tol: float,
    max_iter: int,
    damping: float,
    initial: Any,
) -> NetworkPropagation:
    check_choice("schedule", schedule, ("sweep", "parallel"))
    tol, max_iter = as_number("tol", tol, 0), as_count("max_iter", max_iter)
    damping = as_number("damping", damping, 0)
    if damping >= 1:
        raise ValueError(f"damping must be below 1, not {damping:g}")
    evidence = np.zeros_like(graph.log_nodes)
    if log_evidence is not None:
        evidence = join("log_evidence", log_evidence, graph.states[:, None], checked_log_evidence)
    messages = _first_messages(graph, initial)

    run = Passing(graph, evidence, messages)
    if graph.log_tables.min(initial=0.0) == -np.inf:
        run.probe_loops()
    history, iterations, converged = [np.empty(0)], 0, False
    while iterations < max_iter and run.impossible < 0 and not (converged and tol > 0):
        residuals = np.empty(min(max_iter - iterations, _ITERATIONS_PER_CALL))
        count = run.iterate(schedule == "parallel", damping, tol, residuals)
        history.append(residuals[:count])
        iterations += count
        converged = bool(residuals[count - 1] <= tol)
    beliefs = np.empty_like(graph.log_nodes)
    run.beliefs(beliefs)

    if run.impossible >= 0:
        culprits = "the potentials and the evidence"
        if initial is not None:
            culprits = "the potentials, the evidence and the initial messages"
        raise ImpossibleEvidenceError(f"{culprits} rule out every state of node {run.impossible}")
    if tol > 0 and not converged:
        last = f", with a residual of {history[-1][-1]:.3g}" if iterations else ""
        warn(
            f"belief propagation stopped after {iterations} iterations{last}; "
            "raise max_iter, or try damping if the residuals do not fall",
            ConvergenceWarning,
        )
    return NetworkPropagation(
        beliefs=_probabilities(beliefs, graph.node_starts),
        messages=_probabilities(messages, graph.message_starts),
        converged=converged,
        iterations=iterations,
        residuals=np.concatenate(history),
    )


def _first_messages(graph: Graph, initial: Any) -> FloatArray:
    if initial is None:
        return np.zeros(graph.message_starts[-1])
    values = join("initial", initial, graph.message_sizes[:, None], as_nonnegative)
    tops = np.maximum.reduceat(values, graph.message_starts[:-1])
    if not tops.all():
        raise ValueError(f"initial[{tops.argmin()}] is all zero; a message needs a positive entry")
    logs: FloatArray = log_of(values)
    return logs


def _probabilities(logs: FloatArray, starts: IntArray) -> Any:
    weights, sizes = exp_of(logs), np.diff(starts)
    with np.errstate(under="ignore"):
        weights /= np.repeat(np.add.reduceat(weights, starts[:-1]), sizes)
    return split(weights, sizes)
