"""Programs and stored models of every release keep working. The recorded files never change."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from support import interface
from support.answers import answer
from support.learning import MEANS, draw
from support.stored import load

from ringpass.learn import RingHMM

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/interface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
# scikit-learn warns of every estimator that another version of itself pickled.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
# scikit-learn wants the second parameter to be called y. What is passed there still means lengths,
# as tests/learn/test_scikit_learn.py checks.
KEPT_BY_HAND = {
    f"ringpass.learn.RingHMM.{call}": ["lengths has moved"] for call in ("fit", "score")
}


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text("utf-8"))


def unpickled(path):
    return pickle.loads(path.read_bytes())


def breaks(old, new):
    """Why a call that fitted the old parameters would not fit the new, or would mean otherwise."""
    by_name = {text.split()[1].partition("=")[0]: text for text in new}
    for position, text in enumerate(old):
        kind, rest = text.split(" ", 1)
        name, has_default, _ = rest.partition("=")
        new_kind, new_rest = by_name.pop(name, "ABSENT ").split(" ", 1)
        if new_kind == "ABSENT":
            yield f"{name} is gone"
        elif new_kind != kind and (kind.startswith("VAR") or new_kind != "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is passed in another way"
        elif kind.startswith("POSITIONAL") and new.index(f"{new_kind} {new_rest}") != position:
            yield f"{name} has moved"
        elif has_default and new_rest != rest:
            yield f"{name} has another default"
    yield from (f"{name} is required" for name, text in by_name.items() if not is_optional(text))


def is_optional(text):
    return "=" in text or text.startswith("VAR")


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (["POSITIONAL_OR_KEYWORD a=0", "POSITIONAL_OR_KEYWORD b=1", "KEYWORD_ONLY c=2"], []),
        (["POSITIONAL_OR_KEYWORD a"], ["b is gone"]),
        (["POSITIONAL_OR_KEYWORD a", "KEYWORD_ONLY b=1"], ["b is passed in another way"]),
        (["POSITIONAL_OR_KEYWORD a", "POSITIONAL_OR_KEYWORD b=2"], ["b has another default"]),
        (
            ["POSITIONAL_OR_KEYWORD a", "POSITIONAL_OR_KEYWORD c", "POSITIONAL_OR_KEYWORD b=1"],
            ["b has moved", "c is required"],
        ),
    ],
)
def test_the_guard_sees_each_kind_of_break(new, expected):
    assert list(breaks(["POSITIONAL_OR_KEYWORD a", "POSITIONAL_OR_KEYWORD b=1"], new)) == expected


def test_a_release_is_recorded():
    assert RELEASES[0].name == "0.1.0"


@each_release
def test_python_names_and_arguments(release):
    old = recorded(release, "interface")
    new = interface.python_names(old["modules"])
    assert sorted(old["python"].keys() - new.keys()) == []
    calls = {name: was for name, was in old["python"].items() if was is not None}
    found = {name: list(breaks(was, new[name])) for name, was in calls.items()}
    assert all(causes in ([], KEPT_BY_HAND.get(name)) for name, causes in found.items()), {
        name: causes for name, causes in found.items() if causes
    }


@each_release
def test_declarations_and_example_arguments(release):
    old = recorded(release, "interface")
    assert set(old["c"]) - set(interface.c_declarations()) == set()
    assert set(old["cython"]) - set(interface.cython_declarations()) == set()
    examples = interface.example_arguments(HERE.parents[1] / "examples")
    assert set(old["examples"]) - set(examples) == set()


@pytest.mark.parametrize(
    "path",
    [
        path
        for release in RELEASES
        for name in recorded(release, "answers")
        for path in sorted(release.glob(f"{name}.*"))
    ],
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_stored_models_give_the_same_answers(path):
    model = load(path, path.stem) if path.suffix == ".npz" else unpickled(path)
    expected = recorded(path.parent, "answers")[path.stem]
    for copy in model, pickle.loads(pickle.dumps(model)):
        assert repr(copy).startswith(type(model).__name__)
        np.testing.assert_allclose(answer(copy), expected, rtol=1e-12, atol=1e-12)


@each_release
def test_a_pickled_fit_keeps_its_report(release):
    report = unpickled(release / "gaussian_fitted.pickle").fit_report
    assert report.converged and report.history.shape == (report.iterations,)
    assert repr(report).startswith("FitReport(converged=True")


@each_release
def test_a_pickled_estimator_gains_new_arguments(release):
    model, fresh = unpickled(release / "hmm_unfitted.pickle"), RingHMM(3, random_state=0, n_init=2)
    assert model.get_params() == clone(model).get_params() == fresh.get_params()
    assert repr(model) == repr(fresh)
    means = model.fit(draw("diag", [600])[0]).means_
    np.testing.assert_allclose(means[np.argsort(means[:, 0])], MEANS, atol=0.3)
