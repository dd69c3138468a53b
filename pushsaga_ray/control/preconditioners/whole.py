"""P as the inverse of the whole Hessian."""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.preconditioners.curvature import Curvature, Effort
from pushsaga_ray.control.preconditioners.sketch import sampled
from pushsaga_ray.methods.preconditioner import LowRank
from pushsaga_ray.models.cost import Cost, Costs
from pushsaga_ray.models.eigen import SMALL, Eigen, eigen
from pushsaga_ray.node.problem import Problem

_ROWS_A_PARAMETER = 500
"""A sample of this size gets each eigenvalue to about a tenth."""
_LEAST_ROWS = 100_000
"""With fewer, a sample saves little."""


class Whole:
    def form(self, problem: Problem, costs: Costs, effort: Effort) -> Curvature | None:
        if effort.rank != problem.model.size:
            return None
        rows = _ROWS_A_PARAMETER * problem.model.size
        if not (effort.may_sample and problem.rows.sum() > max(4 * rows, _LEAST_ROWS)):
            return whole(problem, costs, problem.dtype, for_steps=True)
        sampled(problem, costs, costs.sum(Cost.diagonal), rows)
        return whole(problem, costs, problem.dtype, for_steps=True)._replace(is_estimate=True)


def whole(problem: Problem, costs: Costs, dtype: str, for_steps: bool = False) -> Curvature:
    """What rows of this `dtype` cannot tell apart counts as collinear."""
    parts = np.array(costs.each(Cost.hessian))
    parts += np.diag(problem.ridge) / len(parts)
    H, added = with_floor(problem, parts.sum(axis=0))
    if (known := _by_cholesky(H)) is None:
        found = eigen(H, lambda V: costs.sum(Cost.projected, V) + (added * V.T) @ V, dtype)
        known = inverse_of(H, found)
        for_steps &= found.values[~found.is_null].min(initial=1) >= 1e-12  # or they are too coarse
    if not for_steps:
        return known
    P = known.P
    assert isinstance(P, LowRank)
    return known._replace(smoothness=_smoothness(parts, np.diag(P.diagonal) + P.G.T @ P.G))


def with_floor(problem: Problem, H: Array) -> tuple[Array, Array]:
    """A penalty that is not smooth pulls along the directions in which the loss is flat too, so
    those get a little curvature. Also gives all that is on the diagonal beside the rows' share.
    """
    if not problem.penalty:
        return H, problem.ridge
    extra = 1e-6 * np.diag(H)
    return H + np.diag(extra), problem.ridge + extra


def inverse_of(H: Array, found: Eigen) -> Curvature:
    values, diagonal, size = found.values, np.diag(H).copy(), len(H)
    if values[0] > values[-1] / 2:  # all but diagonal
        P = LowRank(1 / diagonal / values[-1], np.zeros((0, size)), np.zeros(0))
        return Curvature(P, float(values[0] / values[-1]), diagonal)
    return Curvature(LowRank(np.zeros(size), found.inverse_root(), np.ones(size)), 1.0, diagonal)


@np.errstate(all="ignore")
def _by_cholesky(H: Array) -> Curvature | None:
    """Several times as fast as `eigen`. None if H may be nearly singular or nearly diagonal."""
    diagonal, size = np.diag(H).copy(), len(H)
    root = np.sqrt(diagonal)
    scaled = H / root / root[:, None]
    if not np.abs(np.tril(scaled, -1)).max() > 0.5:
        return None
    try:
        G = np.linalg.inv(np.linalg.cholesky(scaled)) / root
    except np.linalg.LinAlgError:
        return None
    if not np.sum((G * root) ** 2) < 1 / SMALL:  # the sum of 1 / eigenvalue
        return None
    return Curvature(LowRank(np.zeros(size), G, np.ones(size)), 1.0, diagonal)


def _smoothness(hessians: Array, P: Array) -> Array:
    """`Cost.smoothness` from whole Hessians, by the power method. A row is taken to curve three
    times as much as the rows do on average, which is the trace.
    """
    v = np.cos(np.arange(len(P))) @ P + np.zeros((len(hessians), 1))
    for _ in range(12):
        image = np.matmul(hessians, v[:, :, None])[:, :, 0]
        last, v = np.sum(v * image, axis=1), image @ P
        largest = np.sum(v * image, axis=1) / np.maximum(last, 1e-300)
        v /= np.maximum(np.abs(v).max(axis=1, keepdims=True), 1e-300)
    return np.array([largest, 3 * hessians.reshape(len(hessians), -1) @ P.ravel()])
