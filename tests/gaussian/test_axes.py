"""Models whose axes are independent are solved axis by axis."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from support.dynamics import as_precision, assert_same, flat, route
from support.gaussian import condition, covariances

import ringpass as rp
from ringpass import GaussianRing
from ringpass.gaussian import kinematic

pytestmark = pytest.mark.filterwarnings("error")


def joined(blocks, rows_interleaved, columns_interleaved):
    """One matrix, or a stack of them, from each axis's."""
    axes, *stack, rows, columns = blocks.shape
    whole = np.einsum("a...ij,ab->...aibj", blocks, np.eye(axes))
    whole = whole.swapaxes(-4, -3) if rows_interleaved else whole
    whole = whole.swapaxes(-2, -1) if columns_interleaved else whole
    return whole.reshape(*stack, axes * rows, axes * columns)


def track(kind, axes, d, m, n, states=True, seen=True, stack=()):
    """Each axis has its own matrices and gaps. Gives the model and the arguments of a call."""
    rng = np.random.default_rng(n)

    def spread(size, *leading):
        blocks = covariances(rng, axes * int(np.prod(leading)), size)
        return blocks.reshape(axes, *leading, size, size)

    turns = 0.7 * np.linalg.qr(rng.normal(size=(axes, *stack, d, d)))[0]
    law = ()
    if kind != "periodic":
        ends = np.eye(2) + 0.3 if kind == "endpoints" else np.eye(1)
        law = (
            rng.normal(size=len(ends) * axes * d),
            np.kron(ends, joined(spread(d), states, states)),
        )
    dynamics = (joined(blocks, states, states) for blocks in (turns, spread(d, *stack)))
    ring = getattr(GaussianRing, f"from_{kind}")(*dynamics, n, *law, rng.normal(size=(n, axes * d)))
    y = np.where(rng.random((n, axes * m)) < 0.2, np.nan, rng.normal(size=(n, axes * m)))
    matrix = joined(rng.normal(size=(axes, *stack, m, d)), seen, states)
    return ring, (y, joined(spread(m, *stack), seen, seen), matrix)


@pytest.mark.parametrize("kind", ["markov", "periodic", "endpoints"])
@pytest.mark.parametrize(("states", "seen"), [(1, 1), (1, 0), (0, 1), (0, 0)])
@pytest.mark.parametrize(
    ("axes", "d", "m", "stack"), [(2, 2, 2, ()), (3, 2, 1, (7,)), (5, 1, 2, ())]
)
def test_against_dense_algebra(backend, kind, states, seen, axes, d, m, stack):
    ring, (y, *sensor) = track(kind, axes, d, m, 7, states, seen, stack)
    assert route(ring, y, *sensor).outcomes["axes"] == axes
    prior = np.linalg.inv(ring.precision.to_dense())
    assert_same(ring.smooth(y, *sensor), condition(prior, ring.mean, y, *sensor), 1e-9)
    past = condition(prior, ring.mean, np.where(np.arange(7)[:, None] < 4, y, np.nan), *sensor)
    filtered = ring.filter(y, *sensor)
    assert_allclose(filtered.means[3], past.means[3], 0, 1e-9)
    assert_allclose(filtered.covariances[3], past.covariances[3], 0, 1e-9)


@pytest.mark.parametrize("kind", ["markov", "periodic", "endpoints"])
@pytest.mark.parametrize(("axes", "n"), [(2, 3001), (3, 9001)])
def test_long_tracks_in_pieces(backend, kind, axes, n):
    ring, seen = track(kind, axes, 2, 1, n)
    (outcome,) = route(ring, *seen).outcomes[0]
    assert outcome["axes"] == axes and (outcome["pieces"] > 1 or backend == "scalar")
    out = np.full((n, ring.d), np.nan), *np.full((2, n, ring.d, ring.d), np.nan)
    found = ring.smooth(*seen, out=out)
    assert_same(found, as_precision(ring).smooth(*seen), 1e-9)
    assert_same(ring.smooth(*seen, workers=2), found, 0)


def test_batches_of_unequal_lengths(backend):
    rng, lengths = np.random.default_rng(0), [40, 1, 3, 75, 2]
    start = rng.normal(size=(3, 6))
    ring = GaussianRing.from_markov(*kinematic(1, [1, 2, 3], dimensions=3), 5, start, np.eye(6))
    y = np.where(rng.random((3, 121, 3)) < 0.2, np.nan, rng.normal(size=(3, 121, 3)))
    noise = rng.uniform(1, 2, y.shape)
    found = ring.smooth(y, noise, np.eye(3, 6), lengths=lengths)
    for member, first, n in (1, 0, 40), (0, 40, 1), (2, 44, 75):
        at = member, slice(first, first + n)
        one = GaussianRing.from_markov(
            *kinematic(1, [1, 2, 3], dimensions=3), n, start[member], np.eye(6)
        )
        expected = as_precision(one).smooth(y[at], noise[at], np.eye(3, 6))
        assert_allclose(found.means[at], expected.means, 0, 1e-9)
        assert_allclose(found.cross_covariances[at], expected.cross_covariances, 0, 1e-9)


@pytest.mark.parametrize("where", ["transition", "noise", "start", "errors", "matrix"])
def test_one_entry_at_one_node_ties_the_axes(backend, where):
    n, rng = 150, np.random.default_rng(0)
    given = dict(
        zip(["transition", "noise"], kinematic(np.ones(n - 1), 1, dimensions=2), strict=True)
    )
    given |= {"start": np.eye(4)[None], "errors": np.tile(np.eye(2), (n, 1, 1))}
    given["matrix"] = np.tile(np.eye(2, 4), (n, 1, 1))
    given[where][-1, 1, 0] = 0.01
    if where in ("noise", "start", "errors"):
        given[where][-1, 0, 1] = 0.01
    ring = GaussianRing.from_markov(given["transition"], given["noise"], n, 0, given["start"][0])
    seen = rng.normal(size=(n, 2)), given["errors"], given["matrix"]
    assert route(ring, *seen).outcomes["axes"] == 1
    assert_same(ring.smooth(*seen), as_precision(ring).smooth(*seen), 1e-9)


@pytest.mark.parametrize("kind", ["markov", "periodic", "endpoints"])
def test_draws_have_the_posterior_law(kind):
    ring, (y, *sensor) = track(kind, 2, 2, 1, 4)
    expected = condition(np.linalg.inv(ring.precision.to_dense()), ring.mean, y, *sensor)
    x = (ring.sample(y, *sensor, size=40_000, rng=0) - expected.means).reshape(40_000, -1)
    assert_allclose(x.T @ x / len(x), expected.joint, 0, 0.03 * expected.joint.max())


def test_the_trouble_of_one_axis_is_that_of_the_ring(backend):
    line = GaussianRing.from_markov(*kinematic(1, 0, dimensions=2), 3, 0, flat(4))
    with pytest.raises(rp.ImpossibleEvidenceError, match="node 2"):
        line.smooth([[0, 0], [1, 1], [2, 3]], 0, np.eye(2, 4))
    with pytest.raises(rp.NotPositiveDefiniteError, match="some direction free"):
        line.smooth([[0, 0], [1, np.nan], [2, np.nan]], 1, np.eye(2, 4))
    late = line.filter([[0, np.nan], [1, 1], [2, 2]], 1, np.eye(2, 4))
    assert_array_equal(np.isnan(late.means[1]), [False, False, False, True])


def test_axes_in_twice_the_precision(backend):
    steps, y = np.where(np.arange(19) == 9, 3e6, 1), np.sin(np.arange(40)).reshape(20, 2)
    ring = GaussianRing.from_markov(*kinematic(steps, 0.1, 3, 2), 20, 0, flat(6))
    how = route(ring, y, 9, np.eye(2, 6))
    assert how.effort.doubled and how.outcomes["axes"] == 2
    found = ring.smooth(y, 9, np.eye(2, 6))
    alone = GaussianRing.from_markov(*kinematic(steps, 0.1, 3), 20, 0, flat(3))
    first, second = (alone.smooth(own, 9, [1, 0, 0]) for own in y.T)
    assert_allclose(found.means, np.stack([first.means, second.means], 2).reshape(20, 6), 0, 1e-10)
    order = np.ix_(*[[0, 3, 1, 4, 2, 5]] * 2)
    expected = scipy.linalg.block_diag(first.covariances[9], second.covariances[9])[order]
    assert_allclose(found.covariances[9], expected, 1e-10)
