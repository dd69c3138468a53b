"""A linear model's cost over some rows, with its derivatives."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np
from scipy import sparse, special

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.models.curvature_kernels import add_products, add_squares
from pushsaga_ray.models.families import Family
from pushsaga_ray.models.rows import Rows, rows_of

_CELLS_A_CHUNK = 1 << 18
_LANCZOS_STEPS = 4
_MOST_KEPT = 200
"""The parameters of a Hessian that is kept."""

P = ParamSpec("P")
T = TypeVar("T")


class Cost:
    """Σ weight × loss. Without a `family`, the loss is softmax over `outputs` scores.

    The Hessian H is that at the point last given to `expand` or `move_to`.
    """

    def __init__(
        self,
        family: Family | None,
        outputs: int,
        A: Matrix,
        labels: Array,
        weights: Array,
        offsets: Array | None = None,
    ) -> None:
        self.family, self.outputs, self.A = family, outputs, A
        self.labels, self.weights = labels[:, None], weights[:, None]
        self.offsets = 0.0 if offsets is None else offsets[:, None]
        self._sample: Cost | None = None
        self._moved_to: Array | None = None
        self._kept: Array | None = None
        """A small H, since each fit of a path begins where the one before it has ended."""
        self._spread: Array | int = len(labels)
        """A node's rows, times each row's chance to be in this cost."""

    def scores(self, z: Array) -> Array:
        return np.asarray(self.A @ z.reshape(self.outputs, -1).T + self.offsets)

    def losses(self, scores: Array) -> tuple[Array, Array]:
        """Each row's loss and slopes, without its weight."""
        if self.family is not None:
            return self.family.value(scores, self.labels), self.family.slope(scores, self.labels)
        logs = special.log_softmax(scores, axis=1)
        is_label = self.labels == np.arange(self.outputs)
        return -logs[is_label][:, None], np.exp(logs) - is_label

    def expand(self, z: Array) -> tuple[float, Array]:
        """The value and the gradient at z."""
        losses, slopes = self.losses(self._moved(z))
        return math.fsum((self.weights * losses).ravel()), self._pull_back(slopes)

    def move_to(self, z: Array) -> None:
        self._sample = None
        if self._moved_to is None or not np.array_equal(z, self._moved_to):
            self._moved(z)

    def _moved(self, z: Array) -> Array:
        """Returns the scores there."""
        scores, self._sample, self._moved_to, self._kept = self.scores(z), None, None, None
        if self.family is None:
            self._curvatures = np.exp(special.log_softmax(scores, axis=1))
        else:
            self._curvatures = self.family.curvature(scores, self.labels) + np.zeros_like(scores)
        self._moved_to = z.copy()
        return scores

    def moments(self) -> Array:
        """The sum of the weights, the labels' mean and variance, and the offsets' mean."""
        total = self.weights.sum()
        mean = np.sum(self.weights * self.labels) / total
        variance = np.sum(self.weights * (self.labels - mean) ** 2) / total
        return np.array([total, mean, variance, np.sum(self.weights * self.offsets) / total])

    def curve(self, v: Array, factors: Array | float = 1.0) -> Array:
        """Hv, with each row's term times its entry of `factors`."""
        change = self.A @ v.reshape(self.outputs, -1).T
        return self._pull_back(factors * self._curved(change, self._curvatures))

    def sample(self, count: int) -> Array:
        """Let about `count` rows stand for all in `hessian`, `sketch` and `smoothness`,
        until the next move.
        A row's chance is in proportion to its curvature. Gives the sample's `diagonal`.
        """
        share = self.row_curvatures().sum(axis=1)
        if len(share) >= 2 * count and share.any():
            chances = np.minimum(count * share / share.sum(), 1)
            drawn = np.flatnonzero(np.diff(np.floor(np.cumsum(np.r_[0.5, chances]))))
            rows = self.A[drawn], self.labels[drawn, 0], self.weights[drawn, 0] / chances[drawn]
            few = self._sample = Cost(self.family, self.outputs, *rows)
            few._curvatures, few._spread = (
                self._curvatures[drawn],
                len(share) * chances[drawn, None],
            )
        return (self._sample or self).diagonal()

    def drop_sample(self) -> None:
        self._sample = None

    def sketch(self, probes: Array) -> Array:
        """H times each row of `probes`, in their precision."""
        if self._sample:
            return self._sample.sketch(probes)
        flat = probes.reshape(-1, self.A.shape[1])
        total = np.zeros(flat.shape, probes.dtype)
        curvatures, weights = (
            v.astype(probes.dtype)[:, None] for v in (self._curvatures, self.weights)
        )
        for rows, A in self._chunks(len(flat)):
            A = A.astype(probes.dtype, copy=False)
            change = (A @ flat.T).reshape(A.shape[0], len(probes), self.outputs)
            change = self._curved(change, curvatures[rows]) * weights[rows]
            total += change.reshape(A.shape[0], -1).T @ A
        return total.reshape(probes.shape)

    def smoothness(self, P: Callable[[Array], Array], penalty: Array) -> Array:
        """The largest eigenvalue of P(H + penalty), by Lanczos's method, and the curvature in
        that metric of one sampled row, which says how noisy a mini-batch is.
        """
        if self._sample:
            return self._sample.smoothness(P, penalty)
        rng = np.random.default_rng(0)

        def signs(*shape: int) -> Array:
            return np.copysign(1.0, rng.random(shape) - 0.5)

        change = signs(*self._curvatures.shape) / np.sqrt(
            np.maximum(self.weights * self._curvatures, 1e-300)
        )
        u = self._pull_back(self._curved(change, self._curvatures))  # random, with the covariance H
        u = u + np.sqrt(penalty) * signs(len(u))
        v, before, beta = P(u), 0.0, 0.0
        alphas: list[float] = []
        betas, noise = [], 0.0
        while len(alphas) < _LANCZOS_STEPS and (square := u @ v) > 1e-12 * beta**2:
            beta = math.sqrt(square)
            u, v = u / beta, v / beta
            image = self.curve(v) + penalty * v
            if not alphas:
                scatter = self.curve(v, signs(len(change), 1) * self._spread**0.5)
                noise = (scatter @ P(scatter)) / max(v @ image, 1e-300)
            alphas.append(float(v @ image))
            betas.append(beta)
            u, before = image - alphas[-1] * u - beta * before, u
            v = P(u) if len(alphas) < _LANCZOS_STEPS else v
        values = np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas[1:], -1)) if alphas else [0.0]
        return np.array([values[-1], noise])

    def diagonal(self) -> Array:
        total = np.zeros((self.outputs, self.A.shape[1]))
        add_squares(self.rows, self.row_curvatures(), total)
        return total.ravel()

    def products(self, factors: Array, groups: Array, weights: Array, stride: int = 1) -> Array:
        """Zᵀ(Σ factor × aaᵀ)Z over sparse rows a, where Z has weights[j] at [j, groups[j]]."""
        half = np.zeros((groups.max() + 1,) * 2)
        longest = np.diff(self.A.indptr).max(initial=0)
        room = np.empty(longest, np.uint32), np.empty(longest)
        add_products(self.rows, stride, np.array(factors, float), groups, weights, half, *room)
        return np.asarray(half + half.T)

    def hessian(self) -> Array:
        """All of H, or of the sample's."""
        if self._sample:
            return self._sample.hessian()
        if self._kept is not None:
            return self._kept.copy()
        is_sparse = sparse.issparse(self.A) and self.A.nnz < 0.2 * math.prod(self.A.shape)
        H = self._sparse_hessian() if is_sparse else self._dense_hessian()
        self._kept = H.copy() if len(H) <= _MOST_KEPT else None
        return H

    def _dense_hessian(self) -> Array:
        width, total = self.A.shape[1], np.zeros((self.outputs * self.A.shape[1],) * 2)
        for rows, A in self._chunks(len(total)):
            A = np.asarray(A.toarray() if sparse.issparse(A) else A, float)
            curvatures, weights = self._curvatures[rows], self.weights[rows]
            for c in range(self.outputs):
                own = curvatures[:, c : c + 1]
                # Near 1, the rounding in 1 − own would pass for curvature where softmax is flat.
                rest = (
                    1
                    if self.family
                    else np.delete(curvatures, c, axis=1).sum(axis=1, keepdims=True)
                )
                scaled = A * np.sqrt(weights * own * rest)
                here, after = slice(c * width, (c + 1) * width), slice((c + 1) * width, None)
                total[here, here] += scaled.T @ scaled
                if c + 1 < self.outputs:
                    others = (curvatures[:, c + 1 :, None] * A[:, None]).reshape(len(A), -1)
                    total[here, after] -= (A * (weights * own)).T @ others
                    total[after, here] = total[here, after].T
        return total

    def projected(self, V: Array) -> Array:
        """VᵀHV, without the rounding that forming H would add."""
        count, total = V.shape[1], np.zeros((V.shape[1],) * 2)
        flat = V.T.reshape(-1, self.A.shape[1])
        for rows, A in self._chunks(len(flat)):
            change, curvatures = (
                (A @ flat.T).reshape(-1, count, self.outputs),
                self._curvatures[rows, None],
            )
            if self.family is None:
                change -= (curvatures * change).sum(axis=-1, keepdims=True)
            change *= np.sqrt(self.weights[rows, None] * curvatures)
            total += np.tensordot(change, change, ([0, 2], [0, 2]))
        return total

    def _sparse_hessian(self) -> Array:
        columns, chances = np.arange(self.A.shape[1]), self._curvatures
        blocks = [[np.zeros(0)] * self.outputs for _ in range(self.outputs)]
        for c, d in itertools.combinations_with_replacement(range(self.outputs), 2):
            rest = (
                1 if self.family else -chances[:, d] if c != d else np.delete(chances, c, 1).sum(1)
            )
            factors = self.weights[:, 0] * chances[:, c] * rest
            blocks[c][d] = blocks[d][c] = self.products(factors, columns, np.ones(len(columns)))
        return np.block(blocks) if self.outputs > 1 else blocks[0][0]

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self.A)

    def row_curvatures(self) -> Array:
        """Each row's weight, times its second derivative in each score."""
        return np.asarray(self.weights * self._variances(), float)

    def _variances(self) -> Array:
        return np.asarray(
            self._curvatures if self.family else self._curvatures * (1 - self._curvatures)
        )

    def _curved(self, change: Array, curvatures: Array) -> Array:
        """The loss's second derivative in the scores, applied along the last axis."""
        if self.family is None:
            change = change - (curvatures * change).sum(axis=-1, keepdims=True)
        return np.asarray(curvatures * change)

    def _pull_back(self, slopes: Array) -> Array:
        return np.asarray((self.weights * slopes).T @ self.A).ravel()

    def _chunks(self, cells_a_row: int) -> Iterator[tuple[slice, Matrix]]:
        count, step = self.A.shape[0], max(_CELLS_A_CHUNK // max(cells_a_row, 1), 256)
        for start in range(0, count, step):
            rows = slice(start, start + step)
            yield rows, self.rows.matrix(start, min(start + step, count))


class Costs(ABC):
    """The costs that add up to F without its penalty, wherever they are."""

    @abstractmethod
    def each(self, of: Callable[Concatenate[Cost, P], T], *args: P.args, **kw: P.kwargs) -> list[T]:
        """A function of each cost, such as one of its methods."""

    def sum(
        self, of: Callable[Concatenate[Cost, P], Array], *args: P.args, **kw: P.kwargs
    ) -> Array:
        first, *others = self.each(of, *args, **kw)
        total = first.astype(float)
        for answer in others:
            total += answer
        return total

    def move_to(self, z: Array) -> None:
        self.each(Cost.move_to, z)


class OneCost(Costs):
    def __init__(self, cost: Cost) -> None:
        self._cost = cost

    def each(self, of: Callable[Concatenate[Cost, P], T], *args: P.args, **kw: P.kwargs) -> list[T]:
        return [of(self._cost, *args, **kw)]
