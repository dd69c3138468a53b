"""The interface of a step policy: the part that chooses the step, the batches and P."""

from abc import ABC, abstractmethod

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.control.preconditioners.curvature import Curvature
from pushsaga_ray.control.state import Context, Diagnosis
from pushsaga_ray.node.network import Measurement, Tally


class StepPolicy(ABC):
    refills = False
    """Whether the pass that measures a point also renews the nodes' tables there."""
    is_last_resort = False
    """Whether a run ends once it has no shorter step left, or goes on with the plain policy."""
    curvature: Curvature | None = None
    """What it knows of ∇²F, if anything."""

    def __init__(self, context: Context) -> None:
        self.context, self.problem, self.spec = context, context.problem, context.spec

    @abstractmethod
    def first_point(self) -> Measurement: ...

    @abstractmethod
    def begin(self, at: Measurement) -> None:
        """Choose the first step."""

    @abstractmethod
    def update(self, epoch: int, k: int, now: Measurement) -> Diagnosis | None:
        """Take in the point after round k, keep it if it is the best, and say what is wrong."""

    @abstractmethod
    def shorten(self, epoch: int, k: int, diagnosis: Diagnosis) -> str | None:
        """For the guard. Gives what else has changed, or None if it has no shorter step left."""

    @abstractmethod
    def gap_bound(self, now: Measurement, tolerance: float) -> float | None: ...

    @abstractmethod
    def recedes(self, epoch: int, now: Measurement, tolerance: float) -> bool:
        """Whether it has found that the loss falls for ever."""

    @abstractmethod
    def saved(self) -> tuple[Json, dict[str, Array]]:
        """What a checkpoint must hold: JSON, and arrays."""

    @abstractmethod
    def restore(self, values: Json, arrays: dict[str, Array]) -> None: ...

    def collect(self) -> Tally:
        """What it wants of the nodes after some rounds."""
        return self.context.network.iterates()

    def measure(self, tally: Tally, refill: bool) -> Measurement:
        return self.context.network.measure(tally.points, refill)

    def in_full(self, now: Measurement | None) -> Measurement | None:
        """At a run's end: the measurement at the model, with its vectors. Usually just `now`."""
        return now

    def summary(self) -> dict[str, bool | int | str]:
        if not self.spec.is_preconditioned:
            return {"preconditioned": False}
        known, batches = self.curvature, int(self.context.batches.max())
        rank = known.P.rank if known else 0
        return {"preconditioned": bool(known), "rank": rank, "batches": batches}

    def next_update(self, epoch: int) -> int:
        return (epoch // self.spec.evaluate_every + 1) * self.spec.evaluate_every

    def next_row(self, epoch: int) -> int:
        """Of metrics. A row that is no update changes nothing, unless the run has diverged."""
        return self.next_update(epoch)

    @property
    def floor(self) -> float | None:
        """The bound below which rounding hides all progress, if there is a bound."""
        return None

    @property
    def is_proven(self) -> bool:
        """Whether it vouches for its last bound, which the stopping rule then need not check."""
        return False

    @property
    def graph_rounds(self) -> float:
        """About how many rounds this graph needs for the easiest of problems."""
        return self.context.gossip_rounds
