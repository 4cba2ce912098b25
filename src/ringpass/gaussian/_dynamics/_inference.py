"""Smoothing, likelihoods and draws for dynamics."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._common._arrays import FloatArray, allocate
from ..._common._errors import ConditioningWarning
from .. import _engine
from .._observed import Observed
from .._outputs import Buffers, fill, standard_normal
from .._results import GaussianPosterior
from .._system import warn
from ._closure import log_closures
from ._form import Effort, Form, colour, condition
from ._models import Dynamics, Markov, Periodic
from ._solving import Solution, check, is_rough, refuse_free, solve

_GAINS_AT_ONCE = 1 << 20  # numbers in each of a posterior's stacks while a batch is drawn from


def closures(model: Dynamics, observed: Observed, workers: int) -> FloatArray:
    """What each ring's log-likelihood has beyond the engine's integral; NaN if it is improper."""
    if not isinstance(model, Periodic):
        return np.zeros(observed.rings)
    values, error = log_closures(model, observed, workers)
    if error > _engine.ROOT_ERROR and observed.y is not None:
        warn(
            "the periodic dynamics all but leave a direction free, so the log-likelihood may have "
            "fewer than six correct digits",
            ConditioningWarning,
        )
    return values


def _require_proper(model: Dynamics, observed: Observed, constants: FloatArray) -> None:
    """Rounding could make an improper ring without any observation look merely vague."""
    if model.closed and np.isnan(constants).any():
        blind: Any = np.ones((1, observed.rings), bool)
        if observed.y is not None:
            blind = np.logical_and.reduceat(np.isnan(observed.y), observed.firsts(), 1).all(axis=2)
        refuse_free(model, observed, blind & np.isnan(constants))


def open_form(model: Dynamics, observed: Observed, path: FloatArray | None, workers: int) -> Form:
    """The prior as a chain with a parameter, which a filter can follow."""
    form = model.form(observed, path, workers)
    if not form.closed:
        return form
    batch = () if form.edges.offset is None else (len(form.edges.offset),)
    unobserved = Observed(observed.nodes, batch, observed.lengths)
    opened, outcomes = condition(form, unobserved, workers)
    # Rounding may have hidden what determines a direction, unless the ring is known to leave one.
    hidden = (outcomes["free"] > 0) & ~np.isnan(closures(model, unobserved, workers))
    if (is_rough(outcomes) | hidden).any():
        opened, _ = condition(form._replace(effort=Effort(doubled=True)), unobserved, workers)
    return opened


def likelihoods(
    model: Dynamics, observed: Observed, solution: Solution, constants: FloatArray, workers: int
) -> float | FloatArray | None:
    if model.closed and constants.size and np.isnan(constants).all():
        return None
    outcomes = solution.outcomes
    values = constants - (outcomes["squares"] + outcomes["volume"]) / 2
    if observed.exact and outcomes["repeats"].any():
        # Of two exact values that say the same, the later adds nothing. That needs their order.
        form = open_form(model, observed, None, workers)
        ordered = _engine.run(form, observed, workers, filtering=True)
        values = 0 * constants - (ordered["squares"] + ordered["volume"]) / 2
    return observed.per_ring(values)  # type: ignore[no-any-return]


def _checked(model: Dynamics, observed: Observed, workers: int, *outputs: FloatArray) -> Any:
    constants = closures(model, observed, workers)
    _require_proper(model, observed, constants)
    solution = solve(model, observed, workers, *outputs)
    check(model, observed, solution.outcomes)
    return solution, constants


def log_likelihood(model: Dynamics, observed: Observed, workers: int) -> float | FloatArray | None:
    solution, constants = _checked(model, observed, workers)
    return likelihoods(model, observed, solution, constants, workers)


def _require_finite(observed: Observed, *outputs: FloatArray) -> None:
    """What overflows stays so, to the last node of its ring."""
    last = -1 if observed.lengths is None else observed.lasts()
    if not all(np.isfinite(array[:, last]).all() for array in outputs):
        observed.refuse_overflow()


def _zeroed(observed: Observed) -> Observed:
    return observed if observed.y is None else observed._replace(y=0 * observed.y)


def _shared_covariances(
    model: Dynamics, observed: Observed, solution: Solution, workers: int
) -> Any:
    """The two covariances of a batch's first member, which do not depend on any mean."""
    one, centred = _zeroed(observed.take(slice(1))), model.centred()
    blocks = allocate((2, 1, observed.nodes, model.d, model.d))
    outcomes = solve(centred, one, workers, allocate(blocks.shape[1:-1]), *blocks).outcomes
    if not is_rough(solution.outcomes).any():  # or that has been said
        check(centred, one, outcomes)
    return blocks


def smooth(
    model: Dynamics, observed: Observed, out: list[FloatArray | None], workers: int
) -> GaussianPosterior:
    buffers, d = Buffers(*out), model.d
    shape, flat = (*observed.batch, observed.nodes, d), (observed.members, observed.nodes, d)
    means = fill(buffers.means, shape)
    if observed.shares_gaps():
        solution, constants = _checked(model, observed, workers, means.reshape(flat))
        blocks = _shared_covariances(model, observed, solution, workers)
        covariances, cross = buffers.shared(blocks[:, 0], (*shape, d))
    else:
        covariances, cross = buffers.blocks((*shape, d))
        blocks = covariances.reshape(*flat, d), cross.reshape(*flat, d)
        solution, constants = _checked(model, observed, workers, means.reshape(flat), *blocks)
    _require_finite(observed, means.reshape(flat), blocks[0])
    value = likelihoods(model, observed, solution, constants, workers)
    return GaussianPosterior(means, covariances, cross, value)


@np.errstate(all="ignore")
def prior_mean(model: Dynamics, observed: Observed) -> FloatArray:
    """By member and node."""
    mean: FloatArray = allocate((observed.members, observed.nodes, model.d))
    if isinstance(model, Markov):
        mean.fill(0)
        colour(model.form(observed, None, 1), observed, mean[None], 1)
    else:
        _require_proper(model, observed, closures(model, observed, 1))
        solve(model, observed, 1, mean)
    return mean


@np.errstate(all="ignore")
def sample(
    model: Dynamics,
    observed: Observed,
    size: tuple[int, ...],
    rng: np.random.Generator,
    workers: int,
) -> FloatArray:
    draws = standard_normal(rng, (*size, *observed.batch, observed.nodes, model.d))
    if not draws.size:
        return draws
    x = draws.reshape(math.prod(size), observed.members, observed.nodes, model.d)
    if observed.y is None and isinstance(model, Markov) and not model.flat.any():
        colour(model.form(observed, None, workers), observed, x, workers)
    else:
        _draw_posterior(model, observed, x, workers)
    _require_finite(observed, x.reshape(-1, *x.shape[2:]))
    return draws


def _draw_posterior(model: Dynamics, observed: Observed, x: FloatArray, workers: int) -> None:
    """A draw is the mean plus one from the same problem with all means and data zero."""
    _require_proper(model, observed, closures(model, observed.unobserved(), workers))
    means = allocate(x.shape[1:])
    outcomes, _, first, effort = solve(model, observed, workers, means)
    check(model, observed, outcomes)
    model, zeros = model.centred(), observed
    if observed.y is None or observed.shares_gaps():
        zeros, x = observed.take(slice(1)), x.reshape(-1, 1, *x.shape[2:])
    if isinstance(model, Periodic) and first:
        model, zeros = model.turned(first), zeros.turned(first)
    step = max(_GAINS_AT_ONCE // (observed.nodes * model.d**2), 1)
    for start in range(0, zeros.members, step):
        members = slice(start, start + step)
        part, own = np.ascontiguousarray(x[:, members]), _zeroed(zeros.take(members))
        form = model.form(own, None, workers)._replace(effort=effort)
        colour(condition(form, own, workers)[0], own, part, workers)
        x[:, members] = np.roll(part, first, axis=2) if first else part
    x.reshape(-1, *means.shape)[...] += means
