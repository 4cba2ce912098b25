"""A ring that forgets only far from its ends has to carry a message to them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.discrete import log, scan_ring
from support.random_rings import paths_of

import ringpass as rp


@pytest.mark.parametrize("states", [4, 13])
def test_a_message_is_carried_through_a_conflict_beyond_the_range_of_a_double(backend, states):
    """In a gap round the origin, the evidence twice demands a forbidden move."""
    rng, n = np.random.default_rng(0), 6000
    edges = np.eye(states) + 1e-4 * rng.random((states, states))
    edges[0, 1] = 0
    evidence = 20 * rng.normal(size=(n, states))
    evidence[:1300] = evidence[-1300:] = 0
    for node in 300, n - 300:
        evidence[node, 1:] = evidence[node + 1, np.arange(states) != 1] = -1000
    found, (paths,) = paths_of(rp.DiscreteRing(edges).smooth, evidence, log=True)
    assert "moved stretch" in paths
    expected = scan_ring(log(edges), evidence - evidence.max(axis=1, keepdims=True))
    assert_allclose(found.marginals, expected, atol=1e-11, rtol=0)
