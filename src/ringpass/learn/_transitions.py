"""The law of the hidden states: a ring or a chain, whose edges may follow covariates."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._common._arrays import BoolArray, FloatArray, IntArray, refuse, successors
from .._common._logmatrix import exp_of, log_of
from ..discrete import DiscreteRing
from ._emissions._family import Parameters

_LARGEST_COVARIATE = 1e140
_STEEP = -150.0


def log_normalised(logs: FloatArray) -> FloatArray:
    """Logarithms whose weights sum to one along the last axis."""
    logs = logs - logs.max(axis=-1, keepdims=True)
    return np.asarray(logs - np.log(exp_of(logs).sum(axis=-1, keepdims=True)))


class Transitions(NamedTuple):
    """The move into a node with covariates z weighs ``exp(log_edges + (z - centre) @ slopes)``.

    A chain divides each row by its sum. A ring does not, and has one normaliser for the whole.
    """

    log_edges: FloatArray
    initial: FloatArray | None = None  # None on a ring
    slopes: Any = None  # (p, D, D)
    centre: Any = None  # (p,)

    @classmethod
    def of(cls, values: Parameters) -> Transitions:
        names = "initial", "edge_coefficients", "covariate_means"
        return cls(log_of(values["edges"]), *map(values.get, names))

    @property
    def is_chain(self) -> bool:
        return self.initial is not None

    def is_too_steep(self, low: FloatArray, high: FloatArray) -> bool:
        """Whether a move that covariates in that range make likely is near underflow at the centre.

        The likelihood then has no maximum, and `edges_` could soon not hold the model.
        """
        if self.slopes is None:
            return False
        logs = self.log_edges - self.log_edges.max()
        ends = (np.array([low, high]) - self.centre)[..., None, None] * self.slopes
        best = logs + np.ptp(ends, axis=0).sum(axis=0)
        return bool(np.any((logs < _STEEP) & (best > _STEEP / 4)))

    def log_tables(self, centred: FloatArray) -> FloatArray:
        """(..., D, D) for covariates, (..., p), from which the centre has been taken."""
        logs = self.log_edges + np.tensordot(centred, self.slopes, 1)
        return log_normalised(logs) if self.is_chain else np.asarray(logs)

    def ring(self, log_tables: FloatArray | None = None) -> DiscreteRing:
        """With the shared edges, or with a table for each edge that `driving_rows` lists."""
        logs = self.log_edges if log_tables is None else log_tables
        if self.initial is None:
            return DiscreteRing.from_log(logs)
        return DiscreteRing.from_log(logs, np.tile(log_of(self.initial), (len(self.initial), 1)))

    def ring_for(self, covariates: FloatArray, lengths: IntArray) -> DiscreteRing:
        """For covariates (..., n, p) along rings of those lengths."""
        check = unusable(covariates, lengths, self.is_chain)
        refuse("covariates", covariates, check, COVARIATE_RULE)
        rows = covariates[..., driving_rows(lengths, self.is_chain), :]
        return self.ring(self.log_tables(rows - self.centre))


COVARIATE_RULE = (
    f"a covariate must be finite and within ±{_LARGEST_COVARIATE:g}; fill its gaps, since only "
    "the first row of a chain, which drives no move, may be missing"
)


def unusable(covariates: FloatArray, lengths: IntArray, chain: bool) -> BoolArray:
    """Where covariates, (..., n, p), break `COVARIATE_RULE`."""
    bad = ~(np.abs(covariates) <= _LARGEST_COVARIATE)
    if chain:
        firsts = np.cumsum(lengths) - lengths
        bad[..., firsts, :] &= ~np.isnan(covariates[..., firsts, :])
    return bad


def driving_rows(lengths: IntArray, chain: bool) -> IntArray:
    """The node that each edge leads into. A chain's closing edges are left out."""
    rows = successors(lengths)
    return np.delete(rows, np.cumsum(lengths) - 1) if chain else rows


def _distinct(table: FloatArray) -> tuple[FloatArray, IntArray]:
    """The distinct rows, and which each row is. Sorting one number a row is much the quicker."""
    scales = np.abs(table).max(axis=0, initial=1e-300)
    keys = np.einsum("kp,p->k", table, np.cos(np.arange(len(scales)) + 1.0) / scales)
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    if np.array_equal(table[firsts][which], table):
        return table[firsts], which
    return table, np.arange(len(table))


class Design:
    """The covariates of some rings' edges. A time of day has few values, and each is kept once."""

    def __init__(self, covariates: FloatArray, lengths: IntArray, transitions: Transitions) -> None:
        driving = driving_rows(lengths, transitions.is_chain)
        centred, self.row_of_edge = _distinct(covariates[driving] - transitions.centre)
        self.rows = np.column_stack([np.ones(len(centred)), centred])  # with the intercept
        self.uses = np.bincount(self.row_of_edge, minlength=len(centred))
        self.lengths, self.nodes = lengths, len(covariates)
        self.sources = driving - 1 if transitions.is_chain else np.arange(self.nodes)
        self.grams = {"gram": (self.rows.T * self.uses) @ self.rows}
        if not transitions.is_chain:  # the same for each edge's row beside that of the next edge
            own = self.rows[self.row_of_edge]
            both = np.hstack([own, own[driving, 1:]])
            self.grams["lagged_gram"] = both.T @ both

    def log_tables(self, transitions: Transitions) -> FloatArray:
        return transitions.log_tables(self.rows[:, 1:])

    @cached_property
    def _adder(self) -> Any:
        entries = np.ones(len(self.sources)), (self.row_of_edge, self.sources)
        return csr_array(entries, (len(self.rows), self.nodes))

    def by_row(self, pairs: FloatArray) -> FloatArray:
        """Sum each edge's pair marginals, (nodes, D, D), into (rows, D, D)."""
        sums = self._adder @ pairs.reshape(self.nodes, -1)
        return np.asarray(sums).reshape(-1, *pairs.shape[1:])

    @cached_property
    def _distinct_rings(self) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
        """Their lengths and rows, how often each occurs, and the rows' values times that."""
        repeats: dict[bytes, int] = {}
        for rows in np.split(self.row_of_edge, np.cumsum(self.lengths)[:-1]):
            repeats[rows.tobytes()] = repeats.get(rows.tobytes(), 0) + 1
        lengths = np.array(list(map(len, repeats))) // self.row_of_edge.itemsize
        rows = np.frombuffer(b"".join(repeats), self.row_of_edge.dtype)
        counts = np.array(list(repeats.values()), float)
        return lengths, rows, counts, self.rows[rows] * np.repeat(counts, lengths)[:, None]

    def prior_moments(self, transitions: Transitions, workers: int) -> tuple[float, FloatArray]:
        """The rings' log partition function without evidence, and its gradient, (1 + p, D, D)."""
        lengths, rows, repeats, weighted = self._distinct_rings
        ring = transitions.ring(self.log_tables(transitions)[rows])
        blank = np.zeros((len(rows), ring.n_states))
        found = ring.smooth(blank, "each", lengths=lengths, workers=workers, on_impossible="mark")
        return float(repeats @ found.log_partition), np.tensordot(
            weighted.T, found.pair_marginals, 1
        )
