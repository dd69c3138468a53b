"""Local steps: a mixer that mixes only in every H-th round.

Between exchanges a node just descends, and its tracker follows its own gradients: w = g + c, where
the corrections c of all nodes add up to 0. At an exchange the nodes mix s, the mean of w over those
rounds times a gain, and Bs − s is added to c. That is K-GT (arXiv:2301.01313) with push-sum.
"""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.mixing.exchange import Exchanges
from pushsaga_ray.mixing.mixer import Mixer

GAIN = 0.25
"""Below 1, since a node's mean gradient lags a whole period. At 1, long steps diverge."""


class LocalSteps:
    """The links count exchanges, and so see the rounds H apart as consecutive ones."""

    def __init__(self, mixer: Mixer, steps: int) -> None:
        self._mixer, self._steps, self._count = mixer, steps, len(mixer.nodes)
        self._w: Array | None = None
        self.mean = np.zeros((self._count, 0))
        """s, so far."""

    def attach(self, y: Array, threads: int, d: Array) -> None:
        self._d = d[: self._count]
        self._mixer.attach(y, threads, d)

    def carry(self, name: str, v: Array) -> None:
        if name == "w":
            self._w, self.mean = v, np.zeros_like(v)
        self._mixer.carry(name, self.mean if name == "w" else v)

    def awake(self, k: int) -> Array | None:
        return self._mixer.awake(k // self._steps)

    def exchange(self, k: int, *arrays: Array, first_descend: float = 0.0) -> Exchanges:
        self._is_due, own = (k + 1) % self._steps == 0, slice(self._count)
        if self._w is not None and any(v is self._w for v in arrays):
            self.mean[own] += self._w[own] * (GAIN / self._steps)
        if self._is_due:
            sent = (self.mean if v is self._w else v for v in arrays)
            yield from self._mixer.exchange(k // self._steps, *sent, first_descend=first_descend)

    def mix(self, v: Array, first_descend: float = 0.0, then_descend: float = 0.0) -> None:
        own = slice(self._count)
        if not self._is_due:
            if alpha := first_descend + then_descend:
                v[own] -= alpha * self._d
        elif v is self._w:
            v[own] -= self.mean[own]
            self._mixer.mix(self.mean)
            v[own] += self.mean[own]
            self.mean[:] = 0
        else:
            self._mixer.mix(v, first_descend, then_descend)
