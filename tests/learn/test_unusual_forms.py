"""Forms of settings and data that reach code of their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.learning import EDGES, Exponential, draw, known_model

import ringpass as rp
from ringpass.learn import RingHMM
from ringpass.learn._order import _first_symmetry
from ringpass.learn._transitions import _distinct

X = np.array([[0.0, 1], [1, 3], [2, 0], [1, 5], [0, 2], [2, 4]])
QUICK = {"n_init": 1, "tol": 0.1, "random_state": 0}


def fit(X=X, emission="gaussian", lengths=None, sequence_ids=None, covariates=None, **settings):
    model = RingHMM(2, emission, **QUICK | settings)
    return model.fit(X, lengths=lengths, sequence_ids=sequence_ids, covariates=covariates)


def test_each_column_has_its_own_number_of_trials():
    model = RingHMM(1, ["binomial", "binomial"], n_trials=[2, 5]).fit(X)
    expected = stats.binom.logpmf(X, [2, 5], X.mean(axis=0) / [2, 5]).sum()
    assert_allclose(model.log_evidence(X).sum(), expected, rtol=1e-12)


def test_a_floor_on_one_column_of_several_families():
    with pytest.warns(UserWarning, match="min_variance"):
        data = np.column_stack([np.ones(6), X[:, 1]])
        model = RingHMM(1, ["gaussian", "poisson"]).fit(data)
    assert_allclose(model.rates_, 2.5)


def test_full_covariances_of_one_column_may_be_given_as_variances():
    init = {"means": [[0], [2]], "covariances": [0.5, 2]}
    model = fit(X[:, :1], covariance_type="full", init=init, frozen=list(init))
    assert_allclose(
        model.log_evidence(X[:, :1]), stats.norm.logpdf(X[:, :1], [0, 2], [0.5**0.5, 2**0.5])
    )


def test_frames_of_one_length_are_a_batch():
    model, (data, _) = known_model("diag"), draw("diag", [12])
    frames = [pd.DataFrame(data[:6]), pd.DataFrame(data[6:])]
    assert_array_equal(model.predict_proba(frames), model.predict_proba(data.reshape(2, 6, 2)))


def test_sequences_may_differ_in_type_and_in_declared_categories():
    parts = [["a"] * 6 + ["b"] * 6, ["c"] * 6 + ["b"] * 6]
    model = fit([pd.Series(part, dtype="category").to_frame("x") for part in parts], "categorical")
    assert list(model.categories_[0]) == ["a", "b", "c"]
    mixed = fit([np.repeat([1, 2], 6), np.repeat(["1", "x"], 5)], "categorical")
    assert set(mixed.categories_[0]) == {1, 2, "1", "x"}


def test_the_ring_of_a_model():
    model, (data, _) = known_model("diag"), draw("diag", [12])
    evidence = model.log_evidence(data)
    expected = rp.DiscreteRing(EDGES).smooth(evidence).marginals
    assert_allclose(model.ring_.smooth(evidence).marginals, expected, rtol=1e-12)


def test_a_list_with_an_emission_of_ones_own_is_loaded(tmp_path):
    emissions = [Exponential(), "poisson"]
    model = fit(X + 1, emissions)
    rp.save(tmp_path / "model.npz", model)
    assert rp.load(tmp_path / "model.npz", emission=emissions).score(X + 1) == model.score(X + 1)
    with pytest.raises(ValueError, match="yours does not match"):
        rp.load(tmp_path / "model.npz", emission=emissions[::-1])


def test_a_chain_with_frozen_edges_learns_its_start():
    data = np.tile([[0.0], [9], [9.5], [0.5]], (5, 1))
    init = {"edges": [[0.3, 0.7], [0.6, 0.4]], "means": [[0], [9]]}
    model = fit(data, lengths=[4] * 5, topology="chain", init=init, frozen=["edges"])
    assert_array_equal(model.edges_, init["edges"])
    assert_allclose(model.initial_, [1, 0], atol=1e-12)


def test_the_search_for_a_symmetry_backs_out_of_a_dead_end():
    """State 1 can take the first place only until its neighbours are compared."""
    path = np.eye(4, k=1) + np.eye(4, k=-1)
    assert_array_equal(_first_symmetry([1, 3, 2, 0], [0] * 4, path), [3, 2, 1, 0])


def test_covariates_with_the_same_key_stay_apart():
    table = np.array([[1, 1e-30], [1, 2e-30], [0, 1]])
    rows, which = _distinct(table)
    assert_array_equal(rows[which], table)


class Ragged(Exponential):
    def sample(self, parameters, states, rng):
        return np.ones(len(states) + 1)


class Misnamed(Exponential):
    parameter_names = ("initial",)


def frame(*columns):
    return pd.DataFrame(X, columns=columns)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit([frame("a", "b"), frame("a", "c")]), "sequence 1 has the columns"),
        (lambda: fit(sequence_ids=[0, 1]), r"sequence_ids must have shape \(6,\)"),
        (lambda: fit(lengths=[6], sequence_ids=[0] * 6), "not both"),
        (lambda: fit([X, X[:3]], lengths=[9]), "takes no lengths"),
        (lambda: fit([X, X[:3]], covariates=[X, X[:2]]), r"covariates\[1\] has 2 rows"),
        (lambda: fit(min_mean_duration=[2, 2, 2]), r"min_mean_duration .* shape \(2,\)"),
        (lambda: fit(emission="binomial", n_trials=[5, 5, 5]), "n_trials"),
        (lambda: fit(emission=["binomial", "poisson"], n_trials=[5]), r"n_trials .* \(2,\)"),
        (lambda: fit(init={"means": [1, 2, 3]}), r"must have shape \(2, m\)"),
        (lambda: fit(covariance_type="full", init={"covariances": X}), r"shape \(2, m, m\)"),
        (
            lambda: fit(X[:, :1], "categorical", n_symbols=3, init={"probabilities": np.eye(2)}),
            "has 2 symbols; n_symbols is 3",
        ),
        (lambda: fit(X, "categorical", init={"probabilities": np.ones((2, 2, 2)) / 2}), "symbols"),
        (lambda: fit(X + 1, [Exponential(), Exponential()]), "scales"),
        (lambda: fit(X + 1, Misnamed(), topology="chain"), "cannot be called 'initial'"),
        (lambda: fit(X + 1, Ragged()).sample(4), "sample"),
        (lambda: fit().ring_for(X), "follow no covariates"),
        (lambda: fit(covariates=X[:, :1]).sample(4, covariates=X[:, :1]), "n is 4, but covariates"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
