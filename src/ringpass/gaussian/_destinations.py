"""Inferring, as fixes arrive, where a target is heading and when it will be there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common._arguments import as_flag, as_number
from .._common._arrays import (
    FloatArray,
    as_finite,
    as_floats,
    as_integers,
    as_nonnegative,
    as_observations,
    check_logarithms,
    frozen,
    refuse,
)
from .._common._errors import ImpossibleEvidenceError
from .._common._results import Result
from .._common._stored import Storable, Stored
from ._bridges import Bank, Bridges, correlations, mixture, normalised, observe, square_roots
from ._continuous import in_seconds, read_covariance, read_drift
from ._matrices import check_keys

_LEAST_EIGENVALUE = 1e-10  # of the correlations with which the noise moves the point of arrival
_MODEL = "drift", "diffusion", "destinations", "destination_matrix", "arrival_times"


@dataclass(frozen=True, repr=False, eq=False)
class DestinationForecast(Result):
    """The path ahead, from `DestinationFilter.forecast`. The times give the axes ``...``.

    Attributes
    ----------
    means : ndarray of shape (..., d)
    covariances : ndarray of shape (..., d, d)
        Over all destinations and arrival times. The mean may lie between two likely paths.
    destination_means : ndarray of shape (K, ..., d)
    destination_covariances : ndarray of shape (K, ..., d, d)
        Given each destination; NaN for one that is impossible.
    """

    means: FloatArray
    covariances: FloatArray
    destination_means: FloatArray
    destination_covariances: FloatArray

    @property
    def standard_errors(self) -> FloatArray:
        """The standard deviations over all destinations, of shape (..., d)."""
        return np.sqrt(np.diagonal(self.covariances, axis1=-2, axis2=-1))


def _read_matrix(name: str, value: Any, rows: int, d: int, source: str) -> FloatArray:
    if value is None:
        if rows > d:
            raise ValueError(f"{source} has {rows} components, but the state has only {d}")
        return np.eye(rows, d)
    matrix = as_finite(name, value)
    if np.atleast_2d(matrix).shape != (rows, d):
        raise ValueError(
            f"{name} must have shape ({rows}, {d}), since {source} has {rows} components and the "
            f"state {d}; its shape is {matrix.shape}"
        )
    return matrix.reshape(rows, d)


def _without(covariance: FloatArray, dropped: Any) -> FloatArray:
    """A covariance in any of its forms, with zeros for some components."""
    if covariance.shape == (len(dropped),) * 2:
        return np.where(dropped | dropped[:, None], 0, covariance)
    if covariance.shape == dropped.shape or (not covariance.ndim and dropped.all()):
        return np.where(dropped, 0, covariance)
    return covariance


def _read_start(mean: Any, covariance: Any, d: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The mean, a root of the finite part of the covariance, and the flat directions."""
    mean, covariance = as_finite("initial_mean", mean), as_floats("initial_covariance", covariance)
    if mean.shape not in ((), (d,)):
        raise ValueError(f"initial_mean must have shape ({d},), not {mean.shape}")
    variances = np.diagonal(covariance) if covariance.shape == (d, d) else covariance
    flat = np.full(d, variances == np.inf if variances.shape in ((), (d,)) else False)
    finite = read_covariance("initial_covariance", _without(covariance, flat), d)
    return mean, square_roots(finite), np.eye(d)[:, flat]


def _read_spreads(value: Any, count: int, p: int) -> FloatArray:
    name = "destination_covariance"
    array = as_finite(name, value)
    if array.ndim < 3:
        return read_covariance(name, array, p)[None]
    if array.shape != (count, p, p):
        raise ValueError(f"a stack of {name} must have shape {count, p, p}, not {array.shape}")
    return np.array([read_covariance(f"{name}[{i}]", block, p) for i, block in enumerate(array)])


def _read_log_prior(value: Any, shape: tuple[int, int]) -> FloatArray:
    prior = as_nonnegative("prior", 1 if value is None else value)
    if prior.shape not in ((), shape[:1], shape, (shape[0], 1), (1, shape[1])):
        raise ValueError(
            f"prior must have shape {shape[:1]} for the destinations, {1, shape[1]} for the "
            f"arrival times or {shape} for both, not {prior.shape}"
        )
    if not prior.any():
        raise ValueError("prior is zero everywhere")
    logs = np.log(np.broadcast_to(prior[:, None] if prior.ndim == 1 else prior, shape))
    return logs - _log_total(logs)


def _log_total(logs: FloatArray) -> float:
    return float(logs.max() + np.log(np.exp(logs - logs.max()).sum()))


class DestinationFilter(Storable):
    """Follows a target that will reach one of K destinations at one of J times.

    It starts at time 0 and moves by ``dx = drift x dt + dW``, conditioned on its point of arrival.
    That point is independent of the start. A filter never changes: `update` returns the next one.
    Every time is a number, or a timedelta that counts in seconds.

    Parameters
    ----------
    drift, diffusion : array_like
        As for `discretize`.
    initial_mean : array_like of shape (d,)
    initial_covariance : float, or array_like of shape (d,) or (d, d)
        The state at time 0. The covariance may be singular, and inf on its diagonal means unknown.
    destinations : array_like of shape (K, p), or (K,) for p = 1
        Where each one lies, as values of the first p components of the state, such as the position.
    arrival_times : array_like of shape (J,)
        The possible times of arrival, all after time 0.
    destination_covariance : float, or array_like of shape (p,), (p, p) or (K, p, p)
        How far the point of arrival may lie from its destination.
    destination_matrix : array_like of shape (p, d), optional
        Destinations are values of this times the state, instead of its first p components.
    prior : array_like of shape (K,), (1, J) or (K, J), optional
        Weights of the destinations, the arrival times or their pairs. Equal if left out.
    stays : bool
        Whether fixes go on after the arrival. If not, a fix rules out every earlier arrival time.
        Either way the target stops where it arrives.
    """

    __slots__ = ("_bank", "_bridges", "_model", "_stays", "_time")

    @np.errstate(all="ignore")
    def __init__(
        self,
        drift: Any,
        diffusion: Any,
        initial_mean: Any,
        initial_covariance: Any,
        destinations: Any,
        arrival_times: Any,
        *,
        destination_covariance: Any = 0.0,
        destination_matrix: Any = None,
        prior: Any = None,
        stays: bool = False,
    ) -> None:
        self._adopt_model(drift, diffusion, destinations, destination_matrix, arrival_times, stays)
        (count, p), d, arrivals = self.destinations.shape, self.d, len(self.arrival_times)
        mean, root, free = _read_start(initial_mean, initial_covariance, d)
        spreads = _read_spreads(destination_covariance, count, p)
        shared = len(spreads), arrivals
        means, roots = np.empty((count, arrivals, d + p)), np.zeros((*shared, d + p, d + p))
        flat = np.zeros((*shared, d + p, free.shape[1]))
        means[..., :d], means[..., d:] = mean, self.destinations[:, None]
        roots[..., :d, :d], roots[..., d:, d:] = root, square_roots(spreads)[:, None]
        flat[..., :d, :] = free
        log_prior = _read_log_prior(prior, (count, arrivals))
        self._time, self._bank = (
            0.0,
            Bank(means, roots, flat, log_prior, np.zeros(shared, np.int64)),
        )

    def _adopt_model(
        self, drift: Any, diffusion: Any, destinations: Any, matrix: Any, arrivals: Any, stays: Any
    ) -> None:
        drift = read_drift(drift)
        diffusion = read_covariance("diffusion", diffusion, len(drift))
        destinations = as_finite("destinations", destinations)
        if destinations.ndim not in (1, 2) or not destinations.size:
            raise ValueError(f"destinations must have shape (K, p), not {destinations.shape}")
        destinations = destinations.reshape(len(destinations), -1)
        p = destinations.shape[1]
        matrix = _read_matrix("destination_matrix", matrix, p, len(drift), "a destination")
        arrivals = np.atleast_1d(as_finite("arrival_times", in_seconds("arrival_times", arrivals)))
        if arrivals.ndim != 1 or not arrivals.size:
            raise ValueError(f"arrival_times must have shape (J,), not {arrivals.shape}")
        refuse("arrival_times", arrivals, arrivals <= 0, "an arrival must come after time 0")
        arrays = [frozen(array) for array in (drift, diffusion, destinations, matrix, arrivals)]
        self._model, self._stays = dict(zip(_MODEL, arrays, strict=True)), as_flag("stays", stays)
        self._bridges = Bridges(drift, diffusion, *arrays[3:])
        reach = matrix @ self._bridges.flow.over(arrivals)[1] @ matrix.T
        overflows = ~np.isfinite(reach).all(axis=(1, 2))
        refuse("arrival_times", arrivals, overflows, "by then the dynamics overflow")
        refuse(
            "arrival_times",
            arrivals,
            np.linalg.eigvalsh(correlations(reach))[:, 0] < _LEAST_EIGENVALUE,
            "by then the diffusion does not move every component of a destination independently, "
            "so it cannot steer the target there; give the destinations fewer components",
        )

    @property
    def d(self) -> int:
        """The dimension of the state."""
        return len(self._model["drift"])

    @property
    def destinations(self) -> FloatArray:
        """The candidate destinations, of shape (K, p)."""
        return np.asarray(self._model["destinations"])

    @property
    def arrival_times(self) -> FloatArray:
        """The candidate arrival times, of shape (J,)."""
        return np.asarray(self._model["arrival_times"])

    @property
    def time(self) -> float:
        """The time of the last update; 0 before the first."""
        return self._time

    @property
    def probabilities(self) -> FloatArray:
        """The probability of each pair of destination and arrival time, of shape (K, J)."""
        return normalised(self._bank.leading_log_weights())

    @property
    def destination_probabilities(self) -> FloatArray:
        """The probability of each destination given the fixes so far, of shape (K,)."""
        return np.asarray(self.probabilities.sum(axis=1))

    @property
    def arrival_probabilities(self) -> FloatArray:
        """The probability of each arrival time given the fixes so far, of shape (J,)."""
        return np.asarray(self.probabilities.sum(axis=0))

    @property
    def log_likelihood(self) -> float:
        """The log-density of all fixes so far, over every destination and arrival time."""
        return _log_total(self._bank.leading_log_weights())

    @property
    def mean(self) -> FloatArray:
        """The mean of the state at `time`, of shape (d,); NaN for a component still unknown."""
        return mixture(self._bank, self.d)[0]

    @property
    def covariance(self) -> FloatArray:
        """The state's covariance, of shape (d, d). An unknown component has inf, and NaN beside."""
        return mixture(self._bank, self.d)[1]

    @np.errstate(all="ignore")
    def update(
        self, time: Any, y: Any, observation_covariance: Any, observation_matrix: Any = None
    ) -> DestinationFilter:
        """Return a new filter that has also seen this fix. The cost does not grow with the track.

        Parameters
        ----------
        time : float or timedelta
            Since the start. It may equal that of the last fix, but not precede it.
        y : array_like of shape (m,)
            NaN or a mask marks a missing component.
        observation_covariance : float, or array_like of shape (m,) or (m, m)
        observation_matrix : array_like of shape (m, d), optional
            If left out, `y` observes the first m components of the state.

        Returns
        -------
        DestinationFilter

        Raises
        ------
        ImpossibleEvidenceError
            If the fix is later than every possible arrival and `stays` is false, or if it is exact
            and contradicts what is known exactly.
        """
        time = as_number("time", in_seconds("time", time))
        if time < self._time:
            raise ValueError(
                f"time is {time}, but the filter is already at {self._time}; give fixes in order"
            )
        y = np.atleast_1d(as_observations("y", y))
        if y.ndim != 1 or not y.size:
            raise ValueError(f"y must be one fix, of shape (m,), not {y.shape}")
        refuse("y", y, np.isinf(y), "an observation must be finite, or NaN if it is missing")
        seen, name = ~np.isnan(y), "observation_covariance"
        noise = read_covariance(
            name, _without(as_observations(name, observation_covariance), ~seen), len(y)
        )
        matrix = _read_matrix("observation_matrix", observation_matrix, len(y), self.d, "y")
        bank = self._still_under_way(self._bank, time) if seen.any() else self._bank
        bank = self._bridges.advance(bank, self._time, time)
        if seen.any():
            bank = observe(bank, y[seen], matrix[seen], noise[np.ix_(seen, seen)])
        possible = np.isfinite(bank.log_weights).any()
        if not possible and (bank.orders > self._bank.orders).any():
            raise ImpossibleEvidenceError(
                f"y at time {time} has no noise, and contradicts what is known exactly"
            )
        if not (possible and np.isfinite(bank.means).all() and np.isfinite(bank.roots).all()):
            raise ValueError("the result overflows; rescale the model or the observations")
        after = object.__new__(type(self))
        after._model, after._bridges, after._stays = self._model, self._bridges, self._stays
        after._time, after._bank = time, bank
        return after

    def _still_under_way(self, bank: Bank, time: float) -> Bank:
        if self._stays:
            return bank
        latest = self.arrival_times[(bank.log_weights > -np.inf).any(axis=0)].max()
        if time > latest:
            raise ImpossibleEvidenceError(
                f"time is {time}, after the last possible arrival at {latest}; build the filter "
                "with later arrival_times, or with stays=True if fixes go on after the arrival"
            )
        log_weights = np.where(self.arrival_times < time, -np.inf, bank.log_weights)
        return bank._replace(log_weights=log_weights)

    @np.errstate(all="ignore")
    def forecast(self, times: Any) -> DestinationForecast:
        """Predict the state, given the fixes so far.

        Parameters
        ----------
        times : float, timedelta or array_like of shape (...)
            Since the start, in any order, and none before `time`.

        Returns
        -------
        DestinationForecast
        """
        times, d = as_finite("times", in_seconds("times", times)), self.d
        refuse("times", times, times < self._time, f"the filter is already at {self._time}")
        shapes = (*times.shape, d), (*times.shape, d, d)
        overall = [np.empty(shape) for shape in shapes]
        each = [np.empty((len(self.destinations), *shape)) for shape in shapes]
        for index, time in np.ndenumerate(times):
            bank = self._bridges.advance(self._bank, self._time, float(time))
            overall[0][index], overall[1][index] = mixture(bank, d)
            each[0][:, *index], each[1][:, *index] = mixture(bank, d, axis=1)
        return DestinationForecast(*overall, *each)

    def _to_stored(self) -> Stored:
        arrays = self._model | self._bank._asdict() | {"time": np.array(self._time)}
        return Stored("DestinationFilter", {"stays": self._stays}, arrays)

    @classmethod
    @np.errstate(all="ignore")
    def _from_stored(cls, stored: Stored) -> DestinationFilter:
        arrays, self = stored.arrays, object.__new__(cls)
        check_keys(arrays, {*_MODEL, *Bank._fields, "time"})
        self._adopt_model(*(arrays[name] for name in _MODEL), stored.settings.get("stays"))  # type: ignore[call-arg]
        self._time = as_number("time", arrays["time"], 0)
        self._bank = bank = Bank(
            frozen(as_finite("means", arrays["means"])),
            frozen(as_finite("roots", arrays["roots"])),
            frozen(as_finite("flat", arrays["flat"])),
            frozen(as_floats("log_weights", arrays["log_weights"])),
            as_integers("orders", arrays["orders"]),
        )
        check_logarithms("log_weights", bank.log_weights)
        (count, p), arrivals = self.destinations.shape, len(self.arrival_times)
        size, shared = self.d + p, (1 if bank.orders.shape[:1] == (1,) else count, arrivals)
        flat = (*shared, size, *(bank.flat.shape[3:4] or [0]))
        shapes = (count, arrivals, size), (*shared, size, size), flat, (count, arrivals), shared
        for name, array, shape in zip(Bank._fields, bank, shapes, strict=True):
            if np.shape(array) != shape:
                raise ValueError(f"{name} must have shape {shape}, not {arrays[name].shape}")
        if bank.log_weights.max() == -np.inf:
            raise ValueError("log_weights leave no destination possible")
        return self

    def __repr__(self) -> str:
        chances = self.destination_probabilities
        return (
            f"DestinationFilter(d={self.d}, destinations={len(chances)}, "
            f"arrival_times={len(self.arrival_times)}, time={self._time:.10g}, "
            f"likeliest={chances.argmax()} with probability {chances.max():.3g})"
        )
