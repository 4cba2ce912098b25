"""One family for each column. The families are independent given the state."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np

from ..._common._arrays import FloatArray, IntArray
from .._data import Rings
from .._summary import Summary
from ._family import Family, Parameters


def _own(family: Family, parameters: Parameters) -> Parameters:
    return {name: parameters[name] for name in family.names if name in parameters}


def _own_sums(number: int, sums: Parameters) -> Parameters:
    prefix = f"{number}."
    return {key.removeprefix(prefix): v for key, v in sums.items() if key.startswith(prefix)}


class Columns(Family):
    """Each member has the columns beside it, and parameters whose names no other member has."""

    def __init__(self, members: list[tuple[Family, IntArray]]) -> None:
        self.members, self.m = members, sum(len(columns) for _, columns in members)
        self.names = tuple(name for family, _ in members for name in family.names)
        self.stepped = frozenset(name for family, _ in members for name in family.stepped)
        self.separable = all(family.separable for family, _ in members)
        if twice := [name for name in self.names if self.names.count(name) > 1]:
            raise ValueError(
                f"two emissions have a parameter called {twice[0]!r}; rename one, or give one "
                "object for all of its columns"
            )

    def _each(self, parameters: Parameters) -> Iterator[tuple[Family, IntArray, Parameters]]:
        return ((family, columns, _own(family, parameters)) for family, columns in self.members)

    def check(self, name: str, label: str, value: Any, states: int) -> FloatArray:
        family, columns = next(member for member in self.members if name in member[0].names)
        array = family.check(name, label, value, states)
        if family.width(array) not in (None, len(columns)):
            raise ValueError(
                f"{label} has the shape {array.shape}, which does not fit the columns "
                f"{columns.tolist()} of its family"
            )
        return array

    def width(self, value: FloatArray) -> int:
        return self.m

    def identifies_states(self, given: Set[str]) -> bool:
        return any(family.identifies_states(given) for family, _ in self.members)

    def validate(self, rings: Rings) -> None:
        for family, columns in self.members:
            family.validate(rings.of_columns(columns))

    def adapt(self, summary: Summary, given: Parameters) -> Family:
        members = self._each(given)
        return Columns([(f.adapt(summary.of_columns(at), own), at) for f, at, own in members])

    def features(self, X: FloatArray, summary: Summary, rng: np.random.Generator) -> FloatArray:
        members = self.members
        return np.hstack([f.features(X[:, at], summary.of_columns(at), rng) for f, at in members])

    def initial(self, X: FloatArray, weights: FloatArray, summary: Summary) -> Parameters:
        found: Parameters = {}
        for family, at in self.members:
            found |= family.initial(X.take(at, axis=1), weights, summary.of_columns(at))
        return found

    def feasible(self, parameters: Parameters) -> Parameters:
        return {k: v for f, _, own in self._each(parameters) for k, v in f.feasible(own).items()}

    def prepare(self, rings: Rings, parameters: Parameters) -> list[Any]:
        return [f.prepare(rings.of_columns(at), own) for f, at, own in self._each(parameters)]

    def log_density(self, parameters: Parameters, data: Any, out: FloatArray) -> FloatArray:
        out[...], scratch = 0, np.empty_like(out)
        for (family, _, own), part in zip(self._each(parameters), data, strict=True):
            out += family.log_density(own, part, scratch)
        return out

    def statistics(self, parameters: Parameters, data: Any, weights: FloatArray) -> Parameters:
        return {
            f"{number}.{name}": value
            for number, (family, _, own) in enumerate(self._each(parameters))
            for name, value in family.statistics(own, data[number], weights).items()
        }

    def update(self, parameters: Parameters, sums: Parameters, frozen: Set[str]) -> Parameters:
        found: Parameters = {}
        for number, (family, _, own) in enumerate(self._each(parameters)):
            found |= family.m_step(own, _own_sums(number, sums), frozen)
        return found

    def log_prior(self, parameters: Parameters) -> float:
        return sum(family.log_prior(own) for family, _, own in self._each(parameters))

    def floored(self, parameters: Parameters, frozen: Set[str]) -> FloatArray | float:
        found: Any = 0.0
        for family, columns, own in self._each(parameters):
            if np.any(shares := family.floored(own, frozen)):
                found = found + shares @ np.eye(self.m)[columns]
        return found  # type: ignore[no-any-return]

    def reports(self, parameters: Parameters, sums: Parameters) -> Parameters:
        found: Parameters = {}
        for number, (family, columns, own) in enumerate(self._each(parameters)):
            for name, value in family.reports(own, _own_sums(number, sums)).items():
                if name == "min_variance":  # several families have one, so it spans all columns
                    found.setdefault(name, np.zeros(self.m))[columns] = value
                else:
                    found[name] = value
        return found

    def order_keys(self, parameters: Parameters, states: int) -> FloatArray:
        return np.hstack(
            [family.order_keys(own, states) for family, _, own in self._each(parameters)]
        )

    def sample(self, parameters: Parameters, states: IntArray, rng: np.random.Generator) -> Any:
        draws = [family.sample(own, states, rng) for family, _, own in self._each(parameters)]
        return np.hstack(draws)[:, np.argsort(np.concatenate([at for _, at in self.members]))]

    def count(self, parameters: Parameters, given: Parameters) -> Mapping[str, int]:
        members = self._each(parameters)
        return {k: v for f, _, own in members for k, v in f.count(own, _own(f, given)).items()}
