import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from support.array_forms import FORMS
from support.discrete import BASE_EDGES, BASE_EVIDENCE

import ringpass as rp

BASE = rp.DiscreteRing(BASE_EDGES)
CALLS = ["smooth", "log_likelihood", "decode", "sample", "propagate"]
EDGES = np.array([[0.75, 0.25], [0.5, 1.0]])
EVIDENCE = np.array([[-1.0, -0.5]] * 3)


def answers(ring, evidence):
    return np.concatenate(
        [
            ring.smooth(evidence).marginals.ravel(),
            [ring.log_likelihood(evidence), ring.decode(evidence).log_weight],
            ring.sample(evidence, 5, rng=0).ravel(),
            ring.propagate(evidence).beliefs.ravel(),
        ]
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_array(form, tmp_path):
    def models(convert):
        return [
            rp.DiscreteRing(convert(EDGES), convert(EDGES.T.copy())),
            rp.DiscreteRing(convert(np.stack([EDGES] * 3))),
            rp.DiscreteRing.from_log(convert(EDGES)),
            rp.DiscreteRing.from_markov(convert(EDGES[0]), convert(EDGES)),
        ]

    evidence = FORMS[form](EVIDENCE, tmp_path)
    for ring, clean in zip(
        models(lambda a: FORMS[form](a, tmp_path)), models(np.array), strict=True
    ):
        assert_array_equal(answers(ring, evidence), answers(clean, EVIDENCE))
    assert_array_equal(evidence, EVIDENCE)


@pytest.mark.parametrize("form", FORMS)
def test_a_second_call_with_the_same_length_gives_the_same(form, tmp_path):
    """From the second call on, a short ring skips most of the checks in Python."""
    ring, evidence = rp.DiscreteRing(EDGES), np.array([[-1.0, -0.5], [0, 2], [0.25, -3]])
    first = dataclasses.astuple(ring.smooth(evidence))
    for given in (evidence, FORMS[form](evidence, tmp_path)):
        for found, expected in zip(dataclasses.astuple(ring.smooth(given)), first, strict=True):
            assert type(found) is type(expected)
            assert_array_equal(found, expected)


@pytest.mark.parametrize("pairs", [None, "sum", "transitions"])
@pytest.mark.parametrize("rings", [None, 1, 3])
def test_a_small_call_skips_the_general_one_and_gives_the_same(rings, pairs, monkeypatch):
    ring, evidence = rp.DiscreteRing(EDGES), np.array([[-1.0, -0.5], [0, 2], [0.25, -3]])
    if rings:
        evidence = evidence * np.arange(1, rings + 1)[:, None, None]
        evidence[1:2, 1] = -np.inf
    general = ring.smooth(evidence.tolist(), pairs, on_impossible="mark")
    monkeypatch.delattr(rp.DiscreteRing, "_batch")
    small = ring.smooth(evidence, pairs, on_impossible="mark")
    assert_array_equal(small.log_partition, general.log_partition)
    if rings:
        small.log_partition[:] = general.log_partition[:] = 7  # the likelihood is found later
    for found, expected in zip(*map(dataclasses.astuple, (small, general)), strict=True):
        assert type(found) is type(expected)
        assert_array_equal(found, expected, strict=True)


def test_a_second_call_with_the_same_length_is_still_checked():
    ring = rp.DiscreteRing(EDGES)
    ring.smooth(EVIDENCE)
    with pytest.raises(ValueError, match=r"log_evidence\[0, 0\] is nan"):
        ring.smooth(EVIDENCE * np.nan)
    with pytest.raises(rp.ImpossibleEvidenceError, match="node 0"):
        ring.smooth(EVIDENCE * np.inf)
    with pytest.raises(ValueError, match="one column for each"):
        ring.smooth(np.zeros((3, 3)))
    with pytest.raises(ValueError, match="on_impossible"):
        ring.smooth(EVIDENCE, on_impossible="skip")
    assert ring.smooth(EVIDENCE * np.inf, on_impossible="mark").log_likelihood == -np.inf


def test_integers_booleans_matrices_and_nullable_columns():
    expected = answers(rp.DiscreteRing([[1.0, 1], [0, 1]]), np.array([[0.0, 1], [2, 0]]))
    ring = rp.DiscreteRing([[True, True], [False, True]])
    for evidence in (
        np.array([[0, 1], [2, 0]], np.int8),
        scipy.sparse.csr_matrix([[0.0, 1], [2, 0]]).todense(),
        pd.DataFrame({"a": pd.array([0, 2], "Int64"), "b": pd.array([1, 0], "Float64")}),
    ):
        assert_array_equal(answers(ring, evidence), expected)


def test_masked_row_is_unobserved():
    masked, zeroed = np.ma.array(BASE_EVIDENCE.copy()), BASE_EVIDENCE.copy()
    masked[1], zeroed[1] = np.nan, 0
    masked[1] = np.ma.masked
    assert_array_equal(answers(BASE, masked), answers(BASE, zeroed))
    assert_array_equal(BASE.smooth([masked] * 2).marginals, BASE.smooth([zeroed] * 2).marginals)
    masked[2, 0] = np.ma.masked
    with pytest.raises(ValueError, match=r"log_evidence\[2\] is partly masked"):
        BASE.smooth(masked)


def test_models_and_results_are_immutable():
    edges = BASE_EDGES.copy()
    ring = rp.DiscreteRing(edges)
    edges[0] = 0
    assert_array_equal(ring.edges, BASE_EDGES)
    with pytest.raises(ValueError, match="read-only"):
        ring.edges[0] = 0
    with pytest.raises(AttributeError):
        ring.edges = edges
    with pytest.raises(dataclasses.FrozenInstanceError):
        ring.smooth(BASE_EVIDENCE).marginals = None


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_give_the_same_results(clone):
    for ring in (BASE, rp.DiscreteRing.from_log([[0, -3000], [-1, 0]], np.zeros((2, 2)))):
        assert_array_equal(answers(clone(ring), BASE_EVIDENCE), answers(ring, BASE_EVIDENCE))
    assert not clone(BASE).edges.flags.writeable


def test_printing():
    assert repr(BASE) == "DiscreteRing(2 states, shared edges)"
    chain = rp.DiscreteRing.from_markov([1, 0], np.ones((5, 3, 2, 2)))
    assert repr(chain) == "DiscreteRing(2 states, 3 stacked edges, open chain, batch (5,))"
    assert repr(BASE.smooth(BASE_EVIDENCE)) == (
        "Smoothing(marginals=<4 × 2 array>, log_partition=-4.338843015, "
        "log_likelihood=-4.554035037)"
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rp.DiscreteRing([[1, -1], [1, 1]]), r"edges\[0, 1\] is -1"),
        (lambda: rp.DiscreteRing([[1, 1], [np.nan, 1]]), r"edges\[1, 0\] is nan"),
        (lambda: rp.DiscreteRing(EDGES, EDGES * np.inf), r"closing\[0, 0\] is inf"),
        (lambda: rp.DiscreteRing(EDGES + 0j), "edges holds complex"),
        (lambda: rp.DiscreteRing([[1, 2], [3]]), "edges is not a rectangular"),
        (lambda: rp.DiscreteRing([["1", "2"], ["3", "4"]]), "edges holds values of type"),
        (lambda: rp.DiscreteRing(None), "edges must be a dense array"),
        (lambda: rp.DiscreteRing(np.ones((2, 3))), "square"),
        (lambda: rp.DiscreteRing(np.ones((0, 0))), "at least one state"),
        (lambda: rp.DiscreteRing(np.ones((0, 2, 2))), "at least one edge"),
        (lambda: rp.DiscreteRing(EDGES, np.ones((3, 3))), "closing has 3 states"),
        (lambda: rp.DiscreteRing(np.ones((3, 4, 2, 2)), np.ones((2, 2, 2))), "do not broadcast"),
        (lambda: rp.DiscreteRing(np.ma.masked_equal(EDGES, 1)), r"edges\[1, 1\] is masked"),
        (lambda: rp.DiscreteRing.from_log([[0, np.inf], [0, 0]]), r"log_edges\[0, 1\] is inf"),
        (lambda: rp.DiscreteRing.from_log([[0, 1e308], [0, 0]]), "would overflow"),
        (lambda: rp.DiscreteRing.from_markov([1, 0, 0], EDGES), "initial must have shape"),
        (lambda: rp.DiscreteRing.from_markov([2, -1], EDGES), r"initial\[1\] is -1"),
    ],
)
def test_bad_models(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("evidence", "options", "message"),
    [
        (np.zeros(2), {}, r"shape \(\.\.\., n, 2\)"),
        (np.zeros((4, 3)), {}, r"shape \(\.\.\., n, 2\)"),
        (np.zeros((0, 2)), {}, "at least one node"),
        (EVIDENCE * 1j, {}, "complex"),
        (EVIDENCE, {"lengths": [1, 1]}, "add up to 2, but there are 3"),
        (EVIDENCE, {"lengths": [3, 0]}, r"lengths\[1\] is 0"),
        (EVIDENCE, {"lengths": [4, -1]}, r"lengths\[1\] is -1"),
        (EVIDENCE, {"lengths": [1.5, 1.5]}, "whole numbers"),
        (EVIDENCE, {"lengths": [2**63 - 1, 2**63 - 1, 5]}, "whole numbers"),
        (EVIDENCE, {"lengths": 3}, "one-dimensional"),
        (EVIDENCE, {"workers": 0}, "workers"),
        (EVIDENCE, {"workers": 1.5}, "workers"),
        (EVIDENCE, {"on_impossible": "skip"}, "on_impossible"),
    ],
)
def test_bad_arguments(call, evidence, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(BASE, call)(evidence, **options)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(("rings", "n"), [(1, 1), (1, 5), (20, 5), (1, 3000), (20, 600)])
def test_bad_evidence_is_found_wherever_it_is(call, bad, rings, n):
    clean = np.random.default_rng(0).normal(size=(rings, n, 3))
    for edges in (np.ones((3, 3)) + np.eye(3), np.eye(3), np.zeros((3, 3))):
        for node, state in [(0, 0), (n // 2, 2), (n - 1, 1)]:
            evidence = clean.copy()
            evidence[-1, node, state] = bad
            with pytest.raises(ValueError, match=rf"\[{rings - 1}, {node}, {state}\] is {bad}"):
                getattr(rp.DiscreteRing(edges), call)(evidence)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: rp.DiscreteRing(np.ones((4, 2, 2))).smooth(e), "has 4 edges.* has 3 nodes"),
        (lambda e: rp.DiscreteRing(np.ones((3, 2, 2)), EDGES).smooth(e), "fits rings of 4"),
        (lambda e: rp.DiscreteRing(np.ones((5, 3, 2, 2))).smooth([e] * 2), "do not broadcast"),
        (lambda e: BASE.smooth(e, pairs=True), "pairs must be one of"),
        (lambda e: BASE.smooth(e, out=e), "out overlaps log_evidence"),
        (lambda e: BASE.smooth(e[::-1], out=e), "out overlaps log_evidence"),
        (lambda e: BASE.smooth(e, "sum", out=(None, e[:2])), "overlaps log_evidence"),
        (lambda e: BASE.smooth(e[::-1], "sum", out=(None, e[:2])), "overlaps log_evidence"),
        (lambda e: BASE.smooth(+e, "sum", out=(e, e[:2])), "overlaps marginals"),
        (lambda e: BASE.smooth(e, out=(+e, +e)), "needs pairs="),
        (lambda e: BASE.smooth(e, out=np.empty((2, 3))), r"have shape \(3, 2\)"),
        (lambda e: BASE.decode(e, out=np.empty(3)), "hold native int64"),
        (lambda e: BASE.sample(e, size=-1), "size must be at least 0"),
        (lambda e: BASE.sample(e, rng="seed"), "rng must be"),
        (lambda e: BASE.propagate(e, "random"), "schedule"),
        (lambda e: BASE.propagate(e, tol=np.nan), "tol must be finite"),
        (lambda e: BASE.propagate(e, max_iter=-1), "max_iter"),
        (lambda e: BASE.propagate(e, initial=np.ones((3, 2))), "must be a pair"),
        (lambda e: BASE.propagate(e, initial=(e, e)), r"initial\[0\]\[0, 0\] is -1"),
        (lambda e: BASE.propagate(e, initial=(-e, 0 * e)), r"initial\[1\]\[0\] is all zero"),
        (lambda e: BASE.propagate(e, initial=(-e, -e.T)), "must broadcast"),
    ],
)
def test_bad_calls_change_nothing(call, message):
    evidence = EVIDENCE.copy()
    with pytest.raises(ValueError, match=message):
        call(evidence)
    assert_array_equal(evidence, EVIDENCE)


@pytest.mark.parametrize("size", [10**14, 2**62])
def test_request_beyond_memory(size):
    with pytest.raises(MemoryError):
        BASE.sample(BASE_EVIDENCE, size)
