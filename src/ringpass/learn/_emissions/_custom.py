"""Emissions of one's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from typing import Any, Protocol

import numpy as np

from ..._common._arrays import FloatArray, IntArray, as_finite, as_floats, check_logarithms
from .._data import Rings
from .._summary import Summary
from ._family import Family, Parameters

_METHODS = ("initialize", "log_density", "statistics", "update")
# With an underscore added, these are the estimator's own attributes.
_TAKEN = {"converged", "edges", "empty_states", "feature_names_in", "history", "min_variance"}
_TAKEN |= {"n_features_in", "n_iter", "n_parameters", "occupancy", "on_floor", "ring"}
_TAKEN |= {"covariate_names_in", "n_edge_coefficients", "unseen_probabilities"}


class Emission(Protocol):
    """The methods of an emission of one's own, to pass as ``RingHMM(emission=...)``.

    The object holds settings only. Parameters travel as a dict of float arrays, which no method
    may change. `X` is read-only, has shape (nodes, m), and holds NaN where a value is missing.

    Two more methods are optional. ``sample(parameters, states, rng)`` gives a row of observations
    for each state, for `RingHMM.sample`. ``n_parameters(parameters)`` gives a dict of how many free
    numbers each parameter has, for `RingHMM.aic` and `RingHMM.bic`; by default all are free.

    Attributes
    ----------
    parameter_names : sequence of str
        The keys of the dict. A fitted model has each as an attribute, with an underscore added.
    """

    @property
    def parameter_names(self) -> Sequence[str]:
        """The keys of the parameters."""

    def initialize(self, X: FloatArray, weights: FloatArray) -> Mapping[str, Any]:
        """Give starting parameters from some rows `X` and positive `weights`, (nodes, D)."""

    def log_density(self, parameters: Parameters, X: FloatArray) -> Any:
        """Give ``log p(X[k] | state i, parameters)``, (nodes, D); zeros for an unobserved node."""

    def statistics(
        self, parameters: Parameters, X: FloatArray, weights: FloatArray
    ) -> Mapping[str, Any]:
        """Give sums over the rows of `X`, to be added to those of other parts of the data.

        `weights`, of shape (nodes, D), are the marginals under the current `parameters`.
        """

    def update(
        self, parameters: Parameters, statistics: Parameters, frozen: Set[str]
    ) -> Mapping[str, Any]:
        """Give parameters under which the `statistics` are at least as likely: the M-step.

        The parameters named in `frozen` keep their values, whatever is given for them.
        """


def _read_only(array: FloatArray) -> FloatArray:
    view = array.view()
    view.flags.writeable = False
    return view


class Custom(Family):
    """Checks whatever the caller's emission returns."""

    separable = False

    def __init__(self, emission: Any) -> None:
        lacking = [name for name in ("parameter_names", *_METHODS) if not hasattr(emission, name)]
        if lacking or isinstance(emission, type):
            raise ValueError(
                "emission must be a name such as 'gaussian', a list with one for each column, or "
                f"an instance of a class that follows ringpass.learn.Emission, not {emission!r}"
                + (f", which lacks {', '.join(lacking)}" if 0 < len(lacking) < 5 else "")
            )
        self.emission, self.names = emission, tuple(emission.parameter_names)
        for name in self.names:
            if not (isinstance(name, str) and name.isidentifier()) or name in _TAKEN:
                raise ValueError(f"an emission's parameter cannot be called {name!r}")

    def _arrays(self, method: str, found: Any, names: tuple[str, ...] | None) -> Parameters:
        if not isinstance(found, Mapping) or (names is not None and set(found) != set(names)):
            keys = f" with the keys {', '.join(names)}" if names else ""
            raise ValueError(f"emission.{method} must return a dict of arrays{keys}")
        return {
            name: np.array(as_finite(f"emission.{method}(...)[{name!r}]", value))
            for name, value in found.items()
        }

    def check(self, name: str, label: str, value: Any, states: int) -> FloatArray:
        return as_finite(label, value)

    def width(self, value: FloatArray) -> None:
        return None

    def identifies_states(self, given: Set[str]) -> bool:
        return given >= set(self.names)

    def validate(self, rings: Rings) -> None:
        rings.refuse(np.isinf(rings.X), "an observation must be finite, or NaN if it is missing")

    def initial(self, X: FloatArray, weights: FloatArray, summary: Summary) -> Parameters:
        shares = 0.95 * weights + 0.05 / weights.shape[1]
        found = self.emission.initialize(_read_only(X), shares)
        return self._arrays("initialize", found, self.names)

    def prepare(self, rings: Rings, parameters: Parameters) -> FloatArray:
        return _read_only(rings.X)

    def log_density(self, parameters: Parameters, data: Any, out: FloatArray) -> FloatArray:
        label = "emission.log_density(...)"
        table = as_floats(label, self.emission.log_density(parameters, data))
        if table.shape != out.shape:
            raise ValueError(f"{label} must have shape {out.shape}, not {table.shape}")
        check_logarithms(label, table)
        out[...] = table
        return out

    def statistics(self, parameters: Parameters, data: Any, weights: FloatArray) -> Parameters:
        return self._arrays("statistics", self.emission.statistics(parameters, data, weights), None)

    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        return self._arrays("update", self.emission.update(parameters, sums, frozen), self.names)

    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        if not hasattr(self.emission, "sample"):
            raise ValueError("the emission has no sample method, so the model cannot draw from it")
        draws = np.asarray(self.emission.sample(parameters, states, rng))
        if draws.ndim not in (1, 2) or len(draws) != len(states):
            raise ValueError(
                f"emission.sample(...) must have shape ({len(states)}, m), not {draws.shape}"
            )
        return draws[:, None] if draws.ndim == 1 else draws

    def count(self, parameters: Parameters, given: Parameters) -> Mapping[str, int]:
        own: Any = getattr(self.emission, "n_parameters", lambda _: {})(parameters)
        return {**super().count(parameters, given), **own}
