"""Filtering under a whole ring's prior.

Given its first node, or a bridge its last, every model is a Markov chain. The filter follows that
chain, and learns about the given node as it goes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._common._arrays import FloatArray, allocate
from ..._common._errors import NotPositiveDefiniteError
from .. import _engine
from .._observed import Observed
from .._priors import Prior
from .._results import GaussianFiltering
from ._form import Edges, Effort, Form
from ._inference import closures, open_form
from ._models import Dynamics
from ._solving import greater_efforts, is_rough, refuse_impossible, solve, warn_if_rough

_SINGULAR = 64 * float(np.finfo(float).eps)  # an eigenvalue at unit diagonal, for each dimension


def _filter(
    form: Form, observed: Observed, path: Any, improper: Any, workers: int
) -> GaussianFiltering:
    """Filter the states less `path`."""
    shape = (*observed.batch, observed.nodes, form.d)
    means, covariances = allocate(shape), allocate((*shape, form.d))
    centred = observed if path is None else observed.about(path)
    outcomes = _engine.run(form, centred, workers, means, covariances, filtering=True)
    if observed.y is not None and np.isinf(observed.y).any():
        observed.refuse_overflow()
    for effort in greater_efforts(form, observed):
        if not is_rough(outcomes).any() or (
            effort.floors is not None and outcomes["repeats"].any()
        ):
            break
        harder = form._replace(effort=effort)
        outcomes = _engine.run(harder, centred, workers, means, covariances, filtering=True)
    if path is not None:
        means += path.reshape(shape)
    values = -(outcomes["squares"] + outcomes["volume"]) / 2
    ends = covariances.reshape(observed.members, observed.nodes, form.d**2)[:, observed.lasts()]
    if not np.isfinite(values).all() or not np.isfinite(ends[outcomes["free"] == 0]).all():
        observed.refuse_overflow()
    warn_if_rough(observed, outcomes)
    values = observed.per_ring(np.where(improper | (outcomes["free"] > 0), np.nan, values))
    none = improper.size and improper.all()
    return GaussianFiltering(means, covariances, None if none else values)


@np.errstate(all="ignore")
def filter_dynamics(model: Dynamics, observed: Observed, workers: int) -> GaussianFiltering:
    # Smoothing tells what to refuse, where to measure the states from, and if doubles will do.
    outcomes, path, _, effort = solve(model, observed, workers)
    refuse_impossible(model.form(observed, None, workers), observed, outcomes)
    improper = np.isnan(closures(model, observed, workers))
    form = open_form(model, observed, path, workers)._replace(effort=Effort(effort.doubled))
    return _filter(form, observed, path, improper, workers)


def _first_node(rest: FloatArray, own: FloatArray, singular: bool) -> tuple[FloatArray, FloatArray]:
    """An upper triangular root of the inverse of `rest`, and zero weights for its flat columns."""
    d, rest = len(rest), rest.copy()
    root, weights = np.eye(d), np.ones(d)
    for j in range(d):
        if singular and rest[j, j] <= _SINGULAR * d * (root[:, j] ** 2 @ np.diagonal(own)):
            weights[j] = 0
            continue
        step = rest[j, j + 1 :] / rest[j, j]
        root[:, j + 1 :] -= np.outer(root[:, j], step)
        rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], step)
        root[:, j] /= np.sqrt(rest[j, j])
    return root, weights


def _precision_form(prior: Prior, observed: Observed, improper: Any) -> Form:
    d, lengths = prior.d, observed.ring_lengths()
    transition, loading, root = np.zeros((3, 1, observed.nodes, d, d))
    first_root, weights = np.empty((1, len(lengths), d, d)), np.empty((1, len(lengths), d))
    for ring, (first, n) in enumerate(zip(observed.firsts(), lengths, strict=True)):
        edges = Edges(transition[0, first:], None, loading[0, first:], root[0, first:])
        rest = np.empty((d, d))
        failed = _engine.precision_edges(prior.diagonal[None], prior.coupling[None], n, edges, rest)
        if failed >= 0:
            raise NotPositiveDefiniteError(
                "filter needs a prior that is positive definite once its first node is given, but "
                f"this one then still leaves node {failed} free; smooth does not need that"
            )
        first_root[0, ring], weights[0, ring] = _first_node(rest, prior.diagonal[0], improper[ring])
    return Form(d, Edges(transition, None, loading, root), Edges(root=first_root), weights)


@np.errstate(all="ignore")
def filter_precision(
    prior: Prior, observed: Observed, log_determinants: FloatArray, workers: int
) -> GaussianFiltering:
    """`log_determinants` are the prior's, and NaN where it is singular."""
    improper, path = np.isnan(log_determinants), None
    if prior.mean is not None:
        shape = observed.members, observed.nodes, prior.d
        path = np.ascontiguousarray(np.broadcast_to(prior.mean, shape))
    return _filter(_precision_form(prior, observed, improper), observed, path, improper, workers)
