"""An order of the states that does not depend on where EM started."""

from __future__ import annotations

import contextlib
import math
from functools import cmp_to_key
from typing import Any

import numpy as np

from .._common._arrays import FloatArray, IntArray
from ._data import Rings
from ._emissions._family import Family, Parameters
from ._settings import Settings

_MOST_TRIALS = 100_000  # in the search for a symmetry of the given edges


def permuted(name: str, value: FloatArray, order: IntArray) -> FloatArray:
    """A parameter or a report with its states in that order, if it has any."""
    if name in ("edges", "edge_coefficients"):
        return value[..., order, :][..., order]
    shared = name in ("covariate_means", "min_variance") or value.shape[:1] != order.shape
    return value if shared else value[order]


def _compare(a: FloatArray, b: FloatArray) -> int:
    for x, y in zip(a, b, strict=True):
        if not math.isclose(x, y, rel_tol=1e-11):
            return -1 if x < y else 1
    return 0


def _first_symmetry(preferred: list[int], labels: list[Any], pairs: FloatArray) -> IntArray:
    """The earliest order of `preferred` that keeps each state's label and each pair's values."""
    order: Any = []
    states, options = len(preferred), [iter(preferred)]
    for _ in range(_MOST_TRIALS):
        if len(order) == states:
            return np.array(order)
        place, state = len(order), next(options[-1], None)
        if state is None:
            options.pop()
            order.pop()
        elif state not in order and labels[state] == labels[place]:
            into = np.array_equal(pairs[order, state], pairs[:place, place])
            if into and np.array_equal(pairs[state, order], pairs[place, :place]):
                order.append(state)
                options.append(iter([each for each in preferred if each not in order]))
    return np.arange(states)


def _can_reorder(family: Family, parameters: Parameters, order: IntArray, X: FloatArray) -> bool:
    """Whether an emission of one's own keeps its states along its parameters' first axis."""
    rings = Rings(X, np.array([len(X)]), None, None, (len(X),))
    data, shape = family.prepare(rings, parameters), (len(X), len(order))
    before = family.log_density(parameters, data, np.empty(shape))
    moved = {name: permuted(name, value, order) for name, value in parameters.items()}
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        return np.allclose(family.log_density(moved, data, np.empty(shape)), before[:, order])
    return False


def state_order(
    family: Family, parameters: Parameters, settings: Settings, known: IntArray, X: FloatArray
) -> IntArray:
    """Sort by the emission, as far as the given values and the `known` states leave a choice."""
    states, given = settings.states, settings.given
    keys: Any = family.order_keys(parameters, states)
    preferred = sorted(range(states), key=cmp_to_key(lambda i, j: _compare(keys[i], keys[j])))
    tables = [given.get("edges", np.ones((states, states))), *given.get("edge_coefficients", ())]
    pairs = np.stack(tables, axis=-1)
    rows = [given[name] for name in (*family.names, "initial") if name in given]
    rows += [np.diagonal(pairs).T, np.sort(pairs, axis=1), np.sort(pairs, axis=0).swapaxes(0, 1)]
    rows += [np.where(np.isin(np.arange(states), known), np.arange(states), -1)]
    rows += [] if settings.most_leaving is None else [settings.most_leaving]
    rows = [row for row in rows if row.shape[:1] == (states,)]
    labels = [b"".join(row[state].tobytes() for row in rows) for state in range(states)]
    order = _first_symmetry(preferred, labels, pairs)
    if family.separable or _can_reorder(family, parameters, order, X[:256]):
        return order
    return np.arange(states)
