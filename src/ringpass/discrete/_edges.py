"""What `DiscreteRing` needs from its edges, however they are stored."""

from __future__ import annotations

from typing import Any, ClassVar, Protocol, Self

from .._common._arrays import FloatArray, IntArray
from .._common._stored import Arrays
from ._batch import Batch


class Potentials(Protocol):
    """A model's immutable potentials, in the form in which the caller gave them."""

    kind: ClassVar[str]  # names the engine in files and pickles
    states: int
    batch_shape: tuple[int, ...] = ()
    # The states that a ring with pinned ends can end in.
    destinations: IntArray | None = None

    @property
    def engine(self) -> Edges:
        """Edges that have these potentials, and can compute with them."""

    def to_arrays(self) -> Arrays:
        """What files and pickles hold."""

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Potentials:
        """The inverse of `to_arrays`, which trusts nothing."""

    def take(self, batch: tuple[slice, ...]) -> Self:
        """The edges for a block of a batch, given by a slice of each of its axes."""
        return self

    def runs_along(self, nodes: int, rings: int) -> bool:
        """Whether each edge of `rings` rings, of `nodes` nodes in all, has its own matrix."""
        return False

    def describe(self) -> str:
        """A few words for the model's repr."""

    def potentials(self, log: bool) -> tuple[Any, Any]:
        """The edges, and the closing edge or None, as potentials or as their logarithms."""

    def match(self, batch: Batch) -> Batch:
        """Refuse rings that do not fit the model, and broadcast against its batch axes."""
        return batch

    def prior_log_partition(self, batch: Batch, workers: int) -> FloatArray | float:
        """The log partition function without evidence; a float if all rings share it."""


class Edges(Potentials, Protocol):
    """Potentials with the kernels that suit them.

    The methods fill the caller's arrays, and return one logarithm a ring as a flat array. An
    impossible ring gets -inf there, with NaN for its probabilities (sparse pair counts are left
    empty) and -1 for its states. NaN or +inf in the evidence raises, by `Batch.check_values`.
    Engines inherit from this class, and so get the methods that have a body.
    """

    # Whether every potential is so far from zero that messages cannot underflow.
    mixing: bool

    @property
    def engine(self) -> Edges:
        return self

    def log_partition(self, batch: Batch, workers: int) -> FloatArray:
        """The log partition function, in memory that does not grow with the ring."""

    def smooth(
        self,
        batch: Batch,
        marginals: FloatArray,
        log_marginals: FloatArray | None,
        pairs: str | None,
        out: Any,
        workers: int,
    ) -> tuple[FloatArray, Any]:
        """Give the log partition and the pairs; `out` is the caller's unchecked buffer for them.

        Each of `log_marginals` is within 1e-9, however small.
        """

    def smooth_short(
        self, log_evidence: object, pairs: str | None, mark: bool
    ) -> tuple[FloatArray, Any, Any] | None:
        """Marginals, log partition and dense pair counts with little Python, or None to decline.

        It declines impossible rings unless they are to be marked.
        """
        return None

    def filter(
        self, batch: Batch, marginals: FloatArray, ends: FloatArray | None, workers: int
    ) -> FloatArray:
        """Give the log partition; `ends` gets each node's probabilities of the destinations.

        The caller marks the impossible rings.
        """

    def decode(self, batch: Batch, states: IntArray, workers: int) -> FloatArray:
        """Give the log weight of each ring's best configuration."""

    def sample(self, batch: Batch, states: IntArray, workers: int) -> FloatArray:
        """Give the log partition, and turn uniform numbers into states in place.

        `states` is (draws, all nodes), and holds the bits of doubles in [0, 1) on entry.
        """

    def iterate(
        self,
        batch: Batch,
        messages: tuple[FloatArray, FloatArray, FloatArray],
        log: bool,
        parallel: bool,
        tol: float,
        rings: IntArray,
        residuals: FloatArray,
        workers: int,
    ) -> None:
        """Run belief propagation on the listed rings, in place.

        `messages` holds the evidence (largest entry one) and the forward and backward messages
        (summing to one), shaped like the batch's values; they are logarithms if `log`, which
        holds whenever the edges are not `mixing`. Row i of `residuals`, NaN on entry, gets the
        Hilbert distance moved in each iteration of ``rings[i]``, until the row is full or a
        residual is at most `tol`. A message that vanishes gets the residual -1, and ends its ring.
        """
