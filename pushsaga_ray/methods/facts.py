"""What a method's automatic step is told about the problem and the graph."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pushsaga_ray.arrays import Array

Polynomial = Callable[[Array, Array], Sequence[Array | float]]
"""From an eigenvalue of the weights and the load αh, to coefficients from the highest power."""

_LOADS = 2.0 ** np.arange(-30, 1, 0.125)
_MARGIN = 1.2
"""On the curvature, since the nodes' costs are neither alike nor quadratic."""


@dataclass(frozen=True)
class Facts:
    """Curvatures are estimates of the Hessian's largest eigenvalue at the present point.

    >>> from pushsaga_ray.methods.baselines.push_pull import PushPull
    >>> class Careful(PushPull):
    ...     def automatic_step(self, facts):
    ...         return 0.1 / facts.node_curvature
    """

    batch_curvature: float
    """Of a mini-batch."""
    node_curvature: float
    """Of the steepest node's cost."""
    curvature: float
    """Of F."""
    mu: float
    """The strong convexity of F."""
    eigenvalues: Array
    """Of the push weights, without the 1; of W if the method's `network` is "balanced"."""
    weights: Array
    """Each node's push-sum weight y in the long run; all 1 on a balanced graph."""
    period: int
    """The rounds until the graph repeats. The eigenvalues are those of that many rounds."""
    rounds_an_epoch: float
    push_sum_step: Callable[..., float]
    """`(order="cta", tracking=True)`: the step of Algorithm 1 with the method's estimator."""

    def fastest_step(
        self, polynomial: Polynomial, curvature: float, accelerated: bool = False
    ) -> float:
        """The step at which the slower of descent and consensus is fastest.

        If every node has the cost ½hz², a round multiplies a disagreement by the roots of
        `polynomial`. The nodes' mean descends at the rate αμ, or √(αμ) if `accelerated`.
        """
        steps = _LOADS / (_MARGIN * curvature * self.period)
        descent = np.sqrt(steps * self.mu) if accelerated else steps * self.mu
        consensus = _rates(polynomial, self.eigenvalues.astype(complex).tobytes()) / self.period
        return float(steps[np.argmax(np.minimum(descent, consensus))])


@functools.lru_cache(8)
def _rates(polynomial: Polynomial, eigenvalues: bytes) -> Array:
    """For each load, one minus the largest root over all eigenvalues."""
    modes = np.frombuffer(eigenvalues, complex)
    modes = np.unique(modes[modes.imag >= 0].round(9))  # a conjugate has the same radius
    modes, loads = np.broadcast_arrays(modes, _LOADS[:, None])
    first, *rest = polynomial(modes, loads)
    companion = np.zeros((*modes.shape, len(rest), len(rest)), complex) + np.eye(len(rest), k=-1)
    for power, coefficient in enumerate(rest):
        companion[..., 0, power] = -coefficient / first
    return np.asarray(1 - np.abs(np.linalg.eigvals(companion)).max(axis=(1, 2), initial=0))
