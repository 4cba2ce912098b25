"""A short run of the differential campaign, and a check of its reference."""

import runpy
from pathlib import Path

import mpmath
import numpy as np
import pytest
from support.gaussian import dense, random_blocks, ring_blocks

import ringpass as rp

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
pytestmark = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs long double")


@pytest.fixture(scope="module")
def campaign():
    return runpy.run_path(str(BENCHMARKS / "accuracy_gaussian.py"))


def test_errors_stay_in_proportion_to_the_condition_number(campaign):
    found = campaign["run"](200, 1)
    ratios = [value for key, value in found.items() if "epsilon" in key]
    assert len(ratios) == 9
    assert max(ratios) < 20
    assert found["wrongly refused"] == found["silently inaccurate"] == 0


def test_dynamics_keep_six_digits(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    found = runpy.run_path(str(BENCHMARKS / "accuracy_dynamics.py"))["run"](25, 1)
    assert found["wrongly refused"] == found["silently inaccurate"] == 0
    assert found["refused"] + found["warned"] < found["calls"] / 5


@pytest.mark.parametrize(
    ("seed", "index"),
    [
        (3, 124),
        (5, 189),
        (5, 231),
        (5, 636),
        (5, 2312),
        (6, 135),
        (6, 603),
        (6, 669),
        (21, 469),
        (21, 1107),
        (22, 296),
        (23, 3409),
        (32, 3657),
    ],
    ids=[
        "exact values between uncertain ends and short steps",
        "a stiff ring far from zero in faint data",
        "a bridge over steps of 1e3 and 1e-9",
        "a bridge that begins with a long step",
        "vague, correlated ends and exact values",
        "filtering towards a vague end",
        "the filler of a chain's last edge sets no scale",
        "filtering exact values towards a vague end",
        "a bridge under noise of rank one",
        "a long bridge to a vague velocity",
        "a bridge far from zero whose noise drives one component",
        "a variance that cancels by 1e10 at the last node",
        "a long step in data that misfit by 17 deviations",
    ],
)
def test_hard_dynamics_keep_six_digits(monkeypatch, seed, index):
    monkeypatch.syspath_prepend(BENCHMARKS)
    models = runpy.run_path(str(BENCHMARKS / "accuracy_dynamics.py"))["run_models"]
    counts, _ = models(range(index, index + 1), seed)
    assert counts["silently inaccurate"] == counts["refused"] == 0
    assert counts["warned"] < counts["calls"]


def test_data_1e10_deviations_from_singular_noise_get_a_warning(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    models = runpy.run_path(str(BENCHMARKS / "accuracy_dynamics.py"))["run_models"]
    counts, _ = models(range(532, 533), 21)
    assert counts["warned"] == counts["calls"] > 0


@pytest.mark.parametrize("index", [9135, 15166, 31203, 46965])
def test_batches_with_nearly_singular_noise_keep_their_log_likelihood(campaign, index):
    counts, _ = campaign["run_models"](range(index, index + 1), 0)
    assert counts["silently inaccurate"] == counts["refused"] == counts["warned"] == 0


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_the_reference_is_better_than_double(campaign, n):
    blocks = [np.round(b * 1024) / 1024 for b in random_blocks(np.random.default_rng(n), n, 2)]
    wide = [array.astype(np.longdouble) for array in (*blocks, np.ones((n, 2, 1)))]
    x, covariances, cross, _ = campaign["reduce_ring"](*wide)
    with mpmath.workdps(30):
        rows = (mpmath.matrix(dense(*blocks)) ** -1).tolist()
        inverse = np.array([[np.longdouble(str(entry)) for entry in row] for row in rows])
    assert np.abs(x.ravel() - inverse.sum(axis=1)).max() < 3e-17
    assert np.abs(np.array([covariances, cross]) - ring_blocks(inverse, 2)).max() < 3e-17


@pytest.mark.filterwarnings("ignore::ringpass.ConditioningWarning")
@pytest.mark.parametrize("d", [3, 6])
def test_badly_conditioned_blocks_do_not_square_the_error(campaign, backend, d):
    rng = np.random.default_rng(d)
    for memory in [1e-3, 1e-2] * 3:
        axes, turns = np.linalg.qr(rng.normal(size=(2, 20, d, d)))[0]
        weights = axes * np.append(1, np.full(d - 1, 1e8)) @ axes.swapaxes(1, 2)
        coupling = memory * turns.swapaxes(1, 2) @ weights
        precision = rp.RingPrecision(memory * coupling @ turns + np.roll(weights, 1, 0), coupling)
        arrays = precision.diagonal, precision.coupling, np.ones((20, d, 1))
        exact = campaign["Exact"](*(array.astype(np.longdouble) for array in arrays))
        assert exact.block_error(*precision.inverse_blocks()) < 4e-15 * exact.condition
