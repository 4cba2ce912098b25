"""A model with values for its parameters, checked, and the data that its calls are given."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import NotFittedError

from .._common._arguments import as_count
from .._common._arrays import FloatArray, IntArray, allocate, as_nonnegative
from ..discrete import DiscreteRing
from ._categories import categorical_columns, encoded, has_labels
from ._data import as_covariates, rings_of
from ._emissions import family_of
from ._emissions._categorical import as_distributions
from ._emissions._family import Family, Parameters
from ._input import Sequences, column_names
from ._m_step._normaliser import free_edges
from ._settings import COVARIATE_NAMES, Settings, check_parameters, is_chain
from ._transitions import Transitions


def _check_names(argument: str, names: Any, expected: Any) -> None:
    if names and len(expected) and names != list(expected):
        raise ValueError(
            f"{argument} has the columns {names}, but the model was fitted on {list(expected)}"
        )


class Fitted(NamedTuple):
    """The attributes of a `RingHMM`, which the caller may have assigned."""

    model: Any
    family: Family
    parameters: Parameters  # of the emission
    moves: Parameters  # the edges, and those of the start and of covariates
    width: int | None
    categories: Sequence[Any]
    allows_new_symbols: bool

    @classmethod
    def of(cls, model: Any, mark_new_symbols: bool = False) -> Fitted:
        states, labelled = as_count("n_states", model.n_states, 1), has_labels(model)
        categories = getattr(model, "categories_", ()) if labelled else ()
        unseen = getattr(model, "unseen_probabilities_", 0.0 if mark_new_symbols else None)
        unseen = None if unseen is None else as_nonnegative("unseen_probabilities_", unseen)
        family = family_of(model, categories, unseen)
        chain = is_chain(model, family)
        names = ["edges", *["initial"] * chain, *family.names]
        if lacking := [f"{name}_" for name in names if not hasattr(model, f"{name}_")]:
            raise NotFittedError(f"this RingHMM has no {', '.join(lacking)} yet; call fit first")
        if hasattr(model, "edge_coefficients_"):
            names += [name for name in COVARIATE_NAMES if hasattr(model, f"{name}_")]
        values = {name: getattr(model, f"{name}_") for name in names}
        moves, width = check_parameters(family, values, states, "{}_")
        parameters = {name: moves.pop(name) for name in family.names}
        if "edge_coefficients" in moves:
            moves.setdefault("covariate_means", np.zeros(len(moves["edge_coefficients"])))
        if chain:
            moves |= {k: as_distributions(f"{k}_", moves[k]) for k in ("edges", "initial")}
        if unseen is not None and unseen.ndim and labelled:
            shape = parameters["probabilities"].shape[:2]
            if unseen.shape != shape:
                raise ValueError(f"unseen_probabilities_ must have shape {shape}")
        width = width or getattr(model, "n_features_in_", None)
        return cls(model, family, parameters, moves, width, categories, unseen is not None)

    @property
    def states(self) -> int:
        return len(self.moves["edges"])

    def sequences(self, X: Any, lengths: Any, ids: Any) -> Sequences:
        found = Sequences.of(X, lengths, ids, has_labels(self.model), self.width)
        if self.width not in (None, m := found.layout.n_features):
            raise ValueError(
                f"X has {m} features, but RingHMM is expecting {self.width} features as input. "
                f"Reshape your data to (..., n, {self.width})"
            )
        _check_names("X", found.names, getattr(self.model, "feature_names_in_", ()))
        return found

    def log_evidence(self, data: Sequences, known_states: Any) -> FloatArray:
        layout, family, parameters = data.layout, self.family, self.parameters
        columns = categorical_columns(self.model, layout.n_features)
        values = encoded(data.table, columns, self.categories, self.allows_new_symbols)
        rings = rings_of(
            values, layout, data.along("known_states", known_states), None, self.states
        )
        family.validate(rings)
        table: FloatArray = allocate((len(rings.X), self.states))
        if len(table):
            table = family.log_density(parameters, family.prepare(rings, parameters), table)
            rings.pin(table)
        return table.reshape(*layout.node_shape, self.states)

    def covariates(self, value: Any, data: Sequences | None = None) -> FloatArray | None:
        """Checked against the model and the data: (..., n, p), or None for a model without."""
        p = len(self.moves.get("covariate_means", ()))
        if value is None:
            if p:
                raise ValueError(f"the model's edges follow {p} covariates; pass covariates=")
            return None
        if not p:
            raise ValueError("the model's edges follow no covariates; fit it with them first")
        _check_names(
            "covariates", column_names(value), getattr(self.model, "covariate_names_in_", ())
        )
        if data is None:
            array = as_covariates(value, None)
        else:
            array = as_covariates(data.along("covariates", value), data.layout.node_shape)
        if array.shape[-1] != p:
            raise ValueError(f"covariates has {array.shape[-1]} columns, but the model has {p}")
        return array

    def ring(self, covariates: FloatArray | None, lengths: IntArray | None) -> DiscreteRing:
        if covariates is not None and covariates.shape[-2]:
            lengths = np.array(covariates.shape[-2:-1]) if lengths is None else lengths
            return Transitions.of(self.moves).ring_for(covariates, lengths)
        if "initial" in self.moves:
            return DiscreteRing.from_markov(self.moves["initial"], self.moves["edges"])
        return DiscreteRing(self.moves["edges"])


def free_parameters(fitted: Fitted) -> int:
    settings = Settings.of(fitted.model, fitted.categories)
    allowed, counts = settings.allowed("edges"), {}
    if settings.chain:
        counts["initial"] = int(settings.allowed("initial").sum()) - 1
    counts["edges"] = int(allowed.sum()) - len(allowed) if settings.chain else free_edges(allowed)
    if p := len(fitted.moves.get("covariate_means", ())):
        most = p * (counts["edges"] if settings.chain else int(allowed.sum()) - 1)
        counts["edge_coefficients"] = getattr(fitted.model, "n_edge_coefficients_", most)
    counts |= fitted.family.count(fitted.parameters, settings.given)
    return sum(count for name, count in counts.items() if name not in settings.frozen)
