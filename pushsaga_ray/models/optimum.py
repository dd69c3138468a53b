"""F* by Newton's method in NumPy, sharing nothing with the kernels whose gap it measures."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse import linalg

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.errors import RunError
from pushsaga_ray.models.linear import Linear
from pushsaga_ray.models.losses import LOGISTIC, SQUARED


class Cost:
    """Σ weight × loss over some rows, with its derivatives."""

    def __init__(self, model: Linear, A: Matrix, labels: Array, weights: Array) -> None:
        self._model, self._A = model, A.astype(float, copy=False)
        self._labels, self._weights = labels[:, None], weights[:, None]

    def expand(self, z: Array) -> tuple[float, Array]:
        """The value and the gradient at z, which becomes the point of `curve`."""
        scores, labels = self._model.scores(z, self._A), self._labels
        if self._model.loss == SQUARED:
            losses, slopes = (scores - labels) ** 2 / 2, scores - labels
        elif self._model.loss == LOGISTIC:
            self._p = special.expit(scores)
            losses, slopes = np.logaddexp(0, (1 - 2 * labels) * scores), self._p - labels
        else:
            logs = special.log_softmax(scores, axis=1)
            is_label, self._p = labels == np.arange(scores.shape[1]), np.exp(logs)
            losses, slopes = -logs[is_label][:, None], self._p - is_label
        return math.fsum((self._weights * losses).ravel()), self._pull_back(slopes)

    def curve(self, v: Array) -> Array:
        """The Hessian times v."""
        change = self._model.scores(v, self._A)
        if self._model.loss == LOGISTIC:
            change *= self._p * (1 - self._p)
        elif self._model.loss != SQUARED:
            change = self._p * (change - (self._p * change).sum(axis=1, keepdims=True))
        return self._pull_back(change)

    def _pull_back(self, slopes: Array) -> Array:
        return np.asarray((self._weights * slopes).T @ self._A).ravel()


def minimum(ask: Callable[[str, Array], Sequence[Any]], penalty: Array) -> float:
    """The least value of Σ costs + ½ Σ penalty × z². `ask` calls a method of every `Cost`."""

    def expand(z: Array) -> tuple[float, Array]:
        values, gradients = zip(*ask("expand", z), strict=True)
        return math.fsum([*values, *(penalty * z * z / 2)]), sum(gradients) + penalty * z

    z = np.zeros(len(penalty))
    hessian = linalg.LinearOperator(
        (len(z), len(z)), lambda v: sum(ask("curve", v)) + penalty * v, dtype=float
    )
    value, gradient = expand(z)
    resolution, first_norm = 1e-19 * value, np.linalg.norm(gradient)
    for _ in range(200):
        norm = np.linalg.norm(gradient)
        if norm <= 1e-15 * first_norm:
            return value
        accuracy = np.clip(math.sqrt(norm / first_norm), 1e-3, 0.1)
        direction, _ = linalg.cg(hessian, -gradient, rtol=accuracy, maxiter=20 * len(z))
        decrement = -gradient @ direction
        if decrement <= resolution:
            return value
        for length in 0.5 ** np.arange(40):
            new_value, new_gradient = expand(z + length * direction)
            if new_value <= value * (1 + 1e-15) - 1e-4 * length * decrement:
                break
        z, value, gradient = z + length * direction, new_value, new_gradient
    raise RunError("The solver for F* did not converge. Raise --l2, or pass --no-optimum.")
