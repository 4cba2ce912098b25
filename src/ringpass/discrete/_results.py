"""What inference on a discrete ring returns.

A per-ring field has the shape of the batch, with one more axis under ``lengths``, and is a scalar
for a single ring.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._common._arrays import FloatArray, IntArray
from .._common._results import Result


@dataclass(frozen=True, repr=False, eq=False)
class Smoothing(Result):
    """The exact posterior, from `DiscreteRing.smooth`.

    Attributes
    ----------
    marginals : ndarray, shape (..., n, D)
        ``P(x_k = i | y)``: the gradient of `log_partition` in ``log_evidence[k, i]``.
    log_partition : float or ndarray, shape (...)
        The logarithm of the summed weight of all configurations.
    log_likelihood : float or ndarray, shape (...)
        `log_partition` minus its value without evidence.
    pair_marginals : ndarray, shape (..., n, D, D), or None
        ``P(x_k = i, x_{k+1} = j | y)``, with ``pairs="each"``. The last is the closing edge's.
    pair_counts : ndarray, shape (..., D, D), or None
        Their sum over all n edges, with ``pairs="sum"``: the gradient of `log_partition` in the
        logarithms of shared edges. With ``pairs="transitions"``, their sum over edges 0 to n - 2:
        a chain's transition counts, which are the same however the edges are stored.
    log_marginals : ndarray, shape (..., n, D), or None
        The logarithms of the marginals, with ``log=True``. Each is within 1e-9 however small the
        probability, and is -inf only for a state that is impossible.

    Notes
    -----
    With sparse edges the pairs are one `scipy.sparse.csr_array` with D columns, in which the
    D x D matrices stand one below the other: ``toarray().reshape(..., D, D)`` gives the shapes
    above. A sparse `from_markov` chain leaves out its closing edge, whose pairs would be dense.
    """

    marginals: FloatArray
    log_partition: Any
    log_likelihood: Any
    pair_marginals: Any = None
    pair_counts: Any = None
    log_marginals: Any = None


@dataclass(frozen=True, repr=False, eq=False)
class Filtering(Result):
    """What is known at each node from the evidence so far, from `DiscreteRing.filter`.

    Attributes
    ----------
    marginals : ndarray, shape (..., n, D)
        ``P(x_k = i | y_0 ... y_k)``.
    log_likelihood : float or ndarray, shape (...)
        ``log p(y_0 ... y_{n-1})``.
    destinations : ndarray of int64, shape (m,), or None
        For a `from_endpoints` model, the states that it can end in, in rising order.
    destination_probabilities : ndarray, shape (..., n, m), or None
        ``P(x_{n-1} = destinations[j] | y_0 ... y_k)``.
    """

    marginals: FloatArray
    log_likelihood: Any
    destinations: Any = None
    destination_probabilities: Any = None


@dataclass(frozen=True, repr=False, eq=False)
class Decoding(Result):
    """The most probable configuration, from `DiscreteRing.decode`.

    Attributes
    ----------
    states : ndarray of int64, shape (..., n)
        A configuration of the greatest weight.
    log_weight : float or ndarray, shape (...)
        The logarithm of its weight; subtract `log_partition` for its log probability.
    """

    states: IntArray
    log_weight: Any


@dataclass(frozen=True, repr=False, eq=False)
class ListDecoding(Result):
    """The k most probable configurations, from `DiscreteRing.top_k`.

    Attributes
    ----------
    states : ndarray of int64, shape (..., k, n)
        Different configurations, the most probable first, and -1 once no possible one is left.
    log_weights : ndarray, shape (..., k)
        The logarithms of their weights, and -inf once none is left.
    """

    states: IntArray
    log_weights: FloatArray


@dataclass(frozen=True, repr=False, eq=False)
class Propagation(Result):
    """Where loopy belief propagation stopped, from `DiscreteRing.propagate`.

    Attributes
    ----------
    beliefs : ndarray, shape (..., n, D)
        The normalised product of evidence and both messages. It approximates the marginals.
    forward, backward : ndarray, shape (..., n, D)
        The messages that arrive at node k from node k - 1 and from node k + 1, summing to one.
    converged : bool or ndarray, shape (...)
        Whether the last residual is at most `tol`.
    iterations : int or ndarray, shape (...)
        Parallel steps or sweeps made.
    residuals : ndarray, shape (..., iterations)
        The greatest Hilbert distance that any message moved in each iteration. In a batch, NaN
        follows the last iteration of a ring that stopped before the others.
    """

    beliefs: FloatArray
    forward: FloatArray
    backward: FloatArray
    converged: Any
    iterations: Any
    residuals: FloatArray
