"""Each array argument is read in every form, or refused by its name."""

import copy
import dataclasses
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from support.array_forms import ALL_FORMS, REFUSED, drawn

import ringpass as rp
import ringpass.dask as rd
from ringpass.gaussian import DestinationFilter, discretize, kinematic
from ringpass.learn import RingHMM

# Small whole numbers, and zeros and ones wherever they will do, so that every type holds some.
NAN = np.nan
EYE, UPPER, SPREAD = [[1, 0], [0, 1]], [[1, 1], [0, 1]], [[2, 1], [1, 2]]
BITS = [[1, 0], [0, 1], [0, 0], [1, 1], [1, 0], [0, 1]]
GAPPY = [[1, 2], [0, NAN], [3, 0], [2, 1], [0, 4], [5, 3]]
X, Y, STATES = [0, 1, 3, 4, 6, 100], [1, 0, 0, 1, 1, 0], [0, 0, 0, 1, 1, 1]
RING = rp.DiscreteRing([[3, 1], [1, 2]])
CHAIN = rp.GaussianRing.from_markov(UPPER, SPREAD, 6, [0, 1], EYE)
CYCLE = rp.GaussianRing([[4, 1], [1, 4]], UPPER)
CURVE = rp.fit_periodic(X, Y, 7, cutoff=3)
TRACKER = {
    "drift": [[0, 1], [0, 0]],
    "diffusion": [0, 1],
    "initial_mean": [0, 1],
    "initial_covariance": EYE,
    "destinations": [[20], [5]],
    "arrival_times": [12, 100],
    "destination_covariance": [1],
    "destination_matrix": [[1, 0]],
    "prior": UPPER,
}
FILTER = DestinationFilter(**TRACKER)
OBSERVED = {"y": GAPPY, "observation_covariance": SPREAD, "observation_matrix": UPPER}
DATA = {"X": GAPPY, "lengths": [2, 4], "covariates": BITS, "known_states": [0, NAN, -1, 1, 1, 0]}
STARTS = {  # they spare each fit its search
    "poisson": {"rates": [[1, 2], [3, 1]]},
    "binomial": {"success_probabilities": [[0.2, 0.1], [0.7, 0.2]]},
    "categorical": {"probabilities": np.full((2, 2, 6), 1 / 6)},
}


def hmm(emission="poisson", init=(), **options):
    quick = {"n_init": 1, "max_iter": 1, "tol": 0, "pseudocount": 1}
    return RingHMM(
        2, emission, 0, topology="chain", init=STARTS[emission] | dict(init), **quick | options
    )


MODEL = hmm().fit(**{name: np.array(value) for name, value in DATA.items()})


def started(initial, edges, edge_coefficients, covariate_means):
    return hmm(init=locals()).fit(GAPPY, covariates=Y)


def assigned(**attributes):
    model = copy.copy(MODEL)
    vars(model).update(attributes)
    return model.predict_proba(GAPPY, covariates=BITS)


def curve_answers(x):
    values = CURVE(x), CURVE.derivative(x), CURVE.standard_errors(x), CURVE.sample(x, 2, 0)
    return *values, CURVE.interval(x)


def case(function, *constants, **arrays):
    return lambda **given: function(*constants, **given), arrays


def fixed(function, **constants):
    return lambda *first, **given: function(*first, **given, **constants)


CASES = {
    "top_k": case(fixed(RING.top_k, k=2), log_evidence=BITS, lengths=[2, 4]),
    "log marginals": case(fixed(RING.smooth, pairs="transitions", log=True), log_evidence=BITS),
    "with_tied_evidence": case(RING.with_tied_evidence, columns=[1, 0]),
    "tied evidence": case(RING.with_tied_evidence([1, 1]).decode, log_evidence=BITS),
    "kronecker": case(lambda factors: rp.kronecker(factors, SPREAD).toarray(), factors=UPPER),
    "segments": case(rp.segments, states=Y),
    "from_markov": case(rp.GaussianRing.from_markov, UPPER, EYE, 7, [0, 0], EYE, offset=BITS),
    "from_periodic": case(rp.GaussianRing.from_periodic, SPREAD, EYE, 6, offset=BITS),
    "from_endpoints": case(
        rp.GaussianRing.from_endpoints, UPPER, EYE, 7, np.ones(4), np.eye(4), offset=BITS
    ),
    "filter dynamics": case(CHAIN.filter, **OBSERVED),
    "filter a precision": case(CYCLE.filter, **OBSERVED, lengths=[3, 3]),
    "unknown noise": case(CHAIN.filter, GAPPY, observation_covariance=GAPPY),
    "log_likelihood": case(CHAIN.log_likelihood, **OBSERVED),
    "propagate": case(
        lambda initial: CYCLE.propagate(GAPPY, 1, initial=(initial, initial)), initial=np.eye(2, 3)
    ),
    "kinematic": case(fixed(kinematic, order=3, dimensions=2), steps=X, intensity=EYE),
    "discretize": case(discretize, drift=UPPER, diffusion=EYE, steps=Y),
    "DestinationFilter": case(DestinationFilter, **TRACKER),
    "update": case(FILTER.update, 1, **OBSERVED | {"y": [1, NAN]}),
    "update, unknown noise": case(FILTER.update, 1, [1, NAN], observation_covariance=[1, NAN]),
    "forecast": case(FILTER.forecast, times=Y),
    "fit_periodic": case(
        fixed(rp.fit_periodic, period=7, cutoff=3), x=X, y=GAPPY, sigma=np.add(GAPPY, 1)
    ),
    "fit_periodic with gaps in x": case(
        fixed(rp.fit_periodic, period=300, cutoff=90), x=[NAN, *X[1:]], y=Y
    ),
    "binomial curve": case(
        fixed(rp.fit_periodic, period=7, cutoff=3, family="binomial"), x=X, y=Y, trials=[1] * 6
    ),
    "PeriodicSpline": case(curve_answers, x=BITS),
    "plot.curve": case(lambda x, y: drawn(rp.plot.curve(CURVE, x, y)), x=X, y=Y),
    "smooth_periodic": case(
        fixed(rp.smooth_periodic, axis=0), y=GAPPY, penalty=[1, 1], weights=BITS
    ),
    "fit": case(lambda **data: hmm().fit(**data), **DATA),
    "sequence_ids": case(MODEL.score_rings, GAPPY, sequence_ids=STATES, covariates=BITS),
    "predict": case(MODEL.predict, **DATA),
    "filter": case(MODEL.filter, **DATA),
    "ring_for": case(MODEL.ring_for, covariates=BITS, lengths=[2, 4]),
    "sample": case(MODEL.sample, covariates=BITS, lengths=[2, 4]),
    "init": case(
        started, initial=[1, 0], edges=UPPER, edge_coefficients=[EYE], covariate_means=[1]
    ),
    "assigned": case(assigned, initial_=[1, 0], edges_=EYE, covariate_means_=[1, 0]),
    "settings": case(
        lambda **options: hmm("binomial", **options).fit(GAPPY),
        n_trials=[5, 100],
        min_mean_duration=[1, 3],
    ),
    "categorical": case(lambda X: hmm("categorical").fit(X), X=GAPPY),
    "dask.fit": case(lambda **data: rd.fit(hmm(), **data), **DATA),
    "dask.score": case(rd.score, MODEL, data=GAPPY, covariates=BITS),
}
for library in map(import_module, [f"ringpass.{n}" for n in ("torch", "jax") if find_spec(n)]):
    EDGES = {"log_evidence": BITS, "log_edges": UPPER, "closing": EYE, "mask": STATES[::-1]}
    BLOCKS = {"diagonal": [[4, 1], [1, 4]], "coupling": UPPER}
    CASES |= {
        f"{library.__name__}.{name}": case(getattr(library, name), **arrays)
        for name, arrays in {
            "log_probability": {"states": Y, **EDGES},
            "marginals": EDGES,
            "decode": EDGES,
            "solve": {**BLOCKS, "b": BITS},
            "dot": {**BLOCKS, "x": BITS},
        }.items()
    }

# Where one of the refused forms has a meaning: a sparse factor, or strings as labels.
ALLOWED = {
    ("kronecker", "factors"): {"sparse"},
    ("segments", "states"): {"strings"},
    ("sequence_ids", "sequence_ids"): {"strings"},
    ("categorical", "X"): {"strings"},
}


def numbers(result):
    """All that a result holds, without its labels."""
    if hasattr(result, "_to_stored"):
        result = result._to_stored().arrays
    elif dataclasses.is_dataclass(result):
        result = vars(result)
    if isinstance(result, dict | tuple | list):
        return [numbers(part) for part in (result.values() if isinstance(result, dict) else result)]
    return np.asarray(result, float)


def in_float64(arrays):
    return {name: np.array(values, float) for name, values in arrays.items()}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_every_form_gives_the_answer_of_float64_and_is_left_unchanged(name, tmp_path):
    call, arrays = CASES[name]
    expected = numbers(call(**in_float64(arrays)))
    for form, convert in ALL_FORMS.items():
        given = {key: convert(array, tmp_path) for key, array in in_float64(arrays).items()}
        before = repr(given)
        if name.startswith(("ringpass.torch", "ringpass.jax")):  # narrow arguments give float32
            assert_allclose(numbers(call(**given)), expected, 3e-7, err_msg=form)
        else:
            assert_equal(numbers(call(**given)), expected, form)
        assert repr(given) == before, form


@pytest.mark.parametrize("name", CASES)
def test_other_forms_are_refused_by_name(name):
    call, arrays = CASES[name]
    clean = in_float64(arrays)
    for argument, array in clean.items():
        for form in REFUSED.keys() - ALLOWED.get((name, argument), set()):
            with pytest.raises(ValueError, match=rf"\b{argument}\b"):
                call(**clean | {argument: REFUSED[form](array)})
