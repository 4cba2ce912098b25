from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import ringpass as rp


def runs_of(found):
    return list(zip(found.starts, found.lengths, found.states, strict=True))


@given(st.lists(st.integers(0, 2), max_size=12), st.booleans())
@example([1, 1, 0, 2, 2, 1], True)
@example([0, 1, 0, 0], True)
def test_runs_are_those_of_groupby(states, closed):
    runs, start = [], 0
    for state, group in groupby(states):
        runs.append((start, len(list(group)), state))
        start += runs[-1][1]
    if closed and len(runs) > 1 and states[0] == states[-1]:
        runs = [*runs[1:-1], (runs[-1][0], runs[-1][1] + runs[0][1], states[0])]
    found = rp.segments(states, closed)
    assert runs_of(found) == runs
    assert len(found) == len(runs)


def test_labels_are_kept():
    found = rp.segments(pd.Series(["wet", "dry", "dry", "wet"], dtype="category"))
    assert runs_of(found) == [(1, 2, "dry"), (3, 2, "wet")]


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ([[0, 1], [1, 0]], r"one sequence.*\(2, 2\)"),
        ([0, np.nan], r"states\[1\] is missing"),
        (np.ma.masked_equal([0, 1, 2], 2), r"states\[2\] is missing"),
        (pd.array(["a", None], dtype="string"), r"states\[1\] is missing"),
        (rp.DiscreteRing([[1.0]]).decode([[0.0]]), "not a Decoding; pass a field"),
    ],
)
def test_bad_states_are_named(states, message):
    with pytest.raises(ValueError, match=message):
        rp.segments(states)
