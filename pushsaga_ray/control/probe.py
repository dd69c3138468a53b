"""The controller's questions to the nodes about curvature, with what they cost."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Concatenate

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.preconditioners.catalog import PRECONDITIONERS
from pushsaga_ray.control.preconditioners.curvature import MOST_BYTES, Curvature, Effort
from pushsaga_ray.control.preconditioners.whole import whole
from pushsaga_ray.methods.preconditioner import LowRank
from pushsaga_ray.models.cost import Cost, Costs, P, T
from pushsaga_ray.models.eigen import MOST_PARAMETERS
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.queries import UsePreconditioner
from pushsaga_ray.threads import one_blas_thread

_MOST_STEPS, _MOST_FOR_NEWTON = 200, 6
"""Of conjugate gradients. Each is a pass over the rows."""


class Probe(Costs):
    def __init__(self, network: Network) -> None:
        self._network, self._problem = network, network.problem
        self._seconds, self._bytes = 0.0, 0

    def each(self, of: Callable[Concatenate[Cost, P], T], *args: P.args, **kw: P.kwargs) -> list[T]:
        return self._counted(self._network.each(of, *args, **kw))

    def take_cost(self) -> tuple[float, int]:
        """The seconds and the bytes since the last call."""
        cost, self._seconds, self._bytes = (self._seconds, self._bytes), 0.0, 0
        return cost

    def refresh(self, z: Array, effort: Effort) -> tuple[Curvature, Array]:
        """Form P at z, and hand it to the nodes. Also gives two rows of figures in its metric:
        the most that each node's cost curves, and how much one of its rows does.
        """
        problem = self._problem
        with self._at(z):
            known = next(filter(None, (way.form(problem, self, effort) for way in PRECONDITIONERS)))
            query = UsePreconditioner(known.P, known.least_eigenvalue, known.smoothness is None)
            if (smoothness := known.smoothness) is None:
                smoothness = np.array(self._counted(self._network.ask(query))).T
            else:
                self._network.tell(query)
        return known, smoothness * problem.graph.nodes

    def exact(self, z: Array) -> Curvature:
        """The whole curvature at z, which changes nothing at the nodes."""
        with self._at(z):
            return whole(self._problem, self, self._problem.dtype)

    def decrement(self, z: Array, gradient: Array, known: Curvature | None) -> float:
        """gᵀ∇²F⁻¹g / 2 at z, by conjugate gradients that start from what is `known`.

        Where columns may be nearly collinear it takes the whole Hessian, if it can. That counts
        the directions that float32 cannot tell from collinear ones, too.
        """
        problem, size = self._problem, len(z)
        with self._at(z):
            fits = size <= MOST_PARAMETERS and 8 * problem.graph.nodes * size**2 <= MOST_BYTES
            if fits and not problem.is_well_posed:
                return whole(problem, self, "float64").bound(gradient)
            if known is None:
                diagonal = self.sum(Cost.diagonal) + problem.ridge
                P = LowRank.identity(size)._replace(
                    diagonal=1 / np.where(diagonal > 0, diagonal, np.inf)
                )
                known = Curvature(P, 1e-4, diagonal)
            return self._conjugate_gradients(gradient, known, 1e-2)[0]

    def newton_step(self, z: Array, gradient: Array, known: Curvature) -> Array:
        """∇²F⁻¹g at z, near which `known` was formed."""
        if known.is_whole:
            with one_blas_thread():
                return known.P.times(gradient)
        with self._at(z):
            return self._conjugate_gradients(gradient, known, 1e-4, _MOST_FOR_NEWTON)[1]

    def _conjugate_gradients(
        self, rest: Array, known: Curvature, share: float, most: int = _MOST_STEPS
    ) -> tuple[float, Array]:
        """The decrement and Newton's step, until what is left could add under this `share`."""
        direction, total, step = known.P.times(rest), 0.0, np.zeros(len(rest))
        square = float(rest @ direction)
        for _ in range(most):
            if not square / 2 / max(known.least_eigenvalue, 0.01) > total * share:
                break
            image = self.sum(Cost.curve, direction) + self._problem.ridge * direction
            if not (length := square / (direction @ image)) > 0:
                break
            total, rest = total + length * square / 2, rest - length * image
            step += length * direction
            solved, last = known.P.times(rest), square
            square = float(rest @ solved)
            direction = solved + square / last * direction
        return float(total), step

    @contextmanager
    def _at(self, z: Array) -> Iterator[None]:
        began = time.perf_counter()
        with one_blas_thread(), np.errstate(all="ignore"):
            self._network.move_to(z)
            yield
        self._seconds += time.perf_counter() - began

    def _counted(self, answers: list[T]) -> list[T]:
        self._bytes += sum(answer.nbytes for answer in answers if isinstance(answer, np.ndarray))
        return answers
