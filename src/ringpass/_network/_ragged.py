"""Vectors and tables of unequal size, kept end to end in one flat array."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common._arrays import FloatArray, IntArray, as_log_evidence, check_logarithms, offsets_of


def starts_of(sizes: IntArray) -> IntArray:
    """`offsets_of`, for sizes that a file may have made absurd."""
    if sizes.sum(dtype=np.float64) >= 2.0**59:
        raise MemoryError("the tables of this network exceed the address space")
    return offsets_of(sizes)


def spans(starts: IntArray, sizes: IntArray) -> IntArray:
    """The ranges ``start … start + size - 1``, end to end."""
    own = starts_of(sizes)
    indices: IntArray = np.arange(own[-1]) + np.repeat(starts - own[:-1], sizes)
    return indices


def join(
    name: str, value: Any, shapes: IntArray, convert: Callable[[str, Any], FloatArray]
) -> FloatArray:
    """One piece for each row of `shapes`, from a stacked array or from a sequence."""
    count = len(shapes)
    if count and (shapes == shapes[0]).all():
        array, wanted = convert(name, value), (count, *shapes[0].tolist())
        if array.shape != wanted:
            raise ValueError(f"{name} must have shape {wanted}, not {array.shape}")
        return array.ravel()
    if not (isinstance(value, list | tuple) or np.ndim(value)) or len(value) != count:
        raise ValueError(f"{name} must be a sequence of {count} arrays")
    pieces = [np.empty(0)]
    for k, (item, shape) in enumerate(zip(value, shapes.tolist(), strict=True)):
        piece = convert(f"{name}[{k}]", item)
        if piece.shape != tuple(shape):
            raise ValueError(f"{name}[{k}] must have shape {tuple(shape)}, not {piece.shape}")
        pieces.append(piece.ravel())
    return np.concatenate(pieces)


def split(flat: FloatArray, sizes: IntArray) -> Any:
    """The vectors as the rows of one array if they are equally long, and as a tuple if not."""
    if len(sizes) and (sizes == sizes[0]).all():
        return flat.reshape(len(sizes), -1)
    return tuple(flat[a:b] for a, b in itertools.pairwise(starts_of(sizes).tolist()))


def checked_log_evidence(name: str, value: Any) -> FloatArray:
    """Log-likelihoods without NaN or +inf."""
    array = as_log_evidence(name, value)
    check_logarithms(name, array)
    return array
