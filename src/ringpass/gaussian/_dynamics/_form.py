"""A model as the engine takes it; csrc/dynamics/job.h gives the equations."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from ..._common._arrays import FloatArray, allocate, frozen
from .. import _engine
from .._blocks import times
from .._observed import Observed, take


class Edges(NamedTuple):
    """``x' = offset + transition x + loading t + root u``, by member and by node or ring."""

    transition: Any = None
    offset: Any = None
    loading: Any = None
    root: Any = None

    def take(self, members: Any) -> Edges:
        return Edges(*(take(array, members) for array in self))


class Effort(NamedTuple):
    doubled: bool = False  # compute in twice the precision
    floors: FloatArray | None = None  # variances that stand in for exact observations


class Form(NamedTuple):
    d: int
    edges: Edges
    prior: Edges  # of the parameter t
    prior_weights: FloatArray  # 1, or 0 for a flat column of its root
    start: Edges = Edges()  # from t to the first node, unless that is t itself
    closed: bool = False
    prior_means: FloatArray | None = None  # of its u
    effort: Effort = Effort()

    def take(self, members: Any) -> Form:
        edges, prior, start = (part.take(members) for part in (self.edges, self.prior, self.start))
        weights, means = take(self.prior_weights, members), take(self.prior_means, members)
        return Form(self.d, edges, prior, weights, start, self.closed, means, self.effort)


@functools.lru_cache(16)
def _flat_prior(d: int) -> tuple[Edges, FloatArray]:
    return Edges(root=frozen(np.eye(d)[None, None])), frozen(np.zeros((1, 1, d)))


def ring_form(d: int, edges: Edges) -> Form:
    """Edges that lead back to the first node, on which nothing else is known."""
    return Form(d, edges, *_flat_prior(d), closed=True)


def with_distant_prior(form: Form) -> Form:
    """Move the prior's offset into the mean of its u, so that the posterior does not cancel it."""
    root, left = form.prior.root, form.prior.offset.copy()
    means = np.zeros(left.shape)
    for j in reversed(range(form.d)):
        if root[0, 0, j, j]:
            means[..., j] = left[..., j] / root[0, 0, j, j]
            left -= means[..., j, None] * root[..., j]
    offset = -_engine.residuals(None, root, means, form.prior.offset)
    return form._replace(prior=form.prior._replace(offset=offset), prior_means=means)


def condition(form: Form, observed: Observed, workers: int) -> tuple[Form, Any]:
    """The posterior as an open chain with a parameter, and the outcomes."""
    d = form.d
    nodes, rings = (observed.members, observed.nodes), (observed.members, observed.rings)
    transition, loading, root = allocate((3, *nodes, d, d))
    edges = Edges(transition, allocate((*nodes, d)), loading, root)
    prior, start = Edges(None, allocate((*rings, d)), None, allocate((*rings, d, d))), Edges()
    if form.start.transition is not None:
        transition, root = allocate((2, *rings, d, d))
        start = Edges(transition, allocate((*rings, d)), None, root)
    posterior = Form(d, edges, prior, allocate((*rings, d)), start)
    return posterior, _engine.run(form, observed, workers, posterior=posterior)


def colour(form: Form, observed: Observed, x: FloatArray, workers: int) -> None:
    """Turn standard normal deviates (copies, members, nodes, d) into draws of an open form."""
    firsts, start = observed.firsts(), form.start
    # Where t is not the first node it is the last, which then has no noise of its own.
    own = firsts if start.transition is None else observed.lasts()
    t = times(form.prior.root, x[:, :, own])
    if form.prior.offset is not None:
        t += form.prior.offset
    if start.transition is None:
        x[:, :, firsts] = t
    else:
        x[:, :, firsts] = (
            start.offset + times(start.transition, t) + times(start.root, x[:, :, firsts])
        )
    _engine.follow(form, observed, np.ascontiguousarray(t), x, workers)
