"""Logistic, softmax and ridge regression.

A compiled model describes a row's gradient by a few *factors*, which is all that a SAGA table
needs to keep. `forward` writes the scores into the first `outputs` factors, the loss turns them
into slopes, `backward` completes the rest, and `add_change` expands factors into a gradient.
Kernels pass the point as x and scale = 1 / y, so that z = x / y is never stored. A pass over all
rows takes four at a time, so that it reads a long z a quarter as often.
"""

from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.compiled import method
from pushsaga_ray.models.rows import Four, Rows


class Linear(NamedTuple):
    """z is an outputs × inputs matrix. A row a has the gradient slopes ⊗ a."""

    inputs: int
    outputs: int
    loss: int

    @property
    def size(self) -> int:
        return self.inputs * self.outputs

    @property
    def factors(self) -> int:
        return self.outputs

    def start(self, seed: int) -> Array:
        return np.zeros(self.size)

    def intercepts(self) -> Array:
        """The entries of z that multiply a constant input."""
        return np.arange(self.inputs - 1, self.size, self.inputs)

    def scores(self, z: Array, A: Matrix) -> Array:
        return np.asarray(A @ z.reshape(self.outputs, self.inputs).T)

    @method
    def forward(self, rows: Rows, r: int, x: Array, scale: float, f: Array) -> None:
        for c in range(self.outputs):
            f[c] = scale * rows.times(r, x[c * self.inputs : (c + 1) * self.inputs])

    @method
    def backward(self, x: Array, scale: float, f: Array) -> None:
        """The slopes are the only factors."""

    @method
    def add_change(self, rows: Rows, r: int, new: Array, old: Array, out: Array) -> None:
        """out += the gradient with the factors `new`, minus the one with the factors `old`."""
        for c in range(self.outputs):
            rows.add_to(r, new[c] - old[c], out[c * self.inputs : (c + 1) * self.inputs])

    @method
    def forward_four(self, rows: Rows, four: Four, z: Array, f: Array) -> None:
        """`forward` for each, into its row of f."""
        for c in range(self.outputs):
            rows.times_four(four, z[c * self.inputs : (c + 1) * self.inputs], f[:, c])

    @method
    def add_four(self, rows: Rows, four: Four, f: Array, zeros: Array, out: Array) -> None:
        """out += the gradients with the factors in the rows of f."""
        for c in range(self.outputs):
            rows.add_four_to(four, f[:, c], out[c * self.inputs : (c + 1) * self.inputs])
