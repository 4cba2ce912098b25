"""Dask arrays in blocks of whole rings."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from .._common._arrays import IntArray, as_lengths, as_observations, offsets_of


def as_dask(name: str, value: Any) -> Any:
    """A Dask array of real numbers whose chunk sizes are known."""
    if hasattr(value, "to_dask_array"):
        raise ValueError(f"{name} is a Dask DataFrame; pass {name}.to_dask_array(lengths=True)")
    if not isinstance(value, da.Array):
        if not (hasattr(value, "shape") and hasattr(value, "dtype") and hasattr(value, "chunks")):
            in_place = isinstance(value, np.ndarray) and value.dtype != object
            value = value if in_place else as_observations(name, value)
        value = da.asanyarray(value)  # type: ignore[no-untyped-call]
    if value.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds values of type {value.dtype}; it must hold real numbers")
    if math.isnan(math.prod(value.shape)):
        raise ValueError(f"{name} has chunks of unknown size; call compute_chunk_sizes() on it")
    return value


class Place(NamedTuple):
    """Where a block lies."""

    batch: tuple[slice, ...]
    nodes: slice
    first_ring: int  # along the node axis
    lengths: IntArray | None

    def __str__(self) -> str:
        return f"[{', '.join(f'{part.start}:{part.stop}' for part in (*self.batch, self.nodes))}]"


class Blocks:
    """An array of shape (..., n, m), cut only between rings.

    With `lengths`, and if `divisible`, the node axis is cut at the first ring from each old cut on.
    """

    def __init__(self, array: Any, lengths: Any, divisible: bool = True) -> None:
        *_, n, m = array.shape
        self.lengths = None if lengths is None else as_lengths(lengths, n)
        offsets = offsets_of([n] if self.lengths is None else self.lengths)
        self.ring_borders = np.array([0, len(offsets) - 1])
        if divisible and n:
            self.ring_borders = np.unique(np.searchsorted(offsets, offsets_of(array.chunks[-2])))
        chunks = (*array.chunks[:-2], tuple(np.diff(offsets[self.ring_borders]).tolist()), (m,))
        if array.size and array.ndim > 2 and math.prod(array.numblocks[-2:]) > len(chunks[-2]):
            chunks = ("auto",) * (array.ndim - 2) + chunks[-2:]  # merged blocks must still fit
        self.array = array.rechunk(chunks) if array.size else da.empty(array.shape, chunks=-1)
        self.batch_chunks, self.node_chunks = self.array.chunks[:-2], self.array.chunks[-2]
        if not array.size:
            self.ring_borders = self.ring_borders[[0, -1]]

    def places(self) -> Iterator[tuple[tuple[int, ...], Place]]:
        """The index of each block, without its last axis, and where it lies."""
        borders = [offsets_of(chunks).tolist() for chunks in self.array.chunks[:-1]]
        for index in np.ndindex(*self.array.numblocks[:-1]):
            *batch, nodes = (slice(*at[i : i + 2]) for at, i in zip(borders, index, strict=True))
            first, last = self.ring_borders[index[-1] : index[-1] + 2].tolist()
            lengths = None if self.lengths is None else self.lengths[first:last]
            yield index, Place(tuple(batch), nodes, first, lengths)

    def map(
        self,
        label: str,
        job: Callable[[Any, Place], Mapping[str, Any]],
        samples: Mapping[str, tuple[bool, Any]],
    ) -> dict[str, Any]:
        """Run `job` once on each block, and give each of its results as a Dask array.

        `samples` tells of each result whether it is per node, not per ring, and gives an empty
        array of its type with one axis before the trailing ones.
        """
        token = tokenize(job, self.array, self.lengths)
        shared, name = f"ringpass-model-{token}", f"ringpass-{label}-{token}"
        # The model is a task of its own, so that it is sent once and not with every block.
        layer: dict[Any, Any] = {shared: (partial(_same, job),)}
        for index, place in self.places():
            layer[name, *index] = partial(_run, place), shared, (self.array.name, *index, 0)
        graph = HighLevelGraph.from_collections(name, layer, [self.array])
        return {field: self._field(graph, name, field, *samples[field]) for field in samples}

    def _field(self, graph: Any, source: str, field: str, per_node: bool, sample: Any) -> Any:
        chunks = self.batch_chunks
        if per_node:
            chunks += (self.node_chunks,)
        elif self.lengths is not None:
            chunks += (tuple(np.diff(self.ring_borders).tolist()),)
        name, trailing = f"{field}-{source}", sample.shape[1:]
        layer: dict[Any, Any] = {
            (name, *index[: len(chunks)], *(0 for _ in trailing)): (
                getitem,
                (source, *index),
                field,
            )
            for index in np.ndindex(*self.array.numblocks[:-1])
        }
        graph = HighLevelGraph(
            {**graph.layers, name: layer}, {**graph.dependencies, name: {source}}
        )
        chunks += tuple((size,) for size in trailing)
        return da.Array(graph, name, chunks, sample.dtype)  # type: ignore[no-untyped-call]


def _same(value: Any) -> Any:
    return value


def _run(place: Place, job: Callable[[Any, Place], Any], block: Any) -> Any:
    try:
        return job(block, place)
    except ValueError as error:
        raise type(error)(f"in the block {place}, counting from its start: {error}") from None
