"""What a node descends along: its w itself, or what a preconditioner or an optimiser makes of w."""

from pushsaga_ray.arrays import Array
from pushsaga_ray.gradients.state import State


class Direction:
    """The paper's choice, d = w. A subclass keeps an array `d` of its own, a row for each node."""

    def __init__(self, state: State) -> None:
        self.d = state.w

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
