"""Running the engine until rounding does no harm, and saying what its outcomes mean.

The engine estimates its own errors. A ring whose estimates are too large is refined, then closed at
a better edge, then solved in twice the precision.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._common._arrays import FloatArray, allocate, first_true
from ..._common._errors import (
    ConditioningWarning,
    ImpossibleEvidenceError,
    NotPositiveDefiniteError,
)
from ..._common._logmatrix import EPS
from .. import _engine
from .._engine import CONTRADICTED, FAR, FREE, ROUGH, troubles
from .._observed import Observed, blaming, turn
from .._system import warn
from ._closure import log_closures
from ._form import Effort, Form
from ._models import Dynamics, Endpoints, Periodic

_MOST_REFINEMENTS = 2
_NO_DIGITS = 1e-2  # the relative error of a standard error
_ON_A_BRIDGE = 8  # every edge adds its rounding to the last node's effect; the engine counts one
_FLOOR = EPS**2  # of a step's variance


class Solution(NamedTuple):
    """`outcomes` has the fields of rp_outcome, by member and ring. The rest tells what it took."""

    outcomes: np.ndarray[Any, Any]
    path: FloatArray | None = None  # what the states were measured from, if not from zero
    first: int = 0  # the node at which a ring was opened
    effort: Effort = Effort()


def is_rough(outcomes: Any) -> Any:
    """Whether digits may have been lost, in a ring that does have a posterior."""
    each = np.empty(outcomes.shape, np.uint8)
    troubles(outcomes, each)
    return each & ROUGH != 0


def greater_efforts(form: Form, observed: Observed) -> Iterator[Effort]:
    yield Effort(doubled=True)
    if observed.exact:
        # Exact values can make all later nodes an unstable function of the first, as they do for
        # a moving average that is not invertible. Any variance at all breaks that tie.
        roots = form.edges.root
        edges = roots.shape[1] if form.closed else max(roots.shape[1] - 1, 1)  # less a filler
        reach = np.abs(roots[:, :edges]).max(axis=(0, 1, 3))
        if observed.matrix is not None:
            reach = np.abs(observed.matrix).max(axis=(0, 1)) @ reach
        yield Effort(doubled=True, floors=_FLOOR * reach**2)


def _run(
    model: Dynamics, observed: Observed, path: Any, effort: Effort, workers: int, outputs: Any
) -> Any:
    form = model.form(observed, path, workers)._replace(effort=effort)
    centred = observed if path is None else observed.about(path)
    outcomes = _engine.run(form, centred, workers, *outputs)
    if isinstance(model, Endpoints) and outcomes.size:
        _add_leverage(model, outcomes[:, 0], *outputs[:2])
    return outcomes


def _add_leverage(model: Endpoints, outcomes: Any, means: FloatArray, covariances: Any) -> None:
    """Short steps before the last node magnify its rounding errors, unseen by the engine."""
    steps = np.sqrt(np.diagonal(model.noise[: model.edges], axis1=1, axis2=2))
    least = np.where(steps > 0, steps, np.inf).min(axis=0)
    moved = np.abs(means[:, -1]) @ np.maximum(model.leverage, np.abs(model.law[0][0, 0])).T
    outcomes["mean_error"] += EPS * (moved / least).max(axis=1)
    outcomes["root_error"] *= _ON_A_BRIDGE
    if covariances is not None:
        spread = np.sqrt(np.diagonal(covariances[:, -1], axis1=1, axis2=2))
        lost = spread @ model.leverage.T / np.maximum(spread, least)
        outcomes["root_error"] += 8 * EPS * lost.max(axis=1)


def _refined(
    model: Dynamics, observed: Observed, effort: Effort, workers: int, outputs: list[Any]
) -> Solution:
    """Far from zero, solve again for the states less the means so far: iterative refinement."""
    shape, path = (observed.members, observed.nodes, model.d), None
    if outputs[0] is None and isinstance(model, Endpoints):
        outputs = [allocate(shape), None, None]
    outcomes = first = _run(model, observed, None, effort, workers, outputs)
    # A component that is known exactly has no standard error to measure its rounding by.
    # A bridge is kept in doubles, so twice the precision does not spare it the refinement.
    pinned = isinstance(model, Endpoints) and not (
        np.diagonal(model.endpoint_covariance).all()
        and (model.ranks[: model.edges] == model.d).all()
    )
    blind = outputs[0] is not None and (pinned or (observed.exact and not effort.doubled))
    for done in range(_MOST_REFINEMENTS):
        if not (troubles(outcomes) & FAR or (blind and not done)):
            break
        if outputs[0] is None:
            outputs = [allocate(shape), None, None]
            _run(model, observed, None, effort, workers, outputs)
        means = outputs[0]
        path = np.where(np.isfinite(means), means, 0)
        outcomes = _run(model, observed, path, effort, workers, outputs)
        # Less the path, exact values agree only to within the rounding of what was taken off.
        outcomes["contradictions"] = first["contradictions"]
        means += path
    return Solution(outcomes, path, 0, effort)


def _turned(
    model: Dynamics, observed: Observed, first: int, effort: Effort, workers: int, outputs: Any
) -> Solution:
    if not (first and isinstance(model, Periodic)):
        return _refined(model, observed, effort, workers, outputs)
    solution = _refined(model.turned(first), observed.turned(first), effort, workers, outputs)
    for array in outputs:
        if array is not None:
            array[...] = turn(array, -first)
    return solution._replace(path=turn(solution.path, -first), first=first)


@np.errstate(all="ignore")
def solve(
    model: Dynamics,
    observed: Observed,
    workers: int,
    means: FloatArray | None = None,
    covariances: FloatArray | None = None,
    cross: FloatArray | None = None,
) -> Solution:
    """Fill the outputs that are given, by member and node. Neither warns nor raises."""
    outputs = [means, covariances, cross]
    solution = _refined(model, observed, Effort(), workers, outputs)
    outcomes, path = solution.outcomes, solution.path
    if not troubles(outcomes) & (ROUGH | FREE):
        return solution
    if observed.y is not None and np.isinf(observed.y).any():
        return solution
    first = model.best_first() if isinstance(model, Periodic) and len(model.noise) > 1 else 0
    if first:
        solution = _turned(model, observed, first, Effort(), workers, outputs)
        outcomes, path = solution.outcomes, solution.path
    for effort in greater_efforts(model.form(observed, None, workers), observed):
        # Where a ring closes, rounding may also have hidden what determines a direction.
        hidden = (outcomes["free"] > 0) & (model.closed and effort.floors is None)
        wanted = (is_rough(outcomes) | hidden) & (outcomes["contradictions"] == 0)
        if effort.floors is not None:  # which would hide the repeats
            wanted &= (outcomes["repeats"] == 0).all(axis=1, keepdims=True)
        (members,) = np.nonzero(wanted.any(axis=1))
        if not len(members):
            break
        own = [None if a is None else allocate((len(members), *a.shape[1:])) for a in outputs]
        some = model.members(observed.batch, members), observed.take(members)
        solution = _turned(*some, first, effort, workers, own)
        if solution.path is not None and path is None:
            path = np.zeros((observed.members, observed.nodes, model.d))
        found = solution.outcomes, solution.path, *own
        for array, part in zip((outcomes, path, *outputs), found, strict=True):
            if array is not None and part is not None:  # a filter can still use an earlier path
                array[members] = part
    return solution._replace(outcomes=outcomes, path=path)


def _contradiction(form: Form, observed: Observed, member: int, ring: int) -> str:
    """Find by bisection the first node whose observations cannot be."""
    where, start = observed.name_ring(member, ring), int(observed.firsts()[ring])
    form, own = form.take([member]), observed.take([member])
    fine, failing = -1, 0 if own.y is None else int(observed.ring_lengths()[ring])
    while own.y is not None and failing - fine > 1:
        middle, y = (fine + failing) // 2, own.y.copy()
        y[:, start + middle :] = np.nan
        if _engine.run(form, own._replace(y=y), 1)["contradictions"][0, ring]:
            failing = middle
        else:
            fine = middle
    if not failing:
        return f"the ring cannot close{where}: its offsets add up to a move that no noise can undo"
    return (
        f"y at node {failing - 1}{where} is exact, and contradicts what the model and the "
        "observations before it make certain"
    )


def refuse_impossible(form: Form, observed: Observed, outcomes: Any) -> None:
    if not np.isfinite(outcomes["squares"] + outcomes["volume"]).all():
        observed.refuse_overflow()
    if outcomes["contradictions"].any():
        failed = outcomes["contradictions"] > 0
        message = _contradiction(form, observed, *first_true(failed))
        raise blaming(ImpossibleEvidenceError(message), failed)


def refuse_free(model: Dynamics, observed: Observed, free: Any) -> None:
    if not free.any():
        return
    cause = "the periodic dynamics leave" if model.closed else "the flat start leaves"
    if observed.y is not None:
        cause = "the observations leave"
    error = NotPositiveDefiniteError(
        f"the {'prior' if observed.y is None else 'posterior'} is not positive definite: it is "
        f"singular, which shows at node 0{observed.name_ring(*first_true(free))}; {cause} some "
        "direction free"
    )
    raise error if observed.y is None else blaming(error, free)


def warn_if_rough(observed: Observed, outcomes: Any) -> None:
    rough = is_rough(outcomes)
    if rough.any():
        warn(
            f"the results{observed.name_ring(*first_true(rough))} may have fewer than six correct "
            "digits: some combination of the states is all but certain, or all but free",
            ConditioningWarning,
        )


def check(model: Dynamics, observed: Observed, outcomes: Any) -> None:
    """Raise if there is no posterior, and warn if it has lost digits."""
    if troubles(outcomes) & (ROUGH | FREE | CONTRADICTED):
        refuse_impossible(model.form(observed, None, 1), observed, outcomes)
        free, lost = outcomes["free"] > 0, outcomes["root_error"] > _NO_DIGITS
        if isinstance(model, Periodic) and lost.any():
            # Where the prior leaves a direction free, only rounding then seemed to determine it.
            free |= lost & np.isnan(log_closures(model, observed, 1)[0])
        refuse_free(model, observed, free)
        warn_if_rough(observed, outcomes)
