"""The time to a gap of 1e-9 in this process, against scikit-learn's solvers and glum.

Everyone starts from the preprocessed matrix in memory, and may use all cores.
"""

import math
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from glum import GeneralizedLinearRegressor
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression

from benchmarks import harness, problems
from benchmarks.harness import Data, Options
from pushsaga_ray.arrays import Array
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.problem import Problem

GAP = 1e-9
TOLERANCES = 10 ** -np.arange(1, 12, 0.5)
HOPELESS = 4
"""A peer is dropped once a fit that is still too loose takes this many times the best time."""
MOST_HESSIAN_COLUMNS = 10_000


class Pooled:
    """The same objective, as the peers take it."""

    def __init__(self, problem: Problem, A: Any, labels: Array) -> None:
        self.problem, self.A, self.labels = problem, A, labels.astype(int)
        self.has_intercept = not problem.ridge.all()
        X = A[:, :-1] if self.has_intercept else A
        self.X = sparse.csr_matrix(X) if sparse.issparse(X) else np.ascontiguousarray(X)

    @classmethod
    def of(cls, network: Network) -> "Pooled":
        pool, problem = harness.pool_of(network), network.problem
        assert pool is not None
        return cls(problem, problem.data.encoder.encode(pool.site.train, float), pool.labels)

    @property
    def solvers(self) -> Iterator[str]:
        """liblinear penalises an intercept. It and glum know only two classes."""
        is_binary = self.problem.model.outputs == 1
        yield "lbfgs"
        if is_binary and not self.has_intercept:
            yield "liblinear"
        if self.problem.model.size <= MOST_HESSIAN_COLUMNS:
            yield from ("newton-cholesky", "glum")[: 1 + is_binary]
        yield "saga"

    def fit(self, solver: str, tolerance: float, iterations: int = 10_000) -> Any:
        mu, shared = self.problem.mu, {"fit_intercept": self.has_intercept, "max_iter": iterations}
        if solver == "glum":
            model = GeneralizedLinearRegressor(
                family="binomial", alpha=mu, l1_ratio=0, gradient_tol=tolerance, **shared
            )
        else:
            C = 1 / (mu * len(self.labels))
            model = LogisticRegression(C=C, solver=solver, tol=tolerance, random_state=0, **shared)
        with warnings.catch_warnings(action="ignore"):
            return model.fit(self.X, self.labels)

    def objective(self, model: Any) -> float:
        scores = self.X @ np.atleast_2d(model.coef_).T + model.intercept_
        scores = np.c_[0 * scores, scores] if scores.shape[1] == 1 else scores
        logs = special.log_softmax(scores, axis=1)[np.arange(len(scores)), self.labels]
        return float(-math.fsum(logs) / len(logs) + self.problem.mu * np.sum(model.coef_**2) / 2)

    def loosest(self, solver: str, optimum: float, limit: float) -> tuple[float | None, float]:
        """The loosest tolerance that reaches the gap within the limit, and the last fit's time."""
        for tolerance, iterations in [(1.0e-9, 1), *((t, 10_000) for t in TOLERANCES)]:
            began = time.perf_counter()
            model = self.fit(solver, tolerance, iterations)
            seconds = time.perf_counter() - began
            if self.objective(model) - optimum <= GAP:
                return tolerance, seconds
            if seconds > limit:
                break
        return None, seconds


def compare(options: Options, target: str) -> Iterator[str]:
    with harness.solver(**options, tolerance=GAP, actors="none") as ours:
        pooled = Pooled.of(ours.driver.network)
        contenders: dict[str, harness.Contender] = {}
        best = math.inf
        for solver in pooled.solvers:
            tolerance, seconds = pooled.loosest(solver, ours.optimum, HOPELESS * best)
            if tolerance is None:
                yield f"{solver}: not there after {seconds:.2g} s"
            elif seconds > HOPELESS * best:
                yield f"{solver}: {seconds:.2g} s, timed once"
            else:
                best = min(best, seconds)
                contenders[solver] = harness.timed(partial(pooled.fit, solver, tolerance))
        times = harness.interleaved(contenders | {"ours": ours}, 5)
        yield from harness.listing(times)
        yield f"{ours.driver.progress.round} rounds"
    yield harness.ratio(times, "ours", min(contenders, key=times.__getitem__), target)


def run(data: Data) -> Iterator[str]:
    words = {"data": problems.word_counts(), "nodes": 8}
    for name, options, target in (
        ("MNIST, two classes", harness.mnist_problem(data), 1),
        ("MNIST, ten classes", problems.ten_classes(data), 1),
        ("CIFAR-10", problems.cifar_problem(data), 1),
        ("adult", problems.adult(data), 2),
        ("word counts", words, 2),
        ("word counts, unit-norm", words | {"preprocess": "unit-norm"}, 2),
    ):
        for line in compare({"nodes": 16} | options, f"at most {target}"):
            yield f"{name}, {line}"
