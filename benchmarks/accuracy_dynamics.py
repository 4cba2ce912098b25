"""Random dynamics on every back end, against a smoother in 300 digits or more.

    python benchmarks/accuracy_dynamics.py --count 2000 --seed 0

The models have steps from 0 to 1e3, levels up to 1e8, singular covariances, flat starts, unstable
transitions, long gaps, and long steady stretches. An error is reported as a share of what is
allowed, so 1 is the limit: 1e-6 standard errors for a mean and 1e-6 of itself for a standard error,
or what rounding the inputs does to it. A call that exceeds the limit must warn.
"""

import argparse
import dataclasses
import os
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from decimal import Decimal, localcontext

import decimal_smoother as exact
import numpy as np

import ringpass as rp
from ringpass._common import _runtime

Array = np.ndarray
EPSILON = np.finfo(float).eps
ROUNDINGS = 64  # of the inputs, that a result may be off by
COUNTS = "calls", "refused", "warned", "wrongly refused", "silently inaccurate"


def random_covariance(rng: np.random.Generator, d: int, singular: float) -> tuple[Array, Array]:
    """A root, and the covariance that is passed on: its square, rounded."""
    root = rng.normal(size=(d, d)) * 10 ** rng.uniform(-1, 0, d)
    if rng.random() < 0.4:
        root *= np.eye(d)
    if rng.random() < singular:
        root[:, rng.permutation(d)[: rng.integers(1, d + 1)]] = 0
    return root, root @ root.T


def random_steps(rng: np.random.Generator, n: int) -> Array:
    steps = np.full(n, 10 ** rng.uniform(-3, 1))
    if rng.random() < 0.6:
        steps *= rng.exponential(size=n)
        odd = rng.random(n) < rng.choice([0, 0.05, 0.3])
        steps[odd] = rng.choice([0, 1e-9, 1e-5, 1e-3, 1e2, 1e3], odd.sum())
    return np.minimum(steps, 1e3)


def shortest(stack: Array) -> Array:
    """One block for a stack of equal ones, which lets the engine settle."""
    return stack[0] if (stack == stack[0]).all() else stack


class Case:
    def __init__(self, rng: np.random.Generator) -> None:
        kind = str(rng.choice(["markov", "markov", "periodic", "endpoints"]))
        self.family = str(rng.choice(["kinematic", "kinematic", "stable", "unstable"]))
        d = int(rng.choice([1, 2, 2, 3] if self.family == "kinematic" else [1, 2, 2, 3, 4, 5]))
        n = int(rng.integers(2, rng.choice([8, 40, 1200 // d**2], p=[0.3, 0.5, 0.2])))
        self.digits = 300
        self.steady = rng.random() < 0.04  # constant matrices, and hardly a gap
        self.steady &= self.family != "unstable"
        n = 3000 // d if self.steady else n
        self.n, self.d = n, d = n + d * (kind != "markov"), d
        transition, noise, roots = self.draw_edges(rng)
        offset = rng.normal(size=(n, d)) * rng.choice([0, 0, 1]) * np.abs(roots).sum(axis=2)
        level = np.eye(d)[0] * rng.choice([0, 1e3, 5.4e6, 1e8])
        if self.family != "kinematic":
            offset += level - transition @ level

        # The truth is a draw from the model, bent so that it closes or stays in range.
        x = [level + rng.normal(size=d)]
        for k in range(n):
            x.append(transition[k] @ x[-1] + offset[k] + roots[k] @ rng.normal(size=d))
        self.drawn = np.abs(np.array(x) - level).max() < 1e9
        truth = np.array(x[:n]) if self.drawn else level + rng.normal(size=(n, d))
        if kind == "periodic":
            truth = truth - np.linspace(0, 1, n)[:, None] * (truth[-1] - truth[0])

        ends = truth[[0, -1]].ravel() if kind == "endpoints" else truth[0]
        root, _ = random_covariance(rng, len(ends), 0.4)
        root *= 10 ** rng.choice([0, 0, 3, 6], (len(ends), 1))
        mean, covariance, law = (
            ends + root @ rng.normal(size=len(ends)),
            root @ root.T,
            exact.square(root),
        )
        if kind == "markov" and rng.random() < 0.3:
            flat = np.flatnonzero(rng.random(d) < 0.7)
            covariance[flat, flat], mean[flat] = np.inf, 0
            law[flat, flat] = Decimal("inf")
        exact_noise = noise if self.family == "kinematic" else exact.square(roots)
        self.model = exact.Model(kind, transition, exact_noise, offset, mean, law, np.ones(d))
        self.arguments = (
            shortest(transition),
            shortest(noise),
            n,
            *(() if kind == "periodic" else (mean, covariance)),
        )
        self.draw_observations(rng, truth, noisy=bool(np.linalg.matrix_rank(roots).min() == d))
        self.node = int(rng.integers(n))

    def draw_edges(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        n, d = self.n, self.d
        if self.family == "kinematic":
            steps, intensity = random_steps(rng, n), 10 ** rng.uniform(-4, 3)
            steps = np.full(n, steps[0] or 1) if self.steady else steps
            transition, noise = rp.gaussian.kinematic(steps, intensity, order=d)
            unit = np.linalg.cholesky(rp.gaussian.kinematic(1.0, intensity, order=d)[1])
            return (
                transition,
                noise,
                steps[:, None, None] ** (np.arange(d, 0, -1) - 0.5)[:, None] * unit,
            )
        count = n if rng.random() < 0.4 and not self.steady else 1
        transition = rng.normal(size=(count, d, d))
        radius = rng.uniform(0.3, 1) if self.family == "stable" else rng.choice([1.01, 1.1, 2])
        self.digits += max(int(4 * n * np.log10(radius)), 0)  # what the powers cancel
        transition *= radius / np.abs(np.linalg.eigvals(transition)).max(axis=1)[:, None, None]
        roots = np.array([random_covariance(rng, d, 0.5)[0] for _ in range(count)])
        roots[~roots.any(axis=(1, 2)), 0, 0] = self.family == "unstable" or count == 1
        transition, roots = (np.repeat(a, n // count, 0) for a in (transition, roots))
        roots *= 10 ** rng.uniform(-3, 2)
        return transition, roots @ roots.swapaxes(1, 2), roots

    def draw_observations(self, rng: np.random.Generator, truth: Array, noisy: bool) -> None:
        n, d = self.n, self.d
        m = 1 if self.family == "kinematic" and rng.random() < 0.8 else int(rng.integers(1, d + 1))
        matrix = np.eye(m, d) if rng.random() < 0.7 else rng.normal(size=(m, d))
        self.matrix = np.broadcast_to(matrix, (n, m, d))
        # Exact values must not contradict, so they need noise to explain them, and free ends.
        root, _ = random_covariance(rng, m, 0.25 * noisy)
        scales = 10 ** (
            rng.uniform(-3, 2) + rng.choice([0, not self.steady]) * rng.uniform(-1, 1, n)
        )
        roots = root * scales[:, None, None]
        self.y = truth @ matrix.T + (roots @ rng.normal(size=(n, m, 1)))[..., 0]
        self.noise, self.exact_noise = roots @ roots.swapaxes(1, 2), exact.square(roots)
        self.y[rng.random((n, m)) < (2e-4 if self.steady else rng.choice([0, 0.2, 0.7]))] = np.nan
        if rng.random() < 0.4 and not self.steady:
            start = rng.integers(n)
            self.y[start : start + rng.integers(n)] = np.nan
        if np.linalg.matrix_rank(root) < m:
            self.y[[0, -1]] = np.nan

    def reference(self, y: Array, model: exact.Model | None = None) -> exact.Answer:
        units, exact.DIGITS.prec = np.ones(y.shape[1]), self.digits
        return exact.smooth(model or self.model, y, self.exact_noise, self.matrix, units)

    def sensitivity(self, y: Array, answer: exact.Answer) -> tuple[Array, float]:
        """What rounding the data, the offsets and the law of the ends does to the answer."""
        rng, moved, change = np.random.default_rng(0), 0.0, 0.0
        for _ in range(2):
            given = y, self.model.offset, self.model.mean
            other, offset, mean = (a * (1 + EPSILON * rng.uniform(-8, 8, a.shape)) for a in given)
            signs = np.triu(rng.choice([-1.0, 1.0], self.model.covariance.shape))
            with localcontext(exact.DIGITS):
                law = self.model.covariance * exact.wide(
                    1 + EPSILON * (signs + np.triu(signs, 1).T)
                )
            model = dataclasses.replace(self.model, offset=offset, mean=mean, covariance=law)
            found = self.reference(other, model)
            moved = np.maximum(moved, np.abs(found.means - answer.means) / 4)
            change = max(change, abs(found.log_integral - answer.log_integral) / 4)
        return np.asarray(moved), change


class Judge:
    """The exact answer to one call, and errors as shares of what is allowed."""

    def __init__(self, case: Case, y: Array, nodes: slice) -> None:
        self.case, self.y, self.nodes, self.answer = case, y, nodes, case.reference(y)
        variances = np.diagonal(self.answer.covariances, axis1=1, axis2=2)
        self.spread = np.sqrt(np.abs(variances))
        self.proper = bool(variances.max() < 1e40)
        self.rounding: tuple[Array, float] | None = None
        self.log_likelihood = self.answer.log_integral
        if case.model.kind != "markov":
            prior = case.reference(y * np.nan)
            self.log_likelihood -= prior.log_integral if prior.covariances.max() < 1e40 else np.nan

    def errors(self, found: rp.gaussian.GaussianPosterior) -> dict[str, float]:
        errors = self.compare(found, *(self.rounding or (np.zeros(1), 0.0)))
        if self.rounding is None and not max(errors.values()) <= 0.1:
            self.rounding = self.case.sensitivity(self.y, self.answer)
            return self.errors(found)
        return errors

    def compare(self, found: rp.gaussian.GaussianPosterior, moved: Array, change: float) -> dict:
        answer, at = self.answer, self.nodes
        # What is known exactly may come out as a few roundings of the neighbours' standard errors.
        near = np.maximum.reduce([np.roll(self.spread, k, 0) for k in (-1, 0, 1)])
        allowed = 1e-6 * self.spread + ROUNDINGS * EPSILON * near.max(axis=1, keepdims=True) + 1e-40
        size = np.maximum.reduce([np.roll(np.abs(answer.means), k, 0) for k in (-1, 0, 1)])
        size = np.maximum(size, np.abs(self.case.model.mean).reshape(-1, self.case.d).max(axis=0))
        allowed += EPSILON * size * (self.spread < 1e-30)
        for_means = allowed + ROUNDINGS * (EPSILON * size + moved)
        errors = {
            "means": (np.abs(found.means - answer.means) / for_means)[at].max(),
            "standard errors": (np.abs(found.standard_errors - self.spread) / allowed)[at].max(),
        }
        if hasattr(found, "cross_covariances"):
            scale = allowed[:, :, None] * np.roll(allowed, -1, axis=0)[:, None] * 4e6
            wrong = np.abs(found.cross_covariances - answer.cross_covariances)
            errors["cross-covariances"] = (wrong / scale).max()
            if found.log_likelihood is not None and not np.isnan(self.log_likelihood):
                limit = 1e-6 + 1e-9 * abs(self.log_likelihood) + ROUNDINGS * change
                errors["log-likelihood"] = abs(found.log_likelihood - self.log_likelihood) / limit
        return {name: float(np.nan_to_num(e, nan=np.inf)) for name, e in errors.items()}


def run_models(indices: range, seed: int) -> tuple[Counter[str], Counter[str]]:
    counts, worst, original = Counter[str](), Counter[str](), _runtime.current_backend()
    for index in indices:
        with np.errstate(all="ignore"):
            case = Case(np.random.default_rng([seed, index]))
        early = np.where(np.arange(case.n)[:, None] <= case.node, case.y, np.nan)
        judges = {"smooth": Judge(case, case.y, slice(None))}
        if index % 3 == 0:
            judges["filter"] = Judge(case, early, slice(case.node, case.node + 1))
            if not judges["filter"].proper:
                del judges["filter"]
        build = getattr(rp.GaussianRing, f"from_{case.model.kind}")
        for backend in _runtime.available_backends():
            for verb, judge in judges.items():
                counts["calls"] += 1
                name = f"model {index} ({case.family} {case.model.kind}), {backend}, {verb}"
                with warnings.catch_warnings(record=True, action="always") as caught:
                    _runtime.use_backend(backend)
                    try:
                        ring = build(*case.arguments, offset=case.model.offset)
                        found = getattr(ring, verb)(
                            case.y, shortest(case.noise), shortest(case.matrix)
                        )
                    except ValueError as error:
                        counts["refused"] += 1
                        if (
                            judge.proper
                            and abs(judge.answer.log_integral) < 1e40
                            and "join" not in str(error)
                        ):
                            counts["wrongly refused"] += 1
                            print(f"{name}: {error}", flush=True)
                        continue
                    finally:
                        _runtime.use_backend(original)
                if any(item.category is rp.ConditioningWarning for item in caught):
                    counts["warned"] += 1
                    continue
                with np.errstate(all="ignore"):
                    errors = judge.errors(found)
                if max(errors.values()) > 1:
                    counts["silently inaccurate"] += 1
                    print(f"{name}: no warning, but {errors}", flush=True)
                for key, error in errors.items():
                    worst[f"{verb}, {key}"] = max(worst[f"{verb}, {key}"], error)
    return counts, worst


def run(count: int, seed: int, workers: int = 1) -> dict[str, float]:
    """How many calls were refused, warned or wrong, and the worst errors without a warning."""
    shares = [range(first, count, workers) for first in range(workers)]
    with ProcessPoolExecutor(workers) as pool:
        results = list((pool.map if workers > 1 else map)(run_models, shares, [seed] * workers))
    counts = {key: sum(share[key] for share, _ in results) for key in COUNTS}
    keys = sorted({key for _, worst in results for key in worst})
    return {"models": count, **counts, **{k: max(worst[k] for _, worst in results) for k in keys}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="processes")
    for key, value in run(**vars(parser.parse_args())).items():
        print(f"{key}: {value:.3g}" if isinstance(value, float) else f"{key}: {value}")
