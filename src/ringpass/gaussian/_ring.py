"""The Gaussian model."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

import numpy as np

from .._common._arguments import (
    RandomSource,
    as_count,
    as_draw_shape,
    as_generator,
    as_number,
    as_workers,
    check_choice,
)
from .._common._arrays import FloatArray, as_finite
from .._common._stored import Storable, Stored
from . import _dynamics, _fitting, _kernels, _marking, _propagation, _smoothing
from ._blocks import node_major
from ._dynamics import Dynamics, Endpoints, Markov, Periodic
from ._matrices import blocks_of_covariance, check_keys, stored_count
from ._observed import Observed, observe
from ._outputs import read_out
from ._precision import RingPrecision
from ._priors import Prior
from ._problem import Problem, with_observations
from ._results import (
    FitReport,
    GaussianBeliefs,
    GaussianDiagnosis,
    GaussianFiltering,
    GaussianPosterior,
)
from ._system import Verdict


class GaussianRing(Storable):
    """A Gaussian reciprocal process: n nodes of d dimensions, each tied to its two neighbours.

    The precision may be singular, as a cyclic random walk's is, provided that the observations
    make the posterior proper. Observations are ``y_k = H_k x_k + v_k`` with ``cov(v_k) = R_k``.

    Parameters
    ----------
    diagonal, coupling : array_like of shape (n, d, d) or (d, d)
        The blocks of the precision, as for `RingPrecision`.
    n : int, optional
        The number of nodes. A stationary model without it takes its length from the data.
    mean : array_like of shape (n, d) or (d,), optional
        Zero if left out.
    """

    __slots__ = ("_fit_report", "_mean", "_normaliser", "_precision", "_prior")
    _prior: Prior | Dynamics
    _mean: FloatArray | None
    _precision: RingPrecision | None
    _normaliser: tuple[FloatArray, Verdict] | None
    _fit_report: FitReport | None

    def __init__(
        self, diagonal: Any, coupling: Any, n: int | None = None, mean: Any = None
    ) -> None:
        self._adopt(Prior(diagonal, coupling, n, mean))

    def _adopt(self, prior: Prior | Dynamics, fit_report: FitReport | None = None) -> GaussianRing:
        self._prior, self._fit_report = prior, fit_report
        self._precision = self._normaliser = self._mean = None
        return self

    @classmethod
    def _of(cls, prior: Prior | Dynamics, fit_report: FitReport | None = None) -> GaussianRing:
        return cls.__new__(cls)._adopt(prior, fit_report)

    @classmethod
    def from_covariance(cls, covariance: Any, block_size: int, mean: Any = None) -> GaussianRing:
        """Take a dense covariance, whose inverse must have the ring's pattern.

        Parameters
        ----------
        covariance : array_like of shape (n * d, n * d)
        block_size : int
            d.
        mean : array_like of shape (n, d) or (d,), optional

        Returns
        -------
        GaussianRing
        """
        return cls(*blocks_of_covariance(covariance, block_size), mean=mean)

    @classmethod
    def from_markov(
        cls,
        transition: Any,
        noise: Any,
        n: int,
        initial_mean: Any,
        initial_covariance: Any,
        offset: Any = None,
    ) -> GaussianRing:
        """Take a state-space model, ``x_{k+1} = A_k x_k + offset_k + w_k``: a ring with a cut.

        Every covariance may be singular or zero.

        Parameters
        ----------
        transition, noise : array_like of shape (d, d) or (n - 1, d, d)
            ``A_k`` and ``cov(w_k)``. A stack may have n blocks, whose last leads nowhere.
        n : int
        initial_mean : array_like of shape (..., d)
            Leading axes are a batch.
        initial_covariance : array_like of shape (d, d)
            With inf on its diagonal for a component that is flat: nothing is known of it.
        offset : array_like of shape (d,) or (..., n - 1, d), optional
            Known inputs.

        Returns
        -------
        GaussianRing
        """
        return cls._of(Markov(transition, noise, n, initial_mean, initial_covariance, offset))

    @classmethod
    def from_periodic(cls, transition: Any, noise: Any, n: int, offset: Any = None) -> GaussianRing:
        """Take dynamics that go all the way round, with ``x_n = x_0``.

        Parameters
        ----------
        transition, noise : array_like of shape (d, d) or (n, d, d)
            As for `from_markov`.
        n : int
        offset : array_like of shape (d,) or (..., n, d), optional

        Returns
        -------
        GaussianRing
        """
        return cls._of(Periodic(transition, noise, n, offset))

    @classmethod
    def from_endpoints(
        cls,
        transition: Any,
        noise: Any,
        n: int,
        endpoint_mean: Any,
        endpoint_covariance: Any,
        offset: Any = None,
    ) -> GaussianRing:
        """Take Markov dynamics, pinned to a joint law of the first and the last node.

        Parameters
        ----------
        transition, noise : array_like of shape (d, d) or (n - 1, d, d)
            As for `from_markov`.
        n : int
            At least 2.
        endpoint_mean : array_like of shape (..., 2 * d)
        endpoint_covariance : array_like of shape (2 * d, 2 * d)
            Of ``x_0`` followed by ``x_{n-1}``; zero for ends that are known exactly.
        offset : array_like of shape (d,) or (..., n - 1, d), optional

        Returns
        -------
        GaussianRing
        """
        return cls._of(Endpoints(transition, noise, n, endpoint_mean, endpoint_covariance, offset))

    @classmethod
    def from_lags(cls, lags: Any, n: int, mean: Any = None) -> GaussianRing:
        """Find the stationary ring of greatest entropy that has the given covariances.

        Parameters
        ----------
        lags : array_like of shape (2, d, d), or (2,) for d = 1
            ``cov(x_k, x_k)`` and ``cov(x_k, x_{k+1})``.
        n : int
        mean : array_like of shape (d,), optional

        Returns
        -------
        GaussianRing

        Raises
        ------
        NotPositiveDefiniteError
            If no ring of n nodes has those covariances.
        """
        return cls(*_fitting.from_lags(lags, as_count("n", n, 1)), n, mean)

    @classmethod
    def fit(
        cls,
        samples: Any,
        observation_covariance: Any = None,
        observation_matrix: Any = None,
        *,
        lengths: Any = None,
        tol: float = 1e-10,
        max_iter: int = 500,
        workers: int = 1,
    ) -> GaussianRing:
        """Fit a stationary model and its mean by maximum likelihood.

        Whole rings without noise are fitted directly, and others by accelerated EM and then
        Newton's method.

        Parameters
        ----------
        samples : array_like of shape (..., n, m)
            NaN or a mask marks a missing component.
        observation_covariance : float, array_like or "fit", optional
            As for `smooth`; no noise if left out. "fit" estimates a variance for each component.
        observation_matrix : array_like of shape (m, d) or (n, m, d), optional
        lengths : array_like of int, optional
            Splits the node axis into rings. The model has no n of its own if they differ.
        tol : float
            The fit has converged once the log-likelihood that is left to gain is estimated below
            this for each observed value.
        max_iter : int
        workers : int
            Threads; -1 for every core.

        Returns
        -------
        GaussianRing
            With a `fit_report`.
        """
        limits = as_number("tol", tol, 0), as_count("max_iter", max_iter, 1), as_workers(workers)
        return cls._of(
            *_fitting.fit(samples, observation_covariance, observation_matrix, lengths, *limits)
        )

    @property
    def n(self) -> int | None:
        """The number of nodes; None for a stationary model that was given none."""
        return self._prior.n

    @property
    def d(self) -> int:
        """The dimension of a node."""
        return self._prior.d

    @property
    def mean(self) -> FloatArray:
        """The prior mean, read-only, of shape (..., n, d); (1, d) if the model has no n."""
        prior = self._prior
        if isinstance(prior, Prior):
            self._mean = prior.mean
        elif self._mean is None and not (prior.closed and prior.offset is None):
            mean = _dynamics.prior_mean(prior, Observed(prior.n, prior.batch))
            self._mean = mean.reshape(*prior.batch, prior.n, prior.d)
        shape = *prior.batch, self.n or 1, self.d
        return np.broadcast_to(0.0 if self._mean is None else self._mean, shape)

    @property
    def precision(self) -> RingPrecision:
        """The prior precision M, which is also the covariance of the driving noise.

        Dynamics with a singular covariance have none, and raise `NotPositiveDefiniteError`.
        """
        if self._precision is None:
            prior = self._prior
            if prior.n is None:
                raise ValueError("this model has no n, so no one precision; see with_length")
            if isinstance(prior, Prior):
                system = prior.system(prior.n, None)._replace(mean=None)
            else:
                system = _dynamics.information_system(prior, Observed(prior.n), located=False)
            self._precision = RingPrecision.__new__(RingPrecision)._adopt(system)
        return self._precision

    @property
    def fit_report(self) -> FitReport | None:
        """How `fit` went; None for a model from elsewhere, a saved file included."""
        return self._fit_report

    def with_length(self, n: int) -> GaussianRing:
        """Make the same model on another number of nodes.

        Parameters
        ----------
        n : int

        Returns
        -------
        GaussianRing
        """
        if not self._prior.fits_any_length:
            raise ValueError(
                f"this model is tied to its {self.n} nodes, since it varies along them"
            )
        return self._from_arrays({**self._to_stored().arrays, "n": as_count("n", n, 1)})

    def driving_noise(self, x: Any) -> FloatArray:
        """Compute ``E = M (x - mean)``, the noise of the second-order model.

        Its covariance is `precision`, and its covariance with x is the identity.

        Parameters
        ----------
        x : array_like of shape (..., n, d)

        Returns
        -------
        ndarray of shape (..., n, d)
        """
        return self.precision.dot(node_major("x", as_finite("x", x), self.n, self.d) - self.mean)

    def smooth(
        self,
        y: Any,
        observation_covariance: Any,
        observation_matrix: Any = None,
        *,
        lengths: Any = None,
        out: Any = None,
        workers: int = 1,
        on_impossible: Literal["raise", "mark"] = "raise",
    ) -> GaussianPosterior:
        """Compute the exact posterior and log-likelihood, in O(n d³).

        Parameters
        ----------
        y : array_like of shape (..., n, m)
            NaN or a mask marks a missing component. For m = 1 the last axis may be left out.
        observation_covariance : float, or array_like of shape (m, m) or (n, m, m)
            Also (..., n, m, m), or variances that broadcast to the shape of `y`; a vector has one
            for each component, or for m = 1 for each node. It may be NaN or inf where `y` is
            missing. For dynamics it may be singular or zero.
        observation_matrix : array_like of shape (m, d) or (n, m, d), optional
            The identity if left out.
        lengths : array_like of int, optional
            Splits the node axis into rings; for a model that does not vary along the ring.
        out : ndarray or tuple of three, optional
            Receives the means, or ``(means, covariances, cross_covariances)``.
        workers : int
            Threads; -1 for every core.
        on_impossible : {"raise", "mark"}
            With "mark", a ring that has no posterior gets NaN and the others keep their results.
            Its log-likelihood is -inf if its observations contradict, and NaN if they leave a
            direction free.

        Returns
        -------
        GaussianPosterior

        Raises
        ------
        NotPositiveDefiniteError
            If the prior is indefinite, or the posterior leaves a direction free.
        ImpossibleEvidenceError
            If exact observations contradict each other or the model.
        """
        inputs = y, observation_covariance, observation_matrix
        observed, workers = self._observed(*inputs, lengths), as_workers(workers)
        names = "y", "observation_covariance", "observation_matrix"
        shape = *observed.batch, observed.nodes, self.d
        buffers = read_out(out, shape, **dict(zip(names, inputs, strict=True)))

        def call(prior: Prior | Dynamics, part: Observed) -> GaussianPosterior:
            own: list[Any] = buffers if part is observed else [None] * 3
            if isinstance(prior, Dynamics):
                return _dynamics.smooth(prior, part, own, workers)
            problem = self._problem(part)
            return _smoothing.smooth(
                problem, self._log_determinants(prior, part, workers), own, workers
            )

        return _marking.posterior(call, self._prior, observed, on_impossible, buffers)

    def log_likelihood(
        self,
        y: Any,
        observation_covariance: Any,
        observation_matrix: Any = None,
        *,
        lengths: Any = None,
        workers: int = 1,
        on_impossible: Literal["raise", "mark"] = "raise",
    ) -> float | FloatArray | None:
        """Compute ``log p(y)`` alone, which for dynamics takes a single pass.

        Parameters
        ----------
        y, observation_covariance, observation_matrix, lengths, workers, on_impossible
            As for `smooth`.

        Returns
        -------
        float, ndarray with one entry a ring, or None
            As in `GaussianPosterior`.
        """
        inputs = y, observation_covariance, observation_matrix
        if isinstance(self._prior, Prior):
            options = {"lengths": lengths, "workers": workers, "on_impossible": on_impossible}
            return self.smooth(*inputs, **options).log_likelihood
        call = partial(_dynamics.log_likelihood, workers=as_workers(workers))
        observed = self._observed(*inputs, lengths)
        return _marking.log_likelihood(call, self._prior, observed, on_impossible)

    def filter(
        self,
        y: Any,
        observation_covariance: Any,
        observation_matrix: Any = None,
        *,
        lengths: Any = None,
        workers: int = 1,
        on_impossible: Literal["raise", "mark"] = "raise",
    ) -> GaussianFiltering:
        """Condition each node on the observations up to its own, under the whole ring's prior.

        A row of NaN in `y` gives a forecast.

        Parameters
        ----------
        y, observation_covariance, observation_matrix, lengths, workers, on_impossible
            As for `smooth`.

        Returns
        -------
        GaussianFiltering
        """
        observed = self._observed(y, observation_covariance, observation_matrix, lengths)
        prior, workers = self._prior, as_workers(workers)
        if isinstance(prior, Dynamics):
            call = partial(_dynamics.filter_dynamics, workers=workers)
            return _marking.filtering(call, prior, observed, on_impossible)
        _marking.check_policy(on_impossible)  # a precision takes no observation that could fail
        log_determinants = self._log_determinants(prior, observed, workers, "the results")
        return _dynamics.filter_precision(prior, observed, log_determinants, workers)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self._prior.batch

    def _take(self, batch: tuple[slice, ...]) -> GaussianRing:
        prior = self._prior
        return self._of(prior.block(batch)) if isinstance(prior, Dynamics) and prior.batch else self

    def _observed(self, y: Any, covariance: Any, matrix: Any, lengths: Any) -> Observed:
        if y is None:
            raise ValueError("y must be an array, with NaN where nothing is observed, not None")
        return observe(self._prior, y, covariance, matrix, lengths)

    def _problem(self, observed: Observed) -> Problem:
        """The posterior in information form."""
        if isinstance(self._prior, Dynamics):
            return with_observations(_dynamics.information_system(self._prior, observed), observed)
        return with_observations(self._prior.system(observed.nodes, observed.lengths), observed)

    def _log_determinants(
        self, prior: Prior, observed: Observed, workers: int, affected: str = "the log-likelihood"
    ) -> FloatArray:
        """Those of the prior precision for each ring, NaN where it is singular."""
        own_length = observed.lengths is None and observed.nodes == self.n
        found = self._normaliser if own_length else None
        if found is None:
            found = prior.normaliser(prior.system(observed.nodes, observed.lengths), workers)
        if own_length:
            self._normaliser = found
        found[1].refuse("the prior precision", start=_kernels.INDEFINITE)
        if affected:
            found[1].warn("the prior precision", affected)
        return found[0]

    def sample(
        self,
        y: Any = None,
        observation_covariance: Any = None,
        observation_matrix: Any = None,
        size: int | tuple[int, ...] | None = None,
        rng: RandomSource = None,
        *,
        lengths: Any = None,
        workers: int = 1,
        on_impossible: Literal["raise", "mark"] = "raise",
    ) -> FloatArray:
        """Draw exactly from the posterior or, without `y`, from the prior.

        Parameters
        ----------
        y, observation_covariance, observation_matrix, lengths, workers, on_impossible
            As for `smooth`.
        size : int or tuple of int, optional
            Leading axes of draws.
        rng : numpy.random.Generator or seed, optional

        Returns
        -------
        ndarray of shape (size, ..., n, d)
        """
        shape, generator, workers = as_draw_shape(size), as_generator(rng), as_workers(workers)
        observed = observe(self._prior, y, observation_covariance, observation_matrix, lengths)

        def call(prior: Prior | Dynamics, part: Observed) -> FloatArray:
            if isinstance(prior, Dynamics):
                return _dynamics.sample(prior, part, shape, generator, workers)
            if y is not None:
                self._log_determinants(prior, part, workers, affected="")
            return _smoothing.sample(self._problem(part), shape, generator, workers)

        return _marking.draws(call, self._prior, observed, on_impossible, shape)

    def propagate(
        self,
        y: Any = None,
        observation_covariance: Any = None,
        observation_matrix: Any = None,
        *,
        schedule: Literal["sweep", "parallel"] = "sweep",
        tol: float = 1e-12,
        max_iter: int = 10_000,
        initial: tuple[Any, Any] | None = None,
        lengths: Any = None,
        workers: int = 1,
    ) -> GaussianBeliefs:
        """Run Gaussian belief propagation. If it converges, its means are exact.

        Parameters
        ----------
        y, observation_covariance, observation_matrix, lengths, workers
            As for `smooth`; without `y` nothing is observed.
        schedule : {"sweep", "parallel"}
            An iteration goes round the ring each way, or moves every message on by one node.
        tol : float
            Stop when no message changes by this much, relative to its scale. With 0 exactly
            `max_iter` iterations run.
        max_iter : int
        initial : (forward, backward), each broadcastable to (..., n, d, d + 1), optional
            Messages to start from, such as those of an earlier result; zero by default.

        Returns
        -------
        GaussianBeliefs

        Warns
        -----
        ConvergenceWarning
            If it stops short or breaks down.
        """
        check_choice("schedule", schedule, ("sweep", "parallel"))
        limits = as_number("tol", tol, 0), as_count("max_iter", max_iter)
        observed = observe(self._prior, y, observation_covariance, observation_matrix, lengths)
        return _propagation.propagate(
            self._problem(observed), schedule == "parallel", *limits, initial, as_workers(workers)
        )

    def diagnose(
        self, y: Any = None, observation_covariance: Any = None, observation_matrix: Any = None
    ) -> GaussianDiagnosis:
        """Predict, without running it, whether `propagate` converges and how wrong it is.

        Parameters
        ----------
        y, observation_covariance, observation_matrix
            As for `smooth`, for one ring; without `y` nothing is observed.

        Returns
        -------
        GaussianDiagnosis
            Printing it gives a short report.
        """
        observed = observe(self._prior, y, observation_covariance, observation_matrix, None)
        return _propagation.diagnose(self._problem(observed))

    def _to_stored(self) -> Stored:
        """The arguments of the constructor that made the model; their names tell which."""
        return Stored("GaussianRing", {}, self._prior.arrays())

    @classmethod
    def _from_stored(cls, stored: Stored) -> GaussianRing:
        arrays = stored.arrays
        n = stored_count(arrays, "n")
        if "transition" not in arrays:
            check_keys(arrays, {"diagonal", "coupling"}, {"n", "mean"})
            return cls(arrays["diagonal"], arrays["coupling"], n, arrays.get("mean"))
        kind: Any = Periodic
        law: list[str] = []
        for prefix, pinned in ("initial", Markov), ("endpoint", Endpoints):
            if f"{prefix}_mean" in arrays:
                kind, law = pinned, [f"{prefix}_mean", f"{prefix}_covariance"]
        check_keys(arrays, {"transition", "noise", "n", *law}, {"offset"})
        given = arrays["transition"], arrays["noise"], n, *(arrays[key] for key in law)
        return cls._of(kind(*given, arrays.get("offset")))

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), (None, {"_fit_report": self._fit_report})

    def __repr__(self) -> str:
        label = self._prior.label or ("stationary" if self._prior.fits_any_length else "")
        return f"GaussianRing(n={self.n}, d={self.d}{', ' if label else ''}{label})"
