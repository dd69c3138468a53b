"""The variables of Algorithm 1 for a block of nodes."""

from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array, aligned_zeros


class State(NamedTuple):
    """Row i belongs to the block's node i. Below those rows, x, y and w have *ghost* rows, which
    hold what the block last heard from outside. Without tracking, w is g itself.
    """

    x: Array
    y: Array
    """The push-sum weights, as a column."""
    w: Array
    g: Array

    @classmethod
    def zeros(cls, nodes: int, ghosts: int, size: int, dtype: str, tracking: bool) -> "State":
        rows = nodes + ghosts
        g = aligned_zeros((nodes, size), dtype)
        w = aligned_zeros((rows, size), dtype) if tracking else g
        return cls(aligned_zeros((rows, size), dtype), np.ones((rows, 1), dtype), w, g)

    @property
    def tracking(self) -> bool:
        return self.w is not self.g

    @property
    def z(self) -> Array:
        nodes = len(self.g)
        return np.asarray(self.x[:nodes] / self.y[:nodes])
