"""The E-step, as sums over parts of the data."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._common._arrays import FloatArray, IntArray, allocate
from .._common._errors import ImpossibleEvidenceError
from .._common._logmatrix import exp_of
from ._data import Rings
from ._emissions._family import Family, Parameters
from ._summary import Summary
from ._transitions import COVARIATE_RULE, Design, Transitions, unusable

_PART_ENTRIES = 1 << 18  # in a part's largest table, so that it stays in the cache
# Other threads do not notice Ctrl-C, so they get no part that takes long.
_MOST_WORK_IN_A_THREAD = 1 << 28


class Estimate(NamedTuple):
    """A model on its way to being fitted."""

    family: Family
    parameters: Parameters
    transitions: Transitions
    # With covariates on a chain, every edge of the data carries its share of the pseudocount.
    pseudocount_share: float = 0.0


class Statistics(NamedTuple):
    """The sufficient statistics of some rings.

    `moves` has the pair "counts", and on a chain those of the "first" states. Covariates add
    `Design.grams`, and the "moments" on a ring or the sums of `_logit_sums` on a chain.
    """

    log_partition: float
    moves: Parameters
    emission: Parameters

    @classmethod
    def total(cls, parts: Iterable[Statistics]) -> Statistics:
        """Add up in the order given, so that the result does not depend on who computed what."""
        remaining = iter(parts)
        first, moves, emission = next(remaining)
        terms = [first]
        for part in remaining:
            terms.append(part.log_partition)
            moves = {name: value + part.moves[name] for name, value in moves.items()}
            emission = {name: value + part.emission[name] for name, value in emission.items()}
        return cls(math.fsum(terms), moves, emission)

    @property
    def occupancy(self) -> FloatArray:
        return np.asarray(self.moves["counts"].sum(axis=0) + self.moves.get("first", 0))


def total_moments(parts: Iterable[tuple[float, FloatArray]]) -> tuple[float, FloatArray]:
    logs, moments = zip(*parts, strict=True)
    return math.fsum(logs), np.sum(moments, axis=0)


class Source(Protocol):
    """Training data, wherever it is held."""

    def summarise(self, family: Family, chain: bool, positions: IntArray) -> Summary:
        """Validate the data and summarise it."""

    def e_step(self, estimate: Estimate) -> Statistics:
        """Take the E-step."""

    def prior_moments(self, transitions: Transitions) -> tuple[float, FloatArray]:
        """`Design.prior_moments`, for rings with covariates."""


def _logit_sums(rows: FloatArray, counts: FloatArray, logs: FloatArray, extra: Any) -> Parameters:
    """For each state that is left, the derivatives of a multinomial logit's log-likelihood.

    The gradient is (D, D, 1 + p), and the information (D, D (1 + p), D (1 + p)).
    """
    allowed, chances = logs > -np.inf, exp_of(logs)
    extra = extra[:, None, None] * allowed
    counts = counts + extra
    totals = counts.sum(axis=2, keepdims=True)
    (states, _), q = logs.shape[1:], rows.shape[1]
    gradient = np.tensordot(counts - totals * chances, rows, (0, 0))
    information = np.empty((states, states, q, states, q))
    for state, block in enumerate(information):
        scores = (chances[:, state, :, None] * rows[:, None]).reshape(len(rows), states * q)
        block[...] = -((scores * totals[:, state]).T @ scores).reshape(block.shape)
        # As chances sum to one, this gives the diagonal blocks without cancelling digits.
        own = np.arange(states)
        block[own, :, own] = 0
        block[own, :, own] = -block.sum(axis=2)
    return {
        "gradient": gradient,
        "information": information.reshape(states, states * q, states * q),
        "log_prior": np.asarray((extra * np.where(allowed, logs, 0)).sum()),
    }


class LocalSource:
    """Rings in memory. Threads share out the parts, or else work together on each."""

    def __init__(self, rings: Rings, states: int, workers: int) -> None:
        self.states, self.workers = states, workers
        entries = states if rings.covariates is None else states**2
        nodes = max(_PART_ENTRIES // entries, 1 << 13)
        self.parts = list(rings.split(nodes, max(4 * _PART_ENTRIES // states**2, 16)))
        self.longest = max(len(part.X) for part in self.parts)
        self.prepared: dict[int, Any] = {}
        self.designs: dict[int, Design] = {}
        self.scratch = threading.local()

    def summarise(self, family: Family, chain: bool, positions: IntArray) -> Summary:
        for part in self.parts:
            family.validate(part)
            if part.covariates is not None:
                bad = np.argwhere(unusable(part.covariates, part.lengths, chain))
                for row, column in bad[:1]:
                    shown, value = (
                        part.place("covariates", row, column),
                        part.covariates[row, column],
                    )
                    raise ValueError(f"{shown} is {value}; {COVARIATE_RULE}")
        return Summary.merge([Summary.of(part, positions) for part in self.parts])

    def _each(self, work: Callable[[int, int], Any]) -> Generator[Any]:
        """``work(number, workers)`` for every part, in order."""
        numbers = range(len(self.parts))
        short = self.longest * self.states**2 <= _MOST_WORK_IN_A_THREAD
        if not (short and 1 < self.workers <= len(self.parts) / 2):
            yield from (work(number, self.workers) for number in numbers)
            return
        with ThreadPoolExecutor(self.workers) as pool:
            try:
                yield from pool.map(lambda number: work(number, 1), numbers)
            finally:
                pool.shutdown(cancel_futures=True)

    def _design(self, number: int, transitions: Transitions) -> Design:
        if number not in self.designs:
            part: Any = self.parts[number]
            self.designs[number] = Design(part.covariates, part.lengths, transitions)
        return self.designs[number]

    def prior_moments(self, transitions: Transitions) -> tuple[float, FloatArray]:
        def work(number: int, workers: int) -> tuple[float, FloatArray]:
            return self._design(number, transitions).prior_moments(transitions, workers)

        with closing(self._each(work)) as parts:
            return total_moments(parts)

    def e_step(self, estimate: Estimate) -> Statistics:
        transitions = estimate.transitions
        shared = transitions.ring() if transitions.slopes is None else None
        with closing(self._each(partial(self._e_step, estimate, shared))) as parts:
            return Statistics.total(parts)

    def _e_step(self, estimate: Estimate, ring: Any, number: int, workers: int) -> Statistics:
        part, (family, parameters, transitions, share) = self.parts[number], estimate
        if number not in self.prepared:
            self.prepared[number] = family.prepare(part, parameters)
        if not hasattr(self.scratch, "tables"):
            self.scratch.tables = allocate((2, self.longest, self.states))
        evidence, weights = self.scratch.tables[:, : len(part.X)]
        evidence = family.log_density(parameters, self.prepared[number], evidence)
        part.pin(evidence)
        pairs = "transitions" if transitions.is_chain else "sum"
        shape, lengths = part.as_batch()
        if ring is None:
            shape, lengths = (len(part.X),), part.lengths
            design = self._design(number, transitions)
            logs = design.log_tables(transitions)
            ring, pairs = transitions.ring(logs[design.row_of_edge]), "each"
        options = {"lengths": lengths, "workers": workers, "on_impossible": "mark"}
        found = ring.smooth(
            evidence.reshape(*shape, -1), pairs, out=weights.reshape(*shape, -1), **options
        )
        if found.log_partition.min() == -np.inf:
            raise ImpossibleEvidenceError(
                f"ring {part.first_ring + np.argmin(found.log_partition)} has probability zero "
                "under the starting values; check the zeros in init against its length, its "
                "observations and its known_states"
            )
        counts = design.by_row(found.pair_marginals) if pairs == "each" else found.pair_counts
        moves = {"counts": counts.sum(axis=0)}
        if pairs == "each":
            moves |= design.grams
        if transitions.is_chain:
            moves["first"] = weights[np.cumsum(part.lengths) - part.lengths].sum(axis=0)
            if pairs == "each":
                moves |= _logit_sums(design.rows, counts, logs, share * design.uses)
        elif pairs == "each":
            moves["moments"] = np.tensordot(design.rows.T, counts, 1)
        emission = family.statistics(parameters, self.prepared[number], weights)
        return Statistics(found.log_partition.sum(), moves, emission)
