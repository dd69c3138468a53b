"""The curvature that the nodes send, summed by the driver into one preconditioner."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import linalg

from pushsaga_ray.arrays import Array
from pushsaga_ray.methods.preconditioner import Curvature, low_rank, whole
from pushsaga_ray.models.eigen import MOST_PARAMETERS, eigen
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.threads import one_blas_thread

_MOST_BYTES = 400e6
"""Of all nodes' answers to one question."""


def rank_for(problem: Problem, lags: int, mixing_rounds: float) -> int:
    """The directions that P knows: all where that is cheap, or else as many as make P cost about
    as much as a batch, and four times as many for each time that they have proved too few.
    Without a penalty no sketch bounds the gap, so all are worth more.
    """
    size, nodes, data = problem.model.size, problem.graph.nodes, problem.data
    batch = problem.rows.mean() / max(mixing_rounds, 4) * (data.density if data.is_sparse else 1)
    rank = int(min(batch + 8, 64)) * 4**lags
    widest = min(max(200, 4 * rank * (lags > 0)), 1500) if problem.settings.is_penalized else 1500
    if size <= widest and 8 * nodes * size**2 <= _MOST_BYTES:
        return int(size)
    return int(min(rank, 256, _MOST_BYTES / (4 * nodes * size), size - 1))


class CurvatureGauge:
    """Asks the nodes, and keeps count of the seconds and the bytes that this costs."""

    def __init__(self, network: Network) -> None:
        self._network, self._problem = network, network.problem
        self._seconds, self._bytes = 0.0, 0

    def take_cost(self) -> tuple[float, int]:
        cost, self._seconds, self._bytes = (self._seconds, self._bytes), 0.0, 0
        return cost

    def refresh(
        self, z: Array, rank: int, earlier: Curvature | None, samples: bool
    ) -> tuple[Curvature, Array]:
        """Form P at z, and hand it to the nodes. Also gives two rows of figures in its metric:
        the most that each node's cost curves, and how much one of its rows does.
        """
        network = self._network
        with self._timed():
            if rank == len(z):
                known, steepness = self._whole(z, str(self._problem.settings.dtype))
            else:
                known, steepness = self._sketched(z, rank, earlier, samples), None
            if steepness is None:
                answers = self._counted(network.ask("precondition", known.P, known.flattest, True))
                steepness = np.array(answers).T
            else:
                network.tell("precondition", known.P, known.flattest)
        return known, steepness * self._problem.graph.nodes

    def exact(self, z: Array) -> Curvature:
        """The whole curvature at z, which changes nothing at the nodes."""
        with self._timed():
            return self._whole(z, str(self._problem.settings.dtype))[0]

    def decrement(self, z: Array, gradient: Array) -> float:
        """gᵀ∇²F⁻¹g / 2 at z: from the whole Hessian, or else by conjugate gradients.

        It counts the directions that float32 cannot tell from collinear ones, too.
        """
        size, penalty = len(z), self._problem.penalty
        with self._timed():
            if size <= MOST_PARAMETERS and 8 * self._problem.graph.nodes * size**2 <= _MOST_BYTES:
                return self._whole(z, "float64")[0].bound(gradient)
            diagonal = self._sum("at", z, "diagonal") + penalty
            unit = np.where(diagonal > 0, diagonal, np.inf) ** -0.5

            def curve(v: Array) -> Array:
                return np.asarray(unit * (self._sum("curve", unit * v) + penalty * unit * v))

            hessian = linalg.LinearOperator((size, size), curve, dtype=float)
            step = linalg.cg(hessian, unit * gradient, rtol=1e-3, maxiter=200)[0]
            return float(abs((unit * gradient) @ step)) / 2

    @contextmanager
    def _timed(self) -> Iterator[None]:
        began = time.perf_counter()
        with one_blas_thread(), np.errstate(all="ignore"):
            yield
        self._seconds += time.perf_counter() - began

    def _whole(self, z: Array, dtype: str) -> tuple[Curvature, Array | None]:
        """With the nodes' steepness, unless their Hessians are too coarse to tell it."""
        problem = self._problem
        parts = np.array(self._counted(self._network.ask_costs("at", z, "hessian")))
        parts += np.diag(problem.penalty) / len(parts)
        H, added = parts.sum(axis=0), problem.penalty
        if problem.settings.l1:  # it pulls along the directions in which the loss is flat, too
            ridge = 1e-6 * np.diag(H)
            H, added = H + np.diag(ridge), added + ridge
        found = eigen(H, lambda V: self._sum("projected", V) + (added * V.T) @ V, dtype)
        known = whole(np.diag(H).copy(), found)
        if found.values[~found.is_null].min(initial=1) < 1e-12:
            return known, None
        return known, _steepness(parts, np.diag(known.P.diagonal) + known.P.G.T @ known.P.G)

    def _sketched(self, z: Array, rank: int, earlier: Curvature | None, samples: bool) -> Curvature:
        """Each sketch probes along the directions that the last one found, as a power method."""
        penalty, diagonal = self._problem.penalty, self._sum("at", z, "diagonal")
        if samples and not self._problem.data.is_sparse:
            diagonal = self._sampled(diagonal, rank)
        unit = np.where(diagonal > 0, diagonal + penalty, np.inf) ** -0.5
        classes = 1 if self._problem.settings.l1 else self._problem.model.outputs
        rng = np.random.default_rng(self._problem.settings.seed)
        for _ in range(1 if earlier else 2):
            known = earlier.P.G[::-1][:rank] if earlier else np.zeros((0, len(z)))
            fresh = unit * rng.standard_normal((rank - len(known), len(z)), np.float32)
            probes = np.vstack([known, fresh], dtype=np.float32, casting="same_kind")
            sketch = self._sum("sketch", probes) if rank else known
            earlier = low_rank(probes.astype(float), sketch, diagonal, penalty, classes)
        assert earlier is not None
        return earlier

    def _sampled(self, diagonal: Array, rank: int) -> Array:
        """Let a sample of the rows stand for all, unless it gets the Hessian's diagonal wrong."""
        rows = max(32 * rank // self._problem.graph.nodes, 128)
        sampled = self._sum("sample", rows)
        if np.all(np.abs(sampled - diagonal) <= (diagonal + self._problem.penalty) / 2):
            return np.asarray(np.maximum(diagonal, sampled))
        self._network.tell("ask_costs", "drop_sample")
        return diagonal

    def _sum(self, name: str, *arguments: Any) -> Array:
        first, *others = self._counted(self._network.ask_costs(name, *arguments))
        total = first.astype(float)
        for answer in others:
            total += answer
        return total

    def _counted(self, answers: list[Array]) -> list[Array]:
        self._bytes += sum(answer.nbytes for answer in answers)
        return answers


def _steepness(hessians: Array, P: Array) -> Array:
    """`Cost.steepness` from whole Hessians, by the power method. A row is taken to curve three
    times as much as the rows do on average, which is the trace.
    """
    v = np.cos(np.arange(len(P))) @ P + np.zeros((len(hessians), 1))
    for _ in range(12):
        image = np.matmul(hessians, v[:, :, None])[:, :, 0]
        last, v = np.sum(v * image, axis=1), image @ P
        largest = np.sum(v * image, axis=1) / np.maximum(last, 1e-300)
        v /= np.maximum(np.abs(v).max(axis=1, keepdims=True), 1e-300)
    return np.array([largest, 3 * hessians.reshape(len(hessians), -1) @ P.ravel()])
