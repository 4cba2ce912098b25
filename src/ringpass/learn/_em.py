"""Expectation-maximisation from each start, and the fitted attributes of the best run."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._common._arrays import allocate
from .._common._extras import needs_extra
from .._common._logmatrix import exp_of
from ._data import Layout
from ._e_step import Estimate, Source, Statistics
from ._emissions._columns import Columns
from ._m_step import ChainStep, RingStep
from ._m_step._chain import normalised
from ._m_step._normaliser import as_transitions
from ._order import permuted, state_order
from ._reports import free_coefficients, warn_of_fit, warn_of_unusable_moves
from ._settings import COVARIATE_NAMES, Settings
from ._starts import Sample, floor_credit, sample_positions, starts
from ._summary import Moments, Summary

_ROUNDING = 1e-7  # a smaller relative fall of the log-likelihood is put down to arithmetic
_PATIENCE = 3  # iterations before a run may be given up
_SEPARATED = (
    "the covariates decide some move with certainty, so its coefficients grow without bound, and "
    "EM stopped fitting the edges; give a pseudocount, or use fewer covariates"
)


class _Iterate(NamedTuple):
    estimate: Estimate
    sums: Statistics
    objective: float  # the log-likelihood, and that of the pseudocounts


class _Run(NamedTuple):
    last: _Iterate
    history: list[float]
    converged: bool = False
    complaint: str = ""


@contextmanager
def _progress(settings: Settings, number: int) -> Iterator[Callable[[float], None]]:
    if not settings.progress:
        yield lambda _: None
        return
    with needs_extra("learn"):
        from tqdm.auto import tqdm

    with tqdm(total=settings.max_iter, desc=f"start {number + 1}") as bar:

        def advance(log_likelihood: float) -> None:
            bar.set_postfix_str(f"log-likelihood {log_likelihood:.10g}", refresh=False)
            bar.update()

        yield advance
        bar.total = bar.n


def _run_em(
    source: Source,
    start: Estimate,
    step: ChainStep | RingStep,
    settings: Settings,
    nodes: int,
    covariates: Moments,
    rival: float,
    advance: Callable[[float], None],
) -> _Run:
    """Iterate to convergence, or until the present pace could not reach `rival` by `max_iter`."""
    family, frozen = start.family, settings.frozen

    def e_step(estimate: Estimate) -> _Iterate:
        sums = source.e_step(estimate)
        log_normaliser, log_prior = step.log_normaliser_and_prior(estimate.transitions, sums)
        log_prior += family.log_prior(estimate.parameters)
        return _Iterate(estimate, sums, float(sums.log_partition - log_normaliser + log_prior))

    now, history, enough, gain = e_step(start), [], settings.tol * nodes, math.inf
    separated = False
    for left in reversed(range(settings.max_iter)):
        # Only an iteration whose M-step is exact can show that EM has converged.
        exactly = gain <= 3 * enough or not settings.tol or not left or settings.chain
        transitions = now.estimate.transitions
        if not separated:
            better = step.update(transitions, now.sums, exactly)
            separated = better.is_too_steep(covariates.low, covariates.high)
            transitions = transitions if separated else better
        for held in frozen, frozen | family.stepped:  # without its Newton steps, EM cannot lose
            parameters = family.m_step(now.estimate.parameters, now.sums.emission, held)
            proposal = e_step(now.estimate._replace(parameters=parameters, transitions=transitions))
            gain = proposal.objective - now.objective
            if gain >= 0 or family.stepped <= frozen:
                break
        now = proposal if gain >= 0 else now
        history.append(now.objective)
        advance(now.objective)
        if not gain >= -_ROUNDING * (nodes + abs(now.objective)):
            complaint = (
                f"EM stopped before a step that lowers the log-likelihood by {-gain:.3g}; the "
                "emission's update does not maximise, or its densities have lost their digits"
            )
            return _Run(now, history, False, complaint)
        if settings.tol and gain <= enough and exactly:
            return _Run(now, history, not separated, _SEPARATED * separated)
        if len(history) > _PATIENCE and left and now.objective + gain * left < rival:
            break
    complaint = (
        f"EM reached max_iter={settings.max_iter} while the log-likelihood still rose by "
        f"{gain / nodes:.3g} a node, above tol={settings.tol:g}"
    )
    return _Run(now, history, False, _SEPARATED * separated or complaint * bool(settings.tol))


def _check_covariates(settings: Settings, p: int) -> None:
    for name in settings.given.keys() & COVARIATE_NAMES:
        if len(settings.given[name]) != p:
            raise ValueError(
                f"init[{name!r}] is for {len(settings.given[name])} covariates, but fit got {p}"
            )
    if p and settings.most_leaving is not None:
        raise ValueError(
            "min_mean_duration cannot be used with covariates, under which durations vary; "
            "leave one of them out"
        )


def _completed(start: Estimate, settings: Settings, summary: Summary, moves: int) -> Estimate:
    """Add what covariates need to a start."""
    _, mean, _, low, high = summary.covariates
    if not len(mean):
        return start
    given, states = settings.given, settings.states
    transitions = start.transitions._replace(
        slopes=given.get("edge_coefficients", np.zeros((len(mean), states, states))),
        centre=given.get("covariate_means", np.where(low == high, low, mean)),
    )
    share = settings.pseudocount / max(moves, 1)
    return start._replace(transitions=transitions, pseudocount_share=share)


def _attributes(run: _Run, settings: Settings, summary: Summary) -> dict[str, Any]:
    (family, parameters, transitions, _), sums, _ = run.last
    if "edges" in settings.frozen:
        edges = (
            normalised(settings.given["edges"], 0) if settings.chain else settings.given["edges"]
        )
    elif settings.chain or settings.most_leaving is not None:
        edges = exp_of(transitions.log_edges)
    else:
        edges = as_transitions(transitions.log_edges)
    shape = settings.states, len(summary.moments.mean)
    values = {
        **dict(zip(("initial", *COVARIATE_NAMES), transitions[1:], strict=True)),
        **parameters,
        **family.reports(parameters, sums.emission),
        "edges": edges,
        "occupancy": sums.occupancy,
        "on_floor": np.broadcast_to(family.floored(parameters, settings.frozen), shape) > 0.01,
    }
    order = state_order(family, parameters, settings, summary.labels, summary.rows)
    return {
        f"{name}_": np.array(permuted(name, value, order), order="C")
        for name, value in values.items()
        if value is not None
    }


def fit(
    open_source: Callable[[], Source],
    layout: Layout,
    settings: Settings,
    rng: np.random.Generator,
    workers: int,
    names: list[str] | None,
) -> dict[str, Any]:
    """The fitted attributes of the estimator, by name."""
    family, states, given = settings.family, settings.states, settings.given
    if not len(layout.lengths):
        raise ValueError("X holds no rings, so there is nothing to fit")
    if settings.width not in (None, layout.n_features):
        source_of_width = "emission" if isinstance(family, Columns) else "init"
        raise ValueError(
            f"{source_of_width} is for {settings.width} components, but X has {layout.n_features}"
        )
    allocate((states, states))  # an absurd number of states fails here, before any work
    source, nodes = open_source(), int(layout.lengths.sum())
    summary = source.summarise(family, settings.chain, sample_positions(nodes))
    _check_covariates(settings, len(summary.covariates.mean))
    if not (summary.moments.observed.all() or given.keys() >= set(family.names)):
        raise ValueError(
            f"component {np.argmin(summary.moments.observed)} of X is never observed; leave it "
            f"out, or give starting values for {' and '.join(family.names)}"
        )
    if not settings.chain and "edges" in given:
        warn_of_unusable_moves(given["edges"])
    family = family.adapt(summary, given)
    sample = Sample.of(summary, layout.lengths, family.separable)
    best, top = None, -math.inf
    for number, start in enumerate(starts(family, sample, settings, rng, workers)):
        start = _completed(start, settings, summary, nodes - len(layout.lengths))
        step = (
            ChainStep(settings, summary.covariates)
            if settings.chain
            else RingStep(settings, layout.lengths, source)
        )
        with _progress(settings, number) as advance:
            run = _run_em(source, start, step, settings, nodes, summary.covariates, top, advance)
        credit = floor_credit(family, run.last.estimate.parameters, settings, sample)
        merit = run.last.objective - float(np.sum(credit * run.last.sums.occupancy))
        # Rounding must not choose among starts that reach one optimum.
        if best is None or merit > top + 1e-11 * (abs(top) + 1):
            best, top = run, merit

    assert best is not None
    fitted = _attributes(best, settings, summary)
    warn_of_fit(best.complaint, fitted["occupancy_"], fitted["on_floor_"], names)
    if "edge_coefficients_" in fitted:
        fitted["n_edge_coefficients_"] = free_coefficients(settings, best.last.sums)
    return fitted | {
        "history_": np.array(best.history),
        "converged_": best.converged,
        "n_features_in_": layout.n_features,
    }
