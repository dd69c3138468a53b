"""What a node sends after training: the sums for the coefficient table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.models.families import BINOMIAL, GAUSSIAN, POISSON

_CELLS_A_CHUNK = 1 << 20


class Fit(NamedTuple):
    """Weighted sums over the training rows. The weights of all nodes add up to 1."""

    weight: float
    deviance: float
    pearson: float
    misfit: float
    """Minus the log-likelihood. For least squares, the unweighted sum of the weights' logs."""


@dataclass(frozen=True)
class NodeSums:
    """No answer has an entry for each row."""

    train: Cost
    score: Callable[[Array, Matrix], Array]
    classifies: bool
    clusters: Array | None = None

    def fit(self, z: Array, in_full: bool = True) -> Fit:
        """Unless `in_full`, Pearson's χ² and the likelihood are left at 0."""
        parts = [_fit(part, self._scores(part, z), in_full) for part in _parts(self.train)]
        return Fit(*np.sum(parts, 0))

    def arrangements(self, trials: float) -> float:
        """The logarithms of the binomial coefficients, if all nodes together have these trials."""
        n = trials * self.train.weights.astype(float)
        k = n * self.train.labels
        return float(-np.sum(np.log1p(n) + special.betaln(k + 1, n - k + 1)))

    def constant(self, level: Array) -> tuple[float, Array, Array]:
        """The deviance of a model with only this intercept, and the cost's derivatives in it."""
        deviance, gradient, hessian = 0.0, 0 * level, np.zeros((len(level), len(level)))
        for part in _parts(self._by_class() or self.train, columns=False):
            deviance += np.sum(part.weights * _deviances(part, part.scores(level)))
            gradient, hessian = (
                gradient + part.expand(level)[1],
                hessian + part.hessian(),
            )
        return deviance, gradient, hessian

    def curvature(self, z: Array) -> tuple[Array, Array, Array]:
        """The rows' second moment, the gradient and the Hessian."""
        return self._squares().hessian(), self.train.expand(z)[1], self.train.hessian()

    def moment_along(self, V: Array) -> Array:
        return self._squares().projected(V)

    def hessian_along(self, V: Array) -> Array:
        """At the point of `curvature`."""
        return self.train.projected(V)

    def gradient_scatter(self, z: Array, V: Array) -> Array:
        """Σ ggᵀ over the rows' weighted gradients along V: the filling of the sandwich."""
        return np.asarray(sum(g.T @ g for g in self._row_gradients(z, V)))

    def cluster_digests(self) -> Array:
        assert self.clusters is not None
        return np.unique(self.clusters)

    def cluster_scatter(self, z: Array, V: Array, shared: Array) -> tuple[int, Array, Array]:
        """A cluster's gradient is the sum of its rows'. Of the clusters that are only here: their
        number, and their Σ ggᵀ. And this node's part of the gradient of each `shared` one.
        """
        assert self.clusters is not None
        digests, index = np.unique(self.clusters, return_inverse=True)
        sums, done = np.zeros((len(digests), V.shape[1])), 0
        for gradients in self._row_gradients(z, V):
            np.add.at(sums, index[done : done + len(gradients)], gradients)
            done += len(gradients)
        is_shared, parts = np.isin(digests, shared), np.zeros((len(shared), V.shape[1]))
        parts[np.searchsorted(shared, digests[is_shared])] = sums[is_shared]
        return int(np.sum(~is_shared)), sums[~is_shared].T @ sums[~is_shared], parts

    def events(self) -> int:
        """The rows of the second of two classes."""
        return int(np.count_nonzero(self.train.labels))

    def _row_gradients(self, z: Array, V: Array) -> Iterator[Array]:
        by_output = np.split(V, self.train.outputs)
        for part in _parts(self.train, dense=True):
            slopes = part.weights * part.losses(part.scores(z))[1]
            yield np.asarray(
                sum(slopes[:, [c]] * (part.A @ own) for c, own in enumerate(by_output))
            )

    def _by_class(self) -> Cost | None:
        """A row for each class, if an intercept alone cannot tell its rows apart."""
        train = self.train
        if not self.classifies or np.ndim(train.offsets):
            return None
        weights = np.bincount(train.labels[:, 0].astype(int), train.weights[:, 0])
        return Cost(
            train.family,
            train.outputs,
            np.ones((len(weights), 1)),
            np.arange(len(weights)),
            weights,
        )

    def _squares(self) -> Cost:
        """The cost whose Hessian is the rows' second moment."""
        train = self.train
        squares = Cost(GAUSSIAN, 1, train.A, train.labels[:, 0], train.weights[:, 0])
        squares.move_to(np.zeros(train.A.shape[1]))
        return squares

    def _scores(self, part: Cost, z: Array) -> Array:
        return np.asarray(self.score(z, part.A) + part.offsets)


def _fit(part: Cost, scores: Array, in_full: bool) -> Array:
    family, weights, pearson = part.family, part.weights, 0.0
    if not in_full:
        return np.array([weights.sum(), np.sum(weights * _deviances(part, scores)), 0, 0])
    losses, slopes = part.losses(scores)
    if family is not None:  # At y = E[y], the curvature is the variance of the slope.
        variance = family.curvature(scores, family.predict(scores))
        pearson = np.sum(weights * slopes**2 / np.maximum(variance, 1e-300))
    if family is POISSON:
        losses = losses + special.gammaln(part.labels + 1)
    misfit = np.log(weights).sum() if family is GAUSSIAN else np.sum(weights * losses)
    return np.array([weights.sum(), np.sum(weights * _deviances(part, scores)), pearson, misfit])


def _deviances(cost: Cost, scores: Array) -> Array:
    """Twice each row's loss above the least that any score would give it."""
    if cost.family is None:
        return 2 * cost.losses(scores)[0]
    losses = cost.family.value(scores, cost.labels)
    if cost.family is BINOMIAL and not np.any(cost.labels * (1 - cost.labels)):
        return np.asarray(2 * losses)
    return np.asarray(2 * (losses - cost.family.least_value(cost.labels)))


def _parts(cost: Cost, columns: bool = True, dense: bool = False) -> Iterator[Cost]:
    """The rows in pieces of bounded memory. Without `columns`, a row is a constant 1."""
    count, width = cost.A.shape
    cells = width if columns and not sparse.issparse(cost.A) else 1
    step = _CELLS_A_CHUNK // (cost.outputs * width if dense else cost.outputs + cells) + 1
    offsets = np.broadcast_to(cost.offsets, (count, 1))
    for start in range(0, count, step):
        rows = slice(start, start + step)
        labels, weights = cost.labels[rows, 0].astype(float), cost.weights[rows, 0].astype(float)
        A = (
            np.ones((len(labels), 1))
            if not columns
            else cost.rows.matrix(start, min(start + step, count))
        )
        yield Cost(cost.family, cost.outputs, A, labels, weights, offsets[rows, 0])
