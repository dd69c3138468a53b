"""F* by Newton's method in NumPy, which relies on none of the kernels whose gap it measures."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.errors import RunError
from pushsaga_ray.models.cost import Cost, Costs
from pushsaga_ray.models.eigen import MOST_PARAMETERS, eigen


class Minimum(NamedTuple):
    value: float
    attained: bool
    """False where the value is only approached, as z grows without bound."""


Shortcut = Callable[[Array], Array]
"""v ↦ Pv, for some P that is near the Hessian's inverse."""
_SHORTCUT_STEPS = 100
"""Of conjugate gradients, for each Newton step."""


@np.errstate(all="ignore")
def minimum(costs: Costs, penalty: Array, shortcut: Shortcut | None = None) -> Minimum:
    """The least value of Σ costs + ½ Σ penalty × z².

    A `shortcut` is not trusted: what it leads to counts only if ‖∇F‖² / 2μ proves it.
    """
    if shortcut and penalty.any():
        with suppress(RunError):
            found, norm = _newton(costs, penalty, shortcut)
            if norm**2 / (2 * penalty.max()) <= 1e-12 * abs(found.value):
                return found
    return _newton(costs, penalty, None)[0]


def _newton(costs: Costs, penalty: Array, shortcut: Shortcut | None) -> tuple[Minimum, float]:
    """Also gives the length of the last gradient."""
    costs.move_to(np.zeros(len(penalty)))
    T = sparse.eye_array(len(penalty)) if shortcut else _variables(costs, penalty)

    def expand(u: Array) -> tuple[float, Array]:
        z = T @ u
        values, gradients = zip(*costs.each(Cost.expand, z), strict=True)
        value = sum(values) + np.sum(penalty * z * z)
        if math.isfinite(value):
            value = math.fsum([*values, *(penalty * z * z / 2)])
        return value, T.T @ (sum(gradients) + penalty * z)

    def curve(v: Array) -> Array:
        return np.asarray(T.T @ (costs.sum(Cost.curve, T @ v) + penalty * (T @ v)))

    u, last = np.zeros((2, T.shape[1]))
    hessian = linalg.LinearOperator((len(u), len(u)), curve, dtype=float)
    M = shortcut and linalg.LinearOperator(hessian.shape, shortcut, dtype=float)
    steps = _SHORTCUT_STEPS if shortcut else 20 * len(u)
    value, gradient = expand(u)
    start, first_norm, decrement = abs(value), np.linalg.norm(gradient), math.inf
    idle = 0
    for _ in range(200):
        norm = np.linalg.norm(gradient)
        if norm <= 1e-15 * first_norm:
            break
        accuracy = np.clip(math.sqrt(norm / first_norm), 1e-3, 0.1)
        direction, _ = linalg.cg(hessian, -gradient, rtol=accuracy, maxiter=steps, M=M)
        if not -gradient @ direction > 1e-19 * min(start, 1e3 * abs(value)):
            break
        last, decrement = direction, -gradient @ direction
        if not penalty.any() and decrement < 1e-17 * min(start, 1):
            break
        for length in 0.5 ** np.arange(60 if decrement > 1e-13 * abs(value) else 1):
            new_value, new_gradient = expand(u + length * direction)
            if new_value <= value + 1e-15 * abs(value) - 1e-4 * length * decrement:
                break
        else:
            break
        idle += new_value > value - 1e-8 * abs(value) and np.linalg.norm(new_gradient) > norm / 2
        u, value, gradient = u + length * direction, new_value, new_gradient
        if idle == 5:  # what is left is rounding
            break
    else:
        raise RunError("The solver for F* did not converge. Raise --l2, or pass --no-optimum.")
    attained = bool(penalty.any()) or not recedes(costs, T @ last, decrement)
    return Minimum(value, attained), float(np.linalg.norm(gradient))


def _variables(costs: Costs, penalty: Array) -> Matrix:
    """T, such that conjugate gradients find their way in u, where z = Tu. They lose it among
    columns of very different scales, and among nearly collinear ones that no penalty keeps apart.
    """
    diagonal = costs.sum(Cost.diagonal) + penalty
    diagonal[diagonal == 0] = diagonal.max() or 1
    if len(penalty) <= MOST_PARAMETERS and diagonal.max() > 1e7 * penalty.max():
        H = costs.sum(Cost.hessian) + np.diag(penalty)
        found = eigen(H, lambda V: costs.sum(Cost.projected, V) + (penalty * V.T) @ V)
        return found.inverse_root()[~found.is_null].T
    is_uneven = diagonal.max() > 1e6 * diagonal.min()
    return sparse.diags_array(diagonal**-0.5 if is_uneven else np.ones(len(penalty)))


@np.errstate(all="ignore")
def recedes(costs: Costs, direction: Array, curvature: float) -> bool:
    """Whether a last Newton step, along which the cost has this `curvature`, leads to infinity.

    Such a step still moves some rows' scores, but their loss has become flat. So the cost curves
    along it far less than it does at z = 0.
    """
    costs.move_to(np.zeros(len(direction)))
    return bool(curvature < 1e-7 * (direction @ costs.sum(Cost.curve, direction)))
