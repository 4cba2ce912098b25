"""What fit_periodic takes, what its results look like, and what it refuses."""

import datetime as dt
import pickle
import signal
import sys
import threading
import tracemalloc
from zoneinfo import ZoneInfo

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ringpass as rp

X = np.arange(48) / 16
Y = np.round(64 * (np.sin(2 * np.pi * X) + np.random.default_rng(0).normal(0, 0.3, (6, 48))).T) / 64
AT = np.array([0.1, 0.5, 7.25])
DATES = pd.date_range("2011-01-01", periods=48, freq="23D", name="time")


def grid():
    coords = {"time": DATES, "lat": ("lat", [47.0, 48.0], {"units": "°N"}), "lon": list("abc")}
    values = Y.reshape(48, 2, 3).copy()
    values[:, 1, 0] = np.nan
    return xr.DataArray(values, coords, ["time", "lat", "lon"], "heat", {"units": "K"})


def test_results_put_the_axes_of_x_in_place_of_axis():
    y, at = np.moveaxis(Y.reshape(48, 2, 3), 0, 1), np.linspace(0, 1, 20).reshape(4, 5)
    curve, alone = rp.fit_periodic(X, y, 1, axis=-2), rp.fit_periodic(X, y[1, :, 2], 1)
    assert_allclose(curve(at)[1, ..., 2], alone(at), 0, 1e-7)
    assert_allclose(curve.interval(at)[1][1, ..., 2], alone.interval(at)[1], 0, 1e-7)
    assert (curve.cutoff.shape, curve(0.5).shape, curve([]).shape) == ((2, 3), (2, 3), (2, 0, 3))
    assert curve.sample(at, (7, 1)).shape == (7, 1, 2, 4, 5, 3)
    assert curve.sample(at, 0).shape == (0, 2, 4, 5, 3)
    for value in (
        alone(0.5),
        alone.standard_errors(0),
        *alone.interval(0),
        alone.sample(0),
        alone.cutoff,
    ):
        assert isinstance(value, float)
    assert_array_equal(np.isnan(alone.standard_errors([0, np.nan])), [False, True])
    assert rp.fit_periodic(X, Y[:, :0], 1)(AT).shape == (3, 0)


def test_workers_change_no_bit():
    y = np.random.default_rng(0).normal(size=(48, 600)) + Y[:, :1]
    one, two = (rp.fit_periodic(X, y, 1, workers=workers) for workers in (1, 2))
    assert_array_equal(one(AT), two(AT))
    assert_array_equal(one.sample(X, 20, 0), two.sample(X, 20, 0, workers=2))


@pytest.mark.skipif(sys.platform == "win32", reason="needs pthread_kill")
def test_ctrl_c_stops_the_other_threads(monkeypatch):
    """The first block to start interrupts the call, after which no block may finish."""
    fit_rows, first, finished = rp.curves._fit.fit_rows, threading.Lock(), []

    def interrupting(*arguments):
        if first.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        rp.curves._blocks._thread.ended.wait(10)
        finished.append(fit_rows(*arguments))

    monkeypatch.setattr(rp.curves._fit, "fit_rows", interrupting)
    with pytest.raises(KeyboardInterrupt):
        rp.fit_periodic(X, np.tile(Y, 200), 1, workers=2)
    assert finished == []


@pytest.mark.parametrize("family", ["gaussian", "student", "binomial", "poisson"])
def test_series_with_too_few_values_give_nan_and_one_warning(family):
    y = np.ma.masked_array(Y > 0, np.zeros(Y.shape, bool))
    y[:, 1] = y[2:, 4] = np.ma.masked
    with pytest.warns(UserWarning, match=r"2 of 6 series, first y\[:, 1\]") as caught:
        curve = rp.fit_periodic(X, y, 1, family=family, cutoff=0.5 if family == "student" else None)
    assert [warning.filename for warning in caught] == [__file__]
    for values in curve(AT), *curve.interval(AT), curve.sample(AT), curve.cutoff[None]:
        assert (np.isnan(values) == [0, 1, 0, 0, 1, 0]).all()


@pytest.mark.parametrize(
    ("x", "y", "family"),
    [
        ([], [], "gaussian"),
        ([np.nan] * 9, range(9), "gaussian"),
        (range(9), range(9), "gaussian"),  # all at one phase
        (X, 0 * X, "poisson"),
        (X, 0 * X + 1, "binomial"),
    ],
)
def test_a_lone_series_without_a_curve(x, y, family):
    with pytest.warns(UserWarning, match="too few values in y,"):
        assert np.isnan(rp.fit_periodic(x, y, 1, family=family)(AT)).all()


def test_one_value_is_enough_if_nothing_is_estimated():
    curve = rp.fit_periodic([0.3], [5], 1, sigma=2, cutoff=1, correlation=0.5)
    assert_allclose(
        [curve(0.8), curve.standard_errors(0.3), curve.log_likelihood], [5, 2, 0], 0, 1e-9
    )


def test_years_follow_the_calendar():
    days = np.where(DATES.is_leap_year, 366, 365)
    years = DATES.year + (DATES.day_of_year - 1) / days
    curve = rp.fit_periodic(DATES, Y[:, 0], "year", cutoff=pd.Timedelta(days=90))
    plain = rp.fit_periodic(years, Y[:, 0], 1, cutoff=90 / 365.2425)
    assert_allclose(curve(DATES), plain(years), 0, 1e-9)
    assert_allclose(curve.derivative(DATES), plain.derivative(years) / days, 0, 1e-9)
    assert_allclose([curve("1600-01-01"), curve(np.datetime64("2999"))], plain(0), 0, 1e-9)
    assert (curve.cutoff, curve.period) == (np.timedelta64(90, "D"), "year")


@pytest.mark.parametrize(
    "convert",
    [
        pd.Series,
        list,
        lambda t: t.to_numpy("M8[ns]"),
        lambda t: t.to_numpy().astype("M8[D]"),
        lambda t: t.to_period("D"),
        lambda t: t.strftime("%Y-%m-%d"),
        lambda t: list(t.date),
        lambda t: t - pd.Timestamp(0),
        xr.DataArray,
    ],
)
def test_every_form_of_datetime(convert):
    period, at = dt.timedelta(days=368), convert(DATES[:5])
    plain = rp.fit_periodic(23 * np.arange(48), Y[:, 0], 368)
    curve = rp.fit_periodic(convert(DATES), Y[:, 0], period)
    assert_allclose(curve(at), plain(23 * np.arange(5)), 0, 1e-6)
    assert_allclose(curve.cutoff / np.timedelta64(1, "D"), plain.cutoff, 1e-6)


def test_large_integers_keep_their_phase():
    plain, far = (rp.fit_periodic(np.arange(48) + start, Y, 16) for start in (0, 2**60))
    assert_array_equal(far(np.arange(5) + 2**60), plain(np.arange(5)))


def test_a_stacked_grid_unstacks():
    y = grid().fillna(0).stack(cell=["lat", "lon"])
    found = rp.fit_periodic(y.time, y, "year")(y.time).unstack()
    xr.testing.assert_allclose(found, rp.fit_periodic(y.time, y.unstack(), "year")(y.time))


def test_nat_is_a_gap():
    expected = rp.fit_periodic(DATES[1:], Y[1:, 0], "year")(DATES)
    masked = np.ma.masked_array(DATES.to_numpy(), np.arange(48) == 0)
    for x in DATES.where(np.arange(48) > 0), [None, *DATES[1:]], [pd.NaT, *DATES[1:]], masked:
        curve = rp.fit_periodic(x, Y[:, 0], "year")
        assert_array_equal(curve(x), np.r_[np.nan, expected[1:]])


@pytest.mark.parametrize("with_pandas", [True, False])
def test_days_follow_the_local_clock_and_timedeltas_do_not(monkeypatch, with_pandas):
    zone = ZoneInfo("America/Los_Angeles")
    times = pd.date_range("2021-10-30", periods=400, freq="h", tz=zone)
    y, noon = (
        np.cos(2 * np.pi * times.hour.to_numpy() / 24),
        dt.datetime(2022, 7, 1, 19, tzinfo=dt.UTC),
    )
    elapsed = np.cos(2 * np.pi * np.arange(400) / 24)
    if not with_pandas:
        times = list(times.to_pydatetime())
        monkeypatch.delitem(sys.modules, "pandas")
    curve = pickle.loads(pickle.dumps(rp.fit_periodic(times, y, "day")))
    assert_allclose(curve(times), y, 0, 1e-6)
    assert_allclose(
        [curve(noon), curve("2022-01-01T12:00"), curve(dt.timedelta(hours=12))], -1, 1e-6
    )
    assert_allclose(rp.fit_periodic(times, elapsed, dt.timedelta(days=1))(times), elapsed, 0, 1e-6)


def test_pandas_labels():
    frame = pd.DataFrame(Y[:, :2], DATES, pd.Index(["a", "b"], name="station"))
    curve, plain = (rp.fit_periodic(DATES, y, "year") for y in (frame, Y[:, :2]))
    expected = pd.DataFrame(plain(DATES), DATES, frame.columns)
    pd.testing.assert_frame_equal(curve(DATES), expected)
    pd.testing.assert_frame_equal(
        rp.fit_periodic(DATES, frame.T, "year", axis=1)(DATES), expected.T
    )
    assert curve.correlation["b"] == plain.correlation[1]
    assert curve.cutoff["b"] == plain.cutoff[1]
    assert curve("2011-01-01")["a"] == expected.a.iloc[0]
    table = frame.reset_index().set_index(np.arange(48)[::-1]).astype({"a": "Float64"})
    lower, _ = rp.fit_periodic(table.time, table.a, "year").interval(table.time)
    assert (lower.name, list(lower.index)) == ("a", list(table.index))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_grid_keeps_its_labels_and_loses_only_its_empty_cell(lazy):
    y = grid().chunk(time=10, lat=1) if lazy else grid()
    with pytest.warns(UserWarning, match="too few values") as caught:
        curve = rp.fit_periodic(y.time, y, "year")
        found = curve(y.time)
        assert (found.chunks is not None) == lazy
        found = found.compute()
    assert len(caught) == 1
    xr.testing.assert_identical(found.isnull(), grid().isnull())
    assert found.attrs == y.attrs
    assert_allclose(found[:, 0, 2], rp.fit_periodic(DATES, Y[:, 2], "year")(DATES), 0, 1e-7)
    assert curve.cutoff.dims == ("lat", "lon")
    assert curve.sample(DATES[:3], 2).dims == ("draw", "time", "lat", "lon")
    assert curve("2020-01-01").dims == ("lat", "lon")


def test_dimensions_go_by_name():
    y = grid().fillna(1 + grid()[:, 0, 0].drop_vars(["lat", "lon"]))
    sigma = xr.DataArray([1.0, 2, 3], dims="lon")
    expected = rp.fit_periodic(DATES, y, "year", sigma=[[[1, 2, 3]]]).standard_errors(DATES)
    turned = y.transpose("lon", "time", "lat")
    for x, options in (y.time, {}), (DATES, {"axis": "time"}):
        found = rp.fit_periodic(x, turned, "year", sigma=sigma, **options).standard_errors(DATES)
        xr.testing.assert_allclose(found, expected.transpose(*turned.dims), rtol=1e-6)


@pytest.mark.parametrize("sigma", [None, 0.3, X + 1, da.from_array(Y**2 + 1, (7, 5))])
@pytest.mark.parametrize("shared", [False, True])
def test_dask_is_lazy_and_agrees(sigma, shared):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = rp.fit_periodic(X, da.from_array(Y, (48, 2)), 1, sigma=sigma, shared=shared)
        results = (
            lazy(AT),
            *lazy.interval(AT),
            lazy.derivative(0.5),
            lazy.cutoff,
            lazy.sample(AT, 2),
        )
        assert "lazy" in repr(lazy)
    (sigma,), (*found, draws) = dask.compute(sigma), dask.compute(*results)
    curve = rp.fit_periodic(X, Y, 1, sigma=sigma, shared=shared)
    expected = curve(AT), *curve.interval(AT), curve.derivative(0.5), curve.cutoff
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, 0, 1e-6)
        assert np.shape(one) == np.shape(other)
    errors = (draws - curve(AT)) / curve.standard_errors(AT)
    assert len(np.unique(errors.round(5))) == errors.size
    assert_array_equal(lazy.compute()(AT), found[0])
    assert_array_equal(lazy.persist()(AT), found[0])


@pytest.mark.filterwarnings("ignore:too few values")
@pytest.mark.parametrize("kind", ["array", "series", "frame", "grid", "stacked", "lazy"])
def test_a_curve_saves_pickles_and_prints(tmp_path, kind):
    columns = pd.MultiIndex.from_product([["höhe", "b"], [1, 2, 3]], names=["what", "where"])
    y = {
        "array": Y[:, 0],
        "series": pd.Series(Y[:, 0], name=("a", 1)),
        "frame": pd.DataFrame(Y, columns=columns),
        "grid": grid().assign_coords(issued=np.datetime64("2020-01-01", "ns")),
        "stacked": grid().stack(cell=["lat", "lon"]),
        "lazy": grid().chunk(lon=1),
    }[kind]
    curve = rp.fit_periodic(DATES, y, "year", order=3)
    rp.save(tmp_path / "curve.npz", curve)
    same = {"array": assert_array_equal, "series": pd.testing.assert_series_equal}
    same = {**same, "frame": pd.testing.assert_frame_equal}.get(kind, xr.testing.assert_identical)
    for copy in rp.load(tmp_path / "curve.npz"), pickle.loads(pickle.dumps(curve)):
        same(copy(DATES), curve(DATES))
        same(copy.standard_errors(DATES), curve.standard_errors(DATES))
        assert repr(copy).encode("cp1252") == repr(curve.compute()).encode("cp1252")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": 3}, "does not fit the knots"),
        ({"axis": 2}, "does not fit the knots"),
        ({"family": "gamma"}, "family must be"),
        ({"period": ["number", 0, None]}, "period must be positive"),
        ({"period": ["day", 86400, "Nowhere/Land"]}, "tz database"),
        ({"labels": None}, "damaged"),
    ],
)
def test_a_damaged_curve_is_refused(change, message):
    stored = rp.fit_periodic(X, Y, 1, cutoff=1)._to_stored()
    with pytest.raises(ValueError, match=message):
        rp.curves.PeriodicSpline._from_stored(stored._replace(settings=stored.settings | change))


def broken(value):
    y = np.ones((48, 4))
    y[5, 3] = value
    return y


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": Y}, "x must be one-dimensional"),
        ({"x": X[1:]}, "x has 47 values, but y"),
        ({"x": np.r_[np.inf, X[1:]]}, r"x\[0\] is inf"),
        ({"x": ["soon"] * 48}, "numbers or datetimes"),
        ({"y": broken(np.inf)}, r"y\[5, 3\] is inf"),
        ({"y": da.from_array(broken(np.inf), (48, 2))}, r"y\[5, 3\] is inf"),
        ({"y": grid().to_dataset()}, "y is a Dataset"),
        ({"y": 1.0}, "y has 0 dimensions"),
        ({"y": grid(), "axis": "day"}, "dimensions"),
        ({"period": 0}, "period must be positive"),
        ({"period": "year"}, "x holds numbers"),
        ({"x": DATES}, "x holds datetimes, so period"),
        ({"x": DATES, "period": np.timedelta64(1, "M")}, "fixed length"),
        ({"x": DATES, "period": "year", "cutoff": 30}, "cutoff must be a timedelta"),
        ({"x": ["2020-01-01T00:00+01:00", "2020-07-01T00:00+02:00"], "period": "day"}, "mixes"),
        ({"cutoff": -1}, "cutoff must be positive"),
        ({"correlation": 1}, "correlation must be above"),
        ({"order": 4}, "order must be"),
        ({"family": "normal"}, "family must be"),
        ({"sigma": [1, 2]}, "sigma of shape"),
        ({"y": broken(1), "sigma": broken(0)}, r"sigma is 0 at y\[5, 3\]"),
        ({"y": broken(1), "sigma": broken(np.nan)}, r"sigma is nan at y\[5, 3\]"),
        ({"trials": 2}, "trials is for"),
        ({"family": "poisson", "sigma": 1}, "sigma is not for"),
        ({"family": "poisson", "y": broken(0.5)}, r"y\[5, 3\] is 0.5; .* takes counts"),
        ({"family": "binomial", "y": broken(2)}, "cannot exceed trials"),
        ({"family": "binomial", "y": broken(1), "trials": 1.5}, "trials is 1.5"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        np.asarray(rp.fit_periodic(**{"x": X, "y": Y, "period": 1} | options).cutoff)


def test_a_curve_refuses_positions_of_another_kind():
    numbers, dates = rp.fit_periodic(X, Y, 1), rp.fit_periodic(DATES, Y, "year")
    with pytest.raises(ValueError, match="fitted to numbers"):
        numbers(DATES)
    with pytest.raises(ValueError, match="fitted to datetimes"):
        dates(X)
    with pytest.raises(ValueError, match="x has a time zone"):
        dates(DATES.tz_localize("UTC"))
    with pytest.raises(ValueError, match="level must be"):
        numbers.interval(X, 95)


def test_memory_for_each_distinct_phase():
    x, y = np.random.default_rng(0).random((2, 500_000))
    tracemalloc.start()
    try:
        rp.fit_periodic(x, y, 1, cutoff=0.1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 320 * len(x)
