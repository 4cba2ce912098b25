"""``on_impossible="mark"``: rings without a posterior get NaN, and the others their results."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._common._arguments import check_choice
from .._common._arrays import FloatArray, allocate
from .._common._errors import ImpossibleEvidenceError, NotPositiveDefiniteError
from ._dynamics import Dynamics
from ._observed import Observed, blamed_rings
from ._priors import Prior
from ._results import GaussianFiltering, GaussianPosterior

Call = Callable[[Any, Observed], Any]  # takes a model, or some members of one
Fields = tuple[Any, ...]  # arrays over the nodes, and then the log-likelihood


def check_policy(on_impossible: str) -> None:
    check_choice("on_impossible", on_impossible, ("raise", "mark"))


def _sound_parts(observed: Observed, failed: Any) -> Iterator[tuple[Any, Any, Observed]]:
    """Members and which of their rings: the sound members together, then each mixed one."""
    (sound,) = np.nonzero(~failed.any(axis=1))
    if len(sound):
        yield sound, np.ones(observed.rings, bool), observed.take(sound)
    for member in np.argwhere(failed.any(axis=1) & ~failed.all(axis=1)):
        rings = ~failed[member[0]]
        yield member, rings, observed.take(member).take_rings(rings)


def _marked(
    call: Call,
    prior: Prior | Dynamics,
    observed: Observed,
    on_impossible: str,
    ranks: list[int],
    draws: Any = (),
) -> Fields:
    """Make a call and, if asked to mark, again on the rings that its error does not blame.

    `ranks` has each array's number of axes of d, and `draws` the leading axes of them all.
    """
    check_policy(on_impossible)
    try:
        fields: Fields = call(prior, observed)
        return fields
    except (ImpossibleEvidenceError, NotPositiveDefiniteError) as error:
        failed = blamed_rings(error)
        if failed is None or on_impossible == "raise":
            raise
        mark = -np.inf if isinstance(error, ImpossibleEvidenceError) else np.nan
    failed = np.broadcast_to(failed, (observed.members, observed.rings))
    arrays = [allocate((*draws, observed.members, observed.nodes, *[prior.d] * r)) for r in ranks]
    for array in arrays:
        array.fill(np.nan)
    values, improper = np.where(failed, mark, np.nan), not failed.all()
    for members, rings, part in _sound_parts(observed, failed):
        own = prior.members(observed.batch, members) if isinstance(prior, Dynamics) else prior
        *results, own_values = _marked(call, own, part, on_impossible, ranks, draws)
        place = np.ix_(members, np.repeat(rings, observed.ring_lengths()))
        for array, result in zip(arrays, results, strict=True):
            array[(slice(None),) * len(draws) + place] = result
        if own_values is not None:
            values[np.ix_(members, rings)] = np.reshape(own_values, (len(members), -1))
            improper = False
    arrays = [a.reshape(*draws, *observed.batch, *a.shape[len(draws) + 1 :]) for a in arrays]
    return *arrays, None if improper else observed.per_ring(values)


def _fields_of(call: Call) -> Call:
    return lambda *arguments: tuple(vars(call(*arguments)).values())


def posterior(
    call: Call, prior: Any, observed: Observed, on_impossible: str, out: list[FloatArray | None]
) -> GaussianPosterior:
    fields = list(_marked(_fields_of(call), prior, observed, on_impossible, [1, 2, 2]))
    for i, buffer in enumerate(out):
        if buffer is not None and buffer is not fields[i]:
            buffer[...], fields[i] = fields[i], buffer
    return GaussianPosterior(*fields)


def filtering(call: Call, prior: Any, observed: Observed, on_impossible: str) -> GaussianFiltering:
    return GaussianFiltering(*_marked(_fields_of(call), prior, observed, on_impossible, [1, 2]))


def log_likelihood(
    call: Call, prior: Any, observed: Observed, on_impossible: str
) -> float | FloatArray | None:
    fields = _marked(lambda *given: (call(*given),), prior, observed, on_impossible, [])
    value: float | FloatArray | None = fields[0]
    return value


def draws(
    call: Call, prior: Any, observed: Observed, on_impossible: str, size: tuple[int, ...]
) -> FloatArray:
    fields = _marked(lambda *given: (call(*given), None), prior, observed, on_impossible, [1], size)
    x: FloatArray = fields[0]
    return x
