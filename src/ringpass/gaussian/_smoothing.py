"""Exact smoothing and sampling of a model that is given by its precision."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._common._arrays import FloatArray, allocate
from .._common._logmatrix import EPS
from . import _engine, _kernels
from ._blocks import transpose
from ._observed import blaming
from ._outputs import Buffers, fill, standard_normal
from ._problem import Problem
from ._results import GaussianPosterior
from ._system import System, judge, successors, worst_verdict


def require_proper(system: System, workers: int, rings: int = 1) -> None:
    """Refuse a system that has no Gaussian law, and warn of one that nearly has none.

    `rings` are those of one member.
    """
    what = "the prior precision" if system.y is None else "the posterior precision"
    summaries = _kernels.classify(system, workers)
    verdict = worst_verdict(system, summaries)
    if system.y is None:
        verdict.refuse(what)
    elif not verdict.positive_definite:
        failed = summaries["verdict"].reshape(-1, rings) >= _kernels.SINGULAR
        raise blaming(verdict.error(what, _why_singular(system, workers)), failed)
    verdict.warn(what)


def _why_singular(system: System, workers: int) -> str:
    """Try again with observations that weigh as much as the prior, which rounding cannot hide."""
    own = np.diagonal(system.diagonal, axis1=1, axis2=2).max(axis=0)
    variances = 1 / np.where(own > 0, own, 1)
    matrix = np.eye(len(own))[None] if system.matrix is None else system.matrix
    noise = matrix**2 @ variances
    if not judge(system._replace(noise=np.where(noise > 0, noise, 1)), workers).positive_definite:
        return "; the observations leave some direction free"
    return (
        "; the observations determine every direction, but they and the prior differ so much in "
        "precision that rounding loses the weaker; dynamics such as from_markov's keep them apart"
    )


class _Solution(NamedTuple):
    fit: Any  # summaries of each ring of the batch
    matrix: Any  # the same, or those of one member if all have the same matrix
    covariances: FloatArray
    cross: FloatArray


def _solve(problem: Problem, means: FloatArray, buffers: Buffers, workers: int) -> _Solution:
    shape = (*means.shape, means.shape[-1])
    if problem.observed.shares_gaps():
        system, blocks = problem.system, allocate((2, *shape[-3:]))
        matrix = _kernels.eliminate(system, workers, None, *blocks)
        fit = _kernels.Factor(system, workers).solve(system, means, workers)
        covariances, cross = buffers.shared(blocks, shape)
    else:
        system, (covariances, cross) = problem.whole(), buffers.blocks(shape)
        matrix = fit = _kernels.eliminate(system, workers, means, covariances, cross)
    if fit.size:
        inflation = matrix["inflation"].max()
        if matrix["failed"].max() >= 0 or not inflation < 1 / _kernels.ILL_CONDITIONED_BELOW:
            require_proper(system, workers, problem.observed.rings)
        if not (np.isfinite(fit["deviance"]).all() and inflation < np.inf):
            problem.observed.refuse_overflow()
    return _Solution(fit, matrix, covariances, cross)


def _largest(array: FloatArray | None) -> float:
    if array is None:
        return 0.0
    return float(
        max(np.fmax.reduce(array, None, initial=0), -np.fmin.reduce(array, None, initial=0))
    )


def _data_size(system: System) -> float:
    """The largest observation, in standard deviations of the finest."""
    noise: Any = system.noise
    variances = noise if noise.ndim == 2 else np.diagonal(noise, axis1=1, axis2=2)
    return _largest(system.y) / math.sqrt(variances.min())


def _needs_refining(problem: Problem, solution: _Solution) -> bool:
    """Whether the distance of the states from the prior mean may have cost digits."""
    fit, lengths = solution.fit, problem.observed.ring_lengths()
    scale = fit["energy_scale"].reshape(-1, len(lengths))
    inflation = solution.matrix["inflation"].reshape(-1, len(lengths)) / lengths
    sizes = math.sqrt((scale * inflation).max()), _data_size(problem.system)
    likelihood = np.abs(fit["energy"]) + np.abs(fit["deviance"]) + 1e3
    cancels = (fit["energy_scale"] > 1e4 * likelihood).any()
    return bool(cancels or EPS * max(sizes) > _engine.MEAN_ERROR)


def about(problem: Problem, means: FloatArray) -> tuple[Problem, FloatArray, FloatArray]:
    """The problem for the states less `means`, their deviation e from the prior mean, and M e.

    Its right-hand side is a small residual that is computed in twice the precision, so solving it
    is a step of iterative refinement.
    """
    system, observed = problem.system, problem.observed
    deviation = means.reshape(observed.members, system.nodes, -1)
    if system.mean is not None:
        deviation = deviation - system.mean
        observed = observed.about(
            np.ascontiguousarray(np.broadcast_to(system.mean, deviation.shape))
        )
    after = successors(observed.ring_lengths())
    before = np.argsort(after)
    arriving = transpose(system.coupling if len(system.coupling) == 1 else system.coupling[before])
    rows = np.concatenate(np.broadcast_arrays(system.diagonal, -system.coupling, -arriving), axis=2)
    near = np.concatenate([deviation, deviation[:, after], deviation[:, before]], axis=2)
    rows, near = np.ascontiguousarray(rows[None]), np.ascontiguousarray(near)
    pull = _engine.residuals(None, rows, near, np.zeros((1, 1, deviation.shape[2])))
    centred = system._replace(mean=None, rhs=-pull, y=observed.about(deviation).y)
    return problem._replace(system=centred), deviation, pull


@np.errstate(all="ignore")
def smooth(
    problem: Problem, log_determinants: FloatArray, out: list[FloatArray | None], workers: int
) -> GaussianPosterior:
    """`log_determinants` are the prior's, one for each ring of a member."""
    observed, buffers = problem.observed, Buffers(*out)
    means = fill(buffers.means, problem.node_shape)
    solution = _solve(problem, means, buffers, workers)
    fit, matrix, covariances, cross = solution
    if not fit.size:
        return GaussianPosterior(means, covariances, cross, observed.per_ring(np.empty(0)))
    energy = fit["energy"]
    if _needs_refining(problem, solution):
        centred, deviation, pull = about(problem, means)
        step = allocate(deviation.shape)
        system = centred.system if observed.shares_gaps() else centred.whole()
        fit = _kernels.Factor(system, workers).solve(system, step, workers)
        terms = ((deviation + 2 * step) * pull).sum(axis=2)
        energy = fit["energy"] + np.add.reduceat(terms, observed.firsts(), axis=1).ravel()
        prior_mean = 0 if problem.system.mean is None else problem.system.mean
        means[...] = (deviation + step + prior_mean).reshape(means.shape)
    if np.isnan(log_determinants).all():
        return GaussianPosterior(means, covariances, cross, None)
    if not np.isfinite(energy).all():
        observed.refuse_overflow()
    volume = log_determinants - matrix["log_determinant"].reshape(-1, observed.rings)
    log_likelihood = 0.5 * (volume - (fit["deviance"] + energy).reshape(-1, observed.rings))
    return GaussianPosterior(means, covariances, cross, observed.per_ring(log_likelihood))


def is_far(system: System) -> bool:
    """Whether the data are so far from zero that a well-conditioned system may lose digits."""
    if system.y is None or not system.y.size:
        return False
    size = max(_largest(system.y), _largest(system.mean)) * math.sqrt(_largest(system.diagonal))
    return EPS * size > _engine.MEAN_ERROR * math.sqrt(_kernels.ILL_CONDITIONED_BELOW)


@np.errstate(all="ignore")
def sample(
    problem: Problem, size: tuple[int, ...], rng: np.random.Generator, workers: int
) -> FloatArray:
    draws = standard_normal(rng, (*size, *problem.node_shape))
    if not draws.size:
        return draws
    shared = problem.observed.shares_gaps()
    system = problem.system if shared else problem.whole()
    require_proper(system, workers, problem.observed.rings)
    factor, centre = _kernels.Factor(system, workers), None
    if is_far(system):
        centre = allocate(problem.node_shape)
        factor.solve(system, centre, workers)
        centred = about(problem, centre)[0]
        system = centred.system if shared else centred.whole()
    if not np.isfinite(factor.solve(system, draws, workers, draw=True)["deviance"]).all():
        problem.observed.refuse_overflow()
    if centre is not None:
        draws += centre
    return draws
