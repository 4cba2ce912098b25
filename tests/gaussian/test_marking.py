"""One ring without a posterior need not cost a batch its results."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.dynamics import FIELDS, flat

import ringpass as rp
from ringpass import GaussianRing
from ringpass.gaussian import kinematic

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan
GOOD, OTHER, FREE, BENT = [1, 2, 3, NAN], [0, NAN, 4, 6], [NAN, 1, NAN, NAN], [0, 1, 3, NAN]
LINE = GaussianRing.from_markov(*kinematic(1, 0), 4, 0, flat(2))


def test_the_others_keep_their_results():
    y = np.reshape([GOOD, FREE, BENT, OTHER], (2, 2, 4, 1))
    with pytest.raises(rp.ImpossibleEvidenceError, match=r"member \[1, 0\]"):
        LINE.smooth(y, 0, [1, 0])
    out = np.empty((2, 2, 4, 2))
    found = LINE.smooth(y, 0, [1, 0], out=out, on_impossible="mark")
    assert found.means is out
    assert_allclose(out[[0, 1], [0, 1], :, 0], [[1, 2, 3, 4], [0, 2, 4, 6]], 0, 1e-12)
    for name in FIELDS[:3]:
        assert np.isnan(getattr(found, name)[[0, 1], [1, 0]]).all()
    first, last = (LINE.log_likelihood(own, 0, [1, 0]) for own in (GOOD, OTHER))
    for values in (
        found.log_likelihood,
        LINE.log_likelihood(y, 0, [1, 0], on_impossible="mark"),
        LINE.filter(y, 0, [1, 0], on_impossible="mark").log_likelihood,
    ):
        assert_allclose(values, [[first, NAN], [-np.inf, last]], 0, 1e-12)
    draws = LINE.sample(y, 0, [1, 0], size=3, rng=0, on_impossible="mark")
    assert_allclose(draws, np.broadcast_to(out, (3, 2, 2, 4, 2)), 0, 1e-12)


def test_a_lone_ring():
    found = LINE.smooth(BENT, 0, [1, 0], on_impossible="mark")
    assert found.log_likelihood == -np.inf and np.isnan(found.means).all()
    assert_allclose(LINE.smooth(GOOD, 0, [1, 0], on_impossible="mark").means[:, 1], 1)


@pytest.mark.parametrize(
    "ring",
    [
        GaussianRing(2, 1),
        GaussianRing.from_periodic(1, 1, 3),
        GaussianRing.from_markov(1, 1, 3, 0, np.inf, offset=[[[1]], [[2]], [[3]]]),
    ],
    ids=["precision", "periodic", "batch of chains"],
)
def test_rings_of_unequal_lengths(ring):
    rng, lengths = np.random.default_rng(0), [3, 2, 4]
    y, noise = rng.normal(size=(3, 9, 1)), rng.uniform(1, 2, (3, 9, 1))
    matrix = rng.uniform(1, 2, (9, 1, 1))
    expected = ring.smooth(y, noise, matrix, lengths=lengths)
    y[0, 3:5] = y[2] = NAN
    found = ring.smooth(y, noise, matrix, lengths=lengths, on_impossible="mark")
    assert_allclose(found.means, expected.means + 0 * y, 1e-12)
    assert_allclose(found.covariances[..., 0], expected.covariances[..., 0] + 0 * y, 1e-12)
    if expected.log_likelihood is None:
        assert found.log_likelihood is None
    else:
        assert_allclose(found.log_likelihood, expected.log_likelihood + 0 * y[:, [0, 3, 5], 0])
    draws = ring.sample(y, noise, matrix, size=2, lengths=lengths, on_impossible="mark")
    assert_array_equal(np.isnan(draws), [np.isnan(y)] * 2)


def test_what_is_no_rings_own_fault_still_raises():
    with pytest.raises(rp.NotPositiveDefiniteError, match="prior"):
        GaussianRing(1, 1).smooth(np.ones((2, 4, 1)), 1, on_impossible="mark")
    with pytest.raises(rp.NotPositiveDefiniteError, match="flat start"):
        LINE.sample(on_impossible="mark")
    for ring in GaussianRing(3, 1), GaussianRing.from_periodic(0.5, 1, 4):
        for call in ring.smooth, ring.filter, ring.log_likelihood, ring.sample:
            with pytest.raises(ValueError, match="on_impossible"):
                call(GOOD, 1, on_impossible="skip")


def test_with_dask():
    array = pytest.importorskip("dask.array")
    y = np.array([GOOD, FREE, BENT, OTHER])[..., None]
    lazy = rp.dask.smooth(LINE, array.from_array(y, (2, 4, 1)), 0, [1, 0], on_impossible="mark")
    assert_allclose(lazy.means.compute()[:, 3, 0], [4, NAN, NAN, 6])
