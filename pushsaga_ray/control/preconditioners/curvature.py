"""What a preconditioner knows of ∇²F, and the interface of the ways to form one."""

from typing import NamedTuple, Protocol

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.methods.preconditioner import Preconditioner
from pushsaga_ray.models.cost import Costs
from pushsaga_ray.node.problem import Problem

MOST_BYTES = 400e6
"""Of all nodes' answers to one question."""


class Curvature(NamedTuple):
    P: Preconditioner
    least_eigenvalue: float
    """Of P∇²F, from below."""
    diagonal: Array
    """Of ∇²F."""
    smoothness: Array | None = None
    """Two rows in the metric of P, if they came for free: see `Cost.smoothness`."""
    is_estimate: bool = False
    """Whether `least_eigenvalue` is only a guess."""

    @property
    def is_whole(self) -> bool:
        return self.P.rank == len(self.diagonal) and not self.is_estimate

    @np.errstate(all="ignore")
    def bound(self, gradient: Array) -> float:
        """On F − F*: half the squared Newton decrement, gᵀ∇²F⁻¹g, from above."""
        return abs(self.P.square(gradient)) / self.least_eigenvalue / 2

    def floor(self, z: Array, step: float, scale: float, dtype: str) -> float:
        """The bound below which rounding hides all progress, for a loss of this `scale`.

        z − αPw rounds away any step below ε|z|, and P magnifies the gradient's rounding.
        """
        size = np.sum(self.diagonal * (z**2 / step**2 + self.P.spread() * scale))
        return float((10 * np.finfo(dtype).eps) ** 2 * size / self.least_eigenvalue)


class Effort(NamedTuple):
    """How much a preconditioner may cost, going by how the run has fared."""

    rank: int
    """The directions that P may know."""
    may_sample: bool
    """Whether some rows may stand for all."""
    earlier: Curvature | None
    """What it may build on."""


class Preconditioning(Protocol):
    def form(self, problem: Problem, costs: Costs, effort: Effort) -> Curvature | None:
        """At the point that the `costs` were last moved to. None if it does not suit."""
