"""Each node's own copy of the buffers that change in training, such as BatchNorm's statistics."""

import numpy as np

from pushsaga_ray.arrays import Array


class Buffers:
    """They learn from a batch once its gradient has made a step, as in a plain loop.

    Until then, what they will become is `pending`. An estimator that takes several gradients in
    a round leaves the last one's there.
    """

    def __init__(self, given: Array, nodes: int) -> None:
        self._given = self.pooled = given
        self.current, self.pending = np.tile(given, (2, nodes, 1))
        self._turn = np.zeros((nodes, 1), np.int64)
        """One more than the round of `pending`; 0 at a fresh start."""

    def begin(self, k: int) -> None:
        """Before the gradients of round k."""
        if not self._turn.any():
            self.current[:] = self._given
        elif self._turn[0, 0] != k + 1:
            self.current[:] = self.pending
        self._turn[:] = k + 1

    def memory(self) -> dict[str, list[Array]]:
        named = {"buffers": self.current, "buffers_next": self.pending, "buffers_turn": self._turn}
        return {name: list(rows) for name, rows in named.items() if self._given.size}
