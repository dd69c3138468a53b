"""The paper's two-layer network. See `linear.py` for what a compiled model provides."""

import math
from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.compiled import method
from pushsaga_ray.models.rows import Four, Rows, dot


class Mlp(NamedTuple):
    """z is W₁ (hidden × inputs) and then W₂ (outputs × (hidden + 1)), biases in the last column.

    A row a has the gradient (δ ⊗ a, slopes ⊗ [h, 1]), with h the hidden layer and δ the slopes
    before its activation. The factors are slopes, h and δ: outputs + 2 × hidden numbers.
    """

    inputs: int
    outputs: int
    loss: int
    hidden: int
    relu: bool

    @property
    def size(self) -> int:
        return self.hidden * self.inputs + self.outputs * (self.hidden + 1)

    @property
    def factors(self) -> int:
        return self.outputs + 2 * self.hidden

    def start(self, seed: int) -> Array:
        return np.random.default_rng([seed, 2]).normal(0, 0.1, self.size)

    def layers(self, z: Array) -> tuple[Array, Array]:
        first, second = np.split(z, [self.hidden * self.inputs])
        return first.reshape(self.hidden, -1), second.reshape(self.outputs, -1)

    def intercepts(self) -> Array:
        return np.concatenate([W[:, -1] for W in self.layers(np.arange(self.size))])

    def scores(self, z: Array, A: Matrix) -> Array:
        W1, W2 = self.layers(z)
        before = A @ W1.T
        h = np.maximum(before, 0) if self.relu else 0.5 + 0.5 * np.tanh(before / 2)
        return np.asarray(h @ W2[:, :-1].T + W2[:, -1])

    @method
    def output_row(self, c: int) -> int:
        """Where row c of W₂ begins in z."""
        return self.hidden * self.inputs + c * (self.hidden + 1)

    @method
    def forward(self, rows: Rows, r: int, x: Array, scale: float, f: Array) -> None:
        h = f[self.outputs : self.outputs + self.hidden]
        for u in range(self.hidden):
            before = scale * rows.times(r, x[u * self.inputs : (u + 1) * self.inputs])
            h[u] = max(before, 0.0) if self.relu else 1 / (1 + math.exp(-before))
        for c in range(self.outputs):
            weights = x[self.output_row(c) :]
            f[c] = scale * (dot(h, weights) + weights[self.hidden])

    @method
    def backward(self, x: Array, scale: float, f: Array) -> None:
        h, delta = f[self.outputs : self.outputs + self.hidden], f[self.outputs + self.hidden :]
        for u in range(self.hidden):
            delta[u] = 0
        for c in range(self.outputs):
            weights, slope = x[self.output_row(c) :], f[c]
            for u in range(self.hidden):
                delta[u] += slope * weights[u]
        for u in range(self.hidden):
            delta[u] *= scale * (1.0 * (h[u] > 0) if self.relu else h[u] * (1 - h[u]))

    @method
    def add_change(self, rows: Rows, r: int, new: Array, old: Array, out: Array) -> None:
        h_new, h_old = new[self.outputs :], old[self.outputs :]
        for u in range(self.hidden):
            delta = h_new[self.hidden + u] - h_old[self.hidden + u]
            rows.add_to(r, delta, out[u * self.inputs : (u + 1) * self.inputs])
        for c in range(self.outputs):
            weights, slope_new, slope_old = out[self.output_row(c) :], new[c], old[c]
            for u in range(self.hidden):
                weights[u] += slope_new * h_new[u] - slope_old * h_old[u]
            weights[self.hidden] += slope_new - slope_old

    @method
    def forward_four(self, rows: Rows, four: Four, z: Array, f: Array) -> None:
        for q in range(4):
            self.forward(rows, four[q], z, 1.0, f[q])

    @method
    def add_four(self, rows: Rows, four: Four, f: Array, zeros: Array, out: Array) -> None:
        for q in range(4):
            self.add_change(rows, four[q], f[q], zeros, out)
