"""Fitting on a Dask array. Only this call needs scikit-learn, so it imports it on use."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from ._blocks import as_dask
from ._inference import covariates_beside, is_estimator

if TYPE_CHECKING:
    from ..learn import RingHMM


def fit(
    model: RingHMM,
    X: Any,
    lengths: Any = None,
    *,
    covariates: Any = None,
    known_states: Any = None,
    workers: int | None = None,
) -> RingHMM:
    """Fit a `RingHMM` to a Dask array, with the result of its own ``fit`` up to rounding.

    Every iteration reads `X` once, on the current Dask scheduler. Persist it if it fits in memory.

    Parameters
    ----------
    model : RingHMM
        It is changed in place.
    X : dask array of shape (n,), (n, m) or (..., n, m)
    lengths : array_like of int, optional
        The node axis holds rings of these lengths, one after another.
    covariates : dask array or array_like of shape (n,) or (..., n, p), optional
        As for `RingHMM`. On rings, each iteration reads them several times.
    known_states : dask array or array_like of shape (..., n), optional
        The state of each node, or -1 or NaN where it is hidden.
    workers : int, optional
        Threads inside each task; by default the model's own number.

    Returns
    -------
    RingHMM
        `model`, fitted.
    """
    if not is_estimator(model):
        raise ValueError(f"model must be a RingHMM, not {type(model).__name__}")
    from ..learn._categories import categorical_columns, has_table
    from ..learn._data import Layout, check_known_shape
    from ..learn._settings import Settings
    from ._partitions import Partitions, Reading, learn_categories

    states, threads, X = Settings.of(model).states, model._threads(workers), as_dask("X", X)
    layout = Layout.of(X.shape, lengths)
    X = X[:, None] if X.ndim == 1 else X
    known = None if known_states is None else as_dask("known_states", known_states)
    if known is not None:
        check_known_shape(known.shape, layout.node_shape)
    if covariates is not None:
        covariates = covariates_beside(X, covariates)
    columns = categorical_columns(model, layout.n_features)
    how = Reading(states, threads, columns, learn_categories(X, columns, has_table(model)))
    source = partial(Partitions, X, lengths, known, covariates, layout, how)
    model._fit(source, layout, how.categories, threads, {})
    return model
