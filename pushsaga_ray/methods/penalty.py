"""The part of the objective that is not smooth. The smooth μ/2 ‖z‖² is fused into the gradients."""

from abc import ABC, abstractmethod

from pushsaga_ray.arrays import Array
from pushsaga_ray.gradients.state import State
from pushsaga_ray.methods.direction import Direction


class Penalty(ABC):
    """A convex R(z), which the nodes heed by a proximal step. It spares the intercepts: `applies`
    is 1 for each other entry of z, and 0 for those.

    >>> from pushsaga_ray.methods.proximal import Lasso
    >>> import pushsaga_ray as ps
    >>> result = ps.run(classes=(0, 1), penalty=Lasso(0.01), actors="none", quiet=True)
    >>> bool((result.model.z == 0).any())
    True
    """

    has_metric = False
    """Whether its direction can `use` a preconditioner."""

    @abstractmethod
    def value(self, z: Array, applies: Array) -> float: ...

    @abstractmethod
    def least_subgradient(self, gradient: Array, z: Array, applies: Array) -> Array:
        """Of R plus a smooth part with this `gradient`. It is 0 only at the optimum."""

    @abstractmethod
    def direction(self, applies: Array, state: State, threads: int) -> Direction:
        """d = (x − y·u) / α, where u is the prox of αR at z − αw/y."""
