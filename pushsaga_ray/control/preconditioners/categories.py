"""P for a design with many categories. See `methods/two_level.py` for its form.

The Hessian's diagonal spreads over many orders, and a few directions cut across it: each term's
categories add up to the intercept, and a region's shops to the region. The forest takes the second
kind, and the groups take the first, with the correlations among the frequent columns.
"""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.preconditioners.curvature import MOST_BYTES, Curvature, Effort
from pushsaga_ray.control.preconditioners.nesting import MOST_TERMS, Nesting, nesting
from pushsaga_ray.methods.two_level import TwoLevel
from pushsaga_ray.models.cost import Cost, Costs
from pushsaga_ray.node.problem import Problem

_USUAL_LEAST = 0.5
"""The assumed least eigenvalue of P∇²F. The stopping rule checks any claim that rests on it."""
_MOST_GROUPS = 1000
_SAMPLED_ROWS = 200_000
"""Of all nodes, for the products among the groups."""
_LEAST_ROWS = 30
"""Of the sample, in a unit that gets a group of its own."""


class Categories:
    def form(self, problem: Problem, costs: Costs, effort: Effort) -> Curvature | None:
        data, classes, earlier = problem.data, problem.model.outputs, effort.earlier
        width = data.encoder.width
        if not data.is_sparse or problem.penalty or data.density * width > MOST_TERMS:
            return None
        if not data.encoder.constant:
            return None
        if earlier is None:
            nest = nesting(costs, width)
        else:
            nest = Nesting(*earlier.P[:5]) if isinstance(earlier.P, TwoLevel) else None
        if nest is None:
            return None
        parts = costs.each(Cost.diagonal)
        h, ridge = sum(parts[1:], parts[0]).reshape(classes, width), problem.ridge[:width]
        stride = max(int(problem.rows.sum()) // _SAMPLED_ROWS, 1) if effort.may_sample else 1
        P = _forest(nest, h, ridge)
        weights = _without_centring(P, h)
        least = h[:, -1].sum() / problem.rows.sum() * stride * _LEAST_ROWS * (stride > 1)
        most = min(8 * effort.rank, _MOST_GROUPS, (MOST_BYTES / 8 / h.shape[0] / len(parts)) ** 0.5)
        groups = _groups(nest, h.sum(axis=0), int(most), least)
        products = np.array(costs.each(_products, groups, weights, stride))
        C, steepest = zip(
            *(_coarse(products[:, c], groups, weights[c], h[c], ridge) for c in range(classes)),
            strict=True,
        )
        P = P._replace(groups=groups, weights=weights, C=np.array(C))
        diagonal = np.ravel(h + ridge)
        smoothness = _smoothness(parts, diagonal, problem.ridge, np.max(steepest, axis=0))
        return Curvature(P, _USUAL_LEAST, diagonal, smoothness, is_estimate=True)


def _forest(nest: Nesting, h: Array, ridge: Array) -> TwoLevel:
    """M⁻¹ alone. A child and its penalty act on the parent as two springs in series."""
    stiffness, floor = h * nest.strays, np.where(h > 0, 1e-9 * h, 1.0)
    penalty = np.maximum(ridge, floor * ((ridge == 0) | (h > 0)))
    done = np.zeros(len(ridge), bool)
    while (waiting := nest.children[~done[nest.children]]).size:
        leaves = np.setdiff1d(waiting, nest.parents[waiting])
        series = 1 / (1 / np.maximum(stiffness[:, leaves], 1e-300) + 1 / penalty[:, leaves])
        for own, passed in zip(stiffness, series, strict=True):
            own += np.bincount(nest.parents[leaves], passed, len(own))
        done[leaves] = True
    pivots, groups = 1 / (stiffness + penalty), np.zeros(len(ridge), np.int64)
    return TwoLevel(*nest, groups, 0 * h, pivots, stiffness * pivots, np.zeros((len(h), 1, 1)))


def _without_centring(P: TwoLevel, h: Array) -> Array:
    """M⁻¹h for each class: the cheapest way for each tree to raise its rows' scores by 1."""
    rows = (
        P._replace(pivots=P.pivots[[c]], shares=P.shares[[c]], C=P.C[:1]) for c in range(len(h))
    )
    return np.array([own.times(v) for own, v in zip(rows, h, strict=True)])


def _groups(nest: Nesting, h: Array, most: int, least: float) -> Array:
    """One for each of the `most` heaviest units, and one for the rest of each term."""
    mass = np.bincount(nest.units, h * (nest.parents < 0), len(h))
    heavy = np.argsort(-mass, kind="stable")[:most]
    is_own = np.isin(nest.units, heavy[mass[heavy] > least])
    return np.unique(np.where(is_own, nest.units, len(h) + nest.terms), return_inverse=True)[1]


def _products(cost: Cost, groups: Array, weights: Array, stride: int) -> Array:
    """The node's share of ZᵀHZ for each class, without the penalty."""
    factors = cost.row_curvatures().T * stride
    pairs = zip(factors, weights, strict=True)
    return np.array([cost.products(own, groups, entries, stride) for own, entries in pairs])


def _coarse(
    products: Array, groups: Array, weights: Array, h: Array, ridge: Array
) -> tuple[Array, Array]:
    """C for one class, and how steep each node's share of ZᵀHZ is in the metric of the whole."""
    in_M = np.bincount(groups, weights * h)
    unit = np.where(in_M > 0, in_M, np.inf) ** -0.5
    E = products.sum(axis=0) + np.diag(np.bincount(groups, ridge * weights**2))
    values, vectors = np.linalg.eigh(unit[:, None] * E * unit)
    is_known = values > 1e-12
    vectors, values = unit[:, None] * vectors[:, is_known], values[is_known]
    root = vectors / np.sqrt(values)
    v = np.cos(np.arange(len(values))) + np.zeros((len(products), 1))
    for _ in range(12):
        v /= np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 1e-300)
        v = np.matmul(products, (v @ root.T)[:, :, None])[:, :, 0] @ root
    return (vectors * (1 / values - 1)) @ vectors.T, np.linalg.norm(v, axis=1)


def _smoothness(parts: list[Array], diagonal: Array, ridge: Array, coarse: Array) -> Array:
    """`Cost.smoothness`, from each node's share of each column. That spares several passes."""
    unit = 1 / np.where(diagonal > 0, diagonal, np.inf)
    steepest = [np.max((part + ridge / len(parts)) * unit) for part in parts]
    return np.array([np.maximum(steepest, coarse), [3 * part @ unit for part in parts]])
