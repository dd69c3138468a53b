"""The step in each round."""

import math
from typing import NamedTuple


class Schedule(NamedTuple):
    step: float
    decay: float = 0.0
    warmup: int = 0
    """The rounds over which the step rises to its full length."""
    horizon: int = 0
    """The round at which a cosine has brought it to zero; 0 for none."""

    def at(self, k: int) -> float:
        step = self.step / (1 + self.decay * k)
        if k < self.warmup:
            return step * (k + 1) / self.warmup
        if self.horizon:
            step *= math.cos(math.pi / 2 * (k - self.warmup) / (self.horizon - self.warmup)) ** 2
        return step
