"""Chains, rings and bridges: their arguments, and their forms for the engine."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._common._arguments import as_count
from ..._common._arrays import FloatArray, as_finite, as_floats, frozen, refuse
from .. import _engine
from .._blocks import as_stack, check_addressable, covariance_ranks, is_stacked, times
from .._observed import Observed, as_members, take, take_block
from .._precision import unstacked
from .._system import successors
from ._form import Edges, Effort, Form, condition, ring_form, with_distant_prior

_LARGEST_VARIANCE = 1e220  # the engine takes fainter information for none
_BRIDGE_ERROR = _engine.ROOT_ERROR / 1000  # what is solved on a bridge can magnify its errors
_DEPENDENT = 1e-10  # a singular value of a scaled root, which is below the root of any rounding


def _read_mean(name: str, value: Any, size: int) -> FloatArray:
    """A copy of shape (..., size); a number stands for every component."""
    array = as_finite(name, value)
    if array.ndim and array.shape[-1] != size:
        raise ValueError(f"{name} must have shape (..., {size}), not {array.shape}")
    mean: FloatArray = frozen(np.broadcast_to(array, array.shape or (size,)))
    return mean


def _read_covariance(name: str, value: Any, size: int) -> FloatArray:
    array = as_floats(name, value)
    if array.shape != (size, size) and not (size == 1 and array.shape in ((), (1,))):
        raise ValueError(f"{name} must have shape ({size}, {size}), not {array.shape}")
    covariance: FloatArray = frozen(array.reshape(size, size))
    return covariance


class Dynamics:
    """What the three kinds share. Stacks have a block for each node; a chain's last is a filler."""

    label: str
    closed = False

    def __init__(self, transition: Any, noise: Any, n: Any, offset: Any = None) -> None:
        self.n = as_count("n", n, 1)
        self.edges = self.n if self.closed else self.n - 1
        self.transition = self._read_blocks("transition", transition)
        self.noise = self._read_blocks("noise", noise)
        self.d: int = self.transition.shape[1]
        check_addressable(self.n, self.d)
        if self.noise.shape[1] != self.d:
            raise ValueError(
                f"noise must have blocks of shape {self.transition.shape[1:]} like transition, "
                f"not {self.noise.shape[1:]}"
            )
        if self.noise.max() > _LARGEST_VARIANCE:
            raise ValueError(f"noise exceeds {_LARGEST_VARIANCE:g}, where it overflows; rescale it")
        self.roots = np.empty(self.noise.shape)
        self.ranks = covariance_ranks("noise", unstacked(self.noise), self.roots)
        self.offset = None if offset is None else self._read_offset(as_finite("offset", offset))
        self.batch: tuple[int, ...] = () if self.offset is None else self.offset.shape[:-2]
        self.fits_any_length = len(self.transition) == len(self.noise) == 1 and (
            self.offset is None or self.offset.shape[-2] == 1
        )

    def _for_nodes(self, array: FloatArray, axis: int, filler: Any) -> FloatArray:
        """A private copy with an entry for each node, from one that has one for each edge."""
        edges = np.moveaxis(array, axis, 0)[: self.edges]
        if len(edges) < self.n and len(edges) != 1:
            edges = np.concatenate([edges, np.broadcast_to(filler, (1, *edges.shape[1:]))])
        kept: FloatArray = frozen(np.moveaxis(edges, 0, axis))
        return kept

    def _read_blocks(self, name: str, value: Any) -> FloatArray:
        array = as_finite(name, value)
        stack = as_stack(name, array)
        if not is_stacked(array):
            return frozen(stack)  # type: ignore[no-any-return]
        if len(stack) not in (self.edges, self.n):
            raise ValueError(f"{name} has {len(stack)} blocks, but there are {self.edges} edges")
        return self._for_nodes(stack, 0, np.eye(stack.shape[1]))

    def _read_offset(self, array: FloatArray) -> FloatArray:
        d, offset = self.d, array
        if array.shape in ((), (d,)):
            offset = np.broadcast_to(array, (1, d))
        elif d == 1 and array.ndim == 1:
            offset = array[:, None]
        if (
            offset.ndim < 2
            or offset.shape[-1] != d
            or offset.shape[-2] not in (1, self.edges, self.n)
        ):
            raise ValueError(
                f"offset must have shape ({d},) or (..., {self.edges}, {d}), not {array.shape}"
            )
        return frozen(offset) if offset.shape[-2] == 1 else self._for_nodes(offset, -2, 0.0)

    def _join_batch(self, name: str, mean: FloatArray) -> None:
        try:
            self.batch = np.broadcast_shapes(self.batch, mean.shape[:-1])
        except ValueError:
            raise ValueError(
                f"{name} has the batch axes {mean.shape[:-1]}, which do not broadcast with "
                f"those of offset, {self.batch}"
            ) from None

    def _edges(self, observed: Observed, path: FloatArray | None) -> Edges:
        """Those of the states less `path`, whose offsets are what the path misses a step by."""
        offset = None if self.offset is None else as_members(self.offset, observed.batch, 2)
        if path is not None:
            following = np.take(path, successors(observed.ring_lengths()), axis=1)
            offset = _engine.residuals(offset, self.transition[None], path, following)
        return Edges(self.transition[None], offset, None, self.roots[None])

    def form(self, observed: Observed, path: FloatArray | None, workers: int) -> Form:
        """The model for the engine: of the states, or of the states less `path`."""
        raise NotImplementedError

    def _with_means(self, change: Callable[[FloatArray, int], FloatArray]) -> Self:
        """Change the arrays that may have batch axes. Each is passed with its number of others."""
        model, shapes = copy.copy(self), []
        for name, axes in ("offset", 2), ("initial_mean", 1), ("endpoint_mean", 1):
            if getattr(self, name, None) is not None:
                array = np.ascontiguousarray(change(getattr(self, name), axes))
                setattr(model, name, array)
                shapes.append(array.shape[:-axes])
        model.batch = np.broadcast_shapes(*shapes)
        return model

    def centred(self) -> Self:
        """The same model with every mean and offset zero, and so without a batch."""
        return self._with_means(lambda array, axes: np.zeros((1, array.shape[-1])[-axes:]))

    def members(self, batch: tuple[int, ...], numbers: Any) -> Self:
        """The model of some members of a batch."""
        return self._with_means(lambda array, axes: take(as_members(array, batch, axes), numbers))

    def block(self, batch: tuple[slice, ...]) -> Self:
        """The model of a block of a batch, to whose shape its own broadcasts."""
        return self._with_means(lambda array, axes: take_block(array, batch, axes))

    def arrays(self) -> dict[str, np.ndarray[Any, Any]]:
        """The arguments that make this model again."""
        arrays = {
            "transition": unstacked(self.transition[: max(self.edges, 1)]),
            "noise": unstacked(self.noise[: max(self.edges, 1)]),
            "n": np.array(self.n, np.int64),
        }
        return arrays if self.offset is None else {**arrays, "offset": self.offset}


class Periodic(Dynamics):
    label = "periodic dynamics"
    closed = True
    closure: tuple[float, float] | None = None  # what _closure.py found at the model's own length

    def form(self, observed: Observed, path: FloatArray | None, workers: int) -> Form:
        return ring_form(self.d, self._edges(observed, path))

    def best_first(self) -> int:
        """The node after the noisiest edge, where closing the ring costs the fewest digits."""
        variances = np.diagonal(self.noise, axis1=1, axis2=2)[::-1]
        return -int(np.log(variances + np.finfo(float).tiny).sum(axis=1).argmax()) % self.n

    def turned(self, first: int) -> Periodic:
        """The same ring, beginning at its node `first`."""
        ring = copy.copy(self)
        for name, axis in ("transition", 0), ("noise", 0), ("roots", 0), ("offset", -2):
            if getattr(self, name) is not None:
                setattr(ring, name, np.roll(getattr(self, name), -first, axis))
        return ring


class Markov(Dynamics):
    label = "Markov"

    def __init__(
        self, transition: Any, noise: Any, n: Any, mean: Any, covariance: Any, offset: Any = None
    ) -> None:
        super().__init__(transition, noise, n, offset)
        self.initial_mean = _read_mean("initial_mean", mean, self.d)
        self._join_batch("initial_mean", self.initial_mean)
        given = _read_covariance("initial_covariance", covariance, self.d)
        self.initial_covariance, self.flat = given, np.diagonal(given) == np.inf
        beside = self.flat[:, None] | self.flat
        # NaN is what inf * np.eye(d) leaves off the diagonal.
        allowed = np.isfinite(given) | np.diag(self.flat) | (beside & np.isnan(given))
        rule = "it must be finite, but for inf on the diagonal, which makes a component flat"
        refuse("initial_covariance", given, ~allowed, rule)
        self.initial_root = np.empty(given.shape)
        covariance_ranks("initial_covariance", np.where(beside, 0.0, given), self.initial_root)
        self.initial_root += np.diag(self.flat)

    def form(self, observed: Observed, path: FloatArray | None, workers: int) -> Form:
        mean = as_members(self.initial_mean, observed.batch, 1)[:, None]
        if path is not None:
            mean = np.ascontiguousarray(np.where(self.flat, 0, mean - path[:, observed.firsts()]))
        prior = Edges(offset=mean, root=self.initial_root[None, None])
        form = Form(self.d, self._edges(observed, path), prior, 1.0 - self.flat[None, None])
        return form if path is None else with_distant_prior(form)

    def arrays(self) -> dict[str, np.ndarray[Any, Any]]:
        initial = {"initial_mean": self.initial_mean, "initial_covariance": self.initial_covariance}
        return super().arrays() | initial


def _first_given_last(root: FloatArray) -> list[FloatArray]:
    """From a root of both ends: the first's slope on the last, and roots of the rest.

    Groups of components go one by one, since rounding would tie independent axes together.
    """
    d = len(root) // 2
    slope, spread = np.zeros((d, d)), root[:d, :d].copy()
    tied = (root != 0).reshape(2, d, 2, d).any(axis=(0, 2))
    groups = np.linalg.matrix_power(tied | tied.T | np.eye(d, dtype=bool), d)
    for group in np.unique(groups[root[:d, d:].any(axis=1)], axis=0):
        own, both = np.ix_(group, group), np.tile(group, 2)
        slope[own], spread[own] = _regress(root[np.ix_(both, both)])
    return [np.ascontiguousarray(a)[None, None] for a in (slope, spread, root[d:, d:])]


def _regress(root: FloatArray) -> tuple[FloatArray, FloatArray]:
    d = len(root) // 2
    ties, last = root[:d, d:], root[d:, d:]
    scales = np.abs(last).max(axis=1)
    scales[scales == 0] = 1
    left, values, right = np.linalg.svd(last / scales[:, None])
    rank = np.count_nonzero(values > _DEPENDENT)
    slope = ties @ right[:rank].T / values[:rank] @ left[:, :rank].T / scales
    rest = np.hstack([root[:d, :d], ties @ right[rank:].T])
    triangle: Any = np.linalg.qr(rest[::-1].T, mode="r")
    return slope, triangle.T[::-1, ::-1]


class Endpoints(Dynamics):
    """The ends have a law of their own, and between them the chain is a bridge.

    Given the last node, a bridge is a Markov chain again, which the engine finds by conditioning.
    """

    label = "pinned ends"

    def __init__(
        self, transition: Any, noise: Any, n: Any, mean: Any, covariance: Any, offset: Any = None
    ) -> None:
        super().__init__(transition, noise, as_count("n", n, 2), offset)
        self.fits_any_length = False
        self.endpoint_mean = _read_mean("endpoint_mean", mean, 2 * self.d)
        self._join_batch("endpoint_mean", self.endpoint_mean)
        self.endpoint_covariance = _read_covariance("endpoint_covariance", covariance, 2 * self.d)
        root = np.empty(self.endpoint_covariance.shape)
        covariance_ranks("endpoint_covariance", self.endpoint_covariance, root)
        self.law = _first_given_last(root)
        self.bridge = self._bridge_of(Edges(self.transition[None], root=self.roots[None]), 1)
        # The most that each component of the last node moves each component of another.
        self.leverage: FloatArray = np.abs(self.bridge.loading[0]).max(axis=0)
        if (self.ranks < self.d).any():
            self._check_reach()

    def _bridge_of(self, edges: Edges, workers: int) -> Edges:
        members = 1 if edges.offset is None else len(edges.offset)
        form, unobserved = ring_form(self.d, edges), Observed(self.edges, (members,))
        found, outcomes = condition(form, unobserved, workers)
        errors = outcomes["step_error"] + (0 if edges.offset is None else outcomes["mean_error"])
        if not (errors <= _BRIDGE_ERROR).all():
            found, _ = condition(form._replace(effort=Effort(doubled=True)), unobserved, workers)
        return Edges(*(np.concatenate([a, a[:, -1:]], axis=1) for a in found.edges))

    def form(self, observed: Observed, path: FloatArray | None, workers: int) -> Form:
        d, own = self.d, self._edges(observed, path)
        mean = as_members(self.endpoint_mean, observed.batch, 1)[:, None]
        if path is not None:
            mean = mean - np.concatenate([path[:, :1], path[:, -1:]], axis=2)
        first, last = mean[..., :d], np.ascontiguousarray(mean[..., d:])
        offset = None if own.offset is None else self._bridge_of(own, workers).offset
        slope, spread, last_root = self.law
        start = Edges(slope, np.ascontiguousarray(first - times(slope, last)), None, spread)
        prior = Edges(offset=last, root=last_root)
        form = Form(d, self.bridge._replace(offset=offset), prior, np.ones((1, 1, d)), start)
        return form if path is None else with_distant_prior(form)

    def _check_reach(self) -> None:
        """Singular noise may tie the ends to each other, and then their law must do so too."""
        d, observed = self.d, Observed(self.n, self.batch)
        form, mean = self.form(observed, None, 1), as_members(self.endpoint_mean, self.batch, 1)
        means = np.empty((observed.members, self.n, d))
        covariances, cross = np.empty((2, *means.shape, d))
        _engine.run(form, observed, 1, means, covariances, cross)
        law, spread = self.endpoint_covariance, np.sqrt(np.diagonal(self.endpoint_covariance))
        scale = spread[d:] + np.sqrt(
            np.diagonal(covariances, axis1=2, axis2=3).max(axis=(0, 1), initial=0)
        )
        rounding = 1e-12 * (
            np.abs(means).max(axis=(0, 1), initial=0)
            + self.leverage @ np.abs(mean[:, d:]).max(axis=0, initial=0)
        )
        misses = (
            np.abs(means[:, -1] - mean[:, d:]) > 1e-6 * scale + rounding,
            np.abs(covariances[:, -1] - law[d:, d:]) > 1e-4 * np.outer(scale, scale),
            np.abs(cross[:, -1] - law[d:, :d]) > 1e-4 * np.outer(scale, spread[:d]),
        )
        if any(miss.any() for miss in misses):
            raise ValueError(
                f"the noise is singular, and in {self.edges} steps it cannot move the state in "
                "every direction; endpoint_mean and endpoint_covariance ask for ends that it "
                "cannot join"
            )

    def arrays(self) -> dict[str, np.ndarray[Any, Any]]:
        ends = {
            "endpoint_mean": self.endpoint_mean,
            "endpoint_covariance": self.endpoint_covariance,
        }
        return super().arrays() | ends
