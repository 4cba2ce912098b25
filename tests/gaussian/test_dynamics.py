"""Dynamics in covariance form: hard tracks, exact values, batches, and the engine's paths."""

import pickle
import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.dynamics import FIELDS, as_precision, assert_same, flat, route
from support.gaussian import covariances

import ringpass as rp
from ringpass import GaussianRing
from ringpass.gaussian import kinematic

pytestmark = pytest.mark.filterwarnings("error")
RANK_ONE = [[1, 1], [0, 1]], [[0.25, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    ("step", "intensity", "start", "n", "level", "noise"),
    [(0.01, 0.1, [1e14, 25], 500, 5.4e6, 9), (0.001, 1, [1e12, 100, 100], 300, 1000, 1)],
)
def test_fast_sampling_far_from_zero(backend, step, intensity, start, n, level, noise):
    d = len(start)
    ring = GaussianRing.from_markov(*kinematic(step, intensity, d), n, 0, np.diag(start))
    assert_allclose(ring.smooth(np.full(n, level), noise, np.eye(1, d)).means[:, 0], level, 0, 1e-6)


@pytest.mark.parametrize("noise", [0, 1e-24, 1e-30])
def test_observations_without_noise(backend, noise):
    walk, y = GaussianRing.from_markov(1, 1, 3, 0, 1e6), [1000, 1001, 999.5]
    found = walk.smooth(y, noise), walk.filter(y, noise)
    for value in walk.log_likelihood(y, noise), *(result.log_likelihood for result in found):
        assert_allclose(value, -11.789570879, 0, 1e-9)
    y = 1000 + np.random.default_rng(0).normal(size=100).cumsum()
    squares = y[0] ** 2 / 1e6 + np.sum(np.diff(y) ** 2)
    expected = -(squares + np.log(1e6) + 100 * np.log(2 * np.pi)) / 2
    long = walk.with_length(100)
    for ring in [long, as_precision(long)] if noise else [long]:
        assert_allclose(ring.smooth(y, noise).log_likelihood, expected, 0, 1e-8)


@pytest.mark.parametrize("short", [1e-4, 1e-5, 0])
def test_close_and_equal_timestamps(backend, short):
    steps = np.where(np.arange(59) == 30, short, 1)
    y = 10 * np.append(0, steps.cumsum())
    ring = GaussianRing.from_markov(*kinematic(steps, 1), 60, 0, 1e12 * np.eye(2))
    assert_allclose(ring.smooth(y, 25, [1, 0]).means[:, 0], y, 0, 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_ring_of_random_phases(backend, seed):
    phases = np.sort(np.random.default_rng(seed).random(1000))
    ring = GaussianRing.from_periodic(*kinematic(np.diff(phases, append=phases[0] + 1), 10), 1000)
    found = ring.smooth(np.full(1000, 15), 0.0025, [1, 0])
    assert_allclose(found.means[:, 0], 15, 0, 1e-9)
    assert found.log_likelihood is None


def test_a_long_forecast(backend):
    transition, noise = kinematic(1, 0.01, 3)
    y = np.append(np.random.default_rng(0).normal(size=100), [np.nan] * 300)
    ring = GaussianRing.from_markov(transition, noise, 400, 0, np.eye(3))
    smoothed, filtered = ring.smooth(y, 1, [1, 0, 0]), ring.filter(y, 1, [1, 0, 0])
    far, spread = kinematic(300, 0.01, 3)
    for found in smoothed, filtered:
        assert_allclose(found.means[-1], far @ smoothed.means[99], 1e-10)
        assert_allclose(
            found.covariances[-1], far @ smoothed.covariances[99] @ far.T + spread, 1e-10
        )


def test_noise_of_rank_one(backend):
    seen = [0.3, 1.1, 1.8, 3.2, 3.9], 1, [1, 0]
    chain = GaussianRing.from_markov(*RANK_ONE, 5, 0, np.eye(2))
    assert_allclose(chain.log_likelihood(*seen), -7.847174590, 0, 1e-9)
    positions = [1.82902033, 1.65674677, 2.03142329, 2.44805915, 2.33475046]
    assert_allclose(
        GaussianRing.from_periodic(*RANK_ONE, 5).smooth(*seen).means[:, 0], positions, 0, 1e-8
    )


def test_ends_that_are_known_exactly(backend):
    bridge, y = GaussianRing.from_endpoints(1, 1, 5, [0, 8], np.zeros((2, 2))), np.full(5, np.nan)
    found = bridge.smooth(y, 1)
    assert_allclose([found.means[:, 0], bridge.mean[:, 0]], [[0, 2, 4, 6, 8]] * 2, 0, 1e-14)
    assert_allclose(found.covariances.ravel(), [0, 0.75, 1, 0.75, 0], 0, 1e-14)
    assert_allclose(bridge.sample(size=3, rng=0)[:, [0, -1], 0], [[0, 8]] * 3, 0, 1e-14)
    y[1] = 3
    assert_allclose(bridge.filter(y, 1).means[1:3, 0], [17 / 7, 30 / 7], 1e-14)


def test_offsets(backend):
    y = np.arange(5) * 2.0
    walk = GaussianRing.from_markov(1, 1, 5, 0, 1, offset=2)
    for means in (
        walk.smooth(y, 1).means,
        walk.filter(y, 1).means,
        walk.mean,
        walk.propagate(y, 1).means,
    ):
        assert_allclose(means[:, 0], y, 0, 1e-12)
    ring = GaussianRing.from_periodic(0.5, 1, 5, offset=2)
    assert_allclose([ring.mean, ring.propagate().means], np.full((2, 5, 1), 4), 1e-10)


def test_a_flat_start(backend):
    ring = GaussianRing.from_markov(*kinematic(2, 0), 4, 0, flat(2))
    y = np.array([np.nan, 1, 5, 6])
    found, line = ring.smooth(y, 1, [1, 0]), np.polyfit([2, 4, 6], y[1:], 1, full=True)
    assert_allclose(found.means[0], line[0][::-1])
    assert_allclose(found.log_likelihood, -(line[1][0] + np.log(2 * np.pi * 24)) / 2)
    filtered = ring.filter(y, 1, [1, 0])
    assert_allclose(filtered.means[:3], [[np.nan, np.nan], [1, np.nan], [5, 2]])
    assert_allclose(filtered.standard_errors[1], [1, np.inf])
    for call in lambda: ring.smooth([1, np.nan, np.nan, np.nan], 1, [1, 0]), ring.sample:
        with pytest.raises(rp.NotPositiveDefiniteError, match="some direction free"):
            call()


def test_the_filter_frees_just_what_is_undetermined(backend):
    late = GaussianRing.from_markov(*kinematic(22.3, 0.1, 3), 5, 0, flat(3))
    assert_allclose(late.filter([np.nan, 1, 2, 3, 4], 9, [1, 0, 0]).means[2], [2, np.nan, np.nan])
    transition = np.zeros((13, 13))
    transition[:2, :2], transition[2, 2:], transition[3:, 2:] = RANK_ONE[0], -1, np.eye(10, 11)
    seasons = GaussianRing.from_markov(transition, np.diag([1, 0, 0.1] + [0] * 10), 20, 0, flat(13))
    y = np.where(np.arange(20) // 3 == 1, np.nan, 1e4)  # months 3 to 5 are first seen a year on
    errors = seasons.filter(y, 1, np.eye(13)[0] + np.eye(13)[2]).standard_errors
    assert_array_equal(np.isfinite(errors[:, :2]).argmax(axis=0), [17, 12])


def test_exact_values_may_repeat_but_not_contradict(backend):
    line = GaussianRing.from_markov(*kinematic(0.1, 0), 6, 0, np.eye(2))
    y = 0.3 + 0.7 * 0.1 * np.arange(6)
    first_two = line.log_likelihood(np.where(np.arange(6) < 2, y, np.nan), 0, [1, 0])
    assert_allclose(line.smooth(y, 0, [1, 0]).log_likelihood, first_two, 1e-12)
    y = np.stack([y, y + 1e-6 * (np.arange(6) == 4)])
    for call in line.smooth, line.filter, line.log_likelihood, line.sample:
        with pytest.raises(rp.ImpossibleEvidenceError, match=r"node 4 in member \[1\]"):
            call(y, 0, [1, 0])
    far = np.where(np.arange(6) == 4, 5.4e6 + 0.002, 5.4e6)
    with pytest.raises(rp.ImpossibleEvidenceError, match="node 4"):
        line.smooth(far, 0, [1, 0])
    steps = np.full(20_000, 0.07).cumsum() + 5.4e6  # rounding errors that add up do not count
    assert_allclose(line.with_length(len(steps)).smooth(steps, 0, [1, 0]).means[:, 1], 0.7, 1e-6)
    twice = GaussianRing.from_markov(1, 1, 1, 0, 1), np.ones((2, 2)), [[1], [1]]
    assert_allclose(twice[0].smooth([[2, 2]], *twice[1:]).means, [[1]])
    with pytest.raises(rp.ImpossibleEvidenceError, match="node 0"):
        twice[0].smooth([[2, 3]], *twice[1:])
    with pytest.raises(rp.ImpossibleEvidenceError, match="cannot close"):
        GaussianRing.from_periodic(1, 0, 3, offset=1).smooth([1, 2, 3], 1)
    with pytest.raises(ValueError, match="cannot join"):
        GaussianRing.from_endpoints(1, 0, 3, [0, 1], np.zeros((2, 2)))


@pytest.mark.parametrize("kind", ["markov", "periodic", "endpoints"])
@pytest.mark.parametrize(("n", "d", "memory"), [(9, 3, 0.9), (5000, 2, 0.5), (900, 5, 0.999)])
def test_every_path_agrees_with_the_precision(backend, kind, n, d, memory):
    rng = np.random.default_rng(n)
    transition = memory * np.linalg.qr(rng.normal(size=(n, d, d)))[0]
    size = {"markov": d, "periodic": 0, "endpoints": 2 * d}[kind]
    law = (rng.normal(size=size), covariances(rng, 1, size)[0]) if size else ()
    noise = covariances(rng, n, d) * (1 - memory) ** 2
    ring = getattr(GaussianRing, f"from_{kind}")(
        transition, noise, n, *law, rng.normal(size=(n, d))
    )
    y = np.where(rng.random((n, 2)) < 0.3, np.nan, ring.mean[:, :2] + rng.normal(size=(n, 2)))
    seen = y, 30 * covariances(rng, 1, 2)[0], np.eye(2, d)
    found = ring.smooth(*seen)
    assert_same(found, as_precision(ring).smooth(*seen), 1e-6 if memory > 0.99 else 1e-10)
    assert_allclose(ring.log_likelihood(*seen), found.log_likelihood, 1e-12)
    assert_same(ring.smooth(*seen, workers=2), found, 0)
    (outcome,) = route(ring, *seen).outcomes[0]
    if backend != "scalar":
        assert (outcome["pieces"] > 1) == (n > 9)
    assert (outcome["skipped"] > 0) == (n == 5000 and kind != "endpoints")


def test_long_exact_chains_go_by_checkpoints(backend):
    y = np.random.default_rng(0).normal(size=9000)
    y[::3] = np.nan
    ring = GaussianRing.from_markov(0.9, 1, 9000, 0, 1)
    assert route(ring, y, 0).outcomes["pieces"] == 1
    assert_same(ring.smooth(y, 0), as_precision(ring).smooth(y, 1e-14))


def test_an_unstable_ring_with_a_long_gap(backend):
    y = np.append([1, 1], np.full(1500, np.nan))
    ring = GaussianRing.from_periodic([[1.2, 1], [0, 0.5]], np.eye(2), len(y))
    assert route(ring, y, 1, [1, 0]).outcomes["pieces"] == 1
    assert_same(ring.smooth(y, 1, [1, 0]), as_precision(ring).smooth(y, 1, [1, 0]))


def test_a_ring_far_from_zero_is_refined(backend):
    ring = GaussianRing.from_periodic(*kinematic(1e-3, 1, 3), 300)
    y = np.random.default_rng(0).integers(-999, 999, 300) / 1024
    assert route(ring, y + 2**27, 1, [1, 0, 0]).path is not None
    for call in ring.smooth, ring.filter:
        near, far = call(y, 1, [1, 0, 0]), call(y + 2**27, 1, [1, 0, 0])
        assert (np.abs(far.means - [2**27, 0, 0] - near.means) < 1e-6 * near.standard_errors).all()


def test_a_ring_is_not_closed_at_its_shortest_steps(backend):
    steps, y = np.append(np.ones(17), [1e-9] * 3), np.sin(np.arange(20))
    rings = [GaussianRing.from_periodic(*kinematic(np.roll(steps, k), 1, 3), 20) for k in (0, 9)]
    assert route(rings[0], y, 1, [1, 0, 0]).first == 17
    found, expected = rings[0].smooth(y, 1, [1, 0, 0]), rings[1].smooth(np.roll(y, 9), 1, [1, 0, 0])
    for name in FIELDS[:3]:
        assert_allclose(np.roll(getattr(found, name), 9, 0), getattr(expected, name), 0, 1e-11)
    draws = rings[0].sample(y, 1, [1, 0, 0], size=3, rng=0)
    assert_allclose(draws[:, 17], draws[:, 0], 0, 1e-3)


def test_a_month_between_fixes_takes_twice_the_precision(backend):
    steps, y = np.where(np.arange(19) == 9, 3e6, 1), np.sin(np.arange(20))
    ring = GaussianRing.from_markov(*kinematic(steps, 0.1, 3), 20, 0, flat(3))
    assert route(ring, y, 9, [1, 0, 0]).effort.doubled
    found, mirrored = ring.smooth(y, 9, [1, 0, 0]), ring.smooth(y[::-1], 9, [1, 0, 0])
    assert_allclose(found.means, mirrored.means[::-1] * [1, -1, 1], 0, 1e-10)
    assert_allclose(found.standard_errors, mirrored.standard_errors[::-1], 1e-10)


@pytest.mark.parametrize("n", [60, 600])
def test_a_moving_average_that_is_not_invertible(backend, n):
    ring = GaussianRing.from_markov([[0.5, 1], [0, 0]], [[1, 2], [2, 4]], n, 0, np.eye(2))
    y = np.sin(np.arange(n))
    found = ring.smooth(y, 0, [1, 0])
    assert_same(found, ring.smooth(y, 1e-12, [1, 0]), 1e-8)
    assert_allclose(ring.filter(y, 0, [1, 0]).means[-1], found.means[-1], 0, 1e-9)


def test_what_even_that_cannot_do_warns():
    ring = GaussianRing.from_markov([[2, 1], [1, 1]], np.zeros((2, 2)), 200, 0, np.eye(2))
    with pytest.warns(rp.ConditioningWarning, match="six correct digits"):
        ring.smooth(np.ones(200), 1, [1, 0])


@pytest.mark.parametrize("shared_gaps", [False, True])
@pytest.mark.parametrize("kind", ["markov", "endpoints"])
def test_batched_means_and_variances(backend, kind, shared_gaps, tmp_path):
    rng, size = np.random.default_rng(0), 2 if kind == "markov" else 4
    build, law = getattr(GaussianRing, f"from_{kind}"), covariances(rng, 1, size)[0]
    means, offsets, y = (rng.normal(size=s) for s in [(3, 1, size), (2, 5, 2), (2, 6, 2)])
    noise = np.ones((1, 1, 1, 1)) if shared_gaps else rng.random((3, 2, 6, 2))
    if not shared_gaps:
        y[0, 2, 0] = y[1, 3, 1] = noise[:, 0, 2, 0] = np.nan
        noise[:, 1, 3, 1] = np.inf
    ring = build(*kinematic(1, 1), 6, means, law, offsets)
    rp.save(tmp_path / "ring.npz", ring)
    ring = pickle.loads(pickle.dumps(rp.load(tmp_path / "ring.npz")))
    found, filtered, beliefs = (
        ring.smooth(y, noise),
        ring.filter(y, noise),
        ring.propagate(y, noise),
    )
    assert_allclose(beliefs.means, found.means, 0, 1e-9)
    draws = ring.sample(y, noise, size=400, rng=0)
    assert_allclose(np.std((draws - found.means) / found.standard_errors), 1, 0.03)
    for at in np.ndindex(3, 2):
        one = build(*kinematic(1, 1), 6, means[at[0], 0], law, offsets[at[1]])
        own = np.nan_to_num(np.broadcast_to(noise, (3, 2, 6, 2))[at], nan=1, posinf=1)
        assert_same(found, as_precision(one).smooth(y[at[1]], own[..., None] * np.eye(2)), at=at)
        assert_allclose(filtered.means[at], one.filter(y[at[1]], own).means, 1e-10)
        assert_allclose(ring.mean[at], one.mean, 1e-10)


@pytest.mark.parametrize("kind", ["markov", "periodic", "precision", "singular"])
def test_the_filter_is_the_smoother_of_the_past(backend, kind):
    rng, lengths = np.random.default_rng(0), [5, 1, 40, 2]
    dynamics = rng.normal(size=(2, 2)) / 2, covariances(rng, 1, 2)[0], 5
    ring = {
        "markov": GaussianRing.from_markov(*dynamics, [1, 2], np.ones((2, 2)), offset=[0, 1]),
        "periodic": GaussianRing.from_periodic(*dynamics, offset=[0, 1]),
        "precision": GaussianRing(3 * np.eye(2), dynamics[0], mean=[1, 2]),
        "singular": GaussianRing(2 * dynamics[1], dynamics[1]),
    }[kind]
    y = rng.normal(size=(48, 2))
    y[[2, 30]] = y[20, 0] = np.nan
    found, whole = ring.filter(y, 0.5, lengths=lengths), ring.smooth(y, 0.5, lengths=lengths)
    assert found.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-10)
    for first, n in zip(np.cumsum(lengths) - lengths, lengths, strict=True):
        own = y[first : first + n]
        past = ring.with_length(n).smooth(
            np.where(np.tri(n, dtype=bool)[..., None], own, np.nan), 0.5
        )
        for name in FIELDS[:2]:
            expected = getattr(past, name)[np.arange(n), np.arange(n)]
            assert_allclose(getattr(found, name)[first : first + n], expected, 0, 1e-10)
            assert_allclose(
                getattr(whole, name)[first : first + n], getattr(past, name)[-1], 0, 1e-10
            )


@pytest.mark.parametrize("kind", ["markov", "periodic", "endpoints"])
def test_draws_have_the_posterior_law(kind):
    law = {"markov": (0, flat(2)), "periodic": (), "endpoints": ([0, 1, 5, 0], np.eye(4) + 1)}[kind]
    ring = getattr(GaussianRing, f"from_{kind}")(*RANK_ONE, 5, *law)
    seen = [0, np.nan, 2, 3, np.nan], [1, np.inf, 0, 2, np.nan], [1, 0]
    found, x = ring.smooth(*seen), ring.sample(*seen, size=40_000, rng=0)
    assert_allclose(x[:, 2, 0], 2, 1e-12)
    x, scale = x - found.means, found.covariances.max()
    assert_allclose(x.mean(axis=0), 0, 0, 0.03 * scale**0.5)
    for lag, expected in enumerate([found.covariances, found.cross_covariances]):
        moments = np.einsum("sni,snj->nij", x, np.roll(x, -lag, 1)) / len(x)
        assert_allclose(moments, expected, 0, 0.03 * scale)


def test_a_precision_keeps_its_digits_far_from_zero(backend):
    stiff, y = GaussianRing(2.0**26, 2.0**25), np.random.default_rng(0).integers(-99, 99, 500) / 64
    near, far = stiff.smooth(y, 3), stiff.smooth(y + 2**23, 3)
    assert (np.abs(far.means - 2**23 - near.means) < 1e-6 * near.standard_errors).all()
    draws = [stiff.sample(y + level, 3, rng=0) - level for level in (0, 2**23)]
    assert_allclose(*draws, 0, 1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GaussianRing(2e20, 1e20).smooth(np.ones(9), 1), "determine every direction"),
        (lambda: GaussianRing(2, 1).smooth([np.nan] * 9, 1), "leave some direction free"),
        (
            lambda: GaussianRing(3, 1).smooth([1, 2], [1, np.nan]),
            r"nan for y\[1, 0\], which is not",
        ),
        (lambda: GaussianRing(3, 1).smooth([1, 2], [1, -1]), "at node 1 is not positive semi"),
        (lambda: GaussianRing(0, 0).filter([1, 2], 1), "leaves node 1 free"),
        (lambda: GaussianRing.from_markov(1, [1, -1], 3, 0, 1), "noise at node 1.*indefinite"),
        (lambda: GaussianRing.from_markov(1, 1, 3, 0, 1, [1] * 5), r"offset must have shape"),
        (lambda: GaussianRing.from_markov(1, 1, 3, 0, np.nan), "inf on the diagonal"),
        (
            lambda: GaussianRing.from_markov(1, 1, 3, [[0]] * 2, 1).smooth(np.eye(3), 1),
            "batch axes",
        ),
        (
            lambda: GaussianRing.from_markov(1, 1, 2, 0, 1).filter([0, np.inf], 1),
            r"y\[1, 0\] is inf",
        ),
        (
            lambda: GaussianRing.from_markov(1, 1, 2, 0, 0).precision,
            "initial_covariance.*no precision",
        ),
        (lambda: GaussianRing.from_periodic(1, 1, 3, offset=1).mean, "periodic dynamics leave"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_propagation_resumes_from_its_messages():
    ring, y = GaussianRing(2.05 * np.eye(2), [[1, 0.02], [0, 1]], 7), np.eye(2, 14).reshape(2, 7, 2)
    run = lambda **more: ring.propagate(y, 100, schedule="parallel", **more)  # noqa: E731
    whole, part = run(), run(tol=0, max_iter=70)
    rest = run(initial=(part.forward, part.backward))
    assert_array_equal(rest.means, whole.means)
    assert_array_equal(np.hstack([part.residuals, rest.residuals]), whole.residuals)
    assert_array_equal(whole.residuals[[0, 1], whole.iterations - 1], whole.residual)
    own = ring.precision.diagonal + np.eye(2) / 100
    assert_allclose(
        np.linalg.inv(own + (whole.forward + whole.backward)[..., :2]), whole.covariances, 0, 1e-12
    )


def test_ctrl_c_ends_a_long_call():
    ring, y = (
        GaussianRing.from_markov(np.eye(60), np.eye(60), 10**6, 0, np.eye(60)),
        np.zeros(10**6),
    )
    timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        ring.log_likelihood(y, 1, np.ones(60), workers=2)
    timer.join()


@pytest.mark.parametrize("d", [1, 2, 4])
def test_a_gap_that_outlasts_the_range_of_doubles(backend, d):
    rng = np.random.default_rng(d)
    transition = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.linspace(0.5, 0.2, d)
    y = np.vstack([np.full((2000, d), np.nan), rng.normal(size=(3, d))])
    chain = GaussianRing.from_markov(transition, np.eye(d), len(y), 1, np.eye(d))
    for ring in chain, GaussianRing.from_periodic(transition, np.eye(d), len(y), offset=1):
        expected = as_precision(ring).smooth(y, 1)
        assert_same(ring.smooth(y, 1), expected)
        assert_allclose(ring.log_likelihood([y] * 8, 1), expected.log_likelihood, 0, 1e-9)


@pytest.mark.parametrize("step", [2.4e-3, 6.6])
def test_filtering_a_ring_whose_level_is_free(backend, step):
    ring, y = GaussianRing.from_periodic(*kinematic(step, 0.3, 3), 32), np.sin(np.arange(32))
    y[0] = np.nan
    found = ring.filter(y, 1, [1, 0, 0])
    assert_array_equal(np.isinf(found.standard_errors[0]), [True, False, False])
    past = ring.smooth(np.where(np.arange(32) < 7, y, np.nan), 1, [1, 0, 0])
    assert_allclose((found.means[6] - past.means[6]) / past.standard_errors[6], 0, 0, 1e-7)
    assert_allclose(found.standard_errors[6], past.standard_errors[6], 1e-7)


def test_many_dimensions_that_forget_at_once(backend):
    rng = np.random.default_rng(0)
    ring = GaussianRing.from_periodic(1e-9 * rng.normal(size=(30, 30)), np.eye(30), 4)
    y = rng.normal(size=(4, 30))
    assert not route(ring, y, 1).effort.doubled
    assert_same(ring.smooth(y, 1), as_precision(ring).smooth(y, 1))
