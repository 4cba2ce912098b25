"""Labels in categorical columns: strings, pandas categories, and codes too large for a table."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._common._arrays import FloatArray, as_observations, is_missing, place
from .._common._extras import is_a
from ._emissions import by_column

# Whole numbers index the table of probabilities themselves, unless it would be vast and empty.
_SMALL_TABLE, _PLACES_A_CODE = 2**20, 1000


def categorical_columns(model: Any, m: int) -> list[int]:
    emissions = by_column(model.emission) or [model.emission] * m
    return [
        j for j, each in enumerate(emissions[:m]) if isinstance(each, str) and each == "categorical"
    ]


def has_labels(model: Any) -> bool:
    """Whether any column is categorical."""
    return bool(categorical_columns(model, len(by_column(model.emission) or [model.emission])))


def has_table(model: Any) -> bool:
    """Whether the caller has settled the size of the table of probabilities."""
    return model.n_symbols is not None or "probabilities" in (model.init or ())


def _factorised(column: Any) -> tuple[list[Any], Any]:
    """The distinct items, None for those that are missing, and which one each entry is."""
    mask, column = np.ma.getmaskarray(column), np.ma.getdata(column)
    if column.dtype == object:
        index: dict[Any, int] = {}
        try:
            which = np.array([index.setdefault(item, len(index)) for item in column], np.int64)
        except TypeError as error:
            raise ValueError(f"X holds an item that cannot be a category: {error}") from None
        items = [item.item() if isinstance(item, np.generic) else item for item in index]
    else:
        distinct, which = np.unique(column, return_inverse=True)
        items = distinct.tolist()
    which = np.where(mask, len(items), which)
    used = np.bincount(which, minlength=len(items) + 1)
    return [
        None if not n or is_missing(i) else i for i, n in zip([*items, None], used, strict=True)
    ], which


def distinct_items(column: Any) -> set[Any]:
    return set(_factorised(column)[0]) - {None}


def labels_of(items: Iterable[Any], declared: Any, has_table: bool) -> Any:
    """The categories of a column, or None if its values are their own codes.

    `declared` are a pandas column's categories. Where the caller has sized the table, so that it
    `has_table`, whole numbers of any size are codes.
    """
    items = list(items if declared is None else declared)
    if all(isinstance(item, numbers.Real) for item in items):
        whole = all(item >= 0 and item % 1 == 0 for item in items)
        fits = max(items, default=0) < max(_SMALL_TABLE, _PLACES_A_CODE * len(items))
        if (declared is None and not whole) or (whole and (has_table or fits)):
            return None
        items = [int(item) for item in items] if whole else items
    if declared is None:
        items.sort(key=lambda item: (type(item).__name__, item))
    return as_labels(items)


def as_labels(items: Sequence[Any]) -> Any:
    labels = np.empty(len(items), object)
    labels[:] = items
    return labels


def declared_categories(X: Any) -> dict[int, Any]:
    """The categories of each pandas column that has them."""
    kinds: Any = X.dtypes if is_a(X, "pandas", "DataFrame") else [getattr(X, "dtype", None)]
    return {
        j: kind.categories.tolist()
        for j, kind in enumerate(kinds)
        if is_a(kind, "pandas", "CategoricalDtype")
    }


def encoded(table: Any, columns: list[int], categories: Sequence[Any], lenient: bool) -> FloatArray:
    """`table`, (..., n, m), with codes for labels. If `lenient`, a new label gets the next code."""
    codes = {}
    for j, labels in zip(columns, categories, strict=False):
        if labels is not None:
            items, which = _factorised(table[..., j].ravel())
            index = {label: code for code, label in enumerate(labels)} | {None: np.nan}
            codes[j] = np.array([index.get(item, len(labels)) for item in items], float)[which]
            if not lenient and (new := codes[j] == len(labels)).any():
                row = int(np.argmax(new))
                where = place("X", (*np.unravel_index(row, table.shape[:-1]), j))
                raise ValueError(
                    f"{where} is {items[which[row]]!r}, which is not among the model's "
                    "categories_; one that is fitted with a pseudocount allows new ones"
                )
    if not codes:
        return as_observations("X", table)
    values, others = np.empty(table.shape), [j for j in range(table.shape[-1]) if j not in codes]
    if others:
        values[..., others] = as_observations("X", table[..., others])
    for j, column in codes.items():
        values[..., j] = column.reshape(table.shape[:-1])
    return values


def decoded(draws: Any, columns: list[int], categories: Sequence[Any]) -> Any:
    """Draws, (nodes, m), with labels for codes."""
    labelled = [pair for pair in zip(columns, categories, strict=False) if pair[1] is not None]
    if not labelled:
        return draws
    found = draws.astype(object)
    for j, labels in labelled:
        found[:, j] = as_labels(list(labels))[draws[:, j].astype(np.int64)]
    return found


def learn_categories(table: Any, columns: list[int], declared: Any, has_table: bool) -> list[Any]:
    """The labels of each categorical column of `table`; an empty list if none has any."""
    found = []
    for j in columns:
        column = table[..., j].ravel()
        small = column.dtype.kind in "biuf" and not np.any(column >= np.float64(_SMALL_TABLE))
        items = () if small else distinct_items(column)
        found.append(labels_of(items, declared.get(j), has_table))
    return found if any(labels is not None for labels in found) else []
