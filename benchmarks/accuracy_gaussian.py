"""Random Gaussian models on every back end, against long double arithmetic.

    python benchmarks/accuracy_gaussian.py --count 50000 --seed 0

Errors are relative, with every component in its own natural units, and are reported as multiples
of the machine epsilon times the condition number: a backward-stable method keeps that small.
"""

import argparse
import os
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

import ringpass as rp
from ringpass._common import _runtime

Array = np.ndarray
WIDE, EPSILON = np.longdouble, np.finfo(float).eps
PI = 4 * np.arctan(WIDE(1))
Errors = Iterator[tuple[str, float, float]]  # quantity, relative error, condition number


def flip(blocks: Array) -> Array:
    return blocks.swapaxes(-1, -2)


def diagonals(blocks: Array) -> Array:
    return np.diagonal(blocks, axis1=-2, axis2=-1)


def whiten(blocks: Array) -> tuple[Array, WIDE]:
    """Inverse Cholesky factors of positive definite blocks, and their summed log-determinant."""
    d, total = blocks.shape[-1], WIDE(0)
    rows = np.zeros((len(blocks), d, 2 * d), WIDE)
    rows[..., :d], rows[..., d:] = blocks, np.eye(d)
    for i in range(d):
        total += np.log(rows[:, i, i]).sum()
        rows[:, i] /= np.sqrt(rows[:, i, i, None])
        if i + 1 < d:
            rows[:, i + 1 :] -= rows[:, i, i + 1 : d, None] * rows[:, i, None]
    return rows[..., d:], total


def invert(blocks: Array) -> tuple[Array, WIDE]:
    unit, total = whiten(blocks)
    return flip(unit) @ unit, total


def reduce_ring(diagonal: Array, coupling: Array, rhs: Array) -> tuple[Array, Array, Array, WIDE]:
    """Solution, covariances, cross-covariances and log-determinant by cyclic reduction."""
    n, pairs = len(diagonal), len(diagonal) // 2
    if n == 1:
        unit, total = whiten(diagonal - coupling - flip(coupling))
        return flip(unit) @ (unit @ rhs), flip(unit) @ unit, flip(unit) @ unit, total
    after = np.arange(1, pairs + 1) % (n - pairs)
    unit, own = whiten(diagonal[1::2])
    back, forth = unit @ flip(coupling[: 2 * pairs : 2]), unit @ coupling[1::2]
    alone = unit @ rhs[1::2]
    kept = diagonal[::2].copy(), coupling[::2].copy(), rhs[::2].copy()
    kept[0][:pairs] -= flip(back) @ back
    kept[0][after] -= flip(forth) @ forth
    kept[1][:pairs] = flip(back) @ forth
    kept[2][:pairs] += flip(back) @ alone
    kept[2][after] += flip(forth) @ alone
    coarse, spread, ties, total = reduce_ring(*kept)
    x, covariance, cross = np.empty_like(rhs), np.empty_like(diagonal), np.empty_like(diagonal)
    x[::2], covariance[::2], cross[::2] = coarse, spread, ties
    x[1::2] = flip(unit) @ (alone + back @ coarse[:pairs] + forth @ coarse[after])
    before = back @ spread[:pairs] + forth @ flip(ties[:pairs])
    beyond = back @ ties[:pairs] + forth @ spread[after]
    cross[: 2 * pairs : 2], cross[1::2] = flip(before) @ unit, flip(unit) @ beyond
    inner = np.eye(unit.shape[1]) + before @ flip(back) + beyond @ flip(forth)
    covariance[1::2] = flip(unit) @ inner @ unit
    return x, covariance, cross, total + own


def quadratic(diagonal: Array, coupling: Array, x: Array) -> WIDE:
    return (x * (diagonal @ x - 2 * coupling @ np.roll(x, -1, axis=0))).sum()


class Exact:
    """The reference answers for one precision matrix."""

    def __init__(self, diagonal: Array, coupling: Array, rhs: Array) -> None:
        self.units = np.sqrt(diagonals(diagonal))[..., None]
        probe = np.random.default_rng(0).normal(size=rhs.shape)
        both, self.covariances, self.cross, self.log_determinant = reduce_ring(
            diagonal, coupling, np.concatenate([rhs, probe * self.units], axis=2)
        )
        self.x, image = both[..., :1], both[..., 1:] * self.units
        self.largest = (diagonals(self.covariances) * self.units[..., 0] ** 2).max()
        # Two lower bounds on the condition number at unit diagonal, so errors are not flattered.
        estimate = max(self.largest, (image**2).sum() / (image * probe).sum(), 1)
        self.condition = float(estimate) if np.isfinite(self.log_determinant) else np.inf

    def vector_error(self, found: Array, expected: Array, floor: Array) -> float:
        size = max(np.abs(expected * self.units).max(), np.abs(floor * self.units).max(), 1e-300)
        return float(np.abs((found[..., None] - expected) * self.units).max() / size)

    def block_error(self, covariances: Array, cross: Array) -> float:
        own = (covariances - self.covariances) * self.units * flip(self.units)
        tied = (cross - self.cross) * self.units * flip(np.roll(self.units, -1, axis=0))
        return float(max(np.abs(own).max(), np.abs(tied).max()) / self.largest)


def random_covariances(rng: np.random.Generator, count: int, d: int) -> tuple[Array, float]:
    """Blocks with a condition number of at most the one returned."""
    decades = rng.choice([0.5, 0.5, 0.5, 2, 6, 9]) if d > 1 else 0.5
    axes = np.linalg.qr(rng.normal(size=(count, d, d)))[0]
    blocks = axes * 10 ** rng.uniform(-decades, 0, (count, 1, d)) @ flip(axes)
    return (blocks + flip(blocks)) / 2, 10**decades


@dataclass
class Model:
    ring: rp.GaussianRing
    diagonal: Array
    coupling: Array
    mean: Array  # (n, d, 1)
    units: Array
    input_condition: float = 1  # of the covariances that the library had to invert
    has_dynamics: bool = False


def random_model(rng: np.random.Generator) -> Model:
    d = int(rng.choice([1, 1, 1, 2, 2, 3, 4, 5, 6, 7, 9, 13]))
    longest = rng.choice([4, 40, 300 // d, 5000 // d**2], p=[0.6, 0.28, 0.1, 0.02])
    n = int(rng.integers(1, min(longest, 5000 // d**2) + 1))
    count = n if rng.random() < 0.6 else 1
    units = 10 ** (rng.choice([0, 0, 3, 100]) * rng.uniform(-1, 1, d))
    memory = rng.choice([rng.random(), 1e-3, 1 - 10 ** rng.uniform(-7, -1), 1])
    turns = np.linalg.qr(rng.normal(size=(count, d, d)))[0] if rng.random() < 0.6 else np.eye(d)
    transition = np.broadcast_to(memory * turns, (count, d, d)) * units[:, None] / units
    noise, noise_condition = random_covariances(rng, count, d)
    noise = noise * np.outer(units, units)
    level = units * rng.normal(size=d) * rng.choice([0, 1, 1e8])
    kind = rng.choice(["blocks", "blocks", "cut", "periodic", "markov"])

    steps, weights = (np.repeat(b, n // count, 0) for b in (transition, invert(noise)[0]))
    if kind == "markov":
        steps[-1], weights[-1] = 0, weights[0]
    elif kind == "cut":
        steps[rng.integers(n)] = 0
    coupling = flip(steps) @ weights
    diagonal = coupling @ steps + np.roll(weights, 1, axis=0)
    diagonal, pick = (diagonal + flip(diagonal)) / 2, slice(None) if count > 1 else 0
    if kind == "periodic":
        ring = rp.GaussianRing.from_periodic(transition[pick], noise[pick], n)
    elif kind == "markov":
        ring = rp.GaussianRing.from_markov(transition[pick], noise[pick], n, level, noise[0])
    else:
        diagonal, coupling, noise_condition = diagonal.astype(float), coupling.astype(float), 1
        pick = slice(None) if kind == "cut" else pick
        ring = rp.GaussianRing(diagonal[pick], coupling[pick], n, level)
    mean = np.tile(WIDE(kind != "periodic") * level, (n, 1))
    for k in range(n - 1 if kind == "markov" else 0):
        mean[k + 1] = steps[k] @ mean[k]
    wide = (array.astype(WIDE) for array in (diagonal, coupling, mean[..., None]))
    return Model(ring, *wide, units, noise_condition, kind in ("periodic", "markov"))


class SmoothingCase:
    """One ring, smoothed alone or in a batch, and sampled from."""

    def __init__(self, rng: np.random.Generator) -> None:
        model = self.model = random_model(rng)
        n, d, _ = model.mean.shape
        m = int(rng.integers(1, 6))
        self.matrix = rng.normal(size=(n, m, d)[rng.integers(2) :]) / model.units
        if rng.random() < 0.5:
            m, self.matrix = d, None
        matrix = np.eye(d) if self.matrix is None else self.matrix
        scales = (model.units if self.matrix is None else np.ones(m)) * 10 ** rng.uniform(-5, 5)
        noise, noise_condition = random_covariances(rng, n, m)
        noise = noise * np.outer(scales, scales)
        if rng.random() < 0.4:
            noise, noise_condition = noise * np.eye(m), 1
        self.noise = noise if rng.random() < 0.4 else noise[0]
        x = model.mean.astype(float) + (rng.normal(size=(n, d)) * model.units)[..., None]
        self.y = (matrix @ x)[..., 0] + scales * rng.normal(size=(n, m))
        self.y[rng.random((n, m)) < rng.choice([0, 0.2, 0.9])] = np.nan
        self.batch, self.shares_gaps = rng.choice([0, 0, 0, 2, 9]), rng.random() < 0.5

        seen = ~np.isnan(self.y)[..., None]
        both = seen & flip(seen)
        weights, noise_log_determinant = invert(np.where(both, self.noise, np.eye(m)))
        weights, matrix = weights * both, matrix.astype(WIDE)
        residual = np.where(seen, self.y[..., None] - matrix @ model.mean, 0)
        self.diagonal = model.diagonal + flip(matrix) @ weights @ matrix
        self.exact = Exact(self.diagonal, model.coupling, flip(matrix) @ weights @ residual)
        self.prior = Exact(model.diagonal, model.coupling, model.mean)
        self.condition = self.exact.condition * max(noise_condition, model.input_condition)
        reach = np.abs(flip(matrix)) @ np.abs(weights) @ np.abs(residual) / self.exact.units**2
        self.floor = reach + np.abs(model.mean)

        misfit = residual - matrix @ self.exact.x
        terms = [
            (misfit * (weights @ misfit)).sum(),
            quadratic(model.diagonal, model.coupling, self.exact.x),
            noise_log_determinant + seen.sum() * np.log(2 * PI),
            self.exact.log_determinant,
            -self.prior.log_determinant,
        ]
        self.log_likelihood = -sum(terms) / 2
        # Rounding the data or the mean in their last digit moves the likelihood by this much.
        data = np.abs(np.nan_to_num(self.y))[..., None] + np.abs(matrix) @ np.abs(model.mean)
        leverage = (np.abs(weights @ misfit) * data).sum()
        self.likelihood_size = n * d + np.abs(terms).sum() + leverage

    def errors(self) -> Errors:
        model, exact, y = self.model, self.exact, self.y
        if self.batch:
            y = np.stack([y if self.shares_gaps else np.nan_to_num(y)] * (self.batch - 1) + [y])
        try:
            found, at = model.ring.smooth(y, self.noise, self.matrix), -1 if self.batch else ()
        except rp.NotPositiveDefiniteError as error:
            # The reference covers the last ring alone; one with other gaps may well be singular.
            if self.shares_gaps or not self.batch or f"of ring {self.batch - 1}" in str(error):
                raise
            found, at = model.ring.smooth(self.y, self.noise, self.matrix), ()
        means = exact.x + model.mean
        yield "means", exact.vector_error(found.means[at], means, self.floor), self.condition
        blocks = found.covariances[at], found.cross_covariances[at]
        yield "covariances", exact.block_error(*blocks), self.condition
        if found.log_likelihood is not None:
            error = abs(np.asarray(found.log_likelihood)[at] - self.log_likelihood)
            condition = max(self.condition, self.prior.condition * model.input_condition)
            if self.prior.condition < 1e15:  # beyond that the reference has too few digits
                yield "log-likelihood", float(error / self.likelihood_size), condition
        elif self.prior.condition < 1e12:
            yield "log-likelihood", np.inf, self.prior.condition
        if not self.batch:  # a draw lies as far from the mean as its deviates from zero
            draw = model.ring.sample(y, self.noise, self.matrix, rng=0)[..., None] - means
            radius = np.linalg.norm(np.random.default_rng(0).standard_normal(draw.size))
            distance = np.sqrt(abs(quadratic(self.diagonal, model.coupling, draw)))
            size = radius + np.linalg.norm((np.abs(means) + self.floor) * exact.units)
            yield "draws", float(abs(distance - radius) / size), self.condition


class SolvingCase:
    def __init__(self, rng: np.random.Generator) -> None:
        model = random_model(rng)
        self.blocks = model.diagonal.astype(float), model.coupling.astype(float)
        self.b = rng.normal(size=(rng.choice([1, 2, 11]), *model.mean.shape[:2])) / model.units
        self.exact = Exact(*(a.astype(WIDE) for a in (*self.blocks, self.b[-1, ..., None])))
        self.condition = self.exact.condition

    def errors(self) -> Errors:
        precision, exact = rp.RingPrecision(*self.blocks), self.exact
        x, size = precision.solve(self.b)[-1], np.abs(np.log(exact.units)).sum() + exact.x.size
        yield "solve", exact.vector_error(x, exact.x, exact.x), self.condition
        yield (
            "logdet",
            float(abs(precision.logdet() - exact.log_determinant) / size),
            self.condition,
        )
        yield "inverse blocks", exact.block_error(*precision.inverse_blocks()), self.condition


class CurveCase:
    """Stiff penalties against the Fourier transform, weights and gaps against the inverse."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.order, even = int(rng.integers(1, 4)), rng.random() < 0.4
        n = int(rng.integers(1, rng.choice([6, 400 if even else 30])))
        self.y = rng.normal(size=n).cumsum() * 10 ** rng.uniform(-100, 100)
        self.weights = np.ones(n) if even else 10 ** rng.uniform(-2, 2, n) * (rng.random(n) < 0.7)
        self.weights[rng.integers(n)] = 1
        self.penalty = 10 ** (rng.uniform(-10, 30) if even else rng.uniform(-12, 5))
        if even:
            cycles = np.arange(n, dtype=WIDE) / n
            gains = 1 / (1 + self.penalty * (2 * np.sin(PI * cycles)) ** (2 * self.order))
            waves = np.cos(2 * PI * cycles)[np.outer(np.arange(n), np.arange(n)) % n]
            inverse = (waves @ gains / n)[np.subtract.outer(np.arange(n), np.arange(n))]
            self.condition = float(min(np.sqrt(1 / gains.min()), n**self.order))
        else:
            step = np.linalg.matrix_power(np.roll(np.eye(n), 1, axis=1) - np.eye(n), self.order)
            matrix = np.diag(self.weights) + WIDE(self.penalty) * (step.T @ step)
            inverse = invert(matrix[None])[0][0]
            self.condition = float(np.sqrt(np.diag(matrix) @ np.diag(inverse)))
        self.values, self.spread = inverse @ (self.weights * self.y), np.sqrt(np.diag(inverse))

    def errors(self) -> Errors:
        found = rp.smooth_periodic(self.y, self.order, self.penalty, self.weights, noise_variance=1)
        size = max(np.abs(self.y).max(), np.abs(self.values).max())
        yield "curve", float(np.abs(found.values - self.values).max() / size), self.condition
        error = np.abs(found.standard_errors / self.spread - 1).max()
        yield "curve standard errors", float(error), self.condition


def run_models(indices: range, seed: int) -> tuple[dict[str, int], Counter[str]]:
    worst: Counter[str] = Counter()
    counts = dict.fromkeys(["refused", "warned", "wrongly refused", "silently inaccurate"], 0)
    original = _runtime.current_backend()
    for index in indices:
        rng = np.random.default_rng([seed, index])
        with np.errstate(all="ignore"):
            case = [SmoothingCase, SolvingCase, CurveCase][rng.choice(3, p=[0.65, 0.25, 0.1])](rng)
        if isinstance(case, SmoothingCase) and case.model.has_dynamics and case.condition > 1e13:
            continue  # this reference has under six digits left; accuracy_dynamics.py judges these
        for backend in _runtime.available_backends():
            with warnings.catch_warnings(record=True, action="always") as caught:
                _runtime.use_backend(backend)
                try:
                    errors = list(case.errors())
                except rp.NotPositiveDefiniteError as error:
                    counts["refused"] += 1
                    if case.condition < 1e12:
                        counts["wrongly refused"] += 1
                        print(f"model {index}, {backend}: {error}", flush=True)
                    continue
                finally:
                    _runtime.use_backend(original)
            warned = any(item.category is rp.ConditioningWarning for item in caught)
            counts["warned"] += warned
            if not (warned or all(error < 1e-5 for _, error, _ in errors)):
                counts["silently inaccurate"] += 1
                print(f"model {index}, {backend}: no warning, but {errors}", flush=True)
            for name, error, condition in errors:
                scores = {f"{name}: error / (epsilon × condition)": error / (EPSILON * condition)}
                if condition < 1e4:
                    scores[f"{name}: error where condition < 1e4"] = error
                for key, score in scores.items():
                    worst[key] = max(worst[key], np.inf if np.isnan(score) else score)
    return counts, worst


def run(count: int, seed: int, workers: int = 1) -> dict[str, float]:
    """The worst errors over `count` models, and how many calls were refused, warned or wrong."""
    if np.finfo(WIDE).eps > EPSILON / 1000:
        raise RuntimeError("the reference needs a long double that is wider than a double")
    shares = [range(first, count, workers) for first in range(workers)]
    with ProcessPoolExecutor(workers) as pool:
        results = list((pool.map if workers > 1 else map)(run_models, shares, [seed] * workers))
    counts = {key: sum(share[key] for share, _ in results) for key in results[0][0]}
    keys = sorted({key for _, worst in results for key in worst})
    return {"models": count, **counts, **{k: max(worst[k] for _, worst in results) for k in keys}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="processes")
    for key, value in run(**vars(parser.parse_args())).items():
        print(f"{key}: {value:.3g}" if isinstance(value, float) else f"{key}: {value}")
