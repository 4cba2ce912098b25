"""Random discrete problems, weighted toward what breaks fast paths."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import ringpass as rp
from ringpass.discrete._dense import _kernels
from support.discrete import log, log_weight, multiply_ring, recurse_ring, stack

EDGE_KINDS = (
    "dense",
    "sticky",
    "very sticky",
    "zeros",
    "sparse",
    "banded",
    "periodic",
    "identity",
    "triangular",
    "vast",
    "faint",
    "groups",
    "one tiny",
)
EVIDENCE_KINDS = (
    "none",
    "weak",
    "moderate",
    "decisive",
    "vast",
    "zeros",
    "gaps",
    "soft zeros",
    "outliers",
    "long gap",
)
PAIRS = (None, "sum", "each", "transitions")
LAYOUTS = ("shared", "closing", "chain", "stacked", "stacked closing")


def random_log_edges(rng, kind, states, leading=()):
    shape = (*leading, states, states)
    logs = log(rng.random(shape))
    ahead = (np.arange(states) - np.arange(states)[:, None]) % states
    match kind:
        case "sticky":
            return np.where(ahead == 0, np.log(0.9), logs + np.log(0.2 / states))
        case "very sticky":
            return np.where(ahead == 0, 0.0, logs - rng.choice([6, 14, 40, 120]))
        case "zeros":
            return np.where(rng.random(shape) < rng.uniform(0.1, 0.6), -np.inf, logs)
        case "banded":
            return np.where((ahead <= 1) | (ahead == states - 1), logs, -np.inf)
        case "periodic":
            return np.where(ahead % 2 == 1, logs, -np.inf)
        case "identity":
            return np.where(ahead == 0, logs / 10, -np.inf)
        case "triangular":
            return np.where(np.triu(np.ones((states, states), bool)), logs, -np.inf)
        case "sparse":
            return np.where(rng.random(shape) < 2.5 / (states + 2), logs, -np.inf)
        case "vast":
            return rng.normal(size=shape) * rng.choice([30, 150, 2000])
        case "faint":
            return np.where(ahead == 0, 0.0, logs - np.log(10) * rng.uniform(9, 60))
        case "groups":
            group = rng.integers(3, size=states)
            return logs - (group != group[:, None]) * np.log(10) * rng.uniform(9, 60)
        case "one tiny":
            logs[..., 0, -1] = rng.choice([-160, -700, -1e4, -np.inf])
            return logs + 2 * (ahead == 0)
    if leading and rng.random() < 0.5:
        return logs + rng.normal(size=(*leading, 1, 1)) * 100
    return logs + rng.choice([0, 0, -300, 300])


def random_log_evidence(rng, kind, shape):
    noise = rng.normal(size=shape)
    match kind:
        case "none":
            return np.zeros(shape)
        case "weak":
            return noise * 0.05
        case "decisive":
            return noise * 60
        case "vast":
            return noise * 2000
        case "zeros" | "soft zeros":
            ruled_out = (rng.random(shape) < 0.2) & (noise < noise.max(axis=-1, keepdims=True))
            return np.where(ruled_out, -np.inf if kind == "zeros" else -1e300, noise)
        case "gaps":
            phase = np.arange(shape[-2]) * rng.uniform(3, 20) / shape[-2] + rng.uniform(0, 7)
            return noise * 3 * (np.sin(phase) > 0)[:, None]
        case "outliers":
            far = rng.random(shape) < 3 / (shape[-2] * shape[-1])
            return noise * np.where(far, rng.choice([300, 1000]), 1.5)
        case "long gap":
            n = shape[-2]
            seen = np.roll(np.arange(n) > n * rng.uniform(0.3, 0.9), rng.integers(n))
            return noise * 3 * seen[:, None]
    return noise * 1.5


@dataclass
class Problem:
    ring: rp.DiscreteRing
    log_edges: np.ndarray  # (n, D, D), closing edge included
    log_evidence: np.ndarray  # (..., n, D)

    def __post_init__(self):
        self.ring = self.ring._using("dense")

    @cached_property
    def prior_log_partition(self):
        nothing = np.zeros(self.log_edges.shape[:2])
        if np.ptp(np.maximum(self.log_edges, -1e4)) < 150 and self.log_edges.min() > -1e4:
            return multiply_ring(self.log_edges, nothing).log_partition
        return recurse_ring(self.log_edges, nothing, pairs=False).log_partition


def random_problem(rng, n, states, edges, evidence, layout="shared", batch=()):
    """Soft zeros are drawn only with edges that leave a way round them."""
    if evidence == "soft zeros" and edges not in ("dense", "sticky", "very sticky", "vast"):
        evidence = "zeros"
    has_closing = layout not in ("shared", "stacked")
    leading = (n - has_closing,) if layout.startswith("stacked") else ()
    inner = random_log_edges(rng, edges, states, leading)
    closing = None
    if has_closing:
        kinds = ["dense", "vast"] if evidence == "soft zeros" else [edges, "dense", "zeros", "vast"]
        closing = random_log_edges(rng, rng.choice(kinds), states)
        if layout == "chain":
            closing = np.tile(closing[0], (states, 1))
    every = stack(inner, n, closing)
    if np.abs(every[np.isfinite(every)]).max(initial=0) < 700 and rng.random() < 0.7 and n > 1:
        ring = rp.DiscreteRing(np.exp(inner), None if closing is None else np.exp(closing))
    else:
        ring = rp.DiscreteRing.from_log(inner, closing)
    return Problem(ring, every, random_log_evidence(rng, evidence, (*batch, n, states)))


MIXING_KINDS = ("dense", "sticky", "very sticky", "clusters", "even", "faint", "groups")
MIXING_EVIDENCE = (*EVIDENCE_KINDS, "localised")


def mixing_problem(rng, n, states, edges, evidence, layout="shared", batch=()):
    """Edges without zeros, which `multiply_ring` can solve for many states.

    A chain hardly ever leaves one of the `clusters`, so its products keep their rank for long.
    """
    has_closing = layout not in ("shared", "stacked")
    leading = (n - has_closing,) if layout.startswith("stacked") else ()
    inner = random_log_edges(rng, edges, states, leading)
    if edges == "clusters":
        cluster = rng.integers(rng.integers(2, 6), size=states)
        inner -= (cluster != cluster[:, None]) * rng.choice([3, 8, 28, 100])
    if edges == "even":
        inner[...] = np.eye(states) * rng.choice([0, 2, 6])
    closing = random_log_edges(rng, "sticky", states) if has_closing else None
    if layout == "chain":
        closing = np.tile(closing[0], (states, 1))
    logs = random_log_evidence(rng, evidence, (*batch, n, states))
    if evidence == "localised":
        places = np.repeat(rng.uniform(0, states, (*batch, n // 5 + 1, 1)), 5, axis=-2)[..., :n, :]
        logs = -rng.choice([0.1, 0.5, 4]) * (places - rng.permutation(states)) ** 2
    return Problem(rp.DiscreteRing.from_log(inner, closing), stack(inner, n, closing), logs)


def random_chains(rng, states, edges, evidence):
    """Enough short chains to go abreast: log edges, a first row, and each one's log evidence."""
    lengths = rng.choice([13, 20, 21], size=rng.integers(11, 15))
    lengths[:2] = 1, 2
    first = random_log_edges(rng, rng.choice(["dense", "zeros", "vast"]), states)[0]
    chains = [random_log_evidence(rng, evidence, (n, states)) for n in rng.permutation(lengths)]
    return random_log_edges(rng, edges, states), first, chains


def paths_of(call, *arguments, **options):
    """The result of a call, and the names of the dense engine's paths that each ring took."""
    calls = []
    _kernels.record_paths(calls)
    try:
        result = call(*arguments, **options)
    finally:
        _kernels.record_paths(None)
    names = list(enumerate(_kernels.PATHS))
    return result, [{name for bit, name in names if bits >> bit & 1} for bits in calls[0]]


def _probability_error(found, expected):
    if np.isnan(expected).all():
        return 0.0 if np.isnan(found).all() else np.inf
    return np.inf if np.isnan(found).any() else float(np.abs(found - expected).max())


def relative_error(found, expected):
    """Beyond an absolute error of 1e-20, which covers the states that are left out."""
    return float(np.max((np.abs(found - expected) - 1e-20) / np.maximum(expected, 1e-20)))


def errors_against(problem, answers):
    """The worst error of each exact call on a batch, given {ring: Answer} for some of its rings.

    Errors of logarithms are relative to the size of the terms that they add up.
    """
    ring, evidence, marked = problem.ring, problem.log_evidence, {"on_impossible": "mark"}
    n = evidence.shape[-2]
    smoothed = [ring.smooth(evidence, pairs, **marked) for pairs in PAIRS]
    in_logs = ring.smooth(evidence, "sum", log=True, **marked)
    likelihood, decoded = ring.log_likelihood(evidence), ring.decode(evidence, **marked)
    draws = ring.sample(evidence, 3, rng=0, **marked)
    errors = {}

    def note(name, error):
        errors[name] = max(errors.get(name, 0.0), np.inf if np.isnan(error) else error)

    for i, answer in answers.items():
        terms = np.concatenate([problem.log_edges.reshape(n, -1), evidence[i]], axis=1)
        size = 1 + np.abs(np.where(terms > -1e100, terms, 0)).max(axis=1).sum()

        def log_error(found, expected, size=size):
            return 0.0 if found == expected else abs(found - expected) / size

        true_likelihood = answer.log_partition
        if true_likelihood > -np.inf:
            true_likelihood -= problem.prior_log_partition
        for result in (*smoothed, in_logs):
            note("marginals", _probability_error(result.marginals[i], answer.marginals))
            note("log partition", log_error(result.log_partition[i], answer.log_partition))
            note("log-likelihood", log_error(result.log_likelihood[i], true_likelihood))
        note("log-likelihood", log_error(likelihood[i], true_likelihood))
        note("pairs", _probability_error(smoothed[1].pair_counts[i] / n, answer.pairs.mean(axis=0)))
        note("pairs", _probability_error(smoothed[2].pair_marginals[i], answer.pairs))
        moves = answer.pairs[:-1].sum(axis=0) + 0 * answer.pairs[-1]  # NaN if impossible
        note("pairs", _probability_error(smoothed[3].pair_counts[i] / n, moves / n))
        note("pairs", _probability_error(in_logs.pair_counts[i] / n, answer.pairs.mean(axis=0)))
        if answer.best_log_weight is not None:
            note("best weight", log_error(decoded.log_weight[i], answer.best_log_weight))
        if answer.log_partition == -np.inf:
            note("states", float((decoded.states[i] != -1).any() or (draws[:, i] != -1).any()))
            continue
        found = log_weight(problem.log_edges, evidence[i], decoded.states[i])
        note("best weight", log_error(found, decoded.log_weight[i]))
        if answer.log_marginals is not None:
            found, expected = in_logs.log_marginals[i], answer.log_marginals
            possible = expected > -np.inf
            note("states", float(np.any(found[~possible] != -np.inf)))
            off = np.abs(found[possible] - expected[possible]) / (size - expected[possible])
            note("log marginals", float(off.max()))
        drawn = answer.pairs[np.arange(n), draws[:, i], np.roll(draws[:, i], -1, axis=-1)]
        note("states", float(drawn.min() < 1e-12))
    return errors
