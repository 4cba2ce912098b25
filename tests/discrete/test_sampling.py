import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import chi2
from support.discrete import BASE_EDGES, BASE_EVIDENCE, configurations, log_weight, recurse_chain
from support.random_rings import paths_of, random_log_edges, random_problem

import ringpass as rp

pytestmark = pytest.mark.usefixtures("backend")


@pytest.mark.parametrize(
    ("n", "states", "edges", "layout"),
    [
        (1, 3, "dense", "shared"),
        (2, 11, "dense", "stacked"),
        (4, 3, "sticky", "shared"),
        (4, 3, "sticky", "chain"),
        (5, 3, "zeros", "stacked closing"),
        (4, 4, "periodic", "shared"),
    ],
)
def test_whole_configurations_have_the_right_frequencies(n, states, edges, layout):
    problem = random_problem(np.random.default_rng(n), n, states, edges, "weak", layout)
    weights = log_weight(problem.log_edges, problem.log_evidence, configurations(n, states))
    expected = np.exp(weights - weights.max())
    expected *= 100_000 / expected.sum()
    draws = problem.ring.sample(problem.log_evidence, 100_000, rng=1)
    counts = np.bincount(np.ravel_multi_index(draws.T, [states] * n), minlength=states**n)
    assert not counts[expected == 0].any()
    common = expected > 5
    statistic = ((counts - expected)[common] ** 2 / expected[common]).sum()
    assert chi2.sf(statistic, common.sum()) > 1e-4


def test_long_ring_has_the_right_pair_frequencies():
    problem = random_problem(np.random.default_rng(0), 300, 3, "sticky", "moderate")
    pairs = problem.ring.smooth(problem.log_evidence, pairs="each").pair_marginals
    draws = problem.ring.sample(problem.log_evidence, 5000, rng=2)
    moves = 3 * draws + np.roll(draws, -1, axis=1)
    found = (moves[..., None] == np.arange(9)).mean(axis=0).reshape(pairs.shape)
    assert np.all(np.abs(found - pairs) < 5 * np.sqrt((pairs + 1e-3) / 5000))


@pytest.mark.parametrize("states", [2, 3, 4, 5, 8, 9])
@pytest.mark.parametrize(("edges", "layout"), [("zeros", "chain"), ("dense", "stacked")])
def test_each_state_inverts_its_running_sum(backend, states, edges, layout):
    """Given the next state, a node's uniform number picks its own; never one of weight zero."""
    rng, n = np.random.default_rng(states), 700
    moves = random_log_edges(rng, edges, states, (n - 1,) if layout == "stacked" else ())
    moves[..., 0, :] = moves[..., :, 0] = moves.max()
    evidence = np.where(rng.random((n, states)) < 0.3, -np.inf, rng.normal(size=(n, states)))
    evidence[:, 0] = 0
    ring = rp.DiscreteRing.from_log(moves, np.zeros((states, states)))
    draw, paths = paths_of(ring.sample, evidence, rng=5)
    lanes = {"scalar": 1, "neon": 2, "avx2": 4, "avx512": 8}[backend]
    assert ("drawn by table" in paths[0]) == (states <= lanes)
    weights = recurse_chain(moves, evidence).pairs[np.arange(n - 1), :, draw[1:]]
    sums = np.cumsum(weights, axis=1)
    bars = np.random.default_rng(5).random((n, 1))[:-1] * sums[:, -1:]
    assert_array_equal(draw[:-1], (sums <= bars).sum(axis=1))


def test_shapes_and_seeds():
    ring, batch = rp.DiscreteRing(BASE_EDGES), np.tile(BASE_EVIDENCE, (5, 1, 1))
    assert ring.sample(BASE_EVIDENCE).shape == (4,)
    assert ring.sample(batch, size=(2, 3)).shape == (2, 3, 5, 4)
    assert ring.sample(batch, size=0).shape == (0, 5, 4)
    assert_array_equal(
        ring.sample(batch, 9, rng=7), ring.sample(batch, 9, np.random.default_rng(7))
    )
    assert not np.array_equal(ring.sample(batch, 9, rng=7), ring.sample(batch, 9, rng=8))


@pytest.mark.parametrize(
    ("edges", "layout"),
    [
        ("sticky", "shared"),
        ("sticky", "chain"),
        ("periodic", "shared"),
    ],
)
def test_a_ring_longer_than_the_samplers_memory(backend, edges, layout):
    """Each node allows two states. With periodic edges the first node decides all the others."""
    if backend == "scalar":
        pytest.skip("takes too long without vectors")
    rng, n, states = np.random.default_rng(0), 34_000, 64
    moves = random_log_edges(rng, edges, states)
    closing = np.zeros((states, states)) if layout == "chain" else moves
    ring = rp.DiscreteRing.from_log(moves, closing)._using("dense")
    evidence = np.full((n, states), -np.inf)
    evidence[:, :2] = rng.normal(size=(n, 2))
    draw, paths = paths_of(ring.sample, evidence, rng=1)
    small = rp.DiscreteRing.from_log(moves[:2, :2], closing[:2, :2])
    pairs = small.smooth(evidence[:, :2], "each").pair_marginals
    drawn = pairs[np.arange(n), draw, np.roll(draw, -1)]
    assert paths[0] & {"tile pieces", "plain pieces"}
    assert_array_equal(draw, ring.sample(evidence, rng=1, workers=2))
    assert drawn.min() > 1e-7
    assert abs(drawn.mean() - (pairs**2).sum(axis=(1, 2)).mean()) < 0.02
