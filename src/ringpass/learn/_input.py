"""The forms in which callers hand over sequences: arrays, frames, lists, lengths and labels."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._common._arrays import IntArray, as_items, as_lengths, as_observations, is_sparse
from ..discrete import segments
from ._categories import declared_categories
from ._data import Layout


class _NotNumbersError(ValueError, TypeError):
    """scikit-learn expects a TypeError for it, and everything else here raises a ValueError."""


def column_names(X: Any) -> list[str] | None:
    """The names of a DataFrame's columns, or of a list's frames, if all are strings."""
    if isinstance(X, list | tuple) and X and hasattr(X[0], "columns"):
        names = column_names(X[0])
        for number, frame in enumerate(X):
            if (other := column_names(frame)) != names:
                raise ValueError(f"sequence {number} has the columns {other}, the first {names}")
        return names
    names = list(getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def _as_table(X: Any, labelled: bool) -> Any:
    """Floats, or if `labelled` an array of whatever X holds."""
    if is_sparse(X):
        raise ValueError("X is sparse, but must be dense; pass X.toarray()")
    if labelled and X is not None:
        if hasattr(X, "iloc") and np.ndim(X) == 2 and len(set(X.dtypes)) > 1:
            X = X.to_numpy(object)  # a common type of numbers could round large codes
        with suppress(ValueError):
            masks = isinstance(X, list | tuple) and any(map(np.ma.isMaskedArray, X))
            table = as_items("X", np.ma.stack(X) if masks else X)
            if table.dtype.kind in "US" and isinstance(X, list | tuple) and not masks:
                return np.array(X, object)  # NumPy would spell out the numbers beside the strings
            return table
    try:
        return as_observations("X", X)
    except ValueError as error:
        if "complex" in str(error):
            raise ValueError(f"{error}. Complex data not supported") from None
        hint = '; labels need emission="categorical"' if "X holds values" in str(error) else ""
        raise _NotNumbersError(f"{error}{hint}") from None


def _is_sequence(item: Any) -> bool:
    return isinstance(item, list | tuple) or bool(getattr(item, "shape", ()))


def _as_list(X: Any) -> list[Any] | None:
    """The items of X, if it is a collection whose items are sequences."""
    held = getattr(X, "dtype", None) == np.dtype(object) and np.ndim(X) == 1
    if (held or isinstance(X, list | tuple)) and len(X) and _is_sequence(next(iter(X))):
        return list(X) if all(map(_is_sequence, X)) else None
    return None


def _joined(name: str, parts: list[Any]) -> Any:
    """Sequences end to end."""
    parts = [part[:, None] if part.ndim == 1 else part for part in parts]
    for number, part in enumerate(parts):
        if part.ndim != 2 or part.shape[1:] != parts[0].shape[1:]:
            raise ValueError(
                f"{name}[{number}] has shape {part.shape}; the sequences of a list must be "
                "(n,) or (n, m), with one m"
            )
    if len({part.dtype for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]
    masked = any(map(np.ma.isMaskedArray, parts))
    return np.ma.concatenate(parts) if masked else np.concatenate(parts)  # type: ignore[no-untyped-call]


def lengths_or_target(X: Any, y: Any, lengths: Any) -> Any:
    """The lengths. The second argument holds them, unless it is the target of a pipeline."""
    if y is None:
        return lengths
    with suppress(TypeError, ValueError):
        shape = np.shape(X)
        if len(shape) in (1, 2) and len(y) == shape[0]:
            with suppress(ValueError):
                return as_lengths(y, shape[0]) if lengths is None else lengths
            return lengths
    if lengths is not None:
        raise ValueError("lengths were given twice: as the second argument, and by name")
    return y


def _lengths_of_runs(ids: Any, nodes: int) -> IntArray:
    ids = as_items("sequence_ids", ids)
    if ids.shape != (nodes,):
        raise ValueError(f"sequence_ids must have shape ({nodes},), one a node, not {ids.shape}")
    try:
        runs = segments(ids, closed=False)
    except ValueError as error:
        raise ValueError(str(error).replace("states", "sequence_ids").split(";")[0]) from None
    seen = set()
    for start, label in zip(runs.starts, runs.states.tolist(), strict=True):
        if label in seen:
            raise ValueError(
                f"sequence_ids[{start}] returns to {label!r}; keep each sequence's rows together"
            )
        seen.add(label)
    return runs.lengths


class Sequences(NamedTuple):
    """The caller's X, and how to hand results back in its arrangement."""

    table: Any  # (..., n, m)
    lengths: IntArray | None  # along the node axis
    layout: Layout
    is_list: bool  # of sequences, which the table holds end to end
    names: list[str] | None
    declared: dict[int, Any]  # pandas' categories, by column

    @classmethod
    def of(cls, X: Any, lengths: Any, ids: Any, labelled: bool, width: int | None) -> Sequences:
        names, items = column_names(X), _as_list(X)
        declared = declared_categories(items[0] if items else X)
        sizes = np.array([len(item) for item in items or ()], np.int64)
        # Items of one length are an array's rows, unless those would have the wrong width.
        is_list = items is not None and (
            sizes.min() != sizes.max()
            or not isinstance(X, list | tuple)
            or (width == 1 != sizes[0] and np.ndim(items[0]) == 1)
        )
        if items and (is_list or hasattr(items[0], "columns")):
            for item in items[1:]:
                if declared_categories(item) != declared:
                    declared = {}
            table = _joined("X", [_as_table(item, labelled) for item in items])
            if not is_list:
                table = table.reshape(len(items), sizes[0], table.shape[1])
        else:
            table = _as_table(X, labelled)
        if is_list:
            if not sizes.all():
                raise ValueError(f"X[{np.argmin(sizes)}] is empty; a sequence needs a node")
            if ids is not None or not (lengths is None or np.array_equal(lengths, sizes)):
                raise ValueError("X is a list of sequences, so it takes no lengths or sequence_ids")
            lengths = sizes
        if ids is not None:
            if lengths is not None:
                raise ValueError("give lengths or sequence_ids, not both")
            lengths = _lengths_of_runs(ids, Layout.of(table.shape, None).node_shape[-1])
        layout = Layout.of(table.shape, lengths)
        lengths = None if lengths is None else as_lengths(lengths, layout.node_shape[-1])
        table = table.reshape(*layout.node_shape, layout.n_features)
        return cls(table, lengths, layout, is_list, names, declared)

    def along(self, name: str, value: Any) -> Any:
        """An argument with an entry a node, which for a list of sequences may be a list too."""
        items = _as_list(value) if self.is_list else None
        if items is None or len(items) != len(self.layout.lengths):
            return value
        for number, (item, length) in enumerate(zip(items, self.layout.lengths, strict=True)):
            if len(item) != length:
                raise ValueError(f"{name}[{number}] has {len(item)} rows, X[{number}] has {length}")
        joined = _joined(name, [as_observations(name, item) for item in items])
        return joined[:, 0] if name == "known_states" and joined.shape[1] == 1 else joined

    def arranged(self, per_node: Any) -> Any:
        return np.split(per_node, np.cumsum(self.layout.lengths)[:-1]) if self.is_list else per_node
