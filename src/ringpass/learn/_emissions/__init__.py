"""The laws of observations given the state. `RingHMM` chooses among them by name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common._arguments import as_number, check_choice
from ..._common._arrays import as_finite
from ._categorical import Categorical
from ._columns import Columns
from ._continuous import Gamma, StudentT, VonMises
from ._counts import Binomial, NegativeBinomial, Poisson
from ._custom import Custom
from ._family import Family
from ._gaussian import DiagonalGaussian, FullGaussian

_WITHOUT_SETTINGS = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "vonmises": VonMises,
}
_NAMES = ("gaussian", "student_t", "categorical", "binomial", *_WITHOUT_SETTINGS)


def by_column(emission: Any) -> list[Any] | None:
    """The emission of each column, or None if one serves them all."""
    if isinstance(emission, list | tuple | np.ndarray) and not hasattr(emission, "log_density"):
        return list(emission)
    return None


def family_of(model: Any, categories: Sequence[Any] = (), unseen: Any = None) -> Family:
    """The family that the model's arguments ask for; see `Categorical` for the other two."""
    check_choice("covariance_type", model.covariance_type, ("diag", "full"))
    emissions = by_column(model.emission)

    def setting(name: str, columns: Any) -> Any:
        value = getattr(model, name)
        if emissions is None or value is None or not as_finite(name, value).ndim:
            return value
        if np.shape(value) != (len(emissions),):
            raise ValueError(f"{name} must be a number or have shape ({len(emissions)},)")
        return np.asarray(value)[columns]

    def build(emission: Any, columns: Any = None, is_trials: Any = None) -> Family:
        if not isinstance(emission, str):
            return Custom(emission)
        check_choice("emission", emission, _NAMES)
        if emission == "categorical":
            pseudocount = as_number("pseudocount", model.pseudocount, 0)
            return Categorical(model.n_symbols, pseudocount, categories, unseen)
        if emission == "binomial":
            return Binomial(setting("n_trials", columns), is_trials)
        if emission == "student_t":
            return StudentT(setting("min_variance", columns))
        if emission == "gaussian":
            kind = FullGaussian if model.covariance_type == "full" else DiagonalGaussian
            return kind(setting("min_variance", columns))
        return _WITHOUT_SETTINGS[emission]()  # type: ignore[abstract]

    if emissions is None:
        return build(model.emission)
    if not emissions:
        raise ValueError("emission is empty; name a family for each column of X")
    keys = [each if isinstance(each, str) else id(each) for each in emissions]
    is_trials = np.array([key == "trials" for key in keys])
    groups: dict[Any, list[int]] = {}
    for column, key in enumerate(keys):
        if is_trials[column] and (column == 0 or keys[column - 1] != "binomial"):
            raise ValueError(f"emission[{column}] is 'trials', which must follow a 'binomial'")
        groups.setdefault("binomial" if is_trials[column] else key, []).append(column)
    members = [(build(emissions[at[0]], at, is_trials[at]), np.array(at)) for at in groups.values()]
    return Columns(members)
