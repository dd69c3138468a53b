"""What a node descends along: its w itself, or what a preconditioner or an optimiser makes of w."""

from typing import TYPE_CHECKING

from pushsaga_ray.arrays import Array
from pushsaga_ray.gradients.state import State

if TYPE_CHECKING:
    from pushsaga_ray.methods.preconditioner import Preconditioner


class Direction:
    """The paper's choice, d = w. A subclass keeps an array `d` of its own, a row for each node."""

    P: "Preconditioner | None" = None
    """Where d = Pw."""
    mu = 0.0
    """The strong convexity in the metric of P."""

    def __init__(self, state: State, threads: int = 1) -> None:
        self.d = state.w

    def use(self, P: "Preconditioner", mu: float) -> None:
        """Descend in the metric of P from now on."""
        raise NotImplementedError

    def start(self, z: Array) -> None:
        """Every node starts afresh from z."""

    def reported(self, z: Array) -> Array:
        """The nodes' estimates, given their z."""
        return z

    def update(self, k: int, alpha: float) -> None:
        """Form d from w, before round k takes the step −αd."""

    def memory(self) -> dict[str, list[Array]]:
        """What a checkpoint must hold, as views for each node. A fresh start fills it with 0."""
        return {}
