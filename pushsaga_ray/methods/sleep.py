"""A sleeping node takes no step. That it neither sends nor hears is a matter of its links."""

from collections.abc import Callable
from itertools import compress

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.methods.direction import Direction


class Resting(Direction):
    """Another direction for the nodes that are awake, and 0 for the others."""

    def __init__(
        self, direction: Direction, awake: Callable[[int], Array | None], nodes: int
    ) -> None:
        self._direction, self._awake = direction, awake
        self.d = np.zeros_like(direction.d[:nodes])

    def update(self, k: int, alpha: float) -> None:
        awake = self._awake(k)
        assert awake is not None
        memory = self._direction.memory().values()
        kept = [(view, view.copy()) for views in memory for view in compress(views, ~awake)]
        self._direction.update(k, alpha)
        for view, before in kept:
            view[...] = before
        self.d[:] = 0
        np.copyto(self.d, self._direction.d[: len(self.d)], where=awake[:, None])
