import datetime
import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax
from scipy.stats import norm
from support.array_forms import FORMS
from support.tracks import bridge, condition

import ringpass as rp
from ringpass.gaussian import DestinationFilter, kinematic

NAN = np.nan
PLANE = {
    "drift": np.eye(4, k=2),
    "diffusion": np.diag([0, 0, 0.5, 0.25]),
    "initial_mean": np.array([0.0, 0, 1, 0]),
    "initial_covariance": np.diag([4.0, 4, 1, 1]),
    "destinations": np.array([[20.0, 5], [18, -4]]),
    "arrival_times": np.array([12.0, 16]),
    "destination_covariance": np.array([np.eye(2), [[2, 1], [1, 0.5]]]),
    "destination_matrix": np.eye(2, 4),
    "prior": np.array([[1.0, 2], [3, 2]]),
}
LINE = PLANE | {
    "drift": np.eye(2, k=1),
    "diffusion": np.diag([0, 0.5]),
    "initial_mean": np.array([0.0, 1]),
    "initial_covariance": np.diag([4.0, 1]),
    "destinations": np.array([[20.0], [18]]),
    "destination_covariance": np.zeros((1, 1)),
    "destination_matrix": np.eye(1, 2),
}


def run(model, times, y, noise, matrix=None):
    tracker = DestinationFilter(**model)
    for time, fix in zip(times, y, strict=True):
        tracker = tracker.update(time, fix, noise, matrix)
    return tracker


def moments(weights, means, covariances):
    mean = weights @ means
    apart = means - mean
    return mean, np.tensordot(weights, covariances + apart[:, :, None] * apart[:, None], 1)


@mpmath.workdps(90)
def exactly(model, times, y, noise, matrix, ahead):
    """Log-weights (K, J), and each hypothesis's means and covariances now and `ahead`."""
    d, (count, p) = len(model["drift"]), model["destinations"].shape
    spreads = np.broadcast_to(model["destination_covariance"], (count, p, p))
    logs = np.log(model["prior"] / model["prior"].sum())
    means, covariances = np.zeros((*logs.shape, 2, d)), np.zeros((*logs.shape, 2, d, d))
    every = np.eye(len(times))
    seen = np.ravel(y), np.kron(np.eye(len(times), len(times) + 1), matrix), np.kron(every, noise)
    for i, j in np.ndindex(logs.shape):
        start = model["initial_mean"], model["initial_covariance"]
        end, arrival = (model["destinations"][i], spreads[i]), model["arrival_times"][j]
        dynamics = model["drift"], model["diffusion"]
        law = bridge(*dynamics, start, end, model["destination_matrix"], arrival, [*times, ahead])
        value, mean, covariance = condition(*law, *seen)
        logs[i, j] += float(value)
        means[i, j] = mean[-2 * d :].reshape(2, d)
        covariances[i, j] = covariance[-2 * d : -d, -2 * d : -d], covariance[-d:, -d:]
    return logs, means, covariances


def assert_law(mean, covariance, expected, tolerance):
    errors = np.sqrt(np.abs(np.diagonal(expected[1])))  # the reference's zero is ±1e-80
    assert (np.abs(mean - expected[0]) <= tolerance * errors + 1e-14 * np.abs(mean)).all()
    assert (np.abs(covariance - expected[1]) <= tolerance * np.outer(errors, errors) + 1e-25).all()


UTM = {"destinations": LINE["destinations"] + 5.4e6, "initial_covariance": np.diag([1e14, 25])}
SCENES = {
    "correlated noise and gaps": (
        PLANE, [0, 3, 7.5], [[0.5, -1], [NAN, 1], [11, 0.5]], [[2, 1], [1, 3]], 11, 1e-12,
    ),
    "rank-one noise": (PLANE, [1, 3], [[0.5, -1], [4, 1]], [[1, 2], [2, 4]], 11, 1e-12),
    "tied and close times": (LINE, [2, 2, 2 + 1e-9, 6, 6], [2, 3, 2.5, 9, 8], 1, 6.001, 1e-12),
    "map coordinates": (
        LINE | UTM | {"prior": np.array([[1.0, 0], [3, 2]])},
        [0, 0.01, 0.01, 0.02, 8], 5.4e6 + np.array([1, -2, 0, 3, 12]), 9, 11, 1e-8,
    ),
    "up to the arrival": (LINE, [5, 12 - 1e-6, 12], [8, 19, 19.5], 1, 12, 1e-8),
    "exact fixes": (LINE, [0, 4, 4.001], [1, 6, 6.002], 0, 9, 1e-10),
    "damped, to a sum of components": (
        LINE | {"drift": np.array([[-0.01, 1], [0, -2]]), "destination_matrix": [[1, 2]]},
        [1, 5, 11], [2, 8, 15], 1, 12, 1e-12,
    ),
}  # fmt: skip


@pytest.mark.parametrize(
    ("model", "times", "y", "noise", "ahead", "tolerance"), SCENES.values(), ids=SCENES
)
def test_against_high_precision(model, times, y, noise, ahead, tolerance):
    noise, d = np.atleast_2d(noise), len(model["drift"])
    with np.errstate(divide="ignore"):
        logs, means, covariances = exactly(model, times, y, noise, np.eye(len(noise), d), ahead)
    tracker = run(model, times, y, noise)
    assert_allclose(tracker.probabilities, softmax(logs), 10 * tolerance)
    assert_allclose(tracker.destination_probabilities, softmax(logs).sum(axis=1), 10 * tolerance)
    assert_allclose(tracker.arrival_probabilities, softmax(logs).sum(axis=0), 10 * tolerance)
    assert_allclose(tracker.log_likelihood, logsumexp(logs), 0, 10 * tolerance)
    forecast = tracker.forecast([times[-1], ahead])
    assert_array_equal(forecast.means[0], tracker.mean)
    assert_array_equal(forecast.covariances[0], tracker.covariance)
    for k in range(2):
        parts = means[:, :, k].reshape(-1, d), covariances[:, :, k].reshape(-1, d, d)
        expected = moments(softmax(logs).ravel(), *parts)
        assert_law(forecast.means[k], forecast.covariances[k], expected, tolerance)
        for i in range(2):
            expected = moments(softmax(logs[i]), means[i, :, k], covariances[i, :, k])
            found = forecast.destination_means[i, k], forecast.destination_covariances[i, k]
            assert_law(*found, expected, tolerance)


def test_against_the_batch_likelihoods():
    rng, spread = np.random.default_rng(0), np.diag([1, 1, 0.1, 0.1])
    ends = np.column_stack([PLANE["destinations"], np.zeros((2, 2))])
    model = PLANE | {"destinations": ends, "destination_covariance": spread}
    times = np.cumsum([0, *rng.uniform(0.1, 0.4, 39)])
    y = np.outer(times, [1.5, 0]) + rng.normal(size=(40, 2))
    y[rng.random(y.shape) < 0.1] = NAN
    logs, padded = np.log(model["prior"] / 8), np.vstack([y, [NAN, NAN]])
    for i, j in np.ndindex(2, 2):
        dynamics = kinematic(np.diff([*times, model["arrival_times"][j]]), [0.5, 0.25], 2, 2)
        law = [*model["initial_mean"], *ends[i]], block_diag(model["initial_covariance"], spread)
        ring = rp.GaussianRing.from_endpoints(*dynamics, 41, *law)
        logs[i, j] += ring.log_likelihood(padded, 1, np.eye(2, 4))
    tracker = run(model | {"destination_matrix": None}, times, y, 1)
    assert_allclose(tracker.probabilities, softmax(logs), 1e-9)
    assert_allclose(tracker.log_likelihood, logsumexp(logs), 0, 1e-9)


def test_a_flat_start_is_the_limit_of_a_vague_one():
    times, y, noise = [1, 1, 4], [[1, 0], [2, 1], [6, 1]], np.array([[2, 1], [1, 3]])
    vague = PLANE | {"initial_covariance": 1e30 * np.eye(4)}
    logs, means, covariances = exactly(vague, times, y, noise, np.eye(2, 4), 5)
    flat = PLANE | {"initial_covariance": np.inf}
    early = run(flat, times[:2], y[:2], noise)
    assert_allclose(early.mean, [1.5, 0.5, NAN, NAN])
    assert_allclose(early.covariance[1:3], [[0.5, 1.5, NAN, NAN], [NAN, NAN, np.inf, NAN]])
    tracker = run(flat, times, y, noise)
    assert_allclose(tracker.probabilities, softmax(logs), 1e-11)
    assert_allclose(tracker.log_likelihood, logsumexp(logs) + 2 * np.log(2 * np.pi * 1e30), 1e-11)
    parts = means[:, :, 0].reshape(4, 4), covariances[:, :, 0].reshape(4, 4, 4)
    assert_law(tracker.mean, tracker.covariance, moments(softmax(logs).ravel(), *parts), 1e-11)


def test_a_fix_rules_out_the_arrivals_before_it():
    tracker = run(LINE, [5, 13], [8, 19], 1)
    later = run(LINE | {"arrival_times": 16, "prior": [2, 2]}, [5, 13], [8, 19], 1)
    assert_allclose(tracker.probabilities, np.hstack([[[0], [0]], later.probabilities]))
    assert_allclose(tracker.log_likelihood, later.log_likelihood + np.log(4 / 8))
    assert_allclose(tracker.covariance, later.covariance)
    with pytest.raises(rp.ImpossibleEvidenceError, match="last possible arrival at 16"):
        tracker.update(16.5, 19, 1)
    assert_array_equal(tracker.update(17, NAN, NAN).probabilities, tracker.probabilities)


def test_a_target_that_stays_is_seen_at_its_destination():
    model = LINE | {"stays": True, "destination_covariance": 4}
    tracker = run(model, [20, 30], [21, 22], 2)
    weights = model["prior"] * norm.pdf(21.5, model["destinations"], np.sqrt(4 + 1))
    assert_allclose(tracker.probabilities, weights / weights.sum())
    forecast = tracker.forecast(1e6)
    assert_allclose(forecast.destination_means, [[21.2, 0], [20.8, 0]])
    assert_allclose(forecast.destination_covariances, 2 * [np.diag([0.8, 0])])
    # Between the arrival times, the one has stopped and the other is under way.
    between, moving = run(model, [14], [19], 2), model | {"arrival_times": 16, "prior": [2, 2]}
    stopped = norm.pdf(19, [20, 18], np.sqrt(4 + 2)) @ [1, 3] / 8
    total = stopped + np.exp(run(moving, [14], [19], 2).log_likelihood) / 2
    assert_allclose(between.arrival_probabilities[0], stopped / total)


def test_exact_fixes_repeat_or_contradict():
    tracker = run(LINE | UTM, [3, 7], [5.4e6 + 0.1, 5.4e6 + 9.3], 0)
    again = tracker.update(7, 5.4e6 + 9.3, 0)
    assert again.log_likelihood == tracker.log_likelihood
    assert_allclose(again.covariance, tracker.covariance, atol=1e-20)
    with pytest.raises(rp.ImpossibleEvidenceError, match="contradicts"):
        tracker.update(7, 5.4e6 + 9.301, 0)
    arrived = tracker.update(12, 5.4e6 + 18, 0)
    assert_array_equal(arrived.probabilities, [[0, 0], [1, 0]])
    assert_array_equal(tracker.update(12, 5.4e6 + 17, 0).arrival_probabilities, [0, 1])


def test_an_impossible_destination_has_no_path():
    forecast = DestinationFilter(**LINE | {"prior": [0, 1]}).forecast(99)
    assert_array_equal(forecast.destination_means, [[NAN, NAN], [18, 0]])
    assert_array_equal(forecast.standard_errors, 0)
    assert repr(forecast).startswith("DestinationForecast(means=[18.,  0.]")


@pytest.mark.parametrize("fixes", [0, 1, 30])
def test_saving_and_pickling_resume_the_track(fixes, tmp_path):
    model = PLANE | {"stays": True, "initial_covariance": [np.inf, np.inf, np.inf, 1]}
    tracker = run(model, np.arange(fixes) / 4, np.ones((fixes, 2)), 1)
    rp.save(tmp_path / "track", tracker)
    for copy in rp.load(tmp_path / "track"), pickle.loads(pickle.dumps(tracker)):
        assert repr(copy).encode("cp1252") == repr(tracker).encode()
        ours, theirs = (f.update(13, [19, 0], 1) for f in (tracker, copy))
        assert_allclose(ours.probabilities, theirs.probabilities, 1e-12)
        assert_allclose(ours.covariance, theirs.covariance, 1e-12, 1e-14)


def test_nothing_grows_with_the_history():
    sizes = [len(pickle.dumps(run(LINE, np.arange(n) / 20, np.ones(n), 1))) for n in (2, 100)]
    assert sizes[1] <= sizes[0]


@pytest.mark.parametrize("name", ["means", "roots", "flat", "log_weights", "orders"])
def test_a_damaged_state_is_refused(name):
    stored = DestinationFilter(**PLANE)._to_stored()
    stored.arrays[name] = stored.arrays[name][:, :1]
    with pytest.raises(ValueError, match=f"{name} must have shape"):
        DestinationFilter._from_stored(stored)


def test_timedeltas_count_in_seconds():
    model = LINE | {"arrival_times": np.array([12_000, 16_000], "m8[ms]")}
    tracker = run(model, [datetime.timedelta(seconds=2.5), np.timedelta64(4, "s")], [3, 5], 1)
    expected = run(LINE, [2.5, 4], [3, 5], 1).forecast(9)
    assert_array_equal(tracker.forecast(np.timedelta64(9, "s")).means, expected.means)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_array_forms(form, tmp_path):
    fix, times = (np.array([4, NAN]), np.array([[2, NAN], [NAN, NAN]]), np.eye(2, 4)), np.ones(2)
    tracker = DestinationFilter(**{name: form(array, tmp_path) for name, array in PLANE.items()})
    found = tracker.update(1, *(form(a, tmp_path) for a in fix)).forecast(form(9 * times, tmp_path))
    masked = np.ma.masked_greater([4, 9], 5)
    expected = DestinationFilter(**PLANE).update(1, masked, 2).forecast(9 * times)
    assert_array_equal(found.means, expected.means)


def test_later_changes_to_the_arguments_do_not_reach_the_filter():
    model = {name: array.copy() for name, array in PLANE.items()}
    tracker = DestinationFilter(**model)
    for array in model.values():
        array[...] = 7
    assert_array_equal(tracker.forecast(9).means, DestinationFilter(**PLANE).forecast(9).means)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"diffusion": [0, 0, 1, 0]}, "cannot steer"),
        ({"drift": 99 * np.eye(4)}, "overflow"),
        ({"initial_mean": [0, 0]}, r"initial_mean must have shape \(4,\)"),
        ({"initial_covariance": np.eye(2)}, "initial_covariance must"),
        ({"initial_covariance": NAN}, "initial_covariance is nan"),
        ({"destinations": []}, "destinations must"),
        ({"destinations": np.ones((2, 5)), "destination_matrix": None}, "state has only 4"),
        ({"destination_matrix": np.eye(4)}, r"destination_matrix must have shape \(2, 4\)"),
        ({"destination_covariance": [np.eye(2), -np.eye(2)]}, r"covariance\[1\].*indefinite"),
        ({"arrival_times": [5, 0]}, r"arrival_times\[1\] is 0"),
        ({"arrival_times": [datetime.datetime(2026, 1, 1)]}, "dates"),
        ({"prior": [1, 2, 3]}, "prior must have shape"),
        ({"prior": [0, 0]}, "prior is zero"),
        ({"stays": "no"}, "stays"),
    ],
)
def test_bad_models(change, message):
    with pytest.raises(ValueError, match=message):
        DestinationFilter(**PLANE | change)


@pytest.mark.parametrize(
    ("call", "arguments", "message"),
    [
        ("update", (1, [0, 0], 1), "already at 2"),
        ("update", (NAN, [0, 0], 1), "time must be finite"),
        ("update", (3, [[0, 0]], 1), "one fix"),
        ("update", (3, [0, np.inf], 1), r"y\[1\] is inf"),
        ("update", (3, [0, 1e200], 1), "overflows"),
        ("update", (3, [0, 0], [1, NAN]), r"observation_covariance\[1\] is nan"),
        ("update", (3, [0, 0], 1, np.eye(4)), "observation_matrix must"),
        ("forecast", ([3, 1],), r"times\[1\] is 1.0.*already at 2"),
    ],
)
def test_bad_calls(call, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(run(PLANE, [2], [[2, 0]], 1), call)(*arguments)


@pytest.mark.parametrize(("order", "warns"), [(2, False), (4, True)])
def test_a_fix_an_instant_before_an_arrival_warns_where_it_costs_digits(order, warns, recwarn):
    start = 1000 * np.eye(order)[0], np.eye(order)
    tracker = rp.gaussian.DestinationFilter(
        np.eye(order, k=1), np.eye(order)[-1], *start, [1010], [10], stays=True
    )
    tracker.update(9.999, 1010, 1).update(10, 1010, 1)
    assert [w.category for w in recwarn] == [rp.ConditioningWarning] * warns
