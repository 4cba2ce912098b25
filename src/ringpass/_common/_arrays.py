"""The one way in for arrays. Every refusal names the argument, the place and the cause."""

from __future__ import annotations

import math
import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

FloatArray: TypeAlias = "np.ndarray[Any, np.dtype[np.float64]]"
IntArray: TypeAlias = "np.ndarray[Any, np.dtype[np.int64]]"
BoolArray: TypeAlias = "np.ndarray[Any, np.dtype[np.bool_]]"

_FLOAT = np.dtype(np.float64)
_COMPLEX = complex, np.complexfloating
_NOT_REAL = str, bytes, np.datetime64, np.timedelta64, *_COMPLEX  # float() takes some of these


def is_sparse(value: object) -> bool:
    """Whether `value` is a SciPy sparse array or matrix, without importing SciPy."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def place(name: str, index: Any) -> str:
    """Spell an element, as in ``edges[2, 0]``."""
    return f"{name}[{', '.join(str(int(i)) for i in index)}]" if len(index) else name


def first_true(mask: Any) -> tuple[int, ...]:
    """Index of the first true element."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), np.shape(mask)))


def refuse(name: str, array: np.ndarray[Any, Any], bad: Any, rule: str) -> None:
    """Raise for the first element of `array` where `bad` holds, if there is one."""
    if np.any(bad):
        index = first_true(bad)
        raise ValueError(f"{place(name, index)} is {array[index]}; {rule}")


def split_mask(name: str, value: Any) -> tuple[FloatArray, BoolArray | None]:
    """Convert to aligned, C-ordered float64, and give the mask of a masked array beside it.

    The result may be the caller's own array, so it must not be written to.
    """
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        flags = value.flags
        if flags.c_contiguous and flags.aligned:
            return value, None
    if value is None or is_sparse(value):
        raise ValueError(
            f"{name} must be a dense array of real numbers, not {type(value).__name__}"
        )
    mask = None
    masked = sys.modules.get("numpy.ma")
    try:
        if masked is not None and isinstance(value, list | tuple) and _holds_masks(value, masked):
            value = masked.stack([masked.asarray(item) for item in value])
        if masked is not None and isinstance(value, masked.MaskedArray):
            mask = masked.getmaskarray(value) if masked.is_masked(value) else None
            value = value.data
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = _objects_as_floats(array)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} is not a rectangular array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        kind = "complex numbers" if array.dtype.kind == "c" else f"values of type {array.dtype}"
        raise ValueError(f"{name} holds {kind}; it must hold real numbers")
    return np.require(array, _FLOAT, ["C", "A", "E"]), mask


def _holds_masks(items: list[Any] | tuple[Any, ...], masked: Any) -> bool:
    return any(isinstance(item, masked.MaskedArray) for item in items)


def _objects_as_floats(array: np.ndarray[Any, Any]) -> FloatArray:
    """Nullable DataFrame columns arrive as objects, with their own marker for a missing value."""
    missing = getattr(sys.modules.get("pandas"), "NA", None)

    def convert(item: Any) -> float:
        if isinstance(item, _NOT_REAL):
            raise TypeError(f"found {item!r}")
        return math.nan if item is None or item is missing else float(item)

    return np.fromiter(map(convert, array.flat), _FLOAT, array.size).reshape(array.shape)


def as_floats(name: str, value: Any) -> FloatArray:
    """An array in which nothing may be masked. Its values are not checked."""
    array, mask = split_mask(name, value)
    if mask is not None:
        raise ValueError(f"{place(name, first_true(mask))} is masked; {name} cannot have gaps")
    return array


def as_finite(name: str, value: Any) -> FloatArray:
    """An array of finite numbers."""
    array = as_floats(name, value)
    finite = np.isfinite(array)
    if not finite.all():
        refuse(name, array, ~finite, f"{name} must be finite")
    return array


def as_nonnegative(name: str, value: Any) -> FloatArray:
    """An array of finite numbers that are at least zero."""
    array = as_floats(name, value)
    if array.size and not (array.min() >= 0 and array.max() < math.inf):
        bad = ~(np.isfinite(array) & (array >= 0))
        refuse(name, array, bad, f"{name} must be finite and not negative")
    return array


def check_logarithms(name: str, array: FloatArray) -> None:
    """Refuse NaN and +inf; -inf is the logarithm of zero."""
    if array.size and not array.max() < math.inf:
        refuse(name, array, ~(array < math.inf), "a logarithm must be finite or -inf")


def as_log_evidence(name: str, value: Any) -> FloatArray:
    """Log-likelihoods, with zeros for a masked row. NaN and +inf are not looked for."""
    array, mask = split_mask(name, value)
    if mask is None:
        return array
    partly = mask.any(axis=-1) & ~mask.all(axis=-1)
    if partly.any():
        raise ValueError(
            f"{place(name, first_true(partly))} is partly masked; mask the whole row of an "
            "unobserved node, or use -inf to rule a state out"
        )
    return np.where(mask, 0.0, array)


def as_observations(name: str, value: Any) -> FloatArray:
    """Observations, with NaN wherever one is masked. Infinities are not looked for."""
    array, mask = split_mask(name, value)
    return array if mask is None else np.where(mask, np.nan, array)


def check_symmetric(name: str, array: FloatArray) -> None:
    """Refuse a matrix, or a stack of them, further from symmetric than rounding explains."""
    flipped = np.swapaxes(array, -1, -2)
    if np.array_equal(array, flipped):
        return
    root = np.sqrt(np.abs(np.diagonal(array, axis1=-2, axis2=-1)))
    scale = np.maximum(root[..., :, None] * root[..., None, :], np.abs(array))
    bad = np.abs(array - flipped) > 1e-8 * scale
    if bad.any():
        index = first_true(bad)
        mirror = (*index[:-2], index[-1], index[-2])
        raise ValueError(
            f"{name} must be symmetric, but {place(name, index)} is {array[index]} "
            f"and {place(name, mirror)} is {array[mirror]}"
        )


def as_integers(name: str, value: Any) -> IntArray:
    """An array of whole numbers."""
    array = as_floats(name, value)
    whole = (np.abs(array) <= 2.0**53) & (np.rint(array) == array)
    refuse(name, array, ~whole, f"{name} must hold whole numbers of at most 2**53")
    return array.astype(np.int64)


def as_lengths(lengths: Any, total: int) -> IntArray:
    """The lengths of rings that are concatenated into `total` nodes."""
    array = as_integers("lengths", lengths)
    if array.ndim != 1:
        raise ValueError(f"lengths must be one-dimensional, not of shape {array.shape}")
    refuse("lengths", array, array < 1, "every ring needs at least one node")
    found = array.sum(dtype=np.float64)
    if found != total:
        raise ValueError(f"lengths add up to {found:.0f}, but there are {total} nodes")
    return array


def offsets_of(lengths: Any) -> IntArray:
    """Where each piece starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def successors(lengths: IntArray) -> IntArray:
    """The node after each one, on rings that lie end to end."""
    ends = np.cumsum(lengths)
    following = np.arange(1, lengths.sum() + 1, dtype=np.int64)
    following[ends - 1] = ends - lengths
    return following


def as_items(name: str, value: Any) -> Any:
    """An array of numbers or labels, in their own type and with any mask."""
    if is_sparse(value):
        raise ValueError(f"{name} is sparse, but must be dense; pass {name}.toarray()")
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    if any(issubclass(kind, _COMPLEX) for kind in kinds):
        raise ValueError(f"{name} holds complex numbers; it must hold real numbers or labels")
    return array if np.ma.isMaskedArray(array) else np.asarray(array)


def is_missing(item: Any) -> bool:
    """None, NaN, NaT or pandas' NA, which compares to NA and so is neither true nor false."""
    return item is None or str(item == item) != "True"


def frozen(array: np.ndarray[Any, Any]) -> Any:
    """A read-only copy, for a model to keep."""
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy


def check_writable(
    name: str, array: Any, shape: tuple[int, ...] | None = None, dtype: DTypeLike = _FLOAT
) -> None:
    """Refuse an array that a kernel cannot write in place; a copy would lose the result."""
    if not isinstance(array, np.ndarray) or hasattr(array, "mask"):
        problem = f"be a plain NumPy array, not {type(array).__name__}"
    elif array.dtype != dtype:
        problem = f"hold native {np.dtype(dtype)}, not {array.dtype.str}"
    elif shape is not None and array.shape != shape:
        problem = f"have shape {shape}, not {array.shape}"
    elif not array.flags.writeable:
        problem = "not be read-only"
    elif not (array.flags.c_contiguous and array.flags.aligned):
        problem = "be C-contiguous and aligned"
    else:
        return
    raise ValueError(f"{name} is written in place, so it must {problem}")


def check_apart(name: str, array: np.ndarray[Any, Any], /, **others: Any) -> None:
    """Refuse an output that shares memory with any of the other arrays."""
    for other_name, other in others.items():
        if other is None or np.isscalar(other) or isinstance(other, list | tuple):
            continue
        if np.may_share_memory(array, other) and np.shares_memory(array, other):
            raise ValueError(f"{name} overlaps {other_name} in memory; give it a buffer of its own")


def output(
    name: str, out: Any, shape: tuple[int, ...], dtype: DTypeLike = _FLOAT, /, **inputs: Any
) -> Any:
    """A new array, or the caller's `out` once it is checked against the `inputs`."""
    if out is None:
        return allocate(shape, dtype)
    check_writable(name, out, shape, dtype)
    check_apart(name, out, **inputs)
    return out


def allocate(shape: tuple[int, ...], dtype: DTypeLike = _FLOAT) -> Any:
    """`np.empty`, with MemoryError also for a size beyond the address space."""
    try:
        return np.empty(shape, dtype)
    except ValueError:
        raise MemoryError(f"an array of shape {shape} exceeds the address space") from None
