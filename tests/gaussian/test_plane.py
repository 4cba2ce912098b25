"""Nodes of two dimensions with one observation have a kernel that hands odd tiles back."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from ringpass import GaussianRing
from ringpass.gaussian import kinematic

pytestmark = pytest.mark.filterwarnings("error")
N = 75


def conditioned(transition, noise, offset, y, sensed):
    """From the joint law of all nodes, which start from a standard normal."""
    recursion = np.eye(2 * N)
    recursion[2:, :-2] -= block_diag(*transition)
    response = np.linalg.inv(recursion)
    mean = response @ np.append([0, 0], offset)
    prior = response @ block_diag(np.eye(2), *noise) @ response.T
    seen = ~np.isnan(y)
    matrix = np.kron(np.eye(N), sensed)[seen]
    spread = matrix @ prior @ matrix.T + np.eye(seen.sum())
    gain = np.linalg.solve(spread, matrix @ prior).T
    posterior = (prior - gain @ matrix @ prior).reshape(N, 2, N, 2)
    nodes = np.arange(N)
    return (
        (mean + gain @ (y[seen] - matrix @ mean)).reshape(N, 2),
        posterior[nodes, :, nodes],
        posterior[nodes, :, np.roll(nodes, -1)],
        multivariate_normal(matrix @ mean, spread).logpdf(y[seen]),
    )


@pytest.mark.parametrize("unit", [1, 1e-100, 1e100])
@pytest.mark.parametrize("sensed", [[1, 0], [0, 1], [0.3, -2]])
@pytest.mark.parametrize("kind", ["track", "equal times", "turning", "reset"])
def test_against_the_joint_law(backend, kind, sensed, unit):
    rng = np.random.default_rng(0)
    steps = rng.uniform(0.05, 0.2, N - 1)
    if kind == "equal times":
        steps[rng.random(N - 1) < 0.4] = steps[-1] = 0
    transition, noise = kinematic(steps, 1.0)
    if kind == "turning":
        transition[:, 1, 0] = -steps
    if kind == "reset":
        transition[::20, :, 0] = 0
    offset, y = rng.normal(size=(N - 1, 2)) / 9, rng.normal(size=(5, N))
    y[rng.random(y.shape) < 0.2] = y[1, 30:] = y[2, :40] = np.nan

    ring = GaussianRing.from_markov(
        transition, noise * unit**2, N, 0, np.eye(2) * unit**2, offset * unit
    )
    found = ring.smooth(y[..., None] * unit, unit**2, sensed)
    for i, values in enumerate(y):
        means, covariances, cross, log_likelihood = conditioned(
            transition, noise, offset, values, sensed
        )
        assert_allclose(found.means[i] / unit, means, atol=1e-10)
        assert_allclose(found.covariances[i] / unit**2, covariances, 1e-10, 1e-11)
        assert_allclose(found.cross_covariances[i] / unit**2, cross, 1e-10, 1e-11)
        jacobian = np.isfinite(values).sum() * np.log(unit)
        assert_allclose(found.log_likelihood[i] + jacobian, log_likelihood, 1e-11)
