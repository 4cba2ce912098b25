import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.discrete import BASE_EDGES, BASE_EVIDENCE
from support.random_rings import random_problem

import ringpass as rp

pytestmark = pytest.mark.usefixtures("backend")

BASE = rp.DiscreteRing(BASE_EDGES)


def everything(ring, evidence, **options):
    """Per-node results, then per-ring ones."""
    each, counted = (ring.smooth(evidence, pairs, **options) for pairs in ("each", "sum"))
    decoded = ring.decode(evidence, **options)
    loopy = ring.propagate(evidence, tol=0, max_iter=3, **options)
    likelihood = ring.log_likelihood(evidence, **options)
    return (
        [
            ring.smooth(evidence, **options).marginals,
            each.pair_marginals,
            decoded.states,
            loopy.beliefs,
        ],
        [
            each.log_partition,
            counted.log_likelihood,
            counted.pair_counts,
            decoded.log_weight,
            likelihood,
        ],
    )


def assert_all_close(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert np.shape(a) == np.shape(b)
        assert_allclose(a, b, rtol=1e-12, atol=1e-11)


@pytest.mark.parametrize(
    ("edge_axes", "closing_axes", "evidence_axes"),
    [
        ((), None, (2, 9)),
        ((18, 6), None, ()),
        ((2, 1, 6), None, (9,)),
        ((18, 1), None, (18,)),
        ((18, 1), (), (18,)),
        ((), (18,), (1,)),
        ((9, 5), (2, 1), (9,)),
    ],
)
def test_batch_axes_broadcast(edge_axes, closing_axes, evidence_axes):
    rng = np.random.default_rng(0)
    edges, evidence = rng.random((*edge_axes, 3, 3)), rng.normal(size=(*evidence_axes, 6, 3))
    closing = None if closing_axes is None else rng.random((*closing_axes, 3, 3))
    shape = np.broadcast_shapes(edge_axes[:-1], closing_axes or (), evidence_axes)
    per_node, per_ring = everything(rp.DiscreteRing(edges, closing), evidence)
    for index in np.ndindex(shape):
        own = np.broadcast_to(edges, (*shape, 6 - (closing is not None), 3, 3))[index]
        last = None if closing is None else np.broadcast_to(closing, (*shape, 3, 3))[index]
        alone = everything(
            rp.DiscreteRing(own, last), np.broadcast_to(evidence, (*shape, 6, 3))[index]
        )
        assert_all_close([a[index] for a in per_node + per_ring], alone[0] + alone[1])


@pytest.mark.parametrize("layout", ["shared", "closing", "stacked", "stacked closing"])
@pytest.mark.parametrize("states", [3, 10])
def test_unequal_rings_equal_the_rings_alone(layout, states):
    rng = np.random.default_rng(states)
    lengths = rng.permutation([1, 1, 2, 700, *rng.integers(3, 40, 20), *rng.integers(200, 300, 16)])
    closing = rng.random((states, states)) if "closing" in layout else None
    stacks = [rng.random((n - (closing is not None), states, states)) for n in lengths]
    if "stacked" not in layout:
        stacks = [stacks[np.argmax(lengths)][0]] * len(lengths)
    ring = rp.DiscreteRing(np.concatenate(stacks) if "stacked" in layout else stacks[0], closing)
    parts = [rng.normal(size=(n, states)) for n in lengths]
    alone = [
        everything(rp.DiscreteRing(e, closing), part) for e, part in zip(stacks, parts, strict=True)
    ]
    per_node, per_ring = everything(ring, np.concatenate(parts), lengths=lengths)
    assert_all_close(per_node, [np.concatenate([a[0][i] for a in alone]) for i in range(4)])
    assert_all_close(per_ring, [np.stack([a[1][i] for a in alone]) for i in range(5)])


def test_lengths_combine_with_batch_axes_and_with_a_stack_that_fits_each_ring():
    rng = np.random.default_rng(0)
    ring, evidence = rp.DiscreteRing(rng.random((4, 2, 2))), rng.normal(size=(5, 3, 4, 2))
    joined, apart = ring.smooth(evidence.reshape(5, 12, 2), lengths=[4] * 3), ring.smooth(evidence)
    assert_all_close(
        [joined.marginals, joined.log_likelihood],
        [apart.marginals.reshape(5, 12, 2), apart.log_likelihood],
    )


@pytest.mark.parametrize(
    ("rings", "n", "states", "edges"),
    [
        (1, 60_000, 3, "sticky"),
        (1, 60_000, 2, "periodic"),
        (1, 1500, 40, "dense"),
        (1, 9000, 16, "sticky"),
        (600, 40, 5, "zeros"),
    ],
)
def test_workers_do_not_change_a_bit(rings, n, states, edges):
    problem = random_problem(np.random.default_rng(1), n, states, edges, "moderate", batch=(rings,))
    evidence = problem.log_evidence.reshape(-1, states)
    lengths = [n] if rings == 1 else [n * rings // 2, *[n - 6, n + 6] * (rings // 4)]

    def run(workers):
        options = {"lengths": lengths, "workers": workers}
        per_node, per_ring = everything(problem.ring, evidence, **options)
        return [
            *per_node[::2],
            per_node[3],
            *per_ring,
            problem.ring.sample(evidence, 33, 0, **options),
        ]

    for a, b in zip(run(1), run(3), strict=True):
        assert_array_equal(a, b)


@pytest.mark.parametrize("n", [4, 5000])
def test_impossible_ring_is_named_or_marked(n):
    evidence = np.random.default_rng(0).normal(size=(20, n, 2))
    intact = everything(BASE, evidence)
    evidence[7, 2] = -np.inf
    for call in (BASE.smooth, BASE.decode, BASE.sample, BASE.propagate):
        with pytest.raises(rp.ImpossibleEvidenceError, match="ring 7 .* every state of node 2"):
            call(evidence)
    with pytest.raises(rp.ImpossibleEvidenceError, match=r"ring \(1, 2\)"):
        BASE.log_likelihood(evidence.reshape(4, 5, n, 2), on_impossible="raise")

    per_node, per_ring = everything(BASE, evidence, on_impossible="mark")
    marks = [np.nan, np.nan, -1, np.nan, -np.inf, -np.inf, np.nan, -np.inf, -np.inf]
    for found, expected, mark in zip(
        per_node + per_ring, intact[0] + intact[1], marks, strict=True
    ):
        expected[7] = mark
        assert_allclose(found, expected, rtol=1e-12, atol=1e-12)
    draws = BASE.sample(evidence, 2, on_impossible="mark")
    assert_array_equal((draws == -1).all(axis=(0, 2)), np.arange(20) == 7)


@pytest.mark.parametrize(
    ("shape", "lengths", "rings"),
    [((0, 4, 2), None, (0,)), ((3, 0, 4, 2), None, (3, 0)), ((0, 2), [], (0,))],
)
def test_empty_batch_gives_empty_results(shape, lengths, rings):
    per_node, per_ring = everything(BASE, np.zeros(shape), lengths=lengths)
    assert [a.shape for a in per_node] == [shape, (*shape, 2), shape[:-1], shape]
    assert [a.shape for a in per_ring] == [rings, rings, (*rings, 2, 2), rings, rings]
    assert BASE.sample(np.zeros(shape), 5, lengths=lengths).shape == (5, *shape[:-1])


def test_empty_batch_of_models():
    result = rp.DiscreteRing(np.ones((0, 4, 2, 2))).smooth(BASE_EVIDENCE)
    assert (result.marginals.shape, result.log_likelihood.shape) == ((0, 4, 2), (0,))


def test_results_go_into_given_buffers(tmp_path):
    marginals = np.memmap(tmp_path / "marginals", np.float64, "w+", shape=(4, 2))
    counts, states = np.full((2, 2), np.nan), np.empty(4, np.int64)
    result = BASE.smooth(BASE_EVIDENCE, "sum", out=(marginals, counts))
    expected = BASE.smooth(BASE_EVIDENCE, "sum")
    assert result.marginals is marginals and result.pair_counts is counts
    assert_array_equal(marginals, expected.marginals)
    assert_array_equal(counts, expected.pair_counts)
    assert BASE.decode(BASE_EVIDENCE, out=states).states is states
    assert_array_equal(states, 0)
    assert BASE.sample(BASE_EVIDENCE, rng=5, out=states) is states
    assert_array_equal(states, BASE.sample(BASE_EVIDENCE, rng=5))
