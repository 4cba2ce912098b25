"""Gaussian smoothing and solving, beside statsmodels, SciPy and an unrolled Kalman smoother."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from harness import Row, Work, best_times, extra_memory, workers_row
from kalman_peer import compile_smoother
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace import kalman_smoother

import ringpass as rp

SIZES = [(1_000_000, 1), (50_000, 4), (5_000, 16)]  # n, d


class Workload:
    """Stable dynamics, seen through a dense matrix with correlated noise, and data from them."""

    def __init__(self, n: int, d: int, batch: tuple[int, ...] = (), gaps: float = 0) -> None:
        rng = np.random.default_rng(d)
        self.n, self.d = n, d
        self.transition = 0.9 * np.linalg.qr(rng.normal(size=(d, d)))[0]
        roots = rng.normal(size=(2, d, d))
        self.noise, self.errors = roots @ roots.swapaxes(1, 2) / d + 0.5 * np.eye(d)
        self.matrix = np.eye(d) + rng.normal(size=(d, d)) / (3 * d**0.5)
        x = self.ring().sample(size=batch, rng=rng)
        self.y = x @ self.matrix.T + rng.multivariate_normal(np.zeros(d), self.errors, x.shape[:-1])
        self.y[rng.random(self.y.shape) < gaps] = np.nan
        self.name = f"{' × '.join(f'{size:,}' for size in (*batch, n))} nodes, d = {d}"

    def ring(self) -> rp.GaussianRing:
        return rp.GaussianRing.from_periodic(self.transition, self.noise, self.n)

    def smooth(self, workers: int = 1) -> rp.gaussian.GaussianPosterior:
        """From the dynamics on, so that no earlier call has left anything behind."""
        return self.ring().smooth(self.y, self.errors, self.matrix, workers=workers)

    def kalman_smoother(self) -> Work:
        """The open chain, asked for no more than ringpass returns."""
        model = kalman_smoother.KalmanSmoother(self.d, self.d)
        model.bind(self.y)
        model["design"], model["obs_cov"] = self.matrix, self.errors
        model["transition"], model["state_cov"] = self.transition, self.noise
        model["selection"] = np.eye(self.d)
        model.initialize_known(np.zeros(self.d), np.eye(self.d))
        model.smoother_output = (
            kalman_smoother.SMOOTHER_STATE
            | kalman_smoother.SMOOTHER_STATE_COV
            | kalman_smoother.SMOOTHER_STATE_AUTOCOV
        )
        return model.smooth

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """A posterior precision that differs at every node."""
        prior = self.ring().precision
        weights = np.random.default_rng(0).uniform(0.5, 1.5, (self.n, 1, 1))
        information = self.matrix.T @ np.linalg.solve(self.errors, self.matrix)
        return prior.diagonal + weights * (information + information.T) / 2, prior.coupling.copy()


def smooth_row(work: Workload) -> Row:
    n, d, peer = work.n, work.d, work.kalman_smoother()
    chain = rp.GaussianRing.from_markov(work.transition, work.noise, n, np.zeros(d), np.eye(d))
    ours, theirs = chain.smooth(work.y, work.errors, work.matrix), peer()
    assert_allclose(ours.means, theirs.smoothed_state.T, atol=1e-7)
    assert_allclose(ours.covariances, theirs.smoothed_state_cov.T, atol=1e-7)
    assert_allclose(ours.log_likelihood, theirs.llf, rtol=1e-9)
    assert_allclose(work.smooth().means[500:-500], ours.means[500:-500], atol=1e-9)
    del ours, theirs, chain
    seconds, peer_seconds = best_times(work.smooth, peer)
    return Row(
        "Gaussian smooth",
        work.name,
        n,
        seconds,
        "statsmodels (chain)",
        peer_seconds,
        extra_memory=extra_memory(work.smooth),
    )


def kalman_row(rings: int, n: int, d: int, gaps: float, correlation: float = 0) -> Row:
    """One long ring or a batch of chains: an autoregression, or constant velocities.

    A `correlation` between the axes keeps ringpass from solving them one by one.
    """
    rng, m, start = np.random.default_rng(0), max(d // 2, 1), 10 * np.eye(d)
    dynamics = np.full((1, 1), 0.95), np.full((1, 1), 0.1)
    if d > 1:
        intensity = 0.05 * (correlation + (1 - correlation) * np.eye(m))
        dynamics = rp.gaussian.kinematic(1, intensity, dimensions=m)
    y = 3 * np.sin(np.arange(n) / 30)[:, None] + rng.normal(size=(rings, n, m))
    y[rng.random((rings, n)) < gaps] = np.nan
    model, inner = rp.GaussianRing.from_markov(*dynamics, n, 0, start), slice(None)
    if rings == 1:
        model, inner = rp.GaussianRing.from_periodic(*dynamics, n), slice(500, -500)
    ours, peer = (
        partial(model.smooth, y, 1, np.eye(m, d)),
        partial(compile_smoother(d, m), y, *dynamics, start),
    )
    assert_allclose(ours().means[:, inner], peer()[0][:, inner], atol=1e-9)
    assert_allclose(ours().covariances[:, inner], peer()[1][:, inner], atol=1e-9)
    seconds, peer_seconds = best_times(ours, peer)
    name = f"{rings:,} × {n:,} nodes, d = {d}{', a tenth missing' if gaps else ''}"
    if m > 1:
        name += f", {'correlated' if correlation else 'independent'} axes"
    return Row(
        "Gaussian smooth",
        name,
        rings * n,
        seconds,
        "unrolled Numba (chain)",
        peer_seconds,
        extra_memory=extra_memory(ours),
    )


def lower_bands(matrix: scipy.sparse.csr_array, count: int) -> np.ndarray:
    """LAPACK's storage, which leaves out the corner that closes the ring."""
    bands = np.zeros((count, matrix.shape[0]), order="F" if count > 2 else "C")
    for offset in range(count):
        bands[offset, : matrix.shape[0] - offset] = matrix.diagonal(-offset)
    return bands


def solve_rows(work: Workload) -> Iterator[Row]:
    n, d, b = work.n, work.d, work.y
    diagonal, coupling = work.blocks()
    matrix = rp.RingPrecision(diagonal, coupling).to_sparse()
    columns, bands = matrix.tocsc(), lower_bands(matrix, 2 * d)

    def ours() -> np.ndarray:
        return rp.RingPrecision(diagonal, coupling).solve(b)

    def splu() -> np.ndarray:
        return scipy.sparse.linalg.splu(columns).solve(b.ravel())

    def banded() -> np.ndarray:
        return scipy.linalg.solveh_banded(bands, b.ravel(), lower=True)

    assert_allclose(ours().ravel(), splu(), atol=1e-10)
    assert_allclose(ours()[500:-500], banded().reshape(n, d)[500:-500], atol=1e-10)
    for name, peer in ("splu (ring)", splu), ("solveh_banded (chain)", banded):
        seconds, peer_seconds = best_times(ours, peer, least=5)
        yield Row(
            "RingPrecision build and solve",
            work.name,
            n,
            seconds,
            name,
            peer_seconds,
        )


def threads_row(work: Workload, detail: str = "") -> Row:
    assert_array_equal(work.smooth(1).means, work.smooth(2).means)
    return workers_row("Gaussian smooth", work.name + detail, work.y.size // work.d, work.smooth)


def rows() -> Iterator[Row]:
    for n, d in SIZES:
        yield smooth_row(Workload(n, d))
    yield kalman_row(1, 1_000_000, 1, 0)
    yield kalman_row(1, 1_000_000, 1, 0.1)
    yield kalman_row(1, 100_000, 4, 0.1)
    yield kalman_row(1, 100_000, 4, 0.1, correlation=0.5)
    yield kalman_row(2048, 128, 2, 0.1)
    for n, d in SIZES:
        yield from solve_rows(Workload(n, d))
    yield threads_row(Workload(128, 4, (4096,), gaps=0.1), ", a tenth missing")
    yield threads_row(Workload(1_000_000, 4))
