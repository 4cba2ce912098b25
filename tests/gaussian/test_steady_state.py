"""Where matrices are constant and nothing is missing, one recorded step serves for all."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.dynamics import as_precision, assert_same, route
from support.gaussian import covariances

from ringpass import GaussianRing
from ringpass.gaussian import kinematic

pytestmark = pytest.mark.filterwarnings("error")


def steady_share(ring, *seen):
    outcomes = route(ring, *seen).outcomes
    return outcomes["steady"].mean() / ring.n


@pytest.mark.parametrize("kind", ["markov", "periodic"])
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(("d", "m"), [(1, 1), (1, 3), (2, 1), (3, 7), (4, 4), (6, 13)])
def test_against_the_precision(backend, kind, correlated, d, m):
    rng, n = np.random.default_rng(d), 6000
    transition = 0.8 * np.linalg.qr(rng.normal(size=(d, d)))[0]
    law = (rng.normal(size=d), np.eye(d)) if kind == "markov" else ()
    offset = rng.normal(size=(n, d)) if correlated else None
    build = getattr(GaussianRing, f"from_{kind}")
    ring = build(transition, covariances(rng, 1, d)[0], n, *law, offset)
    y = rng.normal(size=(n, m))
    y[[1000, 3500], 0] = np.nan  # each ends a steady stretch
    seen = y, covariances(rng, 1, m)[0] if correlated else 2.0, rng.normal(size=(m, d))
    assert steady_share(ring, *seen) > 0.2
    found, expected = ring.smooth(*seen), as_precision(ring).smooth(*seen)
    assert_same(found, expected, 1e-11)
    assert_same(ring.smooth(*seen, workers=2), found, 0)
    assert_allclose(ring.log_likelihood(*seen), expected.log_likelihood, 1e-12)
    z = (ring.sample(*seen, size=20, rng=0) - expected.means) / expected.standard_errors
    assert_allclose(z.std(), 1, 0.02)


def test_members_settle_with_their_own_noise(backend):
    rng = np.random.default_rng(0)
    ring = GaussianRing.from_markov([[0.9, 1], [0, 0.7]], np.eye(2), 700, 0, np.eye(2))
    y, noise = rng.normal(size=(11, 700, 1)), rng.uniform(0.1, 3, (11, 1, 1))
    assert steady_share(ring, y, noise, [1, 0]) > 0.5
    assert_same(ring.smooth(y, noise, [1, 0]), as_precision(ring).smooth(y, noise, [1, 0]), 1e-9)


def test_far_from_zero(backend):
    ring = GaussianRing.from_markov(*kinematic(1, 0.1, 3), 8000, 0, np.diag([np.inf, 1, 1]))
    y = np.random.default_rng(0).integers(-999, 999, 8000) / 1024
    near = ring.smooth(y, 1, [1, 0, 0])
    for level in 2**20, 2**24, 2**30:
        assert steady_share(ring, y + level, 1, [1, 0, 0]) > 0.2
        moved = ring.smooth(y + level, 1, [1, 0, 0]).means - [level, 0, 0] - near.means
        assert (np.abs(moved) < 1e-6 * near.standard_errors).all()


def test_a_change_too_small_to_see_may_still_grow(backend):
    """The hidden component starts at 1e-30 of the variance that it adds to, and overtakes it."""
    transition = [[0.5, 1], [0, 1.01]]
    ring = GaussianRing.from_markov(transition, np.diag([1, 1e-34]), 4000, 0, np.diag([1, 0]))
    seen = np.zeros(4000), 1, [0, 0]
    assert steady_share(ring, *seen) == 0
    expected = 1e-34 * (1.01 ** (2 * 3999) - 1) / (1.01**2 - 1)
    assert_allclose(ring.smooth(*seen).covariances[-1, 1, 1], expected, 1e-10)


def test_what_is_never_forgotten_never_settles(backend):
    y = np.random.default_rng(0).normal(size=5000)
    ring = GaussianRing.from_markov(1, 0, 5000, 0, np.inf)
    assert steady_share(ring, y, 1) == 0
    assert_allclose(ring.smooth(y, 1).means, y.mean(), 0, 1e-13)
