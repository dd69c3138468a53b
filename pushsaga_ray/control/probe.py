"""The controller's questions to the nodes about curvature, with what they cost."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Concatenate

import numpy as np
from scipy.sparse import linalg

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.preconditioners.catalog import PRECONDITIONERS
from pushsaga_ray.control.preconditioners.curvature import MOST_BYTES, Curvature, Effort
from pushsaga_ray.control.preconditioners.whole import whole
from pushsaga_ray.models.cost import Cost, Costs, P, T
from pushsaga_ray.models.eigen import MOST_PARAMETERS
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.queries import UsePreconditioner
from pushsaga_ray.threads import one_blas_thread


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
            way = next(way for way in PRECONDITIONERS if way.suits(problem, effort))
            known = way.form(problem, self, effort)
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

    def decrement(self, z: Array, gradient: Array) -> float:
        """gᵀ∇²F⁻¹g / 2 at z: from the whole Hessian, or else by conjugate gradients.

        It counts the directions that float32 cannot tell from collinear ones, too.
        """
        size, ridge = len(z), self._problem.ridge
        with self._at(z):
            if size <= MOST_PARAMETERS and 8 * self._problem.graph.nodes * size**2 <= MOST_BYTES:
                return whole(self._problem, self, "float64").bound(gradient)
            diagonal = self.sum(Cost.diagonal) + ridge
            unit = np.where(diagonal > 0, diagonal, np.inf) ** -0.5

            def curve(v: Array) -> Array:
                return np.asarray(unit * (self.sum(Cost.curve, unit * v) + ridge * unit * v))

            hessian = linalg.LinearOperator((size, size), curve, dtype=float)
            step = linalg.cg(hessian, unit * gradient, rtol=1e-3, maxiter=200)[0]
            return float(abs((unit * gradient) @ step)) / 2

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
