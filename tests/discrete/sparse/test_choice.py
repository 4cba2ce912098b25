"""Calls that leave the engine which the rest of their model uses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.discrete import multiply_ring
from support.sparse import band

import ringpass as rp
from ringpass.discrete._sparse import SparseEdges


def test_the_prior_of_a_long_sparse_ring_is_the_trace_of_a_power():
    states, n = 200, 6100
    edges = band(states, [-1, 0, 1], np.random.default_rng(0))
    edges /= np.abs(np.linalg.eigvals(edges.toarray())).max() / 1.01
    ring, evidence = rp.DiscreteRing(edges), np.zeros((n, states))
    evidence[0, 1:] = -np.inf
    assert isinstance(ring._engines.sums, SparseEdges)
    power = np.linalg.matrix_power(edges.toarray(), n)
    assert_allclose(ring.log_likelihood(evidence), np.log(power[0, 0] / power.trace()), atol=1e-10)


@pytest.mark.parametrize("states", [12, 17, 24])
def test_pairs_for_each_node_of_few_moves(states):
    rng = np.random.default_rng(0)
    edges, evidence = band(states, [0, 1], rng), rng.normal(size=(30, states))
    logs = np.log(np.maximum(edges.toarray(), 1e-300))
    expected = multiply_ring(np.tile(logs, (30, 1, 1)), evidence).pairs
    found = rp.DiscreteRing(edges).smooth(evidence, "each").pair_marginals
    assert_allclose(found.toarray().reshape(expected.shape), expected, atol=1e-13)
