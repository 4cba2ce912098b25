"""Random sparse rings, weighted toward the hard ones, and their check against the reference.

``python -m support.sparse FIRST COUNT``, with tests/ on the path, checks that many seeds on every
back end and prints the largest errors.
"""

import sys
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import ringpass as rp
from ringpass._common import _runtime
from ringpass.discrete._sparse import _kernels
from support.discrete import _log_sum, log, log_weight, recurse_ring, stack


@contextmanager
def taking(*paths):
    """Assert that the sparse kernels solve rings in this block, by exactly these paths."""
    _kernels.paths_taken = taken = []
    try:
        yield
    finally:
        _kernels.paths_taken = None
    assert set(taken) == set(paths)


def on_sparse(edges, closing=None):
    """A model that stays on the sparse kernels, however few its states."""
    return rp.DiscreteRing(edges, closing)._using("sparse")


def log_marginals_of(log_edges, log_evidence):
    """The logarithms of the marginals, from whole matrices of logarithms in long double."""
    steps = (log_evidence[:, :, None] + log_edges).astype(np.longdouble)
    ahead = [steps[-1]]
    for step in steps[-2::-1]:
        ahead.append(_log_sum(step[:, :, None] + ahead[-1][None], 1))
    behind, rows = log(np.eye(len(steps[0]))), []
    for step in steps:
        rows.append(_log_sum(behind + ahead.pop().T, 0))
        behind = _log_sum(behind[:, :, None] + step[None], 1)
    return np.array([row - _log_sum(row, 0) for row in rows], float)


def best_log_weights(log_edges, log_evidence, k):
    """The k greatest, by keeping k for every pair of a first and a present state."""
    states = log_evidence.shape[1]
    lists = np.full((states, states, k), -np.inf)
    lists[np.arange(states), np.arange(states), 0] = 0
    for step in log_evidence[:, :, None] + log_edges:
        longer = lists[:, None] + step.T[None, :, :, None]
        lists = np.sort(longer.reshape(states, states, -1))[..., -k:]
    return np.sort(np.diagonal(lists), axis=None)[::-1][:k]


def closeness(log_edges):
    """For sums of logarithms, which are rounded at the size of their terms even if those cancel."""
    largest = np.abs(log_edges[np.isfinite(log_edges)]).max(initial=0)
    return {"rtol": 1e-13, "atol": max(1e-10, 4e-15 * largest)}


def check_list(log_edges, log_evidence, found, expected):
    """`found` must hold different configurations, with the expected weights and in order."""
    close = closeness(log_edges)
    assert_allclose(found.log_weights, expected, **close)
    assert np.all(found.log_weights[:-1] >= found.log_weights[1:])
    possible = found.states[expected > -np.inf]
    assert_array_equal(found.states[len(possible) :], -1)
    assert len(np.unique(possible, axis=0)) == len(possible)
    assert_allclose(
        log_weight(log_edges, log_evidence, possible), expected[: len(possible)], **close
    )


def filter_ring(log_edges, log_evidence):
    """``P(x_k | y_0 ... y_k)`` and ``P(x_{n-1} | y_0 ... y_k)``, conditioning on the last node."""

    def times(left, right):
        product = _log_sum(left[:, :, None] + right[None], 1)
        return product - product.max()

    n, states = log_evidence.shape
    ahead = [log(np.eye(states))]
    for k in reversed(range(n - 1)):
        ahead.append(times(log_edges[k], ahead[-1]))
    behind, joints = ahead[0], []
    for k in range(n):
        behind = times(behind, log_edges[k - 1] + log_evidence[k])
        joint = behind + ahead.pop().T
        joints.append(np.exp(joint - joint.max()) / np.exp(joint - joint.max()).sum())
    return np.sum(joints, axis=1), np.sum(joints, axis=2)


def band(states, offsets, rng=None):
    """Moves by each of the offsets, round a circle of states."""
    rows = np.repeat(np.arange(states), len(offsets))
    values = np.ones(len(rows)) if rng is None else rng.uniform(0.2, 1, len(rows))
    columns = (rows + np.tile(offsets, states)) % states
    return sparse.csr_array((values, (rows, columns)), shape=(states, states))


def grid_walk(side):
    """A walk on a square that stays or moves to one of eight neighbours."""
    line = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    moves = sparse.kron(line, line, format="csr")
    return sparse.csr_array(sparse.diags_array(1 / moves.sum(axis=1)) @ moves)


def shared_case(edges, evidence):
    return Case(on_sparse(edges), log(stack(edges.toarray(), len(evidence))), evidence, False)


def _potentials(rng, states):
    kind = rng.choice(["band", "scattered", "shift", "periodic", "triangle", "blocks", "full"])
    i, j = np.indices((states, states))
    pattern = {
        "band": lambda: (j - i + 1) % states < 3,
        "scattered": lambda: rng.random(i.shape) < rng.uniform(1.5, 6) / states,
        "shift": lambda: (j - 2 * i) % states < 2,
        "periodic": lambda: ((j - i) % rng.integers(2, 4) == 1) & (rng.random(i.shape) < 0.7),
        "triangle": lambda: (j >= i) & (j - i < 3),
        "blocks": lambda: i // (size := rng.integers(1, 5)) == j // size,
        "full": lambda: rng.random(i.shape) < 0.9,
    }[kind]()
    nats = rng.choice([0, 1, 1, 1, 30, 250, 700])
    return pattern * np.exp(rng.uniform(-nats, nats, i.shape))


def _evidence(rng, n, states):
    evidence = rng.normal(size=(n, states)) * rng.choice([0, 0.3, 2, 2, 30, 3000])
    if rng.random() < 0.3:
        evidence[rng.random(n) < 0.5] = 0
    if rng.random() < 0.3:
        evidence[rng.random(evidence.shape) < rng.choice([0.02, 0.1, 0.4])] = -np.inf
    if rng.random() < 0.15:
        evidence[rng.integers(n), rng.random(states) < 0.8] = -np.inf
    return evidence + rng.choice([0, 0, 500]) * rng.normal(size=(n, 1))


@dataclass
class Case:
    ring: rp.DiscreteRing
    log_edges: np.ndarray
    evidence: np.ndarray
    is_chain: bool
    columns: np.ndarray | None = None

    def using(self, engine):
        return replace(self, ring=self.ring._using(engine))

    def tied(self, rng):
        """The same with fewer columns of evidence, of which some may go unread."""
        states = self.ring.n_states
        columns = rng.integers(states // 2 + 1, size=states)
        ring = self.ring.with_tied_evidence(columns)
        return replace(self, ring=ring, evidence=self.evidence[:, columns], columns=columns)

    @property
    def given(self):
        """The evidence as the ring takes it."""
        if self.columns is None:
            return self.evidence
        given = np.full((len(self.evidence), self.columns.max() + 1), 1e300)
        given[:, self.columns] = self.evidence
        return given

    @cached_property
    def log_marginals(self):
        return log_marginals_of(self.log_edges, self.evidence)

    @cached_property
    def best(self):
        return best_log_weights(self.log_edges, self.evidence, 5)

    @cached_property
    def answer(self):
        return recurse_ring(self.log_edges, self.evidence)

    @cached_property
    def prior(self):
        return recurse_ring(self.log_edges, np.zeros_like(self.evidence)).log_partition

    @cached_property
    def filtered(self):
        return filter_ring(self.log_edges, self.evidence)


def _structure(rng, sizes):
    """Edges as the caller gives them, and their logarithms."""
    factors = [_potentials(rng, size) for size in sizes]
    if len(sizes) == 1:
        return sparse.csr_array(factors[0]), log(factors[0])

    def log_kron(a, b):
        return (a[:, None, :, None] + b[None, :, None, :]).reshape(len(a) * len(b), -1)

    return rp.kronecker(*factors), reduce(log_kron, map(log, factors))


def _pinned(rng, edges, logs, n):
    """An endpoint model and its closing edge, or None if the chain connects no pair."""
    power = log(np.eye(len(logs)))
    for _ in range(n - 1):
        power = _log_sum(power[:, :, None] + logs[None], 1)
    origins, destinations = (rng.random(len(logs)) < rng.choice([0.15, 1]) for _ in range(2))
    joint = rng.random(logs.shape) * np.outer(origins, destinations) * (power > -np.inf)
    if not joint.any():
        return None
    ring = rp.DiscreteRing.from_endpoints(joint, edges, n)
    return ring, (log(joint) - np.where(joint > 0, power, 0)).T


_SIZES = [[1], [2], [3], [4], [5], [7], [9], [13], [16], [17], [18], [26], [33]]
_AXES = [[2, 3], [5, 2], [1, 4], [3, 1], [2, 2, 3], [2, 9], [9, 2], [5, 5], [3, 4, 3]]


def random_case(seed, small=False):
    rng = np.random.default_rng(seed)
    choices = (_AXES if rng.random() < 0.35 else _SIZES)[: -2 if small else None]
    sizes = choices[rng.integers(len(choices))]
    n = int(rng.choice([1, 2, 3, 4, 6, 11, 30, 70, 150][: 7 if small else None]))
    edges, logs = _structure(rng, sizes)
    states = len(logs)
    kind = rng.choice(["shared", "shared", "closing", "chain", "equal rows", "pinned"])
    initial = _potentials(rng, states).max(axis=0) * (rng.random(states) < 0.8)
    if kind in ("chain", "equal rows") and len(sizes) == 1 and rng.random() < 0.5:
        rows = edges.toarray() / np.maximum(edges.sum(axis=1), 1e-300)[:, None]
        edges, logs = sparse.csr_array(rows), log(rows)
    if kind == "pinned" and (pinned := _pinned(rng, edges, logs, n)):
        ring, last = pinned
    elif kind == "chain":
        ring, last = rp.DiscreteRing.from_markov(initial, edges), np.tile(log(initial), (states, 1))
    elif kind == "equal rows":
        closing = np.tile(initial, (states, 1))
        ring, last = rp.DiscreteRing(edges, closing), log(closing)
    elif kind == "closing":
        closing, last = _structure(rng, sizes if rng.random() < 0.6 else [states])
        ring = rp.DiscreteRing(edges, closing)
    else:
        ring, last = rp.DiscreteRing(edges), None
    case = Case(ring, stack(logs, n, last), _evidence(rng, n, states), kind == "chain")
    return case.tied(rng) if rng.random() < 0.3 else case


def filled(pairs):
    return pairs.toarray() if sparse.issparse(pairs) else pairs


def check(case):
    """Compare every exact call with the reference, and give the largest error of a probability."""
    ring, evidence, answer = case.ring, case.given, case.answer
    n, states = case.evidence.shape
    mark = {"on_impossible": "mark"}
    each, summed = ring.smooth(evidence, "each", **mark), ring.smooth(evidence, "sum", **mark)
    plain, filtered = ring.smooth(evidence, **mark), ring.filter(evidence, **mark)
    decoded, draws = ring.decode(evidence, **mark), ring.sample(evidence, 200, 0, **mark)
    likelihoods = [ring.log_likelihood(evidence), plain.log_likelihood, filtered.log_likelihood]
    logs, moved = (
        ring.smooth(evidence, log=True, **mark),
        ring.smooth(evidence, "transitions", **mark),
    )
    check_list(case.log_edges, case.evidence, ring.top_k(evidence, 5, **mark), case.best)
    if answer.log_partition == -np.inf:
        assert_array_equal([*likelihoods, plain.log_partition, decoded.log_weight], -np.inf)
        assert np.isnan([plain.marginals, filtered.marginals, logs.log_marginals]).all()
        for pairs in each.pair_marginals, summed.pair_counts:
            assert pairs.nnz == 0 if sparse.issparse(pairs) else np.isnan(pairs).all()
        assert_array_equal([decoded.states, *draws], -1)
        return 0.0

    close = closeness(case.log_edges)
    assert_allclose([plain.log_partition, each.log_partition], answer.log_partition, **close)
    assert_allclose(np.add(likelihoods, case.prior), answer.log_partition, **close)
    best = [decoded.log_weight, log_weight(case.log_edges, case.evidence, decoded.states)]
    assert_allclose(best, answer.best_log_weight, **close)

    assert_allclose(logs.log_marginals, case.log_marginals, rtol=1e-15, atol=1e-9)

    pairs = answer.pairs.copy()
    pairs[-1] *= not case.is_chain
    errors = [
        plain.marginals - answer.marginals,
        each.marginals - answer.marginals,
        filled(each.pair_marginals).reshape(n, states, states) - pairs,
        (filled(summed.pair_counts) - pairs.sum(axis=0)) / n,
        (filled(moved.pair_counts) - pairs[:-1].sum(axis=0)) / n,
        logs.marginals - answer.marginals,
        filtered.marginals - case.filtered[0],
    ]
    if filtered.destinations is not None:
        errors.append(
            filtered.destination_probabilities - case.filtered[1][:, filtered.destinations]
        )
    worst = np.max([np.abs(error).max() for error in errors])
    assert worst < 1e-10

    # By Hoeffding's inequality, a frequency among 200 draws is this far off once in 10**13 times.
    frequencies = (draws[..., None] == np.arange(states)).mean(axis=0)
    assert np.abs(frequencies - answer.marginals).max() < 0.28
    assert answer.pairs[np.arange(n), draws, np.roll(draws, -1, axis=1)].min() > 1e-14
    return worst


def campaign(first, count):
    worst, possible = dict.fromkeys(_runtime.available_backends(), 0.0), 0
    for seed in range(first, first + count):
        case = random_case(seed).using("sparse")
        possible += case.answer.log_partition > -np.inf
        for backend in worst:
            _runtime.use_backend(backend)
            try:
                worst[backend] = max(worst[backend], float(check(case)))
            except AssertionError as error:
                raise AssertionError(f"seed {seed} fails on {backend}") from error
    print(f"{count} rings, {possible} of them possible; largest errors: {worst}")


if __name__ == "__main__":
    campaign(int(sys.argv[1]), int(sys.argv[2]))
