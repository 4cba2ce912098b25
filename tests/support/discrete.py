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
    log_marginals: np.ndarray | None = None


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


def best_log_weight(log_steps):
    """The max-plus trace of the (n, D, D) logarithms of evidence times edge."""
    best = log_steps[0]
    for step in log_steps[1:]:
        best = (best[:, :, None] + step[None]).max(axis=1)
    return float(np.diagonal(best).max())


def recurse_ring(log_edges, log_evidence, dtype=np.float64, pairs=True):
    """Condition on node 0 and run forward-backward on logarithms, in O(n D^3)."""
    n, states = log_evidence.shape
    steps = log_edges.astype(dtype) + log_evidence.astype(dtype)[:, :, None]
    identity = log(np.eye(states)).astype(dtype)

    def times(left, right):
        product = _log_sum(left[:, :, None] + right[None], 1)
        top = product.max() if product.max() > -np.inf else 0
        return product - top, top

    before, tops = [identity], []
    for step in steps:
        product, top = times(before[-1], step)
        before.append(product)
        tops.append(top)
    log_partition = float(np.sum(tops, dtype=np.longdouble) + _log_sum(np.diagonal(before[n]), 0))
    wanted, pairs = pairs, np.full((n, states, states), np.nan)
    log_marginals = np.full((n, states), np.nan)
    if wanted and log_partition > -np.inf:
        after = identity
        for k in reversed(range(n)):
            joint = times(after, before[k])[0].T + steps[k]
            joint -= joint.max()
            log_marginals[k] = _log_sum(joint, 1) - _log_sum(joint.ravel(), 0)
            joint = np.exp(joint)
            pairs[k] = joint / joint.sum()
            after = times(steps[k], after)[0]
    return Answer(log_partition, pairs.sum(axis=2), pairs, best_log_weight(steps), log_marginals)


def recurse_chain(log_edges, log_evidence):
    """Forward-backward on logarithms in long double, with n - 1 pairs. The edges broadcast."""
    n, states = log_evidence.shape
    evidence = log_evidence.astype(np.longdouble)
    steps = np.broadcast_to(log_edges, (n - 1, states, states)) + evidence[1:, None, :]
    forward, backward = evidence.copy(), np.zeros_like(evidence)
    for k in range(1, n):
        forward[k] = _log_sum(forward[k - 1, :, None] + steps[k - 1], 0)
        backward[-k - 1] = _log_sum(steps[-k] + backward[-k], 1)
    total = _log_sum(forward[-1], 0)
    shift = total if total > -np.inf else np.nan
    pairs = forward[:-1, :, None] + steps + backward[1:, None, :] - shift
    marginals = np.exp((forward + backward - shift).astype(float))
    return Answer(float(total), marginals, np.exp(pairs.astype(float)), None)


def multiply_ring(log_edges, log_evidence, dtype=np.float64):
    """The same by matrix products, which is far quicker, for edges without zeros or vast ratios.

    It finds the best weight only where that takes under a second or so.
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
    best = best_log_weight(log_edges + log_evidence[:, :, None]) if n * states**3 < 1e8 else None
    return Answer(float(logs.sum(dtype=np.longdouble)), pairs.sum(axis=2), pairs, best)


def scan_ring(log_edges, log_evidence):
    """The marginals of a very long ring, by products of blocks of its matrices in long double.

    The edges broadcast to (n, D, D), and a block's product must span less than 11,000 nats.
    """
    n, states = log_evidence.shape
    width = int(np.sqrt(n)) + 1
    identity = np.eye(states, dtype=np.longdouble)
    steps = np.tile(identity, (width * width, 1, 1))
    steps[:n] = np.exp(log_evidence.astype(np.longdouble))[:, :, None]
    steps[:n] *= np.exp(np.asarray(log_edges, np.longdouble))
    steps = steps.reshape(width, width, states, states).swapaxes(0, 1)

    def products(matrices, first):
        found = [first]
        for matrix in matrices:
            product = found[-1] @ matrix
            found.append(product / product.max(axis=(-2, -1), keepdims=True))
        return np.array(found)

    def turned(matrices):
        return matrices[::-1].swapaxes(-2, -1)

    identities = np.tile(identity, (width, 1, 1))
    before = products(steps, identities)
    blocks = before[-1]
    outside = turned(products(turned(blocks), identity))[1:] @ products(blocks, identity)[:-1]
    after = turned(products(turned(steps), outside.swapaxes(-2, -1)))
    loops = np.einsum("kbij,kbji->bki", after[:-1], before[:-1]).reshape(-1, states)[:n]
    return (loops / loops.sum(axis=1, keepdims=True)).astype(float)
