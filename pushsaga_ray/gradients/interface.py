"""What a round asks of a block's gradients, whatever the model."""

from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from pushsaga_ray.arrays import Array

if TYPE_CHECKING:
    from pushsaga_ray.models.rows import Rows, Shards

Estimator = Literal["full", "sampled", "saga", "svrg", "sarah"]


class Evaluation(NamedTuple):
    """Means over each node's rows at one point, without the penalty. A row for each node."""

    loss: Array
    gradient: Array
    curvature: Array
    """Of the loss with respect to the scores."""
    correct: Array
    """Not a mean, but the number of rows that are classified correctly."""

    @classmethod
    def zeros(cls, nodes: int, size: int, dtype: DTypeLike) -> "Evaluation":
        loss, curvature, correct = np.zeros((3, nodes))
        return cls(loss, np.zeros((nodes, size), dtype), curvature, correct)


class Tested(NamedTuple):
    """An entry for each test row."""

    weights: Array
    """0 for a row whose label was not trained on."""
    losses: Array
    """Weighted. A loss of whole batches is entered at their first rows."""
    scores: Array
    """The only score, or the log-odds of the second class against the first."""
    correct: Array
    """1 or 0; and -1 for a row that the loss ignores."""
    pairs: Array
    concordant: Array
    """Of times to an event: the pairs whose order is known, and those that the scores get right."""

    @classmethod
    def zeros(cls, rows: int) -> "Tested":
        return cls(*np.zeros((6, rows)))


class Gradients(Protocol):
    def compile(self) -> None:
        """Do now what would otherwise slow the first round down."""

    def estimate(self, k: int, first: bool = False, awake: Array | None = None) -> None:
        """Form g⁺ with the sample of round k, and add g⁺ − g to w. `first` fills the memory.

        With the mask `awake`, the other nodes are left as they are.
        """

    def evaluate(
        self, z: Array, rows: "Rows", shards: "Shards", refill: bool = False
    ) -> Evaluation:
        """With `refill`, the gradients that it takes may become the estimator's older ones."""

    def memory(self) -> dict[str, list[Array]]:
        """What a checkpoint must hold, as views for each node."""
