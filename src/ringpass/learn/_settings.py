"""The arguments of `RingHMM`, checked. scikit-learn forbids checking them in the constructor."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common._arguments import as_count, as_generator, as_number, check_choice
from .._common._arrays import BoolArray, FloatArray, as_finite, as_nonnegative, refuse
from ._emissions import by_column, family_of
from ._emissions._family import Family, Parameters

COVARIATE_NAMES = ("edge_coefficients", "covariate_means")


def generator_of(random_state: Any) -> np.random.Generator:
    """A generator, also from the legacy `RandomState` that scikit-learn's users pass."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    try:
        return as_generator(random_state)
    except ValueError as error:
        raise ValueError(str(error).replace("rng", "random_state", 1)) from None


def is_chain(model: Any, family: Family) -> bool:
    check_choice("topology", model.topology, ("ring", "chain"))
    chain = bool(model.topology == "chain")
    if taken := set(family.names) & {*COVARIATE_NAMES, *["initial"] * chain}:
        raise ValueError(f"an emission's parameter cannot be called {min(taken)!r}")
    return chain


def _check_transitions(name: str, shown: str, value: Any, states: int) -> FloatArray:
    array = (as_finite if name in COVARIATE_NAMES else as_nonnegative)(shown, value)
    axes = {"edges": 2, "initial": 1, "edge_coefficients": 2, "covariate_means": 0}[name]
    leading = array.shape[:1] if name in COVARIATE_NAMES else ()
    if array.shape != leading + (states,) * axes or not (array.ndim and array.size):
        wanted = str(("p",) * (name in COVARIATE_NAMES) + (states,) * axes).replace("'", "")
        raise ValueError(f"{shown} must have shape {wanted}, not {array.shape}")
    return array


def check_parameters(
    family: Family, values: Mapping[str, Any], states: int, label: str
) -> tuple[Parameters, int | None]:
    """Checked copies of some parameters, and the number of components if they tell it.

    `label` is a format that spells a parameter's name as the caller knows it.
    """
    checked, widths = {}, {}
    for name, value in values.items():
        shown = label.format(name)
        if name in family.names:
            array = family.check(name, shown, value, states)
            widths[shown] = family.width(array)
        else:
            array = _check_transitions(name, shown, value, states)
        checked[name] = array.copy()
    if len(set(widths.values())) > 1:
        found = " and ".join(f"{width} in {shown}" for shown, width in widths.items())
        raise ValueError(f"the numbers of components differ: {found}")
    if len({len(checked[name]) for name in COVARIATE_NAMES if name in checked}) > 1:
        both = " and ".join(map(label.format, COVARIATE_NAMES))
        raise ValueError(f"{both} are for different numbers of covariates")
    return checked, next(iter(widths.values()), None)


def _most_leaving(duration: Any, states: int, edges: Any, frozen: bool) -> FloatArray | None:
    if duration is None:
        return None
    nodes = as_finite("min_mean_duration", duration)
    if nodes.shape not in ((), (states,)):
        raise ValueError(f"min_mean_duration must be a number or have shape ({states},)")
    refuse("min_mean_duration", nodes, (nodes < 1) | (nodes > 1e12), "it must be from 1 to 1e12")
    if frozen:
        raise ValueError("min_mean_duration bounds the edges, so they cannot be frozen too")
    if edges is not None and (fleeting := (np.diagonal(edges) == 0) & (nodes > 1)).any():
        raise ValueError(
            f"init['edges'] never lets state {np.argmax(fleeting)} stay, so its min_mean_duration "
            "must be 1; give one for each state"
        )
    return np.broadcast_to(1 / nodes, states)


class Settings(NamedTuple):
    family: Family
    states: int
    chain: bool
    given: Parameters
    width: int | None  # the number of components, if the settings tell it
    frozen: frozenset[str]
    pseudocount: float
    most_leaving: FloatArray | None  # each state's largest chance of leaving
    floor_is_default: bool
    n_init: int
    max_iter: int
    tol: float
    progress: bool

    @classmethod
    def of(cls, model: Any, categories: Sequence[Any] = ()) -> Settings:
        family, states = family_of(model, categories), as_count("n_states", model.n_states, 1)
        chain = is_chain(model, family)
        init = {} if model.init is None else model.init
        if not isinstance(init, Mapping):
            raise ValueError(f"init must be a dict of starting values, not {type(init).__name__}")
        frozen = model.frozen
        if isinstance(frozen, str) or not isinstance(frozen, Iterable):
            frozen = [] if frozen is None else [frozen]
        choices = ("edges", *["initial"] * chain, *family.names, *COVARIATE_NAMES)
        for argument, names in ("a key of init", init), ("a name in frozen", frozen):
            for name in names:
                check_choice(argument, name, choices)
        if lacking := sorted(set(frozen) - set(init)):
            raise ValueError(f"{lacking[0]} is frozen, so init must give its value")
        given, width = check_parameters(family, init, states, "init[{!r}]")
        for name in given.keys() & {"edges", "initial"} if chain else ():
            largest = given[name].max(axis=-1)
            refuse(f"the most in init[{name!r}]", largest, largest == 0, "a chain needs a way on")
        emissions = by_column(model.emission)
        return cls(
            family,
            states,
            chain,
            given,
            width if emissions is None else len(emissions),
            frozenset(frozen),
            as_number("pseudocount", model.pseudocount, 0),
            _most_leaving(model.min_mean_duration, states, given.get("edges"), "edges" in frozen),
            model.min_variance is None,
            as_count("n_init", model.n_init, 1),
            as_count("max_iter", model.max_iter, 1),
            as_number("tol", model.tol, 0),
            bool(model.progress),
        )

    def allowed(self, name: str) -> BoolArray:
        """Where the edges, or the law of the first state, may be other than zero."""
        shape = (self.states,) * (2 if name == "edges" else 1)
        is_given = name in self.given and name not in self.family.names
        return self.given[name] > 0 if is_given else np.ones(shape, bool)

    def moving(self, covariates: int) -> BoolArray:
        """Whether the edges, and the coefficients of each covariate, are fitted."""
        names = ["edges", *["edge_coefficients"] * covariates]
        return np.array([name not in self.frozen for name in names])
