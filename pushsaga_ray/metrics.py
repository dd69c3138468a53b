"""A row of metrics.csv, and the ways in which a run can end."""

from typing import Literal, NotRequired, TypedDict

Status = Literal[
    "converged", "finished", "stalled", "stopped", "diverged", "interrupted", "unfinished"
]


class Figures(TypedDict):
    """Of a point."""

    objective: float
    gap: float | None
    gradient_norm: float
    consensus_error: float
    test_accuracy: float | None


class Row(Figures):
    epoch: int
    round: int
    seconds: float
    bytes_sent: int
    gradient_evaluations: int
    gap_bound: NotRequired[float | None]
    test_loss: NotRequired[float | None]
    test_auc: NotRequired[float | None]
