"""Each path of the dense engine is taken where it should be, and is exact there."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.discrete import log, multiply_ring, recurse_chain, recurse_ring, scan_ring, stack
from support.random_rings import (
    Problem,
    errors_against,
    mixing_problem,
    paths_of,
    random_log_edges,
    random_problem,
)

import ringpass as rp

pytestmark = pytest.mark.usefixtures("backend")

PIECES = {"tile pieces", "plain pieces"}
ON_OWN_MATRICES = {"forgets", "plain pieces", "kept matrices"}


def sticky(states, leave=0.1, seed=0):
    moves = np.random.default_rng(seed).dirichlet(np.ones(states), states)
    return (1 - leave) * np.eye(states) + leave * moves


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def smooth(edges, evidence, closing=None, **options):
    """The marginals of one ring, and its paths."""
    ring = rp.DiscreteRing(edges, closing)._using("dense")
    result, paths = paths_of(ring.smooth, evidence, **options)
    return result.marginals, paths[0]


@functools.cache
def solved(rings, n, states, *kind):
    mixes = kind[0] in ("sticky", "dense", "clusters")
    draw, solve = (mixing_problem, multiply_ring) if mixes else (random_problem, recurse_ring)
    problem = draw(np.random.default_rng(n), n, states, *kind, batch=(rings,))
    return problem, {0: solve(problem.log_edges, problem.log_evidence[0])}


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ((1, 4000, 2, "sticky", "moderate"), {"forgets", "tile pieces"}),
        ((1, 300, 14, "dense", "moderate", "stacked"), ON_OWN_MATRICES),
        ((1, 300, 14, "one tiny", "moderate", "stacked"), ON_OWN_MATRICES),
        ((1, 800, 4, "periodic", "moderate"), {"transfer"}),
        ((32, 20, 3, "sticky", "moderate"), {"group"}),
        ((32, 20, 3, "one tiny", "moderate"), {"group"}),
        ((16, 40, 22, "dense", "moderate", "chain"), {"group"}),
        ((9, 12, 65, "dense", "moderate", "chain"), {"group", "abreast"}),
        ((16, 6, 34, "identity", "weak"), {"group", "plain terms"}),
        ((1, 20, 9, "sticky", "weak"), {"plain terms"}),
        ((1, 20, 9, "banded", "weak"), {"plain terms"}),
        ((1, 60, 72, "clusters", "weak", "closing"), {"low rank"}),
        ((1, 40, 60, "periodic", "weak", "stacked"), {"low rank"}),
        ((1, 20, 6, "identity", "vast"), {"plain terms", "wide"}),
    ],
    ids=lambda value: str(sorted(value) if isinstance(value, set) else value),
)
def test_each_path(case, expected, backend):
    if backend == "scalar" and expected == {"transfer"}:
        expected = {"plain terms"}  # without lanes to fill, that is cheaper
    problem, answers = solved(*case)
    errors = errors_against(problem, answers)
    assert max(errors.values()) < 1e-11, errors
    assert paths_of(problem.ring.smooth, problem.log_evidence)[1][0] - {"repaired"} == expected


@functools.cache
def blurred(states=100, n=160):
    places = np.arange(states)
    edges = np.exp(-0.5 * ((places[:, None] - places) / 3) ** 2)
    edges[edges < 1e-20] = 0
    evidence = 0.3 * noise(n, states)
    return edges, evidence, multiply_ring(log(stack(edges, n)), evidence)


def test_a_band_has_low_rank_in_every_call():
    edges, evidence, answer = blurred()
    ring = rp.DiscreteRing(edges)._using("dense")
    result, paths = paths_of(ring.smooth, evidence, "sum")
    assert paths == [{"low rank"}]
    assert_allclose(result.marginals, answer.marginals, atol=1e-13, rtol=0)
    assert_allclose(result.pair_counts, answer.pairs.sum(axis=0), atol=1e-12, rtol=0)
    assert_allclose(result.log_partition, answer.log_partition, rtol=1e-14)
    assert min(result.marginals.min(), result.pair_counts.min()) >= 0
    likelihood, paths = paths_of(ring.log_likelihood, evidence)
    assert paths == [{"low rank"}]
    assert_allclose(likelihood, result.log_likelihood, rtol=1e-13)
    assert_array_equal(ring.smooth(evidence, "sum", workers=2).pair_counts, result.pair_counts)


@pytest.mark.parametrize(("behind", "path"), [(60, "low rank"), (2000, "wide")])
def test_low_rank_keeps_a_group_that_falls_behind_and_wins_later(behind, path, backend):
    """Two groups that never meet. One loses in the first half, and wins by a nat."""
    group = np.arange(64) // 32
    edges, evidence = (group == group[:, None]) * 1.0, np.zeros((40, 64))
    evidence[5, 32:], evidence[30, 32:] = -behind, behind + 1
    marginals, paths = smooth(edges, evidence)
    assert ("plain terms" if (backend, path) == ("scalar", "low rank") else path) in paths
    assert_allclose(marginals[:, 32:], 1 / (1 + np.exp(-1)) / 32, rtol=1e-11)


def test_full_rank_is_conditioned():
    evidence = 0.1 * noise(10, 48)
    marginals, paths = smooth(np.eye(48) + 1e-6, evidence)
    assert paths == {"plain terms"}
    expected = multiply_ring(log(stack(np.eye(48) + 1e-6, 10)), evidence).marginals
    assert_allclose(marginals, expected, rtol=1e-12)


@functools.cache
def with_gap(zero):
    edges, evidence = sticky(4, 1e-4), 4 * noise(3000, 4)
    edges[0, 1] *= not zero
    evidence[:900] = evidence[-500:] = 0
    return edges, evidence, recurse_ring(log(stack(edges, 3000)), evidence)


@pytest.mark.parametrize("zero", [False, True])
def test_a_gap_at_node_0_moves_the_stretches(zero):
    edges, evidence, answer = with_gap(zero)
    problem = Problem(rp.DiscreteRing(edges), log(stack(edges, 3000)), evidence[None])
    assert max(errors_against(problem, {0: answer}).values()) < 1e-11
    # With the zero, transfer matrices are the faster way to plain marginals.
    calls = [functools.partial(problem.ring.smooth, log=True), problem.ring.decode]
    for call in calls if zero else [*calls, problem.ring.smooth, problem.ring.log_likelihood]:
        assert "moved stretch" in paths_of(call, evidence)[1][0]


@pytest.mark.parametrize(("tiny", "outlier"), [(1e-70, 0), (1e-300, 0), (0, -300), (0, -5000)])
def test_a_tiny_potential_or_an_outlier_stays_on_tiles(tiny, outlier):
    edges, evidence = sticky(4), noise(8000, 4)
    edges[0, 1], evidence[3000, 0] = tiny, outlier
    marginals, paths = smooth(edges, evidence)
    assert paths - {"repaired"} == {"forgets", "tile pieces"}
    assert_allclose(marginals, scan_ring(log(edges), evidence), rtol=1e-11, atol=1e-100)


@pytest.mark.parametrize("node", [2998, 2999, 3000, 3210])
def test_a_conflict_beyond_the_range_of_a_double_widens_only_its_piece(node):
    """The evidence demands a forbidden move, so one of its two nodes must lose 1,000 nats."""
    edges, evidence = sticky(4), noise(8001, 4)
    edges[0, 1] = 0
    evidence[node, 1:] -= 1000
    evidence[node + 1, [0, 2, 3]] -= 1000
    marginals, paths = smooth(edges, evidence)
    assert_allclose(marginals, scan_ring(log(edges), evidence), atol=1e-11, rtol=0)
    assert "wide piece" in paths
    assert node != 3210 or paths - {"repaired"} == {"forgets", "tile pieces", "wide piece"}


@functools.cache
def with_conflicts():
    edges, evidence = np.exp(noise(2400, 13, 13)), noise(2400, 13)
    edges[:, 0, 1] = 0
    evidence[100:-100:30, 1:] -= 1000
    evidence[101:-99:30, np.arange(13) != 1] -= 1000
    return edges, evidence, scan_ring(log(edges), evidence)


def test_a_guess_that_dies_out_is_repaired():
    edges, evidence, expected = with_conflicts()
    marginals, paths = smooth(edges, evidence)
    assert {"plain pieces", "wide piece", "repaired"} <= paths
    assert_allclose(marginals, expected, atol=1e-11, rtol=0)


@pytest.mark.parametrize("log_edges", [False, True])
@pytest.mark.parametrize("states", [2, 14])
def test_each_stacked_edge_has_its_own_scale(log_edges, states):
    logs, evidence = noise(600, states, states), noise(600, states)
    scales = 200 * noise(600, 1, 1).clip(-3, 3)
    scaled = logs + scales
    ring = rp.DiscreteRing.from_log(scaled) if log_edges else rp.DiscreteRing(np.exp(scaled))
    result, paths = paths_of(ring.smooth, evidence)
    answer = multiply_ring(logs, evidence)
    assert ring._edges.mixing
    assert paths[0] - PIECES - {"kept matrices"} == {"forgets"}
    assert_allclose(result.marginals, answer.marginals, rtol=1e-11)
    assert_allclose(result.log_partition, answer.log_partition + scales.sum(), atol=1e-10, rtol=0)


@functools.cache
def with_own_matrices(n, states, edges):
    rng = np.random.default_rng(n)
    logs = random_log_edges(rng, edges, states, (n,)) + 30 * noise(n, 1, 1)
    evidence = 2 * noise(n, states)
    return logs, evidence, recurse_ring(logs, evidence)


@pytest.mark.parametrize("log_edges", [False, True])
@pytest.mark.parametrize(
    ("n", "states", "edges"),
    [(2300, 8, "dense"), (301, 13, "one tiny"), (150, 17, "dense")],
)
def test_two_walkers_share_the_matrices_of_a_stack(n, states, edges, log_edges):
    """Rows of a matrix have no padding there, so a vector reaches into the next row or matrix."""
    logs, evidence, answer = with_own_matrices(n, states, edges)
    ring = rp.DiscreteRing.from_log(logs) if log_edges else rp.DiscreteRing(np.exp(logs))
    result, paths = paths_of(ring.smooth, evidence, "each")
    assert "kept matrices" in paths[0]
    assert_allclose(result.marginals, answer.marginals, atol=1e-11, rtol=0)
    assert_allclose(result.pair_marginals, answer.pairs, atol=1e-11, rtol=0)
    assert_allclose(result.log_partition, answer.log_partition, atol=1e-10, rtol=0)
    assert_array_equal(ring.smooth(evidence, "each", workers=2).marginals, result.marginals)


@pytest.mark.parametrize("states", [8, 14])
@pytest.mark.parametrize("first", [-31.9, 31.9, -130, 130])
def test_the_first_potential_of_each_edge_lies_far_from_the_others(states, first):
    """Within 32 nats it stands for the matrix's scale, so messages grow or shrink at every step."""
    logs, evidence = 0.01 * noise(299, states, states), noise(300, states)
    logs[:, 0, 0] = first
    evidence[:, 0] = -np.inf
    ring = rp.DiscreteRing.from_log(logs, np.zeros((states, states)))
    result, paths = paths_of(ring.smooth, evidence)
    answer = recurse_chain(logs, evidence)
    assert "kept matrices" in paths[0]
    assert_allclose(result.marginals, answer.marginals, rtol=1e-12)
    assert_allclose(result.log_partition, answer.log_partition, atol=1e-11, rtol=0)


def test_a_stack_too_large_to_keep_is_loaded_by_each_walker():
    logs, evidence = noise(89, 81, 81), noise(90, 81)
    ring = rp.DiscreteRing.from_log(logs, np.zeros((81, 81)))
    result, paths = paths_of(ring.smooth, evidence, "transitions")
    answer = recurse_chain(logs, evidence)
    assert paths == [{"plain pieces"}]
    assert_allclose(result.marginals, answer.marginals, rtol=1e-11)
    assert_allclose(result.pair_counts, answer.pairs.sum(axis=0), rtol=1e-11)
    assert_allclose(result.log_partition, answer.log_partition, rtol=1e-14)


@pytest.mark.parametrize("log_edges", [False, True])
def test_one_stacked_edge_of_zeros_makes_a_ring_impossible(log_edges):
    logs = noise(300, 14, 14)
    logs[200] = -np.inf
    ring = rp.DiscreteRing.from_log(logs) if log_edges else rp.DiscreteRing(np.exp(logs))
    result, paths = paths_of(ring.smooth, noise(300, 14), on_impossible="mark")
    assert "kept matrices" in paths[0]
    assert result.log_partition == ring.log_likelihood(noise(300, 14)) == -np.inf
    assert np.isnan(result.marginals).all()
