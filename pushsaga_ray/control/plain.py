"""The step policy of the plain method. Its rule is explained in docs/step-size.md."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.control.policy import StepPolicy
from pushsaga_ray.control.state import Diagnosis
from pushsaga_ray.control.theory import theory_of
from pushsaga_ray.models.smoothness import Smoothness
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.network import Measurement, norm
from pushsaga_ray.node.queries import Call, RowSmoothness

_MOST_RETREATS = 12
_EPOCHS_IN_GOOD_FAITH = 256
"""After these, a run without a penalty finds out whether there is an optimum to reach."""


@dataclass
class _State:
    """It never uses F*, so training does not need that. Times are in rows of metrics."""

    first_gradient_norm: float
    best_gradient_norm: float
    since: int
    """When the present step was first tried."""
    improved: int
    """When the best point last changed."""
    ceiling: float = math.inf
    """The longest step that the guard still allows."""


class PlainSteps(StepPolicy):
    is_last_resort = True

    def first_point(self) -> Measurement:
        network = self.context.network
        network.call(Call(Block.start, self.context.first_point(), 0))
        return network.measure(network.iterates().points)

    def begin(self, at: Measurement) -> None:
        state, step = self.context.state, self.spec.step
        row = state.epoch // self.spec.evaluate_every
        self._state = _State(norm(at.gradient), norm(at.gradient), row, row)
        if step == "theory":
            step = float(f"{theory_of(self.problem, self._smoothness).step:.12g}")
        state.step = self._automatic(at) if isinstance(step, str) else step

    def update(self, epoch: int, k: int, now: Measurement) -> Diagnosis | None:
        state, own, row = self.context.state, self._state, epoch // self.spec.evaluate_every
        # x − αw rounds away any step below ε‖x‖, and the tracker gathers rounding as it goes.
        noise = norm(now.z) / state.step + own.first_gradient_norm * math.sqrt(k)
        length, margin = norm(now.gradient), 1e-13 * abs(state.first_objective)
        is_level = now.objective <= state.best_objective + margin
        is_flatter = is_level and length < 0.98 * own.best_gradient_norm
        if is_flatter or now.objective < state.best_objective - margin:
            self.context.best, state.best_objective = now.z, now.objective
            own.best_gradient_norm, own.improved = length, row
            if self._adapts:
                state.step = self._automatic(now)
        at_floor = length <= 30 * float(np.finfo(self.problem.dtype).eps) * noise
        return self._diagnosis(row, now.objective, length, at_floor)

    def shorten(self, epoch: int, k: int, diagnosis: Diagnosis) -> str | None:
        state, own = self.context.state, self._state
        if state.retreats >= _MOST_RETREATS or self.problem.links.leaks:
            return None
        state.step = own.ceiling = state.step / (4 if diagnosis == "diverged" else 2)
        own.since = own.improved = epoch // self.spec.evaluate_every
        state.retreats += 1
        return ""

    def gap_bound(self, now: Measurement, tolerance: float) -> None:
        """It knows no curvature."""

    def recedes(self, epoch: int, now: Measurement, tolerance: float) -> bool:
        is_late = epoch - self.spec.evaluate_every < _EPOCHS_IN_GOOD_FAITH <= epoch
        return is_late and not self.context.network.optimum().attained

    def saved(self) -> tuple[Json, dict[str, Array]]:
        return asdict(self._state), {}

    def restore(self, values: Json, arrays: dict[str, Array]) -> None:
        self._state = _State(**values)

    @property
    def _adapts(self) -> bool:
        return self.spec.step == "auto" and self.spec.is_exact

    @cached_property
    def _smoothness(self) -> Smoothness:
        return self.context.network.ask(RowSmoothness())

    def _automatic(self, now: Measurement) -> float:
        problem = self.problem
        if not problem.is_convex:
            return self.spec.network_step
        bound = problem.backend.curvature_bound or 3 * float(now.curvature.max())
        constant = problem.data.encoder.constant or math.inf
        step = self.context.rule.convex(
            self._smoothness, bound, now.curvature, problem.mu, constant
        )
        return min(step / problem.local_steps, self._state.ceiling)

    def _diagnosis(
        self, row: int, objective: float, length: float, at_floor: bool
    ) -> Diagnosis | None:
        """Where the guard can shorten the step, a fault is cheap, and so is called sooner."""
        state, own = self.context.state, self._state
        rise = (objective - state.first_objective) / (abs(state.first_objective) or 1.0)
        has_risen = rise > (0.5 if self.spec.step == "auto" else 100)
        if not math.isfinite(objective + length) or (has_risen and self.problem.backend.is_loss):
            return "diverged"
        if not self.problem.is_convex:
            return None
        has_surged = length > 30 * own.best_gradient_norm and objective > state.best_objective
        if self._adapts and has_surged and not at_floor:
            return "oscillating"
        if row - own.improved <= self._patience():
            return None
        if at_floor:
            return "float floor"
        if rise > 1e-9:
            return "diverged"
        if self.spec.decay != "none":  # which keeps lowering its own noise floor
            return None
        return "oscillating" if self.spec.is_exact else "noise floor"

    def _patience(self) -> float:
        """The rows without a better point that make a stall. Slow runs and graphs get more."""
        context, own = self.context, self._state
        mixing = context.rule.mixing_rounds / context.rounds_an_epoch / self.spec.evaluate_every
        patience = 6 + (own.improved - own.since) / 5 + 3 * mixing * self.problem.local_steps
        return patience if self._adapts else 3 * patience
