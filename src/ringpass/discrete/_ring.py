"""The discrete model and its inference calls."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from .._common._arguments import (
    RandomSource,
    as_count,
    as_draw_shape,
    as_flag,
    as_generator,
    as_workers,
    check_choice,
)
from .._common._arrays import FloatArray, IntArray, allocate, check_apart, output
from .._common._stored import Storable, Stored
from ._batch import Batch, as_batch
from ._dense import DenseEdges
from ._dense._quadrature import Potential, quadrature_edges
from ._diagnose import Diagnosis, diagnose
from ._edges import Potentials
from ._endpoints import EndpointEdges
from ._engines import Engines
from ._propagation import propagate
from ._results import Decoding, Filtering, ListDecoding, Propagation, Smoothing
from ._sparse import SparseEdges, is_structured
from ._ties import Ties

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

OnImpossible = Literal["raise", "mark"]
_COLUMNS = "evidence_columns"


class DiscreteRing(Storable):
    """Hidden states on a ring, each tied to its two neighbours.

    A configuration weighs ``prod_k exp(log_evidence[k, x_k]) * edges[k][x_k, x_{k+1}]``, where the
    node after the last is node 0. Models are immutable, picklable and safe to share among threads.

    Parameters
    ----------
    edges : array_like, sparse array or Kronecker, shape (D, D) or (..., n, D, D)
        Non-negative weights: entry [i, j] is for the move from state i to state j, and rows need
        not sum to one. One matrix serves every edge of a ring of any length. In a stack,
        ``edges[k]`` joins node k to node k + 1, and leading axes are batch axes; (..., 1, D, D)
        gives each ring of a batch one matrix for all its edges.
    closing : array_like, sparse array or Kronecker, shape (..., D, D), optional
        The edge from the last node to node 0. A stack of `edges` then holds n - 1.

    Notes
    -----
    The inference calls share these arguments.

    log_evidence : array_like, shape (..., n, D)
        ``log p(y_k | x_k = i)``. A row of zeros or a masked row is unobserved, and -inf rules a
        state out. Leading axes broadcast against the model's. After `with_tied_evidence` the last
        axis is shorter.
    lengths : array_like of int, optional
        The node axis holds rings of these lengths, one after another, and so may stacked edges.
    workers : int
        Threads to use; -1 for every core. The result is the same, bit for bit.
    on_impossible : {"raise", "mark"}
        A ring of probability zero raises `ImpossibleEvidenceError`. With "mark" it gets -inf for
        its likelihood, NaN for probabilities and -1 for states, and the others keep their results.

    Examples
    --------
    >>> ring = DiscreteRing([[0.9, 0.1], [0.2, 0.8]])
    >>> ring.decode(np.log([[0.7, 0.1], [0.4, 0.5], [0.1, 0.6], [0.3, 0.3]])).states
    array([0, 0, 0, 0])
    """

    __slots__ = ("_edges", "_engines", "_ties")

    def __init__(self, edges: Any, closing: Any = None) -> None:
        self._hold((SparseEdges if is_structured(edges) else DenseEdges)(edges, closing))

    def _hold(self, edges: Potentials) -> None:
        self._edges, self._engines = edges, Engines(edges)
        self._ties: Ties | None = None

    @classmethod
    def _on(cls, edges: Potentials) -> Self:
        ring = cls.__new__(cls)
        ring._hold(edges)
        return ring

    def _with(self, engines: Engines, ties: Ties | None) -> Self:
        ring = self._on(engines.given)
        ring._engines, ring._ties = engines, ties
        return ring

    def _using(self, engine: Literal["dense", "sparse"]) -> Self:
        """The same model held to one engine, for tests and benchmarks."""
        return self._with(Engines(self._edges, engine), self._ties)

    @classmethod
    def from_log(cls, log_edges: ArrayLike, closing: ArrayLike | None = None) -> Self:
        """Build a ring from logarithms, which may span any range.

        Parameters
        ----------
        log_edges : array_like, shape (D, D) or (..., n, D, D)
            Logarithms of the potentials; -inf forbids a move.
        closing : array_like, shape (..., D, D), optional
            Logarithms of the closing edge.

        Returns
        -------
        DiscreteRing
        """
        return cls._on(DenseEdges(log_edges, closing, log=True))

    @classmethod
    def from_markov(cls, initial: ArrayLike, transition: Any) -> Self:
        """Build an ordinary hidden Markov chain, whose last node is not tied to its first.

        Parameters
        ----------
        initial : array_like, shape (..., D)
            ``P(x_0 = i)``.
        transition : array_like, sparse array or Kronecker, shape (D, D) or (..., n - 1, D, D)
            ``P(x_{k+1} = j | x_k = i)``.

        Returns
        -------
        DiscreteRing
        """
        engine = SparseEdges if is_structured(transition) else DenseEdges
        return cls._on(engine.from_markov(initial, transition))

    @classmethod
    def from_endpoints(cls, joint: Any, transition: Any, n: int) -> Self:
        """Build a chain with a given joint distribution of its first and last states.

        In between, the process is the Markov chain conditioned on those two. The closing edge from
        j to i is ``joint[i, j] / (transition ** (n - 1))[i, j]``. It is kept as a logarithm, so the
        power may lie far below the range of a double.

        Parameters
        ----------
        joint : array_like or sparse array, shape (D, D)
            ``P(x_0 = i, x_{n-1} = j)``, up to a constant factor.
        transition : array_like, sparse array or Kronecker, shape (D, D) or (n - 1, D, D)
            ``P(x_{k+1} = j | x_k = i)`` for the free chain. If it is sparse, so is the model.
        n : int
            The number of nodes. The model fits rings of this length only.

        Returns
        -------
        DiscreteRing

        Raises
        ------
        ValueError
            If `joint` puts mass on a pair that the chain cannot connect in n - 1 steps.
        """
        return cls._on(EndpointEdges.from_joint(joint, transition, n))

    @classmethod
    def from_potential(
        cls,
        potential: Potential,
        grid: ArrayLike,
        weights: ArrayLike,
        closing: Potential | None = None,
        *,
        log: bool = False,
    ) -> Self:
        """Build a ring of continuous values, integrated by a quadrature rule.

        State i stands for ``grid[i]``, and `log_evidence` is the log-likelihood there. Then
        `log_partition` is the rule's value for the integral over all nodes, ``marginals @ f(grid)``
        is the posterior mean of f, and ``marginals / weights`` is the posterior density.

        Parameters
        ----------
        potential : callable
            ``potential(x, y)`` for a value x at one node and y at the next. It is called once,
            with ``grid[:, None]`` and ``grid[None, :]``, and gives (D, D), or a stack of edges.
        grid : array_like, shape (D,) or (D, d)
            The points of the rule.
        weights : array_like, shape (D,), or float
            Its non-negative weights.
        closing : callable, optional
            The same for the edge from the last node to node 0.
        log : bool
            Whether the functions give logarithms, which cannot underflow.

        Returns
        -------
        DiscreteRing
        """
        return cls._on(quadrature_edges(potential, grid, weights, closing, log))

    def with_tied_evidence(self, columns: ArrayLike) -> Self:
        """Give the same model for evidence that several states share.

        The new model takes `log_evidence` of shape (..., n, K), where K is ``max(columns) + 1``,
        and gives the results of this one for ``log_evidence[..., columns]``.

        Parameters
        ----------
        columns : array_like of int, shape (D,)
            State i reads column ``columns[i]``.

        Returns
        -------
        DiscreteRing
        """
        return self._with(self._engines, Ties(columns, self.n_states))

    @property
    def n_states(self) -> int:
        """The number of states, D."""
        return self._edges.states

    @property
    def edges(self) -> Any:
        """The potentials, shaped as they were given."""
        return self._edges.potentials(log=False)[0]

    @property
    def closing(self) -> Any:
        """The potentials of the separate closing edge, shape (..., D, D), or None."""
        return self._edges.potentials(log=False)[1]

    @property
    def evidence_columns(self) -> IntArray | None:
        """The column of the evidence that each state reads, shape (D,), or None if it is untied."""
        return None if self._ties is None else self._ties.given

    def __repr__(self) -> str:
        tied = "" if self._ties is None else f", evidence tied to {self._ties.width} columns"
        return f"DiscreteRing({self.n_states} states, {self._edges.describe()}{tied})"

    def _to_stored(self) -> Stored:
        tied = {} if self._ties is None else {_COLUMNS: self._ties.given}
        return Stored(self._edges.kind, {}, {**self._edges.to_arrays(), **tied})

    @classmethod
    def _from_stored(cls, stored: Stored) -> Self:
        for form in DenseEdges, SparseEdges, EndpointEdges:
            if form.kind == stored.kind:
                ring = cls._on(form.from_arrays(stored.arrays))
                if _COLUMNS in stored.arrays:
                    ring._ties = Ties(stored.arrays[_COLUMNS], ring.n_states, _COLUMNS)
                return ring
        raise stored.unknown()

    # For adapters that cut a batch into blocks.
    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self._edges.batch_shape

    def _take(self, batch: tuple[slice, ...]) -> Self:
        return (
            self
            if not self._batch_shape
            else self._with(Engines(self._edges.take(batch)), self._ties)
        )

    def _runs_along(self, nodes: int, rings: int) -> bool:
        return self._edges.runs_along(nodes, rings)

    def _smooth_padded(
        self, evidence: Any, lengths: Any, ends: Any, marginals: Any, counts: Any, workers: int
    ) -> FloatArray | None:
        """The log partitions of padded chains, without a copy; None leaves them to `smooth`.

        `evidence` (chains, n, D), and unless None the `marginals` and the transition `counts` to
        fill, are C-ordered and all float32 or all float64. `ends`, (1 or chains, 2, D) or None, is
        more evidence for each chain's first and last node.
        """
        engine = self._engines.sums
        if type(engine) is not DenseEdges:
            return None
        return engine.smooth_padded(evidence, lengths, ends, marginals, counts, workers)

    def _batch(self, log_evidence: ArrayLike, lengths: Any, on_impossible: str = "mark") -> Batch:
        check_choice("on_impossible", on_impossible, ("raise", "mark"))
        return self._edges.match(as_batch(log_evidence, self._edges.states, lengths, self._ties))

    def _marginals(self, batch: Batch, out: Any, log_evidence: ArrayLike) -> FloatArray:
        shape = (*batch.node_shape, self._edges.states)
        marginals: FloatArray = output("out", out, shape, log_evidence=log_evidence)
        return marginals

    def _minus_prior(self, batch: Batch, log_partition: FloatArray, workers: int) -> Any:
        prior = self._engines.prior_log_partition(batch, workers)
        # Where the prior is impossible so is the evidence, and the answer stays -inf.
        if isinstance(prior, float):
            return batch.per_ring(log_partition) - (prior if prior > -math.inf else 0.0)
        return batch.per_ring(log_partition - np.where(prior > -math.inf, prior, 0.0))

    def _deferred_likelihood(
        self, batch: Batch, log_partition: FloatArray, workers: int
    ) -> dict[str, Any]:
        """The prior's partition can cost more than the call, so it waits until it is read."""
        rings, logs = batch.without_evidence(), log_partition.copy()
        return {"log_likelihood": partial(self._minus_prior, rings, logs, workers)}

    def _short_likelihood(self, shape: tuple[int, ...], log_partition: Any) -> Any:
        return self._minus_prior(Batch(np.empty((*shape[:-1], 0))), np.ravel(log_partition), 1)

    def _smooth_short(
        self, log_evidence: object, pairs: str | None, mark: bool
    ) -> Smoothing | None:
        """A small call whose evidence needs no conversion, or None."""
        edges, engine = self._edges, self._engines.sums
        if edges.destinations is not None or (pairs and (pairs == "each" or engine is not edges)):
            return None
        found = engine.smooth_short(log_evidence, pairs, mark)
        if found is None:
            return None
        marginals, log_partition, counts = found
        kept = log_partition if marginals.ndim == 2 else log_partition.copy()
        return Smoothing._of(
            marginals=marginals,
            log_partition=log_partition,
            _deferred={"log_likelihood": partial(self._short_likelihood, marginals.shape, kept)},
            pair_marginals=None,
            pair_counts=counts,
            log_marginals=None,
        )

    def smooth(
        self,
        log_evidence: ArrayLike,
        pairs: Literal["each", "sum", "transitions"] | None = None,
        *,
        log: bool = False,
        lengths: ArrayLike | None = None,
        workers: int = 1,
        on_impossible: OnImpossible = "raise",
        out: FloatArray | tuple[FloatArray | None, FloatArray | None] | None = None,
    ) -> Smoothing:
        """Compute the exact posterior marginals.

        Parameters
        ----------
        log_evidence : array_like, shape (..., n, D)
        pairs : {None, "each", "sum", "transitions"}
            Also give the marginal of each edge's pair of states, or their sum round the ring, or
            their sum without the closing edge, which is what a chain's transitions need.
        log : bool
            Also give `log_marginals`, which are right however small. Nothing is then skipped for
            being unlikely, so this can cost several times as much.
        lengths, workers, on_impossible
            See `DiscreteRing`.
        out : ndarray, shape (..., n, D), or a tuple of it and an array for the pairs, optional
            C-ordered float64 buffers to fill instead of new ones.

        Returns
        -------
        Smoothing
        """
        workers = as_workers(workers)
        if pairs is not None:
            check_choice("pairs", pairs, (None, "each", "sum", "transitions"))
        if lengths is out is None and workers == 1 and log is False and not self._ties:
            check_choice("on_impossible", on_impossible, ("raise", "mark"))
            if result := self._smooth_short(log_evidence, pairs, on_impossible == "mark"):
                return result
        log = as_flag("log", log)
        batch = self._batch(log_evidence, lengths, on_impossible)
        pairs_out = None
        if isinstance(out, tuple):
            if len(out) != 2 or (pairs is None and out[1] is not None):
                raise ValueError("a tuple for out must be (marginals, pairs), and needs pairs=")
            out, pairs_out = out
            if isinstance(pairs_out, np.ndarray):
                check_apart("out[1]", pairs_out, log_evidence=log_evidence)
        marginals = self._marginals(batch, out, log_evidence)
        logs = allocate(marginals.shape) if log else None
        log_partition, paired = self._engines.smooth(
            batch, marginals, logs, pairs, pairs_out, workers
        )
        batch.check_possible(log_partition, on_impossible)
        return Smoothing._of(
            marginals=marginals,
            log_partition=batch.per_ring(log_partition),
            _deferred=self._deferred_likelihood(batch, log_partition, workers),
            pair_marginals=paired if pairs == "each" else None,
            pair_counts=None if pairs == "each" else paired,
            log_marginals=logs,
        )

    def log_likelihood(
        self,
        log_evidence: ArrayLike,
        *,
        lengths: ArrayLike | None = None,
        workers: int = 1,
        on_impossible: OnImpossible = "mark",
    ) -> Any:
        """Compute ``log p(y)`` alone, in memory that does not grow with the ring.

        Parameters
        ----------
        log_evidence : array_like, shape (..., n, D)
        lengths, workers, on_impossible
            See `DiscreteRing`. Here an impossible ring gives -inf by default.

        Returns
        -------
        float or ndarray, shape (...)
        """
        workers = as_workers(workers)
        batch = self._batch(log_evidence, lengths, on_impossible)
        log_partition = self._engines.log_partition(batch, workers)
        batch.check_possible(log_partition, on_impossible)
        return self._minus_prior(batch, log_partition, workers)

    def filter(
        self,
        log_evidence: ArrayLike,
        *,
        lengths: ArrayLike | None = None,
        workers: int = 1,
        on_impossible: OnImpossible = "raise",
        out: FloatArray | None = None,
    ) -> Filtering:
        """Compute each node's distribution given only the evidence up to that node.

        All that the model says about later nodes, such as where a trip must end, is still used.
        For a ring still under way, leave the rows of the nodes to come at zero.

        Parameters
        ----------
        log_evidence : array_like, shape (..., n, D)
        lengths, workers, on_impossible
            See `DiscreteRing`.
        out : ndarray, shape (..., n, D), optional
            A C-ordered float64 buffer for the marginals.

        Returns
        -------
        Filtering
        """
        workers = as_workers(workers)
        batch = self._batch(log_evidence, lengths, on_impossible)
        marginals = self._marginals(batch, out, log_evidence)
        destinations, ends = self._edges.destinations, None
        if destinations is not None:
            destinations = destinations.copy()
            ends = allocate((*marginals.shape[:-1], len(destinations)))
        log_partition = self._engines.filter(batch, marginals, ends, workers)
        batch.check_possible(log_partition, on_impossible)
        batch.mark_impossible(log_partition, marginals, math.nan)
        if ends is not None:
            batch.mark_impossible(log_partition, ends, math.nan)
        return Filtering._of(
            marginals=marginals,
            destinations=destinations,
            destination_probabilities=ends,
            _deferred=self._deferred_likelihood(batch, log_partition, workers),
        )

    def decode(
        self,
        log_evidence: ArrayLike,
        *,
        lengths: ArrayLike | None = None,
        workers: int = 1,
        on_impossible: OnImpossible = "raise",
        out: IntArray | None = None,
    ) -> Decoding:
        """Find the most probable configuration of the whole ring, exactly.

        Parameters
        ----------
        log_evidence : array_like, shape (..., n, D)
        lengths, workers, on_impossible
            See `DiscreteRing`.
        out : ndarray, shape (..., n), optional
            A C-ordered int64 buffer for the states.

        Returns
        -------
        Decoding
        """
        workers = as_workers(workers)
        batch = self._batch(log_evidence, lengths, on_impossible)
        states = output("out", out, batch.node_shape, np.int64, log_evidence=log_evidence)
        log_weight = self._engines.decode(batch, states, workers)
        batch.check_possible(log_weight, on_impossible)
        return Decoding(states, batch.per_ring(log_weight))

    def top_k(
        self,
        log_evidence: ArrayLike,
        k: int,
        *,
        lengths: ArrayLike | None = None,
        workers: int = 1,
        on_impossible: OnImpossible = "raise",
    ) -> ListDecoding:
        """Find the k most probable configurations of the whole ring, exactly.

        Parameters
        ----------
        log_evidence : array_like, shape (..., n, D)
        k : int
            How many to find. Among configurations of equal weight, the choice is arbitrary.
        lengths, workers, on_impossible
            See `DiscreteRing`. With `lengths`, ``states[..., j, :]`` holds the j-th configurations
            of the rings end to end, and `log_weights` has shape (..., rings, k).

        Returns
        -------
        ListDecoding

        Examples
        --------
        >>> ring = DiscreteRing([[0.9, 0.1], [0.2, 0.8]])
        >>> ring.top_k(np.log([[0.7, 0.1], [0.4, 0.5], [0.1, 0.6], [0.3, 0.3]]), 2).states
        array([[0, 0, 0, 0],
               [1, 1, 1, 1]])
        """
        workers, k = as_workers(workers), as_count("k", k, 1)
        batch = self._batch(log_evidence, lengths, on_impossible)
        states = allocate((*batch.values.shape[:-2], k, batch.nodes), np.int64)
        log_weights = self._engines.top_k(batch, states, workers)
        batch.check_possible(log_weights[:, 0], on_impossible)
        return ListDecoding(states, log_weights.reshape(*batch.shape, k))

    def sample(
        self,
        log_evidence: ArrayLike,
        size: int | tuple[int, ...] | None = None,
        rng: RandomSource = None,
        *,
        lengths: ArrayLike | None = None,
        workers: int = 1,
        on_impossible: OnImpossible = "raise",
        out: IntArray | None = None,
    ) -> IntArray:
        """Draw exact, independent configurations from the posterior.

        Parameters
        ----------
        log_evidence : array_like, shape (..., n, D)
            Zeros give draws from the prior.
        size : int or tuple of int, optional
            The number of draws; by default one, without an axis of its own.
        rng : numpy.random.Generator or seed, optional
        lengths, workers, on_impossible
            See `DiscreteRing`.
        out : ndarray, shape (size, ..., n), optional
            A C-ordered int64 buffer for the states.

        Returns
        -------
        ndarray of int64, shape (size, ..., n)
        """
        workers, draws, generator = as_workers(workers), as_draw_shape(size), as_generator(rng)
        batch = self._batch(log_evidence, lengths, on_impossible)
        nodes = batch.node_shape
        states: IntArray = output("out", out, draws + nodes, np.int64, log_evidence=log_evidence)
        uniform = states.reshape(-1).view(np.float64)
        for start in range(0, uniform.size, _UNIFORMS_AT_ONCE):
            generator.random(out=uniform[start : start + _UNIFORMS_AT_ONCE])
        flat = states.reshape(math.prod(draws), math.prod(nodes))
        batch.check_possible(self._engines.sample(batch, flat, workers), on_impossible)
        return states

    def propagate(
        self,
        log_evidence: ArrayLike,
        schedule: Literal["sweep", "parallel"] = "sweep",
        tol: float = 1e-12,
        max_iter: int | None = None,
        initial: tuple[ArrayLike, ArrayLike] | None = None,
        *,
        lengths: ArrayLike | None = None,
        workers: int = 1,
        on_impossible: OnImpossible = "raise",
    ) -> Propagation:
        """Run loopy belief propagation, whose beliefs only approximate the marginals.

        Parameters
        ----------
        log_evidence : array_like, shape (..., n, D)
        schedule : {"sweep", "parallel"}
            "parallel" computes every message from those of the step before. A "sweep" goes once
            round the ring each way, and carries news as far as n parallel steps.
        tol : float
            Stop once no message moves further than this in the Hilbert metric. Zero runs exactly
            `max_iter` iterations, without a warning.
        max_iter : int, optional
            By default 1,000 sweeps or 10,000 parallel steps.
        initial : (forward, backward), each broadcastable to (..., n, D), optional
            Non-negative messages to start from; uniform by default.
        lengths, workers, on_impossible
            See `DiscreteRing`.

        Returns
        -------
        Propagation

        Warns
        -----
        ConvergenceWarning
            If a ring reaches `max_iter` before `tol`.
        """
        workers = as_workers(workers)
        batch = self._batch(log_evidence, lengths, on_impossible)
        return propagate(
            self._engines.sums,
            batch.untied(),
            schedule,
            tol,
            max_iter,
            initial,
            workers,
            on_impossible,
        )

    def diagnose(self, log_evidence: ArrayLike, node: int = 0, tol: float = 1e-12) -> Diagnosis:
        """Tell whether `propagate` converges on one ring, how fast, and how far from the truth.

        Parameters
        ----------
        log_evidence : array_like, shape (n, D)
        node : int
            Where to form the loop matrices and compare the belief with the exact marginal.
        tol : float
            The tolerance for which to predict the number of laps.

        Returns
        -------
        Diagnosis
            Print it for a short report. Its matrices are dense, also for sparse edges.

        Raises
        ------
        ImpossibleEvidenceError
            If the evidence has probability zero.
        """
        return diagnose(
            self._edges.engine, self._batch(log_evidence, None).untied().values, node, tol
        )


# NumPy does not look for Ctrl-C while it fills an array.
_UNIFORMS_AT_ONCE = 1 << 24
