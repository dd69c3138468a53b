"""One node's share of minus the log partial likelihood, with Efron's rule for ties.

Of d events at one time, the l-th has the total risk φ = Σ r − (l / d) Σ' r. Here r is weight ×
exp(η), the first sum runs over the rows still at risk, and the second over those d. `_means`
averages over each event's risk set, and `_shared_out` is its transpose. They give all derivatives.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.models.families import HAZARD
from pushsaga_ray.survival.kernels import accumulate, rank_pairs


class Point(NamedTuple):
    value: float
    risks: Array
    """r, for each row."""
    totals: Array
    """φ, for each event."""


class PartialLikelihood(Cost):
    """Its rows are in an order of its own. Its weights are the given ones times `scale`."""

    def __init__(
        self,
        A: Array,
        times: Array,
        weights: Array,
        offsets: Array | None,
        events: Array,
        strata: Array,
        scale: float,
    ) -> None:
        order = self.order = np.lexsort((events, -times, strata))
        times, self._is_event, self._scale = times[order], events[order], scale
        _, self._firsts, self._strata = np.unique(strata[order], True, True)
        # A column that is constant within each stratum becomes exactly 0.
        A = A[order].astype(float)
        A -= A[self._firsts][self._strata]
        A -= (np.add.reduceat(A, self._firsts) / np.bincount(self._strata)[:, None])[self._strata]
        super().__init__(
            HAZARD, 1, A, times, weights[order], None if offsets is None else offsets[order]
        )
        is_new = np.r_[True, (np.diff(times) != 0) | (np.diff(self._strata) != 0)]
        self._ties, self._events = np.cumsum(is_new), np.flatnonzero(self._is_event)
        _, self._leaders, self._group, sizes = np.unique(self._ties[self._events], True, True, True)
        self._lasts = self._events[self._leaders + sizes - 1]
        """For each time with events, the last row at risk, which is its last event."""
        self._shares = (
            (np.arange(len(self._events)) - self._leaders[self._group]) / sizes[self._group]
        )[:, None]
        self._sizes = sizes[self._group, None]
        self._masses = self._tied(self.weights[self._events]) / self._sizes
        self._at = self._point(np.zeros(A.shape[1]))

    @property
    def events(self) -> int:
        return len(self._events)

    def value(self, z: Array) -> float:
        return self._point(z).value

    def derivatives(self, z: Array) -> tuple[float, Array, float]:
        """The value, the gradient and a bound on the scores' curvature. It moves nothing."""
        at = self._point(z)
        expected = self._shared_out(self._masses, at)
        slopes = expected - self.weights * self._is_event[:, None]
        return at.value, np.asarray(slopes.T @ self.A).ravel(), float(expected.sum())

    def expand(self, z: Array) -> tuple[float, Array]:
        self.move_to(z)
        return self.derivatives(z)[:2]

    def move_to(self, z: Array) -> None:
        self._at = self._point(z)

    def curve(self, v: Array, factors: Array | float = 1.0) -> Array:
        return np.asarray(self.sketch(v[None])[0])

    def sketch(self, probes: Array) -> Array:
        return np.asarray(self._curved_by(self.A @ probes.T, self._masses).T @ self.A)

    def diagonal(self) -> Array:
        return np.asarray(np.sum(self.A * self._curved_by(self.A, self._masses), axis=0).clip(0))

    def hessian(self) -> Array:
        return self._square(self.A, self._masses)

    def projected(self, V: Array) -> Array:
        return self._square(self.A @ V, self._masses)

    def sample(self, count: int) -> Array:
        """No row can stand for another."""
        return self.diagonal()

    def smoothness(self, P: Callable[[Array], Array], penalty: Array) -> Array:
        """By the power method. With one batch a node, there is no noise."""
        v, largest = P(np.cos(np.arange(len(penalty)))), 0.0
        for _ in range(12):
            image = self.curve(v) + penalty * v
            last, v = v @ image, P(image)
            largest = v @ image / max(last, 1e-300)
            v = v / max(np.abs(v).max(), 1e-300)
        return np.array([largest, 0.0])

    def row_gradients(self, z: Array, V: Array) -> Array:
        """Minus the weighted score residuals along V, with the rows in their given order."""
        at, X = self._point(z), self.A @ V
        means, gradients = self._means(X, at), np.empty_like(X)
        own = self._shared_out(self._masses, at) * X - self._shared_out(self._masses * means, at)
        own[self._events] -= self.weights[self._events] * (
            X[self._events] - self._tied(means) / self._sizes
        )
        gradients[self.order] = own
        return np.asarray(gradients)

    def trends(self, z: Array, V: Array, is_logarithmic: bool) -> tuple[Array, Array]:
        """For effects that change in proportion to g, the time or its logarithm: the score of that
        change, and the information times 1, g and g².
        """
        self.move_to(z)
        X, times = self.A @ V, self.labels[self._events]
        g = np.log(times) if is_logarithmic else times
        residuals = self.weights[self._events] * X[self._events] - self._masses * self._means(
            X, self._at
        )
        scores = np.array([np.sum(g**k * residuals, axis=0) for k in range(2)])
        return scores, np.array([self._square(X, self._masses * g**k) for k in range(3)])

    def has_event_at_zero(self) -> bool:
        return bool((self.labels[self._events] == 0).any())

    def pairs(self, z: Array) -> Array:
        """The weight of the pairs whose order is known, and of those that z gets right."""
        # Not through BLAS, so that equal rows get equal scores.
        scores = np.sum(self.A * z, axis=1) + np.ravel(self.offsets)
        ranks = 1 + np.unique(np.c_[self._strata, scores], axis=0, return_inverse=True)[1].ravel()
        out, weights = np.zeros((len(ranks), 2)), self.weights[:, 0] / self._scale
        rank_pairs(
            ranks, weights, self._is_event, self._ties, self._strata, np.zeros(len(ranks) + 1), out
        )
        return np.asarray(out.sum(axis=0))

    def _point(self, z: Array) -> Point:
        scores = self.scores(z)
        scores = scores - np.maximum.reduceat(scores, self._firsts)[self._strata]
        risks = self.weights / self._scale * np.exp(np.maximum(scores, -700))
        totals = self._at_risk(risks)
        terms = self._masses * np.log(totals) - (self.weights * scores)[self._events]
        return Point(
            math.fsum(terms.ravel()) if np.isfinite(terms).all() else math.nan, risks, totals
        )

    def _tied(self, values: Array) -> Array:
        """For each event, the sum over all that share its time."""
        return np.add.reduceat(values, self._leaders)[self._group] if len(values) else values

    def _at_risk(self, values: Array) -> Array:
        sums = np.array(values, float, order="C")
        accumulate(sums, self._strata, 1)
        return np.asarray(
            sums[self._lasts[self._group]] - self._shares * self._tied(values[self._events])
        )

    def _means(self, X: Array, at: Point) -> Array:
        return np.asarray(self._at_risk(at.risks * X) / at.totals)

    def _shared_out(self, U: Array, at: Point) -> Array:
        U, sums = U / at.totals, np.zeros((len(at.risks), U.shape[1]))
        sums[self._lasts[self._group]] = self._tied(U)
        accumulate(sums, self._strata, -1)
        sums[self._events] -= self._tied(self._shares * U)
        return np.asarray(at.risks * sums)

    def _curved_by(self, X: Array, masses: Array) -> Array:
        means = self._means(X, self._at)
        return np.asarray(
            self._shared_out(masses, self._at) * X - self._shared_out(masses * means, self._at)
        )

    def _square(self, X: Array, masses: Array) -> Array:
        H = X.T @ self._curved_by(X, masses)
        return np.asarray((H + H.T) / 2)
