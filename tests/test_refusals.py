"""Mistakes in arguments that the tests of each part do not make."""

import datetime as dt
import zipfile

import numpy as np
import pandas as pd
import pytest

import ringpass as rp

X, Y = np.arange(8.0), np.sin(np.arange(8.0))
HOURS = pd.date_range("2020-01-01", periods=8, freq="3h", tz="UTC")
NAIVE = dt.datetime(2020, 1, 1)
NETWORK = rp.PairwiseNetwork([2, 2], [(0, 1)], [np.eye(2)])
START = [[0, 1], [0, 1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rp.fit_periodic(X, Y, 8, cutoff=dt.timedelta(1)), "cutoff must be a number"),
        (lambda: rp.fit_periodic(X, Y, 8, cutoff=1e-200), "cutoff"),
        (lambda: rp.fit_periodic(HOURS, Y, dt.timedelta(1))(NAIVE), "x has no time zone"),
        (lambda: rp.fit_periodic([NAIVE, *HOURS[1:]], Y, "day"), "mixes times that have a time"),
        (lambda: rp.smooth_periodic(Y, noise_variance=0), "noise_variance must be positive"),
        (lambda: rp.kronecker(np.eye(2), np.eye(2)).__array__(copy=False), "expanded"),
        (
            lambda: NETWORK.propagate([[0, -np.inf], [-np.inf, 0]], initial=START),
            "initial messages",
        ),
        (lambda: rp.plot.band(np.ones((2, 3, 4)), np.ones((2, 3, 4))), "one ring"),
        (lambda: rp.plot.band(rp.smooth_periodic([Y, Y], penalty=1)), "one series"),
    ],
)
def test_the_message_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_what_cannot_be_made_or_changed_by_hand():
    with pytest.raises(TypeError, match="fit_periodic"):
        rp.curves.PeriodicSpline()
    with pytest.raises(AttributeError):
        del NETWORK.states


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("knots", lambda knots: knots + 1, "starts in"),
        ("knots", lambda knots: knots[::-1], "must increase"),
        ("table", lambda table: -table, "positive variances"),
    ],
)
def test_a_damaged_curve(tmp_path, name, damage, message):
    rp.save(tmp_path / "curve.npz", rp.fit_periodic(X, Y, 8, sigma=1, cutoff=3))
    with np.load(tmp_path / "curve.npz") as arrays:
        np.savez(tmp_path / "damaged.npz", **dict(arrays) | {name: damage(arrays[name])})
    with pytest.raises(ValueError, match=message):
        rp.load(tmp_path / "damaged.npz")


def test_a_folder_is_not_loaded(tmp_path):
    (tmp_path / "model.npz").mkdir()
    with pytest.raises(ValueError, match="not an ordinary file"):
        rp.load(tmp_path / "model.npz")


def test_another_version_of_the_array_format(tmp_path):
    rp.save(tmp_path / "model.npz", NETWORK)
    with np.load(tmp_path / "model.npz") as arrays, zipfile.ZipFile(tmp_path / "2.npz", "w") as new:
        for name, array in arrays.items():
            with new.open(f"{name}.npy", "w") as entry:
                np.lib.format.write_array(entry, array, (2, 0))
    with pytest.raises(ValueError, match="version 1.0"):
        rp.load(tmp_path / "2.npz")
