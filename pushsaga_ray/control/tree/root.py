"""The root of Tree-SAGA: it steps, forms P, bounds the gap, and goes back if a step is too long."""

import json
import math
from dataclasses import asdict, dataclass

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.preconditioners.curvature import Curvature
from pushsaga_ray.control.state import Diagnosis
from pushsaga_ray.control.tree.gauges import Gauge
from pushsaga_ray.control.tree.survey import Answer, Question
from pushsaga_ray.gradients.state import State
from pushsaga_ray.methods.direction import Direction
from pushsaga_ray.methods.preconditioner import LowRank, Preconditioned
from pushsaga_ray.node.network import norm
from pushsaga_ray.node.problem import Problem

_PATIENCE = 3
"""The surveys without a better point that make a stall."""
_MOST_RETREATS = 10


@dataclass
class Report:
    """What the root knows from its last survey. It is all that the driver hears of a run."""

    objective: float = math.inf
    gradient_norm: float = math.inf
    bound: float = math.inf
    is_proven: bool = False
    """Whether the bound on the gap needs no check."""
    floor: float = 0.0
    consensus_error: float = 0.0
    correct: float = 0.0
    rank: int = 0
    diagnosis: Diagnosis | None = None
    retreats: int = 0


@dataclass
class _State:
    first_objective: float = math.inf
    best_objective: float = math.inf
    best_bound: float = math.inf
    misses: int = 0
    """The surveys since the best point last changed."""
    share: float = 1.0
    """Of the step that it takes."""
    waits: bool = True
    """Whether the sums that it hears may still stem from before its start, or its last retreat."""
    has_told: bool = True
    """Whether the present question tells the nodes of that start."""


class Root:
    """P only ever changes at the best point so far."""

    def __init__(self, problem: Problem, gauge: Gauge) -> None:
        self._problem, self._gauge = problem, gauge
        at = self._at = State.zeros(1, 0, problem.model.size, problem.dtype, tracking=True)
        if problem.penalty:
            self._direction = problem.penalty.direction(problem.penalized, at, 1)
        else:
            kind = Preconditioned if problem.control.is_preconditioned else Direction
            self._direction = kind(at, 1)
        self.start(at.x[0])

    def start(self, z: Array) -> None:
        self.report, self._state, self._best = Report(), _State(), np.array(z, float)
        self._known: Curvature | None = None

    def step(self, k: int, alpha: float, z: Array, total: Array) -> Array:
        """The next z, from the sum of the nodes' estimates."""
        if self._state.waits or self._known is None:
            return self._best
        problem, at, direction = self._problem, self._at, self._direction
        alpha *= self._state.share
        if not problem.control.is_preconditioned:
            alpha /= float(self._known.diagonal[0])
        at.x[0], at.w[0] = z, total / problem.graph.nodes + problem.ridge * z
        direction.update(k, alpha)
        return np.asarray(direction.reported(at.x - alpha * direction.d)[0])

    def question(self, k: int, z: Array) -> Question:
        own = self._state
        restarts, own.has_told = not own.has_told, True
        return Question(z, restarts, self._gauge.probes(self._known, k))

    def hear(self, question: Question, answer: Answer) -> None:
        problem, own, z, n = self._problem, self._state, question.z, self._problem.graph.nodes
        objective, gradient, _ = problem.with_penalty(z, answer.loss / n, answer.gradient / n)
        known, own.waits = None, False
        if math.isfinite(objective + norm(gradient) + answer.curvature.sum()):
            known = self._gauge.curvature(answer.curvature, question.probes)
        bound = (
            math.inf
            if known is None
            else (known if self._known is None else self._known).bound(gradient)
        )
        diagnosis = None
        if known and self._is_better(objective, bound):
            self._keep(z, objective, known.bound(gradient), known)
        else:
            own.misses += 1
            diagnosis = self._diagnosis(objective, bound)
        may_retreat = problem.control.step == "auto" and self.report.retreats < _MOST_RETREATS
        if may_retreat and diagnosis in ("diverged", "oscillating"):
            self.report.retreats += 1
            own.share, own.misses, own.waits, own.has_told = own.share / 2, 0, True, False
            return
        self.report = Report(
            objective,
            norm(gradient),
            known.bound(gradient) if known else math.inf,
            bool(known and not known.is_estimate),
            self.report.floor,
            math.sqrt(answer.distance / n),
            answer.correct,
            known.P.rank if known else 0,
            diagnosis,
            self.report.retreats,
        )

    def memory(self) -> dict[str, Array]:
        text = json.dumps([asdict(self._state), asdict(self.report)])
        arrays = {"root": np.frombuffer(text.encode(), np.uint8).copy(), "best": self._best}
        if self._known is None:
            return arrays
        P, least, diagonal, *_ = self._known
        parts = {f"P.{name}": np.array(part) for name, part in P._asdict().items()}
        return arrays | parts | {"least": np.array(least), "diagonal": diagonal}

    def restore(self, saved: dict[str, Array]) -> None:
        state, report = json.loads(saved["root"].tobytes())
        self.start(saved["best"])
        self._state, self.report = _State(**state), Report(**report)
        if "least" in saved:
            diagonal, G, signs, classes = (np.array(saved[f"P.{n}"]) for n in LowRank._fields)
            P = LowRank(diagonal, G, signs, int(classes))
            self._use(Curvature(P, float(saved["least"]), np.array(saved["diagonal"])))

    def _is_better(self, objective: float, bound: float) -> bool:
        """Near the optimum the objective's change is rounding, and the bound decides."""
        own = self._state
        rise = objective - own.best_objective
        if self._known is None or rise < -1e-13 * abs(own.best_objective):
            return True
        return bound < 0.9 * own.best_bound and rise <= 1e-6 * abs(own.first_objective)

    def _keep(self, z: Array, objective: float, bound: float, known: Curvature) -> None:
        own, problem = self._state, self._problem
        if self._known is None:
            own.first_objective = objective
        self._best, own.best_objective, own.best_bound, own.misses = z.copy(), objective, bound, 0
        # The rounding of z limits the last steps, which are as short as one over the depth.
        step = own.share / (problem.links.trees.depth + 2)
        self.report.floor = known.floor(z, step, abs(own.first_objective), problem.dtype)
        self._use(known)

    def _use(self, known: Curvature) -> None:
        self._known = known
        if self._problem.control.is_preconditioned:
            self._direction.use(known.P, known.least_eigenvalue)

    def _diagnosis(self, objective: float, bound: float) -> Diagnosis | None:
        """Where the root can shorten its step, a fault is cheap, and so is called sooner."""
        own, is_auto = self._state, self._problem.control.step == "auto"
        if not math.isfinite(bound):
            return "diverged"
        if not self._problem.is_convex:
            return None
        if bound <= 100 * self.report.floor:
            return "float floor" if own.misses >= _PATIENCE else None
        if objective - own.first_objective > abs(own.first_objective) * (0.5 if is_auto else 100):
            return "diverged"
        has_surged = is_auto and bound > 4 * own.best_bound and objective > own.best_objective
        return "oscillating" if has_surged or own.misses >= _PATIENCE * (4 - 3 * is_auto) else None
