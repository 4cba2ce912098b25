"""Whether loopy belief propagation converges on a ring, how fast, and how far from the truth."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._common import _logmatrix as lm
from ..._common._arguments import as_count, as_number
from ..._common._arrays import FloatArray, as_finite, as_nonnegative, refuse
from ..._common._results import Result
from .._batch import as_batch
from .._edges import Edges
from ._loop import lap_weights
from ._spectrum import analyse

_LARGEST_LOG_ENTRY = 300.0
_SMALLEST_REMAINDER = 1e-12  # of 1 - beta; below it q would be mostly rounding


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Result):
    """Loopy belief propagation (BP) at one node of one ring. ``print`` gives a short report.

    Attributes
    ----------
    node : int
        Where the ring was cut. The eigenvalues, and what follows from them, are the same anywhere.
    loop_matrix : ndarray, shape (D, D)
        One lap turns the forward message ``m`` arriving at the node into a multiple of
        ``loop_matrix @ m``. Entries can underflow here; no other attribute is affected by that.
    backward_loop_matrix : ndarray, shape (D, D)
        The same for the backward message.
    log_scale : float
        Both matrices were divided by ``exp(log_scale)``, which makes the first eigenvalue one
        unless an entry would then exceed ``exp(300)``.
    eigenvalues : ndarray, shape (D,)
        Of either matrix, by falling size; complex if any is.
    eigenvalue_ratio : float
        ``|λ2 / λ1|``, the factor by which a lap shrinks the distance to the limit in the long run.
    primitive : bool
        Whether a power of the loop matrix is positive, which is enough for convergence.
    converges : bool
        Whether one eigenvalue dominates, so that all positive messages lead to the same belief.
    laps : int or None
        An estimate from `eigenvalue_ratio` of the laps to reach `tol`; None if it is out of reach.
        A lap is one "sweep" iteration, or ``n`` "parallel" ones.
    tol : float
        The tolerance behind `laps`.
    contraction_ratio : float
        Birkhoff's ratio of the loop matrix, a factor by which every lap is sure to contract.
    beta : float
        ``λ1 / Σ λ``, which can exceed one. ``exact = beta * belief + (1 - beta) * q``.
    q : ndarray, shape (D,)
        What the other eigenvalues contribute to `exact`. It sums to one but may have negative
        entries. It is NaN if `beta` is within 1e-12 of one, or if BP does not converge.
    belief : ndarray, shape (D,)
        The limit of BP at the node; NaN unless it `converges`.
    exact : ndarray, shape (D,)
        The true marginal at the node.
    error_bound : float
        A bound on ``max |belief - exact|`` at this node, and not at others: the gap that was found
        plus what rounding could hide. Infinite unless BP `converges`.
    """

    node: int
    loop_matrix: FloatArray
    backward_loop_matrix: FloatArray
    log_scale: float
    eigenvalues: np.ndarray[Any, Any]
    eigenvalue_ratio: float
    primitive: bool
    converges: bool
    laps: int | None
    tol: float
    contraction_ratio: float
    beta: float
    q: FloatArray
    belief: FloatArray
    exact: FloatArray
    error_bound: float
    _obstacle: str | None
    _fading: bool

    def __str__(self) -> str:
        lines = [f"Loopy belief propagation at node {self.node}"]
        if not self.converges:
            lines += [f"It has no single limit: {self._obstacle}.", "Use smooth(), which is exact."]
            return "\n  ".join(lines)
        if self.laps is None:
            lines.append("It converges too slowly to be of use: the eigenvalue ratio rounds to 1.")
        else:
            lines.append(
                f"It converges, to {self.tol:g} in about {self.laps:,} laps "
                f"(eigenvalue ratio {self.eigenvalue_ratio:.6g})."
            )
        if self._fading:
            lines.append(
                "Some message entries fade for ever, so propagate()'s residual stays up "
                "while its beliefs settle."
            )
        state = int(np.argmax(np.abs(self.belief - self.exact).round(12)))
        lines.append(
            f"Its error here is at most {_rounded_up(self.error_bound)}: state {state} gets "
            f"{self.belief[state]:.6g}, and the exact marginal is {self.exact[state]:.6g}."
        )
        if self.error_bound < 1e-6:
            lines.append("Other nodes can be further off; smooth() is exact at all of them.")
        elif len(self.exact) == 2 and self.laps is not None:
            lines.append("Use smooth(), or repair the beliefs with rp.discrete.correct_beliefs().")
        else:
            lines.append("Use smooth(), which is exact.")
        return "\n  ".join(lines)


def _rounded_up(bound: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(bound)) - 1)
    return f"{math.ceil(bound / unit) * unit:.2g}"


def diagnose(edges: Edges, log_evidence: Any, node: int = 0, tol: float = 1e-12) -> Diagnosis:
    """The body of `DiscreteRing.diagnose`."""
    batch = edges.match(as_batch(log_evidence, edges.states))
    if batch.shape:
        raise ValueError(
            f"diagnose takes one ring, but the model and log_evidence make a batch {batch.shape}"
        )
    batch.check_values()
    n = batch.nodes
    if as_count("node", node, -n) >= n:
        raise ValueError(f"node must be below {n}, the length of the ring, not {node}")
    node, tol = int(node) % n, as_number("tol", tol, 0)
    if tol == 0:
        raise ValueError("tol must be positive")

    lap = lap_weights(edges, batch.values, node)
    evidence = batch.values[node]
    closed = lm.times(np.diagonal(lap.logs), evidence)
    batch.check_possible(closed.max(keepdims=True), "raise")
    own = lm.times(evidence, -evidence.max())
    forward, backward = lm.times(lap.logs.T, own), lm.times(lap.logs, own)
    closed = np.diagonal(forward)
    rounding = lap.rounding + 4 * lm.EPS * abs(float(closed.max()))
    spectrum = analyse(forward, rounding)

    converges = spectrum.obstacle is None
    ratio = float(np.abs(spectrum.eigenvalues[1:]).max(initial=0.0)) if converges else 1.0
    ratio = min(ratio, 1.0)
    exact, belief = lm.shares(closed), spectrum.belief
    beta = float(lm.exp_of(spectrum.log_radius - float(lm.total(closed))))
    q = np.full(edges.states, np.nan)
    if abs(1 - beta) > _SMALLEST_REMAINDER:
        q = belief + (exact - belief) / (1 - beta)
    gap = float(np.abs(exact - belief).max()) + spectrum.belief_error + 2 * rounding
    unit = max(spectrum.log_radius, float(max(forward.max(), backward.max())) - _LARGEST_LOG_ENTRY)
    return Diagnosis(
        node=node,
        loop_matrix=lm.exp_of(lm.times(forward, -unit)),
        backward_loop_matrix=lm.exp_of(lm.times(backward, -unit)),
        log_scale=lap.log_scale + float(evidence.max()) + unit,
        eigenvalues=_real_if_possible(spectrum.eigenvalues) * math.exp(spectrum.log_radius - unit),
        eigenvalue_ratio=ratio,
        primitive=spectrum.primitive,
        converges=converges,
        laps=_laps(ratio, tol),
        tol=tol,
        # Evidence only scales columns, so it matters through its zeros alone.
        contraction_ratio=math.tanh(lm.diameter(lap.logs[own > -np.inf]) / 4),
        beta=beta,
        q=q,
        belief=belief,
        exact=exact,
        error_bound=(gap if gap < 1 else 1.0) if converges else math.inf,
        _obstacle=spectrum.obstacle,
        _fading=spectrum.fading,
    )


def _laps(ratio: float, tol: float) -> int | None:
    """One more than it takes to get there, since a lap is needed to see that nothing moves."""
    if ratio > 1 - 16 * lm.EPS:
        return None
    return 1 + max(1, math.ceil(math.log(tol) / math.log(max(ratio, 1e-300))))


def _real_if_possible(values: Any) -> Any:
    """From NumPy 2.5 on, ``eigvals`` gives complex numbers even if all are real."""
    return np.real(values) if np.iscomplexobj(values) and not np.imag(values).any() else values


def correct_beliefs(beliefs: ArrayLike, eigenvalues: Diagnosis | ArrayLike) -> FloatArray:
    """Turn the converged beliefs of a ring with two states into its exact marginals.

    At every node ``p = (λ1 b + λ2 (1 - b)) / (λ1 + λ2)``.

    Parameters
    ----------
    beliefs : array_like, shape (..., n, 2)
        The ``beliefs`` of `DiscreteRing.propagate`.
    eigenvalues : Diagnosis or array_like, shape (..., 2)
        The ring's diagnosis, at any node; or the eigenvalues of its loop matrix, the larger first
        and with their signs.

    Returns
    -------
    ndarray, shape (..., n, 2)
        An error in `beliefs` grows by the factor ``(λ1 - λ2) / (λ1 + λ2)``.
    """
    b = as_nonnegative("beliefs", beliefs)
    if b.ndim < 2 or b.shape[-1] != 2:
        raise ValueError(f"beliefs must have shape (..., n, 2), for two states, not {b.shape}")
    sums = b.sum(-1)
    refuse("the sum of beliefs", sums, np.abs(sums - 1) > 1e-6, "each belief must sum to one")
    if isinstance(eigenvalues, Diagnosis):
        if len(eigenvalues.exact) != 2 or not eigenvalues.converges:
            raise ValueError("the diagnosis must be of a two-state ring on which BP converges")
        beta = np.array(eigenvalues.beta)
    else:
        values = as_finite("eigenvalues", _real_if_possible(eigenvalues))
        if values.shape[-1:] != (2,):
            raise ValueError(f"eigenvalues must have shape (..., 2), not {values.shape}")
        weak = values[..., :1] <= np.abs(values[..., 1:])
        refuse("eigenvalues", values, weak, "the first must exceed the size of the second")
        beta = 1 / (1 + values[..., 1] / values[..., 0])
    if not np.isfinite(beta).all():
        raise ValueError("the eigenvalues cancel to within rounding; use smooth()")
    try:
        corrected: FloatArray = b[..., ::-1] + beta[..., None, None] * (b - b[..., ::-1])
    except ValueError:
        raise ValueError(
            f"the batch axes of eigenvalues, {beta.shape}, do not match beliefs of shape {b.shape}"
        ) from None
    return corrected
