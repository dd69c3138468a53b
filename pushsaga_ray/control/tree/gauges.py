"""How a survey measures the curvature. Each way takes one pass, and its answers add up."""

from typing import Protocol

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.preconditioners.curvature import MOST_BYTES, Curvature
from pushsaga_ray.control.preconditioners.sketch import next_probes, nystroem
from pushsaga_ray.control.preconditioners.whole import inverse_of, with_floor
from pushsaga_ray.methods.preconditioner import LowRank
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.models.eigen import MOST_PARAMETERS, eigen
from pushsaga_ray.node.problem import Problem

_MOST_WORK = 5e10
"""The multiplications for a whole Hessian, beyond which a sketch of a wide one has to do."""
_MOST_RANK = 256
_ROUNDING = 1e-12
"""Of a scaled Hessian's eigenvalues, without a second pass over the rows."""


class Gauge(Protocol):
    asked: int
    answered: int
    """The numbers that it adds to a question, and to an answer."""

    def probes(self, earlier: Curvature | None, k: int) -> Array:
        """Its part of the question of round k."""
        return np.zeros(0)

    def measure(self, cost: Cost, probes: Array) -> Array:
        """A node's share, at the point that the cost was moved to."""

    def curvature(self, total: Array, probes: Array) -> Curvature: ...


def gauge_for(problem: Problem) -> Gauge:
    """Rounds are dear on a deep tree, so it takes the whole Hessian wherever that fits."""
    if not problem.control.is_preconditioned:
        return Trace(problem)
    size, nodes = problem.model.size, problem.graph.nodes
    work = problem.rows.sum() * (size * problem.data.stored_share) ** 2
    is_wanted = size <= 200 or work <= _MOST_WORK or problem.penalty or not problem.is_penalized
    if is_wanted and size <= MOST_PARAMETERS and 8 * nodes * size**2 <= MOST_BYTES:
        return Hessian(problem)
    return Sketch(problem, int(min(_MOST_RANK, MOST_BYTES / (16 * nodes * size), size - 1)))


class Trace(Gauge):
    """For a run without a preconditioner. P is a number, since no eigenvalue exceeds the trace."""

    asked = 0

    def __init__(self, problem: Problem) -> None:
        self._problem, self.answered = problem, int(problem.control.step == "auto")

    def measure(self, cost: Cost, probes: Array) -> Array:
        return np.array([cost.diagonal().sum()])

    def curvature(self, total: Array, probes: Array) -> Curvature:
        size, mu = self._problem.model.size, self._problem.mu
        diagonal = np.full(size, total[0] + mu if len(total) else 1.0)
        P = LowRank.identity(size)._replace(diagonal=1 / diagonal)
        return Curvature(P, mu / diagonal[0], diagonal, is_estimate=not self._problem.is_well_posed)


class Hessian(Gauge):
    """The upper triangle."""

    asked = 0

    def __init__(self, problem: Problem) -> None:
        self._problem, self._upper = problem, np.tri(problem.model.size, dtype=bool).T
        self.answered = int(self._upper.sum())

    def measure(self, cost: Cost, probes: Array) -> Array:
        return np.asarray(cost.hessian()[self._upper])

    def curvature(self, total: Array, probes: Array) -> Curvature:
        problem, H = self._problem, np.zeros(self._upper.shape)
        H[self._upper] = H.T[self._upper] = total
        H, _ = with_floor(problem, H + np.diag(problem.ridge))

        def projected(V: Array) -> Array:
            values = np.sum(V * (H @ V), axis=0)
            return np.diag(np.where(values > _ROUNDING, values, 0))

        found = eigen(H, projected, problem.dtype)
        is_doubtful = found.is_null.any() or problem.dtype != "float64"
        known = inverse_of(H, found)
        return known._replace(is_estimate=bool(is_doubtful and not problem.is_well_posed))


class Sketch(Gauge):
    """The diagonal, and the products with probes that come down the tree."""

    def __init__(self, problem: Problem, rank: int) -> None:
        self._problem, self._shape = problem, (rank, problem.model.size)
        self.asked, self.answered = rank * problem.model.size, (rank + 1) * problem.model.size

    def probes(self, earlier: Curvature | None, k: int) -> Array:
        rank, size = self._shape
        diagonal = earlier.diagonal if earlier else np.ones(size)
        unit = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        rng = np.random.default_rng([self._problem.seed, k + 1])
        return next_probes(earlier, rank, unit, rng).ravel()

    def measure(self, cost: Cost, probes: Array) -> Array:
        rows = probes.reshape(self._shape).astype(np.float32)
        return np.concatenate([cost.diagonal(), (cost.sketch(rows) if len(rows) else rows).ravel()])

    def curvature(self, total: Array, probes: Array) -> Curvature:
        problem, rows = self._problem, total.reshape(-1, self._shape[1])
        known = nystroem(problem, probes.reshape(self._shape), rows[1:], rows[0])
        return known._replace(is_estimate=not problem.is_well_posed)
