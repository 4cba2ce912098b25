"""The scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator

from .._common._arguments import RandomSource
from .._common._arrays import BoolArray, FloatArray, IntArray
from .._common._stored import Stored
from ._categories import categorical_columns, encoded, has_labels, has_table, learn_categories
from ._data import Layout, rings_of
from ._e_step import LocalSource, Source
from ._em import fit
from ._emissions._custom import Emission
from ._inference import Inference
from ._input import Sequences, column_names, lengths_or_target
from ._reports import EMPTY_BELOW, warn_of_rows_that_look_like_sequences
from ._settings import Settings, generator_of

_OF_THE_DATA = dict.fromkeys(("lengths", "sequence_ids", "covariates", "known_states"), True)


class RingHMM(Inference, BaseEstimator):  # type: ignore[misc]
    """A hidden Markov model on rings or on chains, fitted by EM.

    Parameters
    ----------
    n_states : int
        The number of hidden states, D.
    emission : str or Emission, or a list with one for each column
        The distribution of a node's m components given its state: "gaussian", "student_t",
        "gamma", "vonmises", "categorical", "poisson", "negative_binomial" or "binomial". In a
        list, "trials" after a "binomial" marks the column that holds its numbers of trials.
    random_state : int, numpy.random.Generator or RandomState, optional
        Seeds the starting values, and `sample` unless that is given its own.
    topology : {"ring", "chain"}
        A ring's last node leads back to its first. A chain starts from `initial_` instead.
    covariance_type : {"diag", "full"}
        For Gaussian emissions.
    min_variance : float or array_like of shape (m,), optional
        No fitted Gaussian or t is narrower than this in any direction. By default 1e-8 of a
        robust variance of each component.
    n_symbols : int, optional
        For categorical emissions; by default one more than the largest symbol in the data.
    n_trials : int or array_like of shape (m,)
        For binomial emissions without a column of trials.
    pseudocount : float
        Added to the count of every allowed move, first state and symbol.
    min_mean_duration : float or array_like of shape (D,), optional
        The least mean length of a stay in a state: the chance of leaving is at most one over it.
    init : dict, optional
        Starting values for any parameters, named and shaped like the attributes without their
        last underscore. Zeros among edges, probabilities and rates stay zero.
    frozen : collection of str
        The keys of `init` that keep their values.
    n_init : int
        The most starts that are run on all the data, chosen from six times as many candidates.
        Only one is run if `init` gives the emission's first parameter, such as "means".
    max_iter : int
        The most EM iterations for each start.
    tol : float
        Stop once an iteration gains no more log-likelihood than this for each node. Zero runs
        exactly `max_iter` iterations, without a warning.
    workers : int
        Threads, unless a call names its own number; -1 for every core. Results do not depend on it.
    progress : bool
        Show a progress bar while fitting.

    Attributes
    ----------
    edges_ : ndarray of shape (D, D)
        The transition matrix: entry [i, j] weighs the move from state i to state j. With
        covariates, it is the matrix at `covariate_means_`. Rows sum to one on a chain, and on a
        ring if they are fitted and every state can reach every other.
    initial_ : ndarray of shape (D,)
        The distribution of a chain's first state.
    edge_coefficients_ : ndarray of shape (p, D, D)
        What a unit of each covariate adds to the logarithm of each potential.
    covariate_means_ : ndarray of shape (p,)
        What is subtracted from the covariates first.
    n_edge_coefficients_ : int
        How many of the coefficients the data can tell apart.
    means_, covariances_ : ndarray of shape (D, m); or (D, m, m) for full covariances
        Of Gaussian emissions. Here and below m counts the columns of that family.
    locations_, scales_, degrees_of_freedom_ : ndarray of shape (D, m)
        Of Student's t.
    gamma_means_, gamma_shapes_, zero_probabilities_ : ndarray of shape (D, m)
        Of gamma emissions.
    directions_, concentrations_ : ndarray of shape (D, m)
        Of von Mises emissions.
    rates_ : ndarray of shape (D, m)
        Of Poisson emissions.
    count_means_, dispersions_ : ndarray of shape (D, m)
        Of negative binomial emissions.
    success_probabilities_ : ndarray of shape (D, m)
        Of binomial emissions.
    probabilities_ : ndarray of shape (D, m, n_symbols)
        Of categorical emissions.
    categories_ : list
        The labels of each categorical column, or None for one of codes. Absent if all hold codes.
    unseen_probabilities_ : ndarray of shape (D, m)
        With a pseudocount, the probability of a symbol that the training data did not have.
    min_variance_ : ndarray of shape (m,)
        The variance floor of each column.
    on_floor_ : ndarray of bool, shape (D, m)
        Where a state's variance has ended on its floor.
    history_ : ndarray of shape (iterations,)
        The log-likelihood, with that of any pseudocounts, after each iteration of the best start.
    converged_ : bool
        Whether that start met `tol`.
    occupancy_ : ndarray of shape (D,)
        The expected number of training nodes in each state.
    n_features_in_ : int
    feature_names_in_, covariate_names_in_ : ndarray of str
        Only after fitting a DataFrame whose columns have names.

    Notes
    -----
    To use known parameters without fitting, assign `edges_`, those of the emission, and a chain's
    `initial_`. The methods share these arguments.

    X : array_like of shape (n,), (n, m) or (..., n, m), or a list of (n, m) arrays
        One sequence, a batch along the leading axes, or sequences of any lengths. NaN or a mask
        marks a missing component.
    y : optional
        The `lengths`; or a pipeline's target, with an entry for each row, which is ignored.
    lengths : array_like of int, optional
        The node axis holds sequences of these lengths, one after another.
    sequence_ids : array_like of shape (n,), optional
        In place of `lengths`, the name or number of the sequence that each row belongs to.
    covariates : array_like of shape (n,) or (..., n, p), optional
        The transition matrix of the move into node k depends on row k.
    known_states : array_like of shape (..., n), optional
        The state of each node, or -1, NaN or a mask where it is hidden. Likelihoods are then
        those of the observations together with the known states.
    workers : int, optional
        Replaces the model's own for this call.
    on_impossible : {"raise", "mark"}
        A sequence of probability zero raises `ImpossibleEvidenceError`, or gets -1 and NaN.

    Examples
    --------
    >>> counts = [9, 12, 0, 1, 0, 0, 2, 1, 11, 10]
    >>> RingHMM(2, "poisson").fit(counts).predict(counts)
    array([1, 1, 0, 0, 0, 0, 0, 0, 1, 1])
    """

    edges_: FloatArray
    history_: FloatArray
    occupancy_: FloatArray
    on_floor_: BoolArray
    converged_: bool

    # Without these a call would silently answer another question, so routing passes them unasked.
    __metadata_request__fit: ClassVar = _OF_THE_DATA
    __metadata_request__predict: ClassVar = _OF_THE_DATA
    __metadata_request__predict_proba: ClassVar = _OF_THE_DATA
    # Pipeline.score routes sample_weight even when it is None, so the name must be known.
    __metadata_request__score: ClassVar = _OF_THE_DATA | {"sample_weight": None}

    def __init__(
        self,
        n_states: int,
        emission: str | Emission | Sequence[str | Emission] = "gaussian",
        random_state: RandomSource | np.random.RandomState = None,
        *,
        topology: Literal["ring", "chain"] = "ring",
        covariance_type: Literal["diag", "full"] = "diag",
        min_variance: Any = None,
        n_symbols: int | None = None,
        n_trials: Any = 1,
        pseudocount: float = 0,
        min_mean_duration: Any = None,
        init: Mapping[str, Any] | None = None,
        frozen: Collection[str] = (),
        n_init: int = 4,
        max_iter: int = 1000,
        tol: float = 1e-7,
        workers: int = 1,
        progress: bool = False,
    ) -> None:
        self.n_states = n_states
        self.emission = emission
        self.random_state = random_state
        self.topology = topology
        self.covariance_type = covariance_type
        self.min_variance = min_variance
        self.n_symbols = n_symbols
        self.n_trials = n_trials
        self.pseudocount = pseudocount
        self.min_mean_duration = min_mean_duration
        self.init = init
        self.frozen = frozen
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.workers = workers
        self.progress = progress

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle lacks the arguments that were added since, so they take their defaults."""
        super().__setstate__((RingHMM.__init__.__kwdefaults__ or {}) | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def fit(
        self,
        X: Any,
        y: Any = None,
        lengths: Any = None,
        *,
        sequence_ids: Any = None,
        covariates: Any = None,
        known_states: Any = None,
        workers: int | None = None,
    ) -> Self:
        """Estimate the parameters by maximum likelihood.

        Parameters
        ----------
        X, y, lengths, sequence_ids, covariates, known_states, workers
            See `RingHMM`.

        Returns
        -------
        self

        Warns
        -----
        ConvergenceWarning
            If the best start reaches `max_iter` before `tol`.
        EmptyStateWarning
            If a state ends up with no nodes.
        VarianceFloorWarning
            If a state's variance ends on its floor.
        """
        settings, threads = Settings.of(self), self._threads(workers)
        lengths = lengths_or_target(X, y, lengths)
        data = Sequences.of(X, lengths, sequence_ids, has_labels(self), settings.width)
        layout, columns = data.layout, categorical_columns(self, data.layout.n_features)
        if not (settings.width or data.names):
            warn_of_rows_that_look_like_sequences(layout)
        categories = learn_categories(data.table, columns, data.declared, has_table(self))
        rings = rings_of(
            encoded(data.table, columns, categories, lenient=False),
            layout,
            data.along("known_states", known_states),
            data.along("covariates", covariates),
            settings.states,
        )
        names = {"feature_names_in_": data.names, "covariate_names_in_": column_names(covariates)}
        source = partial(LocalSource, rings, settings.states, threads)
        self._fit(source, layout, categories, threads, names)
        return self

    def _fit(
        self,
        open_source: Callable[[], Source],
        layout: Layout,
        categories: list[Any],
        workers: int,
        names: Mapping[str, Any],
    ) -> None:
        settings, rng = Settings.of(self, categories), generator_of(self.random_state)
        fitted = fit(open_source, layout, settings, rng, workers, names.get("feature_names_in_"))
        fitted |= {name: np.array(value, object) for name, value in names.items() if value}
        if categories:
            fitted["categories_"] = categories
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        for name, value in fitted.items():
            setattr(self, name, value)

    # Only files go through these: scikit-learn pickles an estimator's attributes, fitted or not.
    def _to_stored(self) -> Stored:
        from ._stored import to_stored

        return to_stored(self)

    @classmethod
    def _from_stored(cls, stored: Stored, emission: Any = None) -> RingHMM:
        from ._stored import from_stored

        return from_stored(stored, emission)

    @property
    def n_iter_(self) -> int:
        """The iterations that the best start took."""
        return len(self.history_)

    @property
    def empty_states_(self) -> IntArray:
        """The states that hold less than a hundredth of a training node."""
        return np.flatnonzero(self.occupancy_ < EMPTY_BELOW)
