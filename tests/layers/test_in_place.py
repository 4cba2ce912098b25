"""Padded chains that the kernels smooth where they lie. This needs neither torch nor JAX."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.discrete import recurse_chain
from support.random_rings import random_chains

from ringpass._layers._discrete import LOG_PARTITION
from ringpass._layers._operation import shapes_of
from ringpass.discrete._dense import _kernels

pytestmark = pytest.mark.usefixtures("backend")


def run(operands, wanted=(True, True, False, True), workers=1):
    """The results, and whether one call into the kernels sufficed and took every chain abreast."""
    shapes = LOG_PARTITION.result_shapes(shapes_of(operands), wanted)
    results, calls = [np.full(shape, np.nan, operands[0].dtype) for shape in shapes], []
    _kernels.record_paths(calls)
    try:
        LOG_PARTITION.fill(results, *operands, workers=workers)
    finally:
        _kernels.record_paths(None)
    return results, len(calls) == 1 and (calls[0] == 1 << _kernels.PATHS.index("abreast")).all()


@functools.cache
def solved(states, edges, evidence, dtype, own_ends=False):
    """Operands with NaN in the padding, and the results that they should give."""
    rng = np.random.default_rng(states)
    edges, first, chains = random_chains(rng, states, edges, evidence)
    count, edges, first = len(chains), edges.astype(dtype), (first / 100).astype(dtype)
    mask = np.arange(21) < np.array([len(logs) for logs in chains])[:, None]
    padded = np.full((count, 21, states), np.nan, dtype)
    padded[mask] = np.concatenate(chains)
    ends = rng.normal(size=(count, 2, states) if own_ends else (2, states)).astype(dtype)
    tags = np.where(mask, (np.nan_to_num(padded, nan=0) + first).argmax(axis=-1), -100)
    expected = [np.zeros(count), np.zeros(padded.shape), np.zeros((count, 1, states, states))]
    expected += [np.zeros((count, 0)), np.zeros((count, 2, states))]
    for i, n in enumerate(mask.sum(axis=1)):
        logs, path, own = padded[i, :n].astype(float), tags[i, :n], ends[i] if own_ends else ends
        logs[0] += own[0].astype(float) + first
        logs[-1] += own[1]
        answer, given = recurse_chain(edges, logs), np.eye(states)[path]
        score = logs[range(n), path].sum() + edges[path[:-1], path[1:]].sum(dtype=float)
        expected[0][i] = answer.log_partition - score if score > -np.inf else np.inf
        if score > -np.inf:
            expected[1][i, :n] = answer.marginals - given
            expected[2][i] = answer.pairs.sum(axis=0) - given[:-1].T @ given[1:]
            expected[4][i] = expected[1][i, [0, n - 1]]
    return (padded, edges, np.tile(first, (states, 1)), ends, mask, tags), expected


def assert_right(results, expected, evidence):
    """The loss is a difference of two sums over the evidence, and has their rounding."""
    tolerance = 1e-6 if evidence.dtype == np.float32 else 1e-11
    size = np.abs(np.nan_to_num(evidence, neginf=0)).max(axis=2).sum(axis=1).max()
    assert_allclose(results[0], expected[0], atol=1e-12 + 1e-15 * size, rtol=tolerance)
    for found, answer in zip(results[1:], expected[1:], strict=True):
        assert_allclose(found, answer, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("states", "edges", "evidence", "own_ends"),
    [
        (12, "dense", "moderate", False),
        (17, "sticky", "vast", True),
        (19, "zeros", "moderate", False),
        (40, "faint", "zeros", True),
    ],
)
def test_loss_and_gradients(states, edges, evidence, own_ends, dtype):
    operands, expected = solved(states, edges, evidence, dtype, own_ends)
    results, in_place = run(operands)
    assert in_place
    assert_right(results, expected, operands[0])
    for one, three in zip(results, run(operands, workers=3)[0], strict=True):
        assert_array_equal(one, three)
    (value, *_), in_place = run(operands, [False] * 4)
    assert in_place
    assert_right([value], expected[:1], operands[0])


def test_evidence_in_any_order_is_left_as_it_was():
    (evidence, *others), expected = solved(12, "dense", "moderate", np.float64)
    turned = np.asfortranarray(evidence)
    results, in_place = run([turned, *others])
    assert in_place
    assert_right(results, expected, evidence)
    assert_array_equal(turned, evidence)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("edges", ["vast", "triangular"])
def test_a_range_beyond_plain_doubles_goes_to_the_general_call(edges, dtype):
    operands, expected = solved(13, edges, "vast", dtype)
    results, in_place = run(operands)
    assert not in_place
    assert_right(results, expected, operands[0])


def test_a_ring_is_not_taken_for_a_chain():
    (evidence, edges, *_), _ = solved(12, "dense", "moderate", np.float64)
    results, in_place = run([evidence[:, :1], edges, edges, None, None, None], [False] * 4)
    assert not in_place
    assert_allclose(np.exp(results[0]), np.exp(evidence[:, 0] + np.diag(edges)).sum(axis=1))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("node", [0, 11])
def test_bad_evidence_is_named(bad, node):
    (evidence, *others), _ = solved(12, "dense", "moderate", np.float32)
    evidence, chain = evidence.copy(), others[3].sum(axis=1).argmax()
    evidence[chain, node, 11] = bad
    with pytest.raises(ValueError, match=rf"log_evidence\[{chain}, {node}, 11\]"):
        run([evidence, *others])
