"""Starting values: cluster a sample in many ways, keep what a little EM makes likeliest, and then
try moving the least useful state to where another has too much to explain."""

from __future__ import annotations

from itertools import islice

import numpy as np

from ..._common._arrays import FloatArray, IntArray
from ..._common._logmatrix import log_of
from .._e_step import Estimate
from .._emissions._family import Family, Parameters
from .._m_step._chain import lasting, normalised
from .._settings import Settings
from .._transitions import Transitions
from ._clusters import Views, moves_along, named
from ._sample import Sample, sample_positions
from ._screening import Candidate, Screening, floor_credit

__all__ = ["Sample", "floor_credit", "sample_positions", "starts"]

_CANDIDATES = 6  # for each of n_init
_ROUNDS = ((4, 2), (8, 2), (24, 1))  # iterations, and by what factor the field is then cut
_WORTHWHILE = 0.5  # the gain for which states are moved once more


def _emission(
    family: Family, sample: Sample, settings: Settings, weights: FloatArray
) -> Parameters:
    given = {name: settings.given[name] for name in family.names if name in settings.given}
    found = given
    if len(given) < len(family.names):
        found = family.initial(sample.rings.X, weights, sample.summary) | given
    raised = family.feasible(found)
    return {name: (found if name in settings.frozen else raised)[name] for name in family.names}


def _estimate(family: Family, parameters: Parameters, edges: FloatArray, at: Settings) -> Estimate:
    if at.chain or at.most_leaving is not None:
        edges = lasting(normalised(edges, np.eye(at.states)), at.most_leaving)
    initial = normalised(at.given.get("initial", np.ones(at.states)), 0.0) if at.chain else None
    return Estimate(family, parameters, Transitions(log_of(edges), initial))


class _Search:
    def __init__(
        self,
        family: Family,
        sample: Sample,
        settings: Settings,
        rng: np.random.Generator,
        workers: int,
    ) -> None:
        self.family, self.sample, self.settings, self.rng = family, sample, settings, rng
        self.screening = Screening(family, sample, settings, workers)
        self.allowed = settings.allowed("edges")
        with np.errstate(over="ignore", invalid="ignore"):  # only one's own emission allows such X
            features = family.features(sample.rings.X, sample.summary, rng)
        shortest = 1.0 if settings.most_leaving is None else 1 / settings.most_leaving.max()
        self.views = Views(features, sample, settings.states, shortest)

    def emission(self, labels: IntArray) -> Parameters:
        weights = (labels[:, None] == np.arange(self.settings.states)).astype(float)
        return _emission(self.family, self.sample, self.settings, weights)

    def candidate(self, labels: IntArray, window: int = 1) -> Candidate:
        settings, states = self.settings, self.settings.states
        labels = named(labels, self.sample, self.allowed, settings.allowed("initial"))
        edges = settings.given.get("edges")
        if "edges" not in settings.frozen:
            seen = normalised(moves_along(labels, self.sample, states) + 1 / states, 0.0)
            blur = 0.1 / window
            edges = ((1 - blur) * seen + blur / states) * (1 if edges is None else edges)
            edges = lasting(normalised(edges, 0.0), settings.most_leaving)
        assert edges is not None
        return Candidate(self.emission(labels), edges)

    def contest(self, field: list[Candidate], least: int) -> list[Candidate]:
        size = len(field)
        for iterations, cut in _ROUNDS:
            size = max(size // cut, least)
            field = self.screening.improved(field, iterations)[:size]
        return field

    def moved(self, best: Candidate, count: int) -> list[Candidate]:
        """Candidates in which a state that adds little takes over a part of another's nodes."""
        states, labels = self.settings.states, best.labels
        evidence, nodes = self.screening.evidence(best.parameters, states), np.arange(len(labels))
        own = evidence[nodes, labels]
        evidence[nodes, labels] = -np.inf
        with np.errstate(invalid="ignore"):
            lead = np.nan_to_num(own - evidence.max(axis=1)).clip(-1e6, 1e6)
        spares = np.argsort(np.bincount(labels, lead, states), kind="stable")[:2]
        crowded = self.rng.permutation(np.flatnonzero(np.bincount(labels) > 1))
        pairs = [(state, spare) for spare in spares for state in crowded if state != spare]
        splits = (self.views.split(labels, *pair, self.rng) for pair in (pairs * 2)[:count])
        return [self.candidate(split) for split in splits]

    def finalists(self) -> list[Candidate]:
        count, states = self.settings.n_init, self.settings.states
        labellings = self.views.labellings(not self.allowed.all(), self.rng)
        field = [self.candidate(*each) for each in islice(labellings, _CANDIDATES * count)]
        field = self.contest(field, count)
        for _ in range(states - 1 if field[0].merit > -np.inf else 0):
            before = field[0].merit
            rivals = self.contest(self.moved(field[0], _CANDIDATES * count // 2), 1)
            field = self.screening.improved([c._replace(settled=True) for c in field + rivals], 0)
            if field[0].merit < before + _WORTHWHILE:
                break
        return field[:count]


def starts(
    family: Family, sample: Sample, settings: Settings, rng: np.random.Generator, workers: int
) -> list[Estimate]:
    """Up to `n_init` distinct starts that agree with `init`; one if that places the states."""
    states, given = settings.states, settings.given
    if family.identifies_states(given.keys()) or states == 1:
        weights = np.full((len(sample.rings.X), states), 1 / states)
        edges = given.get("edges", (np.eye(states) + 1 / states) / 2)
        return [_estimate(family, _emission(family, sample, settings, weights), edges, settings)]
    search, found = _Search(family, sample, settings, rng, workers), []
    for parameters, edges, merit, _, labels in search.finalists():
        if not sample.is_whole and merit > -np.inf:  # EM on a part rules out what that part lacks
            parameters = search.emission(labels)
        found.append(_estimate(family, parameters, edges, settings))
    return found
