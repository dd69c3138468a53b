"""The stopping rule: whether a run has reached the optimum, cannot reach it, or goes on."""

import math
from collections.abc import Sequence

from pushsaga_ray.control.policy import StepPolicy
from pushsaga_ray.control.state import Context
from pushsaga_ray.metrics import Row, Status
from pushsaga_ray.models.families import GAUSSIAN
from pushsaga_ray.node.network import Measurement

MOST_ROUNDS, MOST_EPOCHS = 2_000_000, 100_000
"""A run without a limit gives up once it is clear that it would need more than both."""
_NEAR = {"float64": 1e-9, "float32": 1e-5}
"""The largest gap that counts as the optimum, once rounding has ended all progress."""
_MOST_ROUNDING = 1e-5
"""A larger gap is never put down to rounding."""


class StoppingRule:
    def __init__(self, context: Context) -> None:
        self._context, self._problem, self._spec = context, context.problem, context.spec

    def tolerance(self, policy: StepPolicy) -> float:
        """Without a penalty, the default brings coefficients to 1e-5 of their standard errors."""
        context, problem = self._context, self._problem
        if not self._spec.is_relative:
            return self._spec.tolerance
        tolerance = self._spec.tolerance * context.scale
        if problem.is_penalized or policy.floor is None:
            return tolerance
        unexplained = (
            context.state.best_objective / context.scale if problem.family is GAUSSIAN else 1
        )
        return min(max(tolerance * unexplained / int(problem.rows.sum()), policy.floor), tolerance)

    def error(self, row: Row) -> float:
        """What the tolerance applies to, in a row of metrics."""
        if not (factor := self._context.state.correction):
            return self._estimate(row)
        return max(self._estimate(row), factor * (row.get("gap_bound") or _square(row)))

    def status(self, policy: StepPolicy, row: Row) -> Status | None:
        state, tolerance, spec = self._context.state, self.tolerance(policy), self._spec
        if state.diagnosis == "no optimum":
            return "stalled"
        if tolerance and self.error(row) <= tolerance:
            return "converged"
        if state.diagnosis == "diverged":
            return "diverged"
        if spec.is_open:
            return "stalled" if state.diagnosis else None
        if not spec.is_over(row["epoch"], row["round"]):
            return None
        is_short = state.diagnosis == "oscillating" or (state.diagnosis and tolerance)
        return "stalled" if is_short or state.restart else "finished"

    def review(self, policy: StepPolicy, history: Sequence[Row], now: Measurement) -> None:
        """Check a last row that claims the optimum, and give up a run that would never end."""
        context, state, row = self._context, self._context.state, history[-1]
        tolerance, is_floor = self.tolerance(policy), state.diagnosis == "float floor"
        may_recede = self._problem.may_lack_optimum and tolerance
        if may_recede and (now.separates or policy.recedes(row["epoch"], now, tolerance)):
            state.diagnosis = "no optimum"
            return
        near = _NEAR[self._problem.dtype] * context.scale
        claim = near if is_floor else tolerance
        state.checked_gap = None
        if claim and self._hope(policy, row) <= claim and not self._is_bounded(policy, row):
            now = policy.in_full(now) or now
            gap = context.probe.decrement(now.z, now.gradient, policy.curvature)
            if gap > claim * (1 if policy.curvature else 10):
                state.correction = gap / (row.get("gap_bound") or _square(row))
            else:
                state.checked_gap = gap
                if self.error(row) > claim:
                    row["gap_bound"], state.correction = gap, 0.0
        if is_floor and not self.error(row) <= near:
            state.diagnosis = "rounding"
        is_open = self._spec.is_open and state.diagnosis is None and not state.restart
        if is_open and self._is_too_slow(history, tolerance, policy.graph_rounds):
            state.diagnosis = "too slow"

    def _estimate(self, row: Row) -> float:
        """The gap, unless a bound shows that what is left of it is rounding; or else a bound."""
        gap, bound = row["gap"], row.get("gap_bound")
        if bound is None:
            return _square(row) / (2 * self._problem.mu) if gap is None else gap
        if gap is None:
            return bound
        if gap > _MOST_ROUNDING * self._context.scale:
            return gap
        is_strict = self._spec.is_relative and not self._problem.is_penalized
        return bound if is_strict else min(gap, 100 * bound)

    def _hope(self, policy: StepPolicy, row: Row) -> float:
        """The error, or less where a check is due anyway: a sketch's bound can be far too high."""
        known, bound = policy.curvature, row.get("gap_bound")
        if self._spec.optimum != "after" or known is None or bound is None:
            return self.error(row)
        return bound * (self._context.state.correction or min(5 * known.least_eigenvalue, 1))

    def _is_bounded(self, policy: StepPolicy, row: Row) -> bool:
        """Whether `_estimate` can be trusted, and no check is wanted for F*."""
        problem, known = self._problem, policy.curvature
        if (
            policy.is_proven
            or problem.penalty
            or (row["gap"] is not None and problem.dtype == "float64")
        ):
            return True
        if self._spec.optimum == "after" or (known and known.is_estimate):
            return False
        is_precise = row["gap"] is not None or problem.dtype == "float64"
        return problem.is_well_posed or bool(known and known.is_whole and is_precise)

    def _is_too_slow(self, history: Sequence[Row], tolerance: float, graph_rounds: float) -> bool:
        """Whether the pace of the later half of the rows would need too many rounds in all.

        It is judged only after a trial, and then at about eight rows in each doubling.
        """
        rows, rounds = len(history), history[-1]["round"]
        most = max(MOST_ROUNDS, MOST_EPOCHS * self._context.rounds_an_epoch)
        if rows < 3 or rounds < most / (1000 if graph_rounds > most else 100):
            return False
        if rounds < most and rows % 2 ** max(rows.bit_length() - 4, 0):
            return False
        halves = history[: (rows + 1) // 2], history
        before, now = (min(map(self.error, half)) for half in halves)
        if now <= tolerance:
            return False
        higher, lower = (min(row["objective"] for row in half) for half in halves)
        gain = math.log(max(before, now + higher - lower) / now)
        span = rounds - halves[0][-1]["round"]
        return span * math.log(now / tolerance) > gain * (most - rounds)


def _square(row: Row) -> float:
    return row["gradient_norm"] * row["gradient_norm"]
