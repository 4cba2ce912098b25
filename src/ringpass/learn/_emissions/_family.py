"""What fitting and inference need from a kind of emission."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Set
from typing import Any, TypeAlias

import numpy as np

from ..._common._arrays import FloatArray, IntArray
from .._data import Rings
from .._summary import Summary

Parameters: TypeAlias = "dict[str, FloatArray]"

# A state with less weight than this keeps its parameters, since no digits are left to update them.
LEAST_WEIGHT = 1e-200
# By default no state's variance falls below this share of an ordinary one.
FLOOR_SHARE = 1e-8
EVEN_SHARE = 0.1  # of starting probabilities, so that EM can move every one of them


class Family(ABC):
    """The settings of an emission; its parameters are passed in, so threads can share it."""

    names: tuple[str, ...]
    # Parameters whose update is one Newton step, which might overshoot.
    stepped: frozenset[str] = frozenset()
    # Whether each state has its own row of every parameter, so that models can be stacked.
    separable = True

    @abstractmethod
    def check(self, name: str, label: str, value: Any, states: int) -> FloatArray:
        """Validate one parameter, which the caller knows as `label`."""

    def width(self, value: FloatArray) -> int | None:
        """The number of components that a checked parameter is for."""
        return int(value.shape[1])

    def identifies_states(self, given: Set[str]) -> bool:
        """Whether these starting values leave nothing to draw at random."""
        return self.names[0] in given

    @abstractmethod
    def validate(self, rings: Rings) -> None:
        """Refuse values that this emission cannot give."""

    def adapt(self, summary: Summary, given: Parameters) -> Family:
        """Settle the settings that depend on the training data."""
        return self

    def features(self, X: FloatArray, summary: Summary, rng: np.random.Generator) -> FloatArray:
        """Coordinates in which to look for clusters, with a spread of about one; NaN in gaps."""
        median, scale = summary.median_and_scale()
        return (X - median) / scale

    @abstractmethod
    def initial(self, X: FloatArray, weights: FloatArray, summary: Summary) -> Parameters:
        """Starting values from rows shared out among the states; they rule nothing out."""

    def feasible(self, parameters: Parameters) -> Parameters:
        """The nearest starting values within the bounds that `update` keeps."""
        return parameters

    def prepare(self, rings: Rings, parameters: Parameters) -> Any:
        """The `data` for the next two methods: whatever every iteration would compute again."""
        return rings.X

    @abstractmethod
    def log_density(self, parameters: Parameters, data: Any, out: FloatArray) -> FloatArray:
        """A writable (nodes, D) table, for which `out` may be used."""

    @abstractmethod
    def statistics(self, parameters: Parameters, data: Any, weights: FloatArray) -> Parameters:
        """Sums over the nodes, which add up across parts of the data."""

    @abstractmethod
    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        """The best parameters for those sums, given that the frozen ones stay."""

    def m_step(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        if frozen >= set(self.names):
            return parameters
        updated = self.update(parameters, sums, frozen)
        return {name: (parameters if name in frozen else updated)[name] for name in self.names}

    def log_prior(self, parameters: Parameters) -> float:
        """What pseudocounts add to the objective."""
        return 0.0

    def floored(self, parameters: Parameters, frozen: Set[str]) -> FloatArray | float:
        """(D, m): each column's share in the directions in which a state is on its floor."""
        return 0.0

    def reports(self, parameters: Parameters, sums: Parameters) -> Parameters:
        """Fitted attributes other than the parameters."""
        return {}

    def order_keys(self, parameters: Parameters, states: int) -> FloatArray:
        """(D, keys) by which to sort the states; the first decides unless it is tied."""
        own = [v.reshape(states, -1) for v in parameters.values() if v.shape[:1] == (states,)]
        return np.hstack([np.empty((states, 0)), *own])

    @abstractmethod
    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        """One row of observations for each state."""

    def count(self, parameters: Parameters, given: Parameters) -> Mapping[str, int]:
        """The free numbers in each parameter, where zeros that were `given` stay zero."""
        return {name: value.size for name, value in parameters.items()}


def check_table(label: str, array: FloatArray, states: int) -> FloatArray:
    """One value for each state and component; a vector stands for one component."""
    if array.ndim not in (1, 2) or len(array) != states or not array.size:
        raise ValueError(f"{label} must have shape ({states}, m), not {array.shape}")
    return array.reshape(states, -1)


def ratio(sums: FloatArray, weights: FloatArray, otherwise: Any) -> FloatArray:
    """Weighted averages, and `otherwise` where there is no weight."""
    return np.where(weights > LEAST_WEIGHT, sums / np.maximum(weights, LEAST_WEIGHT), otherwise)


def refuse_other_than_whole(rings: Rings, what: str) -> None:
    X = rings.X
    bad = (X < 0) | (X > 2.0**53) | (np.floor(X) < X)
    rings.refuse(bad, f"{what} is a whole number from 0 to 2**53, or NaN if missing")
