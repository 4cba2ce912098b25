"""Independent answers for discrete rings: enumeration, and a log-domain recursion."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

BASE_EDGES = np.array([[0.9, 0.1], [0.2, 0.8]])
BASE_EVIDENCE = np.log([[0.7, 0.1], [0.4, 0.5], [0.1, 0.6], [0.3, 0.3]])
MISCONCEPTION_EDGES = np.array(
    [[[30, 5], [1, 10]], [[100, 1], [1, 100]], [[1, 100], [100, 1]], [[100, 1], [1, 100]]], float
)


@dataclass
class Answer:
    log_partition: float
    marginals: np.ndarray
    pairs: np.ndarray
    best_log_weight: float | None


def log(potentials):
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(potentials, float))


def stack(edges, n, closing=None):
    """One matrix for each of the n edges."""
    edges = np.asarray(edges, float)
    count = n - (closing is not None)
    edges = np.broadcast_to(edges, (count, *edges.shape[-2:]))
    return edges if closing is None else np.concatenate([edges, [closing]])


def log_weight(log_edges, log_evidence, states):
    """The log weight of each configuration in `states`, of shape (..., n)."""
    nodes, states = np.arange(len(log_evidence)), np.asarray(states)
    moves = log_edges[nodes, states, np.roll(states, -1, axis=-1)]
    return (log_evidence[nodes, states] + moves).sum(axis=-1)


def configurations(n, states):
    return np.array(list(itertools.product(range(states), repeat=n)))


def enumerate_ring(log_edges, log_evidence):
    """Sum over all configurations. `log_edges` has shape (n, D, D)."""
    n, states = log_evidence.shape
    every = configurations(n, states)
    weights = log_weight(log_edges, log_evidence, every)
    pairs = np.zeros((n, states, states))
    if weights.max() == -np.inf:
        return Answer(-np.inf, np.full((n, states), np.nan), pairs + np.nan, -np.inf)
    probabilities = np.exp(weights - weights.max())
    probabilities /= probabilities.sum()
    for k in range(n):
        np.add.at(pairs[k], (every[:, k], every[:, (k + 1) % n]), probabilities)
    return Answer(logsumexp(weights), pairs.sum(axis=2), pairs, weights.max())


def _log_sum(logs, axis):
    top = logs.max(axis=axis, keepdims=True)
    top = np.where(top > -np.inf, top, 0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def recurse_ring(log_edges, log_evidence, dtype=np.float64, pairs=True):
    """Condition on node 0 and run forward-backward on logarithms, in O(n D^3)."""
    n, states = log_evidence.shape
    steps = log_edges.astype(dtype) + log_evidence.astype(dtype)[:, :, None]
    identity = log(np.eye(states)).astype(dtype)

    def times(left, right):
        product = _log_sum(left[:, :, None] + right[None], 1)
        top = product.max() if product.max() > -np.inf else 0
        return product - top, top

    before, tops, best = [identity], [], identity
    for step in steps:
        product, top = times(before[-1], step)
        before.append(product)
        tops.append(top)
        best = (best[:, :, None] + step[None]).max(axis=1)
    log_partition = float(np.sum(tops, dtype=np.longdouble) + _log_sum(np.diagonal(before[n]), 0))
    wanted, pairs = pairs, np.full((n, states, states), np.nan)
    if wanted and log_partition > -np.inf:
        after = identity
        for k in reversed(range(n)):
            joint = times(after, before[k])[0].T + steps[k]
            joint = np.exp(joint - joint.max())
            pairs[k] = joint / joint.sum()
            after = times(steps[k], after)[0]
    return Answer(log_partition, pairs.sum(axis=2), pairs, float(np.diagonal(best).max()))


def multiply_ring(log_edges, log_evidence, dtype=np.float64):
    """The same by matrix products, which is far quicker, for edges without zeros or vast ratios.

    It does not find the best configuration.
    """
    n, states = log_evidence.shape
    edge_tops, tops = log_edges.max(axis=(1, 2), keepdims=True), log_evidence.max(axis=1)
    evidence = np.exp(log_evidence.astype(dtype) - tops[:, None])
    steps = evidence[:, :, None] * np.exp(log_edges.astype(dtype) - edge_tops)
    before, scales = [np.eye(states, dtype=dtype)], []
    for step in steps:
        product = before[-1] @ step
        scales.append(product.max())
        before.append(product / scales[-1])
    logs = np.concatenate([tops, edge_tops.ravel(), np.log([*scales, np.trace(before[n])])])
    pairs, after = np.empty((n, states, states)), before[0]
    for k in reversed(range(n)):
        joint = (after @ before[k]).T * steps[k]
        pairs[k] = joint / joint.sum()
        after = steps[k] @ after
        after /= after.max()
    return Answer(float(logs.sum(dtype=np.longdouble)), pairs.sum(axis=2), pairs, None)
