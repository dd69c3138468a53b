"""Whoever watches a run's rows of metrics as they come."""

from collections.abc import Callable, Sequence

import numpy as np

from pushsaga_ray.metrics import Row


class Observer:
    def begin(self, history: Sequence[Row]) -> None:
        """With the rows that there are before any training: one, or those of a resumed run."""

    def observe(self, row: Row) -> bool:
        """Each further row once, also where a recovery repeats it. True stops the run."""
        return False

    def close(self) -> None: ...


class Callback(Observer):
    """`on_epoch`. Only True stops the run, and not whatever a call such as `write` returns."""

    def __init__(self, function: Callable[[dict[str, object]], object]) -> None:
        self._function = function

    def observe(self, row: Row) -> bool:
        answer = self._function(dict(row))
        return isinstance(answer, bool | np.bool_) and bool(answer)
