"""A fitted `RingHMM` as JSON settings and named arrays, for `ringpass.save` and `ringpass.load`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._common._arguments import as_count
from .._common._arrays import as_finite
from .._common._stored import Stored
from ._categories import as_labels
from ._emissions import by_column
from ._estimator import RingHMM
from ._fitted import Fitted
from ._settings import COVARIATE_NAMES, Settings

_CUSTOM = "custom"
_INIT = "init."
_PLAIN = {"covariance_type", "emission", "frozen", "max_iter", "n_init", "n_states", "n_symbols"}
_PLAIN |= {"progress", "random_state", "tol", "workers"}
_OPTIONAL = {"topology", "pseudocount"}  # files of version 1 lack them
_NUMBERS = ("min_variance", "min_mean_duration", "n_trials")  # one, or one each
# A model whose parameters were assigned, not fitted, has none of these.
_REPORTS = {"converged_": bool, "n_features_in_": int, "n_edge_coefficients_": int}
_REPORTS |= {"feature_names_in_": list, "covariate_names_in_": list}
_REPORT_AXES = {"history_": 1, "min_variance_": 1, "occupancy_": 1}
_REPORT_AXES |= {"on_floor_": 2, "unseen_probabilities_": 2}
_LABEL_TYPES = (str, int, float, bool)


def _name(emission: Any) -> str:
    return str(emission) if isinstance(emission, str) else _CUSTOM


def _plain_labels(categories: Any) -> list[Any]:
    if not all(isinstance(each, list | tuple | np.ndarray | None) for each in categories):
        raise ValueError("categories_ must hold a list of labels, or None, for each column")
    found = [None if each is None else list(np.array(each, object)) for each in categories]
    for label in (label for labels in found for label in labels or ()):
        if not isinstance(label, _LABEL_TYPES):
            raise ValueError(
                f"a file holds categories that are strings or numbers, not {label!r}; convert "
                "the column with astype(str), or pickle the model"
            )
    return found


def to_stored(model: Any) -> Stored:
    fitted = Fitted.of(model)
    checked, seed = Settings.of(model, fitted.categories), model.random_state
    emissions = by_column(model.emission)
    settings = {
        "n_states": checked.states,
        "emission": _name(model.emission) if emissions is None else list(map(_name, emissions)),
        "random_state": int(seed) if isinstance(seed, int | np.integer) else None,
        "covariance_type": str(model.covariance_type),
        "n_symbols": None if model.n_symbols is None else as_count("n_symbols", model.n_symbols),
        "frozen": sorted(checked.frozen),
        "n_init": checked.n_init,
        "max_iter": checked.max_iter,
        "tol": checked.tol,
        "workers": as_count("workers", model.workers, -(2**31)),
        "progress": checked.progress,
        "topology": str(model.topology),
        "pseudocount": checked.pseudocount,
    }
    settings |= {
        name: kind(getattr(model, name)) for name, kind in _REPORTS.items() if hasattr(model, name)
    }
    if len(fitted.categories):
        settings["categories_"] = _plain_labels(fitted.categories)
    arrays = {f"{name}_": value for name, value in (fitted.moves | fitted.parameters).items()}
    arrays |= {_INIT + name: value for name, value in checked.given.items()}
    for name in (*_NUMBERS, *_REPORT_AXES):
        if getattr(model, name, None) is not None:
            arrays[name] = as_finite(name, getattr(model, name))
    return Stored("RingHMM", settings, arrays)


def _emission(stored: Any, own: Any) -> Any:
    """The stored emission, with the caller's `own` in the place of each custom one."""
    names = stored if isinstance(stored, list) else [stored]
    if own is None and _CUSTOM in names:
        raise ValueError("its RingHMM has an emission of your own; pass one as emission=")
    if own is not None and _CUSTOM not in names:
        raise ValueError(f"its RingHMM has the emission {stored!r}, not one of yours")
    if (given := by_column(own)) is not None:
        if list(map(_name, given)) != stored:
            raise ValueError(f"its RingHMM has the emission {stored!r}, which yours does not match")
        return given
    found = [own if name == _CUSTOM else name for name in names]
    return found if isinstance(stored, list) else found[0]


def from_stored(stored: Stored, emission: Any) -> RingHMM:
    _, settings, arrays = stored
    if odd := (settings.keys() - _REPORTS.keys() - _OPTIONAL - {"categories_"}) ^ _PLAIN:
        raise ValueError(f"these settings are missing or unknown: {', '.join(sorted(odd))}")
    init = {name[len(_INIT) :]: array for name, array in arrays.items() if name.startswith(_INIT)}
    arguments = {name: settings[name] for name in settings.keys() & (_PLAIN | _OPTIONAL)}
    for name in arrays.keys() & _NUMBERS:
        value = arrays[name] if arrays[name].ndim else arrays[name].item()
        arguments[name] = (
            int(value) if name == "n_trials" and np.ndim(value) == 0 and value % 1 == 0 else value
        )
    arguments["emission"] = _emission(settings["emission"], emission)
    model = RingHMM(**arguments, init=init or None)
    checked = Settings.of(model)
    model.frozen = tuple(sorted(checked.frozen))
    names = ["edges", *["initial"] * checked.chain, *checked.family.names]
    for name in names + list(COVARIATE_NAMES) * ("edge_coefficients_" in arrays):
        if f"{name}_" not in arrays:
            raise ValueError(f"the stored model lacks {name}_")
        setattr(model, f"{name}_", arrays[f"{name}_"])
    for name, kind in (_REPORTS | {"categories_": list}).items():
        if name in settings:
            value = settings[name]
            if type(settings[name]) is not kind:
                raise ValueError(f"the setting {name} must be of type {kind.__name__}")
            if name == "categories_":
                value = [each if each is None else as_labels(each) for each in _plain_labels(value)]
            elif kind is list:
                value = as_labels(list(map(str, value)))
            setattr(model, name, value)
    for name in arrays.keys() & _REPORT_AXES:
        array = as_finite(name, arrays[name])
        by_state = name not in ("history_", "min_variance_")
        if array.ndim != _REPORT_AXES[name] or (by_state and len(array) != checked.states):
            raise ValueError(f"{name} cannot have the shape {array.shape}")
        setattr(model, name, array > 0 if name == "on_floor_" else array)
    return model
