"""Batches of chains with many states, which go through one matrix product side by side."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.discrete import multiply_ring, recurse_chain, stack
from support.random_rings import EDGE_KINDS, paths_of, random_chains

import ringpass as rp

pytestmark = pytest.mark.usefixtures("backend")


def answers_for(edges, first, chains):
    starts = [np.vstack([logs[0] + first, logs[1:]]) for logs in chains]
    return [recurse_chain(edges, logs) for logs in starts]


def smooth_and_check(edges, first, chains, answers):
    """For each chain, whether it went abreast and stayed there."""
    ring = rp.DiscreteRing.from_log(edges, np.tile(first, (len(first), 1)))._using("dense")
    evidence, lengths = np.concatenate(chains), [len(logs) for logs in chains]
    options = {"lengths": lengths, "on_impossible": "mark"}
    result, paths = paths_of(ring.smooth, evidence, "transitions", **options)
    expected = np.concatenate([answer.marginals for answer in answers])
    assert_allclose(result.marginals, expected, atol=2e-12, rtol=0)
    for counts, answer in zip(result.pair_counts, answers, strict=True):
        impossible = 0 * answer.marginals.sum()
        assert_allclose(counts, answer.pairs.sum(axis=0) + impossible, atol=2e-11, rtol=0)
    expected = [answer.log_partition for answer in answers]
    assert_allclose(result.log_partition, expected, atol=1e-11, rtol=1e-14)
    likelihood = ring.log_likelihood(evidence, lengths=lengths)
    assert_allclose(likelihood, result.log_likelihood, atol=1e-10, rtol=1e-13)
    again = ring.smooth(evidence, "transitions", workers=2, **options)
    assert_array_equal(again.pair_counts, result.pair_counts)
    return np.array([taken == {"group", "abreast"} for taken in paths])


@functools.cache
def solved(states, edges, evidence):
    problem = random_chains(np.random.default_rng(states), states, edges, evidence)
    return *problem, answers_for(*problem)


@pytest.mark.parametrize("evidence", ["moderate", "vast", "zeros", "outliers"])
@pytest.mark.parametrize("edges", EDGE_KINDS)
def test_every_kind_of_edge_and_evidence(edges, evidence):
    abreast = smooth_and_check(*solved(17, edges, evidence))
    if edges in ("dense", "sticky", "very sticky", "faint", "groups"):
        assert abreast.sum() >= 4


@pytest.mark.parametrize("states", [16, 24, 33, 41, 64, 67])
def test_every_shape_of_the_product(states):
    assert smooth_and_check(*solved(states, "dense", "moderate")).sum() >= 4


@functools.cache
def with_forbidden_moves(change):
    """State 1 follows only itself and state 0. 300 nodes take several products to count."""
    rng = np.random.default_rng(0)
    edges, chains = rng.normal(size=(16, 16)), 2 * rng.normal(size=(8, 300, 16))
    edges[2:, 1] = -np.inf
    if change == "conflict":
        chains[3, 100, :2] -= 1000
        chains[3, 101, np.arange(16) != 1] -= 2000
    if change == "impossible":
        chains[3, -1] = -np.inf
    first = np.where(np.arange(16) == 1, -np.inf, 0)
    return edges, first, chains, answers_for(edges, first, chains)


def test_forbidden_moves_stay_abreast():
    assert smooth_and_check(*with_forbidden_moves(None)).all()


def test_a_state_that_underflows_and_then_wins_leaves():
    assert not smooth_and_check(*with_forbidden_moves("conflict"))[3]


def test_an_impossible_chain_spoils_no_other():
    abreast = smooth_and_check(*with_forbidden_moves("impossible"))
    assert_array_equal(abreast, np.arange(8) != 3)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("node", [0, 5, 19])
def test_bad_evidence_is_named(bad, node):
    evidence = np.zeros((8, 20, 17))
    evidence[6, node, 16] = bad
    ring = rp.DiscreteRing.from_markov(np.ones(17), np.ones((17, 17)))
    with pytest.raises(ValueError, match=rf"log_evidence\[6, {node}, 16\]"):
        ring.smooth(evidence, "transitions")


def test_rings_that_forget_go_abreast_with_their_closing_pair():
    rng = np.random.default_rng(0)
    edges, evidence = rng.random((17, 17)), rng.normal(size=(8, 200, 17))
    result, paths = paths_of(rp.DiscreteRing.from_log(edges).smooth, evidence, "sum")
    assert paths[7] == {"group", "forgets", "abreast"}
    answer = multiply_ring(stack(edges, 200), evidence[7])
    assert_allclose(result.marginals[7], answer.marginals, rtol=1e-11)
    assert_allclose(result.pair_counts[7], answer.pairs.sum(axis=0), rtol=1e-11)
    assert_allclose(result.log_partition[7], answer.log_partition, rtol=1e-14)
