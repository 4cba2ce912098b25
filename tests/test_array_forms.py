import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_equal
from support.array_forms import ALL_FORMS, drawn

import ringpass as rp
from ringpass import graphs, hilbert, plot, positive

A = [[0.5, 0.25], [0.25, 0.5]]
ROWS = [[0.25, 0.75]] * 3
TABLE = [[[1, 2], [3, 6]], [[2, 4], [1, 2]]]
GRAPH = nx.Graph({0: [1], 2: []})


def network_beliefs(states, edges, tables, nodes, evidence, initial):
    network = rp.PairwiseNetwork(states, edges, tables, nodes)
    return network.propagate(evidence, initial=initial).beliefs


def table_answers(table):
    maps = graphs.is_imap, graphs.is_dmap, graphs.is_pmap, graphs.is_minimal_imap
    return [
        *(check(GRAPH, table) for check in maps),
        list(graphs.imap_from_table(table).edges),
        graphs.markov_blanket(table, 0),
        graphs.is_independent(table, 0, 2),
        graphs.is_reciprocal(table),
    ]


CALLS = {
    "distance": (hilbert.distance, ROWS, [1, 2]),
    "distance_psd": (hilbert.distance_psd, A, np.eye(2)),
    "projective_diameter": (hilbert.projective_diameter, A),
    "contraction_ratio": (hilbert.contraction_ratio, A),
    "is_primitive": (positive.is_primitive, A),
    "perron": (lambda a: vars(positive.perron(a)), A),
    "stability": (lambda a: vars(positive.stability(a)), A),
    "diagnose": (lambda e: vars(rp.DiscreteRing(A).diagnose(e, 1)), ROWS),
    "correct_beliefs": (lambda *a: rp.discrete.correct_beliefs(*a), ROWS, [1, -0.5]),
    "network": (network_beliefs, [2] * 3, [[0, 1], [2, 1]], [A, A], ROWS, ROWS, ROWS + ROWS[:1]),
    "tables": (table_answers, TABLE),
    "precision": (lambda a: list(graphs.imap_from_precision(a).edges), A),
    "plot": (
        lambda table, x: drawn(
            plot.residuals(
                x, ax=plot.band(table, x, x, observations=x, ax=plot.marginals(table, x))
            )
        ),
        ROWS,
        [1, 2, 4],
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_form_gives_the_same_answer_and_is_left_unchanged(name, tmp_path):
    function, *arguments = CALLS[name]
    clean = [np.array(argument, float) for argument in arguments]
    expected = function(*clean)
    for form, convert in ALL_FORMS.items():
        given = [convert(array.copy(), tmp_path) for array in clean]
        assert_equal(function(*given), expected, form)
        assert_equal([np.asarray(array, float) for array in given], arguments, form)
