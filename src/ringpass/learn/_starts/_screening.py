"""Short runs of EM on the sample, for many candidates at once.

The pieces are open, so the M-step is a chain's. To an emission, K models of D states are one of
K D states, and to the edges they are a batch; so an iteration costs one set of calls for them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._common._arrays import FloatArray, IntArray
from ..._common._logmatrix import log_of
from ...discrete import DiscreteRing
from .._emissions._family import FLOOR_SHARE, Family, Parameters
from .._m_step._chain import lasting, normalised
from .._settings import Settings
from ._sample import Sample

_BATCH_ENTRIES = 1 << 17
_SETTLED = 1e-5  # the gain for each node below which a short run has nothing more to tell


class Candidate(NamedTuple):
    parameters: Parameters
    edges: FloatArray
    merit: float = -math.inf
    settled: bool = False
    labels: Any = None  # each node's likeliest state


def floor_credit(family: Family, parameters: Parameters, settings: Settings, sample: Sample) -> Any:
    """What a node gains in each state from its being on the default floor, not of ordinary width.

    That gain is arbitrary, and would have a column of zeros and ones decide the states.
    """
    shares = family.floored(parameters, settings.frozen)
    if not (settings.floor_is_default and np.any(shares)):
        return 0.0
    return shares @ np.mean(~np.isnan(sample.summary.rows), axis=0) * -0.5 * math.log(FLOOR_SHARE)


class Screening:
    def __init__(self, family: Family, sample: Sample, settings: Settings, workers: int) -> None:
        self.family, self.sample, self.settings, self.workers = family, sample, settings, workers
        self.data: Any = None
        rings = sample.rings
        self.bias = np.zeros((len(rings.X), settings.states))
        rings.pin(self.bias)
        self.bias[sample.begins] += log_of(settings.allowed("initial").astype(float))
        self.is_biased = bool(self.bias.any())
        # So that a move which a start happens to lack can come back.
        self.extra = max(settings.pseudocount, 1e-3) * settings.allowed("edges")

    def evidence(self, parameters: Parameters, columns: int) -> FloatArray:
        if self.data is None:
            self.data = self.family.prepare(self.sample.rings, parameters)
        return self.family.log_density(parameters, self.data, np.empty((len(self.bias), columns)))

    def improved(self, candidates: list[Candidate], iterations: int) -> list[Candidate]:
        """Each after that many more iterations, the best first, and no two at one optimum."""
        found = [candidate for candidate in candidates if candidate.settled]
        moving = [candidate for candidate in candidates if not candidate.settled]
        for batch in self._batches(moving):
            try:
                with np.errstate(all="ignore"):
                    found += self._iterate(batch, iterations)
            except ValueError:  # one's own emission may fail on a state that has lost its nodes
                if self.family.separable:
                    raise
                found += [candidate._replace(merit=-math.inf, settled=True) for candidate in batch]
        found.sort(key=lambda candidate: -candidate.merit)
        kept, close = found[:1], 10 * _SETTLED * len(self.bias)
        for candidate in found[1:]:
            last = kept[-1]
            if candidate.merit > -math.inf and not (
                last.merit - candidate.merit < close and _alike(last.labels, candidate.labels)
            ):
                kept.append(candidate)
        return kept

    def _batches(self, candidates: list[Candidate]) -> Iterator[list[Candidate]]:
        size = 1
        if candidates and self.family.separable:
            pairs = len(self.sample.rings.lengths) * self.settings.states**2
            own = sum(value.size for value in candidates[0].parameters.values())
            size += _BATCH_ENTRIES // (self.bias.size + pairs + own)
        return (candidates[start : start + size] for start in range(0, len(candidates), size))

    def _iterate(self, batch: list[Candidate], iterations: int) -> list[Candidate]:
        family, settings, (nodes, states) = self.family, self.settings, self.bias.shape
        count, edges = len(batch), np.array([candidate.edges for candidate in batch])
        parameters, even = batch[0].parameters, np.full(states, 1 / states)
        if count > 1:
            parameters = {k: np.concatenate([c.parameters[k] for c in batch]) for k in parameters}
        totals, (shape, lengths) = np.full(count, -math.inf), self.sample.rings.as_batch()
        for iteration in range(iterations + 1):
            table = self.evidence(parameters, count * states).reshape(nodes, count, states)
            table = table.swapaxes(0, 1) + self.bias if self.is_biased else table.swapaxes(0, 1)
            shared = edges.reshape(count, *(1 for _ in shape), states, states)
            found = DiscreteRing.from_markov(even, shared).smooth(
                table.reshape(count, *shape, states),
                "transitions",
                lengths=lengths,
                workers=self.workers,
                on_impossible="mark",
            )
            before, totals = totals, found.log_partition.sum(axis=1)
            weights = found.marginals.reshape(count, nodes, states)
            counts = found.pair_counts.sum(axis=1)
            impossible = totals == -math.inf
            weights[impossible] = counts[impossible] = 0
            settled = impossible | (np.abs(totals - before) < _SETTLED * nodes)
            if iteration == iterations or settled.all():
                break
            flat = np.ascontiguousarray(weights.swapaxes(0, 1)).reshape(nodes, -1)
            sums = family.statistics(parameters, self.data, flat)
            parameters = family.m_step(parameters, sums, settings.frozen)
            if "edges" not in settings.frozen:
                edges = lasting(normalised(counts + self.extra, 0.0), settings.most_leaving)
        credit = floor_credit(family, parameters, settings, self.sample)
        occupancy = np.einsum("ckd->cd", weights).ravel()
        merits = totals - (credit * occupancy).reshape(count, states).sum(axis=1)
        labels = weights.argmax(axis=2)
        return [
            Candidate(_share(parameters, c, count), edges[c], merits[c], settled[c], labels[c])
            for c in range(count)
        ]


def _share(parameters: Parameters, number: int, count: int) -> Parameters:
    if count == 1:
        return parameters
    return {k: v.reshape(count, -1, *v.shape[1:])[number] for k, v in parameters.items()}


def _alike(first: IntArray, second: IntArray) -> bool:
    """Whether two labellings agree on nearly every node, but for the names of the states."""
    states = int(max(first.max(), second.max())) + 1
    table = np.bincount(first * states + second, minlength=states**2).reshape(states, states)
    return bool(min(table.max(axis=0).sum(), table.max(axis=1).sum()) > 0.95 * len(first))
