"""P ≈ (∇²F)⁻¹, one matrix for all nodes, from the curvature that they send.

To descend along Pw in place of w is to run the same method in the variables P^(−1/2) z. So it
stays exact, and neither the table nor the tracker needs a reset when P changes. The central form
of this is SketchySAGA (udellgroup/rlaopt). It is not in the Push-SAGA paper.
"""

import copy
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba import prange

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel, device, reduction
from pushsaga_ray.gradients.state import State
from pushsaga_ray.methods.direction import Direction
from pushsaga_ray.models.rows import dot


class Preconditioner(Protocol):
    """A `NamedTuple` of arrays and whole numbers, which a checkpoint holds by its fields."""

    @property
    def rank(self) -> int:
        """The directions that it knows beyond a diagonal."""

    def times(self, v: Array) -> Array: ...

    def square(self, v: Array) -> float:
        """vᵀPv."""

    def spread(self) -> Array:
        """About its diagonal."""

    def apply(self, w: Array, d: Array, threads: int) -> None:
        """Each row of d becomes P times that row of w."""

    def _asdict(self) -> dict[str, Any]: ...


class LowRank(NamedTuple):
    """P = diag(diagonal) + Gᵀ diag(signs) G. The rows of G are the directions that it knows."""

    diagonal: Array
    G: Array
    signs: Array
    classes: int = 1
    """Above 1, Pv is centred over the classes. A shift of all their scores changes no loss, so
    only the penalty would take it back, and slowly.
    """

    @classmethod
    def identity(cls, size: int) -> "LowRank":
        return cls(np.ones(size), np.zeros((0, size)), np.zeros(0))

    @property
    def rank(self) -> int:
        return len(self.G)

    def times(self, v: Array) -> Array:
        v = centred(v, self.classes)
        return centred(self.diagonal * v + (self.signs * (self.G @ v)) @ self.G, self.classes)

    def square(self, v: Array) -> float:
        return float(v @ (self.diagonal * v) + self.signs @ (self.G @ v) ** 2)

    def spread(self) -> Array:
        return np.asarray(self.diagonal + self.signs @ self.G**2)

    def apply(self, w: Array, d: Array, threads: int) -> None:
        _apply.using(threads)(self, w, d, threads)


def centred(v: Array, classes: int) -> Array:
    by_class = v.reshape(classes, -1)
    return v if classes == 1 else np.ravel(by_class - by_class.mean(axis=0))


class Preconditioned(Direction):
    """d = Pw. The driver hands P to every node, so a node's checkpoint need not hold it."""

    def __init__(self, state: State, threads: int) -> None:
        self._w, self._threads = state.w, threads
        self.d = np.zeros_like(state.g)
        self.P: Preconditioner = LowRank.identity(self.d.shape[1])
        self.update(0, 0.0)  # compiles it before the clock starts

    def use(self, P: Preconditioner, mu: float) -> None:
        self.P, self.mu = copy.deepcopy(P), mu  # Ray's own copy is read-only

    def update(self, k: int, alpha: float) -> None:
        self.P.apply(self._w, self.d, self._threads)


@Kernel
def _apply(P: LowRank, w: Array, d: Array, threads: int) -> None:
    """Four rows of G serve all nodes in turn."""
    for thread in prange(threads):
        first, end = thread * len(d) // threads, (thread + 1) * len(d) // threads
        for i in range(first, end):
            _scale(d[i], P.diagonal, w[i])
        fours = len(P.G) // 4 * 4
        for j in range(0, fours, 4):
            for i in range(first, end):
                _add_four(d[i], P.G[j : j + 4], P.signs[j : j + 4], w[i])
        for j in range(fours, len(P.G)):
            for i in range(first, end):
                _add(d[i], P.signs[j] * dot(P.G[j], w[i]), P.G[j])
        for i in range(first, end if P.classes > 1 else first):
            centre(d[i], P.classes)


@device
def centre(v: Array, classes: int) -> None:
    width = len(v) // classes
    for column in range(width):
        total = 0.0
        for c in range(column, len(v), width):
            total += v[c]
        for c in range(column, len(v), width):
            v[c] -= total / classes


@device
def _scale(out: Array, factors: Array, v: Array) -> None:
    for c in range(len(out)):
        out[c] = factors[c] * v[c]


@device
def _add(out: Array, factor: float, v: Array) -> None:
    for c in range(len(out)):
        out[c] += factor * v[c]


@reduction
def _add_four(out: Array, G: Array, signs: Array, v: Array) -> None:
    g0, g1, g2, g3 = G[0], G[1], G[2], G[3]
    a0 = a1 = a2 = a3 = 0.0
    for c in range(len(out)):
        a0, a1, a2, a3 = a0 + g0[c] * v[c], a1 + g1[c] * v[c], a2 + g2[c] * v[c], a3 + g3[c] * v[c]
    a0, a1, a2, a3 = a0 * signs[0], a1 * signs[1], a2 * signs[2], a3 * signs[3]
    for c in range(len(out)):
        out[c] += a0 * g0[c] + a1 * g1[c] + a2 * g2[c] + a3 * g3[c]
