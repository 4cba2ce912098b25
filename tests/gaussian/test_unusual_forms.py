"""Sizes and forms of arguments that reach code of their own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from support.gaussian import assert_posterior, condition, covariances, dense, random_blocks

import ringpass as rp
from ringpass import GaussianRing

pytestmark = pytest.mark.usefixtures("backend")
A, Q = np.array([[0.6, 0.3], [-0.2, 0.7]]), np.array([[1.0, 0.3], [0.3, 0.5]])
Y = np.sin(np.arange(12.0)).reshape(6, 2)


def chain_law(transition, noise, n, mean, covariance, offset=0):
    """The means and the whole covariance of a Markov chain."""
    d = len(noise)
    spread = np.linalg.inv(np.eye(n * d) - np.kron(np.eye(n, k=-1), transition))
    pushes = np.concatenate([mean, *[offset + np.zeros(d)] * (n - 1)])
    joint = spread @ block_diag(covariance, *[noise] * (n - 1)) @ spread.T
    return (spread @ pushes).reshape(n, d), joint


def problem(rng, n, d, m):
    y = np.where(rng.random((n, m)) < 0.2, np.nan, rng.normal(size=(n, m)))
    return y, covariances(rng, n, m), rng.normal(size=(m, d))


@pytest.mark.parametrize(("d", "m"), [(d, m) for d in range(1, 8) for m in {d, 8 - d}])
def test_every_unrolled_size_of_a_precision_with_correlated_noise(d, m):
    rng, n = np.random.default_rng(d), 150
    blocks, observed = random_blocks(rng, n, d), problem(rng, n, d, m)
    expected = condition(np.linalg.inv(dense(*blocks)), 0, *observed)
    assert_posterior(GaussianRing(*blocks).smooth(*observed), expected)


@pytest.mark.parametrize("d", range(1, 7))
@pytest.mark.parametrize("rank", ["full", "one"])
def test_every_unrolled_size_of_dynamics(d, rank):
    rng, n = np.random.default_rng(d), 60
    transition = 0.9 * np.linalg.qr(rng.normal(size=(d, d)))[0]
    noise = covariances(rng, 1, d)[0] if rank == "full" else np.ones((d, d))
    model, observed = (transition, noise, n, np.ones(d), np.eye(d)), problem(rng, n, d, 2)
    mean, joint = chain_law(*model)
    found = GaussianRing.from_markov(*model).smooth(*observed)
    assert_posterior(found, condition(joint, mean, *observed))


def test_the_covariance_of_a_missing_component_may_be_nan():
    model = A, Q, 6, np.zeros(2), np.eye(2)
    y, noise = Y.copy(), np.tile(Q, (6, 1, 1))
    y[2, 1] = noise[2, 1] = noise[2, :, 1] = np.nan
    mean, joint = chain_law(*model)
    assert_posterior(
        GaussianRing.from_markov(*model).smooth(y, noise), condition(joint, mean, y, Q)
    )


def test_propagation_on_a_chain_with_an_offset_and_a_batch_of_starts():
    starts, offset = np.array([[1.0, 2], [-3, 0]]), np.array([0.5, -1])
    found = GaussianRing.from_markov(A, Q, 6, starts, np.eye(2), offset).propagate(Y, 0.5)
    for means, start in zip(found.means, starts, strict=True):
        mean, joint = chain_law(A, Q, 6, start, np.eye(2), offset)
        assert_allclose(means, condition(joint, mean, Y, 0.5).means, atol=1e-10)


def test_two_nodes_have_only_the_law_of_their_ends():
    ends = covariances(np.random.default_rng(0), 1, 4)[0]
    ring = GaussianRing.from_endpoints(A, Q, 2, np.zeros(4), ends)
    assert_allclose(ring.precision.to_dense(), np.linalg.inv(ends), atol=1e-13)


def test_a_fit_of_the_noise_through_the_identity_is_the_fit_without_a_matrix():
    rng = np.random.default_rng(0)
    y = GaussianRing(2.2, 1, 40).sample(size=20, rng=rng)
    y += rng.normal(size=y.shape)
    plain, through = GaussianRing.fit(y, "fit"), GaussianRing.fit(y, "fit", [[1]])
    assert_allclose(through.precision.to_dense(), plain.precision.to_dense(), 1e-3)


def test_no_draws():
    assert GaussianRing.from_periodic(A, Q, 6).sample(Y, 1, size=0, rng=0).shape == (0, 6, 2)


def tracker(**changes):
    model = {"drift": [[0.0]], "diffusion": [[1.0]], "initial_mean": [0.0]}
    model |= {"initial_covariance": [[1.0]], "destinations": [[1.0], [2]], "arrival_times": [3, 4]}
    return rp.gaussian.DestinationFilter(**model | {"destination_covariance": [[1.0]]} | changes)


RING = GaussianRing(3 * np.eye(2), np.eye(2), 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RING.sample(None, 1), "y is needed"),
        (lambda: RING.log_likelihood(None, 1), "y must be an array"),
        (lambda: RING.propagate(Y, 1, initial=3), "initial must be a pair"),
        (lambda: RING.smooth(Y, [[[1, 0.5], [0, 1]]] * 6), "observation_covariance.* symmetric"),
        (lambda: RING.smooth(Y, [[1, 0.5], [0, 1]]), "observation_covariance.* symmetric"),
        (lambda: GaussianRing.fit(Y, None, np.eye(2)), "observation_covariance is needed"),
        (lambda: GaussianRing.from_periodic(1e160 * A, Q, 6).precision, "precision overflows"),
        (
            lambda: GaussianRing.from_markov(A, Q, 6, np.ones((3, 2)), Q, np.ones((2, 5, 2))),
            "offset",
        ),
        (lambda: tracker(arrival_times=[[3, 4]]), r"arrival_times must have shape \(J,\)"),
        (lambda: tracker(destination_covariance=np.ones((3, 1, 1))), "a stack of destination_cov"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_lazy_name_is_listed_and_others_are_missing():
    assert "smooth_periodic" in dir(rp.gaussian)
    assert not hasattr(rp.gaussian, "smooth")
