"""The text format of the UAI inference competitions, for pairwise networks."""

from __future__ import annotations

import math
import os
import re
from typing import Literal, TypeAlias

import numpy as np

from .._common._arguments import as_flag, check_choice
from .._common._arrays import FloatArray
from .._common._errors import warn
from .._network import PairwiseNetwork
from .._network._graph import NO_NODE
from ._paths import as_path
from ._words import Words, quote

_Factor: TypeAlias = tuple[
    list[int], FloatArray
]  # a scope and its table, the last variable fastest

_PYAGRUM_MARK = "nbr Factors"
_PYAGRUM_ORDER = re.compile(r"\{([0-9]{1,10}), ([0-9]{1,10})\}")
_ENTRY_ROUNDING = 0.005  # probabilities may have been written with two decimals
# Constants and observations become tables, which a short file must not be able to make vast.
_MOST_IMPLIED_ENTRIES = 1 << 24


def read_uai(
    path: str | os.PathLike[str],
    *,
    fastest: Literal["last", "first"] | None = None,
    evidence: str | os.PathLike[str] | None = None,
) -> PairwiseNetwork:
    """Read a UAI model file, MARKOV or BAYES, whose factors are over at most two variables.

    Scopes may be in either order and may repeat. A constant factor becomes a constant potential of
    one node. Comments are lines that start with ``c``, and anything after ``#``.

    Parameters
    ----------
    path : str or path-like
        The file: ASCII, UTF-8, or UTF-16 or UTF-32 with a byte-order mark.
    fastest : {"last", "first"}, optional
        The variable of a scope that changes fastest along its table. The format says the last.
        By default that is believed, unless the file shows another order, as pyAgrum's MARKOV files
        do in their comments and pgmpy's BAYES files in the way their probabilities add up.
    evidence : str or path-like, optional
        An ``.evid`` file. Each observation becomes a potential that rules out the other states.

    Returns
    -------
    PairwiseNetwork

    Raises
    ------
    ValueError
        For anything else, with the line and the cause.
    """
    check_choice("fastest", fastest, ("last", "first", None))
    words = Words(path)
    kind = words.take("the word MARKOV or BAYES")
    if kind.upper() not in ("MARKOV", "BAYES"):
        words.fail(f"the file must start with MARKOV or BAYES, not {quote(kind)}")
    n = words.whole_number("the number of variables", minimum=1)
    words.expect(n, f"{n} variables are declared")
    states = [words.whole_number(f"the state count of variable {i}", minimum=1) for i in range(n)]
    factors, comments = _read_factors(words, states)

    if fastest != "last" and _PYAGRUM_MARK in words.comments:
        factors = _in_pyagrum_order(factors, comments, path if fastest is None else None)
    elif fastest == "first" or (
        fastest is None and kind.upper() == "BAYES" and _is_child_slowest(factors, states)
    ):
        factors = [(scope[::-1], table) for scope, table in factors]
    factors = _without_constants(words, factors, states)
    if evidence is not None:
        factors += _read_observations(Words(evidence), states)
    scopes = [[*scope, NO_NODE][:2] for scope, _ in factors]
    values = np.concatenate([np.empty(0), *(table for _, table in factors)])
    return PairwiseNetwork._from_arrays({"states": states, "scopes": scopes, "values": values})


def _read_factors(words: Words, states: list[int]) -> tuple[list[_Factor], list[str]]:
    """The factors, and the comment after the size of each table."""
    count = words.whole_number("the number of factors")
    words.expect(3 * count, f"{count} factors are declared")
    scopes = [_read_scope(words, factor, len(states)) for factor in range(count)]
    factors, comments = [], []
    for factor, scope in enumerate(scopes):
        wanted = math.prod(states[i] for i in scope)
        size = words.whole_number(f"the table size of factor {factor}")
        if size != wanted:
            words.fail(f"factor {factor} declares {size} entries, but its scope needs {wanted}")
        words.expect(size, f"factor {factor} declares {size} entries")
        comments.append(words.comments[words.line])
        factors.append((scope, np.array([words.potential(factor) for _ in range(size)])))
    words.expect_end("the last table")
    return factors, comments


def _read_scope(words: Words, factor: int, n: int) -> list[int]:
    arity = words.whole_number(f"the number of variables of factor {factor}")
    if arity > 2:
        words.fail(
            f"factor {factor} is over {arity} variables; only those over two or fewer are read"
        )
    scope = [_read_variable(words, f"factor {factor}", n) for _ in range(arity)]
    if len(set(scope)) < arity:
        words.fail(f"factor {factor} names variable {scope[0]} twice")
    return scope


def _read_variable(words: Words, owner: str, n: int) -> int:
    variable = words.whole_number(f"a variable of {owner}")
    if variable >= n:
        words.fail(f"{owner} names variable {variable}; they run from 0 to {n - 1}")
    return variable


def _in_pyagrum_order(factors: list[_Factor], comments: list[str], unsure: object) -> list[_Factor]:
    """pyAgrum shuffles a scope, and gives the table's variables in a comment, the first fastest.

    A table without that comment is read with its first variable fastest; or, if `unsure` names
    the file, by the standard and with a warning.
    """
    ordered, doubtful = [], []
    for number, ((scope, table), comment) in enumerate(zip(factors, comments, strict=True)):
        stated = _PYAGRUM_ORDER.fullmatch(comment)
        if stated and sorted(order := [int(stated[2]), int(stated[1])]) == sorted(scope):
            scope = order
        elif unsure is None:
            scope = scope[::-1]
        elif len(scope) == 2:
            doubtful.append(number)
        ordered.append((scope, table))
    if doubtful:
        warn(
            f"{unsure} seems to come from pyAgrum, but the table of factor {doubtful[0]} has lost "
            "the comment that gives its order, and may be transposed; save the model again, or "
            'pass fastest="last" to read every table by the standard',
        )
    return ordered


def _is_child_slowest(factors: list[_Factor], states: list[int]) -> bool:
    """Whether the tables are conditional laws of their last variable only if it changes slowest."""
    fast = slow = True
    for scope, table in factors:
        if len(scope) == 2:
            child = states[scope[1]]
            with np.errstate(over="ignore"):
                sums = table.reshape(-1, child).sum(1), table.reshape(child, -1).sum(0)
            as_fast, as_slow = (np.abs(s - 1).max() <= child * _ENTRY_ROUNDING for s in sums)
            fast, slow = fast and as_fast, slow and as_slow
    return slow and not fast


def _without_constants(words: Words, factors: list[_Factor], states: list[int]) -> list[_Factor]:
    node = int(np.argmin(states))
    if sum(not scope for scope, _ in factors) * states[node] > _MOST_IMPLIED_ENTRIES:
        words.fail(f"its constant factors would fill more than {_MOST_IMPLIED_ENTRIES} entries")
    return [(s, table) if s else ([node], np.repeat(table, states[node])) for s, table in factors]


def _read_observations(words: Words, states: list[int]) -> list[_Factor]:
    # Until 2010 the first line gave a number of samples, and each further line held one.
    first, *others = words.lines() or [[]]
    by_line = first == [str(len(others))] and all(
        line[0] == str(len(line) // 2) and len(line) % 2 for line in others
    )
    if others and (by_line or words.left % 2 == 0) and len(first) == 1:
        samples = words.whole_number("the number of samples")
        if samples != 1:
            words.fail(f"the file holds {samples} samples, or an unpaired number; give one sample")
    count = words.whole_number("the number of observed variables")
    words.expect(2 * count, f"{count} observations are declared")
    observed: dict[int, int] = {}
    for number in range(count):
        variable = _read_variable(words, f"observation {number}", len(states))
        state = words.whole_number(f"the state of variable {variable}")
        if state >= states[variable]:
            words.fail(f"variable {variable} has states 0 to {states[variable] - 1}, not {state}")
        if observed.setdefault(variable, state) != state:
            words.fail(f"variable {variable} is observed as {observed[variable]} and as {state}")
    words.expect_end("the last observation")
    if sum(states[i] for i in observed) > _MOST_IMPLIED_ENTRIES:
        words.fail(f"the observed variables have more than {_MOST_IMPLIED_ENTRIES} states")
    return [([i], np.eye(1, states[i], state)[0]) for i, state in observed.items()]


def write_uai(
    path: str | os.PathLike[str], network: PairwiseNetwork, *, higher_first: bool = False
) -> None:
    """Write a network as a UAI model file, from which `read_uai` restores it exactly.

    Parameters
    ----------
    path : str or path-like
        The file, which is replaced if it exists.
    network : PairwiseNetwork
    higher_first : bool
        Put the higher-numbered variable first in each scope, and transpose its table to match.
        That is the same network, in the only order that pyAgrum 3.3 reads correctly.
    """
    if not isinstance(network, PairwiseNetwork):
        raise ValueError(f"network must be a PairwiseNetwork, not {type(network).__name__}")
    higher_first = as_flag("higher_first", higher_first)
    factors = [
        (scope[::-1], table.T) if higher_first and scope[0] < scope[-1] else (scope, table)
        for scope, table in network.factors
    ]
    lines = ["MARKOV", str(len(network.states)), " ".join(map(str, network.states.tolist()))]
    lines += [str(len(factors)), *(" ".join(map(str, [len(s), *s])) for s, _ in factors)]
    for _, table in factors:
        lines += ["", str(table.size), *map(_decimals, np.atleast_2d(table))]
    as_path(path).write_text("\n".join(lines) + "\n", encoding="ascii", newline="\n")


def _decimals(row: FloatArray) -> str:
    """Exact, and without exponents or signs, which pgmpy's grammar lacks."""
    return " ".join(np.format_float_positional(value, trim="0") for value in np.abs(row))
