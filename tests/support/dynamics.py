"""Asking how the engine for dynamics went, and comparing its answers."""

import numpy as np
from numpy.testing import assert_allclose

from ringpass import GaussianRing
from ringpass.gaussian._dynamics._solving import solve
from ringpass.gaussian._observed import observe

FIELDS = "means", "covariances", "cross_covariances", "log_likelihood"


def flat(d):
    return np.diag([np.inf] * d)


def route(ring, y, noise, matrix=None):
    """How the engine smoothed."""
    observed = observe(ring._prior, y, noise, matrix, None)
    shape = observed.members, observed.nodes, ring.d
    return solve(ring._prior, observed, 1, np.empty(shape), *np.empty((2, *shape, ring.d)))


def assert_same(found, expected, tolerance=1e-10, at=()):
    for name in FIELDS:
        assert_allclose(
            np.asarray(getattr(found, name))[at], getattr(expected, name), tolerance, tolerance
        )


def as_precision(ring):
    return GaussianRing(ring.precision.diagonal, ring.precision.coupling, mean=ring.mean)
