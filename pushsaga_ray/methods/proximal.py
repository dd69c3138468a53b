"""An L1 penalty over push-sum: u = prox of αλ‖·‖₁ at z − αw/y, and z⁺ = B(y·u) / y⁺.

That is the `atc` round along d = (x − y·u) / α. The division by y is essential, since w tends to
y∇F. With a preconditioner the prox is taken in the metric M = P⁻¹, by coordinate descent from z.
It need not be finished: only at the optimum does no coordinate move.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import prange

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel, device
from pushsaga_ray.gradients.state import State
from pushsaga_ray.methods.direction import Direction
from pushsaga_ray.methods.penalty import Penalty
from pushsaga_ray.methods.preconditioner import LowRank, Preconditioner
from pushsaga_ray.models.rows import dot
from pushsaga_ray.threads import one_blas_thread

_MOST_SWEEPS = 30


class Metric(NamedTuple):
    """M = diag(D) + FFᵀ."""

    D: Array
    F: Array
    diagonal: Array
    classes: int

    @classmethod
    def inverse_of(cls, P: LowRank, classes: int) -> "Metric":
        if P.diagonal.any():  # by Woodbury's identity; the rows of G are orthogonal under D
            D = 1 / P.diagonal
            F = (D * P.G).T / np.sqrt(1 - np.sum(D * P.G**2, axis=1))
        else:
            with one_blas_thread():
                D, F = P.diagonal.copy(), np.linalg.inv(P.G)
        return cls(D, np.ascontiguousarray(F), D + np.sum(F * F, axis=1), classes)


@dataclass(frozen=True)
class Lasso(Penalty):
    strength: float
    has_metric = True

    def value(self, z: Array, applies: Array) -> float:
        return float(np.sum(self.strength * applies * np.abs(z)))

    def least_subgradient(self, gradient: Array, z: Array, applies: Array) -> Array:
        l1 = self.strength * applies
        return np.where(z == 0, gradient - np.clip(gradient, -l1, l1), gradient + l1 * np.sign(z))

    def direction(self, applies: Array, state: State, threads: int) -> Direction:
        return Proximal(state, self.strength * applies, threads)


class Proximal(Direction):
    """`l1` is λ for each entry of z. The nodes report u, whose zeros are exact."""

    def __init__(self, state: State, l1: Array, threads: int) -> None:
        self._state, self._l1, self._threads = state, l1, threads
        self.d, self._u = np.zeros_like(state.g), np.zeros_like(state.g)
        self.use(LowRank.identity(len(l1)), 0.0)
        self._kernel = _prox.bound(threads, *self._arguments, 1.0)

    def use(self, P: Preconditioner, mu: float) -> None:
        assert isinstance(P, LowRank)
        scratch = np.zeros((self._threads, 2 * len(P.G) + 16))
        classes = max(int(np.sum(self._l1 == 0)), 1)  # each has an intercept
        self._arguments = (
            Metric.inverse_of(P, classes),
            self._l1,
            self._state,
            self._u,
            self.d,
            scratch,
        )

    def start(self, z: Array) -> None:
        self._u[:] = z

    def update(self, k: int, alpha: float) -> None:
        self._kernel(*self._arguments, alpha)

    def reported(self, z: Array) -> Array:
        return self._u.copy()

    def memory(self) -> dict[str, list[Array]]:
        return {"u": list(self._u)}


@Kernel
def _prox(
    M: Metric, l1: Array, state: State, u: Array, d: Array, scratch: Array, alpha: float
) -> None:
    threads, nodes = len(scratch), len(u)
    for thread in prange(threads):
        room = scratch[thread, : 2 * M.F.shape[1]]
        for i in range(thread * nodes // threads, (thread + 1) * nodes // threads):
            _descend(M, l1, state.x[i], state.y[i, 0], state.w[i], u[i], d[i], room, alpha)


@device
def _descend(
    M: Metric, l1: Array, x: Array, y: float, w: Array, u: Array, d: Array, room: Array, a: float
) -> None:
    """Lower a (w/y)ᵀu + a Σ l1 |u| + ½ (u − z)ᵀM(u − z). `moved` is Fᵀ(u − z)."""
    moved, along = room[: len(room) // 2], room[len(room) // 2 :]
    for j in range(len(u)):
        u[j] = x[j] / y
    for c in range(len(moved)):
        moved[c] = 0
    first = 0.0
    for _ in range(_MOST_SWEEPS if len(moved) else 1):
        gain = 0.0
        for j in range(len(u)):
            slope = a * w[j] / y + M.D[j] * (u[j] - x[j] / y) + dot(M.F[j], moved)
            free, cut = u[j] - slope / M.diagonal[j], a * l1[j] / M.diagonal[j]
            new = free - max(min(free, cut), -cut) + 0 * free  # NaN stays NaN
            change, u[j] = new - u[j], new
            gain += M.diagonal[j] * change**2
            for c in range(len(moved) if change else 0):
                moved[c] += change * M.F[j, c]
        for j in range(len(u) // M.classes if M.classes > 1 else 0):
            gain += _shift(M, l1, x, y, w, u, moved, along, a, j)
        first = first or gain
        if gain <= 1e-3 * first:
            break
    for j in range(len(u)):
        d[j] = (x[j] - y * u[j]) / a


@device
def _shift(
    M: Metric,
    l1: Array,
    x: Array,
    y: float,
    w: Array,
    u: Array,
    moved: Array,
    along: Array,
    a: float,
    column: int,
) -> float:
    """Move a column's non-zero coefficients together, at most until one is 0. Gives the gain.

    Softmax is nearly flat that way, so single coordinates would only creep.
    """
    width, slope, curvature = len(u) // M.classes, 0.0, 0.0
    for c in range(len(along)):
        along[c] = 0
    for j in range(column, len(u), width):
        if u[j] and l1[j]:
            slope += a * (w[j] / y + l1[j] * np.sign(u[j])) + M.D[j] * (u[j] - x[j] / y)
            curvature += M.D[j]
            for c in range(len(along)):
                along[c] += M.F[j, c]
    curvature += dot(along, along)
    if not curvature > 0:
        return 0.0
    step = -(slope + dot(along, moved)) / curvature
    for j in range(column, len(u), width):
        if u[j] * (u[j] + step) < 0:
            step = -u[j]
    for j in range(column, len(u), width):
        u[j] += step * (u[j] != 0)
    for c in range(len(moved)):
        moved[c] += step * along[c]
    return float(curvature * step**2)
