"""The discrete problems that every benchmark times."""

import numpy as np

import ringpass as rp


def sticky_edges(states: int, seed: int = 0) -> np.ndarray:
    """A stochastic matrix with 0.9 on the diagonal and the rest spread unevenly."""
    moves = np.random.default_rng(seed).exponential(size=(states, states))
    np.fill_diagonal(moves, 0)
    return 0.9 * np.eye(states) + 0.1 * moves / moves.sum(axis=1, keepdims=True)


def drawn_evidence(edges: np.ndarray, rings: int, n: int, spacing: float = 1.0) -> np.ndarray:
    """Log-likelihoods, (rings, n, D), of data drawn from the model.

    State i emits a Gaussian of unit variance with mean ``i * spacing``.
    """
    rng, states = np.random.default_rng(1), len(edges)
    nothing = np.zeros((n, states))
    path = rp.DiscreteRing(edges).sample(nothing, rings, rng)
    observed = path * spacing + rng.normal(size=path.shape)
    logs = observed[..., None] - spacing * np.arange(states)
    logs *= logs
    logs *= -0.5
    logs -= 0.5 * np.log(2 * np.pi)
    return logs


def drawn_symbols(edges: np.ndarray, rings: int, n: int) -> np.ndarray:
    """The same for states that emit one of 16 symbols, so that no datum rules a state out."""
    rng, states = np.random.default_rng(1), len(edges)
    emissions = rng.dirichlet(np.ones(16), states)
    path = rp.DiscreteRing(edges).sample(np.zeros((n, states)), rings, rng)
    below = emissions.cumsum(axis=1)[path, :-1] < rng.random((*path.shape, 1))
    return np.log(emissions.T)[below.sum(axis=-1)]
