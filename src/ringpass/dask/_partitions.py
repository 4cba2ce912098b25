"""Training data in partitions: the workers take the E-step, and only sums come back."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
from dask.base import compute
from dask.delayed import delayed

from .._common._arrays import FloatArray, IntArray, as_observations
from ..learn._categories import distinct_items, encoded, labels_of
from ..learn._data import Layout, rings_of
from ..learn._e_step import Estimate, LocalSource, Statistics, total_moments
from ..learn._emissions._family import Family
from ..learn._summary import Summary
from ..learn._transitions import Design, Transitions
from ._blocks import Blocks


def _on_block(work: Callable[[Any], Any], read: Callable[..., Any], *blocks: Any) -> Any:
    return work(read(*blocks))


class Reading(NamedTuple):
    """What every block needs to become a `LocalSource`."""

    states: int
    workers: int
    columns: list[int]  # the categorical ones
    categories: list[Any]


def _read(how: Reading, where: Any, lengths: Any, X: Any, known: Any, covariates: Any) -> Any:
    values = encoded(X, how.columns, how.categories, lenient=False)
    rings = rings_of(values, Layout.of(X.shape, lengths), known, covariates, how.states)
    return LocalSource(rings._replace(**where), how.states, how.workers)


def _prior_moments(transitions: Transitions, workers: int, lengths: Any, block: Any) -> Any:
    rows = as_observations("covariates", block).reshape(-1, block.shape[-1])
    design = Design(rows, Layout.of(block.shape, lengths).lengths, transitions)
    return design.prior_moments(transitions, workers)


def _distinct(block: Any) -> set[Any]:
    return distinct_items(block.ravel())


def learn_categories(X: Any, columns: list[int], has_table: bool) -> list[Any]:
    """As the estimator's own, in one pass over the categorical columns."""
    if has_table or not X.size:
        return []
    tasks = [[delayed(_distinct)(b) for b in X[..., j].to_delayed().ravel()] for j in columns]
    found = [labels_of(set().union(*sets), None, False) for sets in compute(*tasks)]  # type: ignore[no-untyped-call]
    return found if any(labels is not None for labels in found) else []


class Partitions:
    """A `Source` whose blocks are consecutive runs of rings, as the parts of a local one are."""

    def __init__(
        self, X: Any, lengths: Any, known: Any, covariates: Any, layout: Layout, how: Reading
    ) -> None:
        if X.ndim > 3 or (X.ndim == 3 and lengths is not None):
            X = Blocks(X, None).array.reshape(-1, X.shape[-1])
            lengths = layout.lengths
        blocks, self.how = Blocks(X, lengths), how
        pieces = blocks.array.to_delayed().ravel()

        def alongside(array: Any, *last: int) -> Any:
            if array is None:
                return np.full(len(pieces), None)
            chunks = (*blocks.array.chunks[:-1], *last)
            return array.reshape(*X.shape[:-1], *last).rechunk(chunks).to_delayed().ravel()

        p = 0 if covariates is None else covariates.shape[-1]
        self.blocks = []
        data = zip(pieces, alongside(known), alongside(covariates, p), strict=True)
        for (_, place), arrays in zip(blocks.places(), data, strict=True):
            if any(part.start == part.stop for part in place.batch):
                continue
            row = place.batch[0].start if place.batch else 0
            where = {
                "node_shape": layout.node_shape,
                "first_node": row * X.shape[-2] + place.nodes.start,
                "first_ring": row + place.first_ring,
            }
            self.blocks.append((partial(_read, how, where, place.lengths), place.lengths, arrays))

    def _each(self, method: str, *arguments: Any) -> list[Any]:
        work = delayed(methodcaller(method, *arguments), traverse=False, pure=False)
        task = delayed(_on_block, pure=False)
        return list(compute(*(task(work, read, *arrays) for read, _, arrays in self.blocks)))  # type: ignore[no-untyped-call]

    def summarise(self, family: Family, chain: bool, positions: IntArray) -> Summary:
        return Summary.merge(self._each("summarise", family, chain, positions))

    def e_step(self, estimate: Estimate) -> Statistics:
        return Statistics.total(self._each("e_step", estimate))

    def prior_moments(self, transitions: Transitions) -> tuple[float, FloatArray]:
        """This reads the covariates alone."""
        task = delayed(partial(_prior_moments, transitions, self.how.workers), pure=False)
        tasks = (task(lengths, arrays[2]) for _, lengths, arrays in self.blocks)
        return total_moments(compute(*tasks))  # type: ignore[no-untyped-call]
