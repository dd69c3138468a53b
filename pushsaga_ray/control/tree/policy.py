"""The driver's side of Tree-SAGA. It hears a few numbers from the root, and no vector."""

import math
from dataclasses import asdict, replace

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.control.policy import StepPolicy
from pushsaga_ray.control.state import Diagnosis
from pushsaga_ray.control.tree.root import Report
from pushsaga_ray.control.tree.rounds import TreeRounds
from pushsaga_ray.control.tree.survey import Question, answer_of
from pushsaga_ray.control.tree.surveying import spacing
from pushsaga_ray.methods.tree_saga import delay
from pushsaga_ray.mixing.timetable import Timetable
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.network import Measurement, Tally, norm
from pushsaga_ray.node.queries import Call, EachNode

_GAIN = 0.65
"""c. Where every gradient is a whole T late, the steps are stable up to π / 2."""


class RootSteps(StepPolicy):
    """A row of metrics is the root's last survey, which is as old as the trees are deep."""

    is_last_resort = True

    def first_point(self) -> Measurement:
        """The mean length of the nodes' gradients stands for that of their mean, from above."""
        problem, network, z = self.problem, self.context.network, self.context.first_point()
        network.call(Call(Block.start, z, 0))
        loss, length, correct = np.sum(network.ask(_AtStart()), axis=0).tolist()
        n = problem.graph.nodes
        objective, rest, _ = problem.with_penalty(z, loss / n, 0 * z)
        length = length / n + norm(rest)
        bound = length**2 / (2 * problem.mu)
        self._report = Report(objective, length, bound, correct=correct)
        return self._measurement()

    def begin(self, at: Measurement) -> None:
        problem, given = self.problem, self.spec.step
        automatic = float(f"{_GAIN / delay(problem.links, problem.batches):.2g}")
        self.context.state.step = automatic if isinstance(given, str) else given
        self._table = Timetable(problem.links, -1)

    def collect(self) -> Tally:
        return self.context.network.tally()

    def measure(self, tally: Tally, refill: bool) -> Measurement:
        (report,) = filter(None, self.context.network.call(Call(_report)))
        if report.retreats > self._report.retreats:
            self.context.network.note(
                f"The step proved too long. The root goes back to its best point, with "
                f"1/{2**report.retreats} of the first step."
            )
        if report.objective != math.inf or report.diagnosis:  # or else it has heard nothing yet
            self._report = report
        return self._measurement()

    def in_full(self, now: Measurement | None) -> Measurement:
        network = self.context.network
        return network.measure(network.iterates().points)

    def update(self, epoch: int, k: int, now: Measurement) -> Diagnosis | None:
        state = self.context.state
        state.best_objective = min(state.best_objective, now.objective)
        return self._report.diagnosis

    def shorten(self, epoch: int, k: int, diagnosis: Diagnosis) -> None:
        """The root has tried that."""

    def gap_bound(self, now: Measurement, tolerance: float) -> float | None:
        return self._report.bound if self.problem.is_convex else None

    def recedes(self, epoch: int, now: Measurement, tolerance: float) -> bool:
        is_end = self._report.bound <= tolerance or self._report.diagnosis
        return bool(is_end) and not self.context.network.optimum().attained

    def next_update(self, epoch: int) -> int:
        """The first by whose end the root has the answer to another survey."""
        if not self.spec.chooses_rows:
            return super().next_update(epoch)
        while self._table.end < self.context.rounds_in(epoch):
            self._table = self._table.following(spacing(self.problem))
        return max(math.ceil((self._table.end + 1) / self.context.rounds_an_epoch), epoch + 1)

    def summary(self) -> dict[str, bool | int | str]:
        trees, batches = self.problem.links.trees, int(self.context.batches.max())
        return {
            "preconditioned": self.spec.is_preconditioned,
            "rank": self._report.rank,
            "batches": batches,
            "root": self.problem.graph.names[trees.root],
            "depth": trees.depth,
        }

    def saved(self) -> tuple[Json, dict[str, Array]]:
        return {"report": asdict(self._report), "survey": self._table.start}, {}

    def restore(self, values: Json, arrays: dict[str, Array]) -> None:
        self._report = Report(**values["report"])
        self._table = Timetable(self.problem.links, values["survey"])

    @property
    def floor(self) -> float:
        return self._report.floor

    @property
    def is_proven(self) -> bool:
        return self._report.is_proven

    @property
    def graph_rounds(self) -> float:
        """How fast the graph mixes does not matter."""
        return 0.0

    def _measurement(self) -> Measurement:
        report, unknown = self._report, np.zeros(0)
        return Measurement(
            z=unknown,
            objective=report.objective,
            gradient=np.array([report.gradient_norm]),
            curvature=unknown,
            consensus_error=report.consensus_error,
            separates=self.problem.is_separated_by(report.correct),
            tracked=unknown,
        )


class _AtStart(EachNode[tuple[float, float, float]]):
    """Each node's loss, the length of its gradient, and the rows that it gets right."""

    def run(self, block: Block) -> list[tuple[float, float, float]]:
        answers = (
            answer_of(block, i, Question(z, False, z[:0]), z, None)
            for i, z in enumerate(block.method.z)
        )
        return [(a.loss, norm(a.gradient), a.correct) for a in answers]


def _report(block: Block) -> Report | None:
    assert isinstance(block.method, TreeRounds)
    return replace(block.method.root.report) if block.method.root else None
