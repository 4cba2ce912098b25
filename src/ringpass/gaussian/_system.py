"""What the kernels take, and what their verdicts on a matrix mean for the user."""

from __future__ import annotations

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._common._arrays import FloatArray, IntArray
from .._common._errors import ConditioningWarning, NotPositiveDefiniteError
from . import _kernels

_INNER_MODULES = ("ringpass.", "numpy.", "contextlib")  # the last two wrap `np.errstate` functions


class System(NamedTuple):
    """``J (x - mean) = rhs + H' R^-1 (y - H mean)`` on rings that lie end to end.

    Node ``i`` takes entry ``i % len(array)`` of each array, so one entry serves every node and
    one ring's entries serve a batch.
    """

    diagonal: FloatArray
    coupling: FloatArray
    nodes: int
    rings: int = 1
    lengths: IntArray | None = None  # None if the rings are equally long
    mean: FloatArray | None = None
    rhs: FloatArray | None = None
    y: FloatArray | None = None
    matrix: FloatArray | None = None
    noise: FloatArray | None = None  # covariances, or with two axes only their diagonals

    def ring_lengths(self) -> IntArray:
        if self.lengths is not None:
            return self.lengths
        return np.full(self.rings, self.nodes // max(self.rings, 1), np.int64)

    def repeated(self, times: int) -> System:
        lengths = None if self.lengths is None else np.tile(self.lengths, times)
        return self._replace(nodes=self.nodes * times, rings=self.rings * times, lengths=lengths)


class Verdict(NamedTuple):
    """The worst of a system's rings."""

    level: int
    where: str

    @property
    def positive_definite(self) -> bool:
        return self.level < _kernels.SINGULAR

    def error(self, what: str, advice: str = "") -> NotPositiveDefiniteError:
        state = "singular to within rounding" if self.level == _kernels.SINGULAR else "indefinite"
        return NotPositiveDefiniteError(
            f"{what} is not positive definite: it is {state}, which shows at {self.where}{advice}"
        )

    def refuse(self, what: str, advice: str = "", start: int = _kernels.SINGULAR) -> None:
        """Raise if the matrix is singular, or whatever else `start` names, or worse."""
        if self.level >= start:
            raise self.error(what, advice)

    def warn(self, what: str, affected: str = "the results") -> None:
        if self.level == _kernels.ILL_CONDITIONED:
            warn(
                f"{what} has a condition number above {1 / _kernels.ILL_CONDITIONED_BELOW:.0e}, so "
                f"{affected} may have fewer than six correct digits",
                ConditioningWarning,
            )


def worst_verdict(system: System, summaries: np.ndarray[Any, Any]) -> Verdict:
    if not system.rings:
        return Verdict(0, "")
    ring = int(summaries["verdict"].argmax())
    level, node = int(summaries["verdict"][ring]), int(summaries["failed"][ring])
    if level < _kernels.SINGULAR or system.rings == 1:
        return Verdict(level, f"node {node}")
    return Verdict(level, f"node {node - system.ring_lengths()[:ring].sum()} of ring {ring}")


def judge(system: System, workers: int = 1) -> Verdict:
    return worst_verdict(system, _kernels.classify(system, workers))


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INNER_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def successors(lengths: IntArray) -> IntArray:
    """The node after each one, on rings that lie end to end."""
    ends = np.cumsum(lengths)
    following = np.arange(1, lengths.sum() + 1, dtype=np.int64)
    following[ends - 1] = ends - lengths
    return following
