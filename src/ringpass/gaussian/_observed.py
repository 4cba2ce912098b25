"""The arguments that every inference call shares, checked and laid out alike for both engines."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from .._common._arrays import (
    FloatArray,
    IntArray,
    as_finite,
    as_lengths,
    as_observations,
    first_true,
    place,
    refuse,
)
from .._common._errors import NotPositiveDefiniteError
from . import _engine
from ._blocks import covariance_ranks, node_major

_NOISE = "observation_covariance"
_SMALLEST_VARIANCE = 1e-300  # its inverse leaves a little room
_LARGEST = float(np.finfo(float).max)
_CHUNK = 1 << 16


class Model(Protocol):
    @property
    def n(self) -> int | None: ...
    @property
    def d(self) -> int: ...
    @property
    def batch(self) -> tuple[int, ...]: ...
    @property
    def fits_any_length(self) -> bool: ...


class Observed(NamedTuple):
    """The first two axes of each array are members and nodes; one of length 1 is shared."""

    nodes: int
    batch: tuple[int, ...] = ()
    lengths: IntArray | None = None
    y: FloatArray | None = None
    matrix: FloatArray | None = None
    noise: FloatArray | None = None  # covariances, or with three axes only their diagonals
    exact: bool = False  # some of the noise is singular

    @property
    def members(self) -> int:
        return math.prod(self.batch)

    @property
    def rings(self) -> int:
        """Those of one member."""
        return 1 if self.lengths is None else len(self.lengths)

    def ring_lengths(self) -> IntArray:
        return np.array([self.nodes], np.int64) if self.lengths is None else self.lengths

    def firsts(self) -> IntArray:
        """The first node of each ring of a member."""
        return np.zeros(1, np.int64) if self.lengths is None else self.lasts() + 1 - self.lengths

    def lasts(self) -> IntArray:
        return np.cumsum(self.ring_lengths()) - 1

    def per_ring(self, values: np.ndarray[Any, Any]) -> Any:
        """One value a ring in the batch's shape; a Python scalar for a lone ring."""
        shape = self.batch if self.lengths is None else (*self.batch, self.rings)
        return values.reshape(shape) if shape else values.item()

    def name_ring(self, member: int, ring: int) -> str:
        """Words to add to a message, if there are several rings."""
        words = f" in ring {ring}" if self.rings > 1 else ""
        if self.members > 1:
            index = place("", np.unravel_index(member, self.batch))
            words += f" {'of' if words else 'in'} member {index} of the batch"
        return words

    def unobserved(self) -> Observed:
        return Observed(self.nodes, self.batch, self.lengths)

    def take(self, members: Any) -> Observed:
        """Some members, by a slice or their numbers."""
        count = len(range(self.members)[members] if isinstance(members, slice) else members)
        y, noise = take(self.y, members), take(self.noise, members)
        return self._replace(batch=(count,), y=y, noise=noise)

    def take_rings(self, kept: Any) -> Observed:
        """Some rings of each member, by a mask."""
        lengths = self.ring_lengths()
        nodes = np.repeat(kept, lengths)
        y, matrix, noise = (
            a if a is None or a.shape[1] == 1 else a.compress(nodes, axis=1)
            for a in (self.y, self.matrix, self.noise)
        )
        return Observed(int(nodes.sum()), self.batch, lengths[kept], y, matrix, noise, self.exact)

    def turned(self, first: int) -> Observed:
        """The same for a ring that begins at its node `first`."""
        y, matrix, noise = (turn(array, first) for array in (self.y, self.matrix, self.noise))
        return self._replace(y=y, matrix=matrix, noise=noise)

    def about(self, path: FloatArray) -> Observed:
        """The observations of the states less `path`, without rounding errors of its size."""
        if self.y is None:
            return self
        matrix = np.eye(path.shape[-1])[None, None] if self.matrix is None else self.matrix
        return self._replace(y=-_engine.residuals(None, matrix, path, self.y))

    def shares_gaps(self) -> bool:
        """Whether there is a batch whose members all have the same posterior covariances."""
        if self.members < 2 or self.y is None or self.noise is None or not self.nodes:
            return False
        rows = self.y.reshape(len(self.y), -1)
        gaps, step = np.isnan(rows[0]), _CHUNK // rows.shape[1] + 1
        if len(self.noise) > 1 or (np.isnan(rows[1:2]) != gaps).any():
            return False
        return all((np.isnan(rows[i : i + step]) == gaps).all() for i in range(2, len(rows), step))

    def refuse_overflow(self) -> NoReturn:
        """Raise the cause of a result that is not finite."""
        if self.y is not None:
            y = self.y.reshape(*(self.batch if len(self.y) == self.members else ()), self.nodes, -1)
            refuse("y", y, np.isinf(y), "an observation must be finite, or NaN if it is missing")
        raise ValueError("the result overflows; rescale the model or the observations")


def blaming(error: ValueError, rings: Any) -> ValueError:
    """Note on an error the rings that have no posterior, as a mask by member and ring."""
    vars(error)["_rings"] = rings
    return error


def blamed_rings(error: ValueError) -> Any:
    """None for an error that is not about particular rings."""
    return vars(error).get("_rings")


def take(array: Any, members: Any) -> Any:
    return array if array is None or len(array) == 1 else array[members]


def take_block(array: FloatArray, block: tuple[slice, ...], axes: int) -> FloatArray:
    """Slice all but the last `axes`, which line up from the right and stay if their length is 1."""
    own = array.shape[: array.ndim - axes]
    parts = zip(own, block[len(block) - len(own) :], strict=True)
    return array[tuple(slice(None) if size == 1 else part for size, part in parts)]


def turn(array: Any, first: int) -> Any:
    return (
        array
        if array is None or not first or array.shape[1] == 1
        else np.roll(array, -first, axis=1)
    )


def as_members(array: FloatArray, batch: tuple[int, ...], axes: int) -> FloatArray:
    """Make one axis of members of all but the last `axes`, which broadcast against `batch`."""
    tail = array.shape[array.ndim - axes :]
    if math.prod(array.shape[: array.ndim - axes]) == 1:
        return array.reshape(1, *tail)
    if array.shape != (*batch, *tail):
        array = np.broadcast_to(array, (*batch, *tail))
    return np.ascontiguousarray(array).reshape(math.prod(batch), *tail)


def read_matrix(value: Any, d: int | None) -> FloatArray:
    """An observation matrix with `d` columns, or with any number."""
    matrix = as_finite("observation_matrix", value)
    if d is None:
        d = max(matrix.shape[-1], 1) if matrix.ndim else 1
    if matrix.ndim < 2 and matrix.size == d:
        matrix = matrix.reshape(1, d)
    if matrix.ndim not in (2, 3) or matrix.shape[-1] != d or not matrix.shape[-2]:
        raise ValueError(
            f"observation_matrix must have shape (m, {d}) or (n, m, {d}), not {matrix.shape}"
        )
    return matrix


def _stretches(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(size in (1, full) for size, full in pairs)


def _shape_noise(noise: FloatArray, y: tuple[int, ...], bare: bool) -> tuple[FloatArray, bool]:
    """The noise with axes for nodes and components, and whether it holds whole covariances.

    `y` is the shape of the observations, which were given without their last axis if `bare`.
    """
    *_, n, m = y
    shape = noise.shape
    if shape in ((m, m), (n, m, m)):
        return noise.reshape(-1, m, m), True
    if shape in ((), (m,)):
        return np.full((1, m), noise), False
    if m == 1 and (shape == (n,) or (bare and _stretches(shape, y[:-1]))):
        return noise[..., None], False
    if noise.ndim > 1 and _stretches(shape, y):
        return np.broadcast_to(noise, (*shape[:-1], m)), False
    if noise.ndim > 2 and shape[-2:] == (m, m) and _stretches(shape[:-1], y):
        return noise, True
    raise ValueError(
        f"{_NOISE} must be a number, covariances of shape ({m}, {m}) or (..., {n}, {m}, {m}), or "
        f"variances that broadcast to the shape {y} of y; its shape is {shape}"
    )


def noise_of_block(value: Any, y: tuple[int, ...], bare: bool, block: tuple[slice, ...]) -> Any:
    """The `observation_covariance` for a block of y, given by slices of its batch and node axes."""
    noise, whole = _shape_noise(as_observations(_NOISE, value), y, bare)
    if not whole:  # as matrices they cannot be mistaken, whatever the shape of the block
        noise = np.where(np.eye(y[-1], dtype=bool), noise[..., None], 0)
    return take_block(noise, block, 2)[(None,) * (len(y) + 1 - noise.ndim)]


def _without_gaps(noise: FloatArray, whole: bool, y: FloatArray) -> FloatArray:
    """Put harmless numbers where the noise of a missing value is not finite."""
    missing = np.isnan(y)
    if whole:
        missing = missing[..., :, None] | missing[..., None, :]
    unknown = ~np.isfinite(noise)
    bad = unknown & ~missing
    if bad.any():
        index = first_true(bad)
        raise ValueError(
            f"{_NOISE} is {np.broadcast_to(noise, bad.shape)[index]} for "
            f"{place('y', index[: y.ndim])}, which is not missing; it must be finite there"
        )
    if not whole:
        return np.where(unknown, 1.0, noise)
    return np.where(missing, np.eye(y.shape[-1]), noise)


def _read_noise(value: Any, y: FloatArray, bare: bool) -> tuple[FloatArray, bool]:
    """Covariances, or variances if the components are independent, and whether any is singular."""
    if type(value) in (float, int) and _SMALLEST_VARIANCE <= value <= _LARGEST:  # the usual case
        return np.full((1, 1, y.shape[-1]), float(value)), False
    given = as_observations(_NOISE, value)
    noise, whole = _shape_noise(given, y.shape, bare)
    if not np.isfinite(given).all():
        noise = _without_gaps(noise, whole, y)
    if whole:
        variances = np.diagonal(noise, axis1=-2, axis2=-1)
        if np.count_nonzero(noise) != np.count_nonzero(variances):
            ranks = covariance_ranks(_NOISE, noise[0] if noise.shape[:-2] == (1,) else noise)
            return as_members(noise, y.shape[:-2], 3), bool((ranks < y.shape[-1]).any())
        noise = variances
    least = noise.min(initial=1)
    if least < 0:
        node = first_true(noise < 0)[-2]
        raise NotPositiveDefiniteError(
            f"{_NOISE}{f' at node {node}' * (noise.shape[-2] > 1)} is not positive semidefinite: "
            f"it has the variance {least:g}"
        )
    exact = bool(least < _SMALLEST_VARIANCE)
    noise = np.where(noise < _SMALLEST_VARIANCE, 0.0, noise) if exact else noise
    return as_members(np.ascontiguousarray(noise), y.shape[:-2], 2), exact


def _check_length(model: Model, nodes: int | None, lengths: IntArray | None) -> int:
    if lengths is not None and not model.fits_any_length and lengths.tolist() != [model.n]:
        raise ValueError(
            f"lengths needs a model that fits any length, but this one is tied to its "
            f"{model.n} nodes; stack rings of that length along a leading axis instead"
        )
    if nodes is None:
        raise ValueError("this model has no length of its own; give it n, or give lengths")
    if lengths is None and not nodes:
        raise ValueError("y has no nodes; a ring needs at least one")
    return nodes


def observe(model: Model, y: Any, covariance: Any, matrix: Any, lengths: Any) -> Observed:
    """Check the arguments of an inference call. Without `y` nothing is observed."""
    if y is None:
        if covariance is not None or matrix is not None:
            raise ValueError(f"y is needed when {_NOISE} or observation_matrix is given")
        nodes = model.n
        if lengths is not None:
            sizes = np.abs(as_finite("lengths", lengths)).clip(0, 2.0**62)
            nodes = int(min(math.fsum(sizes.flat), 2.0**62))
            lengths = as_lengths(lengths, nodes)
        return Observed(_check_length(model, nodes, lengths), model.batch, lengths)
    if covariance is None:
        raise ValueError(f"{_NOISE} is needed when y is given")
    matrix = None if matrix is None else read_matrix(matrix, model.d)
    m = model.d if matrix is None else matrix.shape[-2]
    given = as_observations("y", y)
    y = node_major("y", given, model.n if lengths is None else None, m)
    n, bare, batch = y.shape[-2], y.ndim > given.ndim, y.shape[:-2]
    if matrix is not None and matrix.ndim == 3 and len(matrix) != n:
        raise ValueError(f"observation_matrix has {len(matrix)} blocks, but y has {n} nodes")
    lengths = None if lengths is None else as_lengths(lengths, n)
    _check_length(model, n, lengths)
    if model.batch:
        try:
            batch = np.broadcast_shapes(model.batch, batch)
        except ValueError:
            raise ValueError(
                f"y has the batch axes {batch}, but the model has {model.batch}"
            ) from None
    noise, exact = _read_noise(
        covariance, np.broadcast_to(y, (*batch, n, m)) if model.batch else y, bare
    )
    matrix = None if matrix is None else matrix.reshape(1, -1, m, model.d)
    return Observed(n, batch, lengths, as_members(y, batch, 2), matrix, noise, exact)
