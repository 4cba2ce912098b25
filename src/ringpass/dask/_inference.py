"""Lazy smoothing, decoding and scoring."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from .._common._extras import is_a
from ..discrete import Decoding, DiscreteRing, Smoothing
from ..gaussian import GaussianPosterior, GaussianRing
from ..gaussian._observed import noise_of_block
from ._blocks import Blocks, Place, as_dask

_PER_RING = {"log_likelihood", "log_partition", "log_weight", "pair_counts"}


def is_estimator(model: Any) -> bool:
    return is_a(model, "ringpass.learn", "RingHMM")


def covariates_beside(X: Any, covariates: Any) -> Any:
    """The covariates with a row for each node of `X`, which is (..., n, m)."""
    from ..learn._data import covariate_shape

    covariates = as_dask("covariates", covariates)
    shape = covariate_shape(covariates.shape, X.shape[:-1])
    covariates = covariates if shape == covariates.shape else covariates[..., None]
    chunks = (*X.chunks[: X.ndim - len(shape)], *covariates.chunks)
    sizes = (*X.shape[:-1], shape[-1])
    chunks = tuple(c if sum(c) == size else (size,) for c, size in zip(chunks, sizes, strict=True))
    return da.broadcast_to(covariates, sizes, chunks)  # type: ignore[no-untyped-call]


@dataclass(frozen=True)
class _Job:
    verb: str
    model: Any
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    covariates: int = 0  # how many of a block's last columns hold them
    shape: tuple[int, ...] = ()  # of all the data
    bare: bool = False  # whether the caller left out their last axis

    @classmethod
    def of(cls, verb: str, model: Any, arguments: tuple[Any, ...], options: Any) -> _Job:
        """Copy what the caller could change, or refit, before the result is computed."""
        model = copy.deepcopy(model) if is_estimator(model) else model
        return cls(verb, model, *copy.deepcopy((arguments, options)))

    def __call__(self, block: Any, place: Place) -> dict[str, Any]:
        model = self.model
        if is_estimator(model):
            block, covariates = np.split(block, [block.shape[-1] - self.covariates], axis=-1)
            ring = model.ring_for(covariates if self.covariates else None, place.lengths)
            model, block = ring, model.log_evidence(block)
        else:
            model = model._take(place.batch)
        if isinstance(model, GaussianRing):
            return self._gaussian(model, block, place)
        call = getattr(model, self.verb)
        result = call(block, *self.arguments, lengths=place.lengths, **self.options)
        return {self.verb: result} if self.verb == "log_likelihood" else _fields(result)

    def _gaussian(self, model: GaussianRing, block: Any, place: Place) -> dict[str, Any]:
        arguments, options = list(self.arguments), dict(self.options)
        holder, key = (arguments, 0) if arguments else (options, "observation_covariance")
        if arguments or key in options:
            parts = (*place.batch, place.nodes)
            holder[key] = noise_of_block(holder[key], self.shape, self.bare, parts)  # type: ignore[index]
        call = model.log_likelihood if self.verb == "log_likelihood" else model.smooth
        result = call(block, *arguments, lengths=place.lengths, **options)
        fields = _fields(result) if isinstance(result, GaussianPosterior) else {self.verb: result}
        if self.verb == "decode":
            return {"means": fields["means"]}
        rings = block.shape[:-2] + (() if place.lengths is None else place.lengths.shape)
        found = fields.get("log_likelihood")
        return fields | {"log_likelihood": np.full(rings, math.nan if found is None else found)}


def _fields(result: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(result).items() if value is not None}


def _observation_matrix(job: _Job) -> Any:
    return job.arguments[1] if job.arguments[1:] else job.options.get("observation_matrix")


def _with_components(job: _Job, data: Any) -> Any:
    """Add the last axis where the model's own calls let the caller leave it out."""
    model = job.model
    if is_estimator(model):
        return data[:, None] if data.ndim == 1 else data
    if isinstance(model, GaussianRing) and data.ndim:
        matrix = _observation_matrix(job)
        m = model.d if matrix is None else np.shape(np.atleast_2d(matrix))[-2]
        if m == 1 and (data.ndim == 1 or data.shape[-1] == model.n != 1):
            return data[..., None]
    return data


def _varies_along_nodes(job: _Job, nodes: int, lengths: Any) -> bool:
    """Whether the model or an argument runs the whole length of the node axis."""
    if isinstance(job.model, DiscreteRing):
        return job.model._runs_along(nodes, np.size(lengths))
    matrix = _observation_matrix(job) if isinstance(job.model, GaussianRing) else None
    return np.ndim(matrix) == 3 and len(matrix) == nodes  # type: ignore[arg-type]


def _lazily(job: _Job, data: Any, lengths: Any) -> dict[str, Any]:
    if not (isinstance(job.model, DiscreteRing | GaussianRing) or is_estimator(job.model)):
        kind = type(job.model).__name__
        raise ValueError(f"model must be a DiscreteRing, GaussianRing or RingHMM, not {kind}")
    if "out" in job.options:
        raise ValueError("a lazy result cannot fill out=; use dask.array.store on it")
    original = as_dask("data", data)
    data = _with_components(job, original)
    bare = data is not original
    if data.ndim < 2:
        raise ValueError(f"data must have shape (..., n, components), not {data.shape}")
    if is_estimator(job.model) and (given := job.options.pop("covariates", None)) is not None:
        covariates = covariates_beside(data, given)
        job = replace(job, covariates=covariates.shape[-1])
        data = da.concatenate([data, covariates.rechunk((*data.chunks[:-1], -1))], axis=-1)  # type: ignore[no-untyped-call]
    if not is_estimator(job.model) and job.model._batch_shape:
        batch = np.broadcast_shapes(job.model._batch_shape, data.shape[:-2])
        data = da.broadcast_to(data, batch + data.shape[-2:])  # type: ignore[no-untyped-call]
    job = replace(job, shape=data.shape, bare=bare)
    blocks = Blocks(data, lengths, not _varies_along_nodes(job, data.shape[-2], lengths))

    # A call on no rings checks the arguments now, and shows the form of each result.
    _, first = next(blocks.places())
    shape = [part.stop for part in (*first.batch, first.nodes)]
    samples = {}
    for name, value in job(np.empty((0, *shape, data.shape[-1])), first).items():
        if not isinstance(value, np.ndarray):
            raise ValueError("sparse edges give sparse pairs, which a Dask array cannot hold")
        per_node = name not in _PER_RING
        leading = len(shape) + (per_node or lengths is not None)
        samples[name] = per_node, np.empty((0, *value.shape[leading:]), value.dtype)
    return blocks.map(job.verb, job, samples)


def smooth(
    model: Any, data: Any, *arguments: Any, lengths: Any = None, **options: Any
) -> Smoothing | GaussianPosterior:
    """Compute the exact posterior, lazily.

    Parameters
    ----------
    model : DiscreteRing, GaussianRing or fitted RingHMM
    data : dask array of shape (..., n, D) or (..., n, m)
        The log-evidence for a `DiscreteRing`, and observations for the others.
    *arguments, **options
        The rest of the model's own ``smooth``: `pairs`, `on_impossible` and `workers`, or
        `observation_covariance` and `observation_matrix`. A `RingHMM` takes the former, and
        `covariates`.
    lengths : array_like of int, optional
        The node axis holds rings of these lengths, one after another.

    Returns
    -------
    Smoothing or GaussianPosterior
        Its fields are Dask arrays, which ``dask.compute`` evaluates together in one pass. Under a
        singular Gaussian prior the log-likelihood is NaN.
    """
    fields = _lazily(_Job.of("smooth", model, arguments, options), data, lengths)
    return GaussianPosterior(**fields) if isinstance(model, GaussianRing) else Smoothing(**fields)


def decode(model: Any, data: Any, *arguments: Any, lengths: Any = None, **options: Any) -> Any:
    """Find the most probable configuration of each ring, lazily.

    Parameters
    ----------
    model, data, *arguments, lengths, **options
        As for `smooth`.

    Returns
    -------
    Decoding of Dask arrays, or a Dask array of shape (..., n, d)
        The latter for a `GaussianRing`, whose most probable values are its posterior means.
    """
    fields = _lazily(_Job.of("decode", model, arguments, options), data, lengths)
    return fields["means"] if isinstance(model, GaussianRing) else Decoding(**fields)


def score(model: Any, data: Any, *arguments: Any, lengths: Any = None, **options: Any) -> Any:
    """Compute the log-likelihood of each ring, lazily.

    Parameters
    ----------
    model, data, *arguments, lengths, **options
        As for `smooth`.

    Returns
    -------
    dask array of shape (...), with one more axis under `lengths`
    """
    job = _Job.of("log_likelihood", model, arguments, options)
    return _lazily(job, data, lengths)["log_likelihood"]
